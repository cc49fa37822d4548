"""Views and answers as strict JSON, in per unit. Every number comes back bit for bit."""

import json
import math
from collections.abc import Callable
from functools import cache
from types import UnionType
from typing import Any, Literal, TypeVar, get_args, get_origin

Record = TypeVar("Record")
_Reader = Callable[[Any], Any]


def to_plain(value: Any) -> Any:
    """Turn a record of edgeopf.view into dicts and lists; infinities become "inf" and "-inf"."""
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if not isinstance(value, tuple):
        return value
    items = [to_plain(item) for item in value]
    return dict(zip(value._fields, items, strict=True)) if hasattr(value, "_fields") else items


def from_plain(kind: type[Record], value: Any) -> Record:
    """Undo `to_plain`, ignoring unknown keys. Raises ValueError unless every type is right."""
    try:
        record: Record = _reader(kind)(value)  # type: ignore[arg-type]
    except (TypeError, OverflowError) as error:
        raise ValueError(f"not a {kind.__name__}: {error}") from None
    return record


def _exactly(kind: type, value: Any) -> Any:
    if type(value) is not kind:
        raise TypeError(f"{type(value).__name__} where {kind.__name__} belongs")
    return value


def _float(value: Any) -> float:
    if type(value) is int or value in ("inf", "-inf"):
        return float(value)
    if math.isnan(_exactly(float, value)):
        raise TypeError("NaN where a number belongs")
    return float(value)


@cache
def _reader(kind: Any) -> _Reader:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Literal:
        return lambda value: arguments[arguments.index(value)]
    if origin is UnionType:
        present = _reader(arguments[0])
        return lambda value: None if value is None else present(value)
    if origin is tuple and arguments[-1] is ...:
        item = _reader(arguments[0])
        return lambda value: tuple(map(item, _exactly(list, value)))
    if origin is tuple:
        items = [_reader(argument) for argument in arguments]
        return lambda value: tuple(r(v) for r, v in zip(items, _exactly(list, value), strict=True))
    if hasattr(kind, "_fields"):
        fields = {name: _reader(field) for name, field in kind.__annotations__.items()}
        return lambda value: kind(
            **{k: fields[k](v) for k, v in _exactly(dict, value).items() if k in fields}
        )
    return _float if kind is float else lambda value: _exactly(kind, value)


def dumps(document: Any) -> str:
    return json.dumps(document, allow_nan=False, separators=(",", ":"))


def loads(text: bytes | str) -> Any:
    """Parse JSON from outside. Raises ValueError, however it is broken."""
    try:
        return json.loads(text)
    except RecursionError:
        raise ValueError("nested too deeply") from None
