"""What a monitor knows: each node's latest report, and the dispatches that they add up to.

It does no I/O and reads no clock.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from edgeopf.errors import TransportError
from edgeopf.fleet.monitor import feeder
from edgeopf.fleet.monitor.config import MonitorConfig
from edgeopf.fleet.monitor.reports import BusReport, NodeStatus, Report, read_report, read_status
from edgeopf.grid import Grid
from edgeopf.result import Result, assemble
from edgeopf.result.records import BandResult, BusResult
from edgeopf.text import some_of
from edgeopf.transport.topics import Topics
from edgeopf.view import Line

_DEGRADED = "The dispatch is degraded: it was not solved on the real, whole and current grid."
_ROUNDING = 1e-12  # as a share of a line's largest admittance


class Dispatch(NamedTuple):
    """All nodes' answers, judged by the AC check. A degraded one is never optimal."""

    result: Result
    degraded: bool
    at: float


@dataclass
class Member:
    """One node of the monitor's config."""

    bus_ids: tuple[int, ...]
    status: NodeStatus | None = None
    confirmed: bool = False  # a retained status may be older than the broker's last start
    report: Report | None = None  # the latest whole one
    reported_at: float = 0.0
    fault: str = ""  # of its latest message that was dropped
    partial_round: str = ""
    partial: dict[int, BusReport] = field(default_factory=dict)

    @property
    def state(self) -> str:
        if self.status and self.status.state != "online":
            return self.status.state
        return "online" if self.confirmed else "unheard"


class MonitorState:
    """Holds one result for each node of the monitor's config, so its memory is bounded."""

    def __init__(self, config: MonitorConfig) -> None:
        self.config = config
        self.members = {name: Member(buses) for name, buses in config.buses.items()}
        self.dispatch: Dispatch | None = None
        self.stranger = ""  # the latest node to speak that the config lacks
        topics = Topics(config.broker.prefix)
        self.filters = topics.status("+"), topics.result("+")
        self._awaited = set(self.members)
        self._obstacle = ""

    def hear(self, topic: str, payload: bytes, retained: bool, now: float) -> Dispatch | None:
        """Take one message, and return the dispatch that it completes, if any."""
        kind, name = topic.split("/")[-2:]
        if not payload or (retained and (kind == "result" or name not in self.members)):
            return None
        if name not in self.members:
            self.stranger = name[:64]
            return None
        try:
            if kind == "status":
                self._take_status(name, read_status(payload), retained)
            elif self._take_report(name, read_report(payload), now):
                return self._complete(now)
        except ValueError as error:
            self.members[name].fault = f"its {kind} was dropped: {str(error)[:200]}"
        return None

    def forget_confirmations(self) -> None:
        """Without the broker, nothing says that a node still runs."""
        for member in self.members.values():
            member.confirmed = False

    def _take_status(self, name: str, status: NodeStatus, retained: bool) -> None:
        member = self.members[name]
        member.status, member.confirmed = status, member.confirmed or not retained
        if status.state != "online":
            self._awaited.add(name)

    def _take_report(self, name: str, part: Report, now: float) -> bool:
        """Return whether the node's result is now whole."""
        member = self.members[name]
        buses = {bus.view.id: bus for bus in part.buses}
        if foreign := buses.keys() - set(member.bus_ids):
            raise ValueError(f"the monitor's config does not give it bus {min(foreign)}")
        if part.round != member.partial_round:
            member.partial_round, member.partial = part.round, {}
        member.partial |= buses
        member.confirmed = True
        if member.status:  # a will also fires for a connection that was since replaced
            member.status = member.status._replace(state="online")
        if len(member.partial) < len(member.bus_ids):
            return False
        member.report = part._replace(buses=tuple(member.partial[bus] for bus in member.bus_ids))
        member.reported_at, member.fault, member.partial = now, "", {}
        self._awaited.discard(name)
        return True

    def _complete(self, now: float) -> Dispatch | None:
        if self._awaited:
            return None
        reports = [member.report for member in self.members.values() if member.report]
        self._obstacle = next(_misfits(reports), "")
        if self._obstacle:
            return None
        self._awaited = set(self.members)
        try:
            with np.errstate(all="ignore"):
                result = _assemble(self.config, reports)
        except (ValueError, ArithmeticError, LookupError, TransportError) as error:
            self._obstacle = f"the nodes' results make no grid: {error}"
            return None
        self.dispatch = Dispatch(result, any(report.degraded for report in reports), now)
        return self.dispatch

    def wanting(self) -> Iterator[str]:
        """Say what the next dispatch waits for."""
        if self._awaited:
            yield f"no result from {some_of(n for n in self.members if n in self._awaited)}"
        if self._obstacle:
            yield self._obstacle

    def problems(self) -> Iterator[str]:
        """Say what needs a person, the gravest first."""
        for state in ("offline", "stopped"):
            if names := [name for name, member in self.members.items() if member.state == state]:
                yield f"{state}: {some_of(names)}"
        if self.stranger:
            yield f"the node {self.stranger} is not in the monitor's config"
        releases: dict[str, list[str]] = {}
        for name, member in self.members.items():
            if member.status and member.state == "online":
                releases.setdefault(member.status.version[:40], []).append(name)
        if len(releases) > 1:
            lists = (f"{version} at {some_of(names, 3)}" for version, names in releases.items())
            yield f"the nodes run different releases: {'; '.join(sorted(lists))}"
        speakers: dict[str, list[str]] = {}
        for name, member in self.members.items():
            for complaint in _complaints(member):
                speakers.setdefault(complaint, []).append(name)
        for complaint, names in speakers.items():
            yield f"{some_of(names, 2)}: {complaint}"


def _complaints(member: Member) -> Iterator[str]:
    if member.fault:
        yield member.fault
    if member.state != "online":
        return
    if member.status:
        yield from member.status.errors
        if member.status.neighbours_down:
            yield f"no link to {some_of(member.status.neighbours_down)}"
    if member.report:
        yield from member.report.reasons
        if member.report.late:
            yield "the solve took longer than the period"


def _misfits(reports: list[Report]) -> Iterator[str]:
    """Yield why the reports are not one dispatch. Islands may be in rounds of their own."""
    if len({(report.method, report.base_mva) for report in reports}) > 1:
        yield "the nodes differ in their method or base_mva"
    solved = {bus.view.id: (report.round, bus.view) for report in reports for bus in report.buses}
    for bus, (round_id, view) in solved.items():
        for line in view.lines:
            far = line.far_end(bus)
            if far not in solved:
                yield f"line {line.row} leads to bus {far}, which is not in the monitor's config"
            elif solved[far][0] != round_id:
                yield f"the two ends of line {line.row} reported different rounds"
            elif not any(_are_alike(line, other) for other in solved[far][1].lines):
                yield f"the two ends of line {line.row} solved with different data for it"


def _are_alike(one: Line, other: Line) -> bool:
    """Two kinds of machine may round a regulator's admittance at a new tap differently."""
    if one == other or one.row != other.row or not (one.coupling and other.coupling):
        return one == other
    mine, theirs = (line.coupling.admittance for line in (one, other) if line.coupling)
    entries = mine.g + mine.b, theirs.g + theirs.b
    allowed = _ROUNDING * max(map(abs, entries[0]), default=0.0)
    return (
        one._replace(coupling=one.coupling._replace(admittance=theirs)) == other
        and len(entries[0]) == len(entries[1])
        and all(abs(a - b) <= allowed for a, b in zip(*entries, strict=True))
    )


def _as_planned(own: BusResult, bus: BusReport) -> BusResult:
    """Put the voltages that the node expects in place of the model's, and add those it measures."""
    phases = (
        replace(phase, vm=planned.vm, vm_measured=bus.measured_across((phase.node,)))
        for phase, planned in zip(own.phases, bus.phases, strict=True)
    )
    bands = (
        BandResult(**band._asdict(), vm_measured=bus.measured_across(band.nodes))
        for band in bus.bands
    )
    own = replace(own, vm=bus.planned_vm, vm_measured=bus.vm_measured)
    return replace(own, phases=tuple(phases), bands=tuple(bands))


def _assemble(config: MonitorConfig, reports: list[Report]) -> Result:
    buses = [bus for report in reports for bus in report.buses]
    base_mva, labels = reports[0].base_mva, config.labels
    if labels:
        buses.sort(key=lambda bus: bus.view.id)
        grid = feeder.grid_of(config.grid, base_mva, [bus.view for bus in buses], labels)
    elif any(bus.view.phases for bus in buses):
        raise ValueError("they have phases, and the monitor's config is that of a balanced grid")
    else:
        names = {bus.view.id: bus.name for bus in buses if bus.name}
        grid = Grid(config.grid, base_mva, tuple(bus.view for bus in buses), names)
    result = assemble(
        grid,
        [bus.answer for bus in buses],
        method=reports[0].method,
        solve_seconds=max(report.solve_seconds for report in reports),
        transport="mqtt",
        notes=[reason for report in reports for reason in report.reasons],
    )
    result = replace(result, buses=tuple(map(_as_planned, result.buses, buses)))
    if labels:
        result = replace(result, out_of_service=feeder.out_of_service(result, labels))
    degraded = any(report.degraded for report in reports)
    if degraded:
        result = replace(result, notes=(_DEGRADED, *result.notes))
    if result.status == "optimal" and (degraded or any(bus.status != "optimal" for bus in buses)):
        result = replace(result, status="not_converged")
    return result
