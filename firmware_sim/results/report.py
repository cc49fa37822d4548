"""A run's result for people: a summary for the terminal, and a page."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import product

from edgeopf.profile.clock import clock
from edgeopf.report import page
from edgeopf.report.units import columns, counted, duration, fixed, number
from firmware_sim.plant.state import Place
from firmware_sim.results.charts import NAMES, charts
from firmware_sim.results.run import RUNS, RunResult, StepResult
from firmware_sim.scenario.model import Scenario

_TOTALS = (
    ("Highest voltage, p.u.", "max_voltage_pu", 4),
    ("Lowest voltage, p.u.", "min_voltage_pu", 4),
    ("Outside the band, p.u.", "max_voltage_excess_pu", 4),
    ("  where measured", "max_measured_excess_pu", 4),
    ("  where not measured", "max_unmeasured_excess_pu", 4),
    ("Solar energy, MWh", "solar_mwh", 3),
    ("Curtailed, MWh", "curtailed_mwh", 3),
    ("Load cut off, MWh", "unserved_mwh", 3),
    ("Cost", "cost", 2),
    ("Drawn at the source, MWh", "cost", 3),  # a feeder's energy costs 1 per MWh there
    ("Tap moves", "tap_moves", 0),
    ("Capacitor steps switched", "capacitor_moves", 0),
)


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
        *columns(
            [["", *NAMES.values()], *_total_rows(result), *_phase_rows(result)], labelled=True
        ),
        "",
        *([*columns(_earnings(result), labelled=True), ""] if result.earnings else ()),
        *(f"  note: {note}" for note in result.notes),
        *(f"  {'pass' if own.passed else 'FAIL'}: {own.text}" for own in result.criteria),
        _verdict(result),
    ]


def html(result: RunResult) -> str:
    scenario = result.scenario
    criteria = [("pass" if own.passed else "FAIL", own.text) for own in result.criteria]
    notes = [*scenario.notices, *result.notes]
    header, phases = ["", *NAMES.values()], _phase_rows(result)
    return page.page(
        f"Bench run: {scenario.name}",
        page.banner(_verdict(result), good=result.passed),
        page.paragraph(_description(result)),
        page.key_figures(_key_figures(result)),
        *([page.section("Phases", page.table(header, phases))] if phases else []),
        *charts(result),
        page.side_by_side(
            page.section("Totals", page.table(header, _total_rows(result))),
            page.section("Criteria", page.table(["Result", "Measured"], criteria, text_columns=2)),
        ),
        *(
            [page.section("Earnings", page.table(["", "Over the run"], _earnings(result)))]
            if result.earnings
            else []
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
    scenario, held = result.scenario, result.totals["controlled"]
    is_partly_measured = scenario.firmware.metered_buses is not None
    shown = {
        "Load cut off, MWh": bool(held.unserved_mwh),
        "  where measured": is_partly_measured,
        "  where not measured": is_partly_measured,
        "Cost": not scenario.plant.costs_energy,
        "Drawn at the source, MWh": scenario.plant.costs_energy,
        "Tap moves": bool(result.regulators),
        "Capacitor steps switched": bool(result.capacitors),
    }
    return [
        [label, *(_figure(getattr(result.totals[run], name), decimals) for run in RUNS)]
        for label, name, decimals in _TOTALS
        if shown.get(label, True)
    ]


def _earnings(result: RunResult) -> list[list[str]]:
    own = result.earnings
    assert own
    return [
        ["Cost with batteries at rest", _figure(own.cost_at_rest, 2)],
        ["  with perfect foresight", _figure(own.cost_with_foresight, 2)],
        ["  as it was", _figure(own.cost, 2)],
        ["  of that, to refill batteries", _figure(own.shortfall_cost, 2)],
    ]


def _phase_rows(result: RunResult) -> list[list[str]]:
    extremes = [result.phase_extremes(run) for run in RUNS]
    return [
        [f"Phase {phase}, p.u.", *(_range(own.get(phase, ())) for own in extremes)]
        for phase in sorted(set().union(*extremes))
    ]


def _range(voltages: Sequence[float]) -> str:
    return f"{min(voltages):.4f} to {max(voltages):.4f}" if voltages else "n/a"


def _key_figures(result: RunResult) -> Iterator[tuple[str, str]]:
    for run in ("uncontrolled", "controlled"):
        excess = result.totals[run].max_voltage_excess_pu
        yield f"Outside the band, {NAMES[run]}", f"{_figure(excess, 4)} p.u."
    if result.earnings:
        yield "Of the earnings with foresight", f"{_figure(result.earnings.percent, 1)}%"
    elif result.scenario.plant.has_phases:
        yield "Of the ideal's solar energy", f"{_figure(result.solar_percent, 2)}%"
    else:
        yield "Cost above the ideal", f"{_figure(result.cost_gap_percent, 3)}%"
    if result.regulators:
        free, held = (_figure(result.totals[run].tap_moves, 0) for run in RUNS[:2])
        yield "Tap moves, with and without control", f"{held} and {free}"
        return
    times = sorted(step.solve_seconds for step in result.steps if step.solve_seconds is not None)
    yield "Median solve", duration(times[len(times) // 2]) if times else "n/a"


def _faults(result: RunResult) -> Iterator[page.Html]:
    scenario = result.scenario
    rows = [
        (fault.label, clock(fault.start), clock(min(fault.end, scenario.schedule.end)))
        for fault in scenario.faults
    ]
    yield page.table(["Fault", "From", "Until"], rows) if rows else page.paragraph("None were set.")
    seen = [
        f"The timer of {scenario.plant.label('generator', row)}'s inverter ran out "
        f"{counted(count, 'time')}."
        for row, count in result.reversions.items()
        if count
    ]
    seen += [f"{counted(n, 'message')} {fate}." for fate, n in result.frames.items() if n]
    if seen:
        yield page.bullets(seen)


def _bus_table(result: RunResult) -> page.Html:
    plant, names = result.scenario.plant, result.scenario.plant.grid.bus_names
    held = {view.id: (view.v_min, view.v_max) for view in plant.grid.views}
    seen: dict[Place, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for step, run in product(result.steps, RUNS[:2]):
        for place, vm in own.vm.items() if (own := step.samples[run]) else ():
            seen[place][run].append(vm)
    rows = [
        [
            f"{names[place.bus]}.{place.phase}"
            if place.nodes
            else f"{place.bus} {names.get(place.bus, '')}",
            "yes" if place in result.measured else "no",
            "{:g} to {:g}".format(*plant.bands.get(place.bus, held[place.bus])),
            *(_range(own[run]) for run in RUNS[:2]),
        ]
        for place, own in seen.items()
    ]
    noun = "phase" if plant.has_phases else "bus"
    header = [noun.capitalize(), "Measured", "Band", "Without control", "With control"]
    return page.folded(f"Voltage at each {noun}", page.table(header, rows, text_columns=2))


def _step_table(result: RunResult) -> page.Html:
    plant, rows = result.scenario.plant, []
    for step in result.steps:
        held = step.samples["controlled"]
        rows.append(
            [
                clock(step.time),
                "; ".join([_census(step), *step.reasons]),
                ", ".join(
                    plant.label("generator", row).removeprefix("generator ")
                    for row in step.uncommanded
                ),
                _figure(step.unsettled_excess_pu, 4),
                _figure(held.voltage_excess_pu if held else None, 4),
                number(held.cost_per_hour) if held else "n/a",
                str(step.periods or "n/a"),
                _figure(step.iterations, 0),
            ]
        )
    header = ["Time", "Nodes", "Inverters on their own", "Outside the band at first"]
    header += ["Once settled", "Cost per hour", "Periods", "Iterations"]
    return page.folded("Each step", page.table(header, rows, text_columns=3))
