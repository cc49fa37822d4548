"""The grid as arrays, with physics of its own: the check shares no code with the agents."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgeopf.grid.islands import components
from edgeopf.view import View

Reals = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Indices = NDArray[np.int64]


class Network:
    """Buses in the views' order, generators bus by bus, and each line once."""

    def __init__(self, views: Sequence[View]) -> None:
        self.ids: Indices = column(views, "id", np.int64)
        self.size = len(views)
        self.load: Complexes = column(views, "p_load") + 1j * column(views, "q_load")
        self.shunt: Complexes = column(views, "g_shunt") + 1j * column(views, "b_shunt")
        self.v_min: Reals = column(views, "v_min")
        self.v_max: Reals = column(views, "v_max")
        self.reference_angle = column(views, "reference_angle")
        self._read_generators(views)
        self._read_lines(views)
        lowest = components(self.size, np.column_stack([self.start, self.end]))
        self.island: Indices = np.unique(lowest, return_inverse=True)[1].astype(np.int64)
        self.held = self._choose_held_buses()

    def _read_generators(self, views: Sequence[View]) -> None:
        self.generators = [unit for view in views for unit in view.generators]
        counts = [len(view.generators) for view in views]
        self.generator_bus: Indices = np.repeat(np.arange(self.size, dtype=np.int64), counts)
        self.q_per_p = column(self.generators, "q_per_p")

    def _read_lines(self, views: Sequence[View]) -> None:
        lines = [line for view in views for line in view.lines if line.from_bus == view.id]
        self.lines = lines
        order = np.argsort(self.ids)
        self.start, self.end = (
            order[np.searchsorted(self.ids, column(lines, side, np.int64), sorter=order)]
            for side in ("from_bus", "to_bus")
        )
        self.series: Complexes = 1 / (column(lines, "r") + 1j * column(lines, "x"))
        self.start_shunt: Complexes = column(lines, "g_from") + 1j * column(lines, "b_from")
        self.end_shunt: Complexes = column(lines, "g_to") + 1j * column(lines, "b_to")
        self.shift: Reals = column(lines, "shift")
        self.ratio: Complexes = column(lines, "tap") * np.exp(1j * self.shift)
        self.rating: Reals = column(lines, "rating")
        self.rates_current: NDArray[np.bool_] = column(lines, "rates_current", np.bool_)

    def _choose_held_buses(self) -> Indices:
        """Each island's reference, the lowest id of several; or else its first generator's bus."""
        lacks_generator = np.bincount(self.generator_bus, minlength=self.size) == 0
        lacks_reference = np.isnan(self.reference_angle)
        rank = lacks_reference * (1 + lacks_generator)
        order = np.lexsort((self.ids, rank, self.island))
        return order[np.unique(self.island[order], return_index=True)[1]].astype(np.int64)

    def line_currents(self, volts: Complexes) -> tuple[Complexes, Complexes]:
        """The currents into each line at its from and to ends."""
        inner, far = volts[self.start] / self.ratio, volts[self.end]
        through = self.series * (inner - far)  # the difference first keeps a stiff line's digits
        into_start = (through + self.start_shunt * inner) / self.ratio.conj()
        return into_start, self.end_shunt * far - through

    def line_flows(self, volts: Complexes) -> tuple[Complexes, Complexes]:
        """The power into each line at its from and to ends."""
        into_start, into_end = self.line_currents(volts)
        return volts[self.start] * into_start.conj(), volts[self.end] * into_end.conj()

    def bus_currents(self, volts: Complexes) -> Complexes:
        """The current that leaves each bus through its lines and its shunt."""
        currents = self.shunt * volts
        for buses, into_line in zip((self.start, self.end), self.line_currents(volts), strict=True):
            np.add.at(currents, buses, into_line)
        return currents

    def injections(self, outputs: Complexes) -> Complexes:
        """Each bus's generation less its load."""
        net = -self.load
        np.add.at(net, self.generator_bus, outputs)
        return net

    def island_sums(self, values: Reals, buses: Indices | None = None) -> Reals:
        """Add up, island by island, values that stand at every bus or at the given ones."""
        islands = self.island if buses is None else self.island[buses]
        return np.bincount(islands, values, len(self.held)).astype(np.float64)


def column(records: Sequence[Any], field: str, kind: type = np.float64) -> NDArray[Any]:
    """One field of every record, with NaN for None."""
    return np.fromiter(map(attrgetter(field), records), kind, len(records))
