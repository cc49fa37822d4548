"""The figures of one moment: as the plant has them, without control, and at the optimum."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from edgeopf.fleet.provision.areas import breadth_first
from edgeopf.node.devices.driver import Ratings
from edgeopf.node.devices.safety import narrow, pin
from edgeopf.result.assembly import cost_at
from edgeopf.solver import solve_grid
from edgeopf.view import Generator, Settings, View
from firmware_sim.devices.personalities import INVERTERS
from firmware_sim.plant.model import Conditions, PlantModel, own_output
from firmware_sim.plant.power_flow import PowerFlow, State


class Sample(NamedTuple):
    vm: Mapping[int, float]  # of the buses that a source feeds
    max_voltage_pu: float
    min_voltage_pu: float
    voltage_excess_pu: float  # the most by which a voltage is outside its band
    cost_per_hour: float
    solar_mw: float
    curtailed_mw: float
    unserved_mw: float


def sample(plant: PlantModel, conditions: Conditions, state: State | None) -> Sample | None:
    if state is None:
        return None
    base, live = plant.grid.base_mva, [view for view in plant.grid.views if view.id in state.vm]
    solar = [row for row, unit in plant.units.items() if unit.solar and row in state.outputs]
    made = sum(state.outputs[row].real for row in solar)
    sunlit = sum(min(conditions.available[row], plant.units[row].rating) for row in solar)
    held = plant.sources
    excess = [
        max(state.vm[v.id] - v.v_max, v.v_min - state.vm[v.id]) for v in live if v.id not in held
    ]
    return Sample(
        state.vm,
        max(state.vm.values()),
        min(state.vm.values()),
        max([0.0, *excess]),
        sum(_cost(unit, state.outputs[unit.row]) for view in live for unit in view.generators),
        made * base,
        max(sunlit - made, 0.0) * base,
        sum(max(s.real, 0.0) for bus, s in conditions.loads.items() if bus not in state.vm) * base,
    )


def _cost(unit: Generator, output: complex) -> float:
    return cost_at(unit.cost_p, output.real) + cost_at(unit.cost_q, output.imag)


def uncontrolled(plant: PlantModel, power_flow: PowerFlow, conditions: Conditions) -> Sample | None:
    """Every inverter under its own control."""
    outputs = {row: own_output(u, conditions.available[row]) for row, u in plant.units.items()}
    return sample(plant, conditions, power_flow.solve(conditions, outputs))


def ideal(
    plant: PlantModel, conditions: Conditions, fixed: Mapping[int, complex] | None = None
) -> tuple[Sample | None, str]:
    """The true plant's OPF in this process, and its status. `fixed` has outputs by row."""
    base, outputs = plant.grid.base_mva, fixed or {}

    def unit(own: Generator) -> Generator:
        point = outputs.get(own.row)
        return own if point is None else pin(own, point.real, point.imag)

    views = tuple(
        view._replace(generators=tuple(map(unit, view.generators)))
        for view in true_views(plant, conditions)
    )
    result = solve_grid(replace(plant.grid, views=views), Settings("newton"))
    if result.status == "not_converged":
        return None, result.status
    state = State(
        {bus.id: bus.vm for bus in result.buses},
        {unit.row: complex(unit.pg_mw, unit.qg_mvar) / base for unit in result.generators},
        {},
    )
    return sample(plant, conditions, state), result.status


def true_views(plant: PlantModel, conditions: Conditions) -> tuple[View, ...]:
    """The buses that a source feeds, with no instrument between the facts and the solver."""
    lines_at = {
        bus: [line for line in plant.lines_at(bus) if line.row not in conditions.open_lines]
        for bus in plant.buses
    }
    near = {bus: [line.far_end(bus) for line in lines] for bus, lines in lines_at.items()}
    fed = breadth_first(plant.sources, near)

    def limited(generator: Generator) -> Generator:
        if (unit := plant.units.get(generator.row)) is None:
            return generator
        available = conditions.available[generator.row]
        own = own_output(unit, available)
        if INVERTERS[unit.personality].sleeps and available <= 0:
            return pin(generator, 0.0, 0.0)
        return pin(
            narrow(generator, Ratings(s_max=unit.rating), available),
            None if "p" in unit.axes else own.real,
            None if "q" in unit.axes else own.imag,
        )

    return tuple(
        view._replace(
            p_load=conditions.loads[view.id].real,
            q_load=conditions.loads[view.id].imag,
            v_min=view.v_min + conditions.source_offset * (view.id in plant.sources),
            v_max=view.v_max + conditions.source_offset * (view.id in plant.sources),
            generators=tuple(map(limited, view.generators)),
            lines=tuple(lines_at[view.id]),
        )
        for view in plant.grid.views
        if view.id in fed
    )
