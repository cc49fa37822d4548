"""The operators, functions and constants that a case file may use."""

from collections.abc import Callable
from math import floor, inf, nan, pi
from typing import Any

import numpy as np

from edgeopf.formats.matlab.limits import Budget, MatlabError
from edgeopf.formats.matlab.values import Array, as_logical, as_scalar, size_of
from edgeopf.grid.columns import Branch, Bus, BusType, Gen, GenCost

MATPOWER_CONSTANTS = {c.name: c + 1 for kind in (Bus, Gen, Branch, GenCost) for c in kind}
MATPOWER_CONSTANTS |= {**BusType.__members__, "PW_LINEAR": 1, "POLYNOMIAL": 2}
# What MATPOWER's idx_ functions return, in their order, which is not always that of the columns.
INDEX_FUNCTIONS = {
    "idx_bus": [1, 2, 3, 4, *range(1, 18)],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_cost": [1, 2, *range(1, 6)],
}

_OPERATORS: dict[str, Callable[[Array, Array], Array]] = {
    **dict.fromkeys(("*", ".*"), np.multiply),
    **dict.fromkeys(("/", "./"), np.divide),
    **dict.fromkeys(("^", ".^"), np.power),
    "+": np.add,
    "-": np.subtract,
    "==": np.equal,
    "~=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": lambda left, right: as_logical(left) & as_logical(right),
    "|": lambda left, right: as_logical(left) | as_logical(right),
    "min": np.fmin,
    "max": np.fmax,
}
_ELEMENTWISE: dict[str, Callable[[Array], Array]] = {
    **{
        name: getattr(np, name)
        for name in (
            *("sqrt", "exp", "log", "log10", "abs", "sign", "floor", "ceil", "sin", "cos", "tan"),
            *("deg2rad", "rad2deg", "isinf", "isnan", "isfinite"),
        )
    },
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "round": lambda x: np.trunc(x + np.copysign(np.nextafter(0.5, 0), x)),  # halves go outwards
}
_REDUCTIONS: dict[str, Any] = {
    "sum": np.add,
    "min": np.fmin,
    "max": np.fmax,
    "any": np.logical_or,
    "all": np.logical_and,
}
_FILLS = {"zeros": 0.0, "ones": 1.0, "Inf": inf, "inf": inf, "NaN": nan, "nan": nan}
_FILLS |= {"true": True, "false": False}
_MEASURES: dict[str, Callable[[Array], Any]] = {
    "size": lambda x: np.array(x.shape, dtype=float),
    "numel": lambda x: float(x.size),
    "length": lambda x: float(max(x.shape) if x.size else 0),
    "isempty": lambda x: x.size == 0,
}
_NAMES = {*_ELEMENTWISE, *_REDUCTIONS, *_FILLS, *_MEASURES, "pi", "find", "repmat", "ismember"}


def unary(operator: str, operand: Array, budget: Budget) -> Array:
    budget.spend(operand.size)
    if operator == "'":
        return operand.T
    if operator == "~":
        return ~as_logical(operand)
    return operand * (-1.0 if operator == "-" else 1.0)


def binary(operator: str, left: Array, right: Array, budget: Budget) -> Array:
    left, right = left.astype(float, copy=False), right.astype(float, copy=False)
    is_algebra = {
        "*": left.size != 1 and right.size != 1,
        "/": right.size != 1,
        "^": left.size != 1 or right.size != 1,
    }
    if is_algebra.get(operator):
        raise MatlabError(f"matrix algebra is not supported; .{operator} works element by element")
    if any(a != b and 1 not in (a, b) for a, b in zip(left.shape, right.shape, strict=True)):
        raise MatlabError(f"the sizes {size_of(left)} and {size_of(right)} do not match")
    budget.spend_on(*map(max, left.shape, right.shape))
    if operator.endswith("^") and ((left < 0) & (right > np.floor(right))).any():
        raise MatlabError("this power is a complex number")
    return _OPERATORS[operator](left, right)


def span(parts: list[Array], budget: Budget) -> Array:
    """Evaluate `first:last` or `first:step:last`."""
    if len(parts) > 3:
        raise MatlabError("a range has at most three parts")
    first, *middle, last = map(as_scalar, parts)
    step = middle[0] if middle else 1.0
    steps = (last - first) / step if step else -1.0
    if steps < 0:
        return np.zeros((1, 0))
    budget.spend(steps + 1)
    return first + step * np.arange(floor(steps + 1e-10) + 1.0).reshape(1, -1)


def is_function(name: str) -> bool:
    return name in _NAMES


def call(name: str, arguments: list[Array], budget: Budget) -> Array:
    match arguments:
        case [x] if name in _MEASURES:
            return np.array(_MEASURES[name](x), ndmin=2)
        case [x, axis] if name == "size" and as_scalar(axis) in (1, 2):
            return np.array([[float(x.shape[int(as_scalar(axis)) - 1])]])
    budget.spend(sum(argument.size for argument in arguments))
    match [argument.astype(float, copy=False) for argument in arguments]:
        case [] if name == "pi":
            return np.array([[pi]])
        case [*sizes] if name in _FILLS:
            shape = _shape(sizes)
            budget.spend_on(*shape)
            return np.full(shape, _FILLS[name])
        case [x] if name in _ELEMENTWISE:
            result = _ELEMENTWISE[name](x)
            if (np.isnan(result) & ~np.isnan(x)).any():
                raise MatlabError(f"{name} gives no real number here")
            return result
        case [x] if name in _REDUCTIONS:
            return _reduce(name, x, 1 if len(x) == 1 else 0, budget)
        case [x, y] if name in ("min", "max"):
            return binary(name, x, y, budget)
        case [x, axis] if name in _REDUCTIONS and as_scalar(axis) in (1, 2):
            return _reduce(name, x, int(as_scalar(axis)) - 1, budget)
        case [x] if name == "find":
            found = np.flatnonzero(x.T) + 1.0
            return found[None, :] if len(x) == 1 else found[:, None]
        case [x, among] if name == "ismember":
            budget.spend(10 * (x.size + among.size))  # it sorts
            return np.isin(x, among)
        case [x, *sizes] if name == "repmat" and sizes:
            down, across = _shape(sizes)
            budget.spend_on(down * max(len(x), 1), across * max(x.shape[1], 1))
            return np.tile(arguments[0], (down, across))
    raise MatlabError(f"{name} is not supported with these arguments")


def _shape(arguments: list[Array]) -> tuple[int, int]:
    if sum(argument.size for argument in arguments) <= 2:
        sizes = [size for argument in arguments for size in argument.ravel().tolist()] or [1.0]
        if all(size.is_integer() for size in sizes):
            return max(int(sizes[0]), 0), max(int(sizes[-1]), 0)
    raise MatlabError("a size must be one or two whole numbers")


def _reduce(name: str, x: Array, axis: int, budget: Budget) -> Array:
    if not x.size and name in ("min", "max"):
        return np.zeros((0, 0))
    budget.spend_on(*x.shape)
    if name == "any":
        x = np.where(np.isnan(x), 0, x)  # MATLAB's `any` ignores NaN
    result: Array = _REDUCTIONS[name].reduce(x, axis=axis if any(x.shape) else None, keepdims=True)
    return result
