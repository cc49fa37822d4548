"""`admm`'s x-update, written out again for scipy."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from edgeopf.view import View
from tests.support.extensions import admm_probe


def cost_and_slope(cost, power):
    value = slope = 0.0
    for coefficient in reversed(cost.coefficients):
        value, slope = value * power + coefficient, slope * power + value
    return value, slope


def segments(cost):
    """The (intercept, slope) of each straight line whose maximum is a piecewise-linear cost."""
    for (x0, y0), (x1, y1) in zip(cost.points, cost.points[1:], strict=False):
        slope = (y1 - y0) / (x1 - x0)
        yield y0 - slope * x0, slope


class Subproblem(NamedTuple):
    """Its variables are e, f, each generator's P and Q, and the value of each piecewise cost."""

    view: View
    cost_scale: float
    target: tuple
    voltage: complex
    outputs: list

    def compiled(self):
        return admm_probe().BusProblem(*self)

    def costs(self):
        return [cost for unit in self.view.generators for cost in (unit.cost_p, unit.cost_q)]

    def point(self, voltage, outputs):
        x = [part for number in (voltage, *outputs) for part in (number.real, number.imag)]
        curves = [
            max(a + b * power for a, b in segments(cost)) / self.cost_scale
            for cost, power in zip(self.costs(), x[2:], strict=True)
            if cost.points
        ]
        return np.array(x + curves)

    def objective(self, point):
        """The value and its gradient."""
        view, (aim, current, w, k, price) = self.view, self.target
        x, end = point.tolist(), 2 + 2 * len(view.generators)
        voltage, power = complex(x[0], x[1]), complex(sum(x[2:end:2]), sum(x[3:end:2]))
        shunt = complex(view.g_shunt, view.b_shunt)
        given = (power - complex(view.p_load, view.q_load)) / voltage
        r = given.conjugate() - shunt * voltage - current
        value = (w * abs(voltage - aim) ** 2 + k * abs(r) ** 2) / 2 + sum(x[end:])
        value -= (price.conjugate() * power).real
        by_v = w * (voltage - aim) - k * ((r * given / voltage).conjugate() + shunt.conjugate() * r)
        by_s = k * (r / voltage).conjugate() - price
        gradient = [by_v.real, by_v.imag]
        for index, cost in enumerate(self.costs()):
            paid, slope = cost_and_slope(cost, x[2 + index])
            value += paid / self.cost_scale
            gradient.append(slope / self.cost_scale + (by_s.imag if index % 2 else by_s.real))
        return value, np.array(gradient + [1.0] * (len(x) - end))

    def bounds(self):
        limits = [(-np.inf, np.inf)] * 2
        for unit in self.view.generators:
            limits += [(unit.p_min, unit.p_max), (unit.q_min, unit.q_max)]
        return limits + [(-np.inf, np.inf) for cost in self.costs() if cost.points]

    def constraints(self):
        size, view = len(self.bounds()), self.view
        axes = np.eye(size)

        def circle(kind, sign, radius, mask=axes[0] + axes[1]):
            return {
                "type": kind,
                "fun": lambda x: sign * (mask @ x**2 - radius**2),
                "jac": lambda x: 2 * sign * x * mask,
            }

        def linear(kind, row, offset=0.0):
            return {"type": kind, "fun": lambda x: row @ x - offset, "jac": lambda x: row}

        if view.v_min == view.v_max:
            found = [circle("eq", 1, view.v_min)]
        else:
            sides = ((1, view.v_min), (-1, view.v_max))
            found = [circle("ineq", sign, v) for sign, v in sides if 0 < v < np.inf]
        for index, unit in enumerate(view.generators):
            if unit.q_per_p is not None:
                found.append(linear("eq", axes[3 + 2 * index] - unit.q_per_p * axes[2 + 2 * index]))
            p, q = axes[2 + 2 * index], axes[3 + 2 * index]
            found += [linear("ineq", -a * p - b * q, -c) for a, b, c in unit.capability]
            if unit.s_max < np.inf:
                found.append(circle("ineq", -1, unit.s_max, p + q))
        curves = [(2 + index, cost) for index, cost in enumerate(self.costs()) if cost.points]
        for epigraph, (index, cost) in enumerate(curves, start=size - len(curves)):
            for a, b in np.array(list(segments(cost))) / self.cost_scale:
                found.append(linear("ineq", axes[epigraph] - b * axes[index], a))
        return found

    def violation(self, x):
        excess = [
            max(low - at, at - high) for at, (low, high) in zip(x, self.bounds(), strict=True)
        ]
        for limit in self.constraints():
            excess.append(abs(limit["fun"](x)) if limit["type"] == "eq" else -limit["fun"](x))
        return max(excess)

    def slsqp(self, tolerance):
        """Return a function that runs SLSQP from the start, with all else prepared."""
        start = self.point(self.voltage, self.outputs)
        bounds, constraints = self.bounds(), self.constraints()
        options = {"ftol": tolerance, "maxiter": 300}
        return lambda: minimize(
            self.objective, start, jac=True, method="SLSQP", bounds=bounds,
            constraints=constraints, options=options,
        )  # fmt: skip
