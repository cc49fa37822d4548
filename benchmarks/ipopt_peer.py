"""The same AC OPF for Ipopt, through CasADi: polar form, exact Hessian, tuned for speed.

Voltages start flat, and generators in the middle of their ranges.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field

import casadi
import numpy as np

from edgeopf.view import Cost, Line, View

OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 500,
    "tol": 1e-6,
    "mu_strategy": "adaptive",
    "mumps_pivot_order": 0,  # AMD
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "min_refinement_steps": 0,
}


@dataclass
class Rows:
    """Variables or constraints, with their bounds."""

    expressions: list[casadi.SX] = field(default_factory=list)
    lower: list[np.ndarray] = field(default_factory=list)
    upper: list[np.ndarray] = field(default_factory=list)

    def add(self, expression: casadi.SX, lower: object, upper: object) -> casadi.SX:
        self.expressions.append(expression)
        self.lower.append(np.broadcast_to(lower, expression.numel()))
        self.upper.append(np.broadcast_to(upper, expression.numel()))
        return expression

    def new(self, lower: Sequence[float], upper: Sequence[float]) -> casadi.SX:
        return self.add(casadi.SX.sym("x", len(lower)), lower, upper)


class IpoptPeer:
    """Building the derivatives takes far longer than a solve, and is never timed."""

    def __init__(self, views: Sequence[View]) -> None:
        self.variables, self.constraints = Rows(), Rows()
        held = [view.reference_angle for view in views]
        self.angle = self.variables.new(
            [-np.inf if angle is None else angle for angle in held],
            [np.inf if angle is None else angle for angle in held],
        )
        self.voltage = self.variables.new([v.v_min for v in views], [v.v_max for v in views])
        self.index = {view.id: k for k, view in enumerate(views)}
        cost, made = self._add_generators(views)
        sent = self._add_lines([e for v in views for e in v.lines if e.from_bus == v.id])
        drawn = np.array([(v.p_load, v.q_load, v.g_shunt, -v.b_shunt) for v in views]).T
        for k in range(2):
            self.constraints.add(
                sent[k] + drawn[k] + drawn[2 + k] * self.voltage**2 - made[k], 0, 0
            )

        x, g = self.variables, self.constraints
        problem = {
            "x": casadi.vertcat(*x.expressions),
            "g": casadi.vertcat(*g.expressions),
            "f": cost,
        }
        self.solver = casadi.nlpsol(
            "opf", "ipopt", problem, {"ipopt": OPTIONS, "print_time": False}
        )
        lower, upper = np.concatenate(x.lower), np.concatenate(x.upper)
        start = np.zeros(len(lower))
        bounded = np.isfinite(lower) & np.isfinite(upper)
        start[bounded] = (lower[bounded] + upper[bounded]) / 2
        start[len(views) : 2 * len(views)] = 1
        arguments = {
            "x0": start.clip(lower, upper),
            "lbx": lower,
            "ubx": upper,
            "lbg": np.concatenate(g.lower),
            "ubg": np.concatenate(g.upper),
        }
        self.arguments = {name: casadi.DM(values) for name, values in arguments.items()}

    def solve(self) -> tuple[float | None, float, int]:
        """Return the cost (None on failure), the seconds and the iterations."""
        began = time.perf_counter()
        solution = self.solver(**self.arguments)
        seconds = time.perf_counter() - began
        stats = self.solver.stats()
        return float(solution["f"]) if stats["success"] else None, seconds, stats["iter_count"]

    def _at_buses(self, buses: Sequence[int], values: casadi.SX) -> casadi.SX:
        rows, count = [self.index[bus] for bus in buses], len(buses)
        shape = len(self.index), count
        return casadi.DM.triplet(rows, list(range(count)), casadi.DM.ones(count), *shape) @ values

    def _add_generators(self, views: Sequence[View]) -> tuple[casadi.SX, list[casadi.SX]]:
        units = [unit for view in views for unit in view.generators]
        p = self.variables.new([u.p_min for u in units], [u.p_max for u in units])
        q = self.variables.new([u.q_min for u in units], [u.q_max for u in units])
        cost = casadi.SX(0)
        for k, unit in enumerate(units):
            cost += self._cost(unit.cost_p, p[k]) + self._cost(unit.cost_q, q[k])
            if unit.q_per_p is not None:
                self.constraints.add(q[k] - unit.q_per_p * p[k], 0, 0)
        buses = [view.id for view in views for _ in view.generators]
        return cost, [self._at_buses(buses, p), self._at_buses(buses, q)]

    def _cost(self, cost: Cost, power: casadi.SX) -> casadi.SX:
        if not cost.points:
            return sum(factor * power**k for k, factor in enumerate(cost.coefficients))
        height = self.variables.new([-np.inf], [np.inf])
        for (x0, y0), (x1, y1) in zip(cost.points, cost.points[1:], strict=False):
            self.constraints.add(y0 + (y1 - y0) / (x1 - x0) * (power - x0) - height, -np.inf, 0)
        return height

    def _add_lines(self, lines: Sequence[Line]) -> list[casadi.SX]:
        data = Line(*np.array(lines, dtype=float).T)
        ends = [line.from_bus for line in lines], [line.to_bus for line in lines]
        at = [[self.index[bus] for bus in end] for end in ends]
        u, w = self.voltage[at[0]] / data.tap, self.voltage[at[1]]
        angle = self.angle[at[0]] - self.angle[at[1]]
        cos, sin = u * w * casadi.cos(angle - data.shift), u * w * casadi.sin(angle - data.shift)
        series = 1 / (data.r + 1j * data.x)
        g, b = series.real, series.imag
        p = (
            u**2 * (g + data.g_from) - cos * g - sin * b,
            w**2 * (g + data.g_to) - cos * g + sin * b,
        )
        q = (
            cos * b - sin * g - u**2 * (b + data.b_from),
            cos * b + sin * g - w**2 * (b + data.b_to),
        )
        if rated := np.flatnonzero(np.isfinite(data.rating)).tolist():
            for side in range(2):
                square = (p[side] ** 2 + q[side] ** 2) / self.voltage[at[side]] ** (
                    2 * data.rates_current
                )
                self.constraints.add(square[rated], -np.inf, data.rating[rated] ** 2)
        if bound := np.flatnonzero(np.isfinite([data.angle_min, data.angle_max]).any(0)).tolist():
            self.constraints.add(angle[bound], data.angle_min[bound], data.angle_max[bound])
        return [sum(self._at_buses(ends[k], flows[k]) for k in range(2)) for flows in (p, q)]
