"""Write a node's config as TOML. The same config always gives the same text."""

from typing import Any

from edgeopf.node.config import elements
from edgeopf.node.config.phase_writer import PhaseWriter
from edgeopf.node.config.reader import FORMAT_BALANCED, FORMAT_BY_PHASE, NodeConfig, Timing
from edgeopf.node.config.roles import generator_tables
from edgeopf.node.devices import dump_devices
from edgeopf.toml_writer import table
from edgeopf.transport.address import FILE_KEYS, MAX_PAYLOAD_BYTES, Broker
from edgeopf.view import Line, View


def dump_broker(broker: Broker) -> str:
    """The [broker] table. A password is never written: it belongs in `password_file`."""
    keys: dict[str, Any] = {"url": str(broker), "prefix": broker.prefix}
    keys["username"] = broker.username
    keys |= {key: path.as_posix() for key in FILE_KEYS if (path := getattr(broker, key))}
    if broker.max_payload_bytes != MAX_PAYLOAD_BYTES:
        keys["max_payload_bytes"] = broker.max_payload_bytes
    return table("[broker]", keys | {"exact_filters": broker.exact_filters or None})


def _control(config: NodeConfig) -> str:
    keys = {"method": config.settings.method, "max_iterations": config.settings.max_iterations}
    timing = config.timing._asdict()
    for key in ("stand_in_seconds", "stepped"):
        if timing[key] == getattr(Timing(), key):
            del timing[key]
    return table("[control]", keys | timing | (config.planning.by_key() if config.planning else {}))


def _bus(config: NodeConfig, view: View) -> str:
    base = config.base_mva
    keys = {"id": view.id, "name": config.bus_names.get(view.id)}
    numbers = elements.keys_of(view, (*elements.BUS, elements.REFERENCE), base)
    tables = [table("[[bus]]", keys | numbers)]
    for generator in view.generators:
        tables += generator_tables(config, generator, {"row": generator.row})
    return "\n".join(tables)


def _line(config: NodeConfig, line: Line, phases: PhaseWriter) -> str:
    keys = {
        "row": line.row,
        "from_bus": line.from_bus,
        "to_bus": line.to_bus,
        "neighbour": config.peer_of(line),
        "closed": line.row not in config.open_lines,
    }
    if line.coupling:
        return "\n".join(phases.line(line, keys))
    keys |= elements.keys_of(line, elements.LINE, config.base_mva)
    return table("[[line]]", keys | {"rates_current": line.rates_current or None})


def dump_config(config: NodeConfig) -> str:
    phases = PhaseWriter(config)
    version = FORMAT_BY_PHASE if config.views[0].phases else FORMAT_BALANCED
    top = {"format": version, "node": config.name, "base_mva": float(config.base_mva)}
    tables = [
        table("# An edgeopf node. After an edit, run: edgeopf node --check FILE", top),
        dump_broker(config.broker),
        _control(config),
        *phases.laws(),
        *("\n".join(phases.bus(v)) if v.phases else _bus(config, v) for v in config.views),
        *(_line(config, line, phases) for _, line in sorted(config.lines().items())),
        dump_devices(config.devices),
    ]
    return "\n".join(filter(None, tables))
