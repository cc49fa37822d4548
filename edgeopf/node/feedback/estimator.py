"""One bus's part in a round's state estimate: a greeting, one sweep up the tree and one down.

The tree is that of the last round's shortest paths from the reference bus. A line belongs to it
only if its child says so and is the farther of the two, so no stale path can close a cycle.
"""

from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from functools import reduce
from operator import xor
from typing import NamedTuple

from edgeopf._core.wire import WireError
from edgeopf.node.feedback.equations import BusEquations, Estimate, Observation
from edgeopf.node.feedback.messages import NO_BLOCK, Greeting, Posterior, Subtree
from edgeopf.transport.frames import GREETING, POSTERIOR, SUBTREE
from edgeopf.view import Line, View

# After a larger change of the outputs, as a share of all traffic, the flows around a loop are no
# longer the planned ones. The last correction then stands for one more period.
MAX_SURPRISE = 0.1
_NO_ESTIMATE = Posterior(0.0, 0.0, NO_BLOCK)
_HASH_RANGE = 1 << 48  # a double holds these whole numbers exactly


class Situation(NamedTuple):
    """What a bus brings to the estimate."""

    view: View  # with its live lines
    seen: Observation
    greeting: Greeting  # without `derating`
    derating: Mapping[int, float]  # by row
    planned: Mapping[int, complex]  # the flows of its last answer, by row
    anchored: bool  # a source, or a stand-in for one, feeds it directly
    may_wait: bool  # the last period had an estimate


class Estimator:
    """Once `done`, `estimate` is None if nothing in the tree is measured or its model is unfit.

    `hosted` has the buses of the same node.
    """

    def __init__(
        self, own: Situation, hosted: Container[int], send: Callable[[int, int, bytes], None]
    ) -> None:
        self.own, self._hosted, self._send = own, hosted, send
        self.lines: dict[int, list[Line]] = {}  # by neighbour
        for line in sorted(own.view.lines):
            self.lines.setdefault(line.far_end(own.view.id), []).append(line)
        self.greetings: dict[int, Greeting] = {}
        self.subtrees: dict[int, Subtree] = {}  # by child
        self.children: dict[int, Line] = {}
        self.estimate: Estimate | None = None
        self.traffic, self.done = 0.0, False
        self.has_voltages = True  # the root knows if flows alone are measured
        self._supply: Line | None = None
        self._equations: BusEquations | None = None
        self._reported = False

    def start(self) -> None:
        for far, lines in self.lines.items():
            derating = [self.own.derating.get(line.row, 0.0) for line in lines]
            self._send(far, GREETING, self.own.greeting._replace(derating=derating).encode())
        self._advance()

    def receive(self, source: int, kind: int, payload: bytes) -> None:
        """Take a neighbour's record, or raise WireError."""
        parent = self._supply and self._supply.far_end(self.own.view.id)
        if kind == GREETING and source not in self.greetings:
            self._take_greeting(source, Greeting.decode(payload, len(self.lines[source])))
        elif kind == SUBTREE and source in self.children and source not in self.subtrees:
            self.subtrees[source] = Subtree.decode(payload)
        elif kind == POSTERIOR and source == parent and self._reported and not self.done:
            self._descend(Posterior.decode(payload))
        else:
            raise WireError("malformed", f"a record of kind {kind} out of turn")
        self._advance()

    def _take_greeting(self, source: int, theirs: Greeting) -> None:
        self.greetings[source], mine = theirs, self.own.greeting
        for line in self.lines[source]:
            if line.row == mine.supply and mine.distance > theirs.distance:
                self._supply = line
            elif line.row == theirs.supply and theirs.distance > mine.distance:
                self.children[source] = line

    def _advance(self) -> None:
        heard = len(self.greetings) == len(self.lines) and len(self.subtrees) == len(self.children)
        if self._reported or not heard:
            return
        self._reported, subtree = True, self._ascend()
        if self._supply:
            self._send(self._supply.far_end(self.own.view.id), SUBTREE, subtree.encode())
        elif self.own.anchored and subtree.voltages >= 0 and subtree.voltages + subtree.flows > 0:
            self.has_voltages = subtree.voltages > 0
            self._descend(Posterior(subtree.traffic + subtree.loop_traffic or 1.0, 0.0, NO_BLOCK))
        else:
            self._descend(_NO_ESTIMATE)

    def _ascend(self) -> Subtree:
        """Lines outside the tree are taken to carry what the last answer planned for them."""
        view, seen, planned = self.own.view, self.own.seen, self.own.planned
        children = {self.children[far].row: self.subtrees[far] for far in sorted(self.subtrees)}
        others = [line.row for line in view.lines if line is not self._supply]
        loop_flows = {row: planned.get(row, 0j) for row in others if row not in children}
        hashes = [*map(_hash, loop_flows), *(int(child.loops) for child in children.values())]
        loops = reduce(xor, hashes, 0) % _HASH_RANGE
        beyond = sum(abs(child.loop_traffic) for child in children.values())
        loop_traffic = (sum(map(abs, loop_flows.values())) + beyond) * bool(loops)
        counts = [float(seen.voltage is not None), *(c.voltages for c in children.values())]
        block, sent, traffic, voltages = NO_BLOCK, 0j, 0.0, -1.0
        if min(counts) >= 0 and loop_flows.keys() <= planned.keys():
            with suppress(ArithmeticError):
                loop_power = sum(loop_flows.values(), 0j)
                self._equations = equations = BusEquations(
                    view.id, seen, self._supply, children, loop_power, loop_traffic
                )
                radial = {row for row, child in children.items() if not child.loops}
                radial |= {self._supply.row} if self._supply and not loops else set()
                for row in sorted(radial & seen.flows.keys()):
                    equations.observe_flow(row, seen.flows[row])
                block, sent, traffic = equations.eliminate(), equations.sent, equations.traffic
                voltages = sum(counts)
        surprise = seen.surprise + sum(child.surprise for child in children.values())
        if loops and self.own.may_wait and surprise > MAX_SURPRISE * traffic:
            voltages = -1.0
        movable = any(g.p_min < g.p_max or g.q_min < g.q_max for g in view.generators)
        controlled = (movable and counts[0]) or any(c.controlled for c in children.values())
        flows = len(seen.flows) + sum(child.flows for child in children.values())
        new_sensor = bool(self._equations and self._equations.new_sensor)
        totals = traffic, voltages, flows, new_sensor, surprise, loops, loop_traffic, controlled
        return Subtree(sent.real, sent.imag, *totals, *self._safe_band(), block)

    def _safe_band(self) -> tuple[float, float]:
        """Were this node to fail, other nodes with generators would still protect themselves."""
        low, high = self.own.greeting.v_min, self.own.greeting.v_max
        for far, child in self.subtrees.items():
            if far in self._hosted or not child.controlled:
                line = self.children[far]
                drop = (line.r * child.p + line.x * child.q) / self.own.seen.vm
                tap = line.tap if far == line.to_bus else 1 / line.tap
                low, high = max(low, child.v_min * tap + drop), min(high, child.v_max * tap + drop)
        # The parent knows only the model of the line between the two.
        own, known = self._supply, self.own.seen.line
        error = known.error * (complex(own.r, own.x) * known.current).real if own else 0.0
        return low + error, high + error

    def _descend(self, above: Posterior) -> None:
        posteriors = dict.fromkeys(self.children, _NO_ESTIMATE)
        if self._equations and above.traffic > 0:
            with suppress(ArithmeticError):
                self.estimate, self.traffic = self._equations.solve(above), above.traffic
                for far, line in self.children.items():
                    shared = self._equations.marginal(line.row)
                    posteriors[far] = Posterior(above.traffic, self.estimate.bias, shared)
        for far, posterior in posteriors.items():
            self._send(far, POSTERIOR, posterior.encode())
        self._equations, self.done = None, True


def _hash(row: int) -> int:
    """Far from linear in the row, so that the XOR of a few is not 0 by chance."""
    return pow(7, row + 1000, _HASH_RANGE - 59)
