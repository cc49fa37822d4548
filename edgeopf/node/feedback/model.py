"""One bus's model, kept true to the measurements from period to period."""

from collections.abc import Container, Iterator, Mapping, Sequence
from math import hypot, inf
from typing import NamedTuple

from edgeopf.node.conductors import loads_of, with_loads
from edgeopf.node.devices import Snapshot
from edgeopf.node.feedback import circuit
from edgeopf.node.feedback.circuit import across
from edgeopf.node.feedback.equations import DRIFT, LOAD_SIGMA, MAX_LOAD_SHIFT, RETENTION
from edgeopf.node.feedback.estimator import Estimator
from edgeopf.node.feedback.messages import Totals, Verdict
from edgeopf.node.feedback.plan import Plan, available
from edgeopf.node.feedback.records import (
    Draw,
    Estimate,
    FlowKey,
    LineMemory,
    Observation,
    Output,
    Reading,
)
from edgeopf.node.feedback.sensor import FlowMeters, Sensor, band_of, gain
from edgeopf.node.feedback.wiring import Wiring, possible_moves
from edgeopf.view import GROUND, Band, Generator, Line, Load, Terminal, View

METER_SIGMA = 0.02  # share of a metered load, or of a generator's output
# The share of a load's sigma that is new in each period: of its own, and of the common one.
LOAD_DRIFT, COMMON_DRIFT = 0.3, 0.15
WIDEST_OUTPUT = 10.0  # p.u., for a generator without limits
HOLD_PERIODS = 3  # for which a correction outlasts its measurements
LEAST_LOAD_SCORE = 9.0  # a lower one is chance, and could not clear a suspect sensor either
# The set-points may lack a new correction for one period, if it moves no voltage by more than this
# and half its room to the band in that direction, and in any case by no more than that.
LEAST_DELAYED, MOST_DELAYED = 0.0005, 0.003
# The bounds of a correction, whatever the sensors and the neighbours say.
MAX_BIAS = 0.05  # p.u.
MAX_SOURCE_SHIFT = 0.1  # p.u. from what is stated: the whole range of a tap changer
LEAST_VM = 0.5  # p.u., for a source whose band has no lower limit
MAX_DERATING = 0.5


class Correction(NamedTuple):
    bias: Mapping[Terminal, float] = {}  # the real voltage less the model's
    loads: Mapping[int, complex] = {}  # to add, by index
    sources: Sequence[float] = ()  # their voltages, at the reference bus
    line: LineMemory = LineMemory()
    age: int = HOLD_PERIODS + 1  # in periods
    source_age: int = 0


class Feedback:
    """Each round: `measure`, `observe`, `review` and `convict`. Each period: `end_period`."""

    def __init__(self) -> None:
        self.sensors: dict[Terminal, Sensor] = {}
        self.meters, self.wiring = FlowMeters(), Wiring()
        self.correction = self._last = Correction()  # the latest, and that of the last period
        self.plan: Plan | None = None
        self.derating: dict[int, float] = {}  # by row
        self.outputs: dict[int, complex] = {}  # in force, as far as they are known
        self.estimate: Estimate | None = None
        self._freed: dict[int, float] = {}  # the sigmas of loads that have jumped in this period
        self._metered: Container[int] = ()
        self.batteries: Container[int] = ()  # by row

    @property
    def is_current(self) -> bool:
        """Whether the last period had an estimate."""
        return self._last.age == 1

    def measure(self, view: View, snapshot: Snapshot) -> View:
        """Return the view with a house on its real phase.

        A generator that is not measured follows its last set-point, as far as the sun allows.
        """
        count, outputs, self.batteries = circuit.size(view), snapshot.outputs, snapshot.batteries
        if self.plan and len(self.plan.volts) != count:  # the config has changed
            self.plan, self.sensors = None, {}
            self.correction = self._last = Correction()
        view, voltages = self.wiring.apply(
            view, snapshot.voltages.get(view.id, {}), snapshot.doubled
        )
        usual = {**voltages, **{key: own.band.base for key, own in self.sensors.items()}}
        for key in sorted(usual):
            band = band_of(view, key, usual[key], self.plan)
            self.sensors.setdefault(key, Sensor(band)).take(band, voltages.get(key))
        self.outputs = {
            g.row: outputs.get(g.row, _within_box(g, self.outputs.get(g.row, 0j)))
            for g in view.generators
            if g.row in outputs or g.row in self.outputs
        }
        return view

    def observe(
        self,
        view: View,
        flows: Mapping[FlowKey, complex],
        metered: Container[int],
        regulated: bool,
        grounded: bool,
    ) -> Observation:
        """State the bus's part of the estimate, at the outputs that are in force now."""
        if metered != self._metered:  # what was learnt of the one load says nothing of the other
            self._metered, self._last = metered, self._last._replace(loads={})
        if self.correction.age > 1:
            self._follow_source(view)
        voltages = {
            key: Reading(own.last * own.band.base, not own.fault, own.band.base)
            for key, own in self.sensors.items()
            if own.plausible
        }
        self._seen = Observation(
            volts=self.plan.volts if self.plan else (),
            voltages=voltages,
            flows=self.meters.take(flows if grounded else _without_ground(view, flows)),
            draws=[self._expected_load(*own) for own in enumerate(loads_of(view))],
            outputs=list(self._expected_outputs(view)),
            sources=circuit.sources(self._with_sources(view), self._planned_vm()),
            line=self._last.line,
            regulated=regulated,
            moves=[move for move in possible_moves(view, self.sensors) if move[0] in voltages],
            grounded=grounded,
        )
        return self._seen

    def totals(self, view: View, seen: Observation) -> Totals:
        """`seen` has the stand-ins too."""
        traffic = sum(max(hypot(own.load.p, own.load.q), own.sigma) for own in seen.draws)
        traffic += sum(abs(own.power) + own.sigma for own in seen.outputs)
        believed = [own for own in self.sensors.values() if own.trusted is not None]
        planned, units = self.plan.outputs if self.plan else {}, circuit.units(view)
        return Totals(
            traffic,
            voltages=len(believed),
            flows=sum(own.believed for own in seen.flows.values()),
            new_sensors=sum(own.periods_silent > HOLD_PERIODS for own in believed),
            surprise=abs(sum(self.outputs.get(g.row, 0j) - planned.get(g.row, 0j) for g in units)),
            controlled=bool(believed)
            and any(g.p_min < g.p_max or g.q_min < g.q_max for g in units),
            available=available(view, self.batteries),
            was_available=self.plan.available if self.plan else 0.0,
        )

    def review(self, view: View, estimator: Estimator) -> Verdict:
        """Make the correction from the round's estimate, and say what looks wrong at this bus."""
        self.estimate = estimate = estimator.estimate
        if estimate is None:
            self._follow_source(view)
            return Verdict()
        bias, moved = self._biases(view, estimate)
        most, loads = MAX_LOAD_SHIFT * abs(estimator.above.traffic), {}
        for k, _ in enumerate(loads_of(view)):
            if change := RETENTION * self._last.loads.get(k, 0j) + estimate.draws[k]:
                loads[k] = change * most / max(abs(change), most)
        new = self.correction._replace(bias=bias, loads=loads, line=estimate.line, age=0)
        if view.reference_angle is not None and estimator.has_voltages:
            new = new._replace(sources=_bounded_sources(view, estimate.sources), source_age=0)
        self.correction = new
        sensor = max(self._suspicions(estimate).values())
        load = max((own for own in estimate.load_scores if own > LEAST_LOAD_SCORE), default=0.0)
        phase, bus = self.wiring.suspicion(estimate.phase_scores), view.id
        return Verdict(sensor, bus, load, bus, phase, bus, moved)

    def _follow_source(self, view: View) -> None:
        """Without an estimate, the reference bus's source takes the voltage that is read there."""
        readings = [own.last for own in self.sensors.values() if own.trusted is not None]
        stated = [vm for source in circuit.sources(view, 1.0) for vm in source.vm]
        if readings and any(stated):
            ratio = sum(readings) / len(readings) / max(stated)
            sources = _bounded_sources(view, [vm * ratio for vm in stated])
            self.correction = self.correction._replace(sources=sources, source_age=0)

    def convict(self, bus: int, verdict: Verdict, traffic: float) -> None:
        """Leave this bus's sensor or load out of the next estimate, if it is the one at fault."""
        estimate = self.estimate
        if estimate is None:
            return
        if verdict.wrong_phase == bus and estimate.phase_scores:
            self.wiring.convict(estimate.phase_scores)
            self.sensors, self.estimate = {}, None
        elif verdict.bad_sensor == bus:
            suspicions = self._suspicions(estimate)
            if key := max(suspicions, key=suspicions.__getitem__):
                self.sensors[key].convict(estimate.voltages[key])
            elif estimate.flows:
                self.meters.convict(estimate.flows)
        elif verdict.wrong_load == bus and (scores := estimate.load_scores):
            self._freed[scores.index(max(scores))] = traffic

    def corrected(self, view: View, estimator: Estimator) -> View:
        """The view to solve: the real loads, and limits that hold the real voltages and flows."""
        bias, loads = self.correction[:2]
        if loads:
            own = enumerate(loads_of(view))
            view = with_loads(view, [_plus(load, loads.get(k, 0j)) for k, load in own])
        if bias:
            view = circuit.with_bands(view, [_shifted(band, bias) for band in circuit.bands(view)])
        lines = tuple(self._derated(line, estimator) for line in view.lines)
        return self._with_sources(view)._replace(lines=lines)

    def end_period(self, view: View, plan: Plan | None) -> None:
        """`plan` is the period's, unless its solve failed."""
        estimate, self.estimate, self._freed = self.estimate, None, {}
        for key, sensor in self.sensors.items():
            real = across(estimate.volts, key) if estimate else 0j
            sensor.end_period(estimate and (abs(real), abs(real - across(estimate.bias, key))))
        if estimate:
            self.meters.end_period(estimate.flows)
        self.wiring.end_period(estimate.phase_scores if estimate else {})
        own = self.correction
        own = own._replace(age=own.age + 1, source_age=own.source_age + 1)
        if self._seen.flows or own.age > HOLD_PERIODS:
            self._review_ratings(view, estimate)
        if own.age > HOLD_PERIODS:
            own = Correction(sources=own.sources, source_age=own.source_age)
        if own.source_age > HOLD_PERIODS:
            own = own._replace(sources=())
        self.correction = self._last = own
        self.plan = plan or self.plan

    def _planned_vm(self) -> float:
        return abs(self.plan.volts[0]) if self.plan else 1.0

    def _with_sources(self, view: View) -> View:
        sources = self.correction.sources
        fits = sources and len(sources) == sum(len(own.vm) for own in circuit.sources(view, 1.0))
        return circuit.with_source_voltages(view, sources) if fits else view

    def _biases(self, view: View, estimate: Estimate) -> tuple[dict[Terminal, float], bool]:
        """Also return whether the new correction is too urgent to wait for the next period."""
        if view.reference_angle is not None and not view.phases:
            return {}, False
        bases = {(k, GROUND): 1.0 for k, v in enumerate(estimate.volts) if abs(v) > circuit.LIVE}
        bands = {band.terminal: band for band in circuit.bands(view)}
        bases |= {own.band.terminal: own.band.base for own in self.sensors.values()}
        bases |= {terminal: band.base for terminal, band in bands.items()}
        sensors = {own.band.terminal: own for own in self.sensors.values()}
        biases, moved = {}, False
        for terminal, base in bases.items():
            volts, missing = across(estimate.volts, terminal), across(estimate.bias, terminal)
            along = volts.conjugate() / (abs(volts) or 1.0)
            old, bias = self.correction.bias.get(terminal, 0.0), (missing * along).real
            if (sensor := sensors.get(terminal)) and sensor.trusted is not None:
                bias = sensor.last * base - abs(volts - missing)
            elif sensor and not sensor.fault and sensor.periods_silent <= HOLD_PERIODS:
                bias = old  # its own sensor, which reports less often, knew better
            surprise = ((across(estimate.change, terminal) * along).real + bias - old) / base
            share = gain(surprise)
            bias -= (1 - share) * surprise * base
            biases[terminal] = max(-MAX_BIAS * base, min(bias, MAX_BIAS * base))
            if (band := bands.get(terminal)) and self.plan:
                move = share * surprise + (biases[terminal] - bias) / base
                vm = self.plan.vm(terminal) / base
                room = max(band.v_max - vm if move > 0 else vm - band.v_min, 0.0)
                moved |= abs(move) > min(LEAST_DELAYED + room / 2, MOST_DELAYED)
        return biases, moved

    def _suspicions(self, estimate: Estimate) -> dict[Terminal | None, float]:
        """Of each voltage that is still believed, and under None of the flows."""
        found: dict[Terminal | None, float] = {None: self.meters.suspicion(estimate.flows)}
        for key, residual in estimate.voltages.items():
            found[key] = self.sensors[key].suspicion(residual)
        return found

    def _review_ratings(self, view: View, estimate: Estimate | None) -> None:
        """A line that carries more than the model says loses that much of its rating."""
        ratings, self.derating = {line.row: circuit.rating(line) for line in view.lines}, {}
        for (row, conductors), (flow, believed, _) in self._seen.flows.items():
            if not believed or ratings.get(row, inf) == inf or not self.plan:
                continue
            volts, currents = self.plan.volts, self.plan.currents(row)
            modelled = sum(volts[k] * currents.get(k, 0j).conjugate() for k in conductors)
            if estimate and (residual := estimate.flows.get((row, conductors))):
                modelled = flow - residual.misfit
            elif not currents:
                continue
            share = (abs(flow) - abs(modelled)) / (ratings[row] * len(conductors))
            self.derating[row] = max(share, self.derating.get(row, 0.0))

    def _derated(self, line: Line, estimator: Estimator) -> Line:
        """Both ends take the larger of the two shares in their greetings."""
        if circuit.rating(line) == inf:
            return line
        far = line.far_end(estimator.own.view.id)
        theirs = estimator.greetings[far].derating[estimator.ports[far].lines.index(line)]
        share = min(max(theirs, estimator.own.derating.get(line.row, 0.0), 0.0), MAX_DERATING)
        return circuit.derated(line, share)

    def _expected_load(self, index: int, load: Load) -> Draw:
        last, stated = self._last.loads.get(index, 0j), complex(load.p, load.q)
        known = self._last.age <= HOLD_PERIODS
        drift, common = (LOAD_DRIFT, COMMON_DRIFT) if known else (1.0, 1.0)
        share = drift * LOAD_SIGMA
        if index in self._metered:
            share, common = METER_SIGMA, 0.0
        sigma = hypot(share * abs(stated), DRIFT * abs(last), self._freed.get(index, 0.0))
        offset = RETENTION * last - self.correction.loads.get(index, 0j)
        return Draw(_plus(load, RETENTION * last), sigma, common * LOAD_SIGMA * stated, offset)

    def _expected_outputs(self, view: View) -> Iterator[Output]:
        """One that is unknown may be anywhere in its box."""
        for unit in circuit.units(view):
            terminals = circuit.terminals(unit)
            if (output := self.outputs.get(unit.row)) is not None:
                yield Output(terminals, output, METER_SIGMA * abs(output), known=True)
            else:
                corner = complex(WIDEST_OUTPUT, WIDEST_OUTPUT)
                low, high = _within_box(unit, -corner), _within_box(unit, corner)
                yield Output(terminals, (low + high) / 2, abs(high - low) / 2, known=False)


def _without_ground(view: View, flows: Mapping[FlowKey, complex]) -> dict[FlowKey, complex]:
    """One conductor's power means nothing there, unless all three of the line make a star point."""
    stars = {line.row for line in view.lines if len(circuit.ends(line, view.id)[0]) >= 3}
    return {key: flow for key, flow in flows.items() if key[0] in stars or len(key[1]) > 1}


def _plus(load: Load, power: complex) -> Load:
    return load._replace(p=load.p + power.real, q=load.q + power.imag) if power else load


def _shifted(band: Band, biases: Mapping[Terminal, float]) -> Band:
    bias = biases.get(band.terminal, 0.0) / band.base
    low = max(band.v_min - bias, 0.0) if band.v_min else 0.0
    return band._replace(v_min=low, v_max=max(band.v_max - bias, band.v_max / 2))


def _bounded_sources(view: View, magnitudes: Sequence[float]) -> list[float]:
    lows, highs = ([vm for own in circuit.sources(view, end) for vm in own.vm] for end in (0, inf))
    return [
        max(low - MAX_SOURCE_SHIFT, min(LEAST_VM, high), min(vm, high + MAX_SOURCE_SHIFT))
        for low, vm, high in zip(lows, magnitudes, highs, strict=True)
    ]


def _within_box(unit: Generator, point: complex) -> complex:
    p, q = min(point.real, unit.p_max), min(point.imag, unit.q_max)
    return complex(max(p, unit.p_min), max(q, unit.q_min))
