"""Which of a feeder's conductors a source reaches, and which sections have a ground source."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from edgeopf.grid.feeder import Element, Feeder, Phasors
from edgeopf.grid.islands import components
from edgeopf.view import GROUND

# A common-mode admittance below this share of an element's largest is charging or magnetising.
NEGLIGIBLE = 0.02


def energised(feeder: Feeder) -> set[int]:
    """The ground, and the nodes that elements and loads join to a source."""
    pairs = [leg for unit in feeder.demands for leg in unit.legs if leg[1] != GROUND]
    for element in feeder.elements:
        rows, columns = np.nonzero(element.admittance)
        nodes = element.nodes
        ends = zip(rows.tolist(), columns.tolist(), strict=True)
        pairs += [(nodes[row], nodes[column]) for row, column in ends if row < column]
    labels = components(len(feeder.nodes), np.array(pairs, dtype=np.intp))
    fed = {labels[node] for supply in feeder.supplies for node in supply.nodes}
    return {GROUND, *(node for node, label in enumerate(labels) if label in fed)}


def grounded_buses(feeder: Feeder, elements: Iterable[Element]) -> set[int]:
    """The buses whose voltage to ground is held by more than capacitance.

    Raise all conductors of a bus together. If current flows, and raising a neighbour too can stop
    it, as across a line, the two share a section. If nothing can stop it, as in a grounded wye
    with a delta behind it, the section has a ground source.
    """
    banks: dict[tuple[int, ...], list[Element]] = defaultdict(list)
    for element in elements:
        banks[tuple(sorted({feeder.nodes[node].bus for node in element.nodes}))].append(element)
    sources = {feeder.nodes[supply.nodes[0]].bus for supply in feeder.supplies}
    joined: list[tuple[int, int]] = []
    for buses, bank in banks.items():
        if len(buses) == 2 and bank[0].kind == "line":
            joined.append((buses[0], buses[1]))
            continue
        common = _common_mode(feeder, buses, bank)
        if len(buses) == 1:
            if common[0, 0].real > 0.5 or common[0, 0].imag < -0.5:  # and not a capacitor
                sources.add(buses[0])
            continue
        carrying = [i for i in range(len(buses)) if abs(common[i, i]) > NEGLIGIBLE]
        sizes = np.linalg.svd(common[np.ix_(carrying, carrying)], compute_uv=False)
        joined += [(buses[carrying[0]], buses[i]) for i in carrying[1:]]
        if carrying and sizes[-1] > NEGLIGIBLE:
            sources.add(buses[carrying[0]])
    labels = components(len(feeder.buses), np.array(joined, dtype=np.intp))
    held = {labels[bus] for bus in sources}
    return {bus for bus, label in enumerate(labels) if label in held}


def _common_mode(feeder: Feeder, buses: tuple[int, ...], bank: list[Element]) -> Phasors:
    """The admittances between whole buses, with each bus's scaled by its largest own one."""
    common, largest = np.zeros((len(buses), len(buses)), complex), np.zeros(len(buses))
    for element in bank:
        member = np.equal.outer(buses, [feeder.nodes[node].bus for node in element.nodes])
        common += member @ element.admittance @ member.T
        largest = np.maximum(largest, (member * np.abs(element.admittance.diagonal())).max(axis=1))
    scale = np.sqrt(np.where(largest > 0, largest, 1))
    common /= np.outer(scale, scale)
    return common
