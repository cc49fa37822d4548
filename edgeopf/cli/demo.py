"""`edgeopf demo`."""

import argparse
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from edgeopf import formats
from edgeopf._core.methods import NODE_METHODS
from edgeopf.cli.frame import say
from edgeopf.cli.options import check_destination
from edgeopf.cli.progress import ProgressLine
from edgeopf.cli.solve import write_report
from edgeopf.demo import FEEDER
from edgeopf.fleet.launch.broker import EmbeddedBroker
from edgeopf.grid import Grid, build
from edgeopf.grid.check_network import Network, Reals
from edgeopf.grid.check_replay import replay
from edgeopf.report.units import columns, data_size, duration, fixed
from edgeopf.result import Result
from edgeopf.solver import solve_grid
from edgeopf.view import Method, Settings

SUBSTATION = 1  # its generator's row; the others are solar plants


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--broker", metavar="URL", help="use this MQTT broker, and start no embedded one"
    )
    parser.add_argument(
        "--report", metavar="FILE.html", type=Path, help="write newton's result as an HTML page"
    )


def run(args: argparse.Namespace) -> int:
    if args.report:
        check_destination(args.report)
    grid = build(formats.load_case(FEEDER, "demo"))
    network = Network(grid.views)
    solar = np.array([unit.p_max * (unit.row != SUBSTATION) for unit in network.generators])
    solar_mw, load_mw = solar.sum() * grid.base_mva, network.load.real.sum() * grid.base_mva
    print(
        f"A synthetic feeder: {network.size} buses, {load_mw:.1f} MW of load and "
        f"{solar_mw:.1f} MW of sunshine.\nLeft alone, its voltage would reach "
        f"{_uncontrolled_peak(network, solar):.3f} p.u., and the limit is {network.v_max.max()}.",
        flush=True,
    )
    with ExitStack() as stack:
        broker = args.broker or stack.enter_context(EmbeddedBroker()).url
        results = [_solve(grid, method, broker) for method in NODE_METHODS]
    figures = [_figures(result, solar_mw) for result in results]
    rows = [(label, *(cells[label] for cells in figures)) for label in figures[0]]
    print("", *columns(rows, labelled=True), sep="\n")
    for result in results:
        for remark in (*result.notes, *(finding.text for finding in result.violations)):
            say(f"{result.method}: {remark}")
    if args.report:
        write_report(args.report, results[0], grid)
    return 0 if all(result.status == "optimal" for result in results) else 1


def _uncontrolled_peak(network: Network, solar: Reals) -> float:
    """The highest voltage with all the sunshine fed in, at unity power factor."""
    flat = np.full(network.size, network.v_max[network.held[0]], dtype=np.complex128)
    volts = replay(network, flat, network.injections(solar.astype(np.complex128)))
    assert volts is not None
    return float(np.abs(volts).max())


def _solve(grid: Grid, method: Method, broker: str) -> Result:
    say(f"Solving by {method}: {len(grid.views)} processes that talk to their neighbours over MQTT")
    with ProgressLine(method) as progress:
        return solve_grid(
            grid, Settings(method), transport="mqtt", broker=broker, progress=progress
        )


def _figures(result: Result, solar_mw: float) -> dict[str, str]:
    plants = [unit for unit in result.generators if unit.row != SUBSTATION]
    return {
        "": result.method,
        "Status": result.status.replace("_", " "),
        "Cost per hour": fixed(result.objective, 3),
        "Highest voltage, p.u.": fixed(max(bus.vm for bus in result.buses), 4),
        "Solar curtailed, kW": fixed(1e3 * (solar_mw - sum(unit.pg_mw for unit in plants)), 1),
        "Solar absorbs, kVAr": fixed(-1e3 * sum(unit.qg_mvar for unit in plants), 1),
        "Iterations": f"{result.iterations:,}",
        "Messages": f"{result.messages:,}",
        "Data sent": data_size(result.bytes),
        "Hops in sequence": f"{result.hops:,}",
        "Time to solve": duration(result.solve_seconds),
    }
