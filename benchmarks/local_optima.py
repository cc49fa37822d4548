"""Finds the local minimum next to a point, with Ipopt and none of edgeopf's numerics.

A free restart of Ipopt may leap into another valley, and one at a symmetric saddle may stay there.
So Ipopt is confined to a small box around a slightly perturbed copy of the set-points, and the box
follows it downhill. The walk ends inside its box, where the reduced Hessian has no negative
eigenvalue. From a true local minimum it does not move, however much better another one is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi
import numpy as np
from scipy.linalg import null_space

from benchmarks.ipopt_peer import OPTIONS, Model
from edgeopf.view import View

# The cost is divided by its scale, so these are shares of it.
PRECISE = {"tol": 1e-10, "acceptable_tol": 1e-8, "mu_min": 1e-13, "max_iter": 150}
UNRELAXED = {"bound_relax_factor": 0, "acceptable_constr_viol_tol": 1e-9}
STIFF = 1e-3  # p.u.; below it a line's flow is an unknown of its own
# A box's half-width, as a share of each generator's range: it doubles from the first to the last.
FIRST_RADIUS, LAST_RADIUS = 0.002, 0.064
MAX_BOXES = 60
FLAT = 1e-7  # a multiplier or curvature that changes the cost by less over a whole range


class Point(NamedTuple):
    cost: float
    x: np.ndarray  # the model's variables


class Descent(NamedTuple):
    minimum: Point
    curved_down: bool  # the start had a feasible direction of negative curvature


class Landscape:
    """A grid's problem. `cost_scale` is the size of its costs, which sets the precision."""

    def __init__(self, views: Sequence[View], cost_scale: float) -> None:
        self.model = model = Model(views, stiff_below=STIFF)
        self._cost_scale = cost_scale
        x, g, cost = model.x, model.g, model.cost / cost_scale
        options = {"ipopt": OPTIONS | PRECISE | UNRELAXED, "print_time": False}
        self._solver = casadi.nlpsol("opf", "ipopt", {"x": x, "g": g, "f": cost}, options)
        self._rng = np.random.default_rng(0)
        lower, upper = model.bounds["lbx"], model.bounds["ubx"]
        # The reference bus's generators follow the others, so they are never confined.
        held = [view.reference_angle is not None for view in views for _ in view.generators]
        self.steered = model.outputs[~np.array(held * 2)]
        self.steered = self.steered[upper[self.steered] > lower[self.steered]]
        self.ranges = (upper - lower)[self.steered]

    def some_minimum(self) -> Point | None:
        """The minimum that Ipopt finds from an uneven start, if it finds one."""
        found = self._solve(self._perturbed(self.model.start, 0.2), self.model.bounds)
        if found is None:
            return None
        if not self._curves_down(found):
            return self._point(found)
        descent = self.descend(found["x"])
        return descent and descent.minimum

    def descend(self, x: np.ndarray) -> Descent | None:
        """Walk downhill from `x`, which may be slightly infeasible. None if Ipopt gets lost."""
        bounds, steered, curved_down = self.model.bounds, self.steered, None
        x = x.clip(bounds["lbx"], bounds["ubx"])
        for k in range(MAX_BOXES):
            radius = min(FIRST_RADIUS * 2**k, LAST_RADIUS)
            lower, upper = bounds["lbx"].copy(), bounds["ubx"].copy()
            lower[steered] = np.maximum(lower[steered], x[steered] - radius * self.ranges)
            upper[steered] = np.minimum(upper[steered], x[steered] + radius * self.ranges)
            found = self._solve(
                self._perturbed(x, radius / 2), bounds | {"lbx": lower, "ubx": upper}
            )
            if found is None:
                if radius == LAST_RADIUS:
                    return None
                continue
            x, push = found["x"], found["lam_x"]
            on_box = np.where(push > 0, upper < bounds["ubx"], lower > bounds["lbx"])
            pressed = (abs(push * on_box)[steered] * self.ranges > FLAT).any()
            curves_down = self._curves_down(found | {"lam_x": push * ~on_box})
            curved_down = curves_down if curved_down is None else curved_down
            if not (pressed or curves_down):
                return Descent(self._point(found), curved_down)
        return None

    def _point(self, found: dict[str, np.ndarray]) -> Point:
        return Point(found["f"].item() * self._cost_scale, found["x"])

    def _perturbed(self, x: np.ndarray, share: float) -> np.ndarray:
        x = x.copy()
        x[self.steered] += share * self.ranges * self._rng.uniform(-1, 1, len(self.steered))
        return x

    def _solve(self, start: np.ndarray, bounds: dict) -> dict[str, np.ndarray] | None:
        found = self._solver(x0=start, **bounds)
        if not self._solver.stats()["success"]:
            return None
        return {name: values.full().ravel() for name, values in found.items()}

    def _curves_down(self, found: dict[str, np.ndarray]) -> bool:
        """Has the Lagrangian's Hessian a negative eigenvalue along the binding constraints?"""
        bounds, x = self.model.bounds, found["x"]
        upper_half = self._solver.get_function("nlp_hess_l")(x, [], 1, found["lam_g"]).full()
        hessian = upper_half + np.triu(upper_half, 1).T
        jacobian = self._solver.get_function("nlp_jac_g")(x, [])[1].full()
        unit = np.full(len(x), self.ranges.mean())
        unit[self.steered] = self.ranges
        unit[: 2 * self.model.buses] = 0.1  # of a voltage or an angle
        rows = np.vstack([jacobian, np.eye(len(x))]) * unit
        lengths = np.linalg.norm(rows, axis=1)
        fixed = np.r_[bounds["lbg"] == bounds["ubg"], bounds["lbx"] == bounds["ubx"]]
        binds = fixed | (abs(np.r_[found["lam_g"], found["lam_x"]]) * lengths > FLAT)
        basis = null_space(rows[binds] / lengths[binds, None]) * unit[:, None]
        return bool(np.linalg.eigvalsh(basis.T @ hessian @ basis).min(initial=0) < -FLAT)
