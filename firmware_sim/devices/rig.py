"""The plant with its meters and inverters: all that lies beyond the nodes' Modbus sockets."""

import math
from collections.abc import Iterator
from typing import Self

from edgeopf.node.devices.config import (
    DeviceConfig,
    DeviceConnection,
    Inverter,
    Meter,
    default_refresh,
)
from edgeopf.view import View
from firmware_sim.devices.controls import Nameplate
from firmware_sim.devices.external import ExternalDevices
from firmware_sim.devices.firmware import Firmware, InverterFirmware
from firmware_sim.devices.personalities import INVERTERS, METERS
from firmware_sim.devices.servers import Servers
from firmware_sim.plant.errors import MeasurementErrors
from firmware_sim.plant.model import Conditions, InverterModel, own_output
from firmware_sim.plant.power_flow import PowerFlow, State
from firmware_sim.scenario.clock import DAY
from firmware_sim.scenario.model import SIMULATED, Scenario

STEPPED_FROZEN_PERIODS = 3  # a stepped period stands for many real ones


class Rig:
    def __init__(self, scenario: Scenario, servers: Servers, ports: Iterator[int]) -> None:
        self._scenario, self._servers, self._ports = scenario, servers, ports
        self._plant = plant = scenario.plant
        self._watts = plant.grid.base_mva * 1e6
        self._power_flow = PowerFlow(plant)
        self.external = ExternalDevices(scenario)
        self._meters: dict[tuple[int, int | None], Firmware] = {}  # by bus and line
        self.inverters: dict[int, InverterFirmware] = {}
        self.configs = {view.id: self._equip(view) for view in plant.grid.views}
        self.state: State | None = None
        self._errors = MeasurementErrors(scenario)
        self._shown = State(dict.fromkeys(plant.buses, 1.0), {}, {})
        self.conditions = scenario.conditions(scenario.schedule.start, -math.inf)

    def __enter__(self) -> Self:
        self.external.connect()
        self.impose(self.conditions)
        self.advance(DAY)  # the run begins with every inverter at its own output
        return self

    def __exit__(self, *_: object) -> None:
        self.external.close()

    def disturb(self, time: float) -> None:
        """Set the devices' faults as they are at that time."""
        self._errors.disturb(time)
        for kind in ("silent", "frozen"):
            faults = self._scenario.active(time, f"device_{kind}")
            for (bus, _), meter in self._meters.items():
                setattr(meter, kind, any(fault.bus == bus for fault in faults))
            for row, inverter in self.inverters.items():
                setattr(inverter, kind, any(fault.generator == row for fault in faults))

    def impose(self, conditions: Conditions) -> None:
        self.conditions = conditions
        for row, inverter in self.inverters.items():
            available = min(conditions.available[row], self._plant.units[row].rating)
            own = own_output(self._plant.units[row], available)
            inverter.supply(available * self._watts, own * self._watts)

    def advance(self, seconds: float) -> None:
        """Let the firmware run, solve the plant, and have every instrument take a sample."""
        for inverter in self.inverters.values():
            inverter.advance(seconds)
        outputs = {row: own.output / self._watts for row, own in self.inverters.items()}
        self.external.poll()
        self.conditions = self.external.apply(self.conditions)
        outputs |= self.external.outputs
        self.state = self._power_flow.solve(self.conditions, outputs)
        # In a collapse the instruments keep their last voltages, so that control can end it.
        self._shown = state = self.state or self._shown._replace(outputs=outputs)
        for (bus, line), meter in self._meters.items():
            load = self._errors.load(bus, self.conditions.loads[bus]) if bus in state.vm else 0j
            drawn = load if line is None else state.flows.get((bus, line), 0j)
            meter.measure(-drawn * self._watts, self._errors.voltage(bus, state.vm.get(bus)))
        for row, inverter in self.inverters.items():
            bus = self._plant.units[row].bus
            inverter.measure(
                state.outputs.get(row, 0j) * self._watts,
                self._errors.voltage(bus, state.vm.get(bus)),
            )
        if self.state:
            self.state = state._replace(vm={**state.vm, **self.external.voltages})

    def _equip(self, view: View) -> DeviceConfig:
        """Start a bus's devices, and return them as its node's config."""
        firmware, schedule = self._scenario.firmware, self._scenario.schedule
        rows = [row for row, unit in self._plant.units.items() if unit.bus == view.id]
        timeout, frozen_periods = schedule.timeout_seconds, STEPPED_FROZEN_PERIODS
        refresh = 0.0  # stepped nodes cannot tell how much of the plant's time has passed
        if schedule.real:
            refresh = default_refresh(firmware.reversion_seconds, schedule.period_seconds)
            timeout, frozen_periods = schedule.period_seconds / 2, DeviceConfig().frozen_periods
        return DeviceConfig(
            tuple(self._start_meters(view.id)),
            tuple(map(self._start_inverter, rows)),
            timeout_seconds=timeout,
            reversion_seconds=firmware.reversion_seconds,
            refresh_seconds=refresh,
            frozen_periods=frozen_periods,
        )

    def _start_meters(self, bus: int) -> Iterator[Meter]:
        """One server has the load's meter as unit 1, and those of the lines after it."""
        firmware = self._scenario.firmware
        places: list[int | None] = [None] if self._scenario.has_meter(bus) else []
        if external := self._scenario.meters.get(bus):
            yield external
        for own in self._plant.lines_at(bus):
            if firmware.line_meters or (own.row in firmware.metered_lines and own.from_bus == bus):
                places.append(own.row)
        for line in places:
            name = f"meter {bus}" if line is None else f"meter {bus} line {line}"
            self._meters[bus, line] = Firmware(
                name, firmware.noise_percent / 100, firmware.seed, METERS[firmware.meters]
            )
        if places:
            connection = self._serve([self._meters[bus, line] for line in places])
            for unit, line in enumerate(places, 1):
                yield Meter(bus, connection._replace(unit=unit), line)

    def _start_inverter(self, row: int) -> Inverter:
        inverter, firmware = self._scenario.inverters[row], self._scenario.firmware
        if inverter.connection != SIMULATED:
            return inverter
        unit = self._plant.units[row]
        self.inverters[row] = InverterFirmware(
            f"inverter {row}",
            firmware.noise_percent / 100,
            firmware.seed,
            self._nameplate(unit),
            firmware.ramp_percent_per_second / 100,
            INVERTERS[unit.personality],
        )
        return inverter._replace(connection=self._serve([self.inverters[row]], unit.link))

    def _nameplate(self, unit: InverterModel) -> Nameplate:
        g, rating = unit.generator, unit.rating
        limits = (min(g.p_min, 0), max(g.p_max, 0), min(g.q_min, 0), max(g.q_max, 0), rating)
        return Nameplate(*(max(-rating, min(limit, rating)) * self._watts for limit in limits))

    def _serve(self, units: list[Firmware], link: str = "tcp") -> DeviceConnection:
        host, first = self._scenario.network.host, units[0]
        if link == "serial":
            address = self._servers.serve_serial(units)
        else:
            address = f"{host}:{self._servers.serve(units, host, next(self._ports), link == 'rtu')}"
        framing = "rtu" if link == "rtu" else "tcp"
        return DeviceConnection(address, nominal_volts=first.nominal_volts, framing=framing)
