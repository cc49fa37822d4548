"""A schedule in words, for the terminal. The HTML report opens with the same facts."""

from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter

from edgeopf.report import text
from edgeopf.report.units import columns, counted, decimals_for, fixed, number
from edgeopf.result.schedule import Period, Schedule
from edgeopf.text import printable

MAX_PERIODS_SHOWN = 100


def summary(schedule: Schedule) -> str:
    """The status, the main figures, what went wrong if anything did, and the periods."""
    lines = [text.headline(schedule), *filter(None, [text.warning(schedule)]), ""]
    lines += (f"  {label:<16}{value}" for label, value in facts(schedule))
    lines += text.shortfalls(schedule)
    header, *rows = period_table(schedule)
    lines += ["", *columns([header, *rows[:MAX_PERIODS_SHOWN]], labelled=True)]
    if (more := len(rows) - MAX_PERIODS_SHOWN) > 0:
        lines.append(f"  and {more:,} more; --json and --out list them all")
    return "\n".join(map(printable, lines))


def facts(schedule: Schedule) -> Iterator[tuple[str, str]]:
    """The main figures, each with its label."""
    periods = schedule.periods

    def energy(power: Callable[[Period], float]) -> str:
        return f"{number(round(sum(power(own) * own.hours for own in periods), 6))} MWh"

    hours = sum(period.hours for period in periods)
    yield "Cost", f"{number(schedule.total_cost, 7)} over {hours:g} hours"
    yield "Load", energy(attrgetter("load_mw"))
    bought = energy(lambda own: max(own.source_mw, 0))
    sold = energy(lambda own: max(-own.source_mw, 0))
    yield "Source", f"{bought} drawn, {sold} fed back"
    if any(period.solar_mw or period.curtailed_mw for period in periods):
        used, curtailed = energy(attrgetter("solar_mw")), energy(attrgetter("curtailed_mw"))
        yield "Solar", f"{used} used, {curtailed} curtailed"
    if schedule.batteries:
        charged = energy(lambda own: sum(max(-unit.p_mw, 0) for unit in own.storage))
        given = energy(lambda own: sum(max(unit.p_mw, 0) for unit in own.storage))
        count = counted(len(schedule.batteries), "battery", "batteries")
        yield "Storage", f"{count}: {charged} charged, {given} discharged"
    low, high = min(periods, key=attrgetter("vm_min")), max(periods, key=attrgetter("vm_max"))
    span = f"{fixed(low.vm_min, 4)} to {fixed(high.vm_max, 4)} p.u."
    yield "Voltage", f"{span} (at {low.time} and {high.time})"
    yield "Check", text.check_outcome(schedule)
    yield "Work", text.work(schedule)


def period_table(schedule: Schedule) -> list[Sequence[str]]:
    """A header, and a row for each period. Batteries are added up."""
    periods = schedule.periods
    powers = {
        "Load MW": [period.load_mw for period in periods],
        "Source MW": [period.source_mw for period in periods],
        "Solar MW": [period.solar_mw for period in periods],
        "Curtailed": [period.curtailed_mw for period in periods],
    }
    if schedule.batteries:
        powers["Storage MW"] = [sum(unit.p_mw for unit in own.storage) for own in periods]
        powers["MWh"] = [sum(unit.energy_mwh for unit in own.storage) for own in periods]
    decimals = decimals_for(min(max(abs(x) for own in powers.values() for x in own), 1e100))
    table = {"Time": [period.time for period in periods]}
    if periods[0].price is not None:
        table["Price"] = [fixed(period.price or 0, 2) for period in periods]
    table |= {title: [fixed(x, decimals) for x in own] for title, own in powers.items()}
    table["Vmin"] = [fixed(period.vm_min, 4) for period in periods]
    table["Vmax"] = [fixed(period.vm_max, 4) for period in periods]
    return [list(table), *zip(*table.values(), strict=True)]
