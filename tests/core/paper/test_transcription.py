"""The compiled iterates against Section III of the paper, written out for scipy."""

from itertools import islice

import numpy as np
import pytest
from pypower.makeYbus import makeYbus
from scipy.optimize import minimize

from edgeopf.grid import build
from edgeopf.grid.columns import Branch, Bus, Gen
from edgeopf.in_process import solve_in_process
from edgeopf.view import Settings
from tests.support.paper import chain, displaced, estimates, iterates, optimum, unrated, voltages

FORMS = ("rect", "polar")


def slsqp(objective, start, units=1.0, bounds=None, **constraints):
    """SLSQP needs variables of like size, so it sees them divided by `units`."""

    def scaled(function):
        return lambda z: function(z * units)

    found = minimize(
        scaled(objective),
        start / units,
        method="SLSQP",
        jac="cs",
        bounds=None if bounds is None else bounds / units[:, None],
        constraints=[{"type": kind, "fun": scaled(fun)} for kind, fun in constraints.items()],
        options={"ftol": 1e-14, "maxiter": 25},
    )
    return found.x * units


class Transcription:
    """x[i] = (P, Q, e, f); y[i, j] and dual[i, j] are held by i about j. Buses count from 0.

    In polar form, magnitude and angle stand in place of e and f.
    """

    def __init__(self, case, form, rho, starts):
        self.form, self.rho, base = form, rho, case.base_mva
        bus, branch = case.bus.copy(), case.branch.copy()
        bus[:, Bus.BUS_I] -= 1
        branch[:, :2] -= 1
        admittance = makeYbus(base, bus, branch)[0].toarray()
        self.g, self.b, self.nodes = admittance.real, admittance.imag, range(len(bus))
        self.delta = [[j for j in self.nodes if j != i and admittance[i, j]] for i in self.nodes]
        self.load, self.band = bus[:, [Bus.PD, Bus.QD]] / base, bus[:, [Bus.VMIN, Bus.VMAX]]
        self.limits, self.cost = np.zeros((len(bus), 4)), np.zeros((len(bus), 3))
        for unit, cost in zip(case.gen, case.gencost, strict=True):
            i = int(unit[Gen.GEN_BUS]) - 1
            self.limits[i] = unit[[Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX]] / base
            self.cost[i] = cost[4:7] * [base**2, base, 1]

        self.x = np.zeros((len(bus), 4))
        for i in self.nodes:
            vm, va = (starts[i + 1].vm, starts[i + 1].va) if starts else (1, 0)
            self.x[i, 2:] = (vm, va) if form == "polar" else (vm * np.cos(va), vm * np.sin(va))
        self.y = {(i, j): self.x[j, 2:].copy() for i in self.nodes for j in self.delta[i]}
        self.dual = {pair: np.zeros(2) for pair in self.y}
        self.size, self.infeasible = np.abs(admittance.diagonal()), 0

    def balance(self, i, x, y):
        """Equations (8) and (9), right side less left side, over |Y_ii|."""
        g, b, (p_gen, q_gen, *own) = self.g[i], self.b[i], x
        if self.form == "rect":
            e, f = own
            p, q = (e**2 + f**2) * g[i], -(e**2 + f**2) * b[i]
            for j, (ej, fj) in zip(self.delta[i], y, strict=True):
                p += e * (g[j] * ej - b[j] * fj) + f * (g[j] * fj + b[j] * ej)
                q += f * (g[j] * ej - b[j] * fj) - e * (g[j] * fj + b[j] * ej)
        else:
            v, t = own
            p, q = v**2 * g[i], -(v**2) * b[i]
            for j, (vj, tj) in zip(self.delta[i], y, strict=True):
                p += v * vj * (g[j] * np.cos(t - tj) + b[j] * np.sin(t - tj))
                q += v * vj * (g[j] * np.sin(t - tj) - b[j] * np.cos(t - tj))
        return np.array([p - p_gen + self.load[i, 0], q - q_gen + self.load[i, 1]]) / self.size[i]

    def coupling(self, pair, voltage, estimate):
        apart = voltage - estimate
        return self.dual[pair] @ apart + self.rho / 2 * apart @ apart

    def x_update(self, i):
        own_estimates = [self.y[i, j] for j in self.delta[i]]

        def objective(x):
            terms = (self.coupling((j, i), x[2:], self.y[j, i]) for j in self.delta[i])
            return (np.polyval(self.cost[i], x[0]) + sum(terms)) / self.rho

        def balance(x):
            return self.balance(i, x, own_estimates)

        def band(x):
            square = x[2] ** 2 + (x[3] ** 2 if self.form == "rect" else 0)
            return np.array([square - self.band[i, 0] ** 2, self.band[i, 1] ** 2 - square])

        units = np.array([self.size[i], self.size[i], 1, 1])
        bounds = np.array([self.limits[i, :2], self.limits[i, 2:], (-9, 9), (-9, 9)])
        x = slsqp(objective, self.x[i], units, bounds, eq=balance, ineq=band)
        if max(*np.abs(balance(x)), *-band(x)) > 1e-8:
            self.infeasible += 1
            x = slsqp(lambda x: balance(x) @ balance(x), self.x[i], units, bounds, ineq=band)
        return x

    def y_update(self, i):
        pairs = [(i, j) for j in self.delta[i]]

        def objective(y):
            held = zip(pairs, y.reshape(-1, 2), strict=True)
            return sum(self.coupling(pair, self.x[pair[1], 2:], z) for pair, z in held) / self.rho

        def balance(y):
            return self.balance(i, self.x[i], y.reshape(-1, 2))

        y = slsqp(objective, np.concatenate([self.y[pair] for pair in pairs]), eq=balance)
        return dict(zip(pairs, y.reshape(-1, 2), strict=True))

    def iterate(self):
        self.x = np.array([self.x_update(i) for i in self.nodes])
        self.y = {pair: z for i in self.nodes for pair, z in self.y_update(i).items()}
        for i, j in self.dual:
            self.dual[i, j] += self.rho * (self.x[j, 2:] - self.y[i, j])

    def phasor(self, pair):
        return complex(*pair) if self.form == "rect" else pair[0] * np.exp(1j * pair[1])


def generators_everywhere():
    """case9 with a tap, a phase shift, a parallel line and a shunt, and freedom at every bus."""
    case = unrated("case9")
    case.branch[1, [Branch.TAP, Branch.SHIFT]] = 0.98, 1.0
    case.bus[4, [Bus.GS, Bus.BS]] = 3, 10
    gen, gencost = np.tile(case.gen, (3, 1)), np.tile(case.gencost, (3, 1))
    gen[:, Gen.GEN_BUS] = np.arange(1, 10)
    branch = np.vstack([case.branch, case.branch[2]])
    return type(case)("everywhere", case.base_mva, case.bus, gen, branch, gencost)


def near_optimum(case, distance):
    starts = displaced(optimum(case), distance)
    return {bus: start._replace(price_p=0, price_q=0) for bus, start in starts.items()}


RUNS = {  # the case, the start's distance from the optimum (None: flat), penalty, iterations
    "chain from flat": (lambda: chain(4), None, 1e6, 6),
    "chain from nearby": (lambda: chain(4), 1e-2, 1e5, 6),
    "case6ww from flat": (lambda: unrated("case6ww"), None, 1e6, 5),
    "case6ww from nearby": (lambda: unrated("case6ww"), 1e-3, 1e6, 5),
    "generators everywhere": (generators_everywhere, 1e-2, 1e6, 5),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("run", RUNS)
def test_iterates_match_the_papers_equations(run, form):
    make_case, distance, rho, count = RUNS[run]
    case = make_case()
    views, starts = build(case).views, distance and near_optimum(case, distance)
    settings = Settings("paper", form, rho, count)
    paper = Transcription(case, form, rho, starts)
    ours = list(islice(iterates(views, settings, starts), count))
    assert len(ours) == count
    for answers in ours:
        paper.iterate()
        own = {i + 1: paper.phasor(x[2:]) for i, x in enumerate(paper.x)}
        held = {(i + 1, j + 1): paper.phasor(y) for (i, j), y in paper.y.items()}
        outputs = np.array(
            [answer.outputs[0][1:] if answer.outputs else (0, 0) for answer in answers]
        )
        assert voltages(answers) == pytest.approx(own, abs=2e-6)
        assert estimates(views, answers) == pytest.approx(held, abs=2e-6)
        assert outputs == pytest.approx(paper.x[:, :2], abs=5e-5)

    answers, _ = solve_in_process(views, settings, starts)
    counts = [n.split()[0] for a in answers for n in a.notes if "no feasible point" in n]
    assert counts == ([str(paper.infeasible)] if paper.infeasible else [])
