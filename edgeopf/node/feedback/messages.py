"""The state estimator's records. docs/protocol.md has their layouts."""

from collections.abc import Iterable, Sequence
from struct import pack, unpack
from typing import NamedTuple, Self

from edgeopf._core.estimate.front import LARGEST, down_bytes, in_range, up_bytes
from edgeopf._core.wire import WireError
from edgeopf.view import MAX_CONDUCTORS

# A sensor is at fault only if that explains the measurements this much better than a wrong load:
# e times as likely, and by more than the linearisation's error.
SCORE_LEAD, SCORE_RATIO = 2.0, 1.02
WRONG_LOAD_SCORE = 25.0  # five sigmas
PHASE_SHARE = 0.5  # of another suspect's score, at which a wrong phase is the likelier fault


class Greeting(NamedTuple):
    """What a bus first tells each neighbour in a round."""

    distance: float  # from the reference bus, as the sum of |z|; LARGEST if it is unknown
    supply: float  # the row of a line to its parent, or -1
    v_min: float
    v_max: float
    derating: Sequence[float]  # share of its rating that each line between the two gives up

    def encode(self) -> bytes:
        return pack_numbers([*self[:-1], *self.derating])

    @classmethod
    def decode(cls, payload: bytes, lines: int) -> Self:
        numbers = unpack_numbers(payload, 4 + lines)
        return cls._make([*numbers[:4], numbers[4:]])


class Room(NamedTuple):
    """How far the voltage of one phase may move from the last plan, within the bands beyond."""

    angle: float  # tells the phase, also through a transformer
    down: float
    up: float


class Totals(NamedTuple):
    """Sums over a subtree."""

    traffic: float = 0.0  # the sizes of all loads and outputs
    voltages: float = 0.0  # how many are measured
    flows: float = 0.0  # how many are measured
    new_sensors: float = 0.0  # voltages that were not in the last estimates
    surprise: float = 0.0  # by how much the outputs differ from the last answer's
    controlled: float = 0.0  # buses that measure their voltage and have a generator that can move
    available: float = 0.0  # the generators' upper limits of P, as far as they are finite
    was_available: float = 0.0  # the same in the last plan


class Exposure(NamedTuple):
    """What would matter to the parent, were the sender's node to fail."""

    reach: complex = 0j  # the impedance from the parent to the node's farthest generator, or 0
    spare: complex = 0j  # what the node's generators would add to their outputs on reverting
    available: float = 0.0  # their active power then
    unsteady: float = 0.0  # the sigma of the subtree's draw from period to period, in steady sun


class Subtree(NamedTuple):
    """What a bus tells its parent about itself and all beyond it."""

    totals: Totals
    loops: float  # the XOR of a hash of each line outside the tree: 0 unless one leads out of it
    loop_traffic: float  # the sum of those lines' currents
    exposure: Exposure
    rooms: Sequence[Room]  # of the buses that no other node would then protect
    demand: Sequence[complex] = ()  # the currents from the parent's conductors, but for errors
    equations: bytes = b""  # both are empty if the subtree has no model

    def encode(self) -> bytes:
        head = [*self.totals, self.loops, self.loop_traffic, *parts(self.exposure[:2])]
        rooms = (number for room in self.rooms for number in room)
        head += [*self.exposure[2:], len(self.rooms)]
        return pack_numbers([*head, *rooms, *parts(self.demand)]) + self.equations

    @classmethod
    def decode(cls, payload: bytes, conductors: int) -> Self:
        start = len(Totals._fields) + 9
        head = unpack_numbers(payload[: 8 * start], start)
        *totals, loops, traffic, r, x, p, q, available, unsteady, count = head
        if count not in range(MAX_CONDUCTORS**2):
            raise WireError("malformed", f"a subtree with {count} phases")
        middle = start + 3 * int(count)
        end = middle + 2 * conductors * (len(payload) > 8 * middle)
        numbers = unpack_numbers(payload[8 * start : 8 * end], end - start)
        rooms = [Room(*numbers[k : k + 3]) for k in range(0, middle - start, 3)]
        equations = _checked(payload[8 * end :], up_bytes(conductors) * (end > middle))
        demand = joined(numbers[middle - start :])
        exposure = Exposure(complex(r, x), complex(p, q), available, unsteady)
        return cls(Totals(*totals), loops, traffic, exposure, rooms, demand, equations)


class Posterior(NamedTuple):
    """What a bus tells a child once it has its own estimate."""

    measured: float  # 1 if anything in the tree is
    again: float = 0.0  # 1 if there is no estimate, and another round would make one
    traffic: float = 0.0  # of the whole tree
    sun: float = LARGEST  # the relative change of its available power, if it has any
    moments: bytes = b""  # of the unknowns that the two share; empty if there is no estimate

    def encode(self) -> bytes:
        return pack_numbers(self[:-1]) + self.moments

    @classmethod
    def decode(cls, payload: bytes, conductors: int) -> Self:
        measured, again, traffic, sun = unpack_numbers(payload[:32], 4)
        moments = _checked(payload[32:], down_bytes(conductors) * (len(payload) > 32))
        return cls(measured, again, traffic, sun, moments)


class Verdict(NamedTuple):
    """The largest of each score in a part of the tree, and the bus that has it."""

    sensor: float = 0.0  # the squared normalised residual of a voltage or a flow
    sensor_bus: float = 0.0
    load: float = 0.0  # the same for a load
    load_bus: float = 0.0
    phase: float = 0.0  # the evidence that a house is on another phase
    phase_bus: float = 0.0
    moved: float = 0.0  # 1 if the estimate has changed a correction by more than noise would
    ahead: float = 0.0  # 1 if an agent has started before its bus's estimate

    def join(self, other: "Verdict") -> "Verdict":
        pairs = (max(self[k : k + 2], other[k : k + 2]) for k in (0, 2, 4))
        return Verdict(*(n for pair in pairs for n in pair), *map(max, self[6:], other[6:]))

    @property
    def wrong_phase(self) -> int | None:
        found = self.phase > PHASE_SHARE * max(self.sensor, self.load, 0.0)
        return int(self.phase_bus) if found else None

    @property
    def bad_sensor(self) -> int | None:
        found = self.sensor > SCORE_RATIO * self.load + SCORE_LEAD and self.wrong_phase is None
        return int(self.sensor_bus) if found else None

    @property
    def wrong_load(self) -> int | None:
        cleared = self.bad_sensor is None and self.wrong_phase is None
        return int(self.load_bus) if cleared and self.load > WRONG_LOAD_SCORE else None

    @property
    def blames(self) -> bool:
        return (self.wrong_phase, self.bad_sensor, self.wrong_load) != (None, None, None)


def parts(numbers: Iterable[complex]) -> list[float]:
    return [part for number in numbers for part in (number.real, number.imag)]


def joined(numbers: Sequence[float]) -> list[complex]:
    return list(map(complex, numbers[::2], numbers[1::2]))


def pack_numbers(numbers: Sequence[float]) -> bytes:
    """Little-endian doubles, cut to LARGEST; a NaN becomes LARGEST too."""
    payload = pack(f"<{len(numbers)}d", *numbers)
    if in_range(payload):
        return payload
    return pack_numbers([max(-LARGEST, min(LARGEST, number)) for number in numbers])


def unpack_numbers(payload: bytes, count: int) -> tuple[float, ...]:
    return unpack(f"<{count}d", _checked(payload, 8 * count))


def _checked(payload: bytes, length: int) -> bytes:
    if len(payload) != length:
        raise WireError("malformed", f"a record of {len(payload)} bytes, where {length} belong")
    if not in_range(payload):
        raise WireError("non_finite", "a record with a number that is out of range")
    return payload
