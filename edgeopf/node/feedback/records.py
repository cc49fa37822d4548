"""What a bus puts into the state estimate, and what it gets out. All is in per unit."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from edgeopf.node.feedback.circuit import Phasors
from edgeopf.node.feedback.wiring import Move
from edgeopf.view import Load, Source, Terminal

FlowKey = tuple[int, tuple[int, ...]]  # a line's row, and the conductors whose power is summed


class LineMemory(NamedTuple):
    """What the last estimate showed of the lines to the parent."""

    row: int = -1
    error: float = 0.0  # the real voltage drop over the model's, less 1
    drop: Phasors = ()  # the model's, on each of their conductors here
    taps: Sequence[float] = ()  # by line, of a regulator: the real voltage over the model's, less 1


class Draw(NamedTuple):
    """A load or a stand-in, as it is expected."""

    load: Load
    sigma: float  # of P and of Q, beside the error that all loads share
    common: complex = 0j  # the sigma of that error
    offset: complex = 0j  # its power less that in the latest correction
    jump: complex = 0j  # the sigma of one more error, in that direction


class Output(NamedTuple):
    terminals: Sequence[Terminal]
    power: complex
    sigma: float
    known: bool  # if not, its error is none of the model's: it will get a new set-point


class Reading(NamedTuple):
    value: complex
    believed: bool
    base: float = 1.0  # of a voltage


class Observation(NamedTuple):
    """All that a bus knows of its own state when a round begins."""

    volts: Phasors  # of the last plan; empty if there is none
    voltages: Mapping[Terminal, Reading]
    flows: Mapping[FlowKey, Reading]  # leaving the bus
    draws: Sequence[Draw]
    outputs: Sequence[Output]
    sources: Sequence[Source]
    line: LineMemory
    regulated: bool  # its lines to the parent have a tap changer whose steps are not reported
    moves: Sequence[Move]  # that its houses may need
    grounded: bool  # if not, a flow by phase is taken against the star point of the phases


class Residual(NamedTuple):
    error: complex  # the reading less what all else implies
    sigma: float  # of that difference
    score: float  # the squared normalised residual; of P and Q together
    misfit: complex  # the reading less its estimate


class Estimate(NamedTuple):
    volts: Phasors
    bias: Phasors  # the part of `volts` that the model lacks, at the estimated loads and sources
    change: Phasors  # the part that is owed to new values of those, against the latest correction
    draws: Sequence[complex]  # to add to each
    sources: Sequence[float]  # the magnitudes of their voltages
    supply: Mapping[int, complex]  # the currents from them, by conductor
    line: LineMemory
    voltages: Mapping[Terminal, Residual]
    flows: Mapping[FlowKey, Residual]
    load_scores: Sequence[float]  # for each draw
    phase_scores: Mapping[Move, float]  # by how much each move explains the measurements better
