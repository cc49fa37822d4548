"""Dataclasses to and from JSON values. Reading checks every value against its annotation."""

import json
import sys
from collections.abc import Callable
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin

from edgeopf.errors import InputError

MAX_PROBLEMS = 20

T = TypeVar("T")


def is_whole(value: Any) -> bool:
    """Some tools write every number with a point, so 3.0 counts."""
    return type(value) in (int, float) and abs(value) < 1 << 63 and value == int(value)


_CONTAINERS: dict[type, str] = {list: "a list", dict: "an object"}
_SCALARS: dict[type, tuple[str, Callable[[Any], bool]]] = {
    bool: ("true or false", lambda value: type(value) is bool),
    str: ("text", lambda value: type(value) is str),
    int: ("a whole number", is_whole),
    float: (
        "a finite number",
        lambda value: type(value) in (int, float) and abs(value) <= sys.float_info.max,
    ),
}


def encode(value: Any) -> Any:
    """Turn dataclasses into dictionaries and tuples into lists."""
    if type(value) is tuple:
        return [encode(item) for item in value] if value and is_dataclass(value[0]) else list(value)
    if names := _field_names(value.__class__):
        return {name: encode(getattr(value, name)) for name in names}
    return value


@cache
def _field_names(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in fields(kind)) if is_dataclass(kind) else ()


def parse(text: str, source: str) -> Any:
    """Parse JSON text, or say where it is wrong."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"{source}: {place}: not JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{source}: nested too deeply to be a result") from None
    except ValueError:
        raise InputError(f"{source}: holds a number with too many digits") from None


def decode(kind: type[T], plain: Any, source: str) -> T:
    """Build a dataclass from JSON values, or list what is wrong. Unknown keys are ignored."""
    reader = _Reader(source)
    record: T = reader.read(kind, plain, "")
    if reader.problems:
        raise InputError(*reader.problems)
    return record


class _Reader:
    def __init__(self, source: str) -> None:
        self.source = source
        self.problems: list[str] = []

    def read(self, kind: Any, value: Any, place: str) -> Any:
        if kind in _SCALARS:
            wanted, fits = _SCALARS[kind]
            return kind(value) if fits(value) else self._refuse(place, wanted, value)
        origin, options = get_origin(kind), get_args(kind)
        if origin in (Union, UnionType):  # always `X | None`
            return None if value is None else self.read(options[0], value, place)
        if origin is Literal:
            return value if value in options else self._refuse(place, " or ".join(options), value)
        if origin is tuple:
            return self._read_list(options[0], value, place)
        return self._read_record(kind, value, place)

    def _read_list(self, kind: Any, value: Any, place: str) -> Any:
        if not isinstance(value, list):
            return self._refuse(place, "a list", value)
        return tuple(self.read(kind, item, f"{place}[{at}]") for at, item in enumerate(value))

    def _read_record(self, kind: Any, value: Any, place: str) -> Any:
        if not isinstance(value, dict):
            return self._refuse(place, "an object", value)
        values = {}
        for field in fields(kind):
            inner = f"{place}.{field.name}" if place else field.name
            if field.name in value:
                values[field.name] = self.read(field.type, value[field.name], inner)
            elif field.default is MISSING:
                self._note(f"{inner} is missing")
        return None if self.problems else kind(**values)

    def _refuse(self, place: str, wanted: str, value: Any) -> None:
        found = _CONTAINERS.get(type(value)) or json.dumps(value)[:40]
        self._note(f"{place} must be {wanted}, not {found}")

    def _note(self, problem: str) -> None:
        if len(self.problems) == MAX_PROBLEMS:
            raise InputError(*self.problems, f"{self.source}: more problems follow")
        self.problems.append(f"{self.source}: {problem}")
