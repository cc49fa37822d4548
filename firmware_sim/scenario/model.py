"""What a run of the bench plays: the grid, the day, the equipment, the faults and the criteria."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from edgeopf.grid import Grid
from edgeopf.node.config.roles import Planning
from edgeopf.node.devices.config import DeviceConnection, Inverter, Meter
from edgeopf.profile.model import Profile
from edgeopf.view import Method
from firmware_sim.plant.model import PlantModel
from firmware_sim.plant.state import Conditions, Instrument
from firmware_sim.scenario.faults import Fault
from firmware_sim.scenario.mismatch import Mismatch

BROKERS = ("auto", "embedded", "mosquitto")
SIMULATED = DeviceConnection("")  # until the bench has given the device a port
MAX_PERIODS_PER_STEP = 6  # feedback takes several
SETTLES_PER_STEP = 5  # that must fit a step; as a rule, the plant is at rest after fewer


class TimeSettings(NamedTuple):
    """Times are the scenario's seconds, but for the period and the time-out of the nodes."""

    start: float
    end: float
    step: float = 1800.0
    settle: float = 60.0  # stepped: from the writing of set-points to the sample
    real: bool = False
    speed: float = 1.0  # real: the scenario's seconds in one of the clock's
    period_seconds: float = 2.0  # real
    timeout_seconds: float = 3.0

    @property
    def times(self) -> list[float]:
        """When each step begins. The last one may be short."""
        return list(map(float, range(round(self.start), round(self.end), round(self.step))))


class FirmwareSettings(NamedTuple):
    """How the simulated devices behave."""

    reversion_seconds: int
    ramp_percent_per_second: float = 20.0
    noise_percent: float = 0.1
    line_meters: bool = False
    seed: int = 1
    metered_buses: frozenset[int] | None = None  # None: all
    metered_lines: frozenset[int] = frozenset()  # at their from ends
    meters: str = "701"  # their personality
    substation_meters: bool = False


class NetworkSettings(NamedTuple):
    host: str = "127.0.0.1"
    broker: str = "auto"  # or embedded, mosquitto, or a URL
    first_port: int = 0  # of the broker, and then of each device; 0: any that are free
    external_nodes: frozenset[int] = frozenset()
    start_seconds: float = 600.0


class BatterySettings(NamedTuple):
    planning: Planning
    forecast_error_percent: float = 0.0  # of load and of sun
    price_error_percent: float = 0.0


class Criteria(NamedTuple):
    """None is a criterion that is not applied."""

    max_voltage_excess_pu: float = 0.002
    max_cost_gap_percent: float | None = None
    max_solve_seconds: float | None = None
    max_impaired_steps: int | None = None
    recovery_steps: int | None = None
    reverted: tuple[int, ...] = ()
    max_attainable_gap_percent: float | None = None
    min_solar_percent: float | None = None
    max_unmeasured_excess_pu: float | None = None  # then the first limit is for measured voltages
    max_extra_tap_moves: int | None = None
    max_battery_excess_percent: float | None = None
    min_earnings_percent: float | None = None


@dataclass(frozen=True)
class Scenario:
    name: str
    plant: PlantModel
    model: Grid  # what the nodes are told
    hosts: Mapping[int, str]  # each bus's node
    mismatch: Mismatch
    profile: Profile
    method: Method
    schedule: TimeSettings
    firmware: FirmwareSettings
    network: NetworkSettings
    inverters: Mapping[int, Inverter]  # by row, one for each of the plant's units
    meters: Mapping[int, Meter] = field(default_factory=dict)  # by bus, the external ones alone
    faults: tuple[Fault, ...] = ()
    criteria: Criteria = Criteria()  # noqa: RUF009 (it is immutable)
    notices: tuple[str, ...] = ()
    batteries: BatterySettings | None = None  # None: the nodes make no plans

    @property
    def node_count(self) -> int:
        return len(set(self.hosts.values()))

    @cached_property
    def instruments(self) -> list[Instrument]:
        """Those that the bench simulates. A bus's meter comes before those of its lines."""
        plant, firmware = self.plant, self.firmware
        found = [Instrument(bus) for bus in plant.buses if self.has_meter(bus)]
        for row in plant.real_lines:
            line = plant.lines[row]
            if firmware.line_meters:
                found += [Instrument(line.from_bus, row), Instrument(line.to_bus, row)]
            elif row in firmware.metered_lines:
                found.append(Instrument(line.from_bus, row))
        found += plant.substation if firmware.substation_meters else []
        simulated = (row for row, own in self.inverters.items() if own.connection == SIMULATED)
        found += [Instrument(plant.units[row].bus, generator=row) for row in simulated]
        return list(dict.fromkeys(found))

    def is_external(self, node: str) -> bool:
        return any(self.hosts[bus] == node for bus in self.network.external_nodes)

    def active(self, time: float, kind: str) -> list[Fault]:
        return [fault for fault in self.faults if fault.kind == kind and fault.active(time)]

    def has_meter(self, bus: int | None) -> bool:
        """Whether the bench simulates a meter of the bus's load."""
        chosen = self.firmware.metered_buses
        return bus not in self.meters and (chosen is None or bus in chosen)

    def conditions(self, step_time: float, time: float) -> Conditions:
        """Load and sun hold through a step; switches and the source act at their own time."""
        switched = {fault.line or 0 for fault in self.active(time, "line_switched")}
        found = self.plant.conditions(self.profile, step_time, self.plant.open_lines ^ switched)
        return found._replace(source_offset=self.mismatch.source_offset(time))
