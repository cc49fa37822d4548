"""Meters and inverters on Modbus: what a node measures, and where its set-points go.

pymodbus loads only when a config names a device.
"""

from edgeopf.node.conductors import Flows, Voltages
from edgeopf.node.devices.config import DeviceConfig, dump_devices, parse_devices
from edgeopf.node.devices.control import Devices, Snapshot

__all__ = [
    "DeviceConfig",
    "Devices",
    "Flows",
    "Snapshot",
    "Voltages",
    "dump_devices",
    "parse_devices",
]
