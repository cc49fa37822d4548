"""The monitor's live view, as lines of text with a tone each."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Literal, NamedTuple

from edgeopf.fleet.monitor.reports import BusReport
from edgeopf.fleet.monitor.state import Dispatch, Member, MonitorState
from edgeopf.report.units import counted
from edgeopf.result import Result

Tone = Literal["plain", "title", "good", "warning", "bad", "faint"]

MAX_PROBLEMS = 4
_BAND_CELLS = 11
_BEYOND = 0.01  # share of its band by which a voltage must pass a limit to be drawn outside
_SPARK_CELLS = 24
_SPARKS = "▁▂▃▄▅▆▇█"
_TONES: dict[str, Tone] = {"optimal": "plain", "degraded": "warning", "unheard": "faint"}


class Row(NamedTuple):
    text: str
    tone: Tone = "plain"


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
    low, high = (pick(result.buses, key=lambda bus: bus.vm) for pick in (min, max))
    prices = [bus.price_p for bus in result.buses]
    details = [
        f"voltage   {low.vm:.4f} p.u. at bus {low.id} to {high.vm:.4f} at bus {high.id}",
        f"price     {min(prices):,.2f} to {max(prices):,.2f} per MWh",
        f"solve     {effort(result)}",
    ]
    history = max((island.history for island in result.islands), key=len)
    if residuals := [max(step.primal, step.dual, 1e-16) for step in history]:
        details.append(f"residual  {residuals[0]:.0e} {_sparkline(residuals)} {residuals[-1]:.0e}")
    yield from (Row(text, "plain" if current else "faint") for text in details)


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


def table(state: MonitorState, now: float, first: int, count: int) -> list[Row]:
    """Return the column heads, and `count` buses from the `first` on."""
    members = state.members
    node_width = max(map(len, ["node", *members]))
    bus_width = max(3, *(len(str(bus)) for member in members.values() for bus in member.bus_ids))
    heads = f"{'planned':>7} {'measured':>8} "
    heads += f"{'min    max':^{_BAND_CELLS}} {'price':>8} {'MW':>8} {'Mvar':>8}  age"
    rows = [Row(f"{'bus':>{bus_width}} {'node':<{node_width}} {'state':<13} {heads}", "title")]
    places = ((name, m, i) for name, m in members.items() for i in range(len(m.bus_ids)))
    for name, member, index in islice(places, first, first + count):
        status, figures = _bus_cells(member, index, now)
        label = f"{member.bus_ids[index]:>{bus_width}} {name:<{node_width}}"
        tone = "plain" if status == "online" else _TONES.get(status, "bad")
        rows.append(Row(f"{label} {status.replace('_', ' '):<13} {figures}".rstrip(), tone))
    return rows


def _bus_cells(member: Member, index: int, now: float) -> tuple[str, str]:
    if member.report is None:
        return member.state, ""
    bus, base = member.report.buses[index], member.report.base_mva
    state = bus.status if member.state == "online" else member.state
    tail = f"{_age(now - member.reported_at):>4} {(bus.name or '')[:60]}"
    measured = f"{'':8}" if bus.vm_measured is None else f"{bus.vm_measured:8.4f}"
    if bus.status == "not_converged":  # its numbers mean nothing
        return state, f"{'':7} {measured} {'':{_BAND_CELLS + 27}} {tail}"
    answer, power = bus.answer, ""
    if answer.outputs:
        p, q = sum(out.p for out in answer.outputs), sum(out.q for out in answer.outputs)
        power = f"{p * base:z8.3f} {q * base:z8.3f}"
    voltages = f"{bus.planned_vm:7.4f} {measured} {_band(bus)}"
    return state, f"{voltages} {answer.price_p / base:z8.2f} {power:17} {tail}"


def _band(bus: BusReport) -> str:
    """Draw where the measured voltage, or else the planned one, stands between its limits."""
    span = bus.view.v_max - bus.view.v_min
    vm = bus.answer.vm  # the band is the model's
    vm += 0.0 if bus.vm_measured is None else bus.vm_measured - bus.planned_vm
    share = (vm - bus.view.v_min) / span if 1e-9 < span < math.inf else 0.5
    cells = ["·"] * _BAND_CELLS
    mark = "<" if share < -_BEYOND else ">" if share > 1 + _BEYOND else "●"
    cells[round(min(max(share, 0), 1) * (_BAND_CELLS - 1))] = mark
    return "".join(cells)
