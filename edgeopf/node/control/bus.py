"""One bus from period to period: its corrected model, the check of its answer, its set-points."""

from collections.abc import Iterator, Mapping, Sequence
from math import inf
from typing import NamedTuple

from edgeopf.node.conductors import name_of
from edgeopf.node.control import check
from edgeopf.node.control.news import Cause, Degradation, News, Path
from edgeopf.node.control.standin import Boundary, Model, StandIns
from edgeopf.node.devices import Snapshot
from edgeopf.node.feedback import circuit
from edgeopf.node.feedback.defence import Defence, SetPoints
from edgeopf.node.feedback.estimator import Estimator, Situation
from edgeopf.node.feedback.messages import Greeting, Verdict
from edgeopf.node.feedback.model import Feedback
from edgeopf.node.feedback.plan import Plan
from edgeopf.node.feedback.sensor import PERSISTENCE
from edgeopf.view import Answer, Line, Load, Method, Output, Terminal, View

STATUSES = ("optimal", "degraded", "infeasible", "not_converged")  # from best to worst
IDLE_PERIODS = 5  # with nothing measured, after which the buses spare themselves their equations
_REASONS = {
    Cause.STAND_IN: "line {}: a stand-in replaces its far side",
    Cause.BLIND: "line {}: nothing recent is known of its far side, so no set-points are written",
    Cause.DEVICE: "bus {}: a device at its node is at fault",
    Cause.NARROWED: "bus {}: its voltage band is narrowed as a precaution",
}


class BusOutcome(NamedTuple):
    """`view` and `answer` are the corrected model's."""

    view: View
    answer: Answer
    status: str
    degraded: bool
    usable: bool
    reasons: tuple[str, ...]
    bias: Mapping[Terminal, float] = {}  # the real voltage less the model's
    vm_measured: Mapping[Terminal, float] = {}
    defence: tuple[Output, ...] = ()  # the set-points, if the local defence has moved them

    @property
    def command(self) -> Answer | None:
        """What the devices may act on, by its own status."""
        if self.defence:
            return self.answer._replace(status="optimal", outputs=self.defence)
        return self.answer if self.usable else None


class Outlook(NamedTuple):
    """A bus as a plan starts from it."""

    view: View  # with the live lines, and the loads, phases and source as feedback has found them
    beyond: Sequence[Load]  # what the stand-ins draw
    is_degraded: bool  # there is a stand-in somewhere in the island
    reference_price: float
    outputs: Mapping[int, complex]  # in force, by row


class BusController:
    """Each round: `begin`; `review` and `build` in either order; then `learn` and `judge`.

    The round that ends a period has `end_period` too. As a rule the bus builds its model at once,
    with the latest correction, and the round is repeated if the estimate then finds that stale.
    """

    def __init__(self, boundaries: dict[int, Boundary]) -> None:
        self.feedback, self._stand_ins, self._defence = Feedback(), StandIns(boundaries), Defence()
        self.start: Answer | None = None  # of the next solve
        self.source_start: Answer | None = None  # the same for its stand-in source
        self._path: Path | None = None
        self._unsettled = False  # a correction has moved in this period
        self._cautious = False  # so that one is likely to move again: wait for the estimate
        self._idle_periods = 0
        self._reported_taps: set[int] = set()  # by row

    def begin(
        self,
        view: View,
        lost: Sequence[Line],
        snapshot: Snapshot,
        regulators: Mapping[int, Line],
        oldest: float,
    ) -> tuple[Situation, list[Degradation]]:
        """`view` has the live lines, and `regulators` the config's lines with a tap changer."""
        feedback, bus = self.feedback, view.id
        view = feedback.measure(view, snapshot)
        self._view, self.model, self._built = view, Model(view, view), False
        self._bias: Mapping[Terminal, float] = {}  # in the model
        path = self.path_for(view)
        flows = {
            (line.row, conductors): flow
            for line in (*view.lines, *lost)
            for conductors, flow in snapshot.flows.get((bus, line.row), {}).items()
        }
        degradations = self._stand_ins.begin(view, lost, path, flows, feedback.plan, oldest)
        self._waits = self._cautious or bool(lost)
        regulated = self._may_have_stepped(view, path, regulators)
        grounded = path is None or path.grounded
        seen = feedback.observe(view, flows, snapshot.metered.get(bus, ()), regulated, grounded)
        seen = self._stand_ins.add_to(seen)
        place = (path.length, path.row) if path else (inf, -1)
        situation = Situation(
            view,
            seen,
            feedback.totals(view, seen),
            Greeting(*place, view.v_min, view.v_max, ()),
            feedback.derating,
            feedback.plan,
            may_skip=feedback.is_current,
            idle=self._idle_periods >= IDLE_PERIODS,
        )
        return situation, degradations

    def review(self, estimator: Estimator) -> Verdict:
        verdict = self.feedback.review(self._view, estimator)
        if self._stand_ins.surprised(estimator.above):  # which makes the round repeat
            return verdict._replace(moved=1.0, ahead=1.0)
        return verdict._replace(ahead=self._built)

    def may_build(self, estimator: Estimator) -> bool:
        """The two ends of a rated line agree on its rating by their greetings."""
        if self._built or (self._waits and not estimator.estimated):
            return False
        return estimator.greeted or all(circuit.rating(own) == inf for own in self._view.lines)

    def build(self, estimator: Estimator) -> None:
        """Set `model`."""
        self._built, self._bias = True, self.feedback.correction.bias
        view = self.feedback.corrected(self._view, estimator)
        self.model = self._stand_ins.build(view, self._bias, estimator.estimate)

    def learn(self, estimator: Estimator) -> bool:
        """Act on the tree's verdict. Return whether another round would do better."""
        verdict, above = estimator.verdict, estimator.above
        self.feedback.convict(self._view.id, verdict, above.traffic)
        self._unsettled |= bool(verdict.moved)
        self._cautious = verdict.blames or bool(above.again)
        self._idle_periods *= not above.measured
        return self._cautious or bool(verdict.moved and verdict.ahead)

    def judge(self, raw: Answer, news: News, method: Method) -> BusOutcome:
        view, answer = self.model.visible(raw)
        causes = news.causes
        reasons = [_REASONS[cause].format(at) for cause, at in sorted(news.degradations)]
        blind = Cause.BLIND in causes
        if answer.status == "optimal":
            if faults := check.faults(view, answer, method):
                reasons += [f"the answer failed its check: {fault}" for fault in faults]
                answer = answer._replace(status="not_converged")
        elif answer.status == "infeasible" and blind:  # the unknown side may well supply it
            answer = answer._replace(status="not_converged", violations=())
        if raw.status == "not_converged" and view.phases and not (news.path or causes):
            reasons.append("no source reaches its island")
        self._stand_ins.relax(self.model.solved, answer)
        self._path = news.path or (self._path if causes else None)
        usable = answer.status != "not_converged" and not blind
        self.start = raw if raw.status == "optimal" and usable else None
        status: str = answer.status
        # Narrowed limits that cannot be met are no fault of a bus that keeps its true ones.
        excused = status == "infeasible" and Cause.NARROWED in causes
        if excused and not check.faults(view, answer, method):
            status, answer = "degraded", answer._replace(violations=())
        elif status == "optimal" and causes:
            status = "degraded"
        return BusOutcome(view, answer, status, bool(causes), usable, (*reasons, *answer.notes))

    def end_period(self, outcome: BusOutcome, estimator: Estimator, now: float) -> BusOutcome:
        """Remember the answer, and add what the bus's own voltages say about it."""
        feedback, answer = self.feedback, outcome.answer if outcome.usable else None
        plan = answer and Plan.of(outcome.view, answer, self._bias, feedback.batteries)
        feedback.end_period(self._view, plan)
        if answer and plan:
            self._stand_ins.remember(answer, plan, estimator, now)
        self._cautious, self._unsettled = self._unsettled, False
        self._idle_periods += 1
        defence = self._defend(self._view, plan.outputs or None if plan else None)
        warnings = tuple(self.warnings(self._view, bool(defence)))
        return outcome._replace(
            status="degraded" if warnings and outcome.status == "optimal" else outcome.status,
            degraded=outcome.degraded or bool(warnings),
            reasons=(*warnings, *outcome.reasons, *self._remarks()),
            bias=self._bias,
            vm_measured={
                key: own.reading * own.band.base
                for key, own in feedback.sensors.items()
                if own.reading is not None
            },
            defence=defence,
        )

    def outlook(self, stated: View, news: News) -> Outlook:
        """After a period. A bias, and what the devices can do, hold for the present alone."""
        view, units = self.model.corrected, {unit.row: unit for unit in stated.generators}
        if view.phases or view.reference_angle is None:
            view = circuit.with_bands(view, circuit.bands(stated))
        own = (
            units[g.row]._replace(terminals=g.terminals, source=g.source) for g in view.generators
        )
        return Outlook(
            view._replace(generators=tuple(own)),
            self.model.loads,
            bool(news.causes & {Cause.STAND_IN, Cause.BLIND}),
            self._path.price if self._path else 0.0,
            self.feedback.outputs,
        )

    def defend_alone(self, view: View, snapshot: Snapshot) -> tuple[Output, ...]:
        """End a period that has had no answer, while a round may be under way."""
        view = self.feedback.measure(view, snapshot)
        for sensor in self.feedback.sensors.values():
            sensor.end_period(None)
        return self._defend(view, None)

    def warnings(self, view: View, defended: bool) -> Iterator[str]:
        for terminal, sensor in self.feedback.sensors.items():
            what = f"bus {view.id}: its measured voltage"
            what += f" at node {name_of(view, terminal)}" if view.phases else ""
            if sensor.fault:
                yield f"{what} is {sensor.fault}, and is left out"
            elif sensor.periods_out >= PERSISTENCE:
                yield f"{what} stays {'over' if sensor.excess > 0 else 'under'} its band"
        for row in sorted({row for row, _ in self.feedback.meters.errors}):
            yield f"line {row}: its measured flow contradicts the voltages, and is left out"
        if defended:
            yield f"bus {view.id}: its local defence has moved its set-points"

    def _may_have_stepped(
        self, view: View, path: Path | None, regulators: Mapping[int, Line]
    ) -> bool:
        """Whether the bus is behind a regulator of which no input has ever told another tap."""
        supply = {own.far_end(view.id) for own in view.lines if path and own.row == path.row}
        lines = [
            own for own in view.lines if own.row in regulators and own.far_end(view.id) in supply
        ]
        for line in lines:
            if circuit.line_admittance(line) != circuit.line_admittance(regulators[line.row]):
                self._reported_taps.add(line.row)
        return bool(lines) and self._reported_taps.isdisjoint(line.row for line in lines)

    def _remarks(self) -> Iterator[str]:
        """What a person should know, though the model is as true as ever."""
        for move in self.feedback.wiring.places.items():
            stated, real = (name_of(self._view, terminal) for terminal in move)
            yield f"bus {self._view.id}: its config has at node {stated} what is at node {real}"
        for row, place in self.feedback.wiring.inverters.items():
            yield f"generator {row}: unlike its config, it is at node {name_of(self._view, place)}"

    def path_for(self, view: View) -> Path | None:
        """The last one that was heard."""
        if self._path and len(self._path.admittance) != circuit.size(view):  # a new config
            self._path = None
        return self._path

    def _defend(self, view: View, dispatch: SetPoints | None) -> tuple[Output, ...]:
        feedback, path = self.feedback, self.path_for(view)
        sensors, moved = list(feedback.sensors.values()), None
        if sensors:
            volts = feedback.plan.volts if feedback.plan else () if view.phases else (1 + 0j,)
            supply = (path.with_shunt(view), volts) if path and volts else None
            moved = self._defence.step(view, sensors, feedback.outputs, dispatch, supply)
        feedback.outputs |= moved or dispatch or {}
        return tuple(Output(row, point.real, point.imag) for row, point in (moved or {}).items())
