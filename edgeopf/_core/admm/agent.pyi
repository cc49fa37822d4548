from typing import TypeAlias

from edgeopf._core.agent import Agent

# The voltage and current aimed at, their two weights, and the offer.
BusTarget: TypeAlias = tuple[complex, complex, float, float, complex]

class AdmmAgent(Agent):
    def subproblem(self) -> tuple[float, BusTarget]:
        """The last x-update's cost scale and target, for tests and benchmarks of the kernel."""
