"""paho's MQTT client, loaded without the HTTP and e-mail modules: they take 1.4 MiB of a node.

paho imports urllib.request for one purpose, to find a proxy, and only if PySocks is installed.
"""

import sys
from importlib.util import find_spec
from types import ModuleType

_UNUSED = "urllib.request"
_skips = _UNUSED not in sys.modules and find_spec("socks") is None
if _skips:
    sys.modules[_UNUSED] = ModuleType(_UNUSED)
try:
    from paho.mqtt.client import Client, MQTTMessage
    from paho.mqtt.enums import CallbackAPIVersion
finally:
    if _skips:
        del sys.modules[_UNUSED]

__all__ = ["CallbackAPIVersion", "Client", "MQTTMessage"]
