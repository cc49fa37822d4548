"""Typed records to and from strict JSON. Every number comes back bit for bit.

A record is a NamedTuple or a keyword-only dataclass. A NamedTuple may hold infinite limits, which
are written "inf" and "-inf". Reading checks every value against its annotation.
"""

import json
import math
import sys
from functools import cache
from types import UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin

from edgeopf.errors import InputError

MAX_PROBLEMS = 20

Record = TypeVar("Record")

_INFINITIES = ("inf", "-inf", math.inf, -math.inf)
_WORDS = {bool: "true or false", str: "text", int: "a whole number", float: "a finite number"}
_CONTAINERS: dict[type, str] = {list: "a list", dict: "an object"}


def dumps(document: Any) -> str:
    return json.dumps(document, allow_nan=False, separators=(",", ":"))


def loads(text: bytes | str, source: str = "message") -> Any:
    """Parse JSON from outside, or raise an InputError that says where it is wrong."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        problem = f"line {error.lineno}, column {error.colno}: not JSON: {error.msg}"
    except UnicodeDecodeError:
        problem = "not JSON: it is not UTF-8 text"
    except RecursionError:
        problem = "nested too deeply"
    except ValueError:
        problem = "holds a number with too many digits"
    raise InputError(f"{source}: {problem}")


def encode(value: Any) -> Any:
    """Turn records into dictionaries, and tuples into lists."""
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if type(value) is tuple:
        return list(map(encode, value))
    if type(value) is dict:
        return {key: encode(item) for key, item in value.items()}
    names = getattr(value, "__dataclass_fields__", None) or getattr(value, "_fields", None)
    return {name: encode(getattr(value, name)) for name in names} if names else value


def decode(kind: type[Record], plain: Any, source: str = "message") -> Record:
    """Undo `encode`, or raise an InputError that lists the problems. Unknown keys are ignored."""
    reader = _Reader(source, _INFINITIES if issubclass(kind, tuple) else ())
    record: Record = reader.read(kind, plain, "")
    if reader.problems:
        raise InputError(*reader.problems)
    return record


def is_whole(value: Any) -> bool:
    """Some tools write every number with a point, so 3.0 counts."""
    return type(value) in (int, float) and abs(value) < 1 << 63 and value == int(value)


@cache
def _shape(kind: Any) -> tuple[Any, tuple[Any, ...]]:
    return get_origin(kind), get_args(kind)


class _Reader:
    def __init__(self, source: str, infinities: tuple[object, ...]) -> None:
        self._source, self._infinities = source, infinities
        self.problems: list[str] = []

    def read(self, kind: Any, value: Any, place: str) -> Any:
        if kind in _WORDS:
            fits = self._fits(kind, value)
            return kind(value) if fits else self._refuse(place, _WORDS[kind], value)
        origin, options = _shape(kind)
        if origin in (Union, UnionType):  # always `X | None`
            return None if value is None else self.read(options[0], value, place)
        if origin is Literal:
            return value if value in options else self._refuse(place, " or ".join(options), value)
        if origin is tuple:
            return self._read_list(options, value, place)
        if kind is Any:
            return value
        if not isinstance(value, dict):
            return self._refuse(place, "an object", value)
        if origin is dict:
            return {key: self.read(options[1], value[key], f"{place}.{key}") for key in value}
        return self._read_record(kind, value, place)

    def _fits(self, kind: type, value: Any) -> bool:
        if kind is float:
            finite = type(value) in (int, float) and abs(value) <= sys.float_info.max
            return finite or value in self._infinities
        return is_whole(value) if kind is int else type(value) is kind

    def _read_list(self, kinds: tuple[Any, ...], value: Any, place: str) -> Any:
        if not isinstance(value, list):
            return self._refuse(place, "a list", value)
        if kinds == (float, ...) and set(map(type, value)) <= {float} and math.isfinite(sum(value)):
            return tuple(value)  # most of a feeder's view
        kinds = kinds[:1] * len(value) if kinds[-1] is ... else kinds
        if len(kinds) != len(value):
            return self._refuse(place, f"a list of {len(kinds)}", value)
        return tuple(self.read(kinds[at], item, f"{place}[{at}]") for at, item in enumerate(value))

    def _read_record(self, kind: Any, value: dict[str, Any], place: str) -> Any:
        # The module dataclasses would say the same, but a node does not load it.
        defaults = kind._field_defaults if issubclass(kind, tuple) else kind.__init__.__kwdefaults__
        values = {}
        for name, annotation in kind.__annotations__.items():
            inner = f"{place}.{name}" if place else name
            if name in value:
                values[name] = self.read(annotation, value[name], inner)
            elif name not in (defaults or ()):
                self._note(f"{inner} is missing")
        return None if self.problems else kind(**values)

    def _refuse(self, place: str, wanted: str, value: Any) -> None:
        found = _CONTAINERS.get(type(value)) or json.dumps(value)[:40]
        self._note(f"{place or 'it'} must be {wanted}, not {found}")

    def _note(self, problem: str) -> None:
        if len(self.problems) == MAX_PROBLEMS:
            raise InputError(*self.problems, f"{self._source}: more problems follow")
        self.problems.append(f"{self._source}: {problem}")
