"""A line's admittance matrix as a pi section, and back.

Both ends of a line must arrive at the same bits. Python's complex products may be fused on one
machine and not on another, so all arithmetic here is on real numbers.
"""

from typing import NamedTuple

from edgeopf.view import Admittance

Rows = list[list[float]]
Pair = tuple[Rows, Rows]  # a complex matrix's real and imaginary parts


class Section(NamedTuple):
    """A pi section between two ends with as many conductors."""

    impedance: Pair
    shunt_from: Pair
    shunt_to: Pair


def pair_of(admittance: Admittance, size: int) -> Pair:
    g, b = ([list(part[size * k : size * (k + 1)]) for k in range(size)] for part in admittance)
    return g, b


def flat(pair: Pair) -> Admittance:
    return Admittance(*(tuple(entry for row in part for entry in row) for part in pair))


def inverse(pair: Pair) -> Pair:
    """Gauss-Jordan elimination of [[A, -B], [B, A]]. Raises ZeroDivisionError if it is singular."""
    size = len(pair[0])
    halves = list(zip(*pair, strict=True))
    rows = [a + [-x for x in b] for a, b in halves] + [b + a for a, b in halves]
    rows = [row + [float(i == k) for k in range(size)] for i, row in enumerate(rows)]
    for k in range(2 * size):
        best = max((abs(rows[i][k]), -i) for i in range(k, 2 * size))
        rows[k], rows[-best[1]] = rows[-best[1]], rows[k]
        pivot = [x / rows[k][k] for x in rows[k]]
        rows = [[x - row[k] * p for x, p in zip(row, pivot, strict=True)] for row in rows]
        rows[k] = pivot
    return [row[2 * size :] for row in rows[:size]], [row[2 * size :] for row in rows[size:]]


def _sum(first: Rows, second: Rows) -> Rows:
    rows = zip(first, second, strict=True)
    return [[x + y for x, y in zip(*row, strict=True)] for row in rows]


def _negative(rows: Rows) -> Rows:
    return [[-x for x in row] for row in rows]


def admittance_of(section: Section) -> Pair:
    parts = []
    for series, near, far in zip(inverse(section.impedance), *section[1:], strict=True):
        across = _negative(series)
        left, right = _sum(series, near) + across, across + _sum(series, far)
        parts.append([a + b for a, b in zip(left, right, strict=True)])
    return parts[0], parts[1]


def section_of(pair: Pair) -> Section:
    """The pi section that a matrix is, if it is one: `admittance_of` tells."""
    half = len(pair[0]) // 2
    near, far = slice(half), slice(half, None)

    def block(part: int, rows: slice, columns: slice) -> Rows:
        return [row[columns] for row in pair[part][rows]]

    def shunt(end: slice) -> Pair:
        g, b = (_sum(block(part, end, end), block(part, near, far)) for part in (0, 1))
        return g, b

    series = _negative(block(0, near, far)), _negative(block(1, near, far))
    return Section(inverse(series), shunt(near), shunt(far))


def summary(pair: Pair, count: int) -> tuple[float, float]:
    """The r and x of the strongest path from one of the first `count` conductors to the others."""
    rows = zip(pair[0][:count], pair[1][:count], strict=True)
    entries = (entry for g, b in rows for entry in zip(g[count:], b[count:], strict=True))
    square, g, b = max((g * g + b * b, g, b) for g, b in entries)
    return abs(g) / square, abs(b) / square
