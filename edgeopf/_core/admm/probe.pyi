from collections.abc import Sequence

from edgeopf._core.admm.agent import BusTarget
from edgeopf._core.agent import Agent
from edgeopf.view import View

class BusProblem(Agent):
    def __init__(
        self,
        view: View,
        cost_scale: float,
        target: BusTarget,
        voltage: complex,
        outputs: Sequence[complex],
    ) -> None: ...
    def solve(
        self, safely: bool = False, repeats: int = 1
    ) -> tuple[str, complex, list[complex], complex]: ...

def solve_line(
    view: View, values: Sequence[complex], weights: Sequence[float], offers: Sequence[complex]
) -> tuple[str, list[complex]]: ...
