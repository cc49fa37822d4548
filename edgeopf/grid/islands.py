"""The parts of a grid that closed branches join."""

from typing import NamedTuple

import numpy as np

from edgeopf.grid.case import Case, Indices, Mask
from edgeopf.grid.columns import Gen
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


def is_dispatchable_load(case: Case) -> Mask:
    consumes: Mask = (case.gen[:, Gen.PMIN] < 0) & (case.gen[:, Gen.PMAX] == 0)
    return consumes
