"""The alternating direction method of multipliers, on voltages and currents."""
