"""Guesses at a slip in units, for a grid that could not be solved."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from edgeopf.grid.case import Mask
from edgeopf.grid.check_network import Network, Reals, column

# A true shortage is a matter of percent. Loads typed in kW are a thousand times too large, and a
# source is often rated at tens of times its load.
DWARFS = 5
# In p.u. The estimate reaches 1 on PGLib-OPF's most congested grids, which can be solved.
ABSURD_DROP = 1.2


def unit_hints(network: Network, base_mva: float) -> list[str]:
    """Say so if the load dwarfs every source, or the impedances are absurd for the load."""
    limits = np.minimum(column(network.generators, "p_max"), column(network.generators, "s_max"))
    capacity = np.zeros(network.size)
    np.add.at(capacity, network.generator_bus, limits.clip(min=0))
    loads, capacities = network.island_sums(network.load.real), network.island_sums(capacity)
    for island in np.flatnonzero((loads > DWARFS * capacities) & (capacities > 0))[:1]:
        return [
            f"the island of bus {network.ids[network.held[island]]} has "
            f"{loads[island] * base_mva:,.6g} MW of load, and generators for only "
            f"{capacities[island] * base_mva:,.6g} MW: are the loads in kW? They must be in MW"
        ]
    drops = _voltage_drops(network, is_feeder=capacity[network.held] >= loads)
    if drops[worst := np.argmax(drops)] > ABSURD_DROP:
        return [
            f"the loads would drop about {drops[worst]:,.2g} p.u. of voltage on the way to bus "
            f"{network.ids[worst]}: are the impedances in ohms, or the loads in kW? A MATPOWER "
            "case needs per unit, which is ohms times baseMVA over baseKV squared, and MW"
        ]
    return []


def _voltage_drops(network: Network, is_feeder: Mask) -> Reals:
    """Estimate |Z| |S| from each bus to the sources that hold the voltage.

    In an island whose reference bus can carry all the load, that bus alone does.
    """
    free = np.ones(network.size, dtype=bool)
    free[network.generator_bus] = is_feeder[network.island[network.generator_bus]]
    free[network.held] = False
    drops = np.zeros(network.size)
    if free.any():
        shape = network.size, network.size
        links = sparse.csr_array((abs(network.series), (network.start, network.end)), shape=shape)
        links += links.T
        laplacian = (sparse.diags_array(links.sum(axis=1)) - links).tocsr()[free][:, free]
        with suppress(RuntimeError):  # admittances so far apart that it is singular in rounding
            drops[free] = splu(laplacian.tocsc()).solve(abs(network.load[free]))
    return np.nan_to_num(drops)
