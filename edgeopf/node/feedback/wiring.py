"""Finding the phase that a house is really on. Utilities' records have many on the wrong one.

A house is a sensor on one phase of a three-phase bus, with the loads and generators there. The
estimate says how well it would fit each other phase. A single-phase inverter beside a three-phase
sensor needs no estimate: its readings follow one of the three.
"""

from collections.abc import Collection, Iterator, Mapping

from edgeopf.node.conductors import with_loads
from edgeopf.node.feedback import circuit
from edgeopf.view import Terminal, View

ENOUGH = 20.0  # twice the log-likelihood: odds of 22,000 to 1
MEMORY = 0.9  # the share of the evidence that lasts into the next period
AGREEMENT = 0.002  # p.u., the sigma of the difference between two sensors on one terminal

Move = tuple[Terminal, Terminal]  # from where a house is taken to be, to another place


class Wiring:
    def __init__(self) -> None:
        self.places: dict[Terminal, Terminal] = {}  # the real ones, by those of the config
        self.inverters: dict[int, Terminal] = {}  # the same by row, beside a three-phase sensor
        self._evidence: dict[Move, float] = {}  # from earlier periods
        self._misfits: dict[int, dict[Terminal, float]] = {}  # of those inverters, in each place
        self._readings: list[tuple[int, Terminal, dict[Terminal, float]]] = []

    def apply(
        self, view: View, voltages: Mapping[Terminal, float], doubled: Mapping[int, float]
    ) -> tuple[View, Mapping[Terminal, float]]:
        """The view and the readings with each house where it really is."""
        self._readings = [
            (unit.row, unit.terminals[0], {k: doubled[unit.row] - v for k, v in voltages.items()})
            for unit in view.generators
            if unit.row in doubled and unit.terminals[0] in voltages
        ]
        places, inverters = self.places, self.inverters
        if not places and not inverters:
            return view, voltages
        moved = {places.get(key, key): volts for key, volts in voltages.items()}
        outside = max(map(max, [*places.values(), *inverters.values()])) >= circuit.size(view)
        if not view.phases or outside or len(moved) < len(voltages):  # the config has changed
            self.places, self.inverters = {}, {}
            return view, voltages
        loads = [
            own._replace(terminal=places.get(own.terminal, own.terminal))
            for own in view.phases.loads
        ]
        generators = tuple(
            unit._replace(terminals=(real,))
            if len(unit.terminals) == 1
            and (real := inverters.get(unit.row) or places.get(unit.terminals[0]))
            else unit
            for unit in view.generators
        )
        return with_loads(view._replace(generators=generators), loads), moved

    def suspicion(self, scores: Mapping[Move, float]) -> float:
        best = max(self._with(scores).values(), default=0.0)
        return best * (best > ENOUGH)

    def convict(self, scores: Mapping[Move, float]) -> None:
        evidence = self._with(scores)
        home, real = max(evidence, key=evidence.__getitem__)
        stated = next((key for key, own in self.places.items() if own == home), home)
        self.places = {
            key: own for key, own in (self.places | {stated: real}).items() if key != own
        }
        self._evidence = {}

    def end_period(self, scores: Mapping[Move, float]) -> None:
        self._evidence |= self._with(scores)
        for row, stated, differences in self._readings:
            known = self._misfits.get(row, {})
            self._misfits[row] = misfits = {
                place: MEMORY * known.get(place, 0.0) + min((apart / AGREEMENT) ** 2, ENOUGH)
                for place, apart in differences.items()
            }
            best, home = min(misfits, key=misfits.__getitem__), self.inverters.get(row, stated)
            if misfits.get(home, 0.0) - misfits[best] > ENOUGH:
                self.inverters[row] = best
                if best == stated:
                    del self.inverters[row]

    def _with(self, scores: Mapping[Move, float]) -> dict[Move, float]:
        return {
            move: max(MEMORY * self._evidence.get(move, 0.0) + score, 0.0)
            for move, score in scores.items()
        }


def possible_moves(view: View, sensors: Collection[Terminal]) -> Iterator[Move]:
    """To each phase that has no sensor."""
    phases = view.phases.sequence if view.phases else ()
    free = [k for k in phases if all(k not in own for own in sensors)]
    for home in sensors:
        first, second = home
        there = (g.terminals for g in view.generators if any(first in t for t in g.terminals))
        if first in phases and second not in phases and all(own == (home,) for own in there):
            yield from ((home, (k, second)) for k in free)
