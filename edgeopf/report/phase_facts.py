"""The main figures of an unbalanced feeder's result, in words."""

from collections.abc import Iterator

from edgeopf.grid.feeder_problem import LIVE
from edgeopf.report.units import decimals_for, fixed, number
from edgeopf.result.findings import on_nodes
from edgeopf.result.records import BusResult, Result

Level = tuple[tuple[int, ...], float]  # one node or two, and the voltage to ground or between them


def levels(bus: BusResult) -> list[Level]:
    """The voltages that the band holds on; at a bus without one, the live phases'."""
    if bus.bands:
        return [(band.nodes, band.vm) for band in bus.bands]
    return [((p.node,), p.vm) for p in bus.phases if p.node <= 3 and p.vm > LIVE]


def phase_facts(result: Result, *, with_prices: bool) -> Iterator[tuple[str, str]]:
    watched = [bus for bus in result.buses if bus.bands] or result.buses
    voltages = [(vm, _place(bus, nodes)) for bus in watched for nodes, vm in levels(bus)]
    if voltages:
        yield "Voltage", _span(voltages, 4, "p.u.")
    if shares := [(bus.unbalance, bus.name) for bus in watched if bus.unbalance is not None]:
        share, name = max(shares)
        yield "Unbalance", f"up to {fixed(100 * share, 2)}% (bus {name})"
    prices = [
        (phase.price_p, _place(bus, (phase.node,)))
        for bus in watched
        for phase in bus.phases
        if phase.node <= 3 and phase.vm > LIVE
    ]
    if with_prices and prices:
        dearest = max(abs(price) for price, _ in prices)
        yield "Price", _span(prices, decimals_for(max(dearest, 0.01)), "per MWh")
    if units := [(u.available_mw, u.pg_mw) for u in result.generators if u.available_mw]:
        available, given = map(sum, zip(*units, strict=True))
        curtailed = fixed(available - given, decimals_for(available))
        yield "Curtailed", f"{curtailed} of {number(available)} MW"


def _place(bus: BusResult, nodes: tuple[int, ...]) -> str:
    return f"bus {bus.name}{on_nodes(nodes)}"


def _span(values: list[tuple[float, str]], decimals: int, unit: str) -> str:
    (low, at_low), (high, at_high) = min(values), max(values)
    return f"{fixed(low, decimals)} to {fixed(high, decimals)} {unit} ({at_low}; {at_high})"
