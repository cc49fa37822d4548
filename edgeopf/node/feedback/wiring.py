"""Finding the phase that a house is really on. Utilities' records have many on the wrong one.

A house is a sensor on one phase of a three-phase bus, with the loads and generators there.
"""

from collections.abc import Collection, Iterator, Mapping

from edgeopf.node.conductors import with_loads
from edgeopf.node.feedback import circuit
from edgeopf.view import Terminal, View

ENOUGH = 20.0  # twice the log-likelihood: odds of 22,000 to 1
MEMORY = 0.9  # the share of the evidence that lasts into the next period

Move = tuple[Terminal, Terminal]  # from where a house is taken to be, to another place


class Wiring:
    def __init__(self) -> None:
        self.places: dict[Terminal, Terminal] = {}  # the real ones, by those of the config
        self._evidence: dict[Move, float] = {}  # from earlier periods

    def apply(
        self, view: View, voltages: Mapping[Terminal, float]
    ) -> tuple[View, Mapping[Terminal, float]]:
        """The view and the readings with each house where it really is."""
        places = self.places
        if not places:
            return view, voltages
        moved = {places.get(key, key): volts for key, volts in voltages.items()}
        outside = max(map(max, places.values())) >= circuit.size(view)
        if not view.phases or outside or len(moved) < len(voltages):  # the config has changed
            self.places = {}
            return view, voltages
        loads = [
            own._replace(terminal=places.get(own.terminal, own.terminal))
            for own in view.phases.loads
        ]
        generators = tuple(
            unit._replace(terminals=(places.get(unit.terminals[0], unit.terminals[0]),))
            if len(unit.terminals) == 1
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
