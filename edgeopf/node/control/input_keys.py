"""The keys of an input: what each kind of element may be told, by phase where it has phases."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from edgeopf.node import conductors
from edgeopf.node.conductors import Flows, Voltages
from edgeopf.node.config import elements
from edgeopf.node.config.elements import Field
from edgeopf.node.equipment import Capacitor, Regulator, Storage, at_step
from edgeopf.node.planning.clock import Clock, read_time
from edgeopf.node.planning.forecast import Forecast, Subject, read_forecast
from edgeopf.node.planning.messages import MAX_RATE
from edgeopf.tables import Table, shown
from edgeopf.view import GROUND, Admittance, Generator, Line, Load, Terminal, View

TAP_ROUNDING = 1e-9
OVERFULL = 1.1  # of its capacity: a new battery may hold more than its nameplate says
_VOLTAGE = Field("vm_pu", "vm", low=0.0, high=10.0)  # a wild one is named, and not just dropped
_POWER = (Field("p_mw", "p", "power"), Field("q_mvar", "q", "power"))
_LOADS = [field for field in elements.BUS if field.attribute.endswith("_load")]
_OTHERS = [field for field in elements.BUS if field not in _LOADS]

ByTerminal = dict[Terminal | None, float]  # None stands for a total


class LineEnd(NamedTuple):
    """A line, and the bus of this node at which its flow is measured."""

    line: Line
    view: View


Element = View | Generator | LineEnd | Regulator | Capacitor | Storage | Subject | Clock


class Input(NamedTuple):
    changes: Mapping[str, Any] = {}  # of the element's attributes
    switch: bool | None = None  # a line's `closed` or a generator's `in_service`
    voltages: Voltages | None = None
    flows: Flows | None = None
    output: complex | None = None
    charge: float | None = None  # a share of the capacity
    forecast: Forecast | None = None
    time: tuple[float, float] | None = None  # Unix seconds, and the clock's rate


def read_input(element: Element, table: Table, base_mva: float) -> Input:
    """Faults go to the table."""
    readers: dict[type, Callable[[Any, Table, float], Input]] = {
        View: _read_bus,
        Generator: _read_generator,
        LineEnd: _read_line,
        Regulator: _read_regulator,
        Capacitor: _read_capacitor,
        Storage: _read_charge,
        Subject: lambda subject, table, _: Input(forecast=read_forecast(subject, table)),
        Clock: _read_clock,
    }
    return readers[type(element)](element, table, base_mva)


def _switch(table: Table, key: str) -> bool | None:
    return table.flag(key, True) if key in table else None


def _by_terminal(view: View, table: Table, field: Field, base_mva: float) -> ByTerminal:
    """Read a number, or at a bus with phases an object with a number for each terminal."""
    if field.key not in table:
        return {}
    if not (view.phases and isinstance(names := table.raw(field.key), dict)):
        return {None: elements.read_field(table, field, base_mva)}
    inner = Table(names, f"{table.where}: {field.key}", table.problems)
    found: ByTerminal = {}
    for name in names:
        terminal = conductors.terminal_named(view, name)
        if terminal is None:
            numbers = ", ".join(map(str, sorted(filter(None, view.phases.nodes))))
            inner.fault(
                f"{shown(name)} is no node or pair of nodes of this bus, which has {numbers}"
            )
        elif terminal in found or terminal[::-1] in found:
            inner.fault(f"{shown(name)} is given twice")
        else:
            found[terminal] = elements.read_field(inner, field._replace(key=name), base_mva)
    return found


def _read_bus(view: View, table: Table, base_mva: float) -> Input:
    loads = list(conductors.loads_of(view))
    for field in _LOADS:
        for terminal, power in _by_terminal(view, table, field, base_mva).items():
            _set_load(view, loads, terminal, field.attribute[0], power)
    changes = elements.read_changes(table, _OTHERS, base_mva)
    new = conductors.with_loads(view, loads)
    new = _change_phases(new, changes, table) if view.phases else new._replace(**changes)
    for text in () if table.problems else _crossed_bands(new):
        table.fault(text)
    measured, served = (
        _by_terminal(view, table, _VOLTAGE, base_mva),
        conductors.served_terminals(view),
    )
    if None in measured and len(served) > 1:
        table.fault('vm_pu must name its phases at this bus, as in {"1": 1.01, "2": 0.99}')
    voltages = {
        (at := terminal or served[0]): vm * conductors.stated_base(view, at)
        for terminal, vm in measured.items()
        if served
    }
    return Input(new._asdict(), voltages=voltages)


def _set_load(
    view: View, loads: list[Load], terminal: Terminal | None, axis: str, power: float
) -> None:
    """Share a power among the loads on a terminal, or among all. Add loads if there are none."""

    def is_on(load: Load) -> bool:
        if terminal and terminal[1] == GROUND:  # a phase alone names its loads to a neutral too
            return conductors.phases_in(view, [load.terminal]) == [terminal[0]]
        return terminal in (None, load.terminal, load.terminal[::-1])

    if not any(map(is_on, loads)):
        loads += [
            Load(at, 0.0, 0.0)
            for at in ([terminal] if terminal else conductors.served_terminals(view))
        ]
    legs = [k for k, load in enumerate(loads) if is_on(load)]
    shares = conductors.shares_of([getattr(loads[k], axis) for k in legs] or [1.0])
    for k, share in zip(legs, shares, strict=False):
        changes: dict[str, Any] = {axis: share * power}
        loads[k] = loads[k]._replace(**changes)


def _change_phases(view: View, changes: dict[str, Any], table: Table) -> View:
    """Give every band the new limits, and the phases equal shares of a shunt to ground."""
    shunt = complex(changes.pop("g_shunt", 0.0), changes.pop("b_shunt", 0.0))
    phases = conductors.phases_of(view)
    for k in phases if shunt else ():
        share = Admittance((shunt.real / len(phases),), (shunt.imag / len(phases),))
        view = at_step(view, Capacitor(view.id, (k,), (share,), 0), 1)
    if not (changes and view.phases):
        return view
    if not view.phases.bands:
        table.fault("this bus has no voltage band to change")
    bands = tuple(band._replace(**changes) for band in view.phases.bands)
    return view._replace(**changes, phases=view.phases._replace(bands=bands))


def _crossed_bands(view: View) -> list[str]:
    bands = view.phases.bands if view.phases else ()
    each = [view._replace(v_min=band.v_min, v_max=band.v_max) for band in bands] or [view]
    return list(dict.fromkeys(text for own in each for text in elements.crossed_limits(own)))


def _read_generator(unit: Generator, table: Table, base_mva: float) -> Input:
    power = elements.read_changes(table, _POWER, base_mva)
    if len(power) == 1:
        table.fault("p_mw and q_mvar go together")
    changes = elements.read_changes(table, elements.GENERATOR, base_mva)
    changes |= elements.read_curves(table, base_mva)
    new = unit._replace(**changes)
    for text in () if table.problems else elements.crossed_limits(new):
        table.fault(text)
    curved = new.cost_p.points or any(new.cost_p.coefficients[2:])
    if unit.source and (curved or changes.keys() - {"cost_p"}):
        table.fault("a source has no limits, and its only cost is a cost_p that is linear")
    output = complex(power["p"], power["q"]) if len(power) == 2 else None
    return Input(changes, _switch(table, "in_service"), output=output)


def _read_line(end: LineEnd, table: Table, base_mva: float) -> Input:
    line, view = end
    own = conductors.line_conductors(view, line)
    p, q = (_by_terminal(view, table, field, base_mva) for field in _POWER)
    if p.keys() != q.keys():
        table.fault("p_mw and q_mvar go together")
    powers: Flows = {}
    for terminal in filter(q.__contains__, p):
        if terminal and (terminal[1] != GROUND or terminal[0] not in own):
            table.fault(
                f"p_mw: the line has no conductor {conductors.name_of(view, terminal)} here"
            )
        powers[terminal[:1] if terminal else ()] = complex(p[terminal], q[terminal])
    phases = sum(conductors.is_phase(view, k) for k in own) or 1
    rating = elements.read_changes(table, [elements.RATING], base_mva)
    changes = {key: value / phases for key, value in rating.items()}
    return Input(changes, _switch(table, "closed"), flows=conductors.flows_into(view, line, powers))


def _read_regulator(regulator: Regulator, table: Table, _: float) -> Input:
    if ("step" in table) == ("tap" in table):
        table.fault("give either step or tap")
        return Input()
    low, high = regulator.tap_min - TAP_ROUNDING, regulator.tap_max + TAP_ROUNDING
    if "tap" in table:
        return Input({"tap": table.number("tap", None, low, high)})
    lowest, highest = (int((limit - 1) / regulator.step_size) for limit in (low, high))
    return Input({"tap": 1 + regulator.step_size * table.integer("step", None, lowest, highest)})


def _read_capacitor(capacitor: Capacitor, table: Table, _: float) -> Input:
    return Input({"step": table.integer("step", high=len(capacitor.steps))})


def _read_charge(battery: Storage, table: Table, base_mva: float) -> Input:
    if ("charge_percent" in table) == ("energy_mwh" in table):
        table.fault("give either charge_percent or energy_mwh")
        return Input()
    full = 100.0 if "charge_percent" in table else battery.energy_max * base_mva
    key = "charge_percent" if "charge_percent" in table else "energy_mwh"
    return Input(charge=min(table.number(key, None, 0.0, OVERFULL * full) / full, 1.0))


def _read_clock(_: Clock, table: Table, __: float) -> Input:
    return Input(time=(read_time(table, "time"), table.number("rate", 1.0, 0.0, MAX_RATE)))
