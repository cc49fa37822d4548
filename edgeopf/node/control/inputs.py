"""The changes that operators publish, and the views that result from them."""

from collections.abc import Container
from math import inf
from typing import NamedTuple

from edgeopf import codec
from edgeopf.errors import InputError
from edgeopf.node.config.reader import NodeConfig
from edgeopf.node.control.input_keys import Element, Input, LineEnd, read_input
from edgeopf.node.devices import Snapshot
from edgeopf.node.equipment import at_step
from edgeopf.node.planning.clock import Clock
from edgeopf.node.planning.forecast import Forecast, subjects
from edgeopf.node.rounds import handshake
from edgeopf.tables import Table, shown
from edgeopf.view import View

MAX_INPUT_BYTES = 65_536
MAX_PROBLEMS = 8  # of one input, in the log
MEASUREMENT_PERIODS = 3  # after which a measurement is too old to use


class _Received(NamedTuple):
    payload: bytes
    time: float
    input: Input


class Inputs:
    """At most one input for each element of the config, each forecast, and the clock."""

    def __init__(self, config: NodeConfig) -> None:
        self.clock = Clock()
        self._inputs: dict[tuple[str, str], _Received] = {}
        self.reconfigure(config)

    def reconfigure(self, config: NodeConfig) -> list[str]:
        """Move to a new config. Return what is wrong with the inputs that no longer fit."""
        self._config = config
        buses = {view.id: view for view in config.views}
        self._ends = {
            row: LineEnd(line, buses.get(line.from_bus) or buses[line.to_bus])
            for row, line in config.lines().items()
        }
        self.elements: dict[tuple[str, str], Element] = {
            **{("bus", str(view.id)): view for view in config.views},
            **{("generator", str(g.row)): g for view in config.views for g in view.generators},
            **{("line", str(row)): end for row, end in self._ends.items()},
            **{("regulator", str(row)): own for row, own in config.regulators.items()},
            **{("capacitor", str(row)): own for row, own in config.capacitors.items()},
            **{("battery", str(row)): own for row, own in config.batteries.items()},
        }
        if config.planning:
            self.elements |= {("forecast", key): own for key, own in subjects(config).items()}
            self.elements["clock", "utc"] = self.clock
        problems: list[str] = []
        earlier, self._inputs = self._inputs, {}
        for key, old in earlier.items():
            try:
                self.update(*key, old.payload, old.time)
            except InputError as error:
                problems += error.problems
        return problems

    def update(self, kind: str, label: str, payload: bytes, time: float) -> bool:
        """Take an input, or raise InputError. Return whether it moves a line's switch."""
        element = self.elements.get((kind, label))
        if element is None:
            if not payload:
                return False
            raise InputError(f"input for {shown(f'{kind}/{label}')}, which this node does not have")
        new = self._read(element, f"input for {kind} {label}", payload) if payload else Input()
        if element is self.clock:  # it is not kept: a plan's leader may set the clock later
            if new.time is None:
                self.clock.unset()
            elif time > -inf:
                self.clock.set(*new.time, time)
            return False
        old = self._of(kind, label)
        self._inputs[kind, label] = _Received(payload, time, new)
        return kind == "line" and new.switch != old.switch

    def steps(self) -> dict[int, int]:
        """How many steps of each capacitor are in."""
        capacitors = self._config.capacitors.items()
        return {
            row: self._of("capacitor", row).changes.get("step", c.step) for row, c in capacitors
        }

    def forecasts(self) -> dict[str, Forecast]:
        """By label."""
        found = ((label, own.input.forecast) for (_, label), own in self._inputs.items())
        return {label: forecast for label, forecast in found if forecast}

    def views(self) -> tuple[View, ...]:
        """The buses and generators as they are now, with the lines of the config."""
        views = {}
        for view in self._config.views:
            generators = tuple(
                generator._replace(**own.changes)
                for generator in view.generators
                if (own := self._of("generator", generator.row)).switch is not False
            )
            changed = view._replace(**self._of("bus", view.id).changes)
            views[view.id] = changed._replace(generators=generators)
        for row, step in self.steps().items():
            capacitor = self._config.capacitors[row]
            views[capacitor.bus] = at_step(views[capacitor.bus], capacitor, step)
        return tuple(views.values())

    def line_states(self) -> dict[int, handshake.LineState]:
        found, config = {}, self._config
        for row, (line, _) in self._ends.items():
            own, regulator = self._of("line", row), config.regulators.get(row)
            if own.switch is not None:
                switch = handshake.CLOSED_BY_INPUT if own.switch else handshake.OPEN_BY_INPUT
            elif row in config.open_lines:
                switch = handshake.OPEN_BY_CONFIG
            else:
                switch = handshake.CLOSED_BY_CONFIG
            found[row] = state = handshake.LineState(line, switch, own.changes.get("rating", 0.0))
            if regulator:
                tap = self._of("regulator", row).changes.get("tap", 0.0)
                tapped = (line.to_bus if regulator.at_to else line.from_bus) not in config.peers
                found[row] = state._replace(tap=tap, tapped=tapped, regulator=regulator)
        return found

    def add_measurements(
        self, snapshot: Snapshot, written: float, now: float, lost: Container[int] = ()
    ) -> Snapshot:
        """Those from before set-points were `written` tell of other injections, and are left out.

        The flows of `lost` lines last longer. A device's own reading comes first.
        """
        oldest = now - MEASUREMENT_PERIODS * self._config.timing.period_seconds
        voltages, flows, outputs = dict(snapshot.voltages), {}, {}
        charges = dict(snapshot.charges)
        for (kind, label), (_, time, own) in self._inputs.items():
            lasts = kind == "line" and int(label) in lost
            if time < oldest or (time < written and not lasts):
                continue
            if own.voltages:
                voltages[int(label)] = own.voltages | voltages.get(int(label), {})
            elif own.output is not None:
                outputs[int(label)] = own.output
            elif own.charge is not None:
                charges.setdefault(int(label), own.charge)
            elif own.flows:
                flows[self._ends[int(label)].view.id, int(label)] = own.flows
        return snapshot._replace(
            voltages=voltages,
            flows=flows | snapshot.flows,
            outputs={**outputs, **snapshot.outputs},
            charges=charges,
        )

    def _of(self, kind: str, label: int | str) -> Input:
        received = self._inputs.get((kind, str(label)))
        return received.input if received else Input()

    def _read(self, element: Element, where: str, payload: bytes) -> Input:
        if len(payload) > MAX_INPUT_BYTES:
            raise InputError(f"{where}: larger than the limit of {MAX_INPUT_BYTES:,} bytes")
        table = Table(codec.loads(payload, where), where, [])
        table.integer("format", 1, 1, 1)
        new = read_input(element, table, self._config.base_mva)
        table.finish()
        if table.problems:
            raise InputError(*table.problems[:MAX_PROBLEMS])
        return new
