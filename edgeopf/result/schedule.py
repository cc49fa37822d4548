"""The typed schedule. Its fields are the keys of its JSON, and every number in it is finite."""

from dataclasses import dataclass, field

from edgeopf.result.records import (
    BranchResult,
    BusResult,
    Deferring,
    Document,
    GeneratorResult,
)
from edgeopf.view import Status

FORMAT = 1


@dataclass(frozen=True, slots=True, kw_only=True)
class BatteryResult:
    """A battery's limits, as the plan took them. `row` counts the case's batteries from 1."""

    row: int
    name: str
    bus: int
    initial_mwh: float
    min_mwh: float
    max_mwh: float
    final_mwh: float  # the least at the end


@dataclass(frozen=True, slots=True, kw_only=True)
class StorageResult:
    """A battery's set-point, which is positive when it discharges, and what it then holds."""

    row: int
    name: str
    bus: int
    p_mw: float
    q_mvar: float
    energy_mwh: float  # at the period's end


@dataclass(frozen=True, slots=True, kw_only=True)
class PeriodFinding:
    """A finding, as in a result, with its period from 1. A battery's `element` is its row."""

    period: int
    time: str
    kind: str
    element: int
    amount: float
    unit: str
    text: str
    nodes: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class ScheduleCheck:
    """What the AC check of each period, and the check of energies and ramps, found."""

    passed: bool
    replayed: bool  # it judged power flows of the set-points
    mismatch_pu: float  # the largest of any period
    faults: tuple[PeriodFinding, ...] = ()  # the worst of each kind


@dataclass(frozen=True, slots=True, kw_only=True)
class Period(Deferring):
    """One row of the profile. `generators` has no batteries, and a bus's prices are per MWh."""

    _deferred = frozenset({"buses", "generators", "branches"})

    time: str
    hours: float
    price: float | None  # the profile's, per MWh
    cost: float  # of the whole period
    load_mw: float  # at rated voltage
    source_mw: float
    solar_mw: float
    curtailed_mw: float
    vm_min: float  # of all buses; in a feeder, of the voltages that its band holds on
    vm_max: float
    storage: tuple[StorageResult, ...] = field(repr=False)
    buses: tuple[BusResult, ...] = field(repr=False)
    generators: tuple[GeneratorResult, ...] = field(repr=False)
    branches: tuple[BranchResult, ...] = field(repr=False)


@dataclass(frozen=True, slots=True, kw_only=True)
class Schedule(Document):
    """The outcome of `schedule`. Use its set-points only if `status` is "optimal"."""

    _deferred = frozenset({"periods"})
    _noun, _format = "schedule", FORMAT

    format: int = field(default=FORMAT, repr=False)
    name: str = ""
    transport: str = field(default="local", repr=False)
    status: Status
    total_cost: float
    iterations: int
    messages: int
    bytes: int = field(repr=False)
    hops: int = field(repr=False)  # the longest chain of messages
    solve_seconds: float
    base_mva: float = field(repr=False)
    violations: tuple[PeriodFinding, ...] = field(default=(), repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False)
    check: ScheduleCheck = field(repr=False)
    batteries: tuple[BatteryResult, ...] = field(default=(), repr=False)
    periods: tuple[Period, ...] = field(repr=False)
