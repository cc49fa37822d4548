"""The plan protocol: when a node plans, with whom, and in which gaps between control periods.

The node of the reference bus leads. It floods each plan's periods and the time by its own clock, so
periods line up whatever the other clocks say. Like the engine, this does no I/O and reads no clock.
"""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from math import ceil, inf

from edgeopf._core.wire import WireError
from edgeopf.node.config.reader import NodeConfig
from edgeopf.node.config.roles import Planning
from edgeopf.node.control.bus import Outlook
from edgeopf.node.control.inputs import Inputs
from edgeopf.node.devices import Snapshot
from edgeopf.node.planning.battery import Conduct, Follower
from edgeopf.node.planning.channel import Channel
from edgeopf.node.planning.forecast import PRICE, Conditions, priced
from edgeopf.node.planning.messages import PIECE, Invitation, Obstacle, Quit
from edgeopf.node.planning.run import PlanOutcome, Run
from edgeopf.node.rounds.neighbour import Neighbour
from edgeopf.transport.frames import PLAN, PLAN_PIECE, PLAN_QUIT, Record
from edgeopf.view import View

REMEMBERED = 16  # plans, so that a flood ends
LATEST_START = 0.02  # of a period: with less of it left, a plan waits for the next
MOST_STEPS = 2  # periods of its own that a plan may take
MAX_RETRY_PERIODS = 32  # control periods from one attempt to the next
# Work pauses before a control period is due: for this many times the longest step or window of
# late, and for no less and no more than these shares of the period.
GUARD_FACTOR, LEAST_GUARD, MOST_GUARD = 2.0, 0.02, 0.5

Neighbours = Mapping[str, Neighbour]


class Planner:
    """Each control period: `steer`, and `period_ended`. Between them: `advance`, by `deadline`."""

    def __init__(self, inputs: Inputs, nonce: Callable[[], int]) -> None:
        self.outcomes: list[PlanOutcome] = []
        self.conducts: dict[int, Conduct] = {}  # in the latest control period, by row
        self._inputs, self._clock, self._nonce = inputs, inputs.clock, nonce
        self._followers: dict[int, Follower] = {}
        self._run: Run | None = None
        self._known: deque[int] = deque(maxlen=REMEMBERED)
        self._led: object = None  # what the last plan that this node led was made for
        # The last plan's number, and who brought it: the way to its leader, which has None.
        self._way_back: tuple[int, Neighbour | None] | None = None
        self._retry_in, self._patience = inf, 1  # in control periods
        self._outranked_until = -inf
        self._longest, self._worked_at, self._seen_at = 0.0, inf, -inf

    def abandon(self, now: float) -> None:
        self._give_up(Obstacle.CHANGED, now)

    def configure(self, config: NodeConfig, planning: Planning, now: float) -> None:
        self.abandon(now)
        self._config, self._planning, self._led = config, planning, None
        self._outlooks: Sequence[Outlook] = ()
        self._grid: object = None  # the lines and the neighbours' sessions of those outlooks
        self._partners: set[str] = set()
        self._followers = {
            row: own if (own := self._followers.get(row)) and own.storage == new else Follower(new)
            for row, new in config.batteries.items()
        }
        references = (view.id for view in config.views if view.reference_angle is not None)
        self._leader = min(references, default=None)

    def steer(self, snapshot: Snapshot, now: float) -> Snapshot:
        """Give the source this period's price, and each battery its limits and its plan."""
        config, clock, step = self._config, self._clock, self._planning.step
        time, devices, period = clock.time(now), config.devices, config.timing.period_seconds
        lasts = clock.rate * max((devices.hold_periods + 2) * period, devices.reversion_seconds)
        is_alone = any(own.is_degraded for own in self._outlooks)
        for row, follower in self._followers.items():
            follower.power = snapshot.outputs.get(row, complex(follower.power)).real
            follower.measure(snapshot.charges.get(row), now, clock.rate, step + lasts)
        price, self.conducts = self._inputs.forecasts().get(PRICE), {}

        def steered(view: View) -> View:
            if price and price.covers(time):
                view = priced(
                    view, price.mean(time - time % step, time - time % step + step), config
                )
            units = list(view.generators)
            for k, unit in enumerate(units):
                if follower := self._followers.get(unit.row):
                    units[k], self.conducts[unit.row] = follower.steer(unit, time, lasts, is_alone)
            return view._replace(generators=tuple(units))

        views = tuple(steered(view) if view.generators else view for view in snapshot.views)
        return snapshot._replace(views=views, batteries=frozenset(self._followers))

    def period_ended(self, outlooks: Sequence[Outlook], neighbours: Neighbours, now: float) -> None:
        """Take the grid as that period found it, and begin a plan if one is due."""
        for outlook in outlooks:
            for row in outlook.outputs.keys() & self._followers.keys():
                self._followers[row].power = outlook.outputs[row].real
        sessions = {name: own.session for name, own in neighbours.items() if own.joined}
        grid = sessions, [line.row for own in outlooks for line in own.view.lines]
        if self._run and self._run.is_prepared and grid != self._grid:
            self._give_up(Obstacle.CHANGED, now)
        elif not self._run and grid != self._grid:
            self._call_for_plan()
        self._outlooks, self._grid, self._partners = outlooks, grid, set(sessions)
        self._retry_in -= 1
        if self._leader is not None:
            self._lead(self._leader, neighbours, now)

    def take(self, sender: Neighbour, record: Record, neighbours: Neighbours, now: float) -> None:
        """Raises WireError."""
        (kind, row, payload), run = record, self._run
        if kind == PLAN:
            invitation = Invitation.decode(payload)
            arrived = invitation.now + invitation.rate * sender.link.delay
            self._consider(invitation._replace(now=arrived), sender, neighbours, now)
        elif kind == PLAN_QUIT:
            notice = Quit.decode(payload)
            if run and run.invitation.number == notice.number:
                self._end(notice, now, sender.name)
            elif not run and self._way_back and self._way_back[0] == notice.number:
                self._call_for_plan()
        elif len(payload) < PIECE.size:
            raise WireError("malformed", f"a piece of a plan of {len(payload)} bytes")
        elif run and PIECE.unpack_from(payload)[0] == run.invitation.number:
            if sender.name in run.channels:
                run.receive(sender.name, row, payload)
            else:
                sender.link.send(PLAN_QUIT, 0, self._quit(run, Obstacle.CHANGED).encode())
        if kind == PLAN_PIECE:
            sender.link.acknowledge()

    def advance(self, now: float, due: float) -> None:
        """Take one step, unless a control period is under way or nearly `due`."""
        self._longest, self._worked_at = max(self._longest, now - self._worked_at), inf
        self._seen_at = now
        if not (run := self._run):
            return
        channels = run.channels.values()
        self._longest = max([self._longest, *(own.window_seconds(now) for own in channels)])
        if not all(own.is_open for own in channels):
            self._give_up(Obstacle.CHANGED, now)
        elif self._may_work(now, due):
            if run.busy:
                self._work(run, now)
            for channel in channels if self._run else ():
                channel.push(now)
            if run.outcome and all(own.is_empty for own in channels):
                self._run = None

    def deadline(self, due: float) -> float:
        """Before now if there is a step to take, and otherwise never."""
        run = self._run
        waits = run and (run.busy or any(own.is_ready for own in run.channels.values()))
        return -inf if waits and self._may_work(self._seen_at, due) else inf

    def _may_work(self, now: float, due: float) -> bool:
        period = self._config.timing.period_seconds
        guard = min(max(GUARD_FACTOR * self._longest, LEAST_GUARD * period), MOST_GUARD * period)
        return now < due - guard

    def _lead(self, leader: int, neighbours: Neighbours, now: float) -> None:
        time, step, forecasts = self._clock.time(now), self._planning.step, self._inputs.forecasts()
        if self._run and self._run.outcome is None:
            if abs(time - self._run.invitation.start) < MOST_STEPS * step:
                return
            self._give_up(Obstacle.TOO_SLOW, now)
        if self._run or time < self._outranked_until or time % step > (1 - LATEST_START) * step:
            return
        if (occasion := (time // step, forecasts, self._grid)) != self._led:
            self._patience = 1
        elif self._retry_in > 0:
            return
        self._led, self._retry_in = occasion, inf
        periods = self._planning.periods
        if (price := forecasts.get(PRICE)) and price.covers(time):
            periods = min(periods, ceil(price.end / step) - int(time // step))
        head = self._nonce(), leader, time, self._clock.rate
        self._join(Invitation(*head, time, step, max(periods, 1)), None, neighbours, now)

    def _consider(
        self, invitation: Invitation, sender: Neighbour, neighbours: Neighbours, now: float
    ) -> None:
        """Of several reference buses in an island, the lowest leads."""
        rival = self._run.invitation.leader if self._run else inf
        if invitation.number in self._known or invitation.leader > rival:
            return
        if self._leader is not None and invitation.leader > self._leader:
            self._led = None
            return
        self._clock.set(invitation.now, invitation.rate, now)
        self._outranked_until = invitation.now + (MOST_STEPS + 1) * self._planning.step
        self._join(invitation, sender, neighbours, now)

    def _join(
        self, invitation: Invitation, sender: Neighbour | None, neighbours: Neighbours, now: float
    ) -> None:
        if self._run:
            self._run.close()
        partners = [own for own in neighbours.values() if own.joined or own is sender]
        channels = {own.name: Channel(own.link, invitation.number) for own in partners}
        self._run, self._longest = Run(invitation, channels, now), self._longest / 2
        self._known.append(invitation.number)
        self._way_back = invitation.number, sender
        for partner in partners:
            if partner is not sender:
                partner.link.send(PLAN, 0, invitation.encode())
        if invitation.step != self._planning.step or invitation.periods > self._planning.periods:
            self._give_up(Obstacle.OTHER_HORIZON, now)

    def _work(self, run: Run, now: float) -> None:
        if not run.is_prepared:
            return self._prepare(run, now)
        self._worked_at = now
        try:
            run.work()
        except WireError:
            return self._give_up(Obstacle.BAD_MESSAGE, now)
        if outcome := run.outcome:
            self.outcomes.append(outcome._replace(seconds=now - run.began))
            for row, follower in self._followers.items():
                follower.course = outcome.courses.get(row, follower.course)
            run.close()

    def _prepare(self, run: Run, now: float) -> None:
        conditions = Conditions(self._config, self._inputs.forecasts(), run.invitation.edges())
        if not self._outlooks or self._partners != run.channels.keys():
            self._give_up(Obstacle.CHANGED, now)
        elif conditions.stale:
            stale = f"these forecasts do not cover the present: {', '.join(conditions.stale[:8])}"
            self._give_up(Obstacle.STALE_FORECAST, now, stale)
        else:
            keep = 60 * self._planning.keep_minutes
            run.prepare(self._config, self._outlooks, conditions, self._followers, keep)

    def _quit(self, run: Run, obstacle: Obstacle) -> Quit:
        return Quit(run.invitation.number, obstacle, self._config.views[0].id)

    def _give_up(self, obstacle: Obstacle, now: float, detail: str = "") -> None:
        if self._run:
            self._end(self._quit(self._run, obstacle), now, detail=detail)

    def _end(self, notice: Quit, now: float, sender: str = "", detail: str = "") -> None:
        """A node that has finished keeps its plan, and only passes the notice on."""
        run, self._run = self._run, None
        assert run
        run.close()
        for name, channel in run.channels.items():
            if name != sender and channel.is_open:
                channel.link.send(PLAN_QUIT, 0, notice.encode())
        if run.outcome is None:
            reasons = (detail or notice.reason,)
            self.outcomes.append(
                PlanOutcome(run.invitation, "abandoned", reasons, 0, now - run.began)
            )
        self._way_back = None
        self._retry()

    def _call_for_plan(self) -> None:
        """Tell the leader, once, that its last plan no longer fits: a node may have come back."""
        if self._way_back:
            (number, sender), self._way_back = self._way_back, None
            if sender is None:
                self._retry()
            elif sender.joined:
                notice = Quit(number, Obstacle.CHANGED, self._config.views[0].id)
                sender.link.send(PLAN_QUIT, 0, notice.encode())

    def _retry(self) -> None:
        self._retry_in, self._patience = self._patience, min(2 * self._patience, MAX_RETRY_PERIODS)
