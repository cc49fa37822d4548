"""Stand-ins for the parts of the grid that a bus cannot talk to.

Power still flows through a dead controller's bus. Where the lost side is the way to the reference
bus, a source behind the impedance of that way takes its place. Anywhere else loads do. Both
start from the values last agreed, and the state estimate corrects them like any other unmetered
injection. docs/node.md gives the reasons.
"""

import cmath
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from math import inf
from typing import NamedTuple

from edgeopf.node.conductors import loads_of, with_loads
from edgeopf.node.control.news import Cause, Degradation, Path
from edgeopf.node.equipment import admittance_of, rows_of
from edgeopf.node.feedback import circuit
from edgeopf.node.feedback.circuit import LIVE, Phasors, across
from edgeopf.node.feedback.estimator import Estimator, by_terminal
from edgeopf.node.feedback.messages import Exposure, Posterior, Room
from edgeopf.node.feedback.plan import Plan
from edgeopf.node.feedback.records import Draw, Estimate, FlowKey, Observation
from edgeopf.tables import MAX_ID
from edgeopf.view import GROUND, Answer, Band, Cost, Generator, Line, Load, Source, Terminal, View

LEEWAY = 0.002  # p.u. by which a lost side's limit is widened when it first proves too tight
LEEWAY_GROWTH = 2  # each time that it proves so again
SOURCE_DROP = 0.01  # a source's price doubles over the flow that moves the voltage by this much
# Where the voltage is measured, a source pays at least this share of the reference bus's price.
# A limit that had pressed the agreed price to zero may have eased since.
LEAST_PRICE_SHARE = 0.25
SOURCE_REACH = 10  # its limits, in multiples of that flow
STEADY_SUN = 0.05  # a smaller change of the live generators' power is taken for a lost one's too
REVERTED = 0.3  # a change that comes within this share of the one on reverting is taken to be it

Currents = Mapping[int, complex]  # leaving the bus, by conductor


class Boundary(NamedTuple):
    """A line's end as last agreed."""

    time: float
    currents: Mapping[int, complex] = {}
    volts: Phasors = ()  # the real ones of the whole bus; empty if the line was open
    price: complex = 0j  # of P and of Q
    rooms: Mapping[Terminal, Room] = {}  # that keep the far side in its bands
    exposure: Exposure = Exposure(unsteady=inf)  # its `spare` is what has yet to revert
    traffic: float = 0.0  # of all loads and outputs beyond

    def rooms_at(self, currents: Currents, volts: Phasors) -> dict[Terminal, Room]:
        """Of the terminals that the line is on."""

        def far_vm(terminal: Terminal, currents: Currents, volts: Phasors) -> float:
            flowing = across([currents.get(k, 0j) for k in range(len(volts))], terminal)
            return abs(across(volts, terminal) - self.exposure.reach * flowing)

        found = {}
        for terminal, (angle, down, up) in self.rooms.items():
            if currents.keys() >= set(terminal) - {GROUND}:
                rise = far_vm(terminal, currents, volts) - far_vm(
                    terminal, self.currents, self.volts
                )
                rise /= abs(across(self.volts, terminal)) or 1.0
                found[terminal] = Room(angle, down + rise, up - rise)
        return found

    def moved_on(self, currents: Currents, sun: float) -> "Boundary":
        """A lost line's, after a period with these currents and that relative change of the sun."""
        _, spare, available, _ = self.exposure
        if spare:
            gained = _total(self.currents, self.volts) - _total(currents, self.volts)
            spare *= 1 - max(0.0, min((gained / spare).real, 1.0))
        if abs(sun) <= STEADY_SUN:
            rise, available = available * sun, available * (1 + sun)
            everywhere = {tuple(currents): _total(currents, self.volts) - rise}
            currents = _as_measured(dict(currents), everywhere, self.volts)
        exposure = self.exposure._replace(spare=spare, available=available)
        rooms = self.rooms_at(currents, self.volts)
        return self._replace(currents=currents, rooms=rooms, exposure=exposure)


class Model(NamedTuple):
    """One bus with its stand-ins."""

    corrected: View  # with the lines to live buses alone, and no stand-ins
    solved: View  # a stand-in's line or source is its last
    source: View | None = None  # a hidden bus
    loads: Sequence[Load] = ()  # the other stand-ins

    def visible(self, answer: Answer) -> tuple[View, Answer]:
        """The view and answer to publish, in which the stand-ins are part of the load."""
        view, loads = self.corrected, list(self.loads)
        lines, generators = len(view.lines), len(view.generators)
        loads += [Load((0, GROUND), flow.p, flow.q) for flow in answer.flows[lines:]]
        for source in filter(None, (own.source for own in self.solved.generators[generators:])):
            volts = circuit.phasors(answer)
            with suppress(ArithmeticError):
                loads += _legs(_into(source, volts), volts, grounded=True)
        answer = answer._replace(flows=answer.flows[:lines], outputs=answer.outputs[:generators])
        return _with_more(view, loads), answer


class _Lost(NamedTuple):
    row: int
    volts: Phasors
    draws: Sequence[Draw]


class _Supply(NamedTuple):
    lines: Sequence[Line]
    path: Path


class StandIns:
    """What a bus remembers of past solves. The node's buses share `boundaries`, by row."""

    def __init__(self, boundaries: dict[int, Boundary]) -> None:
        self._boundaries = boundaries
        self._leeway = 0.0
        self._lost: list[_Lost] = []
        self._estimated: dict[int, Currents] = {}  # by row
        self._latest: dict[tuple[int, Terminal], complex] = {}  # in an earlier round of this period
        self._supply: _Supply | None = None  # if the way to the reference bus is lost
        self._grounded = True
        self._steady = True  # the sun, in the last period and in this one so far

    def begin(
        self,
        view: View,
        lost: Sequence[Line],
        path: Path | None,
        flows: Mapping[FlowKey, complex],
        plan: Plan | None,
        oldest: float,
    ) -> list[Degradation]:
        """`flows` are measured. Boundaries from before `oldest` are not trusted."""
        self._lost, self._supply, degradations, count = [], None, [], circuit.size(view)
        self._leeway *= bool(lost)
        self._grounded = path is None or path.grounded
        upstream = {line.far_end(view.id) for line in lost if path and line.row == path.row}
        for line in lost:
            if view.phases and not line.coupling:  # the neighbour's config alone has it
                degradations.append((Cause.BLIND, line.row))
                continue
            agreed = self._boundaries.get(line.row, Boundary(-inf))
            if len(agreed.volts) not in (0, count):  # the config has changed
                agreed = self._boundaries[line.row] = Boundary(-inf)
            measured = {key: flow for (row, key), flow in flows.items() if row == line.row}
            known = bool(measured) or agreed.time >= oldest
            degradations.append((Cause.STAND_IN if known else Cause.BLIND, line.row))
            if agreed.volts and path and line.far_end(view.id) in upstream:
                self._supply = _Supply([*(self._supply.lines if self._supply else ()), line], path)
                continue
            volts = agreed.volts or (plan.volts if plan else [1 + 0j] * count)
            currents = dict.fromkeys(circuit.ends(line, view.id)[0], 0j) | dict(agreed.currents)
            legs = _legs(_as_measured(currents, measured, volts), volts, self._grounded)
            share, exposure = agreed.traffic / max(len(legs), 1), agreed.exposure
            draws = []
            for leg in legs:
                power = _power(leg)
                latest = self._latest.get((line.row, leg.terminal), power)
                sigma, jump = max(share, abs(power)), 0j
                if self._steady and exposure.unsteady < sigma:
                    sigma, jump = exposure.unsteady, exposure.spare
                draws.append(
                    Draw(leg, sigma * (not measured), 0j, power - latest, jump * (not measured))
                )
            self._lost.append(_Lost(line.row, volts, draws))
        return degradations

    def add_to(self, seen: Observation) -> Observation:
        draws = [*seen.draws, *(draw for own in self._lost for draw in own.draws)]
        sources = [self._equivalent(self._supply)] if self._supply else seen.sources
        return seen._replace(draws=draws, sources=sources)

    def surprised(self, above: Posterior) -> bool:
        """Whether the estimate took a lost side for steady, and the sun has proved not to be."""
        surprised = (
            self._steady and bool(self._lost and above.moments) and abs(above.sun) > STEADY_SUN
        )
        self._steady &= not surprised
        return surprised

    def build(self, view: View, bias: Mapping[Terminal, float], estimate: Estimate | None) -> Model:
        """The estimate's last draws are the stand-ins'."""
        changes = iter(estimate.draws[len(loads_of(view)) :] if estimate else ())
        solved, source, loads, self._estimated = view, None, [], {}
        for row, volts, draws in self._lost:
            found = [next(changes, 0j) for _ in draws]
            if spare := next((own.jump for own in draws if own.jump), 0j):
                found = _reverted(found, spare)
            powers = [
                (own.load.terminal, _power(own.load) + s)
                for own, s in zip(draws, found, strict=True)
            ]
            self._latest |= {(row, terminal): power for terminal, power in powers}
            loads += [Load(terminal, power.real, power.imag) for terminal, power in powers]
            self._estimated[row] = circuit.summed(
                entry for key, power in powers for entry in circuit.drawn([key], power, volts)
            )
            solved = self._protect(solved, row, bias, measured=bool(estimate))
        if self._supply:
            solved, source = self._supplied(solved, self._supply, estimate)
        return Model(view, _with_more(solved, loads), source, loads)

    def relax(self, solved: View, answer: Answer) -> None:
        """Widen a lower voltage limit that cannot be met: voltages sag as loads grow.

        An upper limit stays if the solve found the least violation, which is to curtail all it can.
        """
        if not self._lost or answer.status == "optimal":
            return
        volts, shortfall = circuit.phasors(answer), 0.0
        for band in circuit.bands(solved) if answer.status == "infeasible" else ():
            shortfall = max(shortfall, band.v_min - abs(across(volts, band.terminal)) / band.base)
        if shortfall > 0 or answer.status == "not_converged":
            self._leeway = min(max(self._leeway * LEEWAY_GROWTH, LEEWAY) + shortfall, 1.0)

    def remember(self, answer: Answer, plan: Plan, estimator: Estimator, now: float) -> None:
        """Only a line to another node can be lost."""
        sun = estimator.above.sun
        self._latest, self._steady = {}, abs(sun) <= STEADY_SUN
        for row in self._estimated.keys() & self._boundaries.keys():
            if self._boundaries[row].volts:
                self._boundaries[row] = self._boundaries[row].moved_on(self._estimated[row], sun)
        for far in (far for far in estimator.greetings if far not in estimator.hosted):
            port, beyond = estimator.ports[far], estimator.subtrees.get(far)
            volts = plan.real_volts()
            for line in port.lines:
                old = self._boundaries.get(line.row, Boundary(now))
                # If the answer is not optimal, its prices are those of the violations.
                price = _price(answer, volts) if answer.status == "optimal" else old.price
                new = Boundary(now, plan.currents(line.row), volts, price)
                exposure = beyond.exposure if beyond else new.exposure
                exposure = exposure._replace(reach=exposure.reach or port.impedance)
                traffic = abs(beyond.totals.traffic) / len(port.lines) if beyond else 0.0
                new = new._replace(exposure=exposure, traffic=traffic)
                if beyond and beyond.rooms and len(old.volts) == len(volts):
                    # They are the rooms of the plan before this one.
                    rooms = by_terminal(beyond.rooms, old.volts, self._grounded)
                    old = old._replace(rooms=rooms, exposure=exposure)
                    rooms = old.rooms_at(new.currents, volts)
                else:
                    _, _, low, high, _ = estimator.greetings[far]
                    rooms = by_terminal(
                        list(_far_rooms(plan, line.row, low, high)), volts, self._grounded
                    )
                self._boundaries[line.row] = new._replace(rooms=rooms)

    def _protect(
        self, view: View, row: int, bias: Mapping[Terminal, float], measured: bool
    ) -> View:
        """Narrow the bands, so that the lost side keeps to its own."""
        agreed = self._boundaries.get(row)
        if not agreed or not agreed.volts:
            return view
        rooms = agreed.rooms_at(self._estimated[row], agreed.volts)
        leeway = self._leeway + (0.0 if measured else LEEWAY)
        bands = {frozenset(band.terminal): band for band in circuit.bands(view)}
        for terminal, (_, down, up) in sorted(rooms.items()):
            vm = abs(across(agreed.volts, terminal)) or 1.0
            band = bands.get(frozenset(terminal), Band(terminal, 0.0, inf, vm))
            vm = (vm - bias.get(band.terminal, 0.0)) / band.base
            least = min(LEEWAY, band.v_max - band.v_min)
            high = min(band.v_max, max(vm + up + leeway, band.v_min + least))
            low = max(band.v_min, min(vm - down - leeway, high - least))
            if low > band.v_min or high < min(band.v_max, 2 * vm):
                bands[frozenset(terminal)] = band._replace(v_min=low, v_max=high)
        return circuit.with_bands(view, list(bands.values()))

    def _agreed(self, supply: _Supply) -> Boundary:
        """Of all the supply's lines together."""
        each = [self._boundaries[line.row] for line in supply.lines]
        currents = circuit.summed(entry for own in each for entry in own.currents.items())
        return each[0]._replace(currents=currents)

    def _equivalent(self, supply: _Supply) -> Source:
        """Thevenin's, which reproduces the agreed voltages and currents."""
        agreed = self._agreed(supply)
        conductors = tuple(sorted(agreed.currents))
        rows = [[supply.path.admittance[i][j] for j in conductors] for i in conductors]
        drops = circuit.drops(rows, dict(enumerate(agreed.currents[k] for k in conductors)))
        volts = [agreed.volts[k] - drop for k, drop in zip(conductors, drops, strict=True)]
        magnitudes, angles = zip(*map(cmath.polar, volts), strict=True)
        return Source(conductors, magnitudes, angles, admittance_of(rows))

    def _supplied(
        self, view: View, supply: _Supply, estimate: Estimate | None
    ) -> tuple[View, View | None]:
        """Return the view with the source, and a hidden bus if the source needs one."""
        first, price = supply.lines[0], self._agreed(supply).price
        if estimate:
            price = complex(max(price.real, LEAST_PRICE_SHARE * supply.path.price), price.imag)
            for line in supply.lines:
                currents = {k: -own * (line is first) for k, own in estimate.supply.items()}
                old = self._boundaries[line.row]
                self._boundaries[line.row] = old._replace(currents=currents, volts=estimate.volts)
        source = self._equivalent(supply)
        if not view.phases:
            drawn = -self._agreed(supply).currents[0]
            hidden = _hidden_bus(view.id, first.row, source, drawn, price, supply.path.price)
            return view._replace(lines=view.lines + hidden.lines), hidden
        unit = Generator(0, -inf, inf, -inf, inf, Cost((0.0, price.real)), source=source)
        return view._replace(
            reference_angle=source.va[0], generators=(*view.generators, unit)
        ), None


def _power(load: Load) -> complex:
    return complex(load.p, load.q)


def _total(currents: Currents, volts: Phasors) -> complex:
    return sum((volts[k] * own.conjugate() for k, own in currents.items()), 0j)


def _reverted(changes: list[complex], spare: complex) -> list[complex]:
    """The other sensors tell far better whether the generators have reverted than by how much."""
    missing = -spare - sum(changes)
    if abs(missing) > REVERTED * abs(spare):
        return changes
    return [own + missing * abs(own) / sum(map(abs, changes)) for own in changes]


def _price(answer: Answer, volts: Phasors) -> complex:
    """The mean of the live phases'."""
    if not answer.conductors:
        return complex(answer.price_p, answer.price_q)
    each = zip(answer.conductors, volts, strict=True)
    prices = [complex(own.price_p, own.price_q) for own, v in each if abs(v) > LIVE]
    return sum(prices, 0j) / max(len(prices), 1)


def _with_more(view: View, more: Iterable[Load]) -> View:
    if not (more := list(more)):
        return view
    return with_loads(view, [*loads_of(view), *more])


def _into(source: Source, volts: Phasors) -> Currents:
    apart = [volts[k] - cmath.rect(vm, va) for k, vm, va in zip(*source[:3], strict=True)]
    currents = circuit.times(rows_of(source.admittance, len(apart)), apart)
    return dict(zip(source.conductors, currents, strict=True))


def _as_measured(
    currents: dict[int, complex], flows: Mapping[tuple[int, ...], complex], volts: Phasors
) -> Currents:
    """A total's difference from the currents is shared equally among its phases."""
    for conductors, flow in flows.items():
        live = [k for k in conductors if abs(volts[k]) > LIVE]
        missing = flow - _total({k: currents.get(k, 0j) for k in conductors}, volts)
        for k in live:
            currents[k] = currents.get(k, 0j) + (missing / len(live) / volts[k]).conjugate()
    return currents


def _legs(currents: Currents, volts: Phasors, grounded: bool) -> list[Load]:
    """Loads that draw these currents. None has a neutral's voltage alone, which is near zero."""
    live = [k for k in sorted(currents) if abs(volts[k]) > LIVE]
    if not live:
        return []
    back = GROUND if grounded or len(live) < 2 else live.pop()
    legs = {(k, back): currents[k] for k in live}
    for k in sorted(currents.keys() - {*live, back}):
        legs[live[0], k] = -currents[k]
        legs[live[0], back] += currents[k]
    powers = {key: across(volts, key) * current.conjugate() for key, current in legs.items()}
    return [Load(key, own.real, own.imag) for key, own in powers.items() if across(volts, key)]


def _far_rooms(plan: Plan, row: int, low: float, high: float) -> Iterator[Room]:
    """Of a neighbour that has told no more than its band. It is taken to share the bias."""
    bias = sum(own for (_, back), own in plan.bias.items() if back == GROUND)
    bias /= max(sum(back == GROUND for _, back in plan.bias), 1)
    for volts in circuit.far_phasors(plan.flows[row][1]):
        if abs(volts) > LIVE:
            yield Room(cmath.phase(volts), abs(volts) + bias - low, high - abs(volts) - bias)


def _hidden_bus(
    bus: int, row: int, source: Source, current: complex, price: complex, reference_price: float
) -> View:
    """A balanced source that sells the agreed current at the agreed price."""
    (vm,), (va,) = source.vm, source.va
    impedance = 1 / (rows_of(source.admittance, 1)[0][0] or 1.0)
    power = cmath.rect(vm, va) * current.conjugate()
    size = max(abs(power), min(SOURCE_DROP / abs(impedance), 1.0))
    curvature = (max(abs(reference_price), abs(price.real)) or 1.0) / (2 * size)

    def cost(centre: float, price: float) -> Cost:
        return Cost((curvature * centre**2, price - 2 * curvature * centre, curvature))

    reach = SOURCE_REACH * size
    generator = Generator(
        0,
        *(power.real - reach, power.real + reach, power.imag - reach, power.imag + reach),
        cost(power.real, price.real),
        cost(power.imag, price.imag),
    )
    label = MAX_ID - row
    tie = Line(row, label, bus, impedance.real, impedance.imag)
    return View(label, 0.0, 0.0, 0.0, 0.0, vm, vm, va, (generator,), (tie,))
