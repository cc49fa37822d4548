"""An unbalanced plant. Its physics, its controls and its voltages are OpenDSS's own."""

import cmath
import json
import math
import select
import subprocess
from base64 import b64decode
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any, cast

import numpy as np

from edgeopf.errors import InputError, TransportError
from edgeopf.formats.opendss import child_process, rules
from edgeopf.formats.opendss.circuit import to_feeder
from edgeopf.grid.feeder import Feeder, Inverter
from edgeopf.grid.feeder_views import build_feeder
from edgeopf.grid.storage import with_batteries
from edgeopf.solver import solve_grid
from edgeopf.text import printable
from edgeopf.view import Generator, Settings
from firmware_sim.plant.model import PlantModel
from firmware_sim.plant.state import (
    PHASES,
    Conditions,
    Instrument,
    Place,
    Signal,
    State,
    TrueGrid,
    Wiring,
)

LIVE_PU = 0.1  # a phase below it is only coupled to the live ones


def _phasors(encoded: str) -> list[complex]:
    return list(np.frombuffer(b64decode(encoded), np.complex128).tolist())


class _Process:
    def __init__(self, path: Path) -> None:
        self._path = path
        command, environment = child_process("firmware_sim.plant.opendss_process", path)
        self._child = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment,
        )

    def ask(self, method: str, *arguments: object) -> Any:
        requests, answers = self._child.stdin, self._child.stdout
        assert requests
        assert answers
        with suppress(BrokenPipeError):
            requests.write(json.dumps([method, arguments]).encode() + b"\n")
            requests.flush()
        waiting = select.poll()
        waiting.register(answers, select.POLLIN)
        if not waiting.poll(1000 * rules.MAX_SECONDS):
            cause = f"gave no answer within {rules.MAX_SECONDS} seconds"
        elif not (line := answers.readline()).endswith(b"\n"):
            cause = f"stopped with status {self._child.wait()}"
        elif "problem" in (reply := json.loads(line)):
            cause = f"failed: {' '.join(reply['problem'].split())[:500]}"
        else:
            return reply["answer"]
        raise TransportError(printable(f"{self._path}: the plant, OpenDSS's engine, {cause}"))

    def close(self) -> None:
        self._child.kill()
        with suppress(BrokenPipeError), self._child:
            pass


class OpenDssPlant:
    """The model gives it names and per-unit bases, and the elements that differ from the file."""

    def __init__(self, plant: PlantModel, instruments: Iterable[Instrument] = ()) -> None:
        grid = plant.grid
        assert grid.problem
        self._plant, self._problem, self._watts = plant, grid.problem, grid.base_mva * 1e6
        self._path = Path(grid.problem.feeder.source)
        self._ids = {name: bus for bus, name in grid.bus_names.items()}
        self._bases = {bus.id: bus.base_volts for bus in grid.problem.feeder.buses}
        self._instruments = list(instruments)
        self._sent: dict[str, object] = {
            name: row not in plant.open_lines for row, name in plant.line_names.items()
        }
        self._last: State | None = None
        self._process = _Process(self._path)
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._process.close()

    def wiring(self, instrument: Instrument) -> Wiring:
        nodes, neutral = self._inputs(instrument)
        phases = [node for node in (*nodes, neutral) if node in PHASES]
        volts = [self._first_volts[self._index[instrument.bus, node]] for node in phases]
        is_split = len(volts) == 2 and abs(cmath.phase(-volts[0] * volts[1].conjugate())) < 0.2
        return Wiring(nodes, neutral, 2.0 if is_split else math.sqrt(3) if volts[1:] else 1.0)

    def _inputs(self, instrument: Instrument) -> tuple[tuple[int, ...], int | None]:
        bus, line, row = instrument
        if row is None:
            names = [] if line is None else self._elements(instrument)
            ends = {node for name in names for node, _ in self._conductors(name, bus)}
            nodes = tuple(n for n in PHASES if (bus, n) in self._index and (n in ends or not names))
            if bus in self._ungrounded and len(nodes) == 3:
                return nodes, None
            used = (
                n for name in self._drawing.get(bus, ()) for n, _ in self._conductors(name, bus)
            )
            return nodes, next((node for node in used if node not in PHASES), 0)
        connection = self._connections[self._plant.grid.generator_names[row]]
        *nodes_of_phases, last = connection["nodes"][0]
        if connection["delta"] and len(nodes_of_phases) > 1:
            return (*nodes_of_phases, last), None
        return ((last,), 0) if nodes_of_phases == [0] else (tuple(nodes_of_phases), last)

    def solve(
        self, conditions: Conditions, outputs: Mapping[int, complex], clock: float | None = None
    ) -> State | None:
        controls = "static" if clock is None else f"time hour=0 sec={clock!r}"
        if not self._plant.differences.controls:
            controls = "off"
        if state := self._solve(conditions, outputs, controls):
            self._last = state
        return state

    def true_grid(self, conditions: Conditions, limits: Mapping[int, Generator]) -> TrueGrid:
        rows = {self._plant.grid.generator_names[row]: row for row in limits}
        if self._solve(conditions, {}) is None:
            self._solve(conditions, dict.fromkeys(limits, 0j))

        def limited(unit: Inverter) -> Inverter:
            if unit.name not in rows:
                return unit._replace(p_max=0.0, q_min=0.0, q_max=0.0)
            g = limits[rows[unit.name]]
            keys = ("p_min", "p_max", "q_min", "q_max", "s_max")
            return unit._replace(**{key: getattr(g, key) * self._watts for key in keys})

        feeder = to_feeder(self._process.ask("describe"), self._path)
        if self._plant.stores:
            feeder = cast(Feeder, with_batteries(feeder)[0])
        feeder = replace(feeder, inverters=tuple(map(limited, feeder.inverters)))
        grid = build_feeder(feeder, self._problem.options._replace(source_price=conditions.price))
        names = grid.generator_names.items()
        return TrueGrid(grid, {rows[name]: row for row, name in names if name in rows})

    def optimum(
        self, conditions: Conditions, limits: Mapping[int, Generator]
    ) -> tuple[State | None, str]:
        """edgeopf solves the true circuit, and OpenDSS then replays the set-points."""
        try:
            grid, rows = self.true_grid(conditions, limits)
        except InputError as error:  # as when a switch leaves an inverter with a dead phase
            return None, f"refused: {error.problems[0]}"
        result = solve_grid(grid, Settings("newton"))
        if result.status == "not_converged":
            return None, result.status
        found = {own.row: complex(own.pg_mw, own.qg_mvar) for own in result.generators}
        outputs = {row: found.get(rows.get(row, 0), 0j) * 1e6 / self._watts for row in limits}
        return self._solve(conditions, outputs), result.status

    def _prepare(self) -> None:
        plant, differences = self._plant, self._plant.differences
        names = plant.line_names
        batteries = [plant.grid.generator_names[row] for row in plant.stores]
        found = self._process.ask(
            "prepare",
            [names[row] for row in plant.open_lines if row in names],
            {names[row]: x for row, x in differences.impedances.items() if row in names and x != 1},
            {name: (own.old, own.new) for own in differences.moves for name in own.elements},
            [names[own.line] for own in self._instruments if own.line is not None],
            batteries,
        )
        self._connections: dict[str, Any] = found["connections"]
        self._first_volts = _phasors(found["volts"])
        self._ungrounded = {self._ids.get(name) for name in found["ungrounded"]}
        split = (name.rpartition(".") for name in found["nodes"])
        self._index = {
            (self._ids[bus], int(node)): at
            for at, (bus, _, node) in enumerate(split)
            if bus in self._ids
        }
        self._drawing: dict[int, list[str]] = defaultdict(list)  # what a load's meter sees
        banded = set()
        for name, connection in self._connections.items():
            if (bus := self._ids.get(connection["buses"][0])) is None:
                continue
            if name.startswith(("Load.", "Generator.", "Storage.")) and name not in batteries:
                self._drawing[bus].append(name)
            if name.startswith(("Load.", "PVSystem.")) or name in batteries:
                banded.add(bus)
        self._banded = sorted(banded)

    def _solve(
        self, conditions: Conditions, outputs: Mapping[int, complex], controls: str = "off"
    ) -> State | None:
        plant, names = self._plant, self._plant.grid.generator_names
        stated = plant.differences.stated_loads
        shares = {
            name: (conditions.loads[bus] / stated[bus]).real
            for bus, own in self._drawing.items()
            for name in own
            if stated[bus] and name.startswith("Load.")
        }
        powers = {names[row]: power * self._watts for row, power in outputs.items()}
        closed = {name: row not in conditions.open_lines for row, name in plant.line_names.items()}
        found = self._process.ask(
            "solve",
            self._changed(shares),
            self._changed({name: (own.real, own.imag) for name, own in powers.items()}),
            self._changed(closed),
            conditions.source_offset,
            controls,
        )
        return found and self._state(found)

    def _changed(self, values: Mapping[str, object]) -> dict[str, object]:
        changed = {name: own for name, own in values.items() if self._sent.get(name) != own}
        self._sent |= changed
        return changed

    def _state(self, found: dict[str, Any]) -> State:
        phasors = _phasors(found["volts"])
        grid = self._plant.grid

        def volts(bus: int, node: int | None) -> complex:
            return phasors[self._index[bus, node]] / self._bases[bus] if node else 0j

        def is_live(bus: int, node: int) -> bool:
            return (bus, node) in self._index and abs(volts(bus, node)) > LIVE_PU

        def injected(names: list[str], bus: int) -> dict[int, complex]:
            """The per-unit current that the elements send into each node."""
            currents: dict[int, complex] = defaultdict(complex)
            for name in names:
                for node, at in self._conductors(name, bus):
                    amps = complex(*found["currents"][name][2 * at : 2 * at + 2])
                    currents[node] -= amps * self._bases[bus] / self._watts
            return currents

        vm, outputs, signals = {}, {}, {}
        for bus in self._banded:
            live = [node for node in PHASES if is_live(bus, node)]
            if bus in self._ungrounded and len(live) == 3:
                for a, b in combinations(live, 2):
                    vm[Place(bus, (a, b))] = abs(volts(bus, a) - volts(bus, b)) / math.sqrt(3)
            else:
                vm |= {Place(bus, (node,)): abs(volts(bus, node)) for node in live}
        for view in grid.views:
            for unit in view.generators:
                currents = injected([grid.generator_names[unit.row]], view.id)
                if any(is_live(view.id, node) for node in currents):
                    parts = (volts(view.id, n) * i.conjugate() for n, i in currents.items())
                    outputs[unit.row] = sum(parts, 0j)
        for instrument in self._instruments:
            bus, (nodes, neutral) = instrument.bus, self._inputs(instrument)
            if any(is_live(bus, node) for node in nodes):
                currents = injected(self._elements(instrument), bus)
                # A three-wire instrument measures against the star point of its own inputs.
                star = sum(volts(bus, node) for node in nodes) / 3
                against = star if neutral is None else volts(bus, neutral)
                across = {node: volts(bus, node) - against for node in nodes}
                signals[instrument] = tuple(
                    Signal(own, own * currents[node].conjugate()) for node, own in across.items()
                )
        taps = {name: tap for name, (tap, _) in found["taps"].items()}
        state = State(vm, outputs, signals, taps, found["capacitors"])
        if (last := self._last) is None:
            return state
        steps = (abs(tap - last.taps[name]) / size for name, (tap, size) in found["taps"].items())
        switched = (abs(own - last.capacitors[name]) for name, own in state.capacitors.items())
        return state._replace(
            tap_moves=last.tap_moves + sum(map(round, steps)),
            capacitor_moves=last.capacitor_moves + sum(switched),
        )

    def _elements(self, instrument: Instrument) -> list[str]:
        if instrument.generator is not None:
            return [self._plant.grid.generator_names[instrument.generator]]
        if instrument.line is not None:
            return [self._plant.line_names[instrument.line]]
        return self._drawing.get(instrument.bus, [])

    def _conductors(self, name: str, bus: int) -> list[tuple[int, int]]:
        """An element's nodes at a bus, each with its place among all of its conductors."""
        own = self._connections[name]
        return [
            (node, terminal * len(nodes) + at)
            for terminal, nodes in enumerate(own["nodes"])
            for at, node in enumerate(nodes)
            if node and self._ids.get(own["buses"][terminal]) == bus
        ]
