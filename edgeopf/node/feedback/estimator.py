"""One bus's part in a round's state estimate: a greeting, a sweep up, a sweep down and a verdict.

The tree is that of the last round's shortest paths from the reference bus. A line belongs to it
only if its child says so and is the farther of the two, so no stale path can close a cycle.
"""

from cmath import phase
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from itertools import combinations
from math import cos, inf
from operator import xor
from typing import NamedTuple

from edgeopf._core.estimate.front import turn
from edgeopf._core.wire import WireError
from edgeopf.node.feedback import circuit
from edgeopf.node.feedback.circuit import Phasors, Port
from edgeopf.node.feedback.equations import BusEquations, Surroundings
from edgeopf.node.feedback.messages import (
    Exposure,
    Greeting,
    Posterior,
    Room,
    Subtree,
    Totals,
    Verdict,
    pack_numbers,
    unpack_numbers,
)
from edgeopf.node.feedback.plan import Plan
from edgeopf.node.feedback.records import Estimate, FlowKey, LineMemory, Observation
from edgeopf.transport.frames import GREETING, POSTERIOR, SUBTREE, VERDICT
from edgeopf.view import GROUND, Line, Terminal, View

# After a larger change of the outputs, as a share of all traffic, the flows around a loop are no
# longer the planned ones. The last correction then stands for one more period.
MAX_SURPRISE = 0.1
STEADY_SHARE = 0.02  # of a generator's power, by which it may stray from the others' sun
SAME_PHASE = 0.75  # the least |cos| of the angle between two voltages that move together
_HASH_RANGE = 1 << 48  # a double holds these whole numbers exactly


class Situation(NamedTuple):
    """What a bus brings to the estimate."""

    view: View  # with its live lines
    seen: Observation
    totals: Totals  # its own part
    greeting: Greeting  # without `derating`
    derating: Mapping[int, float]  # by row
    plan: Plan | None
    may_skip: bool  # the last period had an estimate
    idle: bool  # nothing in the tree has been measured of late, so its equations can wait


class Estimator:
    """Once `estimated`, `estimate` is None if the tree has no measurement or no fit model.

    `review` is then called for the bus's own verdict. Once `done`, `verdict` is the whole tree's.
    `hosted` has the buses of the same node.
    """

    def __init__(
        self,
        own: Situation,
        hosted: Container[int],
        send: Callable[[int, int, bytes], None],
        review: Callable[["Estimator"], Verdict],
    ) -> None:
        self.own, self.hosted, self._send, self._review = own, hosted, send, review
        lines: dict[int, list[Line]] = {}
        for line in sorted(own.view.lines):
            lines.setdefault(line.far_end(own.view.id), []).append(line)
        self.ports = {far: Port.of(own.view.id, group) for far, group in lines.items()}
        self.greetings: dict[int, Greeting] = {}
        self.subtrees: dict[int, Subtree] = {}  # by child
        self.estimate: Estimate | None = None
        self.above, self.verdict = Posterior(0.0), Verdict()
        self.has_voltages = True  # the root knows if flows alone are measured
        self.estimated = False
        self._parent: int | None = None
        self._children: list[int] = []
        self._equations: BusEquations | None = None
        self._reported = False
        self._unheard: set[int] = set()  # the neighbours in the tree whose verdict is to come,
        self._untold: set[int] = set()  # and those that have yet to get this bus's

    @property
    def greeted(self) -> bool:
        return len(self.greetings) == len(self.ports)

    @property
    def done(self) -> bool:
        return self.estimated and not self._unheard

    def start(self) -> None:
        for far, port in self.ports.items():
            derating = [self.own.derating.get(line.row, 0.0) for line in port.lines]
            self._send(far, GREETING, self.own.greeting._replace(derating=derating).encode())
        self._advance()

    def receive(self, source: int, kind: int, payload: bytes) -> None:
        """Take a neighbour's record, or raise WireError."""
        port = self.ports[source]
        if kind == GREETING and source not in self.greetings:
            self._take_greeting(source, Greeting.decode(payload, len(port.lines)))
        elif kind == SUBTREE and source in self._children and source not in self.subtrees:
            self.subtrees[source] = Subtree.decode(payload, len(port.near))
        elif kind == POSTERIOR and source == self._parent and self._reported and not self.estimated:
            self._descend(Posterior.decode(payload, len(port.far)))
        elif kind == VERDICT and source in self._unheard:
            theirs = Verdict(*unpack_numbers(payload, len(Verdict._fields)))
            self.verdict = self.verdict.join(theirs)
            self._unheard.remove(source)
            self._tell_verdict()
        else:
            raise WireError("malformed", f"a record of kind {kind} out of turn")
        self._advance()

    def _take_greeting(self, source: int, theirs: Greeting) -> None:
        self.greetings[source], mine = theirs, self.own.greeting
        rows = [line.row for line in self.ports[source].lines]
        if mine.supply in rows and mine.distance > theirs.distance:
            self._parent = source
        elif theirs.supply in rows and theirs.distance > mine.distance:
            self._children = sorted([*self._children, source])

    def _advance(self) -> None:
        if self._reported or not self.greeted or len(self.subtrees) < len(self._children):
            return
        self._reported, subtree = True, self._ascend()
        for far, child in self.subtrees.items():  # most of its size has served
            self.subtrees[far] = child._replace(demand=(), equations=b"")
        if self._parent is not None:
            self._send(self._parent, SUBTREE, subtree.encode())
            return
        totals, moments = subtree.totals, b""
        measured = totals.voltages + totals.flows > 0 and bool(self.own.seen.sources)
        if measured and subtree.equations:
            with suppress(ArithmeticError):
                moments = turn(subtree.equations)
        traffic = totals.traffic + subtree.loop_traffic or 1.0
        sun = totals.available / totals.was_available - 1 if totals.was_available > 0 else inf
        self._descend(Posterior(measured, measured and self.own.idle, traffic, sun, moments))

    def _ascend(self) -> Subtree:
        """Lines outside the tree are taken to carry what the last answer planned for them."""
        own, plan = self.own, self.own.plan
        children = [self.subtrees[far] for far in self._children]
        totals = Totals(*map(sum, zip(own.totals, *(c.totals for c in children), strict=True)))
        in_tree = {self._parent, *self._children}
        others = [line for far, p in self.ports.items() if far not in in_tree for line in p.lines]
        planned = [plan.currents(line.row) if plan else {} for line in others]
        hashes = [*(_hash(line.row) for line in others), *(int(c.loops) for c in children)]
        loops = reduce(xor, hashes, 0) % _HASH_RANGE
        loop_traffic = sum(max(map(abs, each.values()), default=0.0) for each in planned)
        loop_traffic = (loop_traffic + sum(abs(c.loop_traffic) for c in children)) * bool(loops)
        subtree = Subtree(totals, loops, loop_traffic, *self._exposure())
        fit = plan and all(planned) and all(child.equations for child in children)
        outdated = loops and own.may_skip and totals.surprise > MAX_SURPRISE * totals.traffic
        if own.idle or outdated or not fit:
            return subtree
        self.has_voltages = totals.voltages > 0 or self._parent is not None
        radial = [far for far, c in zip(self._children, children, strict=True) if not c.loops]
        radial += [self._parent] if self._parent is not None and not loops else []
        around = Surroundings(
            None if self._parent is None else self.ports[self._parent],
            [(self.ports[far], self.subtrees[far]) for far in self._children],
            circuit.summed(entry for each in planned for entry in each.items()),
            loop_traffic,
            abs(totals.traffic),
            [key for key in own.seen.flows if any(_has(self.ports[far], key) for far in radial)],
            self.has_voltages,
        )
        seen = own.seen._replace(line=LineMemory()) if totals.new_sensors else own.seen
        with suppress(ArithmeticError):
            equations = BusEquations(seen, circuit.shunt(own.view), around)
            subtree = subtree._replace(demand=equations.demand, equations=equations.eliminate())
            self._equations = equations
        return subtree

    def _exposure(self) -> tuple[Exposure, list[Room]]:
        """Were this node to fail, other nodes with generators would still protect themselves.

        They would also dispatch on their own, so that their part's draw could be anything.
        """
        plan, view, totals = self.own.plan, self.own.view, self.own.totals
        if plan is None or self._parent is None:
            return Exposure(unsteady=inf), []
        rooms, available = list(plan.rooms(circuit.bands(view))), totals.available
        reaches, spare = [0j] if circuit.units(view) else [], plan.spare(view)
        unsteady = sum(abs(own.common) + own.sigma for own in self.own.seen.draws)
        unsteady += STEADY_SHARE * available
        for far, child in self.subtrees.items():
            if far in self.hosted or not child.totals.controlled:
                rooms += child.rooms
            if far not in self.hosted:
                unsteady += abs(child.totals.traffic)
                continue
            reaches += [child.exposure.reach] if child.exposure.reach else []
            spare += child.exposure.spare
            available += child.exposure.available
            unsteady += child.exposure.unsteady
        own = self.ports[self._parent].impedance * (1 + self.own.seen.line.error)
        reach = max(reaches, key=abs) + own if reaches else 0j
        exposure = Exposure(reach, spare, available, unsteady)
        return exposure, list(by_terminal(rooms, plan.volts, self.own.seen.grounded).values())

    def _descend(self, above: Posterior) -> None:
        moments = dict.fromkeys(self._children, b"")
        if self._equations and above.moments:
            with suppress(ArithmeticError):
                self.estimate = self._equations.solve(above.moments, above.traffic)
                moments = {far: self._equations.marginal(self.ports[far]) for far in moments}
        for far, own in moments.items():
            self._send(far, POSTERIOR, above._replace(moments=own).encode())
        self._equations, self.above, self.estimated = None, above, True
        verdict = self._review(self)
        if above.moments:
            self._unheard = {far for far, own in moments.items() if own}
            self._unheard |= set() if self._parent is None else {self._parent}
            self._untold, self.verdict = set(self._unheard), verdict
            self._tell_verdict()

    def _tell_verdict(self) -> None:
        """Each neighbour is told once all others are heard, which takes one diameter in all."""
        for far in sorted(self._untold):
            if self._unheard <= {far}:
                self._untold.remove(far)
                self._send(far, VERDICT, pack_numbers(self.verdict))


def by_terminal(rooms: Sequence[Room], volts: Phasors, grounded: bool) -> dict[Terminal, Room]:
    """The least room of each phase to ground, or else of each pair, that has any limit."""
    live, found = [k for k, own in enumerate(volts) if abs(own) > circuit.LIVE], {}
    for terminal in [(k, GROUND) for k in live] if grounded else combinations(live, 2):
        if abs(own := circuit.across(volts, terminal)) > circuit.LIVE:
            angle = phase(own)
            alike = [r for r in rooms if len(volts) == 1 or abs(cos(r.angle - angle)) > SAME_PHASE]
            if alike:
                found[terminal] = Room(angle, min(r.down for r in alike), min(r.up for r in alike))
    return found


def _has(port: Port, key: FlowKey) -> bool:
    """Whether the meter's line is in the port, and alone there on the meter's conductors."""
    row, conductors = key
    touching = (
        line.row
        for line in port.lines
        if not set(conductors).isdisjoint(circuit.ends(line, port.bus)[0])
    )
    return list(touching) == [row]


def _hash(row: int) -> int:
    """Far from linear in the row, so that the XOR of a few is not 0 by chance."""
    return pow(7, row + 1000, _HASH_RANGE - 59)
