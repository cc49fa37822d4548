"""One bus's model, kept true to the measurements from period to period."""

from collections.abc import Iterator, Mapping
from math import hypot
from typing import NamedTuple

from edgeopf.node.feedback.equations import (
    DRIFT,
    FLOW_SIGMA,
    LOAD_SIGMA,
    RETENTION,
    Estimate,
    LineMemory,
    Observation,
)
from edgeopf.node.feedback.estimator import Estimator
from edgeopf.node.feedback.sensor import NOISE, FlowMeters, Sensor, smoothed
from edgeopf.view import Answer, Generator, Line, View

METER_SIGMA = 0.02  # share of a metered load, or of a generator's output
# The share of a load's sigma that is new in each period: of its own, and of the common one.
LOAD_DRIFT, COMMON_DRIFT = 0.3, 0.15
WIDEST_OUTPUT = 10.0  # p.u., for a generator without limits
HOLD_PERIODS = 3  # for which a correction outlasts its measurements
# The bounds of a correction, whatever the sensors and the neighbours say.
MAX_BIAS = 0.05  # p.u.
MAX_SOURCE_SHIFT = 0.1  # p.u. beyond its band: the whole range of a tap changer
LEAST_VM = 0.5  # p.u., for a source whose band has no lower limit
MAX_LOAD_SHIFT = 2.0  # times all the loads and outputs in the tree
MAX_DERATING = 0.5


class Correction(NamedTuple):
    bias: float = 0.0  # the real voltage less the model's
    load: complex = 0j
    source_vm: float | None = None  # at the root of the tree
    line: LineMemory = LineMemory()
    age: int = 0  # in periods


class Feedback:
    """Each round: `observe`, then `correct`. Each period: `end_period`."""

    def __init__(self) -> None:
        self.sensor, self.meters = Sensor(), FlowMeters()
        self.correction = self._last = Correction()  # of this round, and of the last period
        self.freed = 0.0  # the sigma of its load, in a period in which that is found to have jumped
        self.planned_vm: float | None = None  # the real voltage that the last answer expects
        self.planned_flows: dict[int, complex] = {}
        self.derating: dict[int, float] = {}  # by row
        self.outputs: dict[int, complex] = {}  # in force, as far as they are known
        self.estimate: Estimate | None = None
        self._planned_output, self._metered = 0j, False
        self._silent_periods = HOLD_PERIODS + 1

    @property
    def is_current(self) -> bool:
        """Whether the last period had an estimate."""
        return self._last.age == 1 and self._last.line.row >= 0

    def observe(
        self,
        view: View,
        voltage: float | None,
        flows: Mapping[int, complex],
        outputs: Mapping[int, complex],
        metered: bool,
        anchored: bool,
    ) -> Observation:
        """State the bus's part of the estimate, at the outputs that are in force now."""
        self.measure(view, voltage, outputs)
        if (voltage := self.sensor.trusted) is not None and anchored:
            voltage = smoothed(voltage, self.planned_vm or voltage, NOISE)
        flows = self.meters.take(flows)
        known = list(self._expected_outputs(view))
        if metered != self._metered:  # what was learnt of the one load says nothing of the other
            self._metered, self._last = metered, self._last._replace(load=0j)
        load, last = complex(view.p_load, view.q_load), self._last
        drift, common = (LOAD_DRIFT, COMMON_DRIFT) if last.line.row >= 0 else (1.0, 1.0)
        sigma = abs(load) * (METER_SIGMA if metered else drift * LOAD_SIGMA)
        self._seen = Observation(
            vm=self.planned_vm or voltage or max(view.v_min, min(1.0, view.v_max)),
            voltage=voltage,
            flows={row: self._smoothed_flow(row, flow) for row, flow in flows.items()},
            drawn=load + RETENTION * last.load - sum(output for output, _ in known),
            shunt=complex(view.g_shunt, -view.b_shunt),
            traffic=abs(load) + sum(abs(output) + spread for output, spread in known),
            unmetered=0j if metered else common * load,
            surprise=abs(sum(self.outputs.values()) - self._planned_output) * bool(known),
            line=last.line,
            new_sensor=voltage is not None and self._silent_periods > HOLD_PERIODS,
            load_variance=hypot(sigma, DRIFT * abs(last.load), self.freed) ** 2,
            output_variance=sum(spread * spread for _, spread in known),
            stand_in_variance=0.0,
        )
        return self._seen

    def measure(self, view: View, voltage: float | None, outputs: Mapping[int, complex]) -> None:
        """A generator that is not measured follows its last set-point, as far as the sun allows."""
        self.sensor.take(view, voltage)
        self.outputs = {
            g.row: outputs.get(g.row, _within_box(g, self.outputs.get(g.row, 0j)))
            for g in view.generators
            if g.row in outputs or g.row in self.outputs
        }

    def correct(self, view: View, estimator: Estimator) -> View:
        """The view to solve: the real loads, and limits that hold the real voltage and flows."""
        self.estimate = estimate = estimator.estimate
        measured, old, new = self._seen.voltage, self._last, self._last
        if estimate:
            vm = estimate.vm if measured is None else measured
            bias = smoothed(estimate.bias + vm - estimate.vm, old.bias, NOISE)
            if measured is None and self._silent_periods <= HOLD_PERIODS and not self.sensor.fault:
                bias = old.bias  # its own sensor, which reports less often, knew better
            most = MAX_LOAD_SHIFT * estimator.traffic
            load = RETENTION * old.load + estimate.load
            load *= most / max(abs(load), most)
            source_vm = vm if estimator.has_voltages else None
            new = Correction(max(-MAX_BIAS, min(bias, MAX_BIAS)), load, source_vm, estimate.line)
        if estimator.own.anchored:
            new = new._replace(bias=0.0, source_vm=measured or new.source_vm)
        self.correction = new
        low, high = max(view.v_min - new.bias, 0.0), max(view.v_max - new.bias, view.v_max / 2)
        if view.reference_angle is not None and new.source_vm is not None:
            lowest = max(view.v_min - MAX_SOURCE_SHIFT, LEAST_VM)
            low = high = max(lowest, min(new.source_vm, view.v_max + MAX_SOURCE_SHIFT))
        return view._replace(
            p_load=view.p_load + new.load.real,
            q_load=view.q_load + new.load.imag,
            v_min=low,
            v_max=high,
            lines=tuple(self._derated(line, estimator) for line in view.lines),
        )

    def end_period(self, view: View, answer: Answer | None) -> None:
        """`answer` is the period's, unless its solve failed."""
        estimate, self.estimate = self.estimate, None
        self.sensor.end_period(view, estimate)
        self.meters.end_period(estimate)
        self._silent_periods = (self._silent_periods + 1) * (self.sensor.trusted is None)
        age, self.freed = self.correction.age + 1, 0.0
        self._last = self.correction._replace(age=age) if age <= HOLD_PERIODS else Correction()
        if self._seen.flows or self.meters.errors or age > HOLD_PERIODS:
            self._review_ratings(view, estimate)
        if answer:
            self.planned_vm = answer.vm + self.correction.bias
            self._planned_output = sum((complex(p, q) for _, p, q in answer.outputs), 0j)
            self.planned_flows = {flow.row: complex(flow.p, flow.q) for flow in answer.flows}

    def _review_ratings(self, view: View, estimate: Estimate | None) -> None:
        """A line that carries more than the model says loses that much of its rating."""
        modelled = {**self.planned_flows, **(estimate.flows if estimate else {})}
        self.derating = {
            line.row: (abs(self._seen.flows[line.row]) - abs(modelled[line.row])) / line.rating
            for line in view.lines
            if line.row in self._seen.flows and line.row in modelled
        }

    def _derated(self, line: Line, estimator: Estimator) -> Line:
        """Both ends take the larger of the two shares in their greetings."""
        far = line.far_end(estimator.own.view.id)
        theirs = estimator.greetings[far].derating[estimator.lines[far].index(line)]
        share = min(max(theirs, estimator.own.derating.get(line.row, 0.0), 0.0), MAX_DERATING)
        return line._replace(rating=line.rating * (1 - share))

    def _expected_outputs(self, view: View) -> Iterator[tuple[complex, float]]:
        """Each generator's output and its sigma. One that is unknown may be anywhere in its box."""
        for unit in view.generators if view.reference_angle is None else ():
            if (output := self.outputs.get(unit.row)) is not None:
                yield output, METER_SIGMA * abs(output)
            else:
                corner = complex(WIDEST_OUTPUT, WIDEST_OUTPUT)
                low, high = _within_box(unit, -corner), _within_box(unit, corner)
                yield (low + high) / 2, abs(high - low) / 2

    def _smoothed_flow(self, row: int, flow: complex) -> complex:
        expected = self.planned_flows.get(row, flow)
        noise = FLOW_SIGMA * abs(flow) or NOISE
        parts = (flow.real, expected.real), (flow.imag, expected.imag)
        return complex(*(smoothed(*part, noise) for part in parts))


def _within_box(unit: Generator, point: complex) -> complex:
    p, q = min(point.real, unit.p_max), min(point.imag, unit.q_max)
    return complex(max(p, unit.p_min), max(q, unit.q_min))
