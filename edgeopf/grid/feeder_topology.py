"""Which sections of a feeder have a ground source."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from edgeopf.grid.feeder import Element, Feeder, Phasors
from edgeopf.grid.feeder_wiring import Wiring
from edgeopf.grid.islands import components

# A common-mode admittance below this share of an element's largest is charging or magnetising.
NEGLIGIBLE = 0.02


def grounded_buses(feeder: Feeder, wiring: Wiring, elements: Iterable[Element]) -> set[int]:
    """The buses whose voltage to ground is held by more than capacitance.

    Raise all conductors of a bus together. If current flows, and raising a neighbour too can stop
    it, as across a line, the two share a section. If nothing can stop it, as in a grounded wye
    with a delta behind it, the section has a ground source.
    """
    banks: dict[tuple[int, ...], list[Element]] = defaultdict(list)
    for element in elements:
        banks[tuple(sorted(wiring.buses_at(element.nodes)))].append(element)
    sources = {feeder.nodes[supply.nodes[0]].bus for supply in feeder.supplies}
    joined: list[tuple[int, int]] = []
    blocks: dict[int, list[tuple[int, Phasors]]] = defaultdict(list)  # by size, each with a bus
    for buses, bank in banks.items():
        if len(buses) == 2 and bank[0].kind == "line":
            joined.append((buses[0], buses[1]))
            continue
        common = wiring.common_mode(buses, bank)
        if len(buses) == 1:
            if common[0, 0].real > 0.5 or common[0, 0].imag < -0.5:  # and not a capacitor
                sources.add(buses[0])
            continue
        carrying = [i for i, own in enumerate(common.diagonal().tolist()) if abs(own) > NEGLIGIBLE]
        joined += [(buses[carrying[0]], buses[i]) for i in carrying[1:]]
        if carrying:
            block = common if len(carrying) == len(buses) else common[carrying][:, carrying]
            blocks[len(carrying)].append((buses[carrying[0]], block))
    for alike in blocks.values():
        least = np.linalg.svd([block for _, block in alike], compute_uv=False)[:, -1].tolist()
        sources.update(
            bus for (bus, _), size in zip(alike, least, strict=True) if size > NEGLIGIBLE
        )
    labels = components(len(feeder.buses), np.array(joined, dtype=np.intp))
    held = {labels[bus] for bus in sources}
    return {bus for bus, label in enumerate(labels) if label in held}
