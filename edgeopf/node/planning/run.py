"""One plan at one node, from its buses' views to their checked answers, in small steps."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from edgeopf._core import make_planners
from edgeopf._core.agent import answers_of
from edgeopf._core.wire import WireError
from edgeopf.node.conductors import loads_of, phases_in, with_loads
from edgeopf.node.config.reader import NodeConfig
from edgeopf.node.control import check
from edgeopf.node.control.agents import MAX_EARLY_BYTES, Solve
from edgeopf.node.control.bus import STATUSES, Outlook
from edgeopf.node.planning.battery import MARGIN, Course, Follower, at_rest, energies
from edgeopf.node.planning.channel import Channel
from edgeopf.node.planning.forecast import Conditions
from edgeopf.node.planning.messages import Invitation
from edgeopf.transport.frames import AGENT, RECORD_COST
from edgeopf.view import Answer, Battery, Generator, Horizon, Settings, View

ENERGY_TOLERANCE = MARGIN / 10  # of a battery's capacity
MAX_REASONS = 8


class PlanOutcome(NamedTuple):
    invitation: Invitation
    status: str  # a result's, or "abandoned"
    reasons: tuple[str, ...]
    iterations: int = 0
    seconds: float = 0.0
    courses: Mapping[int, Course] = {}  # by row


class Run:
    """Feed it with `receive` at any time. Call `prepare`, and then `work` while it is `busy`."""

    def __init__(self, invitation: Invitation, channels: dict[str, Channel], now: float) -> None:
        self.invitation, self.channels, self.began = invitation, channels, now
        self.outcome: PlanOutcome | None = None
        self._edges = invitation.edges()
        self._hours = tuple((end - begin) / 3600 for begin, end in pairwise(self._edges))
        self._inbox: deque[tuple[Channel, int, bytes]] = deque()
        self._inbox_bytes = 0
        self._steps: Iterator[bool] | None = None
        self._has_work = True

    @property
    def is_prepared(self) -> bool:
        return self._steps is not None

    @property
    def busy(self) -> bool:
        return self.outcome is None and (self._has_work or bool(self._inbox))

    def receive(self, sender: str, row: int, piece: bytes) -> None:
        channel = self.channels[sender]
        if (message := channel.take(piece)) is not None and self.outcome is None:
            if self._inbox_bytes > MAX_EARLY_BYTES and not self.is_prepared:
                raise WireError("overflow", "too many messages ahead of their plan")
            self._inbox.append((channel, row, message))
            self._inbox_bytes += len(message) + RECORD_COST

    def prepare(
        self,
        config: NodeConfig,
        outlooks: Sequence[Outlook],
        conditions: Conditions,
        followers: Mapping[int, Follower],
        keep_seconds: float,
    ) -> None:
        self._config, self._conditions, self._followers = config, conditions, followers
        self._until = min(self._edges[1] + keep_seconds, self._edges[-1])
        self._batteries: dict[int, Battery] = {}
        self._steps = self._plan([self._with_batteries(own) for own in outlooks])

    def work(self) -> None:
        """Take one step: about one bus's share of one sweep. Raises WireError."""
        assert self._steps
        self._has_work = next(self._steps, False)

    def close(self) -> None:
        """The steps refer back to the run, which would keep its agents until a collection."""
        self._steps = iter(())

    def _with_batteries(self, outlook: Outlook) -> Outlook:
        """Fix each battery's charge as of now. One that cannot be planned rests."""
        view, units = outlook.view, []
        for unit in view.generators:
            follower = self._followers.get(unit.row)
            if follower and follower.is_free:
                self._batteries[unit.row] = follower.to_plan(view.id, unit, sum(self._hours))
            units.append(at_rest(unit) if follower and not follower.is_free else unit)
        return outlook._replace(view=view._replace(generators=tuple(units)))

    def _periods(self, outlook: Outlook) -> Iterator[View]:
        for view in self._conditions.periods(outlook.view):
            yield with_loads(view, [*loads_of(view), *outlook.beyond]) if outlook.beyond else view

    def _plan(self, outlooks: Sequence[Outlook]) -> Iterator[bool]:
        """Yields whether there is more to do without a new message."""
        peers, settings = self._config.peers.items(), Settings("newton")
        links = {bus: self.channels[name] for bus, name in peers if name in self.channels}
        solve = Solve([own.view for own in outlooks], settings, links)
        for outlook in outlooks:
            bus = outlook.view.id
            own = tuple(battery for battery in self._batteries.values() if battery.bus == bus)
            periods = [[view] for view in self._periods(outlook)]
            (solve.agents[bus],) = make_planners(periods, Horizon(self._hours, own), settings)
            del periods
            solve.start(bus)
            yield True
        while self._inbox or not solve.done:
            if self._inbox:
                channel, row, message = self._inbox.popleft()
                solve.receive(channel, AGENT, row, message)
                del message
            solve.work(briefly=True)
            yield solve.busy or solve.done
        yield from self._judge(solve, outlooks)

    def _judge(self, solve: Solve, outlooks: Sequence[Outlook]) -> Iterator[bool]:
        status, iterations, courses = "optimal", 0, {}
        reasons: dict[str, None] = {}
        for outlook in outlooks:
            agent, faults = solve.agents[outlook.view.id], []
            units = [unit for unit in outlook.view.generators if unit.row in self._batteries]
            points: dict[int, list[tuple[float, float]]] = {unit.row: [] for unit in units}
            for period, view in enumerate(self._periods(outlook)):
                (answer,) = answers_of([agent], True, period)
                status = max(status, answer.status, key=STATUSES.index)
                iterations = max(iterations, answer.iterations)
                reasons |= dict.fromkeys(answer.notes)
                if answer.status == "optimal":
                    found = check.faults(view, answer, "newton")
                    faults += [f"period {period + 1}, {fault}" for fault in found]
                elif answer.status == "infeasible" and len(reasons) < MAX_REASONS:
                    reasons |= dict.fromkeys(_violations(period, answer))
                for unit in units:
                    points[unit.row].append(_point(view, unit, answer))
            for row, own in points.items():
                courses[row] = self._course(row, own, status, outlook.reference_price)
                faults += self._energy_faults(row, courses[row]) if status == "optimal" else ()
            if faults:
                status = "not_converged"
                reasons |= dict.fromkeys(f"the plan failed its check: {own}" for own in faults[:2])
            yield True
        said = (*list(reasons)[:MAX_REASONS], *self._conditions.remarks())
        if any(own.is_degraded for own in outlooks) and status == "optimal":
            status, said = "degraded", ("a stand-in replaces a part of the grid", *said)
        usable = courses if status != "not_converged" else {}
        self.outcome = PlanOutcome(self.invitation, status, said, iterations, 0.0, usable)

    def _course(
        self, row: int, points: Sequence[tuple[float, float]], status: str, reference_price: float
    ) -> Course:
        powers, prices = zip(*points, strict=True)
        prices = prices if status == "optimal" else ()
        held = energies(self._batteries[row], self._followers[row].storage, self._hours, powers)
        highest = max(map(abs, (*prices, reference_price))) or 1.0
        return Course(self._edges, powers, held, prices, highest, self._until)

    def _energy_faults(self, row: int, course: Course) -> list[str]:
        own, held = self._batteries[row], course.energies
        beyond = max(max(held) - own.energy_max, own.energy_min - min(held))
        beyond = max(beyond, own.final_energy - held[-1])
        if beyond <= ENERGY_TOLERANCE * own.energy_max:
            return []
        return [
            f"generator {row}: its battery's energy is beyond a limit by {beyond:.2g} p.u. hours"
        ]


def _point(view: View, unit: Generator, answer: Answer) -> tuple[float, float]:
    """A generator's P, and the price of P at its terminals."""
    (power,) = (output.p for output in answer.outputs if output.row == unit.row)
    prices = [answer.conductors[k].price_p for k in phases_in(view, unit.terminals)]
    return power, sum(prices) / len(prices) if prices else answer.price_p


def _violations(period: int, answer: Answer) -> Iterator[str]:
    for kind, element, amount, _ in answer.violations:
        yield f"period {period + 1}: {kind} of element {element} is missed by {amount:.3g} p.u."
