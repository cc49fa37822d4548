"""The same AC OPF for Ipopt, through CasADi: polar form, exact Hessian, tuned for speed.

Voltages start flat, and generators in the middle of their ranges.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest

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

    symbol: type = casadi.SX
    expressions: list[casadi.SX] = field(default_factory=list)
    lower: list[np.ndarray] = field(default_factory=list)
    upper: list[np.ndarray] = field(default_factory=list)

    def add(self, expression: casadi.SX, lower: object, upper: object) -> casadi.SX:
        self.expressions.append(expression)
        self.lower.append(np.broadcast_to(lower, expression.numel()))
        self.upper.append(np.broadcast_to(upper, expression.numel()))
        return expression

    def new(self, lower: Sequence[float], upper: Sequence[float]) -> casadi.SX:
        return self.add(self.symbol.sym("x", len(lower)), lower, upper)


def stacked(x: Rows, g: Rows) -> tuple[casadi.SX, casadi.SX, dict[str, np.ndarray]]:
    """The variables, the constraints, and the bounds of both, as CasADi takes them."""
    sides = {"lbx": x.lower, "ubx": x.upper, "lbg": g.lower, "ubg": g.upper}
    bounds = {name: np.concatenate(parts).astype(float) for name, parts in sides.items()}
    return casadi.vertcat(*x.expressions), casadi.vertcat(*g.expressions), bounds


class Model:
    """The problem: variables `x`, constraints `g`, `cost`, their `bounds` and a `start`.

    `x` begins with the buses' angles and then their voltages. `outputs` has the places in it of
    every generator's P and then of every Q. A line of less impedance than `stiff_below` has its
    flow as an unknown, since its admittance would swamp all other digits.
    """

    def __init__(
        self, views: Sequence[View], stiff_below: float = 0.0, symbol: type = casadi.SX
    ) -> None:
        self.buses, self.stiff_below = len(views), stiff_below
        self.variables, self.constraints = Rows(symbol), Rows()
        held = [view.reference_angle for view in views]
        self.angle = self.variables.new(
            [-np.inf if angle is None else angle for angle in held],
            [np.inf if angle is None else angle for angle in held],
        )
        self.voltage = self.variables.new([v.v_min for v in views], [v.v_max for v in views])
        self.index = {view.id: k for k, view in enumerate(views)}
        self.cost, made = self._add_generators(views)
        sent = self._add_lines([e for v in views for e in v.lines if e.from_bus == v.id])
        drawn = np.array([(v.p_load, v.q_load, v.g_shunt, -v.b_shunt) for v in views]).T
        for k in range(2):
            self.constraints.add(
                sent[k] + drawn[k] + drawn[2 + k] * self.voltage**2 - made[k], 0, 0
            )

        self.x, self.g, self.bounds = stacked(self.variables, self.constraints)
        self.outputs = 2 * self.buses + np.arange(2 * sum(len(view.generators) for view in views))
        lower, upper = self.bounds["lbx"], self.bounds["ubx"]
        start = np.zeros(len(lower))
        bounded = np.isfinite(lower) & np.isfinite(upper)
        start[bounded] = (lower[bounded] + upper[bounded]) / 2
        start[self.buses : 2 * self.buses] = 1
        self.start = start.clip(lower, upper)

    def _at_buses(self, buses: Sequence[int], values: casadi.SX) -> casadi.SX:
        rows, count = [self.index[bus] for bus in buses], len(buses)
        shape = len(self.index), count
        return casadi.DM.triplet(rows, list(range(count)), casadi.DM.ones(count), *shape) @ values

    def _add_generators(self, views: Sequence[View]) -> tuple[casadi.SX, list[casadi.SX]]:
        units = [unit for view in views for unit in view.generators]
        p = self.variables.new([u.p_min for u in units], [u.p_max for u in units])
        q = self.variables.new([u.q_min for u in units], [u.q_max for u in units])
        cost = self._cost([u.cost_p for u in units], p) + self._cost([u.cost_q for u in units], q)
        for k, unit in enumerate(units):
            if unit.q_per_p is not None:
                self.constraints.add(q[k] - unit.q_per_p * p[k], 0, 0)
            if unit.s_max < np.inf:
                self.constraints.add(p[k] ** 2 + q[k] ** 2, -np.inf, unit.s_max**2)
            for a, b, c in unit.capability:
                self.constraints.add(a * p[k] + b * q[k], -np.inf, c)
        buses = [view.id for view in views for _ in view.generators]
        return cost, [self._at_buses(buses, p), self._at_buses(buses, q)]

    def _cost(self, costs: Sequence[Cost], powers: casadi.SX) -> casadi.SX:
        total = self.variables.symbol(0)
        columns = zip_longest(*(() if c.points else c.coefficients for c in costs), fillvalue=0)
        for k, factors in enumerate(columns):
            total += casadi.dot(casadi.DM(factors), powers**k) if k else sum(factors)
        return total + sum(self._curve(c, powers[k]) for k, c in enumerate(costs) if c.points)

    def _curve(self, cost: Cost, power: casadi.SX) -> casadi.SX:
        height = self.variables.new([-np.inf], [np.inf])
        for (x0, y0), (x1, y1) in zip(cost.points, cost.points[1:], strict=False):
            self.constraints.add(y0 + (y1 - y0) / (x1 - x0) * (power - x0) - height, -np.inf, 0)
        return height

    def _add_lines(self, lines: Sequence[Line]) -> list[casadi.SX]:
        data = Line(*np.array([line[:-1] for line in lines], dtype=float).T)
        ends = [line.from_bus for line in lines], [line.to_bus for line in lines]
        at = [[self.index[bus] for bus in end] for end in ends]
        u, w = self.voltage[at[0]] / data.tap, self.voltage[at[1]]
        angle = self.angle[at[0]] - self.angle[at[1]]
        sent_p, sent_q, back_p, back_q = self._series_flows(data, u, w, angle - data.shift)
        p = sent_p + u**2 * data.g_from, back_p + w**2 * data.g_to
        q = sent_q - u**2 * data.b_from, back_q - w**2 * data.b_to
        if rated := np.flatnonzero(np.isfinite(data.rating)).tolist():
            for side in range(2):
                square = (p[side] ** 2 + q[side] ** 2) / self.voltage[at[side]] ** (
                    2 * data.rates_current
                )
                self.constraints.add(square[rated], -np.inf, data.rating[rated] ** 2)
        if bound := np.flatnonzero(np.isfinite([data.angle_min, data.angle_max]).any(0)).tolist():
            self.constraints.add(angle[bound], data.angle_min[bound], data.angle_max[bound])
        return [sum(self._at_buses(ends[k], flows[k]) for k in range(2)) for flows in (p, q)]

    def _series_flows(
        self, data: Line, u: casadi.SX, w: casadi.SX, angle: casadi.SX
    ) -> tuple[casadi.SX, ...]:
        """P and Q into each series impedance from the end at `u`, and then from the end at `w`."""
        cos, sin = u * w * casadi.cos(angle), u * w * casadi.sin(angle)
        series = 1 / (data.r + 1j * data.x)
        g, b = series.real, series.imag
        p, q = (u**2 - cos) * g - sin * b, (cos - u**2) * b - sin * g
        back_p, back_q = (w**2 - cos) * g + sin * b, (cos - w**2) * b + sin * g
        for k in np.flatnonzero(abs(series) * self.stiff_below > 1).tolist():
            r, x = data.r[k], data.x[k]
            p[k], q[k] = casadi.vertsplit(self.variables.new([-np.inf] * 2, [np.inf] * 2))
            # Ohm's law, times the conjugate of the sending voltage.
            self.constraints.add(u[k] ** 2 - cos[k] - r * p[k] - x * q[k], 0, 0)
            self.constraints.add(sin[k] - x * p[k] + r * q[k], 0, 0)
            current_squared = (p[k] ** 2 + q[k] ** 2) / u[k] ** 2
            back_p[k], back_q[k] = r * current_squared - p[k], x * current_squared - q[k]
        return p, q, back_p, back_q


class Peer:
    """Building the derivatives takes far longer than a solve, and is never timed."""

    def __init__(self, problem: dict, arguments: dict, options: dict) -> None:
        self.problem, self.options = problem, options
        self.arguments = {name: casadi.DM(values) for name, values in arguments.items()}
        self.solver = self.tuned()

    def tuned(self, **tuning: object) -> casadi.Function:
        """Ipopt with more options. It takes the derivatives of the first, and no extra ones."""
        options = {"ipopt": self.options | tuning, "print_time": False, "record_time": True}
        options |= {"calc_lam_p": False, "no_nlp_grad": True}
        if tuning:
            names = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
            options |= {key: self.solver.get_function(name) for key, name in names.items()}
        return casadi.nlpsol("opf", "ipopt", self.problem, options)

    def solve(self, solver: casadi.Function | None = None) -> tuple[float | None, float, int]:
        """Return the cost (None on failure), the seconds and the iterations."""
        solver = self.solver if solver is None else solver
        return outcome(solver, solver(**self.arguments))

    def loads(self, views: Sequence[View]) -> dict[str, casadi.DM]:
        """The arguments that change if the same grid has the loads of these views."""
        raise NotImplementedError


def outcome(solver: casadi.Function, solution: dict) -> tuple[float | None, float, int]:
    """The seconds are CasADi's own count, which leaves out its Python wrapper."""
    stats = solver.stats()
    cost = float(solution["f"]) if stats["success"] else None
    return cost, stats["t_wall_total"], stats["iter_count"]


class IpoptPeer(Peer):
    def __init__(self, views: Sequence[View]) -> None:
        model, self._stated = Model(views), self._drawn(views)
        problem = {"x": model.x, "g": model.g, "f": model.cost}
        super().__init__(problem, model.bounds | {"x0": model.start}, OPTIONS)

    def loads(self, views: Sequence[View]) -> dict[str, casadi.DM]:
        """The power balances are the last constraints, so new loads only move their bounds."""
        change = self._stated - self._drawn(views)
        shift = casadi.DM(np.pad(change, (self.arguments["lbg"].numel() - len(change), 0)))
        return {side: self.arguments[side] + shift for side in ("lbg", "ubg")}

    @staticmethod
    def _drawn(views: Sequence[View]) -> np.ndarray:
        return np.array([view.p_load for view in views] + [view.q_load for view in views])


def race(views: Sequence[View], limit: float) -> tuple[bool, float, int]:
    """For large cases: whether Ipopt finishes within `limit` processor seconds, the seconds that
    it took, and its iterations.

    Scalar expressions would take twice as long to build as to solve. Matrix expressions are slower
    to evaluate, so all the time in the model's functions is left out.
    """
    model = Model(views, symbol=casadi.MX)
    options = {"ipopt": OPTIONS | {"max_cpu_time": limit}, "print_time": False, "record_time": True}
    solver = casadi.nlpsol("opf", "ipopt", {"x": model.x, "g": model.g, "f": model.cost}, options)
    solver(x0=model.start, **model.bounds)
    stats = solver.stats()
    in_model = sum(value for key, value in stats.items() if key.startswith("t_proc_nlp"))
    return stats["success"], stats["t_proc_total"] - in_model, stats["iter_count"]
