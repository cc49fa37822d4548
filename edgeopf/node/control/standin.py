"""Stand-ins for the parts of the grid that a bus cannot talk to.

Power still flows through a dead controller's bus. Where the lost side is the way to the reference
bus, a source behind the impedance of that way takes its place. Anywhere else a load does. Both
start from the values last agreed, and the state estimate corrects them like any other unmetered
injection. docs/node.md gives the reasons.
"""

import cmath
from collections.abc import Mapping, Sequence
from math import inf
from typing import NamedTuple

from edgeopf.node.control.news import Cause, Degradation, Path
from edgeopf.node.feedback.equations import Estimate, Observation
from edgeopf.node.feedback.estimator import Estimator
from edgeopf.node.feedback.lines import across
from edgeopf.node.feedback.model import Correction
from edgeopf.tables import MAX_ID
from edgeopf.view import Answer, Cost, Generator, Line, View

LEEWAY = 0.002  # p.u. by which a lost side's limit is widened when it first proves too tight
LEEWAY_GROWTH = 2  # each time that it proves so again
SOURCE_DROP = 0.01  # a source's price doubles over the flow that moves the voltage by this much
# Where the voltage is measured, a source pays at least this share of the reference bus's price.
# A limit that had pressed the agreed price to zero may have eased since.
LEAST_PRICE_SHARE = 0.25
SOURCE_REACH = 10  # its limits, in multiples of that flow


class Boundary(NamedTuple):
    """A line's end as last agreed. `power` leaves the bus."""

    time: float
    power: complex = 0j
    volts: complex = 0j  # 0 if the line was open
    price: complex = 0j  # of P and of Q
    far_band: tuple[float, float] = 0.0, inf  # that protects the far bus and those beyond it
    traffic: float = 0.0  # of all loads and outputs beyond


class Model(NamedTuple):
    """One bus with its stand-ins."""

    corrected: View  # with the lines to live buses alone, and no stand-ins
    solved: View  # the line to `source`, if any, is its last
    source: View | None = None
    fixed: complex = 0j  # the power that the stand-ins other than `source` draw

    def visible(self, answer: Answer) -> tuple[View, Answer]:
        """The view and answer to publish, in which the stand-ins are part of the load."""
        view, count = self.corrected, len(self.corrected.lines)
        drawn = self.fixed + sum(complex(flow.p, flow.q) for flow in answer.flows[count:])
        view = view._replace(p_load=view.p_load + drawn.real, q_load=view.q_load + drawn.imag)
        return view, answer._replace(flows=answer.flows[:count])


class _Load(NamedTuple):
    line: Line
    power: complex
    sigma: float


class StandIns:
    """What a bus remembers of past solves. The node's buses share `boundaries`, by row."""

    def __init__(self, boundaries: dict[int, Boundary]) -> None:
        self._boundaries = boundaries
        self._leeway = 0.0
        self._loads: list[_Load] = []
        self._estimated: dict[int, complex] = {}  # by row
        self.supply: tuple[Line, Path] | None = None  # if the way to the reference bus is lost

    def begin(
        self, lost: Sequence[Line], path: Path | None, flows: Mapping[int, complex], oldest: float
    ) -> list[Degradation]:
        """`flows` are measured. Boundaries from before `oldest` are not trusted."""
        self._loads, self.supply, degradations = [], None, []
        self._leeway *= bool(lost)
        for line in lost:
            agreed = self._boundaries.get(line.row, Boundary(-inf))
            known = line.row in flows or agreed.time >= oldest
            degradations.append((Cause.STAND_IN if known else Cause.BLIND, line.row))
            if agreed.volts and path and path.row == line.row:
                self.supply = line, path
            elif line.row in flows:
                self._loads.append(_Load(line, flows[line.row], 0.0))
            else:
                self._loads.append(
                    _Load(line, agreed.power, max(agreed.traffic, abs(agreed.power)))
                )
        return degradations

    def add_to(self, seen: Observation) -> Observation:
        return seen._replace(
            drawn=seen.drawn + sum(load.power for load in self._loads),
            traffic=seen.traffic + sum(max(abs(own.power), own.sigma) for own in self._loads),
            stand_in_variance=sum(load.sigma * load.sigma for load in self._loads),
        )

    def build(self, view: View, correction: Correction, estimate: Estimate | None) -> Model:
        solved, source, self._estimated = view, None, {}
        variance = sum(load.sigma * load.sigma for load in self._loads) or 1.0
        for line, power, sigma in self._loads:
            power += (estimate.stand_in if estimate else 0j) * sigma * sigma / variance
            self._estimated[line.row] = power
            solved = self._protect(solved, line, power, correction, measured=bool(estimate))
        if self.supply:
            line, path = self.supply
            agreed = self._boundaries[line.row]
            if estimate and correction.source_vm:
                volts = cmath.rect(correction.source_vm, cmath.phase(agreed.volts))
                agreed = agreed._replace(power=-estimate.supply, volts=volts)
                self._boundaries[line.row] = agreed
                price = max(agreed.price.real, LEAST_PRICE_SHARE * path.price)
                agreed = agreed._replace(price=complex(price, agreed.price.imag))
            source = _source(view.id, line, agreed, path)
            solved = solved._replace(lines=view.lines + source.lines)
        fixed = sum(self._estimated.values(), 0j)
        solved = solved._replace(p_load=view.p_load + fixed.real, q_load=view.q_load + fixed.imag)
        return Model(view, solved, source, fixed)

    def relax(self, solved: View, answer: Answer) -> None:
        """Widen a lower voltage limit that cannot be met: voltages sag as loads grow.

        An upper limit stays if the solve found the least violation, which is to curtail all it can.
        """
        shortfall = solved.v_min - answer.vm if answer.status == "infeasible" else 0.0
        if shortfall > 0 or answer.status == "not_converged":
            self._leeway = min(max(self._leeway * LEEWAY_GROWTH, LEEWAY) + shortfall, 1.0)

    def remember(self, answer: Answer, vm: float, estimator: Estimator, now: float) -> None:
        """`vm` is the real voltage that the answer expects."""
        volts, flows = cmath.rect(vm, answer.va), {flow.row: flow for flow in answer.flows}
        for row in self._estimated.keys() & self._boundaries.keys():
            self._boundaries[row] = self._boundaries[row]._replace(power=self._estimated[row])
        for far, greeting in estimator.greetings.items():
            beyond = estimator.subtrees.get(far)
            band = beyond or greeting
            for line in estimator.lines[far]:
                price = complex(answer.price_p, answer.price_q)
                if answer.status != "optimal":  # the prices are those of the violations
                    price = self._boundaries.get(line.row, Boundary(now)).price
                power = complex(flows[line.row].p, flows[line.row].q)
                traffic = abs(beyond.traffic) if beyond else 0.0
                self._boundaries[line.row] = Boundary(
                    now, power, volts, price, (band.v_min, band.v_max), traffic
                )

    def _protect(
        self, view: View, line: Line, power: complex, correction: Correction, measured: bool
    ) -> View:
        """Narrow the band, so that the lost bus keeps to its own."""
        agreed = self._boundaries.get(line.row)
        if not agreed or not agreed.volts:
            return view
        vm = abs(agreed.volts)
        shift = vm - across(line, view.id, vm, power)[0] - correction.bias
        leeway = self._leeway + (0.0 if measured else LEEWAY)
        room = min(LEEWAY, view.v_max - view.v_min)
        high = min(view.v_max, max(agreed.far_band[1] + shift + leeway, view.v_min + room))
        low = max(view.v_min, min(agreed.far_band[0] + shift - leeway, high - room))
        return view._replace(v_min=low, v_max=high)


def _source(bus: int, line: Line, agreed: Boundary, supply: Path) -> View:
    """A hidden bus that reproduces the agreed flow and voltage, and sells at the agreed price."""
    impedance = complex(supply.r, supply.x) or complex(line.r, line.x)
    current = -(agreed.power / agreed.volts).conjugate()
    volts = agreed.volts + impedance * current
    power = volts * current.conjugate()
    size = max(abs(power), min(SOURCE_DROP / abs(impedance), 1.0))
    curvature = (max(abs(supply.price), abs(agreed.price.real)) or 1.0) / (2 * size)

    def cost(centre: float, price: float) -> Cost:
        return Cost((curvature * centre**2, price - 2 * curvature * centre, curvature))

    reach = SOURCE_REACH * size
    generator = Generator(
        0,
        *(power.real - reach, power.real + reach, power.imag - reach, power.imag + reach),
        cost(power.real, agreed.price.real),
        cost(power.imag, agreed.price.imag),
    )
    label, vm = MAX_ID - line.row, abs(volts)
    tie = Line(line.row, label, bus, impedance.real, impedance.imag)
    return View(label, 0.0, 0.0, 0.0, 0.0, vm, vm, cmath.phase(volts), (generator,), (tie,))
