"""MATPOWER's names for columns and codes, with columns counted from 1."""

from edgeopf.grid.columns import Branch, Bus, BusType, Gen, GenCost

MATPOWER_CONSTANTS = {c.name: c + 1 for kind in (Bus, Gen, Branch, GenCost) for c in kind}
MATPOWER_CONSTANTS |= {**BusType.__members__, "PW_LINEAR": 1, "POLYNOMIAL": 2}
# What MATPOWER's idx_ functions return, in their order, which is not always that of the columns.
INDEX_FUNCTIONS = {
    "idx_bus": [1, 2, 3, 4, *range(1, 18)],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_cost": [1, 2, *range(1, 6)],
}
