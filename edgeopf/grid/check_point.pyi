from edgeopf._core.packed import Packed
from edgeopf.grid.check_equations import Equations
from edgeopf.view import Answer, Violation

ACCUMULATION: float

class Point:
    equations: Equations
    tolerance: float
    faults: list[Violation]
    largest_mismatch: float
    volts: bytearray
    injections: bytearray
    mismatches: bytearray
    flows: bytearray
    loading: bytearray
    scales: bytearray
    def __init__(self, equations: Equations, answers: Packed[Answer], tolerance: float) -> None: ...
    def evaluate(self) -> None: ...
    def check_generators(self) -> None: ...
    def check_reference_angles(self) -> None: ...
    def check_power_balance(self) -> None: ...
    def check_voltages(self) -> None: ...
    def check_lines(self) -> None: ...
