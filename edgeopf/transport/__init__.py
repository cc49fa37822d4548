"""Reliable links between neighbours over MQTT. Nothing here imports numpy."""
