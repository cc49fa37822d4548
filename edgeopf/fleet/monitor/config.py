"""The monitor's config: the broker, which node hosts which buses, and a feeder's labels."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from edgeopf.errors import InputError
from edgeopf.fleet.monitor.labels import Labels, dump_labels, read_labels
from edgeopf.node.config.reader import FORMAT, FORMAT_BALANCED, FORMAT_BY_PHASE, load_toml
from edgeopf.node.config.writer import dump_broker
from edgeopf.tables import Table, shown
from edgeopf.text import some_of
from edgeopf.toml_writer import table
from edgeopf.transport.address import Broker, read_broker
from edgeopf.transport.topics import NAME_RULE, is_name


class MonitorConfig(NamedTuple):
    grid: str
    broker: Broker
    buses: Mapping[str, tuple[int, ...]]  # by node
    labels: Labels | None = None  # of an unbalanced feeder


def dump_monitor_config(config: MonitorConfig) -> str:
    name = "".join(c if c.isprintable() else "?" for c in config.grid)
    version = FORMAT_BY_PHASE if config.labels else FORMAT_BALANCED
    head = table("# For edgeopf monitor.", {"format": version, "grid": name})
    nodes = table("[nodes]", {f'"{node}"': buses for node, buses in config.buses.items()})
    feeder = [dump_labels(config.labels)] if config.labels else []
    return "\n".join([head, dump_broker(config.broker), nodes, *feeder])


def read_monitor_config(path: Path) -> MonitorConfig:
    """Read and check monitor.toml. The InputError lists every problem."""
    document = load_toml(path)
    if "node" in document and "nodes" not in document:
        raise InputError(f"{path}: this is a node's config; the monitor reads monitor.toml")
    top = Table(document, "", [])
    version = top.integer("format", low=1, high=FORMAT)
    broker = read_broker(top.table("broker"), path.parent)
    config = MonitorConfig(top.text("grid", ""), broker, _read_nodes(top))
    if version == FORMAT_BY_PHASE:
        labels = read_labels(top.table("feeder"))
        based = {bus for bus, label in labels.buses.items() if label.base_kv}
        hosted = (bus for buses in config.buses.values() for bus in buses)
        if lacking := some_of(shown(bus) for bus in hosted if bus not in based):
            top.fault(f"[feeder]: its buses have no base_kv for bus {lacking}")
        config = config._replace(labels=labels)
    top.finish_file(path)
    return config


def _read_nodes(top: Table) -> dict[str, tuple[int, ...]]:
    listed = top.raw("nodes", {})
    if not isinstance(listed, dict) or not listed:
        top.fault("[nodes] must list each node's buses, as in: bus-1 = [1]")
        return {}
    nodes = {}
    for name, buses in listed.items():
        if not is_name(name):
            top.fault(f"[nodes]: a name must be {NAME_RULE}, not {shown(name)}")
        elif not (isinstance(buses, list) and buses and all(type(bus) is int for bus in buses)):
            top.fault(f"[nodes]: {name} must be a list of bus ids, not {shown(buses)}")
        else:
            nodes[name] = tuple(buses)
    for bus, count in Counter(bus for buses in nodes.values() for bus in buses).items():
        if count > 1:
            top.fault(f"[nodes]: bus {shown(bus)} is listed {count} times")
    return nodes
