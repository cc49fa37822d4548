"""A feeder's own elements as equations, and their power flow. The check by phase rests on it.

It works in volts and amperes on the elements as the file has them, so it shares neither the views
nor any numerics with the agents. Currents are summed in extended precision, because across a
switch of 1e-7 ohm one rounding of a voltage is a current that matters.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from edgeopf.grid.check_network import Complexes, Reals
from edgeopf.grid.feeder import Element, Supply
from edgeopf.grid.feeder_problem import Problem
from edgeopf.view import Piece

Volts = NDArray[np.clongdouble]  # one for each of the feeder's nodes, and last the ground's

MAX_STEPS = 20
SETTLED = 1e-9  # p.u., of the last Newton step


class Stamps:
    """Some elements' admittances. Their conductors are numbered on from one element to the next."""

    def __init__(self, elements: Sequence[Element | Supply]) -> None:
        sizes = np.array([len(element.nodes) for element in elements], np.intp)
        self.first = np.concatenate([[0], sizes.cumsum()])
        self.nodes = np.array([node for element in elements for node in element.nodes], np.intp)
        self.values = np.concatenate([[], *(element.admittance.ravel() for element in elements)])
        widths = sizes.repeat(sizes)
        self._row_starts = widths.cumsum() - widths
        self._rows = np.arange(len(self.nodes)).repeat(widths)
        within = np.arange(len(self.values)) - self._row_starts[self._rows]
        self._columns = self.first[:-1].repeat(sizes)[self._rows] + within
        self.places = self.nodes[self._rows], self.nodes[self._columns]

    def currents(self, volts: Volts) -> Volts:
        """The current into each conductor, given the voltage on each."""
        if not len(volts):
            return volts
        return np.add.reduceat(self.values * volts[self._columns], self._row_starts)


class Circuit:
    """The problem's feeder, with each inverter giving its entry of `outputs`, in VA."""

    def __init__(self, problem: Problem, outputs: Sequence[complex]) -> None:
        feeder = problem.feeder
        self.size = len(feeder.nodes) + 1
        self.live = np.array([node for nodes in problem.nodes_at.values() for node in nodes])
        self.bases: Reals = np.array([*(feeder.buses[n.bus].base_volts for n in feeder.nodes), 1])
        self.branches = Stamps(list(problem.branches.values()))
        self.shunts, self.supplies = Stamps(problem.shunts), Stamps(feeder.supplies)
        self._behind = np.concatenate([supply.volts for supply in feeder.supplies])

        legs = [(leg, d.power, d.rated_volts, d.law) for d in problem.demands for leg in d.legs]
        for unit, output in zip(problem.inverters.values(), outputs, strict=True):
            legs += [(leg, -output / len(unit.legs), 1.0, ()) for leg in unit.legs]
        self._ends = np.array([leg[0] for leg in legs], np.intp).reshape(-1, 2).T % self.size
        self._powers = np.array([leg[1] for leg in legs], np.complex128)
        self._rated = np.array([leg[2] for leg in legs], np.float64)
        self._laws: dict[tuple[Piece, ...], list[int]] = defaultdict(list)
        for at, leg in enumerate(legs):
            self._laws[leg[3]].append(at)

    def leg_powers(self, volts: Volts) -> tuple[Complexes, Complexes, Complexes]:
        """Each leg's voltage V, the power S that it draws, and |V| dS/d|V|."""
        across = (volts[self._ends[0]] - volts[self._ends[1]]).astype(np.complex128)
        across[across == 0] = 1e-100
        ratios, drawn = np.abs(across) / self._rated, self._powers.copy()
        slopes = np.zeros_like(drawn)
        for law, members in self._laws.items():
            legs = np.array(members)
            pieces = np.searchsorted([piece.up_to for piece in law], ratios[legs])
            for index, piece in enumerate(law):
                own = legs[pieces == index]
                rated, drawn[own] = self._powers[own], 0
                for p, q, exponent in piece.terms:
                    term = (p * rated.real + 1j * q * rated.imag) * ratios[own] ** exponent
                    drawn[own] += term
                    slopes[own] += exponent * term
        return across, drawn, slopes

    def supplied(self, volts: Volts) -> Volts:
        """The current that each conductor of the supplies feeds in."""
        return self.supplies.currents(self._behind - volts[self.supplies.nodes])

    def residual(self, volts: Volts) -> Volts:
        """The current that leaves each node, and that nothing brings."""
        total = np.zeros(self.size, np.clongdouble)
        for stamps in (self.branches, self.shunts):
            np.add.at(total, stamps.nodes, stamps.currents(volts[stamps.nodes]))
        np.subtract.at(total, self.supplies.nodes, self.supplied(volts))
        across, drawn, _ = self.leg_powers(volts)
        currents = (drawn / across).conj()
        np.add.at(total, self._ends[0], currents)
        np.subtract.at(total, self._ends[1], currents)
        return total

    def power_flow(self, start: Volts) -> Volts | None:
        """Newton's method on the balance of currents. None if it finds no solution."""
        volts, live, bases = start.copy(), self.live, self.bases[self.live]
        factors, last = None, np.inf
        for _ in range(MAX_STEPS):
            scaled = (self.residual(volts)[live] * bases).astype(np.complex128)
            if not np.isfinite(scaled).all():
                return None
            try:
                factors = splu(self._jacobian(volts)) if factors is None or last > 1e-4 else factors
            except RuntimeError:
                return None
            step = factors.solve(np.concatenate([scaled.real, scaled.imag])).reshape(2, -1)
            volts[live] -= (step[0] + 1j * step[1]) * bases
            if (last := np.abs(step).max()) <= SETTLED:
                return volts
        return None

    def _jacobian(self, volts: Volts) -> sparse.csc_array:
        """Of the residual times its base, by the voltage over its base: real parts, then imaginary.

        A leg's current is conj(S / V), so dI = a dV + b conj(dV).
        """
        across, drawn, slopes = self.leg_powers(volts)
        a = slopes.conj() / (2 * np.abs(across) ** 2)
        b = ((slopes / 2 - drawn) / across**2).conj()
        start, end = self._ends
        corners = np.concatenate([start, end, start, end]), np.concatenate([start, end, end, start])

        def matrix(values: Complexes, places: tuple[np.ndarray, np.ndarray]) -> sparse.csr_array:
            scaled = values * self.bases[places[0]] * self.bases[places[1]]
            return sparse.csr_array((scaled, places), (self.size,) * 2)[self.live][:, self.live]

        plain, mirrored = (matrix(np.concatenate([x, x, -x, -x]), corners) for x in (a, b))
        for stamps in (self.branches, self.shunts, self.supplies):
            plain += matrix(stamps.values.astype(np.complex128), stamps.places)
        total, difference = plain + mirrored, plain - mirrored
        blocks = [[total.real, -difference.imag], [total.imag, difference.real]]
        return sparse.block_array(blocks, format="csc")
