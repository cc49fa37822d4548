"""A hardware-in-the-loop bench: unmodified nodes against a simulated grid, through Modbus."""
