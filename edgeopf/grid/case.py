"""A grid as its source states it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgeopf.grid.columns import Branch, Bus, BusType, Gen
from edgeopf.grid.store import Store

Matrix = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

_NOUNS = {"gen": "generator", "branch": "branch", "gencost": "cost row"}


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """MATPOWER's matrices in MW, MVAr, degrees and per-unit impedances, with every row kept.

    The matrices may be edited in place; they are validated each time the case is solved.
    """

    name: str
    base_mva: float
    bus: Matrix  # 13 columns or more
    gen: Matrix  # 10 or more
    branch: Matrix  # 13 or more
    gencost: Matrix | None = None
    bus_names: tuple[str, ...] = ()  # one for each row of `bus`, or none
    other_fields: Mapping[str, Any] = field(default_factory=dict)  # dcline, genfuel and so on

    # What a pandapower network says and no MATPOWER column holds.
    branch_shunts: Matrix | None = None  # per unit, beside BR_B: g_from, b_from, g_to, b_to
    rates_current: bool = False  # RATE_A is the current that carries it at 1 p.u.
    ties_power_factor: bool = True  # a dispatchable load's Q limit fixes its power factor

    # For messages. The mappings go by a matrix's name, and hold one entry for each row.
    source: str = ""
    line_numbers: Mapping[str, Sequence[int]] = field(default_factory=dict)
    elements: Mapping[str, Sequence[str]] = field(default_factory=dict)
    notices: tuple[str, ...] = ()

    # edgeopf's own limits, with one entry or row for each row of `gen`.
    gen_s_max: Matrix | None = None  # the apparent-power rating in MVA; 0 is none
    gen_capability: Matrix | None = None  # triples for a P + b Q <= c, padded with zeros

    # For plans alone. `mpc.storage` stays among the other fields.
    stores: tuple[Store, ...] = ()
    fixed_output: Matrix | None = None  # by bus: the MW and MVAr of units that PD and QD net off

    def __repr__(self) -> str:
        counts = f"{len(self.bus)} buses, {len(self.gen)} generators, {len(self.branch)} branches"
        return f"<Case {self.name!r}: {counts}>"

    def element(self, matrix: str, index: int) -> str:
        """Name a row as its user knows it: a bus by its label, the others by their row."""
        if index < len(names := self.elements.get(matrix, ())):
            return names[index]
        if matrix == "bus":
            return f"bus {self.bus[index, Bus.BUS_I]:.16g}"
        return f"{_NOUNS[matrix]} {index + 1}"

    def locate(self, matrix: str, index: int) -> str:
        """Name a row with its file and line, where those are known."""
        place = self.source or self.name
        if index < len(lines := self.line_numbers.get(matrix, ())):
            place += f", line {lines[index]}"
        return f"{place}: {self.element(matrix, index)}"

    def bus_rows(self, labels: Matrix) -> Indices:
        """Return the index in `bus` of each label's first row, or -1 for an unknown label."""
        known = self.bus[:, Bus.BUS_I]
        order = np.argsort(known, kind="stable")
        rows = order[np.searchsorted(known[order], labels).clip(max=len(known) - 1)]
        return np.where(known[rows] == labels, rows, -1)

    def in_service(self) -> tuple[Mask, Mask, Mask]:
        """Tell which buses, generators and branches are switched on, and on known buses."""
        buses = self.bus[:, Bus.BUS_TYPE] != BusType.NONE
        live = np.append(buses, False)  # an unknown bus has the index -1
        generators = live[self.bus_rows(self.gen[:, Gen.GEN_BUS])]
        branches = live[self.bus_rows(self.branch[:, : Branch.T_BUS + 1])].all(axis=1)
        generators &= self.gen[:, Gen.GEN_STATUS] > 0
        branches &= self.branch[:, Branch.BR_STATUS] != 0
        return buses, generators, branches
