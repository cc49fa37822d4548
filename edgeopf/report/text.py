"""A result in words, for the terminal. The HTML report opens with the same facts."""

from collections.abc import Iterator
from operator import attrgetter

from edgeopf._core.methods import METHODS
from edgeopf.report.phase_facts import phase_facts
from edgeopf.report.units import columns, counted, data_size, decimals_for, duration, fixed, number
from edgeopf.result.records import BandResult, PhaseResult, Result
from edgeopf.result.schedule import Schedule
from edgeopf.text import printable

MAX_ROWS = 12


def summary(result: Result) -> str:
    """The status, the main figures, what went wrong if anything did, and the dispatch."""
    lines = [headline(result), *filter(None, [warning(result)]), ""]
    lines += (f"  {label:<16}{value}" for label, value in facts(result))
    lines += shortfalls(result)
    if result.generators:
        lines += ["", *_dispatch(result)]
    return "\n".join(map(printable, lines))


def headline(result: Result | Schedule) -> str:
    """Such as `case9: optimal (newton, in one process)`."""
    if isinstance(result, Schedule):
        method = f"a plan of {len(result.periods):,} periods"
    else:
        method = f"{result.method} {result.form}" if result.form else result.method
    where = "in one process" if result.transport == "local" else "over MQTT"
    status = result.status.replace("_", " ")
    return f"{result.name or 'Result'}: {status} ({method}, {where})"


def warning(result: Result | Schedule) -> str | None:
    """What the figures are worth, unless they are optimal."""
    is_exact = isinstance(result, Schedule) or METHODS[result.method].exact
    if result.status == "infeasible" and is_exact:
        return "No dispatch that meets every limit was found; this one breaks them least."
    if result.status != "optimal":
        return "The figures are those of the last iterate. Do not use them as set-points."
    return None


def violations_title(result: Result | Schedule) -> str:
    """What the violations mean, which depends on the status."""
    return "Limits that cannot be met" if result.status == "infeasible" else "Where it falls short"


def facts(result: Result) -> Iterator[tuple[str, str]]:
    """The main figures, each with its label."""
    yield "Cost", f"{number(result.objective, 7)} per hour"
    yield "Grid", _extent(result)
    generation = sum(unit.pg_mw for unit in result.generators)
    losses = sum(line.p_from_mw + line.p_to_mw for line in result.branches)
    yield "Generation", f"{number(generation)} MW net, of which branches lose {number(losses)} MW"
    if result.has_phases:
        yield from phase_facts(result, with_prices=has_prices(result))
    else:
        yield from _voltages_and_prices(result)
    if readings := list(_readings(result)):
        measured, planned, place = max(readings, key=lambda own: abs(own[0] - own[1]))
        worst = f"{fixed(measured, 4)} p.u. at {place}, planned {fixed(planned, 4)}"
        yield "Measured", f"{counted(len(readings), 'voltage')}; farthest from its plan: {worst}"
    if rated := [line for line in result.branches if line.loading is not None]:
        fullest = max(rated, key=attrgetter("loading"))
        share, name = 100 * (fullest.loading or 0), fullest.name or f"branch {fullest.row}"
        yield "Loading", f"up to {fixed(share, 1)}% of a rating ({name})"
    yield "AC check", check_outcome(result)
    yield "Work", work(result)
    if absent := _out_of_service(result):
        yield "Out of service", absent


def _readings(result: Result) -> Iterator[tuple[float, float, str]]:
    """Each voltage that a node has measured, with the planned one and its place."""
    for bus in result.buses:
        if bus.vm_measured is None:
            continue
        if not bus.phases:
            yield bus.vm_measured, bus.vm, f"bus {bus.id}"
        voltages: dict[tuple[int, ...], PhaseResult | BandResult] = {
            (phase.node,): phase for phase in bus.phases
        }
        for nodes, own in (voltages | {band.nodes: band for band in bus.bands}).items():
            if own.vm_measured is not None:
                yield own.vm_measured, own.vm, ".".join(map(str, (bus.name, *nodes)))


def _voltages_and_prices(result: Result) -> Iterator[tuple[str, str]]:
    yield "Voltage", _span(result, "vm", 4, "p.u.")
    if has_prices(result):
        dearest = max(abs(bus.price_p) for bus in result.buses)
        yield "Price", _span(result, "price_p", decimals_for(max(dearest, 0.01)), "per MWh")


def has_prices(result: Result) -> bool:
    """One more MWh has no price where the load cannot be met as it is."""
    return result.status != "infeasible" or any(bus.price_p for bus in result.buses)


def check_outcome(result: Result | Schedule) -> str:
    check = result.check
    if check is None:
        return "not recorded"
    if not check.passed:
        return "failed" + "".join(f" at {fault.text}" for fault in check.faults[:1])
    if check.replayed:
        return "passed, by a power flow of the set-points"
    return f"passed, with a largest mismatch of {check.mismatch_pu:.0e} p.u."


def _counts(buses: int, generators: int, branches: int) -> list[str]:
    nouns = ((buses, "bus", "buses"), (generators, "generator"), (branches, "branch", "branches"))
    return [counted(*noun) for noun in nouns if noun[0]]


def _extent(result: Result) -> str:
    parts = _counts(len(result.buses), len(result.generators), len(result.branches))
    if len(result.islands) > 1:
        solved = sum(island.status == "optimal" for island in result.islands)
        share = "" if result.status == "optimal" else f" ({solved:,} converged)"
        parts.append(counted(len(result.islands), "island") + share)
    return ", ".join(parts)


def _out_of_service(result: Result) -> str:
    absent = result.out_of_service
    return ", ".join(_counts(len(absent.buses), len(absent.generators), len(absent.branches)))


def _span(result: Result, field: str, decimals: int, unit: str) -> str:
    value = attrgetter(field)
    ends = min(result.buses, key=value), max(result.buses, key=value)
    low, high = (fixed(value(bus), decimals) for bus in ends)
    if low == high:
        return f"{low} {unit} at every bus"
    return f"{low} to {high} {unit} (buses {ends[0].id} and {ends[1].id})"


def work(result: Result | Schedule) -> str:
    return (
        f"{counted(result.iterations, 'iteration')}, {counted(result.messages, 'message')} "
        f"({data_size(result.bytes)}), {counted(result.hops, 'hop')}, "
        f"{duration(result.solve_seconds)}"
    )


def shortfalls(result: Result | Schedule) -> list[str]:
    """The lines that say what went wrong, if anything did."""
    if findings := result.violations:
        listed = (f"  {finding.text}" for finding in findings[:MAX_ROWS])
        return ["", f"{violations_title(result)}:", *listed, *_rest(len(findings))]
    if result.status != "optimal" and result.notes:
        return ["", "Notes:", *(f"  {note}" for note in result.notes[-MAX_ROWS:])]
    return []


def _dispatch(result: Result) -> list[str]:
    units, names = result.generators, {bus.id: bus.name for bus in result.buses if bus.phases}
    if len(units) > MAX_ROWS:
        units = tuple(sorted(units, key=lambda unit: -abs(unit.pg_mw)))
    decimals = decimals_for(max(max(abs(unit.pg_mw), abs(unit.qg_mvar)) for unit in units), 5)
    rows = [
        (
            unit.name or str(unit.row),
            names.get(unit.bus) or str(unit.bus),
            fixed(unit.pg_mw, decimals),
            fixed(unit.qg_mvar, decimals),
        )
        for unit in units[:MAX_ROWS]
    ]
    return columns([("Generator", "Bus", "MW", "MVAr"), *rows]) + _rest(len(units))


def _rest(count: int) -> list[str]:
    more = count - MAX_ROWS
    return [f"  and {more:,} smaller; --json and --out list them all"] if more > 0 else []
