"""Stand-ins for the parts of the grid that a node cannot talk to.

Power still flows through a dead controller's bus. Where the lost side is the way to the
reference bus, a source behind the impedance of that way takes its place. Anywhere else a fixed
load does. Neither side sees what the other does, so both keep near the values last agreed, and
measured voltages correct what the model then gets wrong. docs/node.md gives the reasons.
"""

import cmath
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from edgeopf.node.control.agents import Cause, Degradation, Path
from edgeopf.tables import MAX_ID
from edgeopf.view import Answer, Cost, Generator, Line, View

LEEWAY = 0.002  # p.u. that a boundary's voltage may move toward the lost side's limit
LEEWAY_GROWTH = 2  # each time that it proves too small
RELEASE = 0.25  # the share of a needless voltage margin that is given back each period
MAX_MARGIN = 0.45  # of a band, at each end, so that some of it always remains
SOURCE_DROP = 0.01  # a source's price doubles over the flow that moves the voltage by this much
SOURCE_REACH = 10  # its limits, in multiples of that flow


class Boundary(NamedTuple):
    """A line's end as last agreed. `power` leaves the bus."""

    time: float
    power: complex = 0j
    volts: complex = 0j  # 0 if the line was open
    far_vm: float = 0.0
    price: complex = 0j  # of P and of Q


class Model(NamedTuple):
    """One bus with its stand-ins."""

    true: View  # with the lines to live buses alone, and no stand-ins
    solved: View  # the line to `source`, if any, is its last
    source: View | None
    fixed: complex  # the power that the stand-ins other than `source` draw
    degradations: tuple[Degradation, ...]

    def visible(self, answer: Answer) -> tuple[View, Answer]:
        """The view and answer to publish, in which the stand-ins are part of the load."""
        count = len(self.true.lines)
        drawn = self.fixed + sum(complex(flow.p, flow.q) for flow in answer.flows[count:])
        view = self.true._replace(
            p_load=self.true.p_load + drawn.real, q_load=self.true.q_load + drawn.imag
        )
        return view, answer._replace(flows=answer.flows[:count])


class StandIns:
    """What a node remembers of past solves, in case it loses a neighbour."""

    def __init__(self) -> None:
        self._boundaries: dict[int, Boundary] = {}  # by line
        self._supplies: dict[int, Path] = {}  # by bus, as are the rest
        self._expected: dict[int, float] = {}  # the voltage of the last dispatch
        self._margins: dict[int, tuple[float, float]] = {}  # from each limit, while degraded
        self._leeway: dict[int, float] = {}

    def note_idle(self, row: int, now: float) -> None:
        """The line is open or new, so it has carried nothing."""
        self._boundaries[row] = Boundary(now)

    def build(
        self,
        view: View,
        lost: Sequence[Line],
        voltage: float | None,
        flows: Mapping[int, complex],
        oldest: float,
    ) -> Model:
        """`voltage` and `flows` are measured. Boundaries from before `oldest` are not trusted."""
        solved, source, fixed = self._narrow(view, voltage, bool(lost)), None, 0j
        degradations: list[Degradation] = []
        supply = self._supplies.get(view.id)
        for line in lost:
            agreed = self._boundaries.get(line.row)
            known = line.row in flows or (agreed is not None and agreed.time >= oldest)
            degradations.append((Cause.STAND_IN if known else Cause.BLIND, line.row))
            if agreed and agreed.volts and supply and supply.row == line.row:
                source = _source(view.id, line, agreed, supply)
                solved = solved._replace(lines=view.lines + source.lines)
            else:
                power = flows.get(line.row, agreed.power if agreed else 0j)
                fixed += power
                if agreed and agreed.volts:
                    solved = self._hold(solved, line, agreed, power)
        if (solved.v_min, solved.v_max) != (view.v_min, view.v_max):
            degradations.append((Cause.NARROWED, view.id))
        if not lost:
            self._leeway.pop(view.id, None)
        solved = solved._replace(p_load=view.p_load + fixed.real, q_load=view.q_load + fixed.imag)
        return Model(view, solved, source, fixed, tuple(degradations))

    def learn(
        self, model: Model, answer: Answer, causes: set[Cause], path: Path | None, now: float
    ) -> None:
        """Take note of a finished solve. `causes` are those of the island's degradation."""
        bus, degraded = answer.id, bool(causes - {Cause.NARROWED})
        if path is not None:
            self._supplies[bus] = path
        elif not degraded:
            self._supplies.pop(bus, None)
        self._expected.pop(bus, None)
        if degraded:
            low, high = self._margins.get(bus, (0.0, 0.0))
            failed = answer.status == "not_converged"
            self._margins[bus] = (low / 2, high / 2) if failed else (low, high)
        else:
            self._margins.pop(bus, None)
        self._relax(model.solved, answer)
        if answer.status != "not_converged" and Cause.BLIND not in causes:
            self._expected[bus] = answer.vm
            self._remember(answer, now)

    def _relax(self, solved: View, answer: Answer) -> None:
        """Widen a lower voltage limit that cannot be met: voltages sag as loads grow.

        An upper limit stays if the solve found the least violation, which is to curtail all it can.
        """
        shortfall = solved.v_min - answer.vm if answer.status == "infeasible" else 0.0
        if shortfall > 0 or answer.status == "not_converged":
            leeway = self._leeway.get(answer.id, LEEWAY) * LEEWAY_GROWTH + shortfall
            self._leeway[answer.id] = min(leeway, 1.0)

    def _remember(self, answer: Answer, now: float) -> None:
        volts = cmath.rect(answer.vm, answer.va)
        for flow in answer.flows:
            price = complex(answer.price_p, answer.price_q)
            if answer.status != "optimal":  # the prices are those of the violations
                price = self._boundaries.get(flow.row, Boundary(now)).price
            power = complex(flow.p, flow.q)
            self._boundaries[flow.row] = Boundary(now, power, volts, flow.far_vm, price)

    def _narrow(self, view: View, measured: float | None, has_lost_line: bool) -> View:
        """Keep as far from each limit as the model has lately erred toward it."""
        if not has_lost_line and view.id not in self._margins:
            return view
        margins = self._margins.get(view.id, (0.0, 0.0))
        if measured is not None and view.id in self._expected:
            error = measured - self._expected[view.id]
            margins = _follow(margins[0], -error), _follow(margins[1], error)
            self._margins[view.id] = margins
        low, high = (min(margin, MAX_MARGIN * (view.v_max - view.v_min)) for margin in margins)
        return view._replace(v_min=view.v_min + low, v_max=view.v_max - high)

    def _hold(self, view: View, line: Line, agreed: Boundary, power: complex) -> View:
        """The lost side may be at a voltage limit, so do not push it further that way."""
        rising, leeway = agreed.far_vm > abs(agreed.volts), self._leeway.get(view.id, LEEWAY)
        extra_drop = (complex(line.r, -line.x) * (power - agreed.power)).real / abs(agreed.volts)
        vm = abs(agreed.volts) + extra_drop  # which keeps the far bus at its agreed voltage
        room = min(LEEWAY, view.v_max - view.v_min)
        low, high = self._margins.get(view.id, (0.0, 0.0))
        if rising:
            return view._replace(v_max=min(view.v_max, max(vm + leeway - high, view.v_min + room)))
        return view._replace(v_min=max(view.v_min, min(vm - leeway + low, view.v_max - room)))


def _follow(margin: float, error: float) -> float:
    """Rise at once and fall slowly, or two sides that correct each other would swing."""
    return max(error, margin + RELEASE * (error - margin), 0.0)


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
