"""The state estimator's records. docs/protocol.md has their layouts."""

from collections.abc import Iterable, Sequence
from struct import pack, unpack
from typing import NamedTuple, Self

from edgeopf._core.wire import WireError
from edgeopf.node.feedback.gaussian import Block

# The unknowns that the two ends of a tree line share: the parent's voltage, the power that leaves
# the parent, and the relative errors that are common to all loads and to all impedances.
PARENT_VM, P, Q, LOAD_ERROR, IMPEDANCE_ERROR = range(SHARED := 5)
LARGEST = 1e60  # beyond any weight or price, and safe to multiply
_BLOCK = SHARED * (SHARED + 3) // 2


class Greeting(NamedTuple):
    """What a bus first tells each neighbour in a round."""

    distance: float  # from the reference bus, as the sum of |z|; LARGEST if it is unknown
    supply: float  # the row of the line to its parent, or -1
    v_min: float
    v_max: float
    derating: Sequence[float]  # share of its rating that each line between the two gives up

    def encode(self) -> bytes:
        return pack_numbers([*self[:-1], *self.derating])

    @classmethod
    def decode(cls, payload: bytes, lines: int) -> Self:
        numbers = unpack_numbers(payload, 4 + lines)
        return cls._make([*numbers[:4], numbers[4:]])


class Subtree(NamedTuple):
    """What a bus tells its parent about itself and all beyond it."""

    p: float  # leaving the parent, at the point of linearisation
    q: float
    traffic: float  # the sum of the sizes of all loads and outputs
    voltages: float  # how many are measured; negative if the subtree has no usable model
    flows: float  # how many are measured
    new_sensor: float  # 1 if one of those voltages was not in the last estimates
    surprise: float  # by how much the outputs differ from the last answer's
    loops: float  # the XOR of a hash of each line outside the tree: 0 unless one leads out of it
    loop_traffic: float  # the sum of those lines' flows
    controlled: float  # 1 if a bus there measures its voltage and has a generator that can move
    v_min: float  # the band of the bus's voltage that keeps the unprotected buses in theirs
    v_max: float
    equations: Block

    def encode(self) -> bytes:
        return pack_numbers([*self[:-1], *_flat(self.equations)])

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        return cls._make(_with_block(payload, len(cls._fields) - 1))


class Posterior(NamedTuple):
    """What a bus tells a child once it has its own estimate."""

    traffic: float  # of the whole tree; 0 if there is no estimate
    bias: float  # the parent's estimated voltage less the model's
    shared: Block

    def encode(self) -> bytes:
        return pack_numbers([*self[:-1], *_flat(self.shared)])

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        return cls._make(_with_block(payload, len(cls._fields) - 1))


NO_BLOCK = Block([[0.0] * (k + 1) for k in range(SHARED)], [0.0] * SHARED)


def pack_numbers(numbers: Iterable[float]) -> bytes:
    """Little-endian doubles, cut to LARGEST; a NaN becomes LARGEST too."""
    bounded = [max(-LARGEST, min(LARGEST, number)) for number in numbers]
    return pack(f"<{len(bounded)}d", *bounded)


def unpack_numbers(payload: bytes, count: int) -> tuple[float, ...]:
    if len(payload) != 8 * count:
        raise WireError("malformed", f"a record of {len(payload)} bytes, where {8 * count} belong")
    numbers = unpack(f"<{count}d", payload)
    if not all(abs(number) <= LARGEST for number in numbers):
        raise WireError("non_finite", "a record with a number that is out of range")
    return numbers


def _flat(block: Block) -> list[float]:
    return [*(entry for row in block.matrix for entry in row), *block.vector]


def _with_block(payload: bytes, count: int) -> list[float | Block]:
    numbers = iter(unpack_numbers(payload, count + _BLOCK))
    head = [next(numbers) for _ in range(count)]
    rows = [[next(numbers) for _ in range(k + 1)] for k in range(SHARED)]
    return [*head, Block(rows, list(numbers))]
