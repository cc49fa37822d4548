"""The functions of numbers that a case file may use."""

from collections.abc import Callable
from math import inf, nan, pi
from typing import Any

import numpy as np

from edgeopf.formats.matlab import operators
from edgeopf.formats.matlab.limits import ARRAY_COST, SLOW_COST, SORT_COST, Budget, MatlabError
from edgeopf.formats.matlab.values import Array, as_logical, as_scalar, as_whole, shape_from


def _round(x: Array) -> Array:
    rounded: Array = np.trunc(x + np.copysign(np.nextafter(0.5, 0), x))  # halves go outwards
    return rounded


def _sind(x: Array) -> Array:
    """Exact at multiples of 90 degrees."""
    halves = np.round(x / 180)
    sign = 1 - 2 * (halves - 2 * np.floor(halves / 2))
    sine: Array = sign * np.sin(np.radians(x - 180 * halves)) + 0.0
    return sine


_CONSTANTS = {"pi": pi, "eps": 2.0**-52}
_FILLS = {"zeros": 0.0, "ones": 1.0, "Inf": inf, "inf": inf, "NaN": nan, "nan": nan}
_FILLS |= {"true": True, "false": False}
_QUICK: dict[str, Callable[[Array], Array]] = {
    **{
        name: getattr(np, name)
        for name in (
            *("sqrt", "abs", "sign", "floor", "ceil", "deg2rad", "rad2deg"),
            *("isinf", "isnan", "isfinite"),
        )
    },
    "round": _round,
    "fix": np.trunc,
    "double": lambda x: x,
    "logical": as_logical,
    "not": lambda x: ~as_logical(x),
}
_SLOW: dict[str, Callable[[Array], Array]] = {
    **{
        name: getattr(np, name)
        for name in ("exp", "log", "log2", "log10", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sind": _sind,
    "cosd": lambda x: _sind(90 - abs(x)),
    "tand": lambda x: _sind(x) / _sind(90 - abs(x)),
    "asind": lambda x: np.degrees(np.arcsin(x)),
    "acosd": lambda x: np.degrees(np.arccos(x)),
    "atand": lambda x: np.degrees(np.arctan(x)),
}
# These work down the columns, along a single row, or along the dimension that is given.
_ALONG: dict[str, Callable[[Array, int], Any]] = {
    "sum": lambda x, axis: x.sum(axis, keepdims=True),
    "prod": lambda x, axis: x.prod(axis, keepdims=True),
    "mean": lambda x, axis: x.sum(axis, keepdims=True) / x.shape[axis],
    "any": lambda x, axis: (abs(x) > 0).any(axis, keepdims=True),  # MATLAB's ignores NaN
    "all": lambda x, axis: x.all(axis, keepdims=True),
    "cumsum": np.cumsum,
    "cumprod": np.cumprod,
    "flip": np.flip,
}
_REARRANGEMENTS: dict[str, Callable[[Array], Array]] = {
    "transpose": np.transpose,
    "fliplr": np.fliplr,
    "flipud": np.flipud,
}
_SETS: dict[str, Callable[..., Array]] = {
    "union": np.union1d,
    "intersect": np.intersect1d,
    "setdiff": np.setdiff1d,
}
_SORTING = {*_SETS, "sort", "sortrows", "unique", "median", "ismember"}
NAMES = frozenset({
    *(*_CONSTANTS, *_FILLS, *_QUICK, *_SLOW, *_ALONG, *_REARRANGEMENTS, *_SORTING),
    *(*operators.NAMED, "find", "nnz", "diff", "eye", "diag", "repmat", "reshape", "linspace"),
    *("kron", "inv", "dot", "norm", "trace"),
})  # fmt: skip


def call(name: str, arguments: list[Array], wanted: int, budget: Budget) -> list[Array]:
    """Return the function's outputs. `wanted` is how many the statement takes."""
    each = SORT_COST if name in _SORTING else SLOW_COST if name in _SLOW else 1
    budget.spend(
        ARRAY_COST // 2 + each * (ARRAY_COST // 2 + sum(max(x.size, *x.shape) for x in arguments))
    )
    numbers = [argument.astype(float, copy=False) for argument in arguments]
    for family in (_mathematics, _statistics, _construction):
        if (result := family(name, numbers, budget)) is not None:
            keeps_logical = name in ("repmat", "reshape", "flip", *_REARRANGEMENTS)
            return [result.astype(arguments[0].dtype, copy=False) if keeps_logical else result]
    if results := _search(name, numbers, wanted, budget):
        return results
    raise MatlabError(f"{name} is not supported with these arguments")


def _mathematics(name: str, arguments: list[Array], budget: Budget) -> Array | None:
    match arguments:
        case [] if name in _CONSTANTS:
            return np.array([[_CONSTANTS[name]]])
        case [x] if function := _QUICK.get(name) or _SLOW.get(name):
            result = function(x)
            if (np.isnan(result) & ~np.isnan(x)).any():
                raise MatlabError(f"{name} gives no real number here")
            return result
        case [x, digits] if name == "round" and abs(as_whole(digits)) <= 22:
            scale = 10.0 ** abs(as_whole(digits))
            return _round(x * scale) / scale if digits > 0 else _round(x / scale) * scale
        case [x, y] if name in operators.NAMED:
            return operators.binary(name, x, y, budget)
        case [x] if name == "inv":
            return operators.inverse(x, budget)
        case [x, y] if name == "dot" and x.size == y.size and 1 in x.shape and 1 in y.shape:
            return x.reshape(1, -1) @ y.reshape(-1, 1)
        case [x] if name == "norm" and 1 in x.shape:
            return np.array([[np.linalg.norm(x)]])
        case [x] if name == "trace" and len(x) == x.shape[1]:
            return np.array([[x.trace()]])
    return None


def _statistics(name: str, arguments: list[Array], budget: Budget) -> Array | None:
    match arguments:
        case [x] if name in ("sum", "prod", "mean", "any", "all") and x.shape == (0, 0):
            return np.array(_ALONG[name](x.reshape(0, 1), 0))
        case [x, *given] if name in _ALONG and len(given) < 2:
            return np.array(_ALONG[name](x, _axis(x, given)))
        case [x, *given] if name == "median" and x.size and len(given) < 2:
            return np.array(np.median(x, _axis(x, given), keepdims=True))
        case [x] if name == "diff" and x.size != 1:
            return np.diff(x, axis=_axis(x, []))
        case [x] if name == "nnz":
            return np.array([[np.count_nonzero(x)]], dtype=float)
    return None


def _construction(name: str, arguments: list[Array], budget: Budget) -> Array | None:
    match arguments:
        case [*sizes] if name in _FILLS or name == "eye":
            shape = shape_from(sizes)
            budget.spend_on(*shape)
            return np.eye(*shape) if name == "eye" else np.full(shape, _FILLS[name])
        case [x] if name in _REARRANGEMENTS:
            return _REARRANGEMENTS[name](x)
        case [x, *offsets] if name == "diag" and len(offsets) < 2:
            offset = as_whole(offsets[0]) if offsets else 0
            if 1 not in x.shape:
                return np.diag(x, offset)[:, None] if x.size else x[:0, :0]
            budget.spend_on(x.size + abs(offset), x.size + abs(offset))
            return np.diag(x.ravel(), offset)
        case [x, *sizes] if name == "repmat" and sizes:
            down, across = shape_from(sizes)
            budget.spend(ARRAY_COST + (down or 1) * (len(x) or 1) * (across * x.shape[1] or 1))
            return np.tile(x, (down, across)) if across else np.zeros((down * len(x), 0))
        case [x, y] if name == "kron":
            budget.spend(4 * ARRAY_COST)
            budget.spend_on((len(x) or 1) * (len(y) or 1), (x.shape[1] or 1) * (y.shape[1] or 1))
            return np.kron(x, y)
        case [x, *sizes] if name == "reshape" and sum(size.size or 1 for size in sizes) == 2:
            return _reshape(x, sizes)
        case [first, last, *counts] if name == "linspace" and len(counts) < 2:
            count = max(as_whole(counts[0]), 0) if counts else 100
            budget.spend(2 * ARRAY_COST + count)
            start = as_scalar(last if count == 1 else first)
            return np.linspace(start, as_scalar(last), count)[None, :]
    return None


def _reshape(x: Array, sizes: list[Array]) -> Array:
    """One of the two sizes may be [], which stands for what is left."""
    given = shape_from([size for size in sizes if size.size])
    rest = x.size // (given[0] or 1)
    shape = given[0] if sizes[0].size else rest, given[1] if sizes[-1].size else rest
    if shape[0] * shape[1] != x.size or not x.size:
        raise MatlabError(f"{x.size} numbers cannot be reshaped to {shape[0]}x{shape[1]}")
    return x.reshape(shape, order="F")


def _search(name: str, arguments: list[Array], wanted: int, budget: Budget) -> list[Array]:
    """The functions that sort or find, most of which can also return positions."""
    match arguments:
        case [x, *counts] if name == "find" and len(counts) < 2:
            found = np.flatnonzero(x.T)[: max(as_whole(counts[0]), 0) if counts else None]
            places = divmod(found, len(x) or 1)[::-1] if wanted > 1 else (found,)
            return [_vector(place + 1.0, len(x) == 1) for place in places]
        case [x, *rest] if name in ("min", "max") and (not rest or _is_empty_then_axis(rest)):
            if not x.size:
                return [np.zeros((0, 0)), np.zeros((0, 0))]
            budget.spend(ARRAY_COST)
            axis, better = _axis(x, rest[1:]), np.fmin if name == "min" else np.fmax
            best = better.reduce(x, axis, keepdims=True)
            return [best, (x == best).argmax(axis, keepdims=True) + 1.0]
        case [x, among] if name == "ismember":
            known, first = np.unique(among.ravel(order="F"), return_index=True)
            at = np.searchsorted(known, x)
            is_member = np.append(known, nan)[at] == x
            return [is_member, np.where(is_member, np.append(first, 0)[at] + 1.0, 0)]
        case [x, *given] if name == "sort" and len(given) < 2:
            order = np.argsort(x, axis := _axis(x, given), kind="stable")
            return [np.take_along_axis(x, order, axis), order + 1.0]
        case [x, *given] if name == "sortrows" and x.size and len(given) < 2:
            return _sort_rows(x, given[0].ravel() if given else np.arange(x.shape[1]) + 1, budget)
        case [x] if name == "unique":
            return [_vector(np.unique(x, equal_nan=False), len(x) == 1)]
        case [x, y] if name in _SETS:
            is_row = len(x) == 1 and (len(y) == 1 or name == "setdiff")
            return [_vector(_SETS[name](x, y), is_row)]
    return []


def _is_empty_then_axis(arguments: list[Array]) -> bool:
    return len(arguments) == 2 and not arguments[0].size


def _sort_rows(x: Array, columns: Array, budget: Budget) -> list[Array]:
    """A negative column sorts downwards."""
    budget.spend((ARRAY_COST + SORT_COST * len(x)) * len(columns))
    if not (columns.size and np.isin(abs(columns), np.arange(x.shape[1]) + 1).all()):
        raise MatlabError(f"sortrows takes columns from 1 to {x.shape[1]}")
    order = np.lexsort((x[:, abs(columns).astype(int) - 1] * np.sign(columns)).T[::-1])
    return [x[order], order[:, None] + 1.0]


def _vector(numbers: Array, is_row: bool) -> Array:
    return numbers[None, :] if is_row else numbers[:, None]


def _axis(x: Array, given: list[Array]) -> int:
    if not given:
        return 1 if len(x) == 1 else 0
    if as_scalar(given[0]) not in (1, 2):
        raise MatlabError("a dimension must be 1 or 2")
    return as_whole(given[0]) - 1
