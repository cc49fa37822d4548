"""The plant with its meters and inverters: all that lies beyond the nodes' Modbus sockets."""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Self

from edgeopf.node.devices.config import (
    DeviceConfig,
    DeviceConnection,
    Inverter,
    Meter,
    default_refresh,
)
from edgeopf.profile.clock import DAY
from firmware_sim.devices.battery import BatteryFirmware, Cells
from firmware_sim.devices.controls import Nameplate
from firmware_sim.devices.external import ExternalDevices
from firmware_sim.devices.firmware import Firmware, InverterFirmware
from firmware_sim.devices.personalities import BATTERIES, INVERTERS, METERS, Personality
from firmware_sim.devices.servers import Servers
from firmware_sim.plant.errors import MeasurementErrors
from firmware_sim.plant.model import InverterModel, own_output
from firmware_sim.plant.state import Conditions, Instrument, Place, Plant, Signal, State
from firmware_sim.scenario.model import SIMULATED, Scenario

STEPPED_FROZEN_PERIODS = 3  # a stepped period stands for many real ones
NOMINAL_PHASORS = [cmath.rect(1, -math.tau * phase / 3) for phase in range(3)]


class Rig:
    def __init__(
        self, scenario: Scenario, physics: Plant, servers: Servers, ports: Iterator[int]
    ) -> None:
        self._scenario, self._servers, self._ports = scenario, servers, ports
        self._plant, self._physics = scenario.plant, physics
        self._watts = scenario.plant.grid.base_mva * 1e6
        self.external = ExternalDevices(scenario)
        self._firmware: dict[Instrument, Firmware] = {}
        self.inverters: dict[int, InverterFirmware] = {}
        self.batteries: dict[int, BatteryFirmware] = {}  # some of those
        self._wirings = {own: physics.wiring(own) for own in scenario.instruments}
        self.configs = self._equip()
        self.state: State | None = None
        self._errors = MeasurementErrors(scenario)
        self._signals: Mapping[Instrument, tuple[Signal, ...]] = {
            own: tuple(Signal(volts, 0j) for volts in NOMINAL_PHASORS[: len(wiring.nodes) or 1])
            for own, wiring in self._wirings.items()
        }
        self._measured: dict[Place, bool] = {}
        self.conditions = scenario.conditions(scenario.schedule.start, -math.inf)

    def __enter__(self) -> Self:
        self.external.connect()
        self.impose(self.conditions)
        self.advance(DAY)  # the run begins with every inverter at its own output
        schedule = self._scenario.schedule
        for battery in self.batteries.values():
            battery.pace = schedule.speed if schedule.real else 1.0
        return self

    def __exit__(self, *_: object) -> None:
        self.external.close()

    def disturb(self, time: float) -> None:
        """Set the devices' faults as they are at that time."""
        self._errors.disturb(time)
        for kind in ("silent", "frozen"):
            faults = self._scenario.active(time, f"device_{kind}")
            buses, rows = {own.bus for own in faults}, {own.generator for own in faults}
            for (bus, _, row), firmware in self._firmware.items():
                setattr(firmware, kind, bus in buses if row is None else row in rows)

    def impose(self, conditions: Conditions) -> None:
        self.conditions = conditions
        for row, inverter in self.inverters.items():
            available = min(conditions.available[row], self._plant.units[row].rating)
            own = own_output(self._plant.units[row], available)
            inverter.supply(available * self._watts, own * self._watts)

    def advance(self, seconds: float, clock: float | None = None) -> None:
        """Let the firmware run, solve the plant, and have every instrument take a sample."""
        for inverter in self.inverters.values():
            inverter.advance(seconds)
        outputs = {row: own.output / self._watts for row, own in self.inverters.items()}
        self.external.poll()
        self.conditions = self.external.apply(self.conditions)
        outputs |= self.external.outputs
        self.state = state = self._physics.solve(self.conditions, outputs, clock)
        self._signals = state.signals if state else self._in_collapse(outputs)
        for instrument, firmware in self._firmware.items():
            if instrument not in self._signals:
                firmware.measure(0j, None)
                continue
            shown = self._errors.shown(instrument, self._signals[instrument])
            shown = [Signal(volts, power * self._watts) for volts, power in shown]
            if self._plant.has_phases:
                firmware.measure_phases(shown)
            else:
                firmware.measure(shown[0].injected, abs(shown[0].volts))
        if state:
            self.state = state._replace(vm={**state.vm, **self.external.voltages})

    @property
    def measured(self) -> frozenset[Place]:
        return frozenset(filter(self.measures, self._measured))

    def measures(self, place: Place) -> bool:
        """Whether an instrument is really on that voltage, whatever the nodes' model says."""
        if place not in self._measured:
            wirings = (own for at, own in self._wirings.items() if at.bus == place.bus)
            covered = any(own.covers(place.nodes) for own in wirings)
            self._measured[place] = covered or place.bus in self._scenario.meters
        return self._measured[place]

    def _in_collapse(self, outputs: Mapping[int, complex]) -> dict[Instrument, tuple[Signal, ...]]:
        """The instruments keep their last voltages, so that control can end it."""
        signals = dict(self._signals)
        for (bus, line, row), last in self._signals.items():
            if line is None:
                power = -self.conditions.loads[bus] if row is None else outputs[row]
                shared = tuple(own._replace(injected=power / len(last)) for own in last)
                signals[Instrument(bus, line, row)] = shared
        return signals

    def _equip(self) -> dict[str, DeviceConfig]:
        """Start the devices, and return them as their nodes' configs."""
        scenario = self._scenario
        firmware, schedule = scenario.firmware, scenario.schedule
        timeout, frozen_periods = schedule.timeout_seconds, STEPPED_FROZEN_PERIODS
        refresh = 0.0  # stepped nodes cannot tell how much of the plant's time has passed
        if schedule.real:
            refresh = default_refresh(firmware.reversion_seconds, schedule.period_seconds)
            timeout, frozen_periods = schedule.period_seconds / 2, DeviceConfig().frozen_periods
        meters: dict[str, list[Meter]] = defaultdict(list)
        inverters: dict[str, list[Inverter]] = defaultdict(list)
        for bus in self._plant.buses:
            rows = [row for row, unit in self._plant.units.items() if unit.bus == bus]
            meters[scenario.hosts[bus]] += self._start_meters(bus)
            inverters[scenario.hosts[bus]] += map(self._start_inverter, rows)
        return {
            node: DeviceConfig(
                tuple(meters[node]),
                tuple(inverters[node]),
                timeout_seconds=timeout,
                reversion_seconds=firmware.reversion_seconds,
                refresh_seconds=refresh,
                frozen_periods=frozen_periods,
            )
            for node in meters
        }

    def _start_meters(self, bus: int) -> Iterator[Meter]:
        """One server has the load's meter as unit 1, and those of the lines after it."""
        firmware = self._scenario.firmware
        if external := self._scenario.meters.get(bus):
            yield external
        own = [at for at in self._wirings if at.bus == bus and at.generator is None]
        for at in own:
            self._firmware[at] = Firmware(
                f"meter {bus}" if at.line is None else f"meter {bus} line {at.line}",
                firmware.noise_percent / 100,
                firmware.seed,
                self._wired(at, METERS[firmware.meters]),
            )
        for at, connection in zip(own, self._serve(own) if own else (), strict=True):
            yield Meter(bus, connection, at.line)

    def _start_inverter(self, row: int) -> Inverter:
        inverter, firmware = self._scenario.inverters[row], self._scenario.firmware
        if inverter.connection != SIMULATED:
            return inverter
        unit = self._plant.units[row]
        at = Instrument(unit.bus, generator=row)
        common = (
            f"inverter {row}",
            firmware.noise_percent / 100,
            firmware.seed,
            self._nameplate(unit),
            firmware.ramp_percent_per_second / 100,
            self._wired(at, (BATTERIES if unit.store else INVERTERS)[unit.personality]),
        )
        if store := unit.store:
            energies = store.energy_max * self._watts, store.final_energy * self._watts
            efficiencies = store.charge_efficiency, store.discharge_efficiency
            cells = Cells(*energies, *efficiencies, store.idle_loss * self._watts)
            self.batteries[row] = BatteryFirmware(*common, cells)
            self.batteries[row].pace = 0.0  # until the run begins
        self._firmware[at] = self.inverters[row] = self.batteries.get(row) or InverterFirmware(
            *common
        )
        return inverter._replace(connection=self._serve([at], unit.link)[0])

    def _wired(self, instrument: Instrument, personality: Personality) -> Personality:
        wiring = self._wirings[instrument]
        return personality.wired(wiring) if wiring.nodes else personality

    def _nameplate(self, unit: InverterModel) -> Nameplate:
        g, rating = unit.generator, unit.rating
        limits = (min(g.p_min, 0), max(g.p_max, 0), min(g.q_min, 0), max(g.q_max, 0), rating)
        return Nameplate(*(max(-rating, min(limit, rating)) * self._watts for limit in limits))

    def _serve(self, instruments: list[Instrument], link: str = "tcp") -> list[DeviceConnection]:
        host, units = self._scenario.network.host, [self._firmware[at] for at in instruments]
        if link == "serial":
            address = self._servers.serve_serial(units)
        else:
            address = f"{host}:{self._servers.serve(units, host, next(self._ports), link == 'rtu')}"
        framing = "rtu" if link == "rtu" else "tcp"
        return [
            DeviceConnection(address, unit, nominal_volts=own.nominal_volts, framing=framing)
            for unit, own in enumerate(units, 1)
        ]
