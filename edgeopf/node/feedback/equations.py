"""One bus's equations in the state estimate, and what their solution says about the bus.

They are its conductors' current balances, linearised at the last plan's voltages, and its
measurements. Each has errors whose sizes are stated here. An error that earlier periods have shown
is expected again, so a sudden change stands out. csrc/estimate/front.h has the algebra.
"""

from cmath import rect
from collections.abc import Mapping, Sequence
from math import hypot, log
from typing import NamedTuple

from edgeopf._core.estimate.front import IN_BALANCE, IN_BIAS, IN_CHANGE, Front
from edgeopf.node.equipment import Matrix, rows_of
from edgeopf.node.feedback import circuit
from edgeopf.node.feedback.circuit import Phasors, Port, across, through
from edgeopf.node.feedback.messages import Subtree
from edgeopf.node.feedback.records import (
    Draw,
    Estimate,
    FlowKey,
    LineMemory,
    Observation,
    Output,
    Reading,
    Residual,
)
from edgeopf.view import GROUND, Load, Source, Terminal

# Standard deviations. Voltages are in p.u., and the others are shares.
VOLTAGE_SIGMA = 1e-3  # a class 0.2 meter
FLOW_SIGMA = 0.01
LEAST_SHARE = 2e-3  # of all loads and outputs beyond a flow meter, which reads their small sum
SOURCE_SIGMA = 0.03  # of all phases of a source: a few steps of a tap changer
PHASE_SIGMA = 0.003  # of each by itself
TAP_SIGMA = 0.006  # of a regulator's ratio: a step that nobody has reported
IMPEDANCE_SIGMA = 0.25  # of each line by itself, and as much again of all lines together
LOAD_SIGMA = 0.5  # of each unmetered load by itself, and as much again of all together
DRIFT = 0.2  # the share of an impedance's sigma that is new in each period
RETENTION = (1 - DRIFT**2) ** 0.5  # of a known error, which keeps its long-run sigma as it is
LEFT_OUT = 1e4  # times its sigma, for a sensor that is not believed
MAX_LOAD_SHIFT = 2.0  # times all the loads and outputs in the tree: no load is wrong by more
UNLIKELY = 0.9  # of its score, for a load that would be wrong by more than them: it loses a tie
MAX_LINE_ERROR = 1.0
MAX_TAP_ERROR = 0.2
LEAST_POWER = 1e-9
# Admittances in p.u. that hold a voltage at the plan's: of any conductor, lest nothing else does,
# and of an ungrounded bus's star point, whose variance would otherwise swamp all in rounding.
GROUNDING, STAR_GROUNDING = 1e-9, 1e-3
STAR_SIGMA = 0.03  # of that star point's real voltage, which a sensor to ground reads too
RESOLUTION = 1e-9  # of a meter's weight, below which what else is known of it is all rounding

_LOADS, _IMPEDANCES = range(2)  # the two errors that the whole tree shares

Entries = list[tuple[int, complex]]


class Surroundings(NamedTuple):
    """What the tree adds to a bus's observation."""

    supply: Port | None
    children: Sequence[tuple[Port, Subtree]]
    loop_currents: Mapping[int, complex]  # that leave on the lines outside the tree, by conductor
    loop_traffic: float
    traffic: float
    flows: Sequence[FlowKey]  # the measured ones that are on the tree
    has_voltages: bool  # at a root: if not, nothing tells of its sources


class _Series(NamedTuple):
    """The voltage in series with one conductor of the lines to the parent."""

    currents: Entries  # of one unit of it
    sigma: float
    shared: complex  # what the error that all lines share adds to it


class BusEquations:
    """Any method raises ArithmeticError where the numbers make no sense."""

    def __init__(self, seen: Observation, shunt: Matrix, around: Surroundings) -> None:
        self._seen, self._around, supply = seen, around._replace(children=()), around.supply
        own, parent = len(seen.volts), len(supply.far) if supply else 0
        keys: list[Terminal | FlowKey] = [*seen.voltages, *around.flows]
        self._meters = {key: own + parent + k for k, key in enumerate(keys)}
        self._sigmas: dict[int, float] = {}  # by meter
        live = [k for k, volts in enumerate(seen.volts) if abs(volts) > circuit.LIVE]
        self._star = [] if seen.grounded or len(live) < 2 else live
        centre = sum(seen.volts[k] for k in self._star) / max(len(self._star), 1)
        self._metered = [volts - centre for volts in seen.volts]  # as flow meters see them
        self._front = front = Front(own, parent, len(self._meters))
        self._drawn = circuit.times(shunt, seen.volts) or [0j] * own  # as far as it is known
        if shunt:
            front.admit(range(own), shunt)
        for k, volts in enumerate(seen.volts):
            front.couple(k, k, GROUNDING, 0j)
            self._fix(k, around.loop_currents.get(k, 0j), -GROUNDING * volts)
        self._responses = [self._add_draw(draw) for draw in seen.draws]
        for output in seen.outputs:
            self._add_output(output)
        self._source_errors = [self._add_source(source) for source in seen.sources]
        for terminal, reading in seen.voltages.items():
            self._add_voltage(terminal, reading)
        if self._star:
            self._add_star(centre)
        for key in around.flows:
            self._add_flow(key, seen.flows[key])
        for port, child in around.children:
            element = front.blank() if (clamps := self._clamps(port)) else front
            element.absorb(port.near, child.equations)
            if clamps:
                front.add_metered(element, clamps)
            for k, current in zip(port.near, child.demand, strict=True):
                self._drawn[k] += current
        self.demand: list[complex] = []  # from the parent's conductors
        self._line, self._series = LineMemory(), list[_Series]()
        self._steps: list[Entries] = []  # the currents of each regulator's ratio
        if supply:
            element = front.blank() if (clamps := self._clamps(supply)) else front
            self._add_supply(element, supply, shunt)
            if clamps:
                front.add_metered(element, clamps)

    def eliminate(self) -> bytes:
        return self._front.eliminate()

    def solve(self, moments: bytes, traffic: float) -> Estimate:
        """`traffic` is the whole tree's."""
        front, seen = self._front, self._seen
        volts, bias, change = front.substitute(moments)
        multipliers = self._multipliers = front.multipliers()
        shared, draws, load_scores = front.shared(_LOADS), [], []
        for draw, responses in zip(seen.draws, self._responses, strict=True):
            p, q = (self._error(own) for own in responses)
            jump = draw.jump * (p * draw.jump.real + q * draw.jump.imag)
            draws.append(complex(p, q) * draw.sigma**2 + shared * draw.common + jump)
            score, error, _ = self._score(*responses, (MAX_LOAD_SHIFT * traffic) ** -2)
            load_scores.append(score * (UNLIKELY if abs(error) > traffic else 1.0))
        magnitudes: list[float] = []
        supply: Entries = []
        for source, errors in zip(seen.sources, self._source_errors, strict=True):
            sizes = self._source_voltages(source, errors)
            apart = [
                rect(vm, va) - volts[k]
                for k, vm, va in zip(source.conductors, sizes, source.va, strict=True)
            ]
            currents = circuit.times(rows_of(source.admittance, len(sizes)), apart)
            supply += zip(source.conductors, currents, strict=True)
            magnitudes += sizes
        voltages = {key: self._residual(key) for key in seen.voltages}
        flows = {key: self._residual(key) for key in self._around.flows}
        phase_scores = {
            (home, place): self._misfit(home, home, volts) - self._misfit(home, place, volts)
            for home, place in seen.moves
        }
        if self._around.supply:  # its errors meet the meters on it too
            for meter, k, factor in self._clamps(self._around.supply):
                multipliers[k] += factor.conjugate() * multipliers[meter]
        found = volts, bias, change, draws, magnitudes, circuit.summed(supply), self._learnt()
        return Estimate(*found, voltages, flows, load_scores, phase_scores)

    def marginal(self, port: Port) -> bytes:
        """The estimate of what is shared with that child. Comes after `solve`."""
        return self._front.marginal(port.near, self._clamps(port))

    def _fix(self, conductor: int, current: complex, constant: complex = 0j) -> None:
        self._drawn[conductor] += current
        self._front.add_known([(conductor, current + constant)], IN_BALANCE)

    def _add_power(self, terminal: Terminal, power: complex, slope: complex = 0j) -> None:
        """I = conj(S / V), linearised. `slope` is that of S over |V|."""
        volts = across(self._seen.volts, terminal)
        current, unit, half = (power / volts).conjugate(), volts / abs(volts), slope / volts / 2
        a = half.conjugate() * unit.conjugate()
        b = half.conjugate() * unit - current / volts.conjugate()
        for row, sign in through(terminal, 1):
            self._fix(row, sign * current, -sign * (a * volts + b * volts.conjugate()))
            for column, both in through(terminal, sign):
                self._front.couple(row, column, both * a, both * b)

    def _currents(self, terminals: Sequence[Terminal], power: complex) -> Entries:
        return circuit.drawn(terminals, power, self._seen.volts)

    def _add_draw(self, draw: Draw) -> tuple[Entries, Entries]:
        """Return the currents of one more unit of its P, and of its Q."""
        load, front = draw.load, self._front
        law, slope = _law(load, abs(across(self._seen.volts, load.terminal)))

        def currents(power: complex) -> Entries:
            return self._currents([load.terminal], _each(law, power))

        nominal = complex(load.p, load.q)
        self._add_power(load.terminal, _each(law, nominal), _each(slope, nominal))
        for error in filter(None, (draw.sigma, 1j * draw.sigma, draw.jump)):
            front.add_error(currents(error), IN_CHANGE)
        if draw.common:
            front.add_shared(currents(draw.common), IN_CHANGE, _LOADS)
        if draw.offset:
            front.add_known(currents(draw.offset), IN_CHANGE)
        return currents(1), currents(1j)

    def _add_output(self, output: Output) -> None:
        for terminal in output.terminals:
            self._add_power(terminal, -output.power / len(output.terminals))
        currents = self._currents(output.terminals, output.sigma)
        self._front.add_error(currents, IN_BIAS * output.known, 1.0)

    def _add_source(self, source: Source) -> list[tuple[list[float], Entries]]:
        """Return each error's change of the magnitudes, and its currents."""
        conductors, count = source.conductors, len(source.conductors)
        admittance, errors = rows_of(source.admittance, count), []

        def currents(magnitudes: Sequence[float]) -> Entries:
            volts = [-rect(vm, va) for vm, va in zip(magnitudes, source.va, strict=True)]
            return list(zip(conductors, circuit.times(admittance, volts), strict=True))

        self._front.admit(conductors, admittance)
        self._front.add_known(currents(source.vm), IN_BALANCE)
        patterns = [[SOURCE_SIGMA * vm for vm in source.vm]] + [
            [PHASE_SIGMA * vm * (k == phase) for k, vm in enumerate(source.vm)]
            for phase in range(count)
        ]
        for pattern in patterns if self._around.has_voltages else ():
            errors.append((pattern, currents(pattern)))
            self._front.add_error(errors[-1][1], IN_CHANGE)
        return errors

    def _source_voltages(
        self, source: Source, errors: Sequence[tuple[list[float], Entries]]
    ) -> list[float]:
        sizes = list(source.vm)
        for pattern, currents in errors:
            error = self._error(currents)
            sizes = [vm + error * step for vm, step in zip(sizes, pattern, strict=True)]
        return sizes

    def _add_meter(self, meter: int, value: complex, sigma: float, believed: bool) -> None:
        self._sigmas[meter] = sigma = sigma * (1.0 if believed else LEFT_OUT)
        self._front.add_known([(meter, -value)], IN_BALANCE)
        self._front.add_error([(meter, sigma)], IN_BALANCE, 1.0)

    def _add_voltage(self, terminal: Terminal, reading: Reading) -> None:
        """The magnitude is the part along the plan's phasor."""
        meter = self._meters[terminal]
        for k, unit in self._along(terminal):
            self._front.couple(meter, k, unit.conjugate() / 2, unit / 2)
        self._add_meter(meter, reading.value, VOLTAGE_SIGMA * reading.base, reading.believed)

    def _add_star(self, centre: complex) -> None:
        count = len(self._star)
        self._front.admit(self._star, [[STAR_GROUNDING / count] * count] * count)
        self._front.add_known([(k, -STAR_GROUNDING * centre) for k in self._star], IN_BALANCE)
        units = [
            (self._meters[key], self._along(key)[0][1] * STAR_SIGMA)
            for key in self._seen.voltages
            if key[1] == GROUND
        ]
        self._front.add_error([(meter, unit.real) for meter, unit in units], IN_BALANCE)
        self._front.add_error([(meter, unit.imag) for meter, unit in units], IN_BALANCE)

    def _along(self, terminal: Terminal) -> Entries:
        volts = across(self._seen.volts, terminal)
        return through(terminal, volts / abs(volts))

    def _add_flow(self, key: FlowKey, reading: Reading) -> None:
        """conj(S) is the sum of conj(V) I, which `_clamps` has at the plan's V; here V moves."""
        volts, meter, power = self._metered, self._meters[key], reading.value.conjugate()
        live = [k for k in key[1] if abs(volts[k]) > circuit.LIVE]
        for k in live:
            share = power / len(live) / volts[k].conjugate()
            self._front.couple(meter, k, 0j, share)
            for other in self._star:
                self._front.couple(meter, other, 0j, -share / len(self._star))
        sigma = hypot(FLOW_SIGMA * abs(power), LEAST_SHARE * self._around.traffic, LEAST_POWER)
        self._add_meter(meter, power * (2 if live else 1), sigma, reading.believed)

    def _clamps(self, port: Port) -> list[tuple[int, int, complex]]:
        return [
            (self._meters[row, conductors], k, self._metered[k].conjugate())
            for row, conductors in self._around.flows
            if any(line.row == row for line in port.lines)
            for k in conductors
        ]

    def _add_supply(self, front: Front, port: Port, shunt: Matrix) -> None:
        """A wrong impedance is a voltage e in series, so the lines' currents are Y (V + e)."""
        seen, near, own = self._seen, port.near, len(self._drawn)
        conductors = [*near, *range(own, own + len(port.far))]
        admittance = port.admittance()
        front.admit(conductors, admittance)

        def currents(series: Phasors) -> Entries:
            return list(zip(conductors, circuit.times(admittance, series), strict=True))

        # The shunt belongs here, as it joins inner conductors to the real ones.
        inwards = [row.copy() for row in shunt] or circuit.zeros(own)
        circuit.add(inwards, near, admittance)
        everywhere = circuit.drops(inwards, dict(enumerate(self._drawn)))
        drop = [everywhere[k] for k in near]
        along = currents(drop)
        self.demand = [-current for _, current in along[len(near) :]]

        known = seen.line
        if known.row != port.lines[0].row or len(known.drop) != len(near):
            known = LineMemory(drop=[0j] * len(near))
        taps = (known.taps or [0.0] * len(port.lines)) if seen.regulated else ()
        self._line = LineMemory(port.lines[0].row, RETENTION * known.error, drop, taps)
        front.add_known(_scaled(along, self._line.error), IN_BALANCE | IN_BIAS)
        # The error is learnt for the last drop, but for some drift, and not for what has changed.
        changed = [now - then for now, then in zip(drop, known.drop, strict=True)]
        unseen = [IMPEDANCE_SIGMA * (DRIFT * a + b) for a, b in zip(drop, changed, strict=True)]
        front.add_shared(currents(unseen), IN_BIAS, _IMPEDANCES)
        # Wrong impedances also move the flows around a loop.
        looping = abs(port.impedance) * self._around.loop_traffic
        for at in range(len(near)):
            column = [(c, row[at]) for c, row in zip(conductors, admittance, strict=True)]
            sigma = IMPEDANCE_SIGMA * (hypot(DRIFT * abs(drop[at]), abs(changed[at])) + looping)
            front.add_error(_scaled(column, sigma), IN_BIAS, 1.0)
            self._series.append(_Series(column, sigma, unseen[at]))
        for line, tap in zip(port.lines, taps, strict=False):  # a line's phases step together
            wound = circuit.ends(line, port.bus)[0]
            self._steps.append(currents([-seen.volts[k] * (k in wound) for k in near]))
            front.add_known(_scaled(self._steps[-1], tap), IN_BALANCE | IN_BIAS)
            front.add_error(_scaled(self._steps[-1], TAP_SIGMA), IN_BIAS)

    def _learnt(self) -> LineMemory:
        """A drop that is mostly across the voltage, or tiny, says little of the impedance."""
        line, supply = self._line, self._around.supply
        if not supply:
            return line
        shared, surplus, weight = self._front.shared(_IMPEDANCES), 0.0, 0.0
        for at, (column, sigma, unseen) in enumerate(self._series):
            volts, drop = self._seen.volts[supply.near[at]], line.drop[at]
            own = -sum(current.conjugate() * self._multipliers[k] for k, current in column)
            series = own * sigma * sigma + shared * unseen
            if abs(volts) > circuit.LIVE:
                direction = volts.conjugate() / abs(volts)
                surplus += (series * direction).real * (drop * direction).real
                weight += (drop * direction).real ** 2 + (DRIFT * IMPEDANCE_SIGMA * abs(drop)) ** 2
        taps = [
            _within(tap + TAP_SIGMA**2 * self._error(step), MAX_TAP_ERROR)
            for tap, step in zip(line.taps, self._steps, strict=False)
        ]
        error = line.error + (surplus / weight if weight else 0.0)
        return line._replace(error=_within(error, MAX_LINE_ERROR), taps=tuple(taps))

    def _error(self, currents: Entries) -> float:
        """The estimate of an error of unit variance that causes these currents."""
        return -sum((own.conjugate() * self._multipliers[k]).real for k, own in currents)

    def _score(self, first: Entries, second: Entries, floor: float) -> tuple[float, complex, float]:
        """By how much the misfit falls if two errors are let loose, with `floor` over the variance
        that they then have. Also their estimates, and the first one's sigma."""
        inverse, p, q = self._front.inverse, self._error(first), self._error(second)
        a, d = (max(-inverse(own, own), 0.0) + floor for own in (first, second))
        b = -inverse(first, second)
        determinant = max(a * d - b * b, floor * floor)
        error = complex(d * p - b * q, a * q - b * p) / determinant
        return p * error.real + q * error.imag, error, (d / determinant) ** 0.5

    def _residual(self, key: Terminal | FlowKey) -> Residual:
        """A flow's equation is in conj(S), and the second part of a voltage's is empty."""
        meter = self._meters[key]
        variance = self._sigmas[meter] ** 2
        score, error, sigma = self._score([(meter, 1)], [(meter, -1j)], RESOLUTION / variance)
        return Residual(error, sigma, score, -self._multipliers[meter].conjugate() * variance)

    def _misfit(self, home: Terminal, place: Terminal, volts: Phasors) -> float:
        """Twice the negative log-likelihood, but for a constant, if a house were at that place.

        Three changes of rank one give it: leave the house's sensor out, move its current, and add
        the sensor there.
        """
        seen, inverse, reading = self._seen, self._front.inverse, self._seen.voltages[home]
        power = sum(complex(d.load.p, d.load.q) for d in seen.draws if d.load.terminal == home)
        power -= sum(own.power for own in seen.outputs if own.terminals == (home,))
        sensor = [(self._meters[home], 1 + 0j)]
        moved = self._currents([home], power) + self._currents([place], -power)
        form = [(~k, unit) for k, unit in self._along(place)]
        pivot, pull = inverse(sensor, sensor), -self._error(sensor)
        by_move, by_form = inverse(sensor, moved) / pivot, inverse(sensor, form) / pivot
        cost = 2 * (self._error(moved) + by_move * pull)
        cost -= inverse(moved, moved) - by_move * by_move * pivot
        vm = sum((unit.conjugate() * volts[~k]).real for k, unit in form) - by_form * pull
        vm += inverse(form, moved) - by_form * by_move * pivot
        variance = max(inverse(form, form) - by_form * by_form * pivot, 0.0)
        variance += (VOLTAGE_SIGMA * reading.base) ** 2
        return cost + (reading.value.real - vm) ** 2 / variance + log(variance)


def _law(load: Load, vm: float) -> tuple[complex, complex]:
    """The factors of a load's P and of its Q at that voltage, and their slopes over it."""
    if not load.law:
        return 1 + 1j, 0j
    u = vm / load.rated_voltage
    terms = next((piece for piece in load.law if u <= piece.up_to), load.law[-1]).terms
    powers = [(complex(a, b) * u**n, n) for a, b, n in terms]
    return sum((own for own, _ in powers), 0j), sum((own * n / vm for own, n in powers), 0j)


def _each(factors: complex, power: complex) -> complex:
    return complex(factors.real * power.real, factors.imag * power.imag)


def _scaled(currents: Entries, factor: complex) -> Entries:
    return [(k, factor * current) for k, current in currents]


def _within(value: float, limit: float) -> float:
    return max(-limit, min(value, limit))
