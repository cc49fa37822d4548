"""The controllers under test: a broker, one `edgeopf node` for each bus, and their results."""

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
from firmware_sim.scenario.faults import Fault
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
    vm: float  # as planned


class Nodes:
    """Nodes are known by their bus."""

    def __init__(self, scenario: Scenario, servers: Servers, ports: Iterator[int]) -> None:
        self._scenario, self._servers, self._ports = scenario, servers, ports
        self._stack = ExitStack()
        self._children: dict[int, Child] = {}
        self._starts: dict[int, list[Child]] = {}
        self._configs: dict[int, NodeConfig] = {}
        self._paths: dict[int, Path] = {}
        self._bus_of: dict[str, int] = {}
        self._killed: set[int] = set()
        self._stopped_broker = False
        self._relay_port = 0
        self._statuses: dict[int, dict[str, Any]] = {}
        self._link_faults: list[Fault] = []
        # Steps must rise, and an external node may remember those of an earlier run.
        self._step = time.time_ns() // 10**6
        self.results: dict[int, NodeResult] = {}
        self.relay: Relay | None = None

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

    def provision(self, devices: Mapping[int, DeviceConfig], external: Path) -> list[Path]:
        """Write every config, and return those of the external nodes, which go to `external`."""
        scenario, schedule = self._scenario, self._scenario.schedule
        period = schedule.period_seconds if schedule.real else STEPPED_PERIOD_SECONDS
        timing = Timing(
            period if schedule.real else min(period, schedule.step),
            schedule.timeout_seconds,
            stepped=not schedule.real,
        )
        configs = node_configs(
            scenario.model, self._address, settings=Settings(scenario.method), timing=timing
        )
        for config in configs:
            bus = config.views[0].id
            self._bus_of[config.name] = bus
            is_external = bus in scenario.network.external_nodes
            folder = make_folder(external) if is_external else self._launcher.folder
            broker = self._route(bus)
            if broker.password is not None:
                broker = broker._replace(password_file=Path(f"{config.name}.password"))
                write_atomically(folder / str(broker.password_file), broker.password or "", 0o600)
            self._configs[bus] = config._replace(devices=devices[bus], broker=broker)
            self._paths[bus] = folder / f"{config.name}.toml"
            write_atomically(self._paths[bus], dump_config(self._configs[bus]), 0o600)
        return [self._paths[bus] for bus in sorted(scenario.network.external_nodes)]

    def start(self) -> None:
        for bus in self._configs.keys() - self._scenario.network.external_nodes:
            self._start_node(bus)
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
        wanted = {fault.bus or 0 for fault in active(now, "node_killed")}
        for bus in wanted - self._killed:
            self._children.pop(bus).kill()
            self.results.pop(bus, None)
        for bus in self._killed - wanted:
            self._statuses.pop(bus, None)
            self._start_node(bus)
        returned, self._killed = bool(self._killed - wanted), wanted
        if self._broker and active(now, "broker_down"):
            self._broker.stop()
            self._stopped_broker = True
        elif self._broker and self._stopped_broker:
            self._broker.start()
            self._stopped_broker, returned = False, True
            self._statuses.clear()
        return returned

    def switch(self, open_lines: frozenset[int]) -> None:
        """Tell both ends of each line that the scenario switches, as a SCADA system would."""
        for row in {fault.line for fault in self._scenario.faults if fault.line is not None}:
            line = self._scenario.plant.lines[row]
            for bus in (line.from_bus, line.to_bus):
                topic = self._topics.input(self._configs[bus].name, "line", row)
                self._publish(topic, {"closed": row not in open_lines})

    def await_ready(self) -> None:
        """Wait until every living node is online, and then a while for their links."""
        seconds = self._scenario.network.start_seconds
        if not self._wait(lambda: self._connection.ready and not self._offline(), seconds):
            names = some_of([self._configs[bus].name for bus in self._offline()])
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
        for bus, starts in self._starts.items():
            path = make_folder(folder) / f"{self._configs[bus].name}.log"
            write_atomically(path, "".join(child.log() for child in starts))

    def _start_node(self, bus: int) -> None:
        self._children[bus] = self._launcher.start_node(self._paths[bus])
        self._starts.setdefault(bus, []).append(self._children[bus])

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
        filters = (self._topics.status("+"), self._topics.result("+"))
        self._connection = Connection(self._address, "bench", filters)
        self._stack.callback(self._connection.close)
        if not self._wait(lambda: self._connection.ready, CONNECT_SECONDS):
            raise TransportError(f"cannot use the broker {address}: {self._connection.error}")

    def _route(self, bus: int) -> Address:
        """Nodes with a link that will be disturbed reach the broker through the relay."""
        links = [fault for fault in self._scenario.faults if fault.kind == "link"]
        if not any(bus in fault.buses or not fault.buses for fault in links):
            return self._address
        host = self._scenario.network.host
        if self.relay is None:
            broker = (self._address.host, self._address.port)
            self.relay = Relay(broker, self._impairment, self._scenario.firmware.seed)
            self._relay_port = self._servers.accept(self.relay.serve, host, next(self._ports))
        return self._address._replace(host=host, port=self._relay_port)

    def _impairment(self, topic: str) -> tuple[float, float]:
        *_, kind, to, sender = ["", "", *topic.split("/")]
        ends = {self._bus_of.get(to), self._bus_of.get(sender)}
        delay, kept = 0.0, 1.0
        for fault in self._link_faults if kind == "link" else ():
            if fault.buses in (ends, set()):
                delay, kept = delay + fault.delay_seconds, kept * (1 - fault.loss)
        return delay, 1 - kept

    def _living(self) -> list[int]:
        return [bus for bus in self._configs if bus not in self._killed]

    def _offline(self) -> list[int]:
        states = {bus: status.get("state") for bus, status in self._statuses.items()}
        return [bus for bus in self._living() if states.get(bus) != "online"]

    def _awaited(self) -> bool:
        # An external node may be switched off at any time; the run goes on without it.
        gone = self._scenario.network.external_nodes.intersection(self._offline())
        return any(bus not in self.results and bus not in gone for bus in self._living())

    def _linked(self) -> bool:
        return all(
            state == "up" or self._bus_of.get(name) in self._killed
            for bus in self._living()
            for name, state in self._statuses[bus].get("neighbours", {}).items()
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
        bus = self._bus_of[name]
        if kind == "status":
            neighbours = dict(document["neighbours"]) if "neighbours" in document else {}
            self._statuses[bus] = {"state": document["state"], "neighbours": neighbours}
        elif self._scenario.schedule.real or document["step"] == self._step:
            self.results[bus] = NodeResult(
                str(document["status"]),
                float(document["solve_seconds"]),
                int(document["iterations"]),
                tuple(map(str, document["reasons"])),
                float(document["buses"][0]["vm"]),
            )


def make_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make the folder: {error.strerror}") from None
    return folder
