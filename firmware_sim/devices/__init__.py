"""Meters and inverters behind Modbus sockets, simulated or real."""
