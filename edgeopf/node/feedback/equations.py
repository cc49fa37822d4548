"""One bus's equations in the state estimate, and what their solution says about the bus.

They are the branch flow (DistFlow) equations of the line to the parent, linearised at the last
estimate, and the bus's measurements. Each has an error whose size is stated here. An error that
earlier periods have shown is expected again, so a sudden change stands out.
"""

from collections.abc import Mapping, Sequence
from math import hypot, isfinite
from typing import NamedTuple

from edgeopf.node.feedback.gaussian import Block, LeastSquares, Terms
from edgeopf.node.feedback.lines import across
from edgeopf.node.feedback.messages import (
    IMPEDANCE_ERROR,
    LOAD_ERROR,
    PARENT_VM,
    SHARED,
    P,
    Posterior,
    Q,
    Subtree,
)
from edgeopf.view import Line

# Standard deviations. Voltages are in p.u., and the others are shares.
VOLTAGE_SIGMA = 1e-3  # a class 0.2 meter
FLOW_SIGMA = 0.01
SOURCE_SIGMA = 0.03  # of an unmeasured source: a few steps of a tap changer
IMPEDANCE_SIGMA = 0.25  # of each line by itself, and as much again of all lines together
LOAD_SIGMA = 0.5  # of each unmetered load by itself, and as much again of all together
DRIFT = 0.2  # the share of an impedance's sigma that is new in each period
RETENTION = (1 - DRIFT**2) ** 0.5  # of a known error, which keeps its long-run sigma as it is
MAX_LINE_ERROR = 1.0
# No equation is exact, which bounds the weights and so the rounding errors.
LEAST_DROP, LEAST_SHARE, LEAST_POWER = 2e-5, 2e-3, 1e-9
RESOLUTION = 1e-6  # a residual whose variance is a smaller share of its error's is all rounding
STEP = 1e-6  # of the finite differences, in p.u. and as a share of the power

_VM = SHARED  # this bus's voltage; the P and Q into each child's line follow it


class LineMemory(NamedTuple):
    """What the last estimate showed of the line to the parent."""

    row: int = -1
    error: float = 0.0  # the real voltage drop over the model's, less 1
    current: complex = 0j


class Observation(NamedTuple):
    """All that a bus knows of its own state when a round begins, in per unit."""

    vm: float  # the last estimate, or a guess
    voltage: float | None  # measured, fresh and trusted
    flows: Mapping[int, complex]  # measured, by row, leaving the bus
    drawn: complex  # by loads and stand-ins, less what the generators give
    shunt: complex  # what the shunt draws at 1 p.u.
    traffic: float  # the sum of the sizes of all that makes up `drawn`
    unmetered: complex  # how the load moves with the error that all loads share
    surprise: float  # by how much the outputs differ from the last answer's
    line: LineMemory
    new_sensor: bool  # its voltage was not in the last estimates
    load_variance: float  # of P and of Q, beside the error that all loads share
    output_variance: float
    stand_in_variance: float


class Estimate(NamedTuple):
    vm: float
    bias: float  # `vm` less the model's voltage at the same injections
    load: complex  # to add to the load
    stand_in: complex  # to add to what the stand-ins draw
    supply: complex  # at a root: what it takes from its source
    flows: Mapping[int, complex]  # by tree line, leaving the bus
    voltage_score: float  # squared normalised residuals: of the measured voltage,
    load_score: float  # and of the bus's power balance
    voltage_error: float  # the measured voltage less the one that all else implies
    voltage_sigma: float  # of that difference
    line: LineMemory
    flow_scores: Mapping[int, float]  # of the measured flows, by row


class _Affine(NamedTuple):
    """terms . x + constant, with complex coefficients for P and Q together."""

    terms: Mapping[int, complex]
    constant: complex

    def parts(self) -> list[tuple[Terms, float]]:
        """The real and the imaginary part, each as an equation that makes it zero."""
        return [
            ({i: a.real for i, a in self.terms.items()}, -self.constant.real),
            ({i: a.imag for i, a in self.terms.items()}, -self.constant.imag),
        ]

    def at(self, x: Sequence[float]) -> complex:
        return self.constant + sum(a * x[i] for i, a in self.terms.items())


class BusEquations:
    """`children` go by their line's row. `loop_power` leaves on the lines outside the tree.

    Raises ArithmeticError where the numbers make no sense.
    """

    def __init__(
        self,
        bus: int,
        seen: Observation,
        supply: Line | None,
        children: Mapping[int, Subtree],
        loop_power: complex,
        loop_traffic: float,
    ) -> None:
        self._bus, self._seen, self._supply = bus, seen, supply
        self._places = {row: _VM + 1 + 2 * k for k, row in enumerate(children)}
        self._system = LeastSquares(_VM + 1 + 2 * len(children), SHARED if supply else 0)
        self.traffic = seen.traffic + sum(abs(child.traffic) for child in children.values())
        self._flows = {row: _Affine({at: 1, at + 1: 1j}, 0j) for row, at in self._places.items()}
        for row, child in children.items():
            self._system.absorb(self._shared_with(row), child.equations)
        if seen.voltage is not None:
            self._system.observe({_VM: 1.0}, seen.voltage, VOLTAGE_SIGMA**2)
        # All that leaves the bus, but for the line to the parent.
        terms = {i: a for flow in self._flows.values() for i, a in flow.terms.items()}
        terms |= {_VM: 2 * seen.shunt * seen.vm, LOAD_ERROR: seen.unmetered}
        self._demand = _Affine(terms, seen.drawn + loop_power - seen.shunt * seen.vm**2)
        self.sent, self._variance, self._line = 0j, 0.0, LineMemory()
        self.new_sensor = seen.new_sensor or any(own.new_sensor for own in children.values())
        self._balance: _Affine | None = None
        self._meters: dict[int, tuple[_Affine, float]] = {}  # each residual, and its variance
        self._model_vm = _Affine({}, 0j)
        if supply is None:
            self._observe_root()
        else:
            demand = seen.drawn + seen.shunt * seen.vm**2 + loop_power
            demand += sum(complex(child.p, child.q) for child in children.values())
            self._observe_supply(supply, demand, loop_traffic)

    def observe_flow(self, row: int, measured: complex) -> None:
        """A measured flow on a tree line."""
        terms, constant = self._flows[row]
        sigma = hypot(FLOW_SIGMA * abs(measured), LEAST_SHARE * self.traffic, LEAST_POWER)
        residual = _Affine(terms, constant - measured)
        self._meters[row] = residual, sigma**2
        for part in residual.parts():
            self._system.observe(*part, sigma**2)

    def eliminate(self) -> Block:
        return self._system.eliminate()

    def solve(self, above: Posterior) -> Estimate:
        system, seen = self._system, self._seen
        system.substitute(above.shared if self._supply else Block([], []))
        x = system.mean
        vm, stand_in = x[_VM], 0j
        bias = 0.0 if seen.voltage is None else vm - seen.voltage
        load = x[LOAD_ERROR] * seen.unmetered
        load_score, line = 0.0, self._line
        if self._balance:
            slope = self._model_vm.terms[PARENT_VM].real
            rise = vm - self._model_vm.at(x).real
            bias, line = slope * above.bias + rise, self._learnt(rise)
            error = -self._balance.at(x)
            stand_in = error * seen.stand_in_variance / self._variance
            # What the outputs may be off by belongs to no load: they get new set-points.
            error -= error * seen.output_variance / self._variance + stand_in
            load += error
            load_score = max(self._score(*p, self._variance)[0] for p in self._balance.parts())
        scored = 0.0, 0.0, 0.0
        if seen.voltage is not None:
            scored = self._score({_VM: 1.0}, seen.voltage, VOLTAGE_SIGMA**2)
        if not isfinite(vm + bias + abs(load) + abs(stand_in) + load_score + sum(scored)):
            raise ArithmeticError("the estimate is not finite")
        flows = {row: flow.at(x) for row, flow in self._flows.items()}
        supply = self._demand.at(x)
        flow_scores = {
            row: max(self._score(*part, variance)[0] for part in residual.parts())
            for row, (residual, variance) in self._meters.items()
        }
        scores = scored[0], load_score, *scored[1:]
        return Estimate(vm, bias, load, stand_in, supply, flows, *scores, line, flow_scores)

    def marginal(self, row: int) -> Block:
        """The estimate of what is shared with the child on that line. Comes after `solve`."""
        return self._system.marginal(self._shared_with(row))

    def _shared_with(self, row: int) -> tuple[int, ...]:
        return _VM, self._places[row], self._places[row] + 1, LOAD_ERROR, IMPEDANCE_ERROR

    def _observe_root(self) -> None:
        """The source balances the power, and there is no parent."""
        observe = self._system.observe
        observe({_VM: 1.0}, self._seen.vm, SOURCE_SIGMA**2)
        observe({LOAD_ERROR: 1.0}, 0.0, LOAD_SIGMA**2)
        observe({IMPEDANCE_ERROR: 1.0}, 0.0, IMPEDANCE_SIGMA**2)
        for unused in (PARENT_VM, P, Q):
            observe({unused: 1.0}, 0.0, 1.0)

    def _observe_supply(self, line: Line, demand: complex, loop_traffic: float) -> None:
        seen, impedance = self._seen, complex(line.r, line.x)
        parent_vm, self.sent = across(line, self._bus, seen.vm, -demand)
        parent, step = line.far_end(self._bus), STEP * max(abs(self.sent), self.traffic, STEP)
        self._model_vm, leaving = _linearised(line, parent, parent_vm, self.sent, step)
        self._flows[line.row] = leaving
        current = demand.conjugate() / seen.vm
        known = seen.line if seen.line.row == line.row and not self.new_sensor else LineMemory()
        self._line = LineMemory(line.row, RETENTION * known.error, current)
        self._drop = impedance * current
        unseen = DRIFT * current + current - known.current  # the current whose effect is unknown

        # vm = model_vm - drop * error, up to this line's own error and the one that all share.
        # Wrong impedances also move the flows around a loop.
        terms = {i: -a.real for i, a in self._model_vm.terms.items()}
        terms |= {_VM: 1.0, IMPEDANCE_ERROR: (impedance * unseen).real}
        spread = hypot(DRIFT * abs(current), abs(current - known.current)) + loop_traffic
        sigma = IMPEDANCE_SIGMA * abs(impedance) * spread + LEAST_DROP
        expected = self._model_vm.constant.real - self._line.error * self._drop.real
        self._system.observe(terms, expected, sigma**2)

        terms_left = {**leaving.terms, **self._demand.terms}
        self._balance = _Affine(terms_left, leaving.constant + self._demand.constant)
        least = LEAST_SHARE * max(self.traffic, abs(self.sent), abs(demand)) + LEAST_POWER
        largest = max(abs(current), abs(known.current))
        losses = 2 * IMPEDANCE_SIGMA * abs(impedance) * largest * spread  # the sigma of z |I|^2
        self._variance = seen.load_variance + seen.output_variance + seen.stand_in_variance
        self._variance += losses**2 + least**2
        for part in self._balance.parts():
            self._system.observe(*part, self._variance)

    def _learnt(self, rise: float) -> LineMemory:
        """A drop that is mostly across the voltage, or tiny, says little of the impedance."""
        drop, error = self._drop.real, self._line.error
        floor = IMPEDANCE_SIGMA * abs(self._drop) + LEAST_DROP
        error -= (rise + error * drop) * drop / (drop * drop + (DRIFT * floor) ** 2)
        return self._line._replace(error=max(-MAX_LINE_ERROR, min(error, MAX_LINE_ERROR)))

    def _score(self, terms: Terms, value: float, variance: float) -> tuple[float, float, float]:
        """An equation's squared normalised residual; its leave-one-out residual, and its sigma."""
        share = 1 - self._system.variance(terms) / variance
        if not share > RESOLUTION:
            return 0.0, 0.0, 0.0
        error, spread = (value - self._system.value(terms)) / share, variance / share
        return error * error / spread, error, spread**0.5


def _linearised(
    line: Line, parent: int, vm: float, sent: complex, step: float
) -> tuple[_Affine, _Affine]:
    """The child's voltage, and the power that leaves it into the line, in the parent's terms."""
    point = {PARENT_VM: vm, P: sent.real, Q: sent.imag}
    moves = {PARENT_VM: (STEP, 0j), P: (0.0, step + 0j), Q: (0.0, step * 1j)}
    moved = {i: across(line, parent, vm + dv, sent + ds) for i, (dv, ds) in moves.items()}

    def expand(k: int, value: complex) -> _Affine:
        slopes = {i: (moved[i][k] - value) / abs(sum(moves[i])) for i in point}
        return _Affine(slopes, value - sum(slopes[i] * point[i] for i in point))

    far_vm, leaving = across(line, parent, vm, sent)
    return expand(0, far_vm), expand(1, leaving)
