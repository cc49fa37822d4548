"""A node's config: its own buses and lines, its neighbours' names and the broker."""

import tomllib
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

from edgeopf._core.methods import METHODS, NODE_METHODS
from edgeopf.errors import InputError
from edgeopf.files import read_text
from edgeopf.node.config.elements import identify, read_bus, read_line
from edgeopf.node.config.roles import Planning, Roles, read_planning
from edgeopf.node.devices import DeviceConfig, parse_devices
from edgeopf.node.equipment import Capacitor, Regulator, Storage
from edgeopf.tables import Table, shown
from edgeopf.transport.address import Broker, read_broker
from edgeopf.transport.topics import NAME_RULE, is_name
from edgeopf.view import Line, Settings, View, lines_by_bus

if TYPE_CHECKING:
    from edgeopf.node.config.phase_reader import PhaseReader

# A balanced grid's configs keep the first format, which every release reads.
FORMAT_BALANCED, FORMAT_BY_PHASE = 1, 2
FORMAT = FORMAT_BY_PHASE  # the newest
MAX_CONFIG_BYTES = 16 << 20
BASE_MVA_RANGE = 1e-6, 1e9  # wide, but per-unit values stay far from overflow
PERIOD_RANGE, TIMEOUT_RANGE = (0.01, 86_400.0), (0.1, 3600.0)  # seconds
_NONE: Mapping[int, Any] = MappingProxyType({})


class Timing(NamedTuple):
    """When to solve, and when to give up on a neighbour."""

    period_seconds: float = 10.0
    timeout_seconds: float = 3.0  # of silence, after which a neighbour is lost
    stand_in_seconds: float = 86_400.0  # how long old boundary values may guide set-points
    stepped: bool = False  # the step topic starts each period, and not the clock


class NodeConfig(NamedTuple):
    """All that a node knows when it starts. The views are per unit, and hold open lines too."""

    name: str
    base_mva: float
    broker: Broker
    views: tuple[View, ...]
    peers: Mapping[int, str]  # the node of each bus that is at a line's far end
    open_lines: frozenset[int] = frozenset()
    settings: Settings = Settings()
    timing: Timing = Timing()
    bus_names: Mapping[int, str] = _NONE
    devices: DeviceConfig = DeviceConfig()
    regulators: Mapping[int, Regulator] = _NONE  # by their line's row
    capacitors: Mapping[int, Capacitor] = _NONE  # by a row of their own
    # The rest are for buses with phases. The first two cover the buses in `peers` too.
    base_kv: Mapping[int, float] = _NONE  # from phase to ground
    nodes: Mapping[int, tuple[int, ...]] = _NONE  # as in `Phases`
    generator_names: Mapping[int, str] = _NONE
    line_names: Mapping[int, str] = _NONE
    load_names: Mapping[int, tuple[str, ...]] = _NONE  # by bus, for each of `Phases.loads`
    # These are for a node that plans.
    planning: Planning | None = None
    batteries: Mapping[int, Storage] = _NONE  # by their generator's row
    solar: frozenset[int] = frozenset()  # the rows that the forecast `solar` is for

    def lines(self) -> dict[int, Line]:
        return {line.row: line for view in self.views for line in view.lines}

    def peer_of(self, line: Line) -> str | None:
        """The node at the line's far end, or None if both ends are here."""
        return self.peers.get(line.from_bus) or self.peers.get(line.to_bus)


def load_toml(path: Path, newest: int = FORMAT) -> dict[str, Any]:
    """Parse a config file, and refuse one of another format."""
    try:
        document = tomllib.loads(read_text(path, MAX_CONFIG_BYTES))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: it is nested too deeply") from None
    version = document.get("format", 1)
    if type(version) is not int:  # the other keys cannot be judged without it
        raise InputError(f"{path}: format must be a whole number, not {shown(version)}")
    if version > newest:
        raise InputError(
            f"{path}: format {shown(version)} needs a newer edgeopf; this one reads up to {newest}"
        )
    return document


def read_config(path: Path) -> NodeConfig:
    """Read and check a config. The InputError lists every problem."""
    top = Table(load_toml(path), "", [])
    version = top.integer("format", low=1, high=FORMAT)
    name = _read_name(top, "node")
    base_mva = top.number("base_mva", None, *BASE_MVA_RANGE)
    broker = read_broker(top.table("broker"), path.parent)
    settings, timing, planning = _read_control(top.table("control"))
    phases, roles = None, Roles(base_mva)
    if version == FORMAT_BY_PHASE:
        from edgeopf.node.config.phase_reader import PhaseReader  # a balanced node saves its memory

        phases = PhaseReader(top, base_mva, roles)
        if not METHODS[settings.method].unbalanced:
            top.fault(f"[control]: {settings.method} cannot solve by phase: use newton")
    buses, bus_names = _read_buses(top, base_mva, phases, roles)
    if roles.batteries and not planning:
        top.fault(f"generator {min(roles.batteries)}: a battery needs plan_periods in [control]")
    lines, peers, open_lines = _read_lines(top, base_mva, name, {v.id for v in buses}, phases)
    ends = lines_by_bus(lines)
    views = tuple(view._replace(lines=ends[view.id]) for view in buses)
    devices = parse_devices(
        top.raw("devices", {}), views, timing.period_seconds, top.problems, roles.batteries
    )
    top.finish_file(path)
    return NodeConfig(
        *(name, base_mva, broker, views, peers, open_lines, settings, timing, bus_names, devices),
        **(phases.fields() if phases else {}),
        planning=planning,
        batteries=roles.batteries,
        solar=frozenset(roles.solar),
    )


def _read_name(table: Table, key: str) -> str:
    before = len(table.problems)
    name = table.text(key)
    if len(table.problems) == before and not is_name(name):
        table.fault(f"{key} must be {NAME_RULE}, not {shown(name)}")
    return name


def _read_control(table: Table) -> tuple[Settings, Timing, Planning | None]:
    limit = table.integer("max_iterations", 1, 1, 10**9) if "max_iterations" in table else None
    settings = Settings(table.choice("method", NODE_METHODS), max_iterations=limit)
    usual = Timing()
    timing = Timing(
        table.number("period_seconds", usual.period_seconds, *PERIOD_RANGE),
        table.number("timeout_seconds", usual.timeout_seconds, *TIMEOUT_RANGE),
        table.number("stand_in_seconds", usual.stand_in_seconds, 0, 1e9),
        table.flag("stepped", usual.stepped),
    )
    planning = read_planning(table)
    if planning and not METHODS[settings.method].plans:
        table.fault(f"{settings.method} cannot plan: use newton")
    table.finish()
    return settings, timing, planning


def _refuse_repeats(top: Table, kind: str, labels: Iterable[int]) -> None:
    for label, count in Counter(labels).items():
        if count > 1 and label >= 0:
            top.fault(f"{kind} {label}: listed {count} times")


def _read_buses(
    top: Table, base_mva: float, phases: "PhaseReader | None", roles: Roles
) -> tuple[list[View], dict[int, str]]:
    buses, names = [], {}
    for table in top.tables("bus"):
        label = identify(table, "bus")
        if name := table.text("name", ""):
            names[label] = name
        if phases:
            buses.append(phases.read_bus(table, label))
        else:
            units = tuple(map(roles.read_generator, table.tables("generator")))
            buses.append(read_bus(table, label, base_mva, units))
    if not buses:
        top.fault("a node needs at least one [[bus]]")
    _refuse_repeats(top, "bus", (view.id for view in buses))
    _refuse_repeats(top, "generator", (g.row for view in buses for g in view.generators))
    return buses, names


def _read_lines(
    top: Table, base_mva: float, node: str, own: set[int], phases: "PhaseReader | None"
) -> tuple[list[Line], dict[int, str], frozenset[int]]:
    lines, open_lines = [], set()
    peers: dict[int, str] = {}
    for table in top.tables("line"):
        row = identify(table, "line")
        peer = _read_name(table, "neighbour") if "neighbour" in table else None
        closed = table.flag("closed", True)
        line = phases.read_line(table, row, own) if phases else read_line(table, row, base_mva)
        lines.append(line)
        if not closed:
            open_lines.add(line.row)
        far = {line.from_bus, line.to_bus} - own
        if -1 in far or -1 in own:
            continue  # a label is at fault, which was reported
        if len(far) == 2:
            table.fault(f"neither bus {line.from_bus} nor bus {line.to_bus} is at this node")
        elif not far:
            if peer is not None:
                table.fault("both ends are at this node, so it has no neighbour")
        elif peer is None or peer == node:
            table.fault(f"neighbour must name the other node, which hosts bus {min(far)}")
        elif peers.setdefault(min(far), peer) != peer:
            table.fault(f"another line says that bus {min(far)} is at {shown(peers[min(far)])}")
    _refuse_repeats(top, "line", (line.row for line in lines))
    return lines, peers, frozenset(open_lines)
