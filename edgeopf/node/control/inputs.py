"""The changes that operators publish, and the views that result from them."""

from collections.abc import Container
from typing import Any, NamedTuple

from edgeopf import codec
from edgeopf.errors import InputError
from edgeopf.node.config import elements
from edgeopf.node.config.elements import Field
from edgeopf.node.config.reader import NodeConfig
from edgeopf.node.devices import Flows, Snapshot
from edgeopf.node.rounds import handshake
from edgeopf.tables import Table, shown
from edgeopf.view import BALANCED, Generator, Line, View

MAX_INPUT_BYTES = 65_536
MAX_PROBLEMS = 8  # of one input, in the log
MEASUREMENT_PERIODS = 3  # after which a measurement is too old to use
_VOLTAGE = Field("vm_pu", "vm", low=0.0, high=10.0)  # a wild one is named, and not just dropped
_POWER = (Field("p_mw", "p", "power"), Field("q_mvar", "q", "power"))

_Element = View | Generator | Line


class _Input(NamedTuple):
    payload: bytes = b""
    time: float = 0.0
    changes: dict[str, Any] = {}  # noqa: RUF012 (never written)
    switch: bool | None = None  # a line's `closed` or a generator's `in_service`
    measured: dict[str, float] = {}  # noqa: RUF012


_NO_INPUT = _Input()


class Inputs:
    """At most one input for each bus, generator and line of the config."""

    def __init__(self, config: NodeConfig) -> None:
        self._inputs: dict[tuple[str, str], _Input] = {}
        self.reconfigure(config)

    def reconfigure(self, config: NodeConfig) -> list[str]:
        """Move to a new config. Return what is wrong with the inputs that no longer fit."""
        self._config, self._lines = config, config.lines()
        self.elements: dict[tuple[str, str], _Element] = {
            **{("bus", str(view.id)): view for view in config.views},
            **{("generator", str(g.row)): g for view in config.views for g in view.generators},
            **{("line", str(row)): line for row, line in self._lines.items()},
        }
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
        new = self._read(element, f"input for {kind} {label}", payload) if payload else _NO_INPUT
        old = self._inputs.get((kind, label), _NO_INPUT)
        self._inputs[kind, label] = new._replace(payload=payload, time=time)
        return kind == "line" and new.switch != old.switch

    def views(self) -> tuple[View, ...]:
        """The buses and generators as they are now, with no lines."""
        views = []
        for view in self._config.views:
            generators = tuple(
                generator._replace(**own.changes)
                for generator in view.generators
                if (own := self._of("generator", generator.row)).switch is not False
            )
            changes = self._of("bus", view.id).changes
            views.append(view._replace(**changes, generators=generators, lines=()))
        return tuple(views)

    def line_states(self) -> dict[int, handshake.LineState]:
        found = {}
        for row, line in self._lines.items():
            own = self._of("line", row)
            if own.switch is not None:
                switch = handshake.CLOSED_BY_INPUT if own.switch else handshake.OPEN_BY_INPUT
            elif row in self._config.open_lines:
                switch = handshake.OPEN_BY_CONFIG
            else:
                switch = handshake.CLOSED_BY_CONFIG
            found[row] = handshake.LineState(line, switch, own.changes.get("rating", 0.0))
        return found

    def add_measurements(
        self, snapshot: Snapshot, written: float, now: float, lost: Container[int] = ()
    ) -> Snapshot:
        """Those from before set-points were `written` tell of other injections, and are left out.

        The flows of `lost` lines last longer. A device's own reading comes first.
        """
        oldest = now - MEASUREMENT_PERIODS * self._config.timing.period_seconds
        voltages, outputs = {}, {}
        flows: dict[tuple[int, int], Flows] = {}
        for (kind, label), own in self._inputs.items():
            lasts = kind == "line" and int(label) in lost
            if not own.measured or own.time < oldest or (own.time < written and not lasts):
                continue
            if kind == "bus":
                voltages[int(label)] = {BALANCED: own.measured["vm"]}
            elif kind == "generator":
                outputs[int(label)] = complex(own.measured["p"], own.measured["q"])
            else:
                line = self._lines[int(label)]
                bus = line.to_bus if line.from_bus in self._config.peers else line.from_bus
                flows[bus, line.row] = {(0,): complex(own.measured["p"], own.measured["q"])}
        return snapshot._replace(
            voltages=voltages | snapshot.voltages,
            flows=flows | snapshot.flows,
            outputs={**outputs, **snapshot.outputs},
        )

    def _of(self, kind: str, label: int) -> _Input:
        return self._inputs.get((kind, str(label)), _NO_INPUT)

    def _read(self, element: _Element, where: str, payload: bytes) -> _Input:
        if len(payload) > MAX_INPUT_BYTES:
            raise InputError(f"{where}: larger than the limit of {MAX_INPUT_BYTES:,} bytes")
        table = Table(codec.loads(payload, where), where, [])
        table.integer("format", 1, 1, 1)
        new = self._read_keys(element, table)
        table.finish()
        if not table.problems:
            for text in elements.crossed_limits(element._replace(**new.changes)):
                table.fault(text)
        if table.problems:
            raise InputError(*table.problems[:MAX_PROBLEMS])
        return new

    def _read_keys(self, element: _Element, table: Table) -> _Input:
        def read(*fields: Field) -> dict[str, Any]:
            return elements.read_changes(table, fields, self._config.base_mva)

        def switch(key: str) -> bool | None:
            return table.flag(key, True) if key in table else None

        if isinstance(element, View):
            return _Input(changes=read(*elements.BUS), measured=read(_VOLTAGE))
        power = read(*_POWER)
        if len(power) == 1:
            table.fault("p_mw and q_mvar go together")
        if isinstance(element, Generator):
            base_mva = self._config.base_mva
            changes = read(*elements.GENERATOR) | elements.read_curves(table, base_mva)
            return _Input(changes=changes, switch=switch("in_service"), measured=power)
        return _Input(changes=read(elements.RATING), switch=switch("closed"), measured=power)
