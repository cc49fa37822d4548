"""A warm island begins on its last tree, and finds any change that spoils it."""

import random

import pytest

from edgeopf.in_process import solve_in_process
from edgeopf.view import Cost, Generator, Line, Settings
from tests.support.delivery import solve_shuffled
from tests.support.synthetic import by_phase, feeder, move_loads, with_lines

ELECTION = range(1, 9)  # kinds of message
PATTERN = 17
DEPTH, MAP = 5, 12  # in `memory`: a bus's depth, and where its front's map begins
COST = Cost((0, 50, 99))


def solve(views):
    return list(solve_in_process(views, Settings())[0])


def lines_of(views):
    return sorted({line for view in views for line in view.lines})


def resume(views, starts, seed=0):
    """Check the answers against a cold solve's, and return whether there was an election."""
    answers, traffic = solve_shuffled(views, Settings(), seed, starts=starts)
    in_order, _ = solve_in_process(views, Settings(), {start.id: start for start in starts})
    for warm, twin, cold in zip(answers, in_order, solve(views), strict=True):
        assert (warm.status, warm.island_buses) == (cold.status, cold.island_buses)
        assert warm.island_demand == pytest.approx(cold.island_demand)
        assert warm.vm == pytest.approx(cold.vm, abs=2e-4)
        assert warm.price_p == pytest.approx(cold.price_p, rel=1e-3)
        assert (warm.vm, warm.outputs, warm.memory) == (twin.vm, twin.outputs, twin.memory)
    kinds = {message[1] for *_, message in traffic}
    elected = not kinds.isdisjoint(ELECTION)
    assert (PATTERN in kinds) <= elected
    return elected


@pytest.mark.parametrize("views", [feeder(1), feeder(40), feeder(40, 1, 5), by_phase(feeder(12))])
def test_new_loads_need_no_election(views):
    assert not resume(move_loads(views, 0.02), solve(views))


def test_a_warm_feeder_takes_two_steps_of_one_sweep_each():
    views = feeder(60)
    starts = {answer.id: answer for answer in solve(views)}
    answers, _ = solve_in_process(move_loads(views, 0.02), Settings(), starts)
    height = max(start.memory[DEPTH] for start in starts.values())
    assert max(answer.hops for answer in answers) <= 6 * height + 3


@pytest.mark.parametrize("seed", range(60))
def test_any_switching_is_found(seed):
    """Lines open and close at random. Every bus has a source, so that each island can stand."""
    rng = random.Random(seed)
    views = [
        view._replace(v_min=1, v_max=1, generators=(Generator(view.id, -1, 1, -1, 1, COST),))
        for view in feeder(14, seed, loops=3)
    ]
    lines, starts = lines_of(views), []
    for _ in range(4):
        switched = with_lines(views, [line for line in lines if rng.random() < 0.9])
        resume(switched, starts, seed)
        starts = solve(switched)


def test_a_new_tie_brings_an_election_and_a_parallel_line_does_not():
    views = feeder(30)
    starts, lines = solve(views), lines_of(views)
    a, b = [start.id for start in starts if start.memory[DEPTH] == 2][:2]
    assert resume(with_lines(views, [*lines, Line(99, a, b, 1, 1)]), starts)
    assert not resume(with_lines(views, [*lines, lines[5]._replace(row=99)]), starts)


@pytest.mark.parametrize("value", [-1, 0.0, 1, 2, 3000, 1e300])
def test_a_spoilt_map_of_a_front_is_never_used(value):
    views = feeder(12, 1, loops=3)
    starts = solve(views)
    at = max(range(12), key=lambda k: starts[k].memory[MAP - 1])
    memory = starts[at].memory
    for k in range(MAP - 2, MAP + int(memory[MAP - 1])):
        starts[at] = starts[at]._replace(memory=(*memory[:k], value, *memory[k + 1 :]))
        assert resume(views, starts) == (value != memory[k])


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("fault", ["restarted", "stale", "first release"])
def test_one_bus_with_another_start_brings_an_election(fault, seed):
    views = feeder(20, seed, loops=seed % 3)
    starts, at = solve(views), random.Random(seed).randrange(20)
    if fault == "restarted":
        del starts[at]
    elif fault == "stale":
        starts[at] = solve(move_loads(views, 0.3))[at]
    else:
        memory = starts[at].memory
        starts[at] = starts[at]._replace(memory=memory[MAP + int(memory[MAP - 1]) :])
    assert resume(views, starts, seed)


def test_scales_that_are_far_off_bring_an_election():
    views = feeder(20)
    light = [view._replace(p_load=view.p_load / 9, q_load=view.q_load / 9) for view in views]
    assert resume(light, solve(views))
