"""Nodes' engines on a simulated network, in simulated time, with every fault drawn from a seed."""

import heapq
import itertools
import json
import random
from math import inf
from typing import NamedTuple

from edgeopf.fleet.provision.configs import node_configs
from edgeopf.node.config.reader import Timing
from edgeopf.node.devices import Snapshot
from edgeopf.node.rounds.engine import Engine, Phase, RoundOutcome
from edgeopf.transport.address import Broker
from edgeopf.view import Settings

TIMING = Timing(period_seconds=1.0, timeout_seconds=0.5)
MAX_EVENTS = 3_000_000


class Weather(NamedTuple):
    """What happens to frames. Delays are drawn one by one, which reorders them."""

    loss: float = 0.0
    repeats: float = 0.0
    delay: float = 0.0005
    jitter: float = 0.0
    stragglers: float = 0.0  # the share that is up to five seconds late


class Report(NamedTuple):
    time: float
    node: str
    outcome: RoundOutcome


def configs(grid, method="newton", timing=TIMING, hosts=None, planning=None, **broker):
    return node_configs(grid, Broker("unused", **broker), Settings(method), timing, hosts, planning)


def moved_loads(nodes, draw, most=0.02):
    """Inputs that move each load by a share of up to `most`: the node, the bus and the keys."""
    for config in nodes:
        for view in (view for view in config.views if view.p_load):
            mva = config.base_mva * draw.uniform(1 - most, 1 + most)
            yield (
                config.name,
                view.id,
                {"load_mw": view.p_load * mva, "load_mvar": view.q_load * mva},
            )


class Simulation:
    """Each node has its own clock, with a random offset and a rate that is up to `drift` off."""

    def __init__(self, nodes, seed=0, weather=Weather(), drift=0.02):  # noqa: B008
        self.drift = drift
        self.configs = {config.name: config for config in nodes}
        self.random, self.weather = random.Random(seed), weather
        self.now = 0.0
        self.engines, self.reports, self.frames = {}, [], []
        self.plans = []  # reports of a PlanOutcome
        self.cut_off = set()  # nodes that can reach each other, and no one else
        self.measure = lambda views: Snapshot(views, {}, {}, ())
        self.on_report = lambda report: None
        self.tamper = lambda sender, to, frame: frame
        self._clocks, self._alarms, self._retained = {}, {}, {}
        self._events, self._order = [], itertools.count()

    def __enter__(self):
        for name in self.configs:
            self.start(name)
        return self

    def __exit__(self, *_):
        pass

    def clock(self, name):
        offset, rate = self._clocks[name]
        return offset + rate * self.now

    def at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def start(self, name):
        draw = self.random.uniform
        self._clocks[name] = draw(0, 1e6), draw(1 - self.drift, 1 + self.drift)
        nonce = lambda: self.random.randrange(1, 2**32)  # noqa: E731
        engine = self.engines[name] = Engine(self.configs[name], nonce, self.clock(name))
        for (node, kind, label), payload in self._retained.items():
            if node == name:
                engine.take_input(kind, label, payload, self.clock(name), True)
        self._alarms[name] = inf
        self.turn(name)

    def kill(self, name):
        self.engines.pop(name, None)

    def give(self, name, kind, label, **keys):
        """Publish a retained input."""
        payload = json.dumps(keys).encode() if keys else b""
        self._retained[name, kind, str(label)] = payload
        if name in self.engines:
            self.engines[name].take_input(kind, str(label), payload, self.clock(name), False)
            self.turn(name)

    def reconfigure(self, config):
        self.configs[config.name] = config
        self.engines[config.name].reconfigure(config, self.clock(config.name))
        self.turn(config.name)

    def step(self, number):
        for name, engine in self.engines.items():
            engine.take_step(number, self.clock(name))
            self.turn(name)

    def run(self, seconds, until=lambda: False):
        """Return whether `until` came true."""
        end = self.now + seconds
        for _ in range(MAX_EVENTS):
            if until():
                return True
            if not self._events or self._events[0][0] > end:
                self.now = end
                return False
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        raise AssertionError("the nodes spin without letting time pass")

    def latest(self, since=-1.0):
        """Each bus's last verdict."""
        reports = (report for report in self.reports if report.time > since)
        return {v.view.id: v for report in reports for v in report.outcome.buses}

    def settle(self, rounds=2, seconds=300.0):
        """Run until every live node has finished that many more rounds; return the verdicts."""
        since, first = self.now, len(self.reports)
        left = dict.fromkeys(self.engines, rounds)

        def done():
            nonlocal first
            if first == len(self.reports):
                return False
            for report in self.reports[first:]:
                left[report.node] = left.get(report.node, 0) - 1
            first = len(self.reports)
            return max(left.values()) <= 0

        assert self.run(seconds, done), f"no result from {[k for k, n in left.items() if n > 0]}"
        return self.latest(since)

    def next_plan(self, seconds=300.0, nodes=None):
        """Run until each of those nodes, or each live one, has ended a plan."""
        first, names = len(self.plans), set(nodes or self.engines)

        def ended():
            return {own.node: own.outcome for own in self.plans[first:]}

        assert self.run(seconds, lambda: len(self.plans) > first and names <= ended().keys())
        return ended()

    def span(self, seconds=300.0):
        """Run one period, and return the time from its first round's start to its last result."""
        assert self.run(seconds, lambda: all(e.phase is Phase.IDLE for e in self.engines.values()))
        assert self.run(
            seconds, lambda: any(e.phase is not Phase.IDLE for e in self.engines.values())
        )
        began = self.now
        self.settle(1, seconds)
        return self.now - began

    def turn(self, name):
        engine, now = self.engines[name], self.clock(name)
        frames = engine.advance(now)
        while engine.phase is Phase.MEASURE:
            engine.measured(self.measure(engine.views), now)
            frames += engine.advance(now)
        for to, frame in frames:
            self._post(name, to, frame)
        while engine.outcomes:
            self.reports.append(Report(self.now, name, engine.outcomes.pop(0)))
            self.on_report(self.reports[-1])
        while engine.planner and engine.planner.outcomes:
            self.plans.append(Report(self.now, name, engine.planner.outcomes.pop(0)))
        alarm = self.now + max((engine.deadline() - now) / self._clocks[name][1], 0) + 1e-4
        if alarm < self._alarms[name]:
            self._alarms[name] = alarm
            self.at(alarm, self._ring, name, alarm)

    def _ring(self, name, alarm):
        if name in self.engines and self._alarms[name] == alarm:
            self._alarms[name] = inf
            self.turn(name)

    def _post(self, sender, to, frame):
        weather, draw = self.weather, self.random.random
        frame = self.tamper(sender, to, frame)
        self.frames.append((sender, to, frame[1], len(frame)))
        if draw() < weather.loss or (sender in self.cut_off) != (to in self.cut_off):
            return
        for _ in range(1 + (draw() < weather.repeats)):
            late = 5 * draw() if draw() < weather.stragglers else weather.jitter * draw()
            self.at(self.now + weather.delay + late, self.deliver, sender, to, frame)

    def deliver(self, sender, to, frame):
        if to in self.engines:
            self.engines[to].receive(sender, frame, self.clock(to))
            self.turn(to)
