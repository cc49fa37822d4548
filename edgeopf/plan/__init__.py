"""Plan a horizon of periods that batteries and ramp limits join."""
