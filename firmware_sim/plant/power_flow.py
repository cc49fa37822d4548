"""A balanced plant. Its physics are power-grid-model's, and use none of edgeopf's equations."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
from power_grid_model import PowerGridModel, initialize_array
from power_grid_model.errors import PowerGridError

from edgeopf.fleet.provision.areas import breadth_first
from edgeopf.solver import solve_grid
from edgeopf.view import Generator, Settings, lines_by_bus
from firmware_sim.plant.model import PlantModel
from firmware_sim.plant.state import Conditions, Instrument, Place, Signal, State, TrueGrid, Wiring

# A case is in per unit, so one rated voltage serves all buses, and taps hold the real ratios.
RATED_VOLTS = 10_000.0
SOURCE_STIFFNESS = 1e12  # short-circuit power over base power
TOLERANCE_PU = 1e-10  # far below what any instrument resolves
MAX_ITERATIONS = 50  # Newton-Raphson needs under ten, unless there is no solution


class PowerFlow:
    def __init__(self, plant: PlantModel) -> None:
        self._plant = plant
        self._watts = plant.grid.base_mva * 1e6
        self._buses = plant.buses
        self._ids = count()
        self._input: dict[Any, Any] = {}
        self._build()
        self._model = PowerGridModel(self._input)

    def close(self) -> None:
        """It holds nothing but memory."""

    def wiring(self, instrument: Instrument) -> Wiring:
        return Wiring()

    def solve(
        self, conditions: Conditions, outputs: Mapping[int, complex], clock: float | None = None
    ) -> State | None:
        plant = self._plant
        closed = [row not in conditions.open_lines for row in plant.lines]
        loads = np.array([conditions.loads[bus] for bus in self._buses]) * self._watts
        made = np.array([outputs[row] for row in plant.units]) * self._watts
        held = self._input["source"]["u_ref"] + conditions.source_offset
        changes = {
            "source": {"u_ref": held},
            "generic_branch": {"from_status": closed, "to_status": closed},
            "shunt": {"status": [True] * len(self._buses) + closed},
            "sym_load": {"p_specified": loads.real, "q_specified": loads.imag},
            "sym_gen": {"p_specified": made.real, "q_specified": made.imag},
        }
        self._model.update(
            update_data={
                kind: _array("update", kind, {"id": self._input[kind]["id"], **columns})
                for kind, columns in changes.items()
            }
        )
        try:
            solved = self._model.calculate_power_flow(
                error_tolerance=TOLERANCE_PU, max_iterations=MAX_ITERATIONS
            )
        except PowerGridError:
            return None
        return self._state(solved, conditions, outputs)

    def optimum(
        self, conditions: Conditions, limits: Mapping[int, Generator]
    ) -> tuple[State | None, str]:
        grid = self.true_grid(conditions, limits).grid
        result = solve_grid(grid, Settings("newton"))
        if result.status == "not_converged":
            return None, result.status
        outputs = {g.row: complex(g.pg_mw, g.qg_mvar) / grid.base_mva for g in result.generators}
        return State({Place(bus.id): bus.vm for bus in result.buses}, outputs), result.status

    def true_grid(self, conditions: Conditions, limits: Mapping[int, Generator]) -> TrueGrid:
        """Of the buses that a source feeds."""
        plant = self._plant
        units = plant.generators(conditions.price) | dict(limits)
        closed = lines_by_bus(
            line for row, line in plant.lines.items() if row not in conditions.open_lines
        )
        near = {bus: [line.far_end(bus) for line in closed[bus]] for bus in self._buses}
        fed = breadth_first(plant.sources, near)
        views = tuple(
            view._replace(
                p_load=conditions.loads[view.id].real,
                q_load=conditions.loads[view.id].imag,
                v_min=view.v_min + conditions.source_offset * (view.id in plant.sources),
                v_max=view.v_max + conditions.source_offset * (view.id in plant.sources),
                generators=tuple(units[own.row] for own in view.generators),
                lines=closed[view.id],
            )
            for view in plant.grid.views
            if view.id in fed
        )
        return TrueGrid(replace(plant.grid, views=views), {row: row for row in limits})

    def _state(
        self, solved: Mapping[Any, Any], conditions: Conditions, outputs: Mapping[int, complex]
    ) -> State:
        plant, nodes = self._plant, solved["node"]
        voltages = zip(self._buses, nodes["u_pu"].tolist(), nodes["energized"], strict=True)
        vm = {bus: voltage for bus, voltage, live in voltages if live}
        shunts = self._powers(solved["shunt"])  # the buses', and then the lines'
        flows = {}
        if plant.lines:
            ends = zip(
                plant.lines.values(),
                self._powers(solved["generic_branch"], "_from"),
                self._powers(solved["generic_branch"], "_to"),
                shunts[len(self._buses) :],
                strict=True,
            )
            for line, sent, returned, excess in ends:
                flows[line.from_bus, line.row] = sent + excess
                flows[line.to_bus, line.row] = returned
        made = {row: outputs[row] for row, unit in plant.units.items() if unit.bus in vm}
        # A source's power comes from its bus's balance: so stiff a source's own current is noisy.
        drawn = np.add(self._powers(solved["sym_load"]), shunts[: len(self._buses)])
        supplied = {
            source.row: complex(drawn[self._buses.index(bus)])
            + sum(flow for (end, _), flow in flows.items() if end == bus)
            - sum(power for row, power in made.items() if plant.units[row].bus == bus)
            for bus, source in plant.sources.items()
        }
        injected = {Instrument(bus): -conditions.loads[bus] for bus in vm}
        injected |= {Instrument(bus, row): -flow for (bus, row), flow in flows.items() if bus in vm}
        injected |= {Instrument(plant.units[row].bus, None, row): own for row, own in made.items()}
        signals = {at: (Signal(vm[at.bus], power),) for at, power in injected.items()}
        return State({Place(bus): own for bus, own in vm.items()}, made | supplied, signals)

    def _powers(self, rows: Any, end: str = "") -> list[complex]:
        return list(((rows[f"p{end}"] + 1j * rows[f"q{end}"]) / self._watts).tolist())

    def _build(self) -> None:
        plant, ohms = self._plant, RATED_VOLTS**2 / self._watts
        views, lines = plant.grid.views, list(plant.lines.values())
        node = {bus: index for index, bus in enumerate(self._buses)}
        self._add("node", len(views), u_rated=RATED_VOLTS)
        self._add(
            "generic_branch",
            len(lines),
            from_node=[node[line.from_bus] for line in lines],
            to_node=[node[line.to_bus] for line in lines],
            from_status=1,
            to_status=1,
            r1=[line.r * ohms for line in lines],
            x1=[line.x * ohms for line in lines],
            g1=[2 * line.g_to / ohms for line in lines],
            b1=[2 * line.b_to / ohms for line in lines],
            k=[line.tap for line in lines],
            theta=[line.shift for line in lines],
            sn=0.0,
        )
        # A branch's two shunts are equal there, so any excess at the from end stands at the bus.
        admittances = [complex(view.g_shunt, view.b_shunt) for view in views]
        admittances += [
            complex(line.g_from - line.g_to, line.b_from - line.b_to) / line.tap**2
            for line in lines
        ]
        self._add(
            "shunt",
            len(admittances),
            node=[*node.values(), *(node[line.from_bus] for line in lines)],
            status=1,
            g1=np.real(admittances) / ohms,
            b1=np.imag(admittances) / ohms,
        )
        held = [view for view in views if view.id in plant.sources]
        self._add(
            "source",
            len(held),
            node=[node[view.id] for view in held],
            status=1,
            u_ref=[view.v_min for view in held],
            u_ref_angle=[view.reference_angle for view in held],
            sk=SOURCE_STIFFNESS * self._watts,
        )
        idle = {"status": 1, "type": 0, "p_specified": 0.0, "q_specified": 0.0}  # constant power
        self._add("sym_load", len(views), node=list(node.values()), **idle)
        self._add(
            "sym_gen", len(plant.units), node=[node[u.bus] for u in plant.units.values()], **idle
        )

    def _add(self, kind: str, size: int, **columns: Any) -> None:
        ids = [next(self._ids) for _ in range(size)]
        self._input[kind] = _array("input", kind, {"id": ids, **columns})


def _array(use: Any, kind: Any, columns: Mapping[str, Any]) -> Any:
    rows = initialize_array(use, kind, len(columns["id"]))
    for name, values in columns.items():
        rows[name] = values
    return rows
