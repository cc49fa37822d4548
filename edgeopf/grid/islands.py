"""The parts of a grid that closed branches join."""

from typing import NamedTuple

import numpy as np

from edgeopf.grid.case import Case, Indices, Mask
from edgeopf.grid.columns import Branch, Bus, BusType, Gen
from edgeopf.text import some_of


class Island(NamedTuple):
    """Each list holds indices of rows of `Case.bus`, in order of label."""

    buses: list[int]
    references: list[int]
    sources: list[int]  # buses with a generator in service
    has_load: bool

    def describe(self, case: Case) -> str:
        return "the island of " + some_of([case.element("bus", row) for row in self.buses])


def components(count: int, ends: Indices) -> list[int]:
    """Give each of `count` vertices the lowest vertex that the edges in `ends` join it to.

    Importing scipy for this would outlast most solves.
    """
    label, (start, end) = np.arange(count), ends.reshape(-1, 2).T
    while not np.array_equal(first := label[start], second := label[end]):
        np.minimum.at(label, np.maximum(first, second), np.minimum(first, second))
        while not np.array_equal(jumped := label[label], label):
            label = jumped
    return list(label.tolist())


def find_islands(case: Case) -> list[Island]:
    """Group the buses in service. A repeated label counts once."""
    buses, generators, branches = case.in_service()
    labels = case.bus[:, Bus.BUS_I]
    buses &= case.bus_rows(labels) == np.arange(len(labels))
    roots = components(len(labels), case.bus_rows(case.branch[branches, : Branch.T_BUS + 1]))
    members: dict[int, list[int]] = {}
    order = np.argsort(labels)
    for row in order[buses[order]].tolist():
        members.setdefault(roots[row], []).append(row)

    references = set(np.flatnonzero(case.bus[:, Bus.BUS_TYPE] == BusType.REF).tolist())
    at = case.bus_rows(case.gen[:, Gen.GEN_BUS])
    # At a reference bus, a unit that can only absorb is a grid connection for export.
    consumes = is_dispatchable_load(case) & (case.bus[at, Bus.BUS_TYPE] != BusType.REF)
    sources = set(at[generators & ~consumes].tolist())
    loaded = set(np.flatnonzero(case.bus[:, [Bus.PD, Bus.QD]].any(axis=1)).tolist())
    loaded.update(at[generators & consumes].tolist())
    return [
        Island(
            buses=rows,
            references=[row for row in rows if row in references],
            sources=[row for row in rows if row in sources],
            has_load=not loaded.isdisjoint(rows),
        )
        for rows in members.values()
    ]


def is_dispatchable_load(case: Case) -> Mask:
    consumes: Mask = (case.gen[:, Gen.PMIN] < 0) & (case.gen[:, Gen.PMAX] == 0)
    return consumes
