"""The router as a node uses it: agents that start late, and ports that lead out of the process."""

import random

import pytest

from edgeopf._core import make_agent
from edgeopf._core.router import Router
from edgeopf.view import Settings
from tests.support import synthetic, village


@pytest.mark.parametrize("method", village.METHODS)
@pytest.mark.parametrize("seed", range(3))
def test_three_routers_whose_agents_start_at_random_reach_the_optimum(method, seed):
    views, draw = village.views(()), random.Random(seed)
    agents = {view.id: make_agent(view, Settings(method)) for view in views}
    routers = [Router({bus for bus in agents if bus % 3 != k}) for k in range(3)]
    early = {bus: [] for bus in agents}
    while early or any(router.busy for router in routers):
        if early and draw.random() < 0.3:
            bus = draw.choice(sorted(early))
            (router := routers[bus % 3]).start([agents[bus]])
            for source, message in early.pop(bus):
                router.receive(bus, source, message)
        else:
            (router := draw.choice(routers)).work()
        for source, bus, message in router.leaving():
            if bus in early:
                early[bus].append((source, message))
            else:
                routers[bus % 3].receive(bus, source, message)
    assert all(router.done for router in routers)
    for bus, expected in village.optimum(views, method).items():
        answer = agents[bus].answer()
        assert answer.status == "optimal" and village.agrees(answer, expected, method)


def test_work_comes_in_slices():
    router = Router()
    router.start([make_agent(view, Settings("admm")) for view in synthetic.feeder(200)])
    router.work()
    assert router.busy and not router.done


def test_a_number_that_is_not_finite_never_leaves():
    first, second = synthetic.feeder(2)
    views = [first, second._replace(p_load=1.5e308, q_load=1.5e308)]
    agents = {view.id: make_agent(view, Settings()) for view in views}
    routers = {bus: Router(agents.keys() - {bus}) for bus in agents}
    for bus, router in routers.items():
        router.start([agents[bus]])
    for _ in range(20):
        for router in routers.values():
            router.work()
            for source, bus, message in router.leaving():
                routers[bus].receive(bus, source, message)
    for agent in agents.values():
        assert agent.done and "not finite" in agent.answer().notes[0]
