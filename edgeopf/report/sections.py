"""The sections of a solve's HTML report."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from edgeopf.grid import Grid
from edgeopf.grid.check_network import Network, Reals, column
from edgeopf.report import text
from edgeopf.report.binding import Binding, binding_limits
from edgeopf.report.charts import COLOURS, HALF_WIDTH, Limit, Series, line_chart
from edgeopf.report.layout import Forest, place
from edgeopf.report.network import BLUE_TO_RED, YELLOW_TO_PURPLE, Drawing, Scale, Stops
from edgeopf.report.page import (
    Content,
    Html,
    bullets,
    folded,
    join,
    paragraph,
    section,
    side_by_side,
    table,
    tag,
)
from edgeopf.report.units import MEGA, counted, decimals_for, fixed, number
from edgeopf.result.findings import KINDS, Describer
from edgeopf.result.records import BusResult, Result

MAX_DRAWN_BUSES = 10_000
MAX_ROWS = 5_000


class Report:
    voltage_key = price_key = ""
    units = MEGA

    def __init__(self, result: Result, grid: Grid) -> None:
        self.result, self.grid = result, grid
        self.network = Network(grid.views)
        self.forest = Forest(self.network)
        self.name = Describer(grid).name
        self.binding: list[Binding] = binding_limits(result, grid, self.units)
        self.vm: Reals = self.voltages()
        flows = (abs(unit.pg_mw) * self.units.per_mega for unit in result.generators)
        self.decimals = decimals_for(max(flows, default=1), 5)

    def voltages(self) -> Reals:
        return column(self.result.buses, "vm")

    def bands(self) -> Iterator[tuple[float, float]]:
        return ((view.v_min, view.v_max) for view in self.grid.views)

    def tip(self, bus: BusResult) -> str:
        return f"{self.name('bus', bus.id)}: {fixed(bus.vm, 4)} p.u., {number(bus.price_p)} per MWh"

    def label(self, bus: BusResult) -> str:
        return str(bus.id)

    def spots(self) -> tuple[Reals, str]:
        """Where to draw each bus, and a remark on that."""
        return place(self.forest), "The layout is not geographic."

    def power(self, value: float) -> str:
        return fixed(value * self.units.per_mega, self.decimals)

    def remarks(self) -> Iterator[Html]:
        if violations := self.result.violations:
            listed = bullets(finding.text for finding in violations[:MAX_ROWS])
            yield section(text.violations_title(self.result), listed, _cut(len(violations)))
        if self.result.notes:
            yield section("Notes", bullets(self.result.notes))

    def maps(self) -> Html:
        if self.network.size > MAX_DRAWN_BUSES:
            return paragraph(f"The network is drawn for up to {MAX_DRAWN_BUSES:,} buses.")
        buses, (spots, layout) = self.result.buses, self.spots()
        drawing = Drawing(self.network, spots, [*map(self.tip, buses)], [*map(self.label, buses)])
        marks, prices = self._marks(), column(self.result.buses, "price_p")
        figure = drawing.figure("voltage", self.vm, _scale(self.vm, "p.u.", BLUE_TO_RED), *marks)
        key = "Squares have generators. Black rims and red lines are at or past a limit."
        by_voltage = section("Voltage", figure, paragraph(self.voltage_key + key))
        if not text.has_prices(self.result):
            return side_by_side(by_voltage, section("Price", paragraph("This result has none.")))
        scale = _scale(prices, "per MWh", YELLOW_TO_PURPLE)
        hint = f"{self.price_key}Point at a bus to see its figures. {layout}"
        figure = drawing.figure("price", prices, scale, *marks)
        return side_by_side(by_voltage, section("Price", figure, paragraph(hint)))

    def _marks(self) -> tuple[set[int], set[int]]:
        places = [(limit.family, limit.element) for limit in self.binding]
        places += [(KINDS[v.kind][0], v.element) for v in self.result.violations if v.kind in KINDS]
        buses = {element for family, element in places if family == "bus"}
        return buses, {element for family, element in places if family == "branch"}

    def voltage_profile(self) -> Html:
        if self.forest.is_radial and self.network.size <= MAX_DRAWN_BUSES:
            series, x_label = self._along_the_feeder(), "lines from the reference bus"
        else:
            ranks = range(1, self.network.size + 1)
            series = [Series("", ranks, np.sort(self.vm).tolist(), dots=len(ranks) <= 300)]
            x_label = "buses, from the lowest voltage to the highest"
        limits = list(self.voltage_limits())
        chart = line_chart(series, x_label=x_label, y_label="p.u.", limits=limits, width=HALF_WIDTH)
        return section("Voltage profile", chart)

    def _along_the_feeder(self) -> list[Series]:
        depth, vm = self.forest.depth.tolist(), self.vm.tolist()
        xs: list[float] = []
        ys: list[float | None] = []
        for bus, parent in enumerate(self.forest.parent.tolist()):
            if parent >= 0:
                xs += depth[parent], depth[bus], depth[bus]
                ys += vm[parent], vm[bus], None
        dots = Series("", depth, vm, COLOURS[0], dots=True, width=2 if len(vm) <= 300 else 0.8)
        return [Series("", xs, ys, COLOURS[0], width=1), dots]

    def voltage_limits(self) -> Iterator[Limit]:
        free = [band for band in self.bands() if band[0] < band[1]]
        for at, side in enumerate(("minimum", "maximum")):
            counts = Counter(band[at] for band in free)
            for limit, _ in counts.most_common(1):
                if 0.5 < limit < 1.5:  # one that is farther off would flatten the curve
                    yield Limit(limit, side if len(counts) == 1 else f"most common {side}")

    def convergence(self) -> Html:
        islands = self.result.islands
        slowest = max(islands, key=lambda island: (island.status != "optimal", island.iterations))
        if not slowest.history:
            return section("Convergence", paragraph("The agents recorded no iteration."))
        steps = [step.iteration for step in slowest.history]
        series = [
            Series("primal residual", steps, [step.primal for step in slowest.history]),
            Series("dual residual", steps, [step.dual for step in slowest.history]),
        ]
        chart = line_chart(
            series, x_label="iteration", y_label="residual", log_y=True, width=HALF_WIDTH
        )
        which = f"Of {len(islands):,} islands, the slowest: that of bus {slowest.root}."
        return section("Convergence", chart, paragraph(which) if len(islands) > 1 else "")

    def dispatch(self) -> Html:
        units = {unit.row: unit for view in self.grid.views for unit in view.generators}
        rows: list[Sequence[Content]] = []
        for out in self.result.generators:
            unit, base = units.get(out.row), self.grid.base_mva
            gauge = _gauge(out.pg_mw, unit.p_min * base, unit.p_max * base) if unit else "fixed"
            name = self.name("generator", out.row)
            rows.append((name, self.power(out.pg_mw), self.power(out.qg_mvar), gauge))
        header = ("Unit", self.units.active, self.units.reactive, "Share of its range")
        return section("Dispatch", capped_table(header, rows))

    def binding_table(self) -> Html:
        rows = [(self.name(b.family, b.element), b.limit, b.value) for b in self.binding]
        listed = (
            capped_table(("Element", "Limit", "Value"), rows, 2) if rows else paragraph("None.")
        )
        return section("Binding limits", listed)

    def bus_table(self) -> Html:
        rows = [
            (
                self.name("bus", bus.id),
                fixed(bus.vm, 4),
                *(fixed(value, 3) for value in (bus.va_deg, bus.price_p, bus.price_q)),
            )
            for bus in self.result.buses
        ]
        header = ("Bus", "Voltage, p.u.", "Angle, degrees", "Price per MWh", "Price per MVArh")
        return folded(counted(len(rows), "bus", "buses"), capped_table(header, rows))

    def branch_table(self) -> Html:
        rows = [
            (
                self.name("branch", line.row),
                *map(self.power, (line.p_from_mw, line.q_from_mvar, line.p_to_mw, line.q_to_mvar)),
                "" if line.loading is None else f"{fixed(100 * line.loading, 1)}%",
            )
            for line in self.result.branches
        ]
        header = ("Branch", "From, MW", "From, MVAr", "To, MW", "To, MVAr", "Loading")
        return folded(counted(len(rows), "branch", "branches"), capped_table(header, rows))


def capped_table(
    header: Sequence[str], rows: Sequence[Sequence[Content]], text_columns: int = 1
) -> Html:
    return join([table(header, rows[:MAX_ROWS], text_columns), _cut(len(rows))])


def _cut(count: int) -> Content:
    remark = f"The first {MAX_ROWS:,} of {count:,} are shown."
    return paragraph(remark) if count > MAX_ROWS else ""


def _gauge(value: float, low: float, high: float) -> Content:
    if low == high:
        return "fixed"
    if not math.isfinite(high - low):
        return "unbounded"
    share = min(max((value - low) / (high - low), 0), 1)
    span = f"{number(low)} to {number(high)} MW"
    return join([f"{share:.0%} ", tag("meter", value=f"{share:.3f}", title=span)])


def _scale(values: Reals, unit: str, stops: Stops) -> Scale:
    """A large grid's few extremes would take up the whole scale, so they are cut off."""
    low, high = np.percentile(values, (1, 99) if len(values) > 200 else (0, 100)).tolist()
    return Scale(low, max(high, low + 1e-3 * max(abs(low), 1)), unit, stops)
