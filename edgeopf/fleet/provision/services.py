"""The files that Mosquitto and systemd read."""

import getpass
import ipaddress
from collections.abc import Sequence
from pathlib import PurePath

from edgeopf.node.config.reader import NodeConfig
from edgeopf.transport.address import Broker
from edgeopf.transport.topics import Topics

MAX_PACKET_BYTES = 1 << 20
FIRST_UNPRIVILEGED_PORT = 1024

_CONFINEMENT = """\
NoNewPrivileges=yes
ProtectSystem=strict
ProtectKernelTunables=yes
ProtectKernelModules=yes
ProtectControlGroups=yes
RestrictAddressFamilies=AF_INET AF_INET6 AF_UNIX AF_NETLINK

[Install]
WantedBy=multi-user.target
"""

NODE_UNIT = f"""\
# One for all devices: systemctl enable --now edgeopf-node@NAME
[Unit]
Description=edgeopf node %i
After=network.target
StartLimitIntervalSec=0

[Service]
User=edgeopf
ExecStart=/opt/edgeopf/bin/edgeopf node /etc/edgeopf/%i.toml
ExecReload=/bin/kill -HUP $MAINPID
Restart=always
RestartSec=1
# Status 2 is a bad config or a duplicate name, which a restart does not mend.
RestartPreventExitStatus=2
ProtectHome=yes
CapabilityBoundingSet=
# Of all devices, only the serial ports, for Modbus RTU.
DevicePolicy=closed
DeviceAllow=char-ttyUSB rw
DeviceAllow=char-ttyACM rw
DeviceAllow=char-ttyAMA rw
DeviceAllow=char-ttyS rw
SupplementaryGroups=dialout
{_CONFINEMENT}"""


def broker_unit(broker: Broker, home: PurePath) -> str:
    """Return the unit of a Mosquitto whose files are in `home`."""
    capability = "CAP_NET_BIND_SERVICE" * (broker.port < FIRST_UNPRIVILEGED_PORT)
    quoted = str(home).replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%")
    return f"""\
[Unit]
Description=Mosquitto for edgeopf
After=network.target
StartLimitIntervalSec=0

[Service]
User=mosquitto
ExecStart=/usr/sbin/mosquitto -c "{quoted.replace("$", "$$")}/mosquitto.conf"
ExecReload=/bin/kill -HUP $MAINPID
Restart=always
RestartSec=1
LimitNOFILE=65536
ReadWritePaths="{quoted}"
PrivateDevices=yes
CapabilityBoundingSet={capability}
AmbientCapabilities={capability}
{_CONFINEMENT}"""


def mosquitto_config(broker: Broker, home: PurePath, acl_plugin: str) -> str:
    """Return the config of a Mosquitto whose files are in `home`."""
    acl = f"plugin {acl_plugin}\nplugin_opt_acl_file" if acl_plugin else "acl_file"
    access = "# Anyone who reaches the port can command every node.\nallow_anonymous true\n"
    if broker.tls:
        access = f"""\
cafile {home / "ca.pem"}
certfile {home / "broker.crt"}
keyfile {home / "broker.key"}
crlfile {home / "revoked.crl"}
require_certificate true
use_identity_as_username true
allow_anonymous false
{acl} {home / "acl"}
# A retained message is served only while the ACL lets its sender write it.
check_retain_source true
"""
    return f"""\
listener {broker.port}{_bind_address(broker.host)}
{access}
# Nagle's algorithm would hold back every exchange by tens of milliseconds.
set_tcp_nodelay true
max_packet_size {MAX_PACKET_BYTES}

# Operators' inputs, such as an open switch, are retained messages that must outlast a restart.
persistence true
persistence_location {home}
autosave_interval 10

# Counts only when root starts Mosquitto: it becomes the owner of these files.
user {_owner()}
"""


def _bind_address(host: str) -> str:
    """A broker that is called by a loopback address listens there alone; any other, everywhere."""
    if host == "localhost":
        return " 127.0.0.1"
    try:
        return f" {host}" if ipaddress.ip_address(host).is_loopback else ""
    except ValueError:
        return ""


def _owner() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a user id without a name, as in some containers
        return "mosquitto"


def access_list(configs: Sequence[NodeConfig], topics: Topics, operator: str) -> str:
    """Return Mosquitto's ACL. Whatever it does not list is denied."""
    reports = [topics.status("+"), topics.result("+")]
    plans = any(config.planning for config in configs)
    reports += [topics.plan("+")] * plans
    entries = [
        _entry("monitor", reports, []),
        _entry(operator, [*reports, topics.input("+")], [topics.input("+"), topics.step()]),
    ]
    for config in configs:
        name = config.name
        links = [topics.link(peer, name) for peer in sorted(set(config.peers.values()))]
        others = [topics.status(name), topics.result(name), *[topics.plan(name)] * plans]
        entries.append(_entry(name, topics.read_by(name), links + others))
    return "\n".join(entries)


def _entry(user: str, reads: Sequence[str], writes: Sequence[str]) -> str:
    # Mosquitto wants one line for each topic.
    lines = [f"user {user}"]
    for topic in dict.fromkeys([*reads, *writes]):
        lines.append(f"topic {'read' * (topic in reads)}{'write' * (topic in writes)} {topic}")
    return "\n".join(lines) + "\n"
