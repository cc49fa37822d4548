"""`edgeopf bench`. It runs on a light install, so it imports no numpy."""

import argparse
import json
import platform
import time
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

import edgeopf
from edgeopf._core.methods import NODE_METHODS
from edgeopf.cli.frame import say
from edgeopf.errors import InputError
from edgeopf.in_process import solve_in_process
from edgeopf.report.units import columns, duration, number
from edgeopf.view import Cost, Generator, Line, Method, Settings, View

FORMAT = 1
MAX_SECONDS = 600
AGREEMENT = 1e-3  # of the two methods' costs

BUSES = 40
LATERAL = 8  # buses on each branch of the feeder
PRICE = 80.0


class Measurement(NamedTuple):
    """One method's figures. The times are medians over the solves."""

    status: str
    cost: float
    iterations: int
    messages: int
    solves: int
    solve_seconds: float
    bus_iteration_seconds: float


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seconds", type=float, default=1.0, help="to spend on each method; default: 1"
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")


def run(args: argparse.Namespace) -> int:
    if not 0 <= args.seconds <= MAX_SECONDS:
        raise InputError(f"--seconds must be from 0 to {MAX_SECONDS}, not {args.seconds:g}")
    views = feeder()
    found = {method: _measure(views, method, args.seconds) for method in NODE_METHODS}
    if args.json:
        methods = {method: figures._asdict() for method, figures in found.items()}
        print(json.dumps({"format": FORMAT, "machine": platform.machine(), "methods": methods}))
    else:
        print(_table(found))
    exact, first_order = found["newton"], found["admm"]
    agree = abs(first_order.cost - exact.cost) <= AGREEMENT * abs(exact.cost)
    if agree and exact.status == first_order.status == "optimal":
        return 0
    say("The two methods did not reach the same optimum: do not trust this build.")
    return 1


def feeder() -> list[View]:
    """A made-up feeder whose inverters, at every fourth bus, lift the voltage to its limit."""
    parents = {bus: bus - 1 if bus % LATERAL else bus // LATERAL for bus in range(1, BUSES)}
    lines = [Line(bus, parent, bus, r=0.01, x=0.007) for bus, parent in parents.items()]
    substation = Generator(1, -5.0, 5.0, -5.0, 5.0, Cost((0.0, PRICE)))
    views = [View(0, 0.0, 0.0, 0.0, 0.0, 1.03, 1.03, 0.0, (substation,), (lines[0],))]
    for bus in parents:
        inverters = (Generator(1 + bus, 0.0, 0.3, -0.05, 0.05),) if bus % 4 == 3 else ()
        attached = tuple(line for line in lines if bus in (line.from_bus, line.to_bus))
        views.append(View(bus, 0.04, 0.012, 0.0, 0.0, 0.95, 1.05, None, inverters, attached))
    return views


def _measure(views: Sequence[View], method: Method, seconds: float) -> Measurement:
    deadline = time.monotonic() + seconds
    times: list[float] = []
    while not times or time.monotonic() < deadline:
        answers, taken = solve_in_process(views, Settings(method))
        times.append(taken)
    substation, typical = answers[0], median(times)
    return Measurement(
        status=substation.status,
        cost=PRICE * substation.outputs[0].p,
        iterations=substation.iterations,
        messages=sum(answer.messages for answer in answers),
        solves=len(times),
        solve_seconds=typical,
        bus_iteration_seconds=typical / (len(views) * max(substation.iterations, 1)),
    )


def _table(found: dict[Method, Measurement]) -> str:
    heading = (
        f"edgeopf {edgeopf.__version__} on {platform.machine()}, Python "
        f"{platform.python_version()}: {BUSES} buses in one process"
    )
    each = found.values()
    rows = [
        ("", *found),
        ("Status", *(m.status.replace("_", " ") for m in each)),
        ("Cost per hour", *(number(m.cost, 5) for m in each)),
        ("Iterations", *(f"{m.iterations:,}" for m in each)),
        ("Messages", *(f"{m.messages:,}" for m in each)),
        ("Solves timed", *(f"{m.solves:,}" for m in each)),
        ("One solve", *(duration(m.solve_seconds) for m in each)),
        ("One iteration of one bus", *(duration(m.bus_iteration_seconds) for m in each)),
    ]
    return "\n".join([heading, "", *columns(rows, labelled=True)])
