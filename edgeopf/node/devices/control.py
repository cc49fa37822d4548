"""The read, solve, write cycle of a node's devices."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from edgeopf.node.conductors import Flows, Voltages, flows_into
from edgeopf.node.devices import safety, wiring
from edgeopf.node.devices.capabilities import describe
from edgeopf.node.devices.channel import Channel
from edgeopf.node.devices.config import DeviceConfig, Inverter, Meter
from edgeopf.node.devices.driver import Driver, Reading
from edgeopf.node.devices.inverter import InverterController
from edgeopf.view import Answer, Generator, View

if TYPE_CHECKING:
    from edgeopf.node.devices.modbus import Port

log = logging.getLogger(__name__)


class Snapshot(NamedTuple):
    """The inputs of one period, in per unit. A balanced bus has the conductor 0 and the load 0."""

    views: tuple[View, ...]  # with measured loads, available power and ratings
    voltages: dict[int, Voltages]  # by bus
    flows: dict[tuple[int, int], Flows]  # by bus and line
    faults: tuple[str, ...]
    outputs: Mapping[int, complex] = {}  # by generator, as measured in this read
    metered: Mapping[int, frozenset[int]] = {}  # by bus: the indices of the loads from meters
    # By generator: a single-phase inverter's voltage, if a sensor of several phases reads it too.
    doubled: Mapping[int, float] = {}
    charges: Mapping[int, float] = {}  # by generator: its battery's, as a share of the capacity
    batteries: frozenset[int] = frozenset()  # the generators whose limits do not follow the sun


class Devices:
    """All devices of a node. Each period: `start_read`, `snapshot`, `write`.

    Only `close` blocks. Each line has a thread, which calls `wake` when a request ends.
    """

    def __init__(
        self, config: DeviceConfig, base_mva: float, wake: Callable[[], object] | None = None
    ) -> None:
        self._config, self._watts = config, base_mva * 1e6
        self._wake = wake or (lambda: None)
        self._ports: dict[object, Port] = {}
        self._workers = defaultdict["Port", ThreadPoolExecutor](lambda: ThreadPoolExecutor(1))
        self._meters = [(meter, self._open(meter)) for meter in config.meters]
        self._inverters = {
            own.generator: InverterController(own, self._open(own), config, self._watts)
            for own in config.inverters
        }
        self._channels = [channel for _, channel in self._meters]
        self._channels += [inverter.channel for inverter in self._inverters.values()]
        self._deadline = 0.0

    @property
    def busy(self) -> bool:
        """True while requests are under way, for at most `timeout_seconds`."""
        return any(own.jobs for own in self._channels) and time.monotonic() < self._deadline

    def start_read(self) -> None:
        for channel in self._channels:
            channel.cancel()
            channel.take_write()
        for channel in sorted(self._channels, key=lambda own: own.turn):
            channel.start_read()
        self._deadline = time.monotonic() + self._config.timeout_seconds

    def snapshot(self, views: Sequence[View]) -> Snapshot:
        """Judge the readings that have come in, and return the views with them applied."""
        voltages: dict[int, Voltages] = {}
        flows: dict[tuple[int, int], Flows] = {}
        doubled: dict[int, float] = {}
        measured, metered = [], {}
        for view in views:
            own_view, loads = self._measure(view, voltages, flows, doubled)
            measured.append(own_view)
            if loads:
                metered[view.id] = loads
        found = [(channel.name, channel.read_fault) for _, channel in self._meters]
        found += [(own.channel.name, own.fault) for own in self._inverters.values()]
        faults = tuple(f"{name}: {fault}" for name, fault in found if fault)
        known = {row: inverter.output for row, inverter in self._inverters.items()}
        outputs = {row: output for row, output in known.items() if output is not None}
        charges = {row: x for row, own in self._inverters.items() if (x := own.charge) is not None}
        return Snapshot(
            tuple(measured), voltages, flows, faults, outputs, metered, doubled, charges
        )

    def write(self, answers: Iterable[Answer]) -> None:
        """End a period. An inverter without an answer counts the period as one with no result."""
        usable = ["optimal", "infeasible"] if self._config.on_infeasible == "write" else ["optimal"]
        outputs = {out.row: (answer.status, out) for answer in answers for out in answer.outputs}
        for row, inverter in self._inverters.items():
            status, output = outputs.get(row, ("not_converged", None))
            if output is not None and status in usable and math.isfinite(output.p + output.q):
                inverter.command(output)
            elif status == "infeasible":
                inverter.fall_back()
            else:
                inverter.hold()
        self._deadline = time.monotonic() + self._config.timeout_seconds

    def report(self) -> list[dict[str, Any]]:
        """Each device's state, for the node's result."""
        meters: list[dict[str, Any]] = [
            {"kind": "meter", "bus": meter.bus, "line": meter.line, "fault": channel.read_fault}
            for meter, channel in self._meters
        ]
        entries = meters + [inverter.report() for inverter in self._inverters.values()]
        if self._config.dry_run:
            for entry, channel in zip(entries, self._channels, strict=True):
                entry["probe"] = channel.good and describe(channel.good)
        return entries

    def close(self) -> None:
        """Write the fallbacks, waiting at most twice `timeout_seconds`, and disconnect."""
        for channel in self._channels:
            channel.cancel()
        for inverter in self._inverters.values():
            inverter.fall_back()
        wait([job for own in self._channels for job in own.jobs], 2 * self._config.timeout_seconds)
        self._wake = lambda: None
        for channel in self._channels:
            channel.take_write()
            if channel.is_writing or channel.write_fault:
                cause = channel.write_fault or "no answer"
                log.warning("%s may not have its fallback: %s", channel.name, cause)
        for port, worker in self._workers.items():
            port.interrupt()
            worker.submit(port.close)
            worker.shutdown(wait=False)
        self._workers.clear()
        self._inverters, self._meters, self._channels = {}, [], []

    def _open(self, device: Meter | Inverter) -> Channel:
        driver, port = open_driver(device, self._ports, self._config)
        return Channel(
            device, self._config, driver, port, self._workers[port], lambda: self._wake()
        )

    def _measure(
        self,
        view: View,
        voltages: dict[int, Voltages],
        flows: dict[tuple[int, int], Flows],
        doubled: dict[int, float],
    ) -> tuple[View, frozenset[int]]:
        """Add the bus's voltages and flows. Return its view, and which of its loads are metered."""
        meters = [(meter, channel) for meter, channel in self._meters if meter.bus == view.id]
        lines = {line.row: line for line in view.lines}
        for meter, channel in meters:
            channel.take_reading(partial(self._meter_limit, meter, view))
            if meter.line in lines and (reading := channel.fresh) and reading.q is not None:
                watts = wiring.powers(view, meter, reading)
                powers = {wired: power / self._watts for wired, power in watts.items()}
                known = flows.setdefault((view.id, meter.line), {})
                known |= flows_into(view, lines[meter.line], powers)
        inverters = [self._inverters.get(unit.row) for unit in view.generators]
        pairs = zip(inverters, view.generators, strict=True)
        generators = tuple(own.limit(unit) if own else unit for own, unit in pairs)

        readers: list[tuple[Generator | None, Channel]] = [(None, own) for _, own in meters]
        readers += [(g, own.channel) for g, own in zip(generators, inverters, strict=True) if own]
        read = [
            (g, wiring.voltages(view, own.device, own.fresh)) for g, own in readers if own.fresh
        ]
        if merged := wiring.merged(read, doubled):
            voltages[view.id] = merged
        view = view._replace(generators=generators)
        loads = [(meter, channel.recent) for meter, channel in meters if meter.line is None]
        return wiring.metered_loads(view, loads, self._watts) if loads else (view, frozenset())

    def _meter_limit(self, meter: Meter, view: View, _: Reading) -> float:
        if meter.max_mva is not None:
            return meter.max_mva * 1e6
        usual = math.hypot(view.p_load, view.q_load) if meter.line is None else 0.0
        return safety.METER_MARGIN * usual * self._watts or math.inf


def open_driver(
    device: Meter | Inverter, ports: dict[object, "Port"], config: DeviceConfig
) -> tuple[Driver, "Port"]:
    """Devices on one line share an entry of `ports`, since many accept a single connection."""
    from edgeopf.node.devices.modbus import Port
    from edgeopf.node.devices.register_map import RegisterMap
    from edgeopf.node.devices.sunspec.driver import SunSpec

    connection = device.connection
    port = ports.setdefault(connection.line, Port(connection, config.timeout_seconds))
    port.add(connection.unit)
    return (SunSpec if connection.driver == "sunspec" else RegisterMap)(port, device, config), port
