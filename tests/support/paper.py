"""Grids and starts for the method `paper`, and a transport that shows every iterate."""

from collections import defaultdict, deque

import numpy as np

from edgeopf.formats import load
from edgeopf.grid import Case, build
from edgeopf.grid.columns import Branch
from edgeopf.in_process import solve_in_process
from edgeopf.view import Settings
from tests.support.cases import matpower
from tests.support.delivery import Alone


def chain(loads):
    """The paper's Figure 2: a generator at bus 1, then a row of equal loads."""
    bus = [[k + 1, 1, 0.3, 0.1, 0, 0, 1, 1, 0, 12, 1, 1.05, 0.95] for k in range(loads + 1)]
    bus[0][1:4] = 3, 0, 0
    branch = [[k, k + 1, 0.01, 0.02, 0, 0, 0, 0, 0, 0, 1, -360, 360] for k in range(1, loads + 1)]
    gen, gencost = [[1, 0, 0, 30, -30, 1, 100, 1, 30, 0]], [[2, 0, 0, 3, 0.1, 40, 0]]
    return Case(f"chain{loads}", 100.0, *(np.array(m, float) for m in (bus, gen, branch, gencost)))


def unrated(name):
    """A MATPOWER case without its line ratings, which the paper's model lacks."""
    case = load(matpower(name))
    case.branch[:, Branch.RATE_A] = 0
    return case


def optimum(case):
    """The answers of `newton`, by bus."""
    answers, _ = solve_in_process(build(case).views, Settings("newton"))
    assert all(answer.status == "optimal" for answer in answers)
    return {answer.id: answer for answer in answers}


def displaced(starts, distance, seed=0):
    """Move every magnitude and angle by a uniform amount of at most `distance`."""
    moves = np.random.default_rng(seed).uniform(-distance, distance, (len(starts), 2)).tolist()
    return {
        bus: start._replace(vm=start.vm + by_vm, va=start.va + by_va)
        for (bus, start), (by_vm, by_va) in zip(starts.items(), moves, strict=True)
    }


def iterates(views, settings, starts=None, shuffle=None):
    """Yield the buses' answers, in the views' order, after iteration 1, 2 and so on.

    A bus's flows hold its estimates of its neighbours. `shuffle` is a random generator that
    picks the link to deliver on next.
    """
    agents = {view.id: Alone(view, settings, (starts or {}).get(view.id)) for view in views}
    links, ready, reached = defaultdict(deque), deque(), defaultdict(dict)

    def post(sender, messages):
        for receiver, message in messages:
            links[sender, receiver].append(message)
            ready.append((sender, receiver))

    for bus, agent in agents.items():
        post(bus, agent.start())
    while ready:
        if shuffle:
            ready.rotate(shuffle.randrange(len(ready)))
        sender, bus = link = ready.popleft()
        agent = agents[bus]
        before = agent.iterations
        post(bus, agent.receive(sender, links[link].popleft()))
        if agent.iterations > before:
            reached[agent.iterations][bus] = agent.answer()
            if len(reached[agent.iterations]) == len(agents):
                answers = reached.pop(agent.iterations)
                yield [answers[view.id] for view in views]


def estimates(views, answers):
    """{(i, j): bus i's estimate of the complex voltage of its neighbour j}."""
    return {
        (view.id, line.far_end(view.id)): flow.far_vm * np.exp(1j * flow.far_va)
        for view, answer in zip(views, answers, strict=True)
        for line, flow in zip(view.lines, answer.flows, strict=True)
    }


def voltages(answers):
    """{bus: its own complex voltage}."""
    return {answer.id: answer.vm * np.exp(1j * answer.va) for answer in answers}
