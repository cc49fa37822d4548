"""SunSpec register images, laid out by the model definitions that pysunspec2 ships."""

import json
import math
import struct
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

BASE = 40000
COMMON, NAMEPLATE, SETTINGS, STATUS, IMMEDIATE, VOLT_VAR = 1, 120, 121, 122, 123, 126
MEASUREMENTS, CAPACITY, CONTROLS = 701, 702, 704
STORAGE, DER_STORAGE, BATTERY = 124, 713, 802
_SIGNED = ("int", "sunssf", "pad")


class Point(NamedTuple):
    offset: int  # from BASE
    type: str
    size: int
    factor: str | None
    symbols: Mapping[str, int]
    writable: bool

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + self.size)

    def blank(self) -> list[int]:
        """The words that say "not implemented"."""
        if self.type == "float32":
            return [0x7FC0, 0]
        if self.type.startswith(_SIGNED):
            return [0x8000] + [0] * (self.size - 1)
        return [0 if self.type.startswith(("string", "acc")) else 0xFFFF] * self.size

    def unpack(self, words: Sequence[int]) -> int:
        data = struct.pack(f">{self.size}H", *words)
        return int.from_bytes(data, signed=self.type.startswith(_SIGNED))

    def pack(self, value: float | str) -> list[int]:
        """Numbers are rounded and saturated, as an instrument's would be."""
        if isinstance(value, str):
            data = value.encode().ljust(2 * self.size, b"\0")
        elif self.type == "float32":
            data = struct.pack(">f", value)
        else:
            signed = self.type.startswith(_SIGNED)
            high = 2 ** (16 * self.size - 1) - 1 if signed else 2 ** (16 * self.size) - 2
            stored = max(-high if signed else 0, min(round(value), high))
            data = stored.to_bytes(2 * self.size, signed=signed)
        return list(struct.unpack_from(f">{self.size}H", data))


class Image:
    """A device's registers from BASE on. Every point is unimplemented until it is given a value."""

    def __init__(self, models: Sequence[int], lengths: Mapping[int, int]) -> None:
        """`lengths` has those of the models that the device cuts short."""
        self.words = [0x5375, 0x6E53]
        self.points: dict[tuple[int, str], Point] = {}
        for model in models:
            start = len(self.words)
            for name, own in _listed(_definition(model)):
                if len(self.words) + own["size"] > start + 2 + lengths.get(model, math.inf):
                    break
                symbols = {symbol["name"]: symbol["value"] for symbol in own.get("symbols", ())}
                place = len(self.words), own["type"], own["size"]
                point = Point(*place, own.get("sf"), symbols, own.get("access") == "RW")
                self.points[model, name] = point
                self.words += point.blank()
            self.put(model, ID=model, L=len(self.words) - start - 2)
        self.words += [0xFFFF, 0]

    def get(self, model: int, name: str) -> float:
        return self.decode(model, name, self.words[self.points[model, name].span])

    def decode(self, model: int, name: str, words: Sequence[int]) -> float:
        point = self.points[model, name]
        return point.unpack(words) * self._scale(model, point)

    def put(self, model: int, **values: float | str | None) -> None:
        """Store numbers, texts, or symbols by name, where the model has such a point."""
        for name, value in values.items():
            if (point := self.points.get((model, name))) is None:
                continue
            if isinstance(value, str) and point.symbols:
                value = point.symbols[value]
            elif isinstance(value, float | int):
                value /= self._scale(model, point)
            self.words[point.span] = point.blank() if value is None else point.pack(value)

    def _scale(self, model: int, point: Point) -> float:
        return math.pow(10, self.get(model, point.factor)) if point.factor else 1.0


@cache
def _definition(model: int) -> Any:
    return json.loads((files("sunspec2") / f"models/json/model_{model}.json").read_bytes())["group"]


def _listed(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a group's points in order. Repeating groups, such as curves, occur no times."""
    yield from ((prefix + own["name"], own) for own in group["points"])
    for inner in group.get("groups", ()):
        if "count" not in inner:
            yield from _listed(inner, f"{inner['name']}.")


def scale_factor(largest: float) -> int:
    """The finest exponent at which a signed register still holds `largest`."""
    return max(-6, min(math.ceil(math.log10(max(largest, 1e-3) / 32767)), 10))
