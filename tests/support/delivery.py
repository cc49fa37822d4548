"""Carry agents' messages as bytes, with the links taking turns at random."""

import random
from collections import defaultdict, deque

from edgeopf._core import make_agent
from edgeopf._core.router import Router


class Alone:
    """An agent on a router of its own. Each call returns the (neighbour, message) pairs to send."""

    def __init__(self, view, settings, start=None, agent=None):
        self.agent = agent or make_agent(view, settings, start)
        self._bus, self._router = view.id, Router()

    def __getattr__(self, name):
        return getattr(self.agent, name)

    def start(self):
        self._router.start([self.agent])
        return self._sent()

    def receive(self, neighbour, message):
        self._router.receive(self._bus, neighbour, message)
        self._router.work()
        return self._sent()

    def _sent(self):
        return [(far, message) for _, far, message in self._router.leaving()]


def solve_shuffled(views, settings, seed, tamper=None, starts=()):
    """Return the answers, and every message as (sender, receiver, bytes)."""
    earlier = {answer.id: answer for answer in starts}
    agents = {view.id: Alone(view, settings, earlier.get(view.id)) for view in views}
    traffic = shuffle(agents, seed, tamper)
    return [agent.answer() for agent in agents.values()], traffic


def shuffle(agents, seed, tamper=None):
    """Run lone agents, by bus id, to their end. Return every message."""
    rng = random.Random(seed)
    links, busy, traffic = defaultdict(deque), [], []

    def post(sender, messages):
        for receiver, message in messages:
            traffic.append((sender, receiver, message))
            links[sender, receiver].append(tamper(len(traffic), message) if tamper else message)
            busy.append((sender, receiver))

    for bus, agent in agents.items():
        post(bus, agent.start())
    while busy:
        sender, receiver = busy.pop(rng.randrange(len(busy)))
        post(receiver, agents[receiver].receive(sender, links[sender, receiver].popleft()))
    assert all(agent.done for agent in agents.values())
    return traffic
