"""What two neighbours tell each other about their lines, and what follows from it.

Both ends apply `settle` to the same two handshakes, so they solve with the same lines.
"""

from collections.abc import Iterator, Mapping
from math import isnan
from struct import Struct, pack
from typing import NamedTuple
from zlib import crc32

from edgeopf._core import wire
from edgeopf._core.wire import WireError
from edgeopf.node.config.elements import LINE
from edgeopf.node.equipment import Regulator, at_tap
from edgeopf.view import Line

MAX_UNKNOWN_LINES = 8  # of those that a neighbour alone has, so that it cannot flood the log
_HEAD = Struct("<8sQdB")  # method, iteration limit or 0, base power, version of agents' messages
_LINE = Struct("<IQQ9d?2dBdd?I")  # a Line but for its coupling, and the rest of a LineState
_STATE_FIELDS = 5

# A switch's state, in rising order of precedence.
CLOSED_BY_CONFIG, OPEN_BY_CONFIG, CLOSED_BY_INPUT, OPEN_BY_INPUT = range(4)


class LineState(NamedTuple):
    line: Line  # as in the config
    switch: int
    rating: float = 0.0  # from an input, for each conductor of a line with phases; or 0
    tap: float = 0.0  # from an input; or 0
    tapped: bool = False  # the regulator's winding is at this end, whose input takes precedence
    digest: int = 0  # in a neighbour's, it stands for the coupling and the regulator
    regulator: Regulator | None = None

    def fingerprint(self) -> int:
        """The digest of this node's own line: 0 for a balanced one without a regulator."""
        numbers: list[float] = [*self.regulator[:-1]] if self.regulator else []
        if coupling := self.line.coupling:
            at_from, at_to, (g, b), ratings = coupling
            numbers += [len(at_from), *at_from, *at_to, *g, *b, *ratings]
        return crc32(pack(f"<{len(numbers)}d", *(number + 0.0 for number in numbers)))  # no -0

    def agreed_tap(self, other: "LineState") -> float:
        if not self.regulator:
            return 0.0
        given = [(own.tapped, own.tap) for own in (self, other) if own.tap]
        if not given:
            return self.regulator.tap
        return max(self.regulator.tap_min, min(max(given)[1], self.regulator.tap_max))

    def join(self, other: "LineState") -> Line | None:
        """The line as both ends will solve it, or None if it is open."""
        if max(self.switch, other.switch) in (OPEN_BY_CONFIG, OPEN_BY_INPUT):
            return None
        line = self.line
        if self.regulator:
            line = at_tap(line, self.regulator, self.agreed_tap(other))
        if not (rating := min(filter(None, (self.rating, other.rating)), default=0.0)):
            return line
        if coupling := line.coupling:
            ratings = (rating,) * len(coupling.from_conductors + coupling.to_conductors)
            return line._replace(coupling=coupling._replace(ratings=ratings))
        return line._replace(rating=rating)


class Handshake(NamedTuple):
    method: str
    max_iterations: int
    base_mva: float
    lines: Mapping[int, LineState]
    message_version: int = wire.VERSION

    def encode(self) -> bytes:
        settings = self.method.encode(), self.max_iterations, self.base_mva, self.message_version
        lines = (
            _LINE.pack(*own.line[:-1], *own[1:_STATE_FIELDS], own.fingerprint())
            for own in self.lines.values()
        )
        return b"".join([_HEAD.pack(*settings), *lines])

    @classmethod
    def decode(cls, payload: bytes) -> "Handshake":
        if len(payload) < _HEAD.size or (len(payload) - _HEAD.size) % _LINE.size:
            raise WireError("malformed", f"a handshake of {len(payload)} bytes")
        method, max_iterations, base_mva, version = _HEAD.unpack_from(payload)
        lines = {}
        for fields in _LINE.iter_unpack(payload[_HEAD.size :]):
            state = LineState(Line(*fields[:-_STATE_FIELDS]), *fields[-_STATE_FIELDS:])
            if any(map(isnan, (*fields, base_mva))):
                raise WireError("non_finite", "a handshake with a NaN")
            if state.switch > OPEN_BY_INPUT or min(state.rating, state.tap) < 0:
                raise WireError("malformed", "a handshake with a line's state out of range")
            lines[state.line.row] = state
        name = method.rstrip(b"\0").decode("ascii", "replace")
        return cls(name, max_iterations, base_mva, lines, version)


class Settlement(NamedTuple):
    """The lines that are closed, by row, and how the two ends disagree."""

    agreed: dict[int, Line]
    disputed: dict[int, Line]
    errors: tuple[str, ...]
    taps: dict[int, float]  # of the lines that have a regulator


def settle(mine: Handshake, theirs: Handshake | None, neighbour: str) -> Settlement:
    """`theirs` is None if the neighbour was never heard; then this end's data count."""
    theirs = theirs or mine
    errors = [
        f"{key} is {here!r} here and {there!r} at {neighbour}"
        for key, here, there in zip(Handshake._fields, mine, theirs, strict=True)
        if key != "lines" and here != there
    ]
    compatible = not errors
    agreed: dict[int, Line] = {}
    disputed: dict[int, Line] = {}
    taps = {}
    for row, own in mine.lines.items():
        other, same = theirs.lines.get(row), False
        if other is None:
            errors.append(f"line {row} is missing from the config of {neighbour}")
        elif compatible:
            differences = [] if other is own else list(_differences(own, other, mine.base_mva))
            errors += [f"line {row}: {text} at {neighbour}" for text in differences]
            same = not differences
        if line := own.join(other or own):
            (agreed if same else disputed)[row] = line
        if own.regulator:
            taps[row] = own.agreed_tap(other or own)
    for row in sorted(theirs.lines.keys() - mine.lines.keys())[:MAX_UNKNOWN_LINES]:
        errors.append(f"line {row} is in the config of {neighbour}, and missing here")
        if line := theirs.lines[row].join(theirs.lines[row]):
            disputed[row] = line
    return Settlement(agreed, disputed, tuple(errors), taps)


def _differences(mine: LineState, theirs: LineState, base_mva: float) -> Iterator[str]:
    if mine.fingerprint() != theirs.digest:
        yield "its conductors, admittance, ratings or regulator differ from those"
    fields = {field.attribute: field for field in LINE}
    for name, here, there in zip(Line._fields, mine.line[:-1], theirs.line[:-1], strict=False):
        if here != there and name in fields:
            key, scale = fields[name].key, fields[name].scale(base_mva)
            yield f"{key} is {here * scale:.15g} here and {there * scale:.15g}"
        elif here != there:
            yield f"{name} is {here} here and {there}"
