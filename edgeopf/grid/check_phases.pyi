from typing import NamedTuple

from edgeopf._core.packed import Packed
from edgeopf.grid.feeder import Phasors
from edgeopf.grid.feeder_problem import Inputs, Problem
from edgeopf.view import Answer, Violation

class PhaseFindings(NamedTuple):
    faults: list[Violation]
    mismatch: float
    inputs: Inputs
    volts: Phasors
    currents: Phasors
    supplied: Phasors
    drawn: Phasors

class PhaseCheck:
    inputs: Inputs
    def __init__(self, problem: Problem) -> None: ...
    def judge(self, answers: Packed[Answer]) -> PhaseFindings: ...
