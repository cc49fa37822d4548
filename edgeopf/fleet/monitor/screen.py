"""The monitor's live view, as lines of text with a tone each."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from edgeopf.fleet.monitor.reports import BandReport, BusReport
from edgeopf.fleet.monitor.state import Dispatch, MonitorState
from edgeopf.report.phase_facts import phase_facts
from edgeopf.report.units import counted
from edgeopf.result import Result

Tone = Literal["plain", "title", "good", "warning", "bad", "faint"]

MAX_PROBLEMS = 4
_BAND_CELLS = 11
_NAME_CELLS = 24
_BEYOND = 0.01  # share of its band by which a voltage must pass a limit to be drawn outside
_SPARK_CELLS = 24
_SPARKS = "▁▂▃▄▅▆▇█"
_TONES: dict[str, Tone] = {"optimal": "plain", "degraded": "warning", "unheard": "faint"}


class Row(NamedTuple):
    text: str
    tone: Tone = "plain"


class Place(NamedTuple):
    """What a row of the table is about."""

    node: str
    bus: int  # an index into the node's buses
    voltage: int = 0  # and one into the bus's voltages


class _Voltage(NamedTuple):
    nodes: tuple[int, ...]  # none at a balanced bus
    planned: float
    measured: float | None
    low: float
    high: float
    price: float | None  # per unit; a voltage between phases has none


def heading(state: MonitorState, outage: str, now: float) -> list[Row]:
    """Return the lines that stay in place above the table."""
    states = Counter(member.state for member in state.members.values())
    nodes = ", ".join(f"{count:,} {name}" for name, count in states.most_common())
    if dropped := sum(m.status.dropped for m in state.members.values() if m.status):
        nodes += f"; they dropped {dropped:,} messages"
    rows = [
        Row(f"{state.config.grid} at {state.config.broker}", "title"),
        Row(f"nodes     {nodes}", "plain" if set(states) == {"online"} else "warning"),
    ]
    if state.dispatch:
        rows += _dispatch_rows(state.dispatch, now, current=set(states) == {"online"})
    else:
        rows.append(Row(f"dispatch  none yet: {'; '.join(state.wanting())}", "faint"))
    problems = troubles(state, outage)
    rows += [Row(f"! {problem}", "bad") for problem in problems[:MAX_PROBLEMS]]
    if len(problems) > MAX_PROBLEMS:
        rows.append(Row(f"! and {len(problems) - MAX_PROBLEMS:,} more", "bad"))
    return rows


def troubles(state: MonitorState, outage: str) -> list[str]:
    """Return what is wrong with the broker, the nodes and the latest dispatch."""
    if outage:
        return [outage]
    findings = state.dispatch.result.violations if state.dispatch else ()
    return [*state.problems(), *(finding.text for finding in findings)]


def describe(dispatch: Dispatch) -> str:
    """Sum a dispatch up in one line."""
    result = dispatch.result
    status = "degraded" if dispatch.degraded else result.status.replace("_", " ")
    check = "passed" if result.check and result.check.passed else "failed"
    return f"{status}, cost {result.objective:,.6g} per hour, AC check {check}"


def effort(result: Result) -> str:
    iterations, seconds = counted(result.iterations, "iteration"), f"{result.solve_seconds:.2f} s"
    return f"{result.method}, {iterations}, {result.messages:,} messages, {seconds}"


def _dispatch_rows(dispatch: Dispatch, now: float, *, current: bool) -> Iterator[Row]:
    result = dispatch.result
    tone: Tone = "good" if result.status == "optimal" else "warning"
    age = f"{'' if current else 'outdated, '}{_age(now - dispatch.at)}"
    yield Row(f"dispatch  {age} ago: {describe(dispatch)}", tone if current else "faint")
    details = [f"{title.lower():<10}{text}" for title, text in _facts(result)]
    details.append(f"solve     {effort(result)}")
    history = max((island.history for island in result.islands), key=len)
    if residuals := [max(step.primal, step.dual, 1e-16) for step in history]:
        details.append(f"residual  {residuals[0]:.0e} {_sparkline(residuals)} {residuals[-1]:.0e}")
    yield from (Row(text, "plain" if current else "faint") for text in details)


def _facts(result: Result) -> Iterable[tuple[str, str]]:
    if result.has_phases:
        return phase_facts(result, with_prices=True)
    low, high = (pick(result.buses, key=lambda bus: bus.vm) for pick in (min, max))
    prices = [bus.price_p for bus in result.buses]
    return (
        ("voltage", f"{low.vm:.4f} p.u. at bus {low.id} to {high.vm:.4f} at bus {high.id}"),
        ("price", f"{min(prices):,.2f} to {max(prices):,.2f} per MWh"),
    )


def _sparkline(values: list[float]) -> str:
    cells = min(len(values), _SPARK_CELLS)
    picked = (values[cell * (len(values) - 1) // max(cells - 1, 1)] for cell in range(cells))
    logs = [math.log10(value) for value in picked]
    step = (max(logs) - min(logs)) / (len(_SPARKS) - 1) or 1.0
    return "".join(_SPARKS[round((log - min(logs)) / step)] for log in logs)


def _age(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} m" if seconds < 6000 else f"{seconds / 3600:.0f} h"


def places(state: MonitorState) -> list[Place]:
    """The table's rows: each bus, or on a feeder each voltage of a bus with a band or a unit."""
    found = []
    for name, member in state.members.items():
        buses = member.report.buses if member.report else ()
        if not state.config.labels:
            found += [Place(name, at) for at in range(len(member.bus_ids))]
            continue
        watched = [at for at, bus in enumerate(buses) if bus.bands or bus.view.generators]
        own = [Place(name, at, k) for at in watched for k in range(len(_voltages(buses[at])))]
        found += own or [Place(name, 0)]
    return found


def table(state: MonitorState, now: float, first: int, count: int) -> list[Row]:
    """Return the column heads, and `count` of the places from the `first` on."""
    members, labels = state.members, state.config.labels
    node_width = max(map(len, ["node", *members]))
    ids = [bus for member in members.values() for bus in member.bus_ids]
    names = {bus: labels.buses[bus].name[:_NAME_CELLS] if labels else str(bus) for bus in ids}
    bus_width = max(3, *map(len, names.values()))
    units, scale = (("kW", "kvar"), 1e3) if labels else (("MW", "Mvar"), 1.0)

    def label(bus: str, phase: str, node: str, status: str) -> str:
        phase = f"{phase:<5} " if labels else ""
        return f"{bus:>{bus_width}} {phase}{node:<{node_width}} {status.replace('_', ' '):<13}"

    heads = f"{'planned':>7} {'measured':>8} {'min    max':^{_BAND_CELLS}} "
    heads += f"{'price':>8} {units[0]:>8} {units[1]:>8}  age"
    rows = [Row(f"{label('bus', 'phase', 'node', 'state')} {heads}", "title")]
    for name, index, k in places(state)[first : first + count]:
        member = members[name]
        status, phase, figures = member.state, "", ""
        if report := member.report:
            bus = report.buses[index]
            voltage = _voltages(bus)[k]
            status = bus.status if status == "online" else status
            phase = "-".join(map(str, voltage.nodes))
            figures = _figures(bus, voltage, report.base_mva, scale * (k == 0))
            title = "" if labels else (bus.name or "")[:60]
            figures += f" {_age(now - member.reported_at):>4} {title}"
        tone = "plain" if status == "online" else _TONES.get(status, "bad")
        head = label(names[member.bus_ids[index]], phase, name, status)
        rows.append(Row(f"{head} {figures}".rstrip(), tone))
    return rows


def _voltages(bus: BusReport) -> list[_Voltage]:
    view, answer = bus.view, bus.answer
    if not view.phases:
        bias = bus.planned_vm - answer.vm  # the view's band is the model's
        band = view.v_min + bias, view.v_max + bias
        return [_Voltage((), bus.planned_vm, bus.vm_measured, *band, answer.price_p)]
    prices = dict(zip(view.phases.nodes, (own.price_p for own in answer.conductors), strict=True))
    free = (BandReport((node,), vm, 0.0, None) for node, vm in bus.phases)
    return [
        _Voltage(
            *(nodes, vm, bus.measured_across(nodes), low, math.inf if high is None else high),
            price=prices.get(nodes[0]) if len(nodes) == 1 else None,
        )
        for nodes, vm, low, high in bus.bands or free
    ]


def _figures(bus: BusReport, voltage: _Voltage, base_mva: float, scale: float) -> str:
    """`scale` is the units of power in a MW, or 0 on a row that leaves the bus's power out."""
    measured = f"{'':8}" if voltage.measured is None else f"{voltage.measured:8.4f}"
    if bus.status == "not_converged":  # its numbers mean nothing
        return f"{'':7} {measured} {'':{_BAND_CELLS + 27}}"
    outputs, power = bus.answer.outputs, ""
    if outputs and scale:
        totals = sum(out.p for out in outputs), sum(out.q for out in outputs)
        decimals = 3 if scale == 1 else 2
        power = " ".join(f"{total * base_mva * scale:z8.{decimals}f}" for total in totals)
    price = "" if voltage.price is None else f"{voltage.price / base_mva:z8.2f}"
    return f"{voltage.planned:7.4f} {measured} {_band(voltage)} {price:8} {power:17}"


def _band(voltage: _Voltage) -> str:
    """Draw where the measured voltage, or else the planned one, stands between its limits."""
    span = voltage.high - voltage.low
    if voltage.nodes and span == math.inf:
        return " " * _BAND_CELLS
    vm = voltage.planned if voltage.measured is None else voltage.measured
    share = (vm - voltage.low) / span if 1e-9 < span < math.inf else 0.5
    cells = ["·"] * _BAND_CELLS
    mark = "<" if share < -_BEYOND else ">" if share > 1 + _BEYOND else "●"
    cells[round(min(max(share, 0), 1) * (_BAND_CELLS - 1))] = mark
    return "".join(cells)
