"""Seeded fault schedules against the I/O-free code: no hang, and no wrong `optimal`.

EDGEOPF_SCHEDULES sets how many seeds run for each method.
"""

import os
import random
from functools import cache

import pytest

from tests.support import village
from tests.support.simulation import TIMING, Simulation, Weather, configs
from tests.support.village import METHODS, TIE

SEEDS = int(os.environ.get("EDGEOPF_SCHEDULES", "100"))
STORM_SECONDS = 3.0
SWITCHES = {TIE: 4, 4: 2}  # the bus that is told of each line
LOADS = (0.25, 0.5)  # of bus 3


@cache
def optimum(open_lines, load):
    return village.optimum(village.views(open_lines, {3: load}))


def random_fault(grid, state):
    draw, hosts = grid.random, state["hosts"]
    name = draw.choice(sorted(grid.configs))
    match draw.choice(["kill", "reboot", "partition", "outage", "switch", "load"]):
        case "kill":
            grid.kill(name)
        case "reboot":
            grid.start(name)
        case "partition":
            grid.cut_off = {other for other in grid.configs if draw.random() < 0.4}
        case "outage":
            grid.at(grid.now + draw.uniform(0.1, 1), setattr, grid, "weather", state["weather"])
            grid.weather = Weather(loss=1.0)
        case "switch":
            row = draw.choice(sorted(SWITCHES))
            state["open"] ^= {row}
            grid.give(hosts[SWITCHES[row]], "line", row, closed=row not in state["open"])
        case "load":
            state["load"] = draw.choice(LOADS)
            grid.give(hosts[3], "bus", 3, load_mw=state["load"])


def assert_no_wrong_optimal(grid, method):
    """An optimal bus has the optimum of a true state."""
    states = [(opened, load) for opened in ((), (4,), (TIE,), (4, TIE)) for load in LOADS]
    for report in grid.reports:
        for verdict in report.outcome.buses:
            if verdict.status == "optimal":
                bus = verdict.view.id
                fitting = [
                    s for s in states if village.views(s[0], {3: s[1]})[bus - 1] == verdict.view
                ]
                answers = [optimum(*state)[bus] for state in fitting]
                assert any(village.agrees(verdict.answer, a, method) for a in answers), report


def play(method, seed):
    draw = random.Random(seed)
    count = draw.choice([2, 3, 4, 6])
    hosts = {bus: f"n{draw.randrange(count) if count < 6 else bus}" for bus in range(1, 7)}
    weather = Weather(
        loss=draw.choice([0, 0.02, 0.1, 0.2]),
        repeats=draw.choice([0, 0.1]),
        delay=0.002,
        jitter=draw.choice([0, 0.005]),
        stragglers=draw.choice([0, 0.01]),
    )
    size = draw.choice([256, 65_536])
    nodes = configs(village.grid(), method, hosts=hosts, max_payload_bytes=size)
    grid = Simulation(nodes, seed, weather)
    state = {"hosts": hosts, "weather": weather, "open": {TIE}, "load": LOADS[0]}
    for name in grid.configs:
        grid.at(draw.uniform(0, 0.3), grid.start, name)
    for _ in range(draw.randrange(1, 9)):
        grid.at(draw.uniform(0.3, STORM_SECONDS), random_fault, grid, state)
    grid.run(STORM_SECONDS + 1)
    grid.cut_off, grid.weather = set(), Weather()
    for name in sorted(grid.configs.keys() - grid.engines.keys()):
        grid.start(name)
    grid.run(3 * TIMING.period_seconds)
    return grid, optimum(tuple(sorted(state["open"])), state["load"])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("first", range(0, SEEDS, 25))
def test_every_schedule_ends_at_the_optimum_with_no_wrong_one_on_the_way(method, first):
    for seed in range(first, min(first + 25, SEEDS)):
        grid, expected = play(method, seed)
        verdicts = grid.latest(since=STORM_SECONDS + 1)
        for bus, answer in expected.items():
            assert bus in verdicts and verdicts[bus].status == "optimal", (seed, bus)
            assert village.agrees(verdicts[bus].answer, answer, method), (seed, bus)
        assert_no_wrong_optimal(grid, method)
