from numpy import complex128
from numpy.typing import NDArray

from edgeopf._core.packed import Packed
from edgeopf.view import View

class Equations:
    views: Packed[View]
    size: int
    line_count: int
    island_count: int
    def __init__(self, views: Packed[View]) -> None: ...
    def ends(self) -> list[tuple[int, int]]: ...
    def islands(self) -> list[int]: ...
    def held(self) -> list[int]: ...
    def currents(
        self, volts: NDArray[complex128]
    ) -> tuple[NDArray[complex128], NDArray[complex128]]: ...
