"""The parts of the HTML report that differ for an unbalanced feeder."""

import math
from collections.abc import Iterator

import numpy as np

from edgeopf.grid.check_network import Reals
from edgeopf.report.charts import COLOURS, HALF_WIDTH, Series, line_chart
from edgeopf.report.page import Html, folded, paragraph, section
from edgeopf.report.phase_facts import levels
from edgeopf.report.sections import Report, capped_table
from edgeopf.report.units import KILO, counted, fixed, number
from edgeopf.result.records import BusResult

_MAP_SIZE = 2.0  # the drawing's extent in lines, over the square root of its buses


class PhaseReport(Report):
    voltage_key = "Each bus shows its phase that is farthest from 1 p.u. "
    price_key = "Each bus shows the mean of its phases. "
    units = KILO

    def voltages(self) -> Reals:
        farthest = (
            max((vm for _, vm in levels(bus)), key=lambda vm: abs(vm - 1), default=bus.vm)
            for bus in self.result.buses
        )
        return np.fromiter(farthest, float)

    def tip(self, bus: BusResult) -> str:
        shown = ", ".join(f"{fixed(vm, 4)} on {_phase(nodes)}" for nodes, vm in levels(bus))
        return f"{self.name('bus', bus.id)}: {shown}; {number(bus.price_p)} per MWh"

    def label(self, bus: BusResult) -> str:
        return (bus.name or "")[:16]

    def spots(self) -> tuple[Reals, str]:
        """The file's coordinates, if most buses have them. The others lie at a neighbour."""
        buses, parents = self.result.buses, self.forest.parent.tolist()
        spots = np.array([bus.position or (math.nan, math.nan) for bus in buses])
        known = ~np.isnan(spots[:, 0])
        if (
            2 * known.sum() <= len(buses)
            or not 0 < (extent := np.ptp(spots[known], axis=0).max()) < math.inf
        ):
            return super().spots()
        order = np.argsort(self.forest.depth).tolist()
        nearest = next(spots[bus] for bus in order if known[bus])  # to the source
        for bus in order:
            if np.isnan(spots[bus, 0]):
                spots[bus] = spots[parents[bus]] if parents[bus] >= 0 else nearest
        scale = _MAP_SIZE * math.sqrt(len(buses)) / extent
        return spots * (scale, -scale), "The places are the file's coordinates."

    def voltage_profile(self) -> Html:
        curves: dict[tuple[int, ...], tuple[list[float], list[float | None]]] = {}
        by_bus = [dict(levels(bus)) for bus in self.result.buses]
        depth = self.forest.depth.tolist()
        for bus, parent in enumerate(self.forest.parent.tolist()):
            for nodes, vm in by_bus[bus].items():
                xs, ys = curves.setdefault(nodes, ([], []))
                upstream = by_bus[parent].get(nodes) if parent >= 0 else None
                xs += depth[bus] - 1 if parent >= 0 else 0, depth[bus], depth[bus]
                ys += upstream, vm, None
        width = 2 if self.network.size <= 300 else 1
        series = [
            Series(_phase(nodes), *curves[nodes], colour, width=width)
            for nodes, colour in zip(
                sorted(curves, key=lambda n: (len(n), n)), COLOURS, strict=False
            )
        ]
        chart = line_chart(
            series,
            x_label="lines from the source",
            y_label="p.u.",
            limits=list(self.voltage_limits()),
            width=HALF_WIDTH,
        )
        hint = "The band holds at buses with a load or an inverter."
        return section("Voltage profile", chart, paragraph(hint))

    def bands(self) -> Iterator[tuple[float, float]]:
        return ((b.vmin, b.vmax or math.inf) for bus in self.result.buses for b in bus.bands)

    def bus_table(self) -> Html:
        rows = [
            (
                self.name("bus", bus.id),
                str(phase.node),
                fixed(phase.vm, 4),
                *(fixed(value, 3) for value in (phase.va_deg, phase.price_p, phase.price_q)),
                "" if bus.unbalance is None else f"{fixed(100 * bus.unbalance, 2)}%",
            )
            for bus in self.result.buses
            for phase in bus.phases
        ]
        header = ("Bus", "Node", "To ground, p.u.", "Angle, degrees", "Price per MWh")
        listed = capped_table((*header, "Price per MVArh", "Unbalance"), rows)
        return folded(counted(len(rows), "node"), listed)

    def branch_table(self) -> Html:
        rows = [
            (
                self.name("branch", line.row),
                ", ".join(
                    f"{flow.node}: {number(flow.amps)}"
                    for flow in line.phases
                    if flow.bus == line.from_bus
                ),
                *map(self.power, (line.p_from_mw, line.q_from_mvar, line.p_to_mw, line.q_to_mvar)),
                "" if line.loading is None else f"{fixed(100 * line.loading, 1)}%",
            )
            for line in self.result.branches
        ]
        header = ("Branch", "From, A by node", "From, kW", "From, kvar", "To, kW", "To, kvar")
        listed = capped_table((*header, "Loading"), rows, 2)
        return folded(counted(len(rows), "branch", "branches"), listed)


def _phase(nodes: tuple[int, ...]) -> str:
    return f"phase {nodes[0]}" if len(nodes) == 1 else f"phases {nodes[0]}-{nodes[1]}"
