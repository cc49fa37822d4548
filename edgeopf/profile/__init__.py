"""Load, sun and prices over time, for schedules and the bench."""
