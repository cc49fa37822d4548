from collections.abc import Sequence

from edgeopf.grid.feeder import Element, Feeder, Phasors

class Wiring:
    bus_of: list[int]
    live: set[int]
    buses: list[tuple[int, ...]]
    is_whole_branch: list[bool]
    def __init__(self, feeder: Feeder) -> None: ...
    def buses_at(self, nodes: Sequence[int]) -> tuple[int, ...]: ...
    def common_mode(self, buses: tuple[int, ...], bank: list[Element]) -> Phasors: ...
