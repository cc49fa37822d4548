"""A generator's limits beyond its box: the apparent-power circle, and half-planes in P and Q.

The half-planes come from MATPOWER's columns PC1 to QC2MAX, and from `Case.gen_capability`.
"""

from math import hypot, inf

import numpy as np

from edgeopf.grid.case import Case, Mask, Matrix
from edgeopf.grid.columns import Gen

HalfPlane = tuple[float, float, float]  # a P + b Q <= c, in MW and MVAr, with a^2 + b^2 = 1

MAX_HALF_PLANES = 32  # for one generator
_ROUNDING = 1e-9  # MVAr, or a share of a limit
# The upper and the lower curve: the sign of Q, the box's limit, and the curve's Q at PC1 and PC2.
_SIDES = ((1, Gen.QMAX, Gen.QC1MAX, Gen.QC2MAX), (-1, Gen.QMIN, Gen.QC1MIN, Gen.QC2MIN))


def ratings(case: Case) -> Matrix:
    """Each generator's apparent-power rating in MVA, infinite if it has none."""
    if case.gen_s_max is None:
        return np.full(len(case.gen), inf)
    return np.where(case.gen_s_max == 0, inf, case.gen_s_max)


def cutting_curves(gen: Matrix) -> Mask:
    """Tell, in two columns, whose upper and whose lower curve cuts into its box of limits.

    MATPOWER enforces just these, as whole lines that run on beyond PC1 and PC2.
    """
    cuts = np.zeros((len(gen), len(_SIDES)), dtype=bool)
    if gen.shape[1] <= Gen.QC2MAX or not gen[:, [Gen.PC1, Gen.PC2]].any():
        return cuts
    with np.errstate(all="ignore"):
        first, span = gen[:, Gen.PC1], gen[:, Gen.PC2] - gen[:, Gen.PC1]
        for cut, (sign, box, start, end) in zip(cuts.T, _SIDES, strict=True):
            rise = gen[:, end] - gen[:, start]
            for corner in (Gen.PMIN, Gen.PMAX):
                run = np.where(rise == 0, 0, gen[:, corner] - first)
                cut |= sign * (gen[:, start] + rise * run / span - gen[:, box]) < -_ROUNDING
    cuts[span == 0] = False
    return cuts


def half_planes(case: Case, among: Mask) -> dict[int, list[HalfPlane]]:
    """Return the half-planes of those generators that have any, by the index of their row."""
    found: dict[int, list[HalfPlane]] = {}

    def add(index: int, a: float, b: float, c: float) -> None:
        length = hypot(a, b)
        found.setdefault(index, []).append((a / length, b / length, c / length))

    for index, side in np.argwhere(cutting_curves(case.gen) & among[:, None]).tolist():
        sign, _, start, end = _SIDES[side]
        p1, p2, q1, q2 = case.gen[index, [Gen.PC1, Gen.PC2, start, end]].tolist()
        a, b = sign * (q1 - q2), sign * (p2 - p1)
        add(index, a, b, a * p1 + b * q1)
    if case.gen_capability is not None:
        stated = case.gen_capability.reshape(len(case.gen), case.gen_capability.shape[1] // 3, 3)
        for index, k in np.argwhere(stated[:, :, :2].any(axis=2) & among[:, None]).tolist():
            add(index, *stated[index, k].tolist())
    return found


def least_apparent_power(box: list[float], planes: list[HalfPlane]) -> float:
    """The least |S| within PMIN, PMAX, QMIN, QMAX and the half-planes; infinite if none is left.

    The point nearest to the origin is the origin, its projection on an edge, or a corner.
    """
    p_min, p_max, q_min, q_max = box
    edges = np.array([(-1, 0, -p_min), (1, 0, p_max), (0, -1, -q_min), (0, 1, q_max), *planes])
    a, b, c = edges[edges[:, 2] < inf].T
    with np.errstate(all="ignore"):  # parallel edges have no corner
        determinant = np.outer(a, b) - np.outer(b, a)
        p = np.r_[0, a * c, ((np.outer(c, b) - np.outer(b, c)) / determinant).ravel()]
        q = np.r_[0, b * c, ((np.outer(a, c) - np.outer(c, a)) / determinant).ravel()]
        size = np.hypot(p, q)
        excess = np.outer(p, a) + np.outer(q, b) - c
        inside = (excess <= _ROUNDING * size[:, None]).all(axis=1)
    return float(size[inside].min(initial=inf))
