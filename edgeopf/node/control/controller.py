"""A node's round, from the snapshot to each bus's outcome: estimate, correct, solve, judge."""

from collections.abc import Mapping, Sequence
from functools import partial

from edgeopf.node.config.reader import NodeConfig
from edgeopf.node.control.agents import Solve
from edgeopf.node.control.bus import BusController, BusOutcome
from edgeopf.node.control.news import Cause, News, Record
from edgeopf.node.control.standin import Boundary
from edgeopf.node.devices import Snapshot
from edgeopf.node.feedback import circuit
from edgeopf.node.feedback.estimator import Estimator
from edgeopf.transport.frames import GREETING, POSTERIOR, SUBTREE, VERDICT
from edgeopf.transport.link import Link
from edgeopf.view import Answer, Line, lines_by_bus

MAX_REPEATS = 3  # of a round within one period, so that no neighbour can hold up the set-points


class Round(Solve):
    """A solve beside which the buses estimate their state. Each starts its agent when it may."""

    def __init__(
        self,
        config: NodeConfig,
        buses: Mapping[int, BusController],
        snapshot: Snapshot,
        lines: tuple[Sequence[Line], Sequence[Line]],
        links: Mapping[int, Link],
        now: float,
    ) -> None:
        live, lost = (lines_by_bus(sorted(group)) for group in lines)
        views = [view._replace(lines=live[view.id]) for view in snapshot.views]
        super().__init__(views, config.settings, links)
        self.buses, self.method = buses, config.settings.method
        self.news = {view.id: News(view, buses[view.id].path_for(view)) for view in views}
        self.estimators: dict[int, Estimator] = {}
        oldest = now - config.timing.stand_in_seconds
        stated = config.lines() if config.regulators else {}
        regulators = {row: stated[row] for row in config.regulators}
        for view in views:
            bus, news = view.id, self.news[view.id]
            own, send = buses[bus], partial(self._send, bus)
            situation, degradations = own.begin(view, lost[bus], snapshot, regulators, oldest)
            self.estimators[bus] = Estimator(situation, self.news, send, own.review)
            for degradation in degradations + [(Cause.DEVICE, views[0].id)] * bool(snapshot.faults):
                self._flood(bus, news.degrade(degradation))
            if view.reference_angle is not None:
                self._flood(bus, news.supply(own.start.price_p if own.start else 0.0))
            self.estimators[bus].start()
            self._launch_if_ready(bus)

    @property
    def done(self) -> bool:
        return super().done and all(own.done for own in self.estimators.values())

    def close(self) -> None:
        """The estimators refer back to the round, which would outlast it into the next."""
        self.estimators.clear()

    def answer(self, bus: int) -> Answer:
        if bus not in self.agents:  # the round failed during the estimate
            self.build(self.buses[bus].model.solved, None)
        return self.agents[bus].answer()

    def _take(self, bus: int, source: int, kind: int, payload: bytes) -> None:
        if kind in (GREETING, SUBTREE, POSTERIOR, VERDICT):
            self.estimators[bus].receive(source, kind, payload)
            self._launch_if_ready(bus)
        else:
            port = self.estimators[bus].ports[source]
            self._flood(bus, self.news[bus].hear(kind, payload, port), source)

    def _launch_if_ready(self, bus: int) -> None:
        own, news = self.buses[bus], self.news[bus]
        if not own.may_build(self.estimators[bus]):
            return
        own.build(self.estimators[bus])
        corrected, solved, source, _ = own.model
        if circuit.bands(solved) != circuit.bands(corrected):
            self._flood(bus, news.degrade((Cause.NARROWED, bus)))
        self.build(solved, own.start)
        if source:
            self.build(source, own.source_start)
            self.start(source.id)
        self.start(bus)

    def _flood(self, bus: int, record: Record | None, source: int = -1) -> None:
        for far in self._lines[bus] if record else ():
            if record and far != source:
                self._send(bus, far, *record)


class Controller:
    """Carries what the buses know from one round to the next."""

    def __init__(self) -> None:
        self._boundaries: dict[int, Boundary] = {}
        self._buses: dict[int, BusController] = {}
        self._repeats = 0

    def note_idle(self, row: int, now: float) -> None:
        """The line is open or new, so it has carried nothing."""
        self._boundaries[row] = Boundary(now)

    def prepare(
        self,
        config: NodeConfig,
        snapshot: Snapshot,
        lines: tuple[Sequence[Line], Sequence[Line]],
        links: Mapping[int, Link],
        now: float,
    ) -> Round:
        """Start a round. `lines` are the live ones, and those that need a stand-in."""
        return Round(config, self._buses_of(snapshot), snapshot, lines, links, now)

    def conclude(self, solve: Round, now: float, may_repeat: bool) -> list[BusOutcome] | None:
        """Judge the answers. Return None if solving again at once would do better."""
        outcomes, repeat = [], False
        for bus, own in solve.buses.items():
            answer, news = solve.answer(bus), solve.news[bus]
            repeat |= answer.status == "not_converged" and bool(own.start)  # try a flat start
            repeat |= own.learn(solve.estimators[bus])
            outcomes.append(own.judge(answer, news, solve.method))
            source = own.model.source
            own.source_start = solve.answer(source.id) if source and own.start else None
        self._repeats = (self._repeats + 1) * (repeat and may_repeat) % (MAX_REPEATS + 1)
        if self._repeats:
            return None
        return [
            own.end_period(outcome, solve.estimators[bus], now)
            for (bus, own), outcome in zip(solve.buses.items(), outcomes, strict=True)
        ]

    def defend(self, snapshot: Snapshot) -> list[Answer]:
        """The set-points of the buses that defend their voltage in a period with no result."""
        buses = self._buses_of(snapshot)
        moved = {view.id: buses[view.id].defend_alone(view, snapshot) for view in snapshot.views}
        return [
            Answer(bus, "optimal", 1.0, 0.0, 0.0, 0.0, own) for bus, own in moved.items() if own
        ]

    def _buses_of(self, snapshot: Snapshot) -> dict[int, BusController]:
        known = self._buses
        self._buses = {
            view.id: known.get(view.id) or BusController(self._boundaries)
            for view in snapshot.views
        }
        return self._buses
