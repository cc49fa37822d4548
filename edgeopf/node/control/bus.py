"""One bus from period to period: its corrected model, the check of its answer, its set-points."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from edgeopf.node.control import check
from edgeopf.node.control.news import Cause, Degradation, News, Path, Suspects
from edgeopf.node.control.standin import Boundary, Model, StandIns
from edgeopf.node.devices import Snapshot
from edgeopf.node.feedback.defence import Defence, SetPoints
from edgeopf.node.feedback.estimator import Estimator, Situation
from edgeopf.node.feedback.messages import LARGEST, Greeting
from edgeopf.node.feedback.model import Feedback
from edgeopf.node.feedback.sensor import PERSISTENCE, FlowMeters, Sensor, excess
from edgeopf.view import BALANCED, Answer, Line, Method, Output, Terminal, View

STATUSES = ("optimal", "degraded", "infeasible", "not_converged")  # from best to worst
LEAST_LOAD_SCORE = 9.0  # a lower one is chance, and could not clear a suspect sensor either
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


class BusController:
    """Each round: `begin`, `build` and `judge`. The round that ends a period: `end_period` too."""

    def __init__(self, boundaries: dict[int, Boundary]) -> None:
        self.feedback, self._stand_ins, self._defence = Feedback(), StandIns(boundaries), Defence()
        self._sensors: list[Sensor | FlowMeters] = [self.feedback.sensor, self.feedback.meters]
        self.start: Answer | None = None  # of the next solve
        self.source_start: Answer | None = None  # the same for its stand-in source
        self._path: Path | None = None

    def begin(
        self, view: View, lost: Sequence[Line], snapshot: Snapshot, oldest: float
    ) -> tuple[Situation, list[Degradation]]:
        """`view` has the live lines."""
        self._view, self.model = view, Model(view, view)
        feedback, path = self.feedback, self._path
        flows = {
            line.row: sum(snapshot.flows[view.id, line.row].values(), 0j)
            for line in (*view.lines, *lost)
            if (view.id, line.row) in snapshot.flows
        }
        if view.phases:  # stand-ins and the estimate are for balanced buses
            flows, path, oldest, snapshot = {}, None, float("inf"), snapshot._replace(voltages={})
        degradations = self._stand_ins.begin(lost, path, flows, oldest)
        voltage = snapshot.voltages.get(view.id, {}).get(BALANCED)
        metered = view.id in snapshot.metered
        anchored = view.reference_angle is not None or bool(self._stand_ins.supply)
        seen = feedback.observe(view, voltage, flows, snapshot.outputs, metered, anchored)
        place = (path.length, path.row) if path else (LARGEST, -1)
        situation = Situation(
            view,
            self._stand_ins.add_to(seen),
            Greeting(*place, view.v_min, view.v_max, ()),
            feedback.derating,
            feedback.planned_flows,
            anchored,
            may_wait=feedback.is_current,
        )
        return situation, degradations

    def build(self, estimator: Estimator) -> Suspects:
        """Set `model`, once the estimate is done."""
        view, estimate = self.feedback.correct(self._view, estimator), estimator.estimate
        self.model = self._stand_ins.build(view, self.feedback.correction, estimate)
        if estimate is None:
            return Suspects()
        score = max(own.suspicion(estimate) for own in self._sensors)
        load = estimate.load_score if estimate.load_score > LEAST_LOAD_SCORE else 0.0
        return Suspects(score, view.id * bool(score), load, view.id * bool(load))

    def answer_suspicion(self, suspects: Suspects, traffic: float) -> None:
        """Leave this bus's sensor or load out of the next estimate, if it is the one at fault."""
        if (estimate := self.feedback.estimate) and suspects.bad_sensor == self._view.id:
            max(self._sensors, key=lambda own: own.suspicion(estimate)).convict(estimate)
        if suspects.wrong_load == self._view.id:
            self.feedback.freed = traffic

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
        """Remember the answer, and add what the bus's own voltage says about it."""
        feedback, answer = self.feedback, outcome.answer if outcome.usable else None
        feedback.end_period(self._view, answer)
        if answer:
            self._stand_ins.remember(answer, answer.vm + feedback.correction.bias, estimator, now)
        dispatch = answer and {row: complex(p, q) for row, p, q in answer.outputs}
        defence = self._defend(self._view, dispatch or None)
        warnings = tuple(self.warnings(self._view, bool(defence)))
        reading = feedback.sensor.reading
        return outcome._replace(
            status="degraded" if warnings and outcome.status == "optimal" else outcome.status,
            degraded=outcome.degraded or bool(warnings),
            reasons=(*warnings, *outcome.reasons),
            bias={BALANCED: feedback.correction.bias},
            vm_measured={} if reading is None else {BALANCED: reading},
            defence=defence,
        )

    def defend_alone(self, view: View, snapshot: Snapshot) -> tuple[Output, ...]:
        """End a period that has had no answer, while a round may be under way."""
        voltage = snapshot.voltages.get(view.id, {}).get(BALANCED)
        self.feedback.measure(view, voltage, snapshot.outputs)
        self.feedback.sensor.end_period(view, None)
        return self._defend(view, None)

    def warnings(self, view: View, defended: bool) -> Iterator[str]:
        sensor = self.feedback.sensor
        if sensor.fault:
            yield f"bus {view.id}: its measured voltage is {sensor.fault}, and is left out"
        elif sensor.periods_out >= PERSISTENCE:
            side = "over" if excess(view, sensor.last) > 0 else "under"
            yield f"bus {view.id}: its measured voltage stays {side} its band"
        for row in sorted(self.feedback.meters.errors):
            yield f"line {row}: its measured flow contradicts the voltages, and is left out"
        if defended:
            yield f"bus {view.id}: its local defence has moved its set-points"

    def _defend(self, view: View, dispatch: SetPoints | None) -> tuple[Output, ...]:
        feedback = self.feedback
        impedance = complex(self._path.r, self._path.x) if self._path else None
        moved = self._defence.step(view, feedback.sensor, feedback.outputs, dispatch, impedance)
        feedback.outputs |= moved or dispatch or {}
        return tuple(Output(row, point.real, point.imag) for row, point in (moved or {}).items())
