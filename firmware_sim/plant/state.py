"""What the bench asks of a plant, balanced or by phase, and what the plant answers."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple, Protocol

from edgeopf.grid import Grid
from edgeopf.view import Generator

PHASES = (1, 2, 3)


class Conditions(NamedTuple):
    """What the weather, the customers and the switches do."""

    loads: Mapping[int, complex]  # by bus, at the rated voltage
    available: Mapping[int, float]  # by generator
    open_lines: frozenset[int]
    source_offset: float = 0.0  # p.u., on every source's voltage
    price: float | None = None  # per MWh; it replaces the sources' costs


class Place(NamedTuple):
    """Where a voltage is taken: at a balanced bus, from a node to ground, or between two nodes."""

    bus: int
    nodes: tuple[int, ...] = ()

    @property
    def phase(self) -> str:
        return ".".join(map(str, self.nodes))


class Instrument(NamedTuple):
    """A generator's inverter, the meter of a line's end, or else the meter of the bus's load."""

    bus: int
    line: int | None = None
    generator: int | None = None

    @property
    def is_of_load(self) -> bool:
        return self.line is None and self.generator is None


class Wiring(NamedTuple):
    """The nodes that an instrument is really on. At a balanced bus there are none."""

    nodes: tuple[int, ...] = ()  # of its inputs a, b and c
    neutral: int | None = 0  # the node that it measures against; 0 is the ground
    span: float = 1.0  # its nominal voltage, between phases if it has two, over the bus's base

    def covers(self, nodes: tuple[int, ...]) -> bool:
        """Whether the instrument shows the voltage of a place at its bus."""
        if len(nodes) == 2:
            return set(nodes) <= {*self.nodes, self.neutral}
        return self.neutral not in (None, *PHASES) and set(nodes) <= set(self.nodes)


class Signal(NamedTuple):
    """What one input of an instrument senses, in per unit."""

    volts: complex  # against the instrument's neutral, over the bus's base from phase to ground
    injected: complex  # into the bus


class State(NamedTuple):
    """A solved plant in per unit. What no source feeds is absent."""

    vm: Mapping[Place, float]  # over its nominal value
    outputs: Mapping[int, complex]  # by generator, the sources' too
    signals: Mapping[Instrument, tuple[Signal, ...]] = MappingProxyType({})
    taps: Mapping[str, float] = MappingProxyType({})  # the ratio of each regulated winding
    capacitors: Mapping[str, int] = MappingProxyType({})  # the steps in, of each controlled one
    tap_moves: int = 0  # steps of all regulators, since the plant was built
    capacitor_moves: int = 0


class TrueGrid(NamedTuple):
    """The plant as an OPF's problem, with no instrument between the facts and the solver."""

    grid: Grid
    rows: Mapping[int, int]  # of its inverters, by the plant's


class Plant(Protocol):
    """A grid's physics. Its regulators and capacitors keep their state from solve to solve."""

    def wiring(self, instrument: Instrument) -> Wiring: ...

    def solve(
        self, conditions: Conditions, outputs: Mapping[int, complex], clock: float | None = None
    ) -> State | None:
        """None means that the voltage has collapsed.

        The grid's own controls settle; or, given a clock in seconds, act after their delays.
        """

    def true_grid(self, conditions: Conditions, limits: Mapping[int, Generator]) -> TrueGrid:
        """With those limits on its inverters, at the present taps. Raises InputError."""

    def optimum(
        self, conditions: Conditions, limits: Mapping[int, Generator]
    ) -> tuple[State | None, str]:
        """The best dispatch of inverters with those limits, at the present taps, and its status."""

    def close(self) -> None: ...
