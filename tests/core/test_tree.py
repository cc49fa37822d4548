"""The election: one root for each island, near its centre, whatever the timing."""

import random
from collections import deque

import pytest

from edgeopf._core import make_agent, router
from edgeopf._core.tree import TreeAgent
from edgeopf.in_process import solve_in_process
from edgeopf.view import Cost, Line, Settings, View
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


DEPTH, PARENT = 5, 6  # in `newton`'s memory


def solve_in_areas(views, area_of, seed):
    """One router for each area; they take turns at random."""
    agents = {view.id: make_agent(view, Settings()) for view in views}
    routers = {}
    for area in set(area_of.values()):
        routers[area] = router.Router({bus for bus in agents if area_of[bus] != area})
        routers[area].start([agent for bus, agent in agents.items() if area_of[bus] == area])
    draw = random.Random(seed)
    while not all(agent.done for agent in agents.values()):
        (turn := draw.choice(list(routers.values()))).work()
        for source, bus, message in turn.leaving():
            routers[area_of[bus]].receive(bus, source, message)
    return {bus: agent.answer() for bus, agent in agents.items()}


def lattice(side, impedance):
    """A square mesh with a source at every bus; `impedance` takes a line's two places."""
    source = feeder(1)[0].generators[0]._replace(cost_p=Cost((0, 50, 99)))
    buses = [
        View(k, 0.01, 0.002, 0, 0, 0.9, 1.1, None if k else 0.0, (source._replace(row=k),))
        for k in range(side * side)
    ]
    ends = [(k, k + 1) for k in range(side * side) if (k + 1) % side]
    ends += [(k, k + side) for k in range(side * side - side)]
    sizes = [impedance(divmod(a, side), divmod(b, side)) for a, b in ends]
    return with_lines(buses, [Line(k, *ends[k], z / 5, z) for k, z in enumerate(sizes)])


def test_the_tree_enters_each_node_once_whatever_the_timing():
    views = lattice(9, lambda *_: 0.05)
    area_of = {k: (k // 27, k % 9 // 3) for k in range(81)}
    trees = set()
    for seed in range(4):
        answers = solve_in_areas(views, area_of, seed)
        assert {answer.status for answer in answers.values()} == {"optimal"}
        trees.add(tuple(int(answer.memory[PARENT]) for answer in answers.values()))
    (parents,) = trees
    assert sum(area_of[bus] != area_of[parent] for bus, parent in enumerate(parents)) == 8


def test_the_root_is_central_in_hops_between_nodes():
    first, second = feeder(2)
    buses = [first, *(second._replace(id=bus) for bus in range(2, 25))]
    views = with_lines(buses, [Line(k, k - 1, k, 1e-3, 1e-3) for k in range(2, 25)])
    area_of = {bus: max(bus, 20) for bus in range(1, 25)}
    assert {answer.root for answer in solve_in_areas(views, area_of, 0).values()} == {22}
    assert {answer.root for answer in solve_in_process(views, Settings())[0]} == {12}


def test_on_a_large_mesh_the_tree_follows_the_strong_lines():
    def comb(a, b):
        return 0.002 if a[0] == b[0] or a[1] == b[1] == 0 else 0.3

    answers, _ = solve_in_process(lattice(40, comb), Settings(max_iterations=60))
    assert answers[0].status == "optimal"
    weak = [a.id for a in answers if a.id % 40 and abs(a.memory[PARENT] - a.id) == 40]
    assert len(weak) < 300  # a breadth-first tree takes over 1,000 of them
