"""What two neighbours tell each other about their lines, and what follows from it.

Both ends apply `settle` to the same two handshakes, so they solve with the same lines.
"""

from collections.abc import Iterator, Mapping
from math import isnan
from struct import Struct
from typing import NamedTuple

from edgeopf._core.wire import WireError
from edgeopf.node.config.elements import LINE
from edgeopf.view import Line

MAX_UNKNOWN_LINES = 8  # of those that a neighbour alone has, so that it cannot flood the log
_HEAD = Struct("<8sQd")  # method, iteration limit or 0, base power
_LINE = Struct("<IQQ9d?2dBd")  # a Line, the switch, and an input's rating or 0

# A switch's state, in rising order of precedence.
CLOSED_BY_CONFIG, OPEN_BY_CONFIG, CLOSED_BY_INPUT, OPEN_BY_INPUT = range(4)


class LineState(NamedTuple):
    line: Line  # as in the config
    switch: int
    rating: float = 0.0  # from an input; 0 if there is none

    def join(self, other: "LineState") -> Line | None:
        """The line as both ends will solve it, or None if it is open."""
        if max(self.switch, other.switch) in (OPEN_BY_CONFIG, OPEN_BY_INPUT):
            return None
        ratings = [rating for rating in (self.rating, other.rating) if rating]
        return self.line._replace(rating=min(ratings)) if ratings else self.line


class Handshake(NamedTuple):
    method: str
    max_iterations: int
    base_mva: float
    lines: Mapping[int, LineState]

    def encode(self) -> bytes:
        head = _HEAD.pack(self.method.encode(), self.max_iterations, self.base_mva)
        lines = (_LINE.pack(*own.line[:-1], own.switch, own.rating) for own in self.lines.values())
        return b"".join([head, *lines])

    @classmethod
    def decode(cls, payload: bytes) -> "Handshake":
        if len(payload) < _HEAD.size or (len(payload) - _HEAD.size) % _LINE.size:
            raise WireError("malformed", f"a handshake of {len(payload)} bytes")
        method, max_iterations, base_mva = _HEAD.unpack_from(payload)
        lines = {}
        for *fields, switch, rating in _LINE.iter_unpack(payload[_HEAD.size :]):
            if any(map(isnan, (*fields, rating, base_mva))):
                raise WireError("non_finite", "a handshake with a NaN")
            if switch > OPEN_BY_INPUT or rating < 0:
                raise WireError("malformed", "a handshake with a switch or rating out of range")
            lines[fields[0]] = LineState(Line(*fields), switch, rating)
        return cls(method.rstrip(b"\0").decode("ascii", "replace"), max_iterations, base_mva, lines)


class Settlement(NamedTuple):
    """The lines that are closed, by row, and how the two ends disagree."""

    agreed: dict[int, Line]
    disputed: dict[int, Line]
    errors: tuple[str, ...]


def settle(mine: Handshake, theirs: Handshake | None, neighbour: str) -> Settlement:
    """`theirs` is None if the neighbour was never heard; then this end's data count."""
    theirs = theirs or mine
    errors = [
        f"{key} is {here!r} here and {there!r} at {neighbour}"
        for key, here, there in zip(Handshake._fields[:3], mine, theirs, strict=False)
        if here != there
    ]
    compatible = not errors
    agreed: dict[int, Line] = {}
    disputed: dict[int, Line] = {}
    for row, own in mine.lines.items():
        other = theirs.lines.get(row)
        if other is None:
            errors.append(f"line {row} is missing from the config of {neighbour}")
        elif compatible:
            differences = _differences(own.line, other.line, mine.base_mva)
            errors += [f"line {row}: {text} at {neighbour}" for text in differences]
        if line := own.join(other or own):
            same = compatible and other is not None and other.line == own.line
            (agreed if same else disputed)[row] = line
    for row in sorted(theirs.lines.keys() - mine.lines.keys())[:MAX_UNKNOWN_LINES]:
        errors.append(f"line {row} is in the config of {neighbour}, and missing here")
        if line := theirs.lines[row].join(theirs.lines[row]):
            disputed[row] = line
    return Settlement(agreed, disputed, tuple(errors))


def _differences(mine: Line, theirs: Line, base_mva: float) -> Iterator[str]:
    if mine == theirs:
        return
    fields = {field.attribute: field for field in LINE}
    for name, here, there in zip(Line._fields, mine[:-1], theirs[:-1], strict=False):
        if here != there and name in fields:
            key, scale = fields[name].key, fields[name].scale(base_mva)
            yield f"{key} is {here * scale:.15g} here and {there * scale:.15g}"
        elif here != there:
            yield f"{name} is {here} here and {there}"
