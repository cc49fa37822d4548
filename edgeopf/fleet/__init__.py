"""The workstation's side of MQTT: brokers, node processes, provisioning and the monitor."""
