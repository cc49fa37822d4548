"""The controllers under test: a broker, the `edgeopf node` processes, and their results."""

import math
import secrets
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

from edgeopf.codec import dumps, loads
from edgeopf.errors import InputError, TransportError
from edgeopf.files import write_atomically
from edgeopf.fleet.launch.broker import Broker, EmbeddedBroker, Mosquitto, find_mosquitto
from edgeopf.fleet.launch.processes import Child, Launcher
from edgeopf.fleet.provision.configs import node_configs
from edgeopf.node.config.reader import NodeConfig, Timing
from edgeopf.node.config.writer import dump_config
from edgeopf.node.devices import DeviceConfig
from edgeopf.text import some_of
from edgeopf.transport.address import Broker as Address
from edgeopf.transport.address import parse_url
from edgeopf.transport.mqtt import Connection
from edgeopf.transport.topics import Topics
from edgeopf.view import Settings
from firmware_sim.devices.servers import Servers
from firmware_sim.network.proxy import Relay
from firmware_sim.plant.state import Place, State
from firmware_sim.scenario.faults import Fault
from firmware_sim.scenario.forecasts import Forecasts
from firmware_sim.scenario.model import BROKERS, Scenario

PREFIX = "edgeopf-hil"  # never a deployment's, whose broker the bench may share
CONNECT_SECONDS = 10.0
REPEAT_SECONDS = 2.0  # a step's message may be lost, so it is sent again
PROCESS_CHECK_SECONDS = 0.5  # a wait must notice that a process has died
STEPPED_PERIOD_SECONDS = 120.0  # the longest that a stepped solve may take


class NodeResult(NamedTuple):
    """The part of a node's result that the bench keeps."""

    status: str
    solve_seconds: float
    iterations: int
    reasons: tuple[str, ...]
    vm: Mapping[Place, float]  # as planned
    batteries: Mapping[int, str]  # their states, by row


class Nodes:
    """Nodes are known by their name."""

    def __init__(self, scenario: Scenario, servers: Servers, ports: Iterator[int]) -> None:
        self._scenario, self._servers, self._ports = scenario, servers, ports
        self._stack = ExitStack()
        self._children: dict[str, Child] = {}
        self._starts: dict[str, list[Child]] = {}
        self._configs: dict[str, NodeConfig] = {}
        self._paths: dict[str, Path] = {}
        self._killed: set[str] = set()
        self._stopped_broker = False
        self._relay_port = 0
        self._statuses: dict[str, dict[str, Any]] = {}
        self._link_faults: list[Fault] = []
        # Steps must rise, and an external node may remember those of an earlier run.
        self._step = time.time_ns() // 10**6
        self.results: dict[str, NodeResult] = {}
        self.relay: Relay | None = None
        self._forecasts = scenario.batteries and Forecasts(scenario, scenario.batteries)
        self.plans: dict[str, str] = {}  # the status of each node's latest

    def __enter__(self) -> Self:
        with self._stack:
            self._launcher = self._stack.enter_context(Launcher())
            self._broker = self._start_broker()
            self._connect()
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def broker_name(self) -> str:
        return self._broker.name if self._broker else str(self._address)

    @property
    def broker_is_up(self) -> bool:
        return self._broker is None or self._broker.running

    def provision(self, devices: Mapping[str, DeviceConfig], external: Path) -> list[Path]:
        """Write every config, and return those of the external nodes, which go to `external`."""
        scenario, schedule = self._scenario, self._scenario.schedule
        period = schedule.period_seconds if schedule.real else STEPPED_PERIOD_SECONDS
        timing = Timing(
            period if schedule.real else min(period, schedule.step),
            schedule.timeout_seconds,
            stepped=not schedule.real,
        )
        settings, hosts = Settings(scenario.method), dict(scenario.hosts)
        planning = scenario.batteries.planning if scenario.batteries else None
        for config in node_configs(
            scenario.model, self._address, settings, timing, hosts, planning
        ):
            name = config.name
            folder = make_folder(external) if scenario.is_external(name) else self._launcher.folder
            broker = self._route(name)
            if broker.password is not None:
                broker = broker._replace(password_file=Path(f"{name}.password"))
                write_atomically(folder / str(broker.password_file), broker.password or "", 0o600)
            self._configs[name] = config._replace(devices=devices[name], broker=broker)
            self._paths[name] = folder / f"{name}.toml"
            write_atomically(self._paths[name], dump_config(self._configs[name]), 0o600)
        return [path for name, path in self._paths.items() if scenario.is_external(name)]

    def start(self) -> None:
        for name in self._configs:
            if not self._scenario.is_external(name):
                self._start_node(name)
        self.await_ready()

    def stop(self) -> None:
        """Let the nodes write their fallbacks, which matters to real devices."""
        for child in self._children.values():
            child.process.terminate()
        deadline = time.monotonic() + 3 * self._scenario.schedule.timeout_seconds
        while any(own.running for own in self._children.values()) and time.monotonic() < deadline:
            time.sleep(0.02)

    def disturb(self, now: float) -> bool:
        """Set the faults of nodes, broker and links. Return whether something has come back."""
        active = self._scenario.active
        self._link_faults = active(now, "link")
        wanted = {self._scenario.hosts[fault.bus or 0] for fault in active(now, "node_killed")}
        for name in wanted - self._killed:
            self._children.pop(name).kill()
            self.results.pop(name, None)
        for name in self._killed - wanted:
            self._statuses.pop(name, None)
            self._start_node(name)
        returned, self._killed = bool(self._killed - wanted), wanted
        if self._broker and active(now, "broker_down"):
            self._broker.stop()
            self._stopped_broker = True
        elif self._broker and self._stopped_broker:
            self._broker.start()
            self._stopped_broker, returned = False, True
            self._statuses.clear()
        return returned

    def tell(self, open_lines: frozenset[int], state: State | None) -> None:
        """Send the positions of switches, taps and capacitors, as a SCADA system would."""
        for row in {fault.line for fault in self._scenario.faults if fault.line is not None}:
            line = self._scenario.plant.lines[row]
            for bus in (line.from_bus, line.to_bus):
                topic = self._topics.input(self._scenario.hosts[bus], "line", row)
                self._publish(topic, {"closed": row not in open_lines})
        taps, steps = (state.taps, state.capacitors) if state else ({}, {})
        for name, config in self._configs.items():
            for row, regulator in config.regulators.items():
                if (tap := taps.get(regulator.name)) is not None:
                    step = round((tap - 1) / regulator.step_size)
                    is_on_step = math.isclose(1 + step * regulator.step_size, tap)
                    position = {"step": step} if is_on_step else {"tap": tap}
                    self._publish(self._topics.input(name, "regulator", row), position)
            for row, capacitor in config.capacitors.items():
                if capacitor.name in steps:
                    topic = self._topics.input(name, "capacitor", row)
                    self._publish(topic, {"step": steps[capacitor.name]})

    def foretell(self, now: float) -> None:
        """Send the scenario's time and the forecasts, if the nodes plan."""
        for name, config in self._configs.items():
            for kind, label, keys in self._forecasts.inputs(config, now) if self._forecasts else ():
                self._publish(self._topics.input(name, kind, label), keys)

    def await_plans(self) -> None:
        """Wait for each leader's plan, and then a while for the other nodes to end theirs."""
        hosts = self._scenario.hosts
        leaders = {hosts[bus] for bus in self._scenario.plant.sources} & self.results.keys()
        self._wait(lambda: leaders <= self.plans.keys(), STEPPED_PERIOD_SECONDS)
        seconds = self._scenario.schedule.timeout_seconds
        self._wait(lambda: self.results.keys() <= self.plans.keys(), seconds * bool(leaders))

    def await_ready(self) -> None:
        """Wait until every living node is online, and then a while for their links."""
        seconds = self._scenario.network.start_seconds
        if not self._wait(lambda: self._connection.ready and not self._offline(), seconds):
            names = some_of(self._offline())
            raise TransportError(f"not online after {seconds:g} s (start_seconds): {names}")
        if not any(fault.loss == 1 for fault in self._link_faults):
            self._wait(self._linked, 10 * self._scenario.schedule.timeout_seconds)

    def run_period(self) -> None:
        """Start one period of stepped nodes, and wait for their results."""
        self._step += 1
        self.results.clear()
        deadline = time.monotonic() + 1.5 * STEPPED_PERIOD_SECONDS
        while self._awaited() and time.monotonic() < deadline:
            self._publish(self._topics.step(), {"step": self._step})
            self._wait(lambda: not self._awaited(), REPEAT_SECONDS)

    def listen(self, seconds: float) -> None:
        self._wait(lambda: False, seconds)

    def save_logs(self, folder: Path) -> None:
        """Write one file for each node that ran here, with the logs of all its starts."""
        for name, starts in self._starts.items():
            path = make_folder(folder) / f"{name}.log"
            write_atomically(path, "".join(child.log() for child in starts))

    def _start_node(self, name: str) -> None:
        self._children[name] = self._launcher.start_node(self._paths[name])
        self._starts.setdefault(name, []).append(self._children[name])

    def _start_broker(self) -> Broker | None:
        network = self._scenario.network
        if network.broker not in BROKERS:
            return None
        mosquitto = network.broker == "mosquitto" or (network.broker == "auto" and find_mosquitto())
        kind = Mosquitto if mosquitto else EmbeddedBroker
        return self._stack.enter_context(kind(next(self._ports) or None, network.host))

    def _connect(self) -> None:
        network = self._scenario.network
        # External nodes keep their configs from run to run, and so need the same topics.
        prefix = PREFIX if network.external_nodes else f"{PREFIX}-{secrets.token_hex(4)}"
        address = parse_url(self._broker.url if self._broker else network.broker)
        self._address, self._topics = address._replace(prefix=prefix), Topics(prefix)
        filters = (self._topics.status("+"), self._topics.result("+"), self._topics.plan("+"))
        self._connection = Connection(self._address, "bench", filters)
        self._stack.callback(self._connection.close)
        if not self._wait(lambda: self._connection.ready, CONNECT_SECONDS):
            raise TransportError(f"cannot use the broker {address}: {self._connection.error}")

    def _route(self, name: str) -> Address:
        """Nodes with a link that will be disturbed reach the broker through the relay."""
        links = [fault for fault in self._scenario.faults if fault.kind == "link"]
        if not any(name in self._ends(fault) or not fault.buses for fault in links):
            return self._address
        host = self._scenario.network.host
        if self.relay is None:
            broker = (self._address.host, self._address.port)
            self.relay = Relay(broker, self._impairment, self._scenario.firmware.seed)
            self._relay_port = self._servers.accept(self.relay.serve, host, next(self._ports))
        return self._address._replace(host=host, port=self._relay_port)

    def _impairment(self, topic: str) -> tuple[float, float]:
        *_, kind, to, sender = ["", "", *topic.split("/")]
        delay, kept = 0.0, 1.0
        for fault in self._link_faults if kind == "link" else ():
            if self._ends(fault) in ({to, sender}, set()):
                delay, kept = delay + fault.delay_seconds, kept * (1 - fault.loss)
        return delay, 1 - kept

    def _ends(self, link: Fault) -> set[str]:
        return {self._scenario.hosts[bus] for bus in link.buses}

    def _living(self) -> list[str]:
        return [name for name in self._configs if name not in self._killed]

    def _offline(self) -> list[str]:
        states = {name: status.get("state") for name, status in self._statuses.items()}
        return [name for name in self._living() if states.get(name) != "online"]

    def _awaited(self) -> bool:
        # An external node may be switched off at any time; the run goes on without it.
        gone = set(filter(self._scenario.is_external, self._offline()))
        return any(name not in self.results and name not in gone for name in self._living())

    def _linked(self) -> bool:
        return all(
            state == "up" or other in self._killed
            for name in self._living()
            for other, state in self._statuses[name].get("neighbours", {}).items()
        )

    def _publish(self, topic: str, document: dict[str, Any]) -> None:
        self._connection.publish(topic, dumps(document).encode())

    def _wait(self, done: Callable[[], bool], seconds: float) -> bool:
        deadline, checked = time.monotonic() + seconds, 0.0
        while not done():
            if (now := time.monotonic()) > checked + PROCESS_CHECK_SECONDS:
                self._check_processes()
                checked = now
            if now >= deadline:
                return False
            for topic, payload, _ in self._connection.poll(min(deadline - now, 0.2)):
                with suppress(ValueError, TypeError, LookupError):  # anyone may publish anything
                    self._take(topic, loads(payload))
        return True

    def _check_processes(self) -> None:
        broker = [self._broker.child] if self._broker and not self._stopped_broker else []
        for child in [*broker, *self._children.values()]:
            if child and not child.running:
                raise TransportError(child.describe_exit())

    def _take(self, topic: str, document: dict[str, Any]) -> None:
        *_, kind, name = topic.split("/")
        if name not in self._configs:
            return
        if kind == "status":
            neighbours = dict(document["neighbours"]) if "neighbours" in document else {}
            self._statuses[name] = {"state": document["state"], "neighbours": neighbours}
        elif kind == "plan":
            self.plans[name] = str(document["status"])
        elif self._scenario.schedule.real or document["step"] == self._step:
            self.results[name] = NodeResult(
                str(document["status"]),
                float(document["solve_seconds"]),
                int(document["iterations"]),
                tuple(map(str, document["reasons"])),
                dict(place for bus in document["buses"] for place in _planned(bus)),
                {int(own["row"]): str(own["state"]) for own in document.get("batteries", ())},
            )


def _planned(bus: dict[str, Any]) -> list[tuple[Place, float]]:
    bands = bus.get("bands", [{"nodes": (), "vm": bus["vm"]}])
    return [(Place(bus["id"], tuple(own["nodes"])), float(own["vm"])) for own in bands]


def make_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make the folder: {error.strerror}") from None
    return folder
