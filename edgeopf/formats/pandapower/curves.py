"""The reactive capability curves of `q_capability_curve_table`."""

from dataclasses import dataclass
from itertools import pairwise
from math import inf

import numpy as np

from edgeopf.formats.pandapower.circuit import Unit
from edgeopf.formats.pandapower.network import Element, NetTables
from edgeopf.grid.capability import MAX_HALF_PLANES
from edgeopf.grid.case import Matrix
from edgeopf.grid.costs import bulge, convex_hull

MAX_POINTS = 100
_TABLE = "q_capability_curve_table"
# Curves are typed with three or four digits, so a point of a straight stretch may lie this far
# inside it, as a share of the curve's range of Q.
_ROUNDING = 1e-3


@dataclass
class Curve:
    """Q limits that are straight between the points, and constant beyond the first and the last."""

    p: Matrix
    q_min: Matrix
    q_max: Matrix

    def limits_at(self, p: float) -> tuple[float, float]:
        return float(np.interp(p, self.p, self.q_min)), float(np.interp(p, self.p, self.q_max))

    def confine(self, unit: Unit) -> None:
        """Replace the unit's Q limits by the curve, over the unit's range of P."""
        low, high = unit.p_limits
        beyond = 1 + self.p[-1] - self.p[0]  # a point out there stands for an endless flat stretch
        low = low if low > -inf else min(self.p[0], high) - beyond
        high = high if high < inf else max(self.p[-1], low) + beyond
        powers = np.unique(np.r_[low, self.p.clip(low, high), high])
        lower, upper = (np.interp(powers, self.p, q) for q in (self.q_min, self.q_max))
        unit.q_limits = float(lower.min()), float(upper.max())
        tolerance, sides = _ROUNDING * (upper.max() - lower.min()), []
        for sign, convex in ((-1, lower), (1, -upper)):
            points = list(zip(powers.tolist(), convex.tolist(), strict=True))
            if dent := bulge(points, tolerance):
                unit.element.complain(
                    f"its capability curve has a dent at {dent[0]:g} MW, and only a convex one is "
                    "modelled: narrow min_p_mw and max_p_mw, or edit the curve"
                )
                return
            for (p1, q1), (p2, q2) in pairwise(convex_hull(points)):
                if slope := (q2 - q1) / (p2 - p1):  # the box holds the flat stretches
                    sides.append((slope, sign, slope * p1 - q1))
        if len(sides) > MAX_HALF_PLANES:
            unit.element.complain(
                f"its capability curve has {len(sides)} sides, over the limit of {MAX_HALF_PLANES}"
            )
        else:
            unit.capability = [number for side in sides for number in side]


def curve_of(network: NetTables, element: Element) -> Curve | None:
    """Return the curve of a gen or sgen that has a sound one switched on."""
    if not element.flag("reactive_capability_curve"):
        return None
    known = len(network.problems)
    key = element.number("id_q_capability_characteristic")
    if len(network.problems) > known:
        return None
    rows = network.group(_TABLE, "id_q_capability_curve", key)
    if not 0 < len(rows) <= MAX_POINTS:
        element.complain(
            f"{_TABLE} has {len(rows)} points for curve {key:g}, not 1 to {MAX_POINTS}"
        )
        return None
    points = sorted([row.number(c) for c in ("p_mw", "q_min_mvar", "q_max_mvar")] for row in rows)
    curve = Curve(*np.array(points).T)
    if (np.diff(curve.p) == 0).any():
        element.complain(f"its capability curve {key:g} has two points at one p_mw")
    elif (curve.q_min > curve.q_max).any():
        element.complain(f"its capability curve {key:g} has a q_min_mvar above its q_max_mvar")
    return curve if len(network.problems) == known else None
