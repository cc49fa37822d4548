"""Seeded fault schedules against the I/O-free code: no hang, and no wrong `optimal`.

EDGEOPF_SCHEDULES sets how many seeds run for each method, and a fifth as many run by phase.
"""

import os
import random
from functools import cache
from itertools import product

import pytest

from tests.support import valley, village
from tests.support.simulation import TIMING, Simulation, Weather, configs
from tests.support.village import METHODS, TIE

SEEDS = int(os.environ.get("EDGEOPF_SCHEDULES", "100"))
STORM_SECONDS = 3.0
SWITCHES = {TIE: 4, 4: 2}  # the bus that is told of each line
LOADS = (0.25, 0.5)  # of bus 3
# The unbalanced feeder's states, as edits of its file.
STEPS = valley.STEP, -1
BANKS = [f"Capacitor.village.states=[{step}]" for step in range(2)]
PHASE_LOADS = {kw: f"Edit Load.village2 kW={kw} kvar=70" for kw in (210, 120)}


@cache
def optimum(open_lines, load):
    return village.optimum(village.views(open_lines, {3: load}))


def change_village(kind, grid, state):
    draw, hosts = grid.random, state["hosts"]
    if kind == "switch":
        row = draw.choice(sorted(SWITCHES))
        state["open"] ^= {row}
        grid.give(hosts[SWITCHES[row]], "line", row, closed=row not in state["open"])
    else:
        state["load"] = draw.choice(LOADS)
        grid.give(hosts[3], "bus", 3, load_mw=state["load"])


def change_valley(kind, grid, state):
    """The regulator's end that is told is the one without the last word."""
    draw, hosts, edits = grid.random, state["hosts"], state["edits"]
    village_bus = valley.bus("village")
    if kind == "switch" and draw.random() < 0.6:
        edits[0] = valley.tap(step := draw.choice(STEPS))
        grid.give(hosts[valley.bus("cross")], "regulator", valley.line(valley.REGULATOR), step=step)
    elif kind == "switch":
        edits[1] = BANKS[step := draw.randrange(2)]
        grid.give(hosts[village_bus], "capacitor", 1, step=step)
    else:
        edits[2] = PHASE_LOADS[kw := draw.choice(sorted(PHASE_LOADS))]
        grid.give(hosts[village_bus], "bus", village_bus, load_mw={"2": kw / 1e3})


def random_fault(grid, state):
    draw = grid.random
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
        case kind:
            state["change"](kind, grid, state)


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


def play(method, seed, model, **state):
    draw = random.Random(seed)
    buses = [view.id for view in model.views]
    count = draw.choice([2, 3, 4, 6])
    hosts = {bus: f"n{draw.randrange(count) if count < 6 else bus}" for bus in buses}
    weather = Weather(
        loss=draw.choice([0, 0.02, 0.1, 0.2]),
        repeats=draw.choice([0, 0.1]),
        delay=0.002,
        jitter=draw.choice([0, 0.005]),
        stragglers=draw.choice([0, 0.01]),
    )
    size = draw.choice([256, 65_536])
    nodes = configs(model, method, hosts=hosts, max_payload_bytes=size)
    grid = Simulation(nodes, seed, weather)
    state |= {"hosts": hosts, "weather": weather}
    for name in grid.configs:
        grid.at(draw.uniform(0, 0.3), grid.start, name)
    for _ in range(draw.randrange(1, 9)):
        grid.at(draw.uniform(0.3, STORM_SECONDS), random_fault, grid, state)
    grid.run(STORM_SECONDS + 1)
    grid.cut_off, grid.weather = set(), Weather()
    for name in sorted(grid.configs.keys() - grid.engines.keys()):
        grid.start(name)
    grid.run(3 * TIMING.period_seconds)
    return grid, state


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("first", range(0, SEEDS, 25))
def test_every_schedule_ends_at_the_optimum_with_no_wrong_one_on_the_way(method, first):
    for seed in range(first, min(first + 25, SEEDS)):
        grid, state = play(
            method, seed, village.grid(), change=change_village, open={TIE}, load=LOADS[0]
        )
        expected = optimum(tuple(sorted(state["open"])), state["load"])
        verdicts = grid.latest(since=STORM_SECONDS + 1)
        for bus, answer in expected.items():
            assert bus in verdicts and verdicts[bus].status == "optimal", (seed, bus)
            assert village.agrees(verdicts[bus].answer, answer, method), (seed, bus)
        assert_no_wrong_optimal(grid, method)


def test_every_schedule_by_phase_does_too():
    states = list(product(map(valley.tap, STEPS), BANKS, PHASE_LOADS.values()))
    for seed in range(SEEDS // 5):
        edits = [valley.tap(valley.STEP), BANKS[1], PHASE_LOADS[210]]
        grid, _ = play("newton", seed, valley.grid(), change=change_valley, edits=edits)
        verdicts = grid.latest(since=STORM_SECONDS + 1)
        for bus, answer in valley.optimum(*edits).items():
            assert bus in verdicts and verdicts[bus].status == "optimal", (seed, bus)
            assert valley.agrees(verdicts[bus].answer, answer), (seed, bus)
        for report in grid.reports:
            optimal = [own.answer for own in report.outcome.buses if own.status == "optimal"]
            for answer in optimal:
                true = (valley.optimum(*state)[answer.id] for state in states)
                assert any(valley.agrees(answer, own) for own in true), (seed, answer.id)
