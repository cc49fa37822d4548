"""MATLAB's operators on matrices."""

from collections.abc import Callable
from math import floor

import numpy as np

from edgeopf.formats.matlab.limits import ARRAY_COST, SLOW_COST, STEP_COST, Budget, MatlabError
from edgeopf.formats.matlab.values import Array, as_logical, as_scalar, as_whole, size_of


def _remainder(x: Array, y: Array, whole_part: Callable[[Array], Array]) -> Array:
    """As in MATLAB, a quotient that is whole but for rounding leaves nothing: mod(0.3, 0.1)."""
    quotient = x / y
    is_whole = (y != np.round(y)) & (abs(quotient - np.round(quotient)) <= 2**-52 * abs(quotient))
    return np.where(is_whole, 0.0, x - y * whole_part(quotient))


def _power(x: Array, y: Array) -> Array:
    if ((x < 0) & (y > np.floor(y))).any():
        raise MatlabError("this power is a complex number")
    return x**y


_QUICK: dict[str, Callable[[Array, Array], Array]] = {
    **dict.fromkeys(("*", ".*"), np.multiply),
    **dict.fromkeys(("/", "./"), np.divide),
    "\\": lambda x, y: y / x,
    "+": np.add,
    "-": np.subtract,
    "==": np.equal,
    "~=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "min": np.fmin,
    "max": np.fmax,
}
_SLOW: dict[str, Callable[[Array, Array], Array]] = {
    **dict.fromkeys(("^", ".^", "power"), _power),
    **dict.fromkeys(("&", "and"), lambda x, y: as_logical(x) & as_logical(y)),
    **dict.fromkeys(("|", "or"), lambda x, y: as_logical(x) | as_logical(y)),
    "xor": lambda x, y: as_logical(x) ^ as_logical(y),
    "mod": lambda x, y: np.where(y == 0, x, _remainder(x, y, np.floor)),
    "rem": lambda x, y: _remainder(x, y, np.trunc),
    "hypot": np.hypot,
    "atan2": np.arctan2,
    "atan2d": lambda x, y: np.degrees(np.arctan2(x, y)),
}
NAMED = frozenset(name for name in (*_QUICK, *_SLOW) if name.isalnum())  # called as functions


def unary(operator: str, operand: Array, budget: Budget) -> Array:
    budget.spend(STEP_COST + operand.size)
    if operator == "'":
        return operand.T
    if operator == "~":
        return ~as_logical(operand)
    return operand * (-1.0 if operator == "-" else 1.0)


def binary(operator: str, left: Array, right: Array, budget: Budget) -> Array:
    left, right = left.astype(float, copy=False), right.astype(float, copy=False)
    size = 1
    if left.size != 1 or right.size != 1:
        if (result := _algebra(operator, left, right, budget)) is not None:
            return result
        for a, b in zip(left.shape, right.shape, strict=True):
            if a != b and 1 not in (a, b):
                raise _mismatch(left, right)
            size *= max(a, b, 1)
        budget.spend(2 * STEP_COST)
    if operator in _QUICK:
        budget.spend(STEP_COST + size)
        return _QUICK[operator](left, right)
    budget.spend(2 * ARRAY_COST + 2 * SLOW_COST * size)
    return _SLOW[operator](left, right)


def _algebra(operator: str, left: Array, right: Array, budget: Budget) -> Array | None:
    """Return None if the operator works element by element on these."""
    if operator == "*" and 1 not in (left.size, right.size):
        return _product(left, right, budget)
    if operator == "/" and right.size != 1:
        return _product(left, inverse(right, budget), budget)
    if operator == "\\" and left.size != 1:
        return _product(inverse(left, budget), right, budget)
    if operator != "^":
        return None
    if right.size != 1 or len(left) != left.shape[1] or not right.item().is_integer():
        raise MatlabError("^ takes a square matrix to a whole power; .^ works element by element")
    power = as_whole(right)
    budget.spend((ARRAY_COST + len(left) ** 3) * (1 + 2 * power.bit_length()))
    return np.linalg.matrix_power(inverse(left, budget) if power < 0 else left, abs(power))


def _product(left: Array, right: Array, budget: Budget) -> Array:
    if left.shape[1] != len(right):
        raise _mismatch(left, right, " in a matrix product; .* works element by element")
    budget.spend(ARRAY_COST + (len(left) or 1) * (len(right) or 1) * (right.shape[1] or 1))
    product: Array = left @ right
    return product


def inverse(x: Array, budget: Budget) -> Array:
    if len(x) != x.shape[1] or not x.size:
        raise MatlabError(f"a {size_of(x)} matrix has no inverse; ./ divides element by element")
    budget.spend(6 * ARRAY_COST + len(x) ** 3)
    if not np.linalg.cond(x, 1) < 2**52:
        raise MatlabError("this matrix is singular, so it has no inverse")
    return np.linalg.inv(x)


def _mismatch(left: Array, right: Array, where: str = "") -> MatlabError:
    return MatlabError(f"the sizes {size_of(left)} and {size_of(right)} do not match{where}")


def span(parts: list[Array], budget: Budget) -> Array:
    """Evaluate `first:last` or `first:step:last`."""
    if len(parts) > 3:
        raise MatlabError("a range has at most three parts")
    first, *middle, last = map(as_scalar, parts)
    step = middle[0] if middle else 1.0
    steps = (last - first) / step if step else -1.0
    if steps < 0:
        return np.zeros((1, 0))
    budget.spend(ARRAY_COST + steps + 1)
    return first + step * np.arange(floor(steps + 1e-10) + 1.0).reshape(1, -1)
