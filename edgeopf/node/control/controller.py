"""From a snapshot to a solve, and from the finished solve to each bus's outcome."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from edgeopf.node.config.reader import NodeConfig
from edgeopf.node.control import check
from edgeopf.node.control.agents import Cause, Path, Solve
from edgeopf.node.control.standin import Model, StandIns
from edgeopf.node.devices import Snapshot
from edgeopf.transport.link import Link
from edgeopf.view import Answer, Line, View, lines_by_bus

STATUSES = ("optimal", "degraded", "infeasible", "not_converged")  # from best to worst
_REASONS = {
    Cause.STAND_IN: "line {}: a stand-in replaces its far side",
    Cause.BLIND: "line {}: nothing recent is known of its far side, so no set-points are written",
    Cause.DEVICE: "bus {}: a device at its node is at fault",
    Cause.NARROWED: "bus {}: its voltage band is narrowed as a precaution",
}


class BusOutcome(NamedTuple):
    """One bus's outcome. The answer's own status is what the devices may act on."""

    view: View
    answer: Answer
    status: str
    degraded: bool
    usable: bool
    reasons: tuple[str, ...]


class Controller:
    """Carries the last answers and the stand-ins' memory from one solve to the next."""

    def __init__(self) -> None:
        self.stand_ins = StandIns()
        self._starts: dict[int, Answer] = {}
        self._models: list[Model] = []

    def prepare(
        self,
        config: NodeConfig,
        snapshot: Snapshot,
        lines: tuple[Sequence[Line], Sequence[Line]],
        links: Mapping[int, Link],
        now: float,
    ) -> Solve:
        """Build and start a solve. `lines` are the live ones, and those that need a stand-in."""
        live, lost = (lines_by_bus(sorted(group)) for group in lines)
        flows = {row: complex(*power) for (_, row), power in snapshot.flows.items()}
        oldest = now - config.timing.stand_in_seconds
        self._method = config.settings.method
        self._models = models = [
            self.stand_ins.build(
                view._replace(lines=live[view.id]),
                lost[view.id],
                snapshot.voltages.get(view.id),
                flows,
                oldest,
            )
            for view in snapshot.views
        ]
        views = [model.solved for model in models] + [m.source for m in models if m.source]
        solve = Solve(views, config.settings, self._starts, links)
        for model in models:
            bus = model.true.id
            for degradation in model.degradations:
                solve.degrade(bus, degradation)
            if snapshot.faults:
                solve.degrade(bus, (Cause.DEVICE, models[0].true.id))
            if model.true.reference_angle is not None:
                price = self._starts[bus].price_p if bus in self._starts else 0.0
                solve.supply(bus, Path(0.0, 0.0, 0.0, price))
        solve.start()
        return solve

    def conclude(self, solve: Solve, now: float) -> tuple[list[BusOutcome], bool]:
        """Judge the answers. Also return whether solving again at once would do better."""
        answers = {bus: agent.answer() for bus, agent in solve.agents.items()}
        outcomes, again = [], False
        for model in self._models:
            bus = model.true.id
            causes = {cause for cause, _ in solve.degradations[bus]}
            reasons = [_REASONS[cause].format(at) for cause, at in sorted(solve.degradations[bus])]
            outcome = self._judge(model, answers[bus], causes, reasons)
            outcomes.append(outcome)
            self.stand_ins.learn(model, outcome.answer, causes, solve.paths.get(bus), now)
            # The precautions outlasted their cause, or a warm start may be what failed.
            again |= causes == {Cause.NARROWED}
            again |= answers[bus].status == "not_converged" and bus in self._starts
        failed = {outcome.view.id for outcome in outcomes if not outcome.usable}
        self._starts = {
            bus: answer
            for bus, answer in answers.items()
            if answer.status == "optimal" and bus not in failed
        }
        return outcomes, again

    def _judge(
        self, model: Model, raw: Answer, causes: set[Cause], reasons: list[str]
    ) -> BusOutcome:
        view, answer = model.visible(raw)
        blind = Cause.BLIND in causes
        if answer.status == "optimal":
            if faults := check.faults(view, answer, self._method):
                reasons += [f"the answer failed its check: {fault}" for fault in faults]
                answer = answer._replace(status="not_converged")
        elif answer.status == "infeasible" and blind:  # the unknown side may well supply it
            answer = answer._replace(status="not_converged", violations=())
        status: str = answer.status
        # Narrowed limits that cannot be met are no fault of a bus that keeps its true ones.
        excused = status == "infeasible" and Cause.NARROWED in causes
        if excused and not check.faults(view, answer, self._method):
            status, answer = "degraded", answer._replace(violations=())
        elif status == "optimal" and causes:
            status = "degraded"
        usable = status != "not_converged" and not blind
        return BusOutcome(view, answer, status, bool(causes), usable, (*reasons, *answer.notes))
