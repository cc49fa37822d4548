"""Weighted least squares at one bus of a tree: eliminate on the way up, substitute on the way down.

The first `shared` unknowns are also the parent's. All matrices are small, dense and symmetric.
"""

from collections.abc import Mapping, Sequence
from operator import mul
from typing import NamedTuple

Terms = Mapping[int, float]  # a linear form: the coefficient of each unknown


class Block(NamedTuple):
    """The normal equations of some unknowns, going up; their covariance and mean, going down."""

    matrix: Sequence[Sequence[float]]
    vector: Sequence[float]


class LeastSquares:
    def __init__(self, size: int, shared: int) -> None:
        self._shared = shared
        # Row k holds the lower triangle's k + 1 entries.
        self._rows = [[0.0] * (k + 1) for k in range(size)]
        self._right = [0.0] * size
        self.mean: list[float] = []
        self._covariance: list[list[float]] = []

    def observe(self, terms: Terms, value: float, variance: float) -> None:
        """Add the equation terms . x = value, with an error of that variance."""
        for i, a in terms.items():
            self._right[i] += a * value / variance
            for j, b in terms.items():
                if j <= i:
                    self._rows[i][j] += a * b / variance

    def absorb(self, places: Sequence[int], block: Block) -> None:
        """Add a child's normal equations, whose unknowns have these places here."""
        for i, row, value in zip(places, *block, strict=True):
            self._right[i] += value
            for j, entry in zip(places, row, strict=False):
                self._rows[max(i, j)][min(i, j)] += entry

    def eliminate(self) -> Block:
        """Return the Schur complement on the shared unknowns, or raise ArithmeticError."""
        rows, right = self._rows, self._right
        for k in reversed(range(self._shared, len(rows))):
            pivot = rows[k]
            if not pivot[k] > 0:
                raise ArithmeticError("the normal equations are not positive definite")
            for i in range(k):
                if factor := pivot[i] / pivot[k]:
                    rows[i] = [a - factor * b for a, b in zip(rows[i], pivot, strict=False)]
                    right[i] -= factor * right[k]
        return Block(rows[: self._shared], right[: self._shared])

    def substitute(self, shared: Block) -> None:
        """Find every unknown's mean, and the covariances by Takahashi's recurrence."""
        triangle, size = shared.matrix, self._shared
        self.mean = mean = list(shared.vector)
        self._covariance = covariance = [
            [triangle[max(i, j)][min(i, j)] for j in range(size)] for i in range(size)
        ]
        for k in range(size, len(self._rows)):
            *row, pivot = self._rows[k]
            gains = [-entry / pivot for entry in row]
            mean.append(self._right[k] / pivot + sum(map(mul, gains, mean)))
            column = [sum(map(mul, gains, other)) for other in covariance]
            for other, entry in zip(covariance, column, strict=True):
                other.append(entry)
            covariance.append([*column, 1 / pivot + sum(map(mul, gains, column))])

    def marginal(self, places: Sequence[int]) -> Block:
        rows = [[self._covariance[i][j] for j in places[: n + 1]] for n, i in enumerate(places)]
        return Block(rows, [self.mean[i] for i in places])

    def value(self, terms: Terms) -> float:
        return sum(a * self.mean[i] for i, a in terms.items())

    def variance(self, terms: Terms) -> float:
        pairs = terms.items()
        return sum(a * b * self._covariance[i][j] for i, a in pairs for j, b in pairs)
