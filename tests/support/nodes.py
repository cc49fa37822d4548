"""Real `edgeopf node` processes on a real broker, and a relay that mistreats their frames."""

import heapq
import json
import random
import time
from threading import Thread

from edgeopf.codec import decode
from edgeopf.fleet.launch.processes import Launcher
from edgeopf.fleet.provision.configs import node_configs
from edgeopf.node.config.reader import Timing
from edgeopf.node.config.writer import dump_config
from edgeopf.transport.address import parse_url
from edgeopf.transport.mqtt import Connection
from edgeopf.transport.topics import Topics
from edgeopf.view import Answer, Settings
from tests.support.brokers import Tap, wait_until
from tests.support.simulation import Weather

TIMING = Timing(period_seconds=0.3, timeout_seconds=2.0)


class Relay(Thread):
    """Each node has its name as its prefix, so its frames arrive only if this passes them on."""

    def __init__(self, broker):
        super().__init__()
        self.weather, self.cut_off = Weather(delay=0), set()
        self.lost = self.repeated = 0
        self._connection = Connection(parse_url(broker.url), "relay", ["+/link/+/+"])
        self._random, self._held, self._running = random.Random(0), [], True

    def run(self):
        while self._running:
            wait = self._held[0][0] - time.monotonic() if self._held else 0.1
            for topic, frame, _ in self._connection.poll(wait):
                prefix, _, to, sender = topic.split("/")
                if prefix == sender and (sender in self.cut_off) == (to in self.cut_off):
                    self._hold(Topics(to).link(to, sender), frame)
            while self._held and self._held[0][0] <= time.monotonic():
                self._connection.publish(*heapq.heappop(self._held)[1:])
        self._connection.close()

    def _hold(self, topic, frame):
        weather, draw = self.weather, self._random.random
        copies = 0 if draw() < weather.loss else 1 + (draw() < weather.repeats)
        self.lost += copies == 0
        self.repeated += copies == 2
        for _ in range(copies):
            late = 0.2 * draw() if draw() < weather.stragglers else weather.jitter * draw()
            heapq.heappush(self._held, (time.monotonic() + weather.delay + late, topic, frame))

    def stop(self):
        self._running = False
        self.join()


class Nodes:
    """Starts the nodes of a grid, and follows their results and statuses."""

    def __init__(self, broker, grid, method, hosts=None, timing=TIMING, relayed=False):
        self.broker, self.relay = broker, Relay(broker) if relayed else None
        self.configs, self.children = {}, {}
        for config in node_configs(grid, parse_url(broker.url), Settings(method), timing, hosts):
            prefix = config.name if relayed else "edgeopf"
            self.configs[config.name] = config._replace(
                broker=config.broker._replace(prefix=prefix)
            )

    def __enter__(self):
        self.launcher = Launcher()
        self.tap = Tap(self.broker, [("+/result/+", 0), ("+/status/+", 0)]).__enter__()
        if self.relay:
            self.relay.start()
        for config in self.configs.values():
            self.write(config)
            self.start(config.name)
        return self

    def __exit__(self, failure, *_):
        for name, child in self.children.items() if failure else ():
            print(f"--- {name}\n{child.log()[-3000:]}")
        if self.relay:
            self.relay.stop()
        self.tap.__exit__()
        self.launcher.close()

    def path(self, name):
        return self.launcher.folder / f"{name}.toml"

    def topics(self, name):
        return Topics(self.configs[name].broker.prefix)

    def write(self, config):
        self.configs[config.name] = config
        self.path(config.name).write_text(dump_config(config))

    def start(self, name):
        self.children[name] = self.launcher.start_node(self.path(name))

    def give(self, name, kind, label, **keys):
        payload = json.dumps(keys) if keys else ""
        self.tap.publish(self.topics(name).input(name, kind, label), payload, retain=True)

    def documents(self, kind, since=0):
        messages = self.tap.messages[since:]
        return [json.loads(payload) for topic, payload in messages if f"/{kind}/" in topic]

    def status(self, name):
        return next((s for s in self.documents("status")[::-1] if s["node"] == name), {})

    def wait_for(self, accepts, buses, what="a dispatch"):
        """Wait until the buses' newest results, all from now on, pass `accepts(result, answer)`."""
        seen, passed = len(self.tap.messages), {}

        def complete():
            nonlocal seen
            since, seen = seen, len(self.tap.messages)
            for result in self.documents("result", since):
                for bus in result["buses"]:
                    passed[bus["id"]] = accepts(result, decode(Answer, bus["answer"]))
            return all(map(passed.get, buses))

        wait_until(complete, what)
