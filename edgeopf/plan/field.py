"""A case for nodes that plan: its batteries are generators, and its solar plants are marked."""

from dataclasses import replace

from edgeopf.grid import Case, Feeder, Grid
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.grid.storage import batteries_of, ramps_of, with_batteries
from edgeopf.node.equipment import Storage
from edgeopf.plan.conditions import solar_generators
from edgeopf.solver import prepare
from edgeopf.view import Settings


def field_grid(
    case: Case | Feeder, options: FeederOptions, final_charge: float | None = None
) -> Grid:
    """Each plan ends with the charge that the case states, or else at `final_charge` percent."""
    has_costs = isinstance(case, Feeder) or case.gencost is not None
    dispatched, stores = with_batteries(case)
    grid = prepare(dispatched, Settings(), options)
    reserves = {store.generator: store.energy_min / grid.base_mva for store in stores}
    batteries = {
        own.row: Storage(
            *(own.energy_max, reserves[own.row], own.final_energy),
            *(own.charge_efficiency, own.discharge_efficiency, own.idle_loss),
        )
        for own in batteries_of(grid, stores, final_charge)
    }
    notices = grid.notices
    if isinstance(dispatched, Case) and ramps_of(dispatched, grid):
        notices += ("nodes do not keep generators' ramp limits",)
    solar = frozenset(solar_generators(dispatched, grid, batteries, has_costs))
    return replace(grid, batteries=batteries, solar=solar, notices=notices)
