"""The closed loop on the demo feeder at noon, with simulated links and a power flow as the plant.

    python -m benchmarks.feedback [--method newton|admm] [SECTION ...]

The exit status is 1 if a target is missed. `sparse-deaths` and `hops` have none.
"""

import argparse
import sys
from collections.abc import Callable, Iterator

import numpy as np

from tests.support.loop import Loop, demo_at_noon
from tests.support.simulation import Weather

GRID = demo_at_noon()
BUSES = [view.id for view in GRID.views]
INVERTERS = [view.id for view in GRID.views[1:] if view.generators]
ONE_NODE_EACH = {bus: f"bus-{bus}" for bus in BUSES}
ERRORS = {"impedances": (0.8, 1.4), "loads": (0.3, 1.3), "source": 0.005}
PERIODS = 5

Figure = tuple[str, float, float | None]  # what, the value and its target


def settled(method: str, **options: object) -> Loop:
    loop = Loop(GRID, method, **ERRORS | options)
    loop.run(PERIODS)
    return loop


def model_errors(method: str) -> Iterator[Figure]:
    loops = [settled(method, seed=seed) for seed in range(5)]
    yield "excess, p.u.", max(loop.excess() for loop in loops), 0.001
    yield "shortfall, share of the sun", max(loop.shortfall() for loop in loops), 0.01
    loop, seen = loops[0], []
    for _ in range(20):
        loop.run()
        seen.append([point.real for row, point in loop.set_points.items() if row > 1])
    yield "range of a set-point over 20 steady periods, MW", np.ptp(seen, axis=0).max(), 0.01


def sensors(method: str) -> Iterator[Figure]:
    missed, worst = 0, 0.0
    for bus in [1, *INVERTERS]:
        loop = settled(method)
        loop.misread[bus] = lambda vm: vm - 0.02
        missed += not any("left out" in reason for reason in loop.run()[bus].reasons)
        worst = max(worst, loop.excess())
    yield "sensors 0.02 p.u. low that were not named at once", missed, 0
    yield "excess, p.u.", worst, 0.002


def false_loads(method: str) -> Iterator[Figure]:
    worst = 0.0
    for bus in (4, 11, 19, 22, 26):
        loop = settled(method, metered=True)
        loop.false_loads[bus] = 2 + 0.6j
        loop.run(PERIODS)
        worst = max(worst, loop.excess(loop.sensors))
    yield "excess at measured buses after 2 MW of false load, p.u.", worst, 0.005


def no_broker(method: str) -> Iterator[Figure]:
    loop = settled(method, hosts=ONE_NODE_EACH)
    loop.nodes.weather = Weather(loss=1.0)
    loop.nodes.run(2)
    loop.source += 0.01
    loop.load = 0.5
    loop.run(PERIODS)
    yield "excess at measured buses, p.u.", loop.excess(loop.sensors), 0.005


def _deaths(method: str, buses: list[int], **options: object) -> tuple[float, float, float]:
    """The worst excess, cost off the attainable optimum, and swing of that cost."""
    figures = []
    for dead in buses:
        hosts = {bus: "dead" if bus == dead else "rest" for bus in BUSES}
        loop, costs = settled(method, hosts=hosts, **options), []
        loop.kill("dead")
        loop.run(PERIODS + 1)
        for _ in range(3):
            loop.run()
            costs.append(loop.cost)
        best = loop.ideal().objective
        figures.append((loop.excess(), abs(np.mean(costs) / best - 1), np.ptp(costs) / abs(best)))
    excess, gap, swing = np.max(figures, axis=0)
    return excess, gap, swing


def deaths(method: str) -> Iterator[Figure]:
    exact = {"impedances": (1, 1), "loads": (1, 1), "source": 0.0, "noise": 1e-4}
    excess, gap, swing = _deaths(method, BUSES, metered=True, sensors=BUSES, **exact)
    yield "excess, p.u.", excess, 0.002
    yield "cost off the attainable, share", gap, 0.03
    yield "swing of the cost, share", swing, 0.03


def sparse_deaths(method: str) -> Iterator[Figure]:
    for dead in INVERTERS:
        excess, gap, _ = _deaths(method, [dead])
        yield f"bus {dead}: excess, p.u.", excess, None
        yield f"bus {dead}: cost off the attainable, share", gap, None


def hops(method: str) -> Iterator[Figure]:
    """Every link takes the same time, so a round's length counts its hops."""
    loop, delay = settled(method, hosts=ONE_NODE_EACH), 0.02
    loop.nodes.weather = Weather(delay=delay)
    began, outcomes = loop.nodes.now, loop.run()
    yield "of a warm round", round((loop.nodes.now - began) / delay), None
    yield "of its solve alone", max(own.answer.hops for own in outcomes.values()), None


SECTIONS: dict[str, Callable[[str], Iterator[Figure]]] = {
    section.__name__.replace("_", "-"): section
    for section in (model_errors, sensors, false_loads, no_broker, deaths, sparse_deaths, hops)
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--method", choices=("newton", "admm"), default="newton")
    args, missed = parser.parse_args(), False
    for name in args.sections or SECTIONS:
        for what, value, target in SECTIONS[name](args.method):
            miss = target is not None and not value <= target
            print(f"{name}: {what}: {value:.4g}", f"MISSED {target}" * miss, flush=True)
            missed |= miss
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
