"""The unbalanced OPF for Ipopt, through CasADi, on the very views that the agents get.

It is current balance in rectangular voltages with an exact Hessian, started from the linear
solution with loads as impedances. Of the forms and options tried, TUNING was the fastest where it
works. The largest feeders need ROBUST's options on top of it.
"""

from collections import defaultdict
from collections.abc import Sequence

import casadi
import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import spsolve

from benchmarks.ipopt_peer import OPTIONS, Peer, Rows
from edgeopf.view import GROUND, Admittance, Piece, Terminal, View

TUNING = {
    "tol": 1e-5,
    "nlp_scaling_method": "none",
    "mu_oracle": "probing",
    "bound_relax_factor": 0,
}
ROBUST = {"tol": 1e-7, "nlp_scaling_method": "gradient-based", "mu_oracle": "quality-function"}


def matrix(record: Admittance) -> np.ndarray:
    return (np.array(record.g) + 1j * np.array(record.b)).reshape(round(len(record.g) ** 0.5), -1)


def times(complex_matrix: sparse.sparray, e: casadi.SX, f: casadi.SX) -> list[casadi.SX]:
    """The real and imaginary parts of a sparse matrix times e + jf."""
    g, b = (constant(part) for part in (complex_matrix.real, complex_matrix.imag))
    return [g @ e - b @ f, b @ e + g @ f]


def constant(real_matrix: sparse.sparray) -> casadi.DM:
    kept = sparse.csc_matrix(real_matrix, copy=True)
    kept.eliminate_zeros()
    kept.sort_indices()
    return casadi.DM(kept)


class PhaseModel:
    def __init__(self, views: Sequence[View]) -> None:
        self.views, self.variables, self.constraints = views, Rows(), Rows()
        counts = np.cumsum([0, *(len(view.phases.nodes) for view in views)])
        self.first, self.size = dict(zip((v.id for v in views), counts, strict=False)), counts[-1]
        free = [-np.inf] * self.size, [np.inf] * self.size
        self.e, self.f = self.variables.new(*free), self.variables.new(*free)
        self.cost = casadi.SX(0)
        self.units = [(v.id, unit) for v in views for unit in v.generators if unit.source is None]
        self.p = self.variables.new(*zip(*((u.p_min, u.p_max) for _, u in self.units), strict=True))
        self.q = self.variables.new(*zip(*((u.q_min, u.q_max) for _, u in self.units), strict=True))

        admittance, fed = self._network()
        currents = times(admittance, self.e, self.f)
        loads = [(view.id, load) for view in views for load in view.phases.loads]
        across = self._incidence([(bus, load.terminal) for bus, load in loads])
        for drawn in (self._loads(across, [load for _, load in loads]), self._inverters()):
            currents = [total + part for total, part in zip(currents, drawn, strict=True)]
        self.constraints.add(currents[0] - fed.real, 0, 0)
        self.constraints.add(currents[1] - fed.imag, 0, 0)
        self._add_bands()

        impedances = [complex(x.p, -x.q) / x.rated_voltage**2 for _, x in loads]
        linear = admittance + across.T @ sparse.diags_array(impedances) @ across
        volts = spsolve(linear.tocsc(), fed)
        half = [unit.p_max / 2 for _, unit in self.units]
        self.start = np.concatenate([volts.real, volts.imag, half, np.zeros(len(half))])

    def _incidence(self, terminals: Sequence[tuple[int, Terminal]]) -> sparse.csr_array:
        entries = [
            (sign, row, self.first[bus] + conductor)
            for row, (bus, terminal) in enumerate(terminals)
            for sign, conductor in zip((1.0, -1.0), terminal, strict=True)
            if conductor != GROUND
        ]
        signs, *places = zip(*entries, strict=True)
        return sparse.csr_array((signs, places), (len(terminals), self.size))

    def _network(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The admittance matrix, and the sources' Norton currents. Adds their cost."""
        blocks, fed = [], np.zeros(self.size, complex)
        for view in self.views:
            first = self.first[view.id]
            if view.phases.shunt.g:
                blocks.append(
                    (first + np.arange(len(view.phases.nodes)), matrix(view.phases.shunt))
                )
            for line in view.lines:
                if line.from_bus == view.id:
                    near, far, admittance, ratings = line.coupling
                    assert not ratings, "this peer models the default problem alone"
                    at = np.r_[first + np.array(near), self.first[line.to_bus] + np.array(far)]
                    blocks.append((at, matrix(admittance)))
            for unit in view.generators:
                if source := unit.source:
                    at, own = first + np.array(source.conductors), matrix(source.admittance)
                    blocks.append((at, own))
                    behind = np.array(source.vm) * np.exp(1j * np.array(source.va))
                    fed[at] += own @ behind
                    e, f = self.e[at.tolist()], self.f[at.tolist()]
                    real, imag = times(sparse.csr_array(own), behind.real - e, behind.imag - f)
                    self.cost += unit.cost_p.coefficients[1] * (e.T @ real + f.T @ imag)
        rows = np.concatenate([at.repeat(len(at)) for at, _ in blocks])
        columns = np.concatenate([np.tile(at, len(at)) for at, _ in blocks])
        values = np.concatenate([block.ravel() for _, block in blocks])
        return sparse.csr_array((values, (rows, columns)), (self.size,) * 2), fed

    def _drawn(self, across: sparse.sparray, p: casadi.SX, q: casadi.SX) -> list[casadi.SX]:
        """The currents that legs take from the nodes, when they draw P + jQ."""
        legs = constant(across)
        e, f = legs @ self.e, legs @ self.f
        square = e**2 + f**2
        return [legs.T @ ((p * e + q * f) / square), legs.T @ ((p * f - q * e) / square)]

    def _loads(self, across: sparse.sparray, loads: list) -> list[casadi.SX]:
        legs = constant(across)
        rated = np.array([load.rated_voltage for load in loads])
        squares = ((legs @ self.e) ** 2 + (legs @ self.f) ** 2) / rated**2
        shares = [casadi.SX.ones(len(loads)), casadi.SX.ones(len(loads))]
        groups: dict[tuple[Piece, ...], list[int]] = defaultdict(list)
        for at, load in enumerate(loads):
            groups[load.law].append(at)
        for law, members in groups.items():
            square = squares[members]
            # The stretches far from the rated voltage are never reached, and would slow it down.
            bounds = zip((0, *(piece.up_to for piece in law)), law, strict=False)
            near = [piece for least, piece in bounds if piece.up_to > 0.8 and least < 1.25]
            for side, share in enumerate(shares if near else ()):
                values = [sum(t[side] * square ** (t[2] / 2) for t in x.terms) for x in near]
                total = values[-1]
                for piece, value in zip(near[-2::-1], values[-2::-1], strict=True):
                    total = casadi.if_else(square <= piece.up_to**2, value, total)
                share[members] = total
        self.powers = casadi.SX.sym("load", len(loads), 2)
        return self._drawn(across, shares[0] * self.powers[:, 0], shares[1] * self.powers[:, 1])

    def _inverters(self) -> list[casadi.SX]:
        ratings = np.array([unit.s_max for _, unit in self.units])
        self.constraints.add((self.p**2 + self.q**2) / ratings**2, -np.inf, 1)
        owners = [k for k, (_, unit) in enumerate(self.units) for _ in unit.terminals]
        counts = np.bincount(owners)[owners]
        across = self._incidence([(bus, leg) for bus, unit in self.units for leg in unit.terminals])
        return self._drawn(across, -self.p[owners] / counts, -self.q[owners] / counts)

    def _add_bands(self) -> None:
        bands = [(view.id, band) for view in self.views for band in view.phases.bands]
        legs = constant(self._incidence([(bus, band.terminal) for bus, band in bands]))
        limits = np.array([(b.v_min * b.base, b.v_max * b.base) for _, b in bands]).T ** 2
        self.constraints.add((legs @ self.e) ** 2 + (legs @ self.f) ** 2, *limits)


class IpoptPhases(Peer):
    """Finding its start is not timed either. The loads' powers are parameters."""

    def __init__(self, views: Sequence[View]) -> None:
        model = PhaseModel(views)
        x, g = model.variables, model.constraints
        problem = {"x": casadi.vertcat(*x.expressions), "g": casadi.vertcat(*g.expressions)}
        problem |= {"f": model.cost, "p": casadi.vec(model.powers)}
        sides = {"lbx": x.lower, "ubx": x.upper, "lbg": g.lower, "ubg": g.upper}
        arguments = {name: np.concatenate(parts) for name, parts in sides.items()}
        super().__init__(
            problem, arguments | {"x0": model.start} | self.loads(views), OPTIONS | TUNING
        )

    def loads(self, views: Sequence[View]) -> dict[str, casadi.DM]:
        powers = [(load.p, load.q) for view in views for load in view.phases.loads]
        return {"p": casadi.DM(np.ravel(powers, order="F"))}
