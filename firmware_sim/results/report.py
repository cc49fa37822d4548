"""A run's result for people: a summary for the terminal, and a page."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

from edgeopf.report import page
from edgeopf.report.charts import COLOURS, HALF_WIDTH, Limit, Series, Span, line_chart
from edgeopf.report.units import columns, counted, duration, fixed, number
from firmware_sim.plant.state import Place
from firmware_sim.results.run import RUNS, RunResult, StepResult
from firmware_sim.results.samples import Sample
from firmware_sim.scenario.clock import HOUR, clock
from firmware_sim.scenario.model import Scenario

_BLUE, _ORANGE, _GREEN, _PINK, *_, _GREY = COLOURS
_NAMES = {"uncontrolled": "without control", "controlled": "with control", "ideal": "ideal"}
_COLOURS = {"uncontrolled": _ORANGE, "controlled": _BLUE, "ideal": _GREEN}
_TOTALS = (
    ("Highest voltage, p.u.", "max_voltage_pu", 4),
    ("Lowest voltage, p.u.", "min_voltage_pu", 4),
    ("Outside the band, p.u.", "max_voltage_excess_pu", 4),
    ("Solar energy, MWh", "solar_mwh", 3),
    ("Curtailed, MWh", "curtailed_mwh", 3),
    ("Load cut off, MWh", "unserved_mwh", 3),
    ("Cost", "cost", 2),
)
_STATUSES = {
    "optimal": _GREEN,
    "degraded": _ORANGE,
    "infeasible": _PINK,
    "not_converged": _GREY,
    "absent": _BLUE,
}


def plan(scenario: Scenario) -> list[str]:
    """What would be played."""
    plant, base = scenario.plant, scenario.plant.grid.base_mva
    rows = [["Time", "Load, MW", "Solar, MW"]]
    for time in scenario.schedule.times:
        loads, available, *_ = scenario.conditions(time, time)
        solar = sum(available[row] for row, unit in plant.units.items() if unit.solar)
        rows.append(
            [clock(time), fixed(sum(loads.values()).real * base, 4), fixed(solar * base, 4)]
        )
    size = f"{counted(scenario.node_count, 'node')}, {counted(len(plant.units), 'inverter')}"
    faults = [f"  from {clock(fault.start)}: {fault.label}" for fault in scenario.faults]
    return [f"{scenario.name} on {plant.grid.name}: {size}", *columns(rows), *faults]


def progress_line(step: StepResult) -> str:
    free, held = (own.max_voltage_pu if (own := step.samples[run]) else None for run in RUNS[:2])
    voltage = f"highest voltage {_figure(held, 4)} ({_figure(free, 4)} without control)"
    return f"{clock(step.time)}  {voltage}, nodes: {_census(step)}"


def summary(result: RunResult) -> list[str]:
    return [
        _description(result),
        "",
        *columns([["", *_NAMES.values()], *_total_rows(result)], labelled=True),
        "",
        *(f"  note: {note}" for note in result.notes),
        *(f"  {'pass' if own.passed else 'FAIL'}: {own.text}" for own in result.criteria),
        _verdict(result),
    ]


def html(result: RunResult) -> str:
    scenario = result.scenario
    criteria = [("pass" if own.passed else "FAIL", own.text) for own in result.criteria]
    notes = [*scenario.notices, *result.notes]
    return page.page(
        f"Bench run: {scenario.name}",
        page.banner(_verdict(result), good=result.passed),
        page.paragraph(_description(result)),
        page.key_figures(_key_figures(result)),
        *_charts(result),
        page.side_by_side(
            page.section("Totals", page.table(["", *_NAMES.values()], _total_rows(result))),
            page.section("Criteria", page.table(["Result", "Measured"], criteria, text_columns=2)),
        ),
        page.section("Faults", *_faults(result)),
        *([page.section("Notes", page.bullets(notes))] if notes else []),
        page.section("Details", _bus_table(result), _step_table(result)),
    )


def _description(result: RunResult) -> str:
    scenario, schedule = result.scenario, result.scenario.schedule
    return (
        f"{scenario.name} on {scenario.plant.grid.name}, {clock(schedule.start)} to "
        f"{clock(schedule.end)} in {counted(len(result.steps), 'step')}: "
        f"{counted(scenario.node_count, 'node')}, {scenario.method}, {result.broker}, "
        f"{duration(result.wall_seconds)}."
    )


def _verdict(result: RunResult) -> str:
    failed = [own.criterion for own in result.criteria if not own.passed]
    return f"Failed: {', '.join(failed)}." if failed else "Passed."


def _figure(value: float | None, decimals: int) -> str:
    return "n/a" if value is None else fixed(value, decimals)


def _census(step: StepResult) -> str:
    counts = Counter(step.statuses.values()).most_common()
    return ", ".join(f"{count} {status.replace('_', ' ')}" for status, count in counts)


def _total_rows(result: RunResult) -> list[list[str]]:
    return [
        [label, *(_figure(getattr(result.totals[run], name), decimals) for run in RUNS)]
        for label, name, decimals in _TOTALS
        if name != "unserved_mwh" or result.totals["controlled"].unserved_mwh
    ]


def _key_figures(result: RunResult) -> Iterator[tuple[str, str]]:
    for run in ("uncontrolled", "controlled"):
        excess = result.totals[run].max_voltage_excess_pu
        yield f"Outside the band, {_NAMES[run]}", f"{_figure(excess, 4)} p.u."
    yield "Cost above the ideal", f"{_figure(result.cost_gap_percent, 3)}%"
    times = sorted(step.solve_seconds for step in result.steps if step.solve_seconds is not None)
    yield "Median solve", duration(times[len(times) // 2]) if times else "n/a"


def _charts(result: RunResult) -> Iterator[page.Html]:
    scenario, steps = result.scenario, result.steps
    hours = [step.time / HOUR for step in steps]
    spans = [Span(own.start / HOUR, own.end / HOUR, own.label) for own in scenario.faults]
    chart = partial(line_chart, x_label="hour", spans=spans)
    # Half a page has no room for the faults' labels.
    half = partial(chart, width=HALF_WIDTH, spans=[span._replace(label="") for span in spans])

    def curve(run: str, value: Callable[[Sample], float], name: str | None = None) -> Series:
        values = [value(own) if (own := step.samples[run]) else None for step in steps]
        return Series(
            _NAMES[run] if name is None else name, hours, values, _COLOURS[run], run == "ideal"
        )

    highest = [curve(run, lambda own: own.max_voltage_pu) for run in RUNS[:2]]
    lowest = [curve(run, lambda own: own.min_voltage_pu, "") for run in RUNS[:2]]
    voltages = highest + [series._replace(dashed=True) for series in lowest]
    yield page.section(
        "Voltage",
        chart(voltages, y_label="p.u.", limits=_band(result)),
        page.paragraph(
            "The plant's highest (solid) and lowest (dashed) bus, once each step has settled."
        ),
    )
    curtailed = [curve(run, lambda own: own.curtailed_mw) for run in RUNS[1:]]
    curtailed.insert(0, curve("uncontrolled", lambda own: own.solar_mw, "solar power available"))
    costs = [curve(run, lambda own: own.cost_per_hour) for run in RUNS]
    yield page.side_by_side(
        page.section("Curtailment", half(curtailed, y_label="MW")),
        page.section("Cost", half(costs, y_label="per hour")),
    )
    solves = Series("at the slowest node", hours, [step.solve_seconds for step in steps], dots=True)
    yield page.side_by_side(
        page.section("Solve time", half([solves], y_label="s")),
        page.section("Nodes by status", half(_staircases(result), y_label="nodes")),
    )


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
    plant = result.scenario.plant
    bands = Counter((v.v_min, v.v_max) for v in plant.grid.views if v.id not in plant.sources)
    suffix = " at most buses" if len(bands) > 1 else ""
    return [
        Limit(value, f"{name} {value:g}{suffix}")
        for band, _ in bands.most_common(1)
        for name, value in zip(("minimum", "maximum"), band, strict=True)
        if value
    ]


def _faults(result: RunResult) -> Iterator[page.Html]:
    scenario = result.scenario
    rows = [
        (fault.label, clock(fault.start), clock(min(fault.end, scenario.schedule.end)))
        for fault in scenario.faults
    ]
    yield page.table(["Fault", "From", "Until"], rows) if rows else page.paragraph("None were set.")
    seen = [
        f"The timer of generator {row}'s inverter ran out {counted(count, 'time')}."
        for row, count in result.reversions.items()
        if count
    ]
    seen += [f"{counted(n, 'message')} {fate}." for fate, n in result.frames.items() if n]
    if seen:
        yield page.bullets(seen)


def _bus_table(result: RunResult) -> page.Html:
    grid = result.scenario.plant.grid

    def extremes(bus: int, run: str) -> str:
        samples = (step.samples[run] for step in result.steps)
        seen = [own.vm[Place(bus)] for own in samples if own and Place(bus) in own.vm]
        return f"{min(seen):.4f} to {max(seen):.4f}" if seen else "n/a"

    rows = [
        [
            f"{view.id} {grid.bus_names.get(view.id, '')}",
            f"{view.v_min:g} to {view.v_max:g}",
            *(extremes(view.id, run) for run in RUNS[:2]),
        ]
        for view in grid.views
    ]
    header = ["Bus", "Band", "Without control", "With control"]
    return page.folded("Voltage at each bus", page.table(header, rows))


def _step_table(result: RunResult) -> page.Html:
    rows = []
    for step in result.steps:
        held = step.samples["controlled"]
        rows.append(
            [
                clock(step.time),
                "; ".join([_census(step), *step.reasons]),
                ", ".join(map(str, step.uncommanded)),
                _figure(step.unsettled_excess_pu, 4),
                _figure(held.voltage_excess_pu if held else None, 4),
                number(held.cost_per_hour) if held else "n/a",
                _figure(step.iterations, 0),
            ]
        )
    header = ["Time", "Nodes", "Inverters on their own", "Outside the band at first"]
    header += ["Once settled", "Cost per hour", "Iterations"]
    return page.folded("Each step", page.table(header, rows, text_columns=3))
