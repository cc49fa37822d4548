from collections.abc import Mapping, Sequence

from edgeopf._core.packed import Packed
from edgeopf.grid.case import Case, Matrix
from edgeopf.grid.survey import Survey
from edgeopf.view import Cost, Line, View

class Conversion:
    views: Packed[View]
    open_lines: Packed[Line]
    absent: tuple[list[int], list[int], list[int]]
    untied: list[int]
    def __init__(
        self,
        case: Case,
        survey: Survey,
        curves: Mapping[int, Cost],
        planes: Mapping[int, Sequence[tuple[float, float, float]]],
    ) -> None: ...

def with_loads(views: Packed[View], bus: Matrix, base_mva: float) -> Packed[View] | None: ...
