"""The figures of one moment: as the plant has them, without control, and at the optimum."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

from edgeopf.grid.costs import cost_at
from edgeopf.node.devices.driver import Ratings
from edgeopf.node.devices.safety import narrow, pin
from edgeopf.view import Generator
from firmware_sim.devices.personalities import INVERTERS
from firmware_sim.plant.model import InverterModel, PlantModel, own_output
from firmware_sim.plant.state import Conditions, Place, State


class Sample(NamedTuple):
    vm: Mapping[Place, float]  # where a source feeds
    max_voltage_pu: float
    min_voltage_pu: float
    voltage_excess_pu: float  # the most by which a voltage is outside its band
    cost_per_hour: float
    solar_mw: float
    curtailed_mw: float
    unserved_mw: float
    measured_excess_pu: float = 0.0  # of the voltages that an instrument is on
    unmeasured_excess_pu: float = 0.0
    tap_moves: int = 0  # since the run began
    capacitor_moves: int = 0
    taps: Mapping[str, float] = MappingProxyType({})
    capacitors: Mapping[str, int] = MappingProxyType({})

    @property
    def phases(self) -> dict[str, tuple[float, float]]:
        """The lowest and the highest voltage of each phase, or pair of phases."""
        names = sorted({place.phase for place in self.vm if place.nodes})
        seen = {name: [vm for at, vm in self.vm.items() if at.phase == name] for name in names}
        return {name: (min(own), max(own)) for name, own in seen.items()}


def sample(
    plant: PlantModel,
    conditions: Conditions,
    state: State | None,
    is_measured: Callable[[Place], bool],
) -> Sample | None:
    if state is None or not state.vm:
        return None
    base, live = plant.grid.base_mva, {place.bus for place in state.vm}
    generators = plant.generators(conditions.price).values()
    solar = [row for row, unit in plant.units.items() if unit.solar and row in state.outputs]
    made = sum(state.outputs[row].real for row in solar)
    sunlit = sum(min(conditions.available[row], plant.units[row].rating) for row in solar)
    excess = {True: 0.0, False: 0.0}
    for place, vm in state.vm.items():
        if band := plant.bands.get(place.bus):
            measured = is_measured(place)
            excess[measured] = max(excess[measured], band[0] - vm, vm - band[1])
    return Sample(
        state.vm,
        max(state.vm.values()),
        min(state.vm.values()),
        max(excess.values()),
        sum(_cost(own, state.outputs[own.row]) for own in generators if own.row in state.outputs),
        made * base,
        max(sunlit - made, 0.0) * base,
        sum(max(s.real, 0.0) for bus, s in conditions.loads.items() if bus not in live) * base,
        excess[True],
        excess[False],
        state.tap_moves,
        state.capacitor_moves,
        state.taps,
        state.capacitors,
    )


def _cost(unit: Generator, output: complex) -> float:
    return cost_at(unit.cost_p, output.real) + cost_at(unit.cost_q, output.imag)


def own_outputs(plant: PlantModel, conditions: Conditions) -> dict[int, complex]:
    """Every inverter under its own control."""
    return {row: own_output(unit, conditions.available[row]) for row, unit in plant.units.items()}


def true_limits(
    plant: PlantModel,
    conditions: Conditions,
    fixed: Mapping[int, complex] = MappingProxyType({}),
    stored: Mapping[int, float] = MappingProxyType({}),
) -> dict[int, Generator]:
    """What each inverter can be made to give. `fixed` has the outputs of those that cannot.

    `stored` has the active powers of batteries, which one step alone cannot choose.
    """

    def limited(row: int, unit: InverterModel) -> Generator:
        available = conditions.available[row]
        if row in fixed:
            return pin(unit.generator, fixed[row].real, fixed[row].imag)
        if not unit.store and INVERTERS[unit.personality].sleeps and available <= 0:
            return pin(unit.generator, 0.0, 0.0)
        own = own_output(unit, available)
        return pin(
            narrow(unit.generator, Ratings(s_max=unit.rating), available),
            stored.get(row) if "p" in unit.axes else own.real,
            None if "q" in unit.axes else own.imag,
        )

    return {row: limited(row, unit) for row, unit in plant.units.items()}
