"""The charts of a run's page."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

from edgeopf.profile.clock import HOUR
from edgeopf.report import page
from edgeopf.report.charts import COLOURS, HALF_WIDTH, Limit, Series, Span, line_chart
from firmware_sim.results.earnings import Earnings
from firmware_sim.results.run import RUNS, RunResult
from firmware_sim.results.samples import Sample

_BLUE, _ORANGE, _GREEN, _PINK, *_, _GREY = COLOURS
NAMES = {"uncontrolled": "without control", "controlled": "with control", "ideal": "ideal"}
_COLOURS = {"uncontrolled": _ORANGE, "controlled": _BLUE, "ideal": _GREEN}
_STATUSES = {
    "optimal": _GREEN,
    "degraded": _ORANGE,
    "infeasible": _PINK,
    "not_converged": _GREY,
    "absent": _BLUE,
}


def charts(result: RunResult) -> Iterator[page.Html]:
    scenario, steps = result.scenario, result.steps
    hours = [step.time / HOUR for step in steps]
    spans = [Span(own.start / HOUR, own.end / HOUR, own.label) for own in scenario.faults]
    chart = partial(line_chart, x_label="hour", spans=spans)
    # Half a page has no room for the faults' labels.
    half = partial(chart, width=HALF_WIDTH, spans=[span._replace(label="") for span in spans])

    def curve(run: str, value: Callable[[Sample], float | None], name: str | None = None) -> Series:
        values = [value(own) if (own := step.samples[run]) else None for step in steps]
        return Series(
            NAMES[run] if name is None else name, hours, values, _COLOURS[run], run == "ideal"
        )

    def envelope(run: str, phase: str) -> Iterator[Series]:
        def extreme(pick: Callable[..., float | None], own: Sample) -> float | None:
            return pick((vm for at, vm in own.vm.items() if at.phase == phase), default=None)

        yield curve(run, partial(extreme, max))
        yield curve(run, partial(extreme, min), "")._replace(dashed=True)

    phases = sorted({*result.phase_extremes("uncontrolled"), *result.phase_extremes("controlled")})
    for phase in phases or [""]:
        voltages = [series for run in RUNS[:2] for series in envelope(run, phase)]
        yield page.section(
            f"Voltage of phase {phase}" if phase else "Voltage",
            chart(voltages, y_label="p.u.", limits=_band(result)),
            page.paragraph(
                "The plant's highest (solid) and lowest (dashed) bus, once each step has settled."
            ),
        )
    if any(result.totals[run].tap_moves for run in RUNS[:2]):
        moves = [curve(run, lambda own: own.tap_moves) for run in RUNS[:2]]
        taps = [
            curve("controlled", partial(_tap, name), name.partition(".")[2])._replace(colour=None)
            for name in result.regulators
        ]
        yield page.side_by_side(
            page.section("Tap moves so far", half(moves, y_label="steps")),
            page.section("Taps with control", half(taps, y_label="ratio")),
        )
    curtailed = [curve(run, lambda own: own.curtailed_mw) for run in RUNS[1:]]
    curtailed.insert(0, curve("uncontrolled", lambda own: own.solar_mw, "solar power available"))
    costs = [curve(run, lambda own: own.cost_per_hour) for run in RUNS]
    title, unit = (
        ("Drawn at the source", "MW") if scenario.plant.costs_energy else ("Cost", "per hour")
    )
    yield page.side_by_side(
        page.section("Curtailment", half(curtailed, y_label="MW")),
        page.section(title, half(costs, y_label=unit)),
    )
    if result.earnings:
        prices = Series("at the source", hours, [step.price for step in steps], _BLUE)
        yield page.section("Price", chart([prices], y_label="per MWh"))
        for powers, charges in _batteries(result, result.earnings):
            yield page.side_by_side(
                page.section(
                    "Batteries' power", half(powers, y_label="MW, positive if discharging")
                ),
                page.section("Charge; dashed with foresight", half(charges, y_label="%")),
            )
    solves = Series("at the slowest node", hours, [step.solve_seconds for step in steps], dots=True)
    yield page.side_by_side(
        page.section("Solve time", half([solves], y_label="s")),
        page.section("Nodes by status", half(_staircases(result), y_label="nodes")),
    )


def _batteries(result: RunResult, earnings: Earnings) -> Iterator[tuple[list[Series], ...]]:
    """Their power and their charge, for as many at a time as there are colours."""
    plant, steps = result.scenario.plant, result.steps
    edges = [steps[0].time / HOUR, *(step.time / HOUR + step.hours for step in steps)]
    stairs, stores = [edge for ends in pairwise(edges) for edge in ends], list(plant.stores.items())
    for first in range(0, len(stores), len(COLOURS)):
        powers, charges = [], []
        for (row, store), colour in zip(stores[first:], COLOURS, strict=False):
            name, own = plant.label("generator", row), [step.batteries[row] for step in steps]
            powers.append(Series(name, stairs, [x.p_mw for x in own for _ in range(2)], colour))
            held = [100 * store.final_energy / store.energy_max, *(x.charge_percent for x in own)]
            charges.append(Series(name, edges, held, colour))
            if best := [100 * x / store.energy_max for x in earnings.foreseen.get(row, ())]:
                charges.append(Series("", edges, best, colour, dashed=True, width=1))
        yield powers, charges


def _tap(regulator: str, sample: Sample) -> float:
    return sample.taps[regulator]


def _staircases(result: RunResult) -> list[Series]:
    edges = [step.time / HOUR + part * step.hours for step in result.steps for part in (0, 1)]
    counts = [Counter(step.statuses.values()) for step in result.steps for _ in (0, 1)]
    origin = Series("", edges[:1], [0], _GREY, width=0)  # unseen; it starts the axis at zero
    return [origin] + [
        Series(status.replace("_", " "), edges, [count[status] for count in counts], colour)
        for status, colour in _STATUSES.items()
        if any(count[status] for count in counts)
    ]


def _band(result: RunResult) -> list[Limit]:
    """The most common band, which need not be every bus's."""
    bands = Counter(result.scenario.plant.bands.values())
    suffix = " at most buses" if len(bands) > 1 else ""
    return [
        Limit(value, f"{name} {value:g}{suffix}")
        for band, _ in bands.most_common(1)
        for name, value in zip(("minimum", "maximum"), band, strict=True)
        if value
    ]
