from edgeopf.grid.case import Case

HUGE: float
TINY: float

class Survey:
    faults: dict[tuple[str, str, int], list[int]]
    other_costs: list[int]
    odd_islands: list[tuple[list[int], list[int], list[int], bool]]
    has_source: bool
    has_curves: bool
    def __init__(self, case: Case) -> None: ...
