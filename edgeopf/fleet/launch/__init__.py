"""Brokers and node processes on this machine, and one solve over MQTT with them."""
