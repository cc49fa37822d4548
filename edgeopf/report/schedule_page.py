"""The HTML report of a schedule."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, cycle, pairwise

from edgeopf.grid import Grid
from edgeopf.report import text
from edgeopf.report.charts import COLOURS, HALF_WIDTH, Limit, Series, line_chart
from edgeopf.report.page import (
    Html,
    banner,
    bullets,
    folded,
    key_figures,
    page,
    paragraph,
    section,
    side_by_side,
    table,
)
from edgeopf.report.schedule_text import facts, period_table
from edgeopf.report.units import number
from edgeopf.result.schedule import Schedule

BLUE, RED, GREEN, PINK, YELLOW, _, GREY = COLOURS
BATTERIES_IN_A_CHART = 6
MAX_TICKS = 8
_TICK_HOURS = (0.25, 0.5, 1, 2, 3, 6, 12)  # and then whole days


def schedule_page(schedule: Schedule, grid: Grid) -> str:
    """The page for a schedule of this grid."""
    day = _Charts(schedule, grid)
    verdict = text.warning(schedule) or "A local optimum that passed the check in every period."
    header, *rows = period_table(schedule)
    return page(
        text.headline(schedule),
        banner(verdict, good=schedule.status == "optimal"),
        key_figures(facts(schedule)),
        *_remarks(schedule),
        side_by_side(day.prices(), day.sun()),
        *day.batteries(),
        side_by_side(day.balance(), day.voltages()),
        section("Periods", table(header, rows), *_battery_table(schedule, grid)),
    )


def _remarks(schedule: Schedule) -> Iterator[Html]:
    if schedule.violations:
        listed = bullets(finding.text for finding in schedule.violations)
        yield section(text.violations_title(schedule), listed)
    if schedule.notes:
        yield section("Notes", bullets(schedule.notes))


def _bus_name(grid: Grid, bus: int) -> str:
    return grid.bus_names[bus] if grid.problem else str(bus)


def _battery_table(schedule: Schedule, grid: Grid) -> Iterator[Html]:
    if schedule.batteries:
        header = ("Battery", "Bus", "Least MWh", "Capacity", "Start", "Must end with", "End")
        rows = (
            (
                *(own.name, _bus_name(grid, own.bus)),
                *map(number, (own.min_mwh, own.max_mwh, own.initial_mwh, own.final_mwh)),
                number(round(last.energy_mwh, 6)),
            )
            for own, last in zip(schedule.batteries, schedule.periods[-1].storage, strict=True)
        )
        yield folded("Batteries", table(header, rows, text_columns=2))


class _Charts:
    """Time runs in hours from the start, and a period's figures hold until its end."""

    def __init__(self, schedule: Schedule, grid: Grid) -> None:
        self.schedule, self.grid, self.periods = schedule, grid, schedule.periods
        self.edges = [0.0, *accumulate(period.hours for period in self.periods)]
        self.ticks = list(self._ticks())

    def _ticks(self) -> Iterator[tuple[float, str]]:
        """The clock's times at the starts of some periods; over several days, their dates."""
        least = self.edges[-1] / MAX_TICKS
        step = next((hours for hours in _TICK_HOURS if hours >= least), 24 * math.ceil(least / 24))
        due = 0.0
        for start, period in zip(self.edges, self.periods, strict=False):
            if start >= due - 1e-6:
                day, _, time = period.time.rpartition("T")
                yield start, day[5:] if day and step >= 24 else time.split("+")[0].split("-")[0]
                due = start + step

    def steps(
        self, name: str, values: Iterable[float], colour: str, dashed: bool = False
    ) -> Series:
        x = [edge for ends in pairwise(self.edges) for edge in ends]
        return Series(name, x, [value for value in values for _ in range(2)], colour, dashed)

    def chart(self, series: Sequence[Series], unit: str, limits: Sequence[Limit] = ()) -> Html:
        return line_chart(
            series,
            x_label="Time",
            y_label=unit,
            limits=limits,
            width=HALF_WIDTH,
            x_ticks=self.ticks,
        )

    def prices(self) -> Html:
        if self.schedule.status == "infeasible":
            series = []  # one more MWh has no price where the load cannot be met as it is
        else:
            local = [[bus.price_p for bus in period.buses] for period in self.periods]
            series = [
                self.steps("dearest bus", map(max, local), RED, dashed=True),
                self.steps("cheapest bus", map(min, local), GREEN, dashed=True),
            ]
        if self.periods[0].price is not None:
            series.append(self.steps("source", (own.price or 0 for own in self.periods), BLUE))
        return section("Prices", self.chart(series, "per MWh") if series else paragraph("None."))

    def sun(self) -> Html:
        periods = self.periods
        series = [
            self.steps("available", (own.solar_mw + own.curtailed_mw for own in periods), YELLOW),
            self.steps("used", (own.solar_mw for own in periods), GREEN),
            self.steps("curtailed", (own.curtailed_mw for own in periods), RED),
        ]
        return section("Sun and curtailment", self.chart(series, "MW"))

    def batteries(self) -> Iterator[Html]:
        batteries = list(enumerate(self.schedule.batteries))
        for first in range(0, len(batteries), BATTERIES_IN_A_CHART):
            powers, charges = [], []
            group = batteries[first : first + BATTERIES_IN_A_CHART]
            for (index, battery), colour in zip(group, cycle(COLOURS)):
                name = f"{battery.name} at bus {_bus_name(self.grid, battery.bus)}"
                own = [period.storage[index] for period in self.periods]
                powers.append(self.steps(name, (unit.p_mw for unit in own), colour))
                held = [battery.initial_mwh, *(unit.energy_mwh for unit in own)]
                shares = [round(100 * energy / battery.max_mwh, 2) for energy in held]
                charges.append(Series(name, self.edges, shares, colour))
            yield side_by_side(
                section("Batteries' power", self.chart(powers, "MW, positive when discharging")),
                section("Batteries' charge", self.chart(charges, "% of capacity")),
            )

    def balance(self) -> Html:
        periods = self.periods
        series = [
            self.steps("load", (own.load_mw for own in periods), GREY),
            self.steps("source", (own.source_mw for own in periods), BLUE),
            self.steps("solar", (own.solar_mw for own in periods), GREEN),
        ]
        if self.schedule.batteries:
            total = (sum(unit.p_mw for unit in own.storage) for own in periods)
            series.append(self.steps("batteries", total, PINK))
        return section("Power", self.chart(series, "MW"))

    def voltages(self) -> Html:
        series = [
            self.steps("highest", (round(own.vm_max, 6) for own in self.periods), YELLOW),
            self.steps("lowest", (round(own.vm_min, 6) for own in self.periods), BLUE),
        ]
        return section("Voltage envelope", self.chart(series, "p.u.", self._band()))

    def _band(self) -> list[Limit]:
        """The widest of the grid's limits, unless they are too far off to mean any."""
        if problem := self.grid.problem:
            bands = [(limit.low, limit.high) for own in problem.limits.values() for limit in own]
        else:
            bands = [(view.v_min, view.v_max) for view in self.grid.views]
        edges = min((low for low, _ in bands), default=0), max((up for _, up in bands), default=0)
        return [Limit(edge, "limit") for edge in edges if 0.7 < edge < 1.3]
