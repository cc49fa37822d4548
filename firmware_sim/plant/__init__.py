"""The simulated feeder: its model and its power flow."""
