"""One row of `gencost`: what can be wrong with it, and its per-unit form."""

from bisect import bisect_left
from itertools import pairwise
from math import isfinite

import numpy as np

from edgeopf.grid.columns import PIECEWISE_LINEAR, POLYNOMIAL, GenCost
from edgeopf.view import MAX_COEFFICIENTS, MAX_POINTS, Cost

Point = tuple[float, float]

# Curves are printed to five or six digits, so a point of a straight stretch may lie this far
# above it, as a share of the curve's range of costs.
_ROUNDING = 1e-5


def cost_problem(row: list[float]) -> str | None:
    """Say what is wrong with a row, if anything."""
    model, count = row[GenCost.MODEL], row[GenCost.NCOST]
    if model not in (PIECEWISE_LINEAR, POLYNOMIAL):
        return f"MODEL is {model:g}, but must be 1 (piecewise linear) or 2 (polynomial)"
    least, most = (0, MAX_COEFFICIENTS) if model == POLYNOMIAL else (2, MAX_POINTS)
    if not (least <= count <= most and count.is_integer()):
        return f"NCOST is {count:g}, but must be a whole number from {least} to {most}"
    entries = _entries(row)
    if len(entries) < _entry_count(row):
        return f"NCOST is {count:g}, which needs {_entry_count(row)} entries, not {len(entries)}"
    for entry in entries:
        if not abs(entry) < 1e30:
            return f"the cost data hold {entry:g}" if entry == entry else "the cost data hold NaN"
    return _curve_problem(_points(entries)) if model == PIECEWISE_LINEAR else None


def per_unit_cost(row: list[float], base_mva: float) -> Cost:
    """Convert a row that has no problem."""
    entries = _entries(row)
    if row[GenCost.MODEL] == POLYNOMIAL:
        coefficients = [entry * base_mva**power for power, entry in enumerate(reversed(entries))]
        while coefficients and coefficients[-1] == 0:
            coefficients.pop()
        return Cost(coefficients=tuple(coefficients))
    points = [(power / base_mva, cost) for power, cost in convex_hull(_points(entries))]
    if len(points) > 2:
        return Cost(points=tuple(points))
    slope = _slope(*points)
    return Cost(coefficients=(points[0][1] - slope * points[0][0], slope))


def _entry_count(row: list[float]) -> int:
    return int(row[GenCost.NCOST]) * (1 if row[GenCost.MODEL] == POLYNOMIAL else 2)


def _entries(row: list[float]) -> list[float]:
    return row[GenCost.COST : GenCost.COST + _entry_count(row)]


def _points(entries: list[float]) -> list[Point]:
    return list(zip(entries[::2], entries[1::2], strict=True))


def _slope(left: Point, right: Point) -> float:
    return (right[1] - left[1]) / (right[0] - left[0])


def _curve_problem(points: list[Point]) -> str | None:
    for left, right in pairwise(points):
        if right[0] - left[0] <= 1e-12 * max(1, abs(left[0])) or not isfinite(_slope(left, right)):
            return f"the cost curve's powers must rise, but {right[0]:g} follows {left[0]:g}"
    costs = [cost for _, cost in points]
    if point := bulge(points, _ROUNDING * (max(costs) - min(costs))):
        return f"the cost curve is not convex: it bulges upwards at ({point[0]:g}, {point[1]:g})"
    return None


def bulge(points: list[Point], tolerance: float) -> Point | None:
    """Return the first point that lies further above the convex hull than the tolerance."""
    hull = convex_hull(points)
    heights = np.interp([x for x, _ in points], [x for x, _ in hull], [y for _, y in hull])
    above = (point for point, y in zip(points, heights, strict=True) if point[1] - y > tolerance)
    return next(above, None)


def convex_hull(points: list[Point]) -> list[Point]:
    """Keep the ends, and the points at which the slope rises."""
    hull: list[Point] = []
    for point in points:
        while len(hull) > 1:
            before, after = _slope(hull[-2], hull[-1]), _slope(hull[-1], point)
            if after - before > 1e-12 * abs(before):
                break
            hull.pop()
        hull.append(point)
    return hull


def cost_at(cost: Cost, power: float) -> float:
    """The cost per hour of a power in p.u."""
    if points := cost.points:
        after = bisect_left(points, power, 1, len(points) - 1, key=lambda point: point[0])
        (x0, y0), (x1, y1) = points[after - 1], points[after]
        return y0 + (y1 - y0) * (power - x0) / (x1 - x0)
    total = 0.0
    for coefficient in reversed(cost.coefficients):
        total = total * power + coefficient
    return total
