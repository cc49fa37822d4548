"""The election: one root for each island, near its centre, whatever the timing."""

from collections import deque

import pytest

from edgeopf._core import router
from edgeopf._core.tree import TreeAgent
from edgeopf.in_process import solve_in_process
from edgeopf.view import Line, Settings, View
from tests.support.delivery import solve_shuffled
from tests.support.synthetic import feeder, with_lines


def elect(views):
    agents = [TreeAgent(view, Settings()) for view in views]
    router.run(agents)
    return [agent.answer() for agent in agents]


def eccentricity(views, start):
    lines = {view.id: view.lines for view in views}
    distance, queue = {start: 0}, deque([start])
    while queue:
        bus = queue.popleft()
        for far in {line.far_end(bus) for line in lines[bus]} - distance.keys():
            distance[far] = distance[bus] + 1
            queue.append(far)
    return max(distance.values())


@pytest.mark.parametrize("seed", range(10))
def test_a_radial_grid_is_rooted_at_its_centre(seed):
    views = feeder(20 + 7 * seed, seed)
    centre = min((eccentricity(views, view.id), view.id) for view in views)[1]
    assert {(answer.root, answer.island_buses) for answer in elect(views)} == {(centre, len(views))}


def test_each_island_has_its_own_tree():
    buses = [View(bus, 0, 0, 0, 0, 0.9, 1.1) for bus in (0, 7, 2**53, 5, 6, 9)]
    ends = [(7, 0), (0, 2**53), (5, 6), (6, 5)]
    views = with_lines(buses, [Line(row, *pair, 0.1, 0.1) for row, pair in enumerate(ends)])
    found = [(answer.root, answer.island_buses) for answer in elect(views)]
    assert found == [(0, 3), (0, 3), (0, 3), (5, 2), (5, 2), (9, 1)]


def test_ids_in_a_row_cost_few_messages():
    buses = [View(bus, 0, 0, 0, 0, 0.9, 1.1) for bus in range(2000)]
    chain = with_lines(buses, [Line(k, k - 1, k, 0.1, 0.1) for k in range(1, 2000)])
    assert sum(answer.messages for answer in elect(chain)) < 20 * len(chain)


@pytest.mark.parametrize("loops", [0, 1, 12])
@pytest.mark.parametrize("seed", range(4))
def test_timing_changes_no_digit_of_the_answer(seed, loops):
    views = feeder(30, seed, loops)
    expected, _ = solve_in_process(views, Settings())
    answers, traffic = solve_shuffled(views, Settings(), seed)
    counts = {"messages": 0, "bytes": 0, "hops": 0}
    assert expected[0].status == "optimal"
    assert [a._replace(**counts) for a in answers] == [a._replace(**counts) for a in expected]
    assert sum(answer.messages for answer in answers) == len(traffic)
    assert sum(answer.bytes for answer in answers) == sum(len(message) for *_, message in traffic)
    lines = {frozenset((line.from_bus, line.to_bus)) for view in views for line in view.lines}
    assert {frozenset((sender, receiver)) for sender, receiver, _ in traffic} == lines
