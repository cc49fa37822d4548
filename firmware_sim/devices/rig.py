"""The plant with its meters and inverters: all that lies beyond the nodes' Modbus sockets."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Self

from edgeopf.node.devices.config import Connection, DeviceConfig, Inverter, Meter
from edgeopf.view import View
from firmware_sim.devices.external import Outside
from firmware_sim.devices.firmware import NOMINAL_VOLTS, Firmware, InverterFirmware, Nameplate
from firmware_sim.devices.servers import Rack
from firmware_sim.plant.model import Conditions, Unit, own_output
from firmware_sim.plant.power_flow import Plant, State
from firmware_sim.scenario.model import SIMULATED, Scenario


class Field:
    def __init__(self, scenario: Scenario, rack: Rack, ports: Iterator[int]) -> None:
        self._scenario, self._rack, self._ports = scenario, rack, ports
        self._site = site = scenario.site
        self._watts = site.grid.base_mva * 1e6
        self._plant = Plant(site)
        self._outside = Outside(scenario)
        self._meters: dict[tuple[int, int | None], Firmware] = {}  # by bus and line
        self.inverters: dict[int, InverterFirmware] = {}
        self.configs = {view.id: self._equip(view) for view in site.grid.views}
        self.state: State | None = None
        self._shown = State(dict.fromkeys(site.buses, 1.0), {}, {})
        self.conditions = scenario.conditions(scenario.schedule.start, -math.inf)

    def __enter__(self) -> Self:
        with ExitStack() as undo:
            undo.callback(self._outside.close)
            self._outside.connect()
            undo.pop_all()
        self.impose(self.conditions)
        self.advance(math.inf)  # the day begins with every inverter at its own output
        return self

    def __exit__(self, *_: object) -> None:
        self._outside.close()

    def disturb(self, time: float) -> None:
        """Set the devices' faults as they are at that time."""
        for kind in ("silent", "frozen"):
            faults = self._scenario.active(time, f"device_{kind}")
            for (bus, _), meter in self._meters.items():
                setattr(meter, kind, any(fault.bus == bus for fault in faults))
            for row, inverter in self.inverters.items():
                setattr(inverter, kind, any(fault.generator == row for fault in faults))

    def impose(self, conditions: Conditions) -> None:
        self.conditions = conditions
        for row, inverter in self.inverters.items():
            available = min(conditions.available[row], self._site.units[row].rating)
            own = own_output(self._site.units[row], available)
            inverter.supply(available * self._watts, own * self._watts)

    def advance(self, seconds: float) -> None:
        """Let the firmware run, solve the plant, and have every instrument take a sample."""
        for inverter in self.inverters.values():
            inverter.advance(min(seconds, 1e12))
        outputs = {row: own.output / self._watts for row, own in self.inverters.items()}
        self._outside.poll()
        self.conditions = self._outside.apply(self.conditions)
        outputs |= self._outside.outputs
        self.state = self._plant.solve(self.conditions, outputs)
        # In a collapse the instruments keep their last voltages, so that control can end it.
        self._shown = state = self.state or self._shown._replace(outputs=outputs)
        for (bus, line), meter in self._meters.items():
            load = self.conditions.loads[bus] if bus in state.vm else 0j
            drawn = load if line is None else state.flows.get((bus, line), 0j)
            meter.measure(-drawn * self._watts, state.vm.get(bus))
        for row, inverter in self.inverters.items():
            bus = self._site.units[row].bus
            inverter.measure(state.outputs.get(row, 0j) * self._watts, state.vm.get(bus))
        if self.state:
            self.state = state._replace(vm={**state.vm, **self._outside.voltages})

    @property
    def outside_faults(self) -> list[str]:
        return self._outside.faults

    def _equip(self, view: View) -> DeviceConfig:
        """Start a bus's devices, and return them as its node's config."""
        hardware, schedule = self._scenario.hardware, self._scenario.schedule
        rows = [row for row, unit in self._site.units.items() if unit.bus == view.id]
        return DeviceConfig(
            tuple(self._start_meters(view.id)),
            tuple(map(self._start_inverter, rows)),
            timeout_seconds=schedule.period_seconds / 2
            if schedule.real
            else schedule.timeout_seconds,
            reversion_seconds=hardware.reversion_seconds,
            frozen_periods=DeviceConfig().frozen_periods if schedule.real else 3,
        )

    def _start_meters(self, bus: int) -> Iterator[Meter]:
        """One server has the load's meter as unit 1, and those of the lines after it."""
        hardware = self._scenario.hardware
        places: list[int | None] = [None]
        if outside := self._scenario.meters.get(bus):
            places.clear()
            yield outside
        if hardware.line_meters:
            places += [
                row for row, own in self._site.lines.items() if bus in (own.from_bus, own.to_bus)
            ]
        for line in places:
            name = f"meter {bus}" if line is None else f"meter {bus} line {line}"
            self._meters[bus, line] = Firmware(name, hardware.noise_percent / 100, hardware.seed)
        if places:
            connection = self._serve([self._meters[bus, line] for line in places])
            for unit, line in enumerate(places, 1):
                yield Meter(bus, connection._replace(unit=unit), line)

    def _start_inverter(self, row: int) -> Inverter:
        inverter, hardware = self._scenario.inverters[row], self._scenario.hardware
        if inverter.connection != SIMULATED:
            return inverter
        self.inverters[row] = InverterFirmware(
            f"inverter {row}",
            hardware.noise_percent / 100,
            hardware.seed,
            self._nameplate(self._site.units[row]),
            hardware.ramp_percent_per_second / 100,
        )
        return inverter._replace(connection=self._serve([self.inverters[row]]))

    def _nameplate(self, unit: Unit) -> Nameplate:
        g, rating = unit.generator, unit.rating
        limits = (min(g.p_min, 0), max(g.p_max, 0), min(g.q_min, 0), max(g.q_max, 0), rating)
        return Nameplate(*(max(-rating, min(limit, rating)) * self._watts for limit in limits))

    def _serve(self, units: list[Firmware]) -> Connection:
        host = self._scenario.network.host
        port = self._rack.serve(units, host, next(self._ports))
        return Connection(f"{host}:{port}", nominal_volts=NOMINAL_VOLTS)
