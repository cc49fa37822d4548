"""A balanced grid as arrays, on the AC check's own equations."""

from collections.abc import Sequence
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgeopf._core.packed import Packed, pack
from edgeopf.grid.arrays import table
from edgeopf.grid.check_equations import Equations
from edgeopf.view import Generator, Line, View

Reals = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Indices = NDArray[np.int64]


class Network:
    """Buses in the views' order, generators bus by bus, and each line once."""

    def __init__(self, views: Sequence[View]) -> None:
        self._views = pack(View, views)
        self._equations = Equations(self._views)
        buses, lines = table(self._views, View), lines_of(self._views)
        self.ids: Indices = buses["id"]
        self.size = len(buses)
        self.load: Complexes = buses["p_load"] + 1j * buses["q_load"]
        self.shunt: Complexes = buses["g_shunt"] + 1j * buses["b_shunt"]
        self.v_min: Reals = buses["v_min"]
        self.v_max: Reals = buses["v_max"]
        self.generator_bus: Indices = np.arange(self.size).repeat(buses["generators"]["count"])
        self.start, self.end = np.array(self._equations.ends(), np.int64).reshape(-1, 2).T
        self.series: Complexes = 1 / (lines["r"] + 1j * lines["x"])
        self.start_shunt: Complexes = lines["g_from"] + 1j * lines["b_from"]
        self.end_shunt: Complexes = lines["g_to"] + 1j * lines["b_to"]
        self.ratio: Complexes = lines["tap"] * np.exp(1j * lines["shift"])
        self.island: Indices = np.array(self._equations.islands(), np.int64)
        self.held: Indices = np.array(self._equations.held(), np.int64)

    @cached_property
    def generators(self) -> list[Generator]:
        return [unit for view in self._views for unit in view.generators]

    @cached_property
    def lines(self) -> list[Line]:
        return [line for view in self._views for line in view.lines if line.from_bus == view.id]

    def line_flows(self, volts: Complexes) -> tuple[Complexes, Complexes]:
        """The power into each line at its from and to ends."""
        into_start, into_end = self._equations.currents(volts)[0].T
        return volts[self.start] * into_start.conj(), volts[self.end] * into_end.conj()

    def bus_currents(self, volts: Complexes) -> Complexes:
        """The current that leaves each bus through its lines and its shunt."""
        return self._equations.currents(volts)[1]

    def injections(self, outputs: Complexes) -> Complexes:
        """Each bus's generation less its load."""
        net = -self.load
        np.add.at(net, self.generator_bus, outputs)
        return net

    def island_sums(self, values: Reals, buses: Indices | None = None) -> Reals:
        """Add up, island by island, values that stand at every bus or at the given ones."""
        islands = self.island if buses is None else self.island[buses]
        return np.bincount(islands, values, len(self.held)).astype(np.float64)


def lines_of(views: Packed[View]) -> NDArray[Any]:
    """Each line once, in the order of `Network` and `Equations`."""
    buses, lines = table(views, View), table(views, Line, "lines")
    own: NDArray[Any] = lines[lines["from_bus"] == buses["id"].repeat(buses["lines"]["count"])]
    return own


def column(records: Sequence[Any], field: str, kind: type = np.float64) -> NDArray[Any]:
    """One field of every record, with NaN for None."""
    return np.fromiter(map(attrgetter(field), records), kind, len(records))
