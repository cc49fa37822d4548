"""Finding the phase that a house is really on. Utilities' records have many on the wrong one."""

from collections.abc import Mapping

from edgeopf.node.conductors import with_loads
from edgeopf.node.feedback import circuit
from edgeopf.view import GROUND, Terminal, View

ENOUGH = 20.0  # twice the log-likelihood: odds of 22,000 to 1
MEMORY = 0.9  # the share of the evidence that lasts into the next period


class Wiring:
    """A house is a bus's only sensor, and the loads and all the generators at its terminal."""

    def __init__(self) -> None:
        self.move: tuple[Terminal, Terminal] | None = (
            None  # from the config's place to the real one
        )
        self._evidence: dict[Terminal, float] = {}  # for each other place, from earlier periods

    def apply(
        self, view: View, voltages: Mapping[Terminal, float]
    ) -> tuple[View, Mapping[Terminal, float]]:
        """The view and the readings with the house where it really is."""
        if not self.move:
            return view, voltages
        stated, real = self.move
        if not view.phases or max(real) >= circuit.size(view) or voltages.keys() - {stated}:
            self.move = None  # the config has changed
            return view, voltages
        loads = [
            load._replace(terminal=real) if load.terminal == stated else load
            for load in view.phases.loads
        ]
        generators = tuple(
            unit._replace(terminals=(real,)) if unit.terminals == (stated,) else unit
            for unit in view.generators
        )
        view = with_loads(view._replace(generators=generators), loads)
        return view, dict.fromkeys([real], voltages[stated]) if voltages else {}

    def other_places(self, view: View, home: Terminal) -> list[Terminal]:
        """Where the house at the sensor's terminal could be instead."""
        first, second = home
        phases = view.phases.sequence if view.phases else ()
        alone = all(unit.terminals == (home,) for unit in view.generators)
        if not alone or first not in phases or (second != GROUND and second in phases):
            return []
        return [(k, second) for k in phases if k != first]

    def suspicion(self, scores: Mapping[Terminal, float]) -> float:
        best = max(self._with(scores).values(), default=0.0)
        return best * (best > ENOUGH)

    def convict(self, home: Terminal, scores: Mapping[Terminal, float]) -> None:
        evidence = self._with(scores)
        stated, real = self.move[0] if self.move else home, max(evidence, key=evidence.__getitem__)
        self.move, self._evidence = (stated, real) if real != stated else None, {}

    def end_period(self, scores: Mapping[Terminal, float]) -> None:
        self._evidence |= self._with(scores)

    def _with(self, scores: Mapping[Terminal, float]) -> dict[Terminal, float]:
        return {
            place: max(MEMORY * self._evidence.get(place, 0.0) + score, 0.0)
            for place, score in scores.items()
        }
