"""The circuit that a network's elements add up to. Its bus labels are pandapower's indices."""

import cmath
from dataclasses import dataclass, field
from math import inf, radians

import numpy as np

from edgeopf.formats.pandapower.network import Element, NetTables
from edgeopf.grid.islands import components

FREE_BAND = (0.0, 2.0)  # pandapower's stand-in for missing voltage limits


@dataclass(eq=False)
class Node:
    """Buses that closed switches join, or a point inside an element."""

    label: int
    title: str
    name: str
    kv: float
    in_service: bool
    v_min: float = FREE_BAND[0]
    v_max: float = FREE_BAND[1]
    held_at: float | None = None  # overrides the band
    reference_deg: float | None = None


@dataclass
class Section:
    """A pi section in per unit, behind an ideal transformer at its from end."""

    impedance: complex
    shunts: tuple[complex, complex] = (0, 0)
    tap: float = 1.0
    shift_deg: float = 0.0
    rating_mva: float = 0.0  # the current limit at 1 p.u.; 0 is none
    far_kv: float = 0.0  # of a transformer: its to winding's voltage, at the tap

    def admittances(self) -> tuple[tuple[complex, complex], tuple[complex, complex]]:
        """Return Y, for which the currents into the two ends are Y V."""
        series, ratio = 1 / self.impedance, cmath.rect(self.tap, radians(self.shift_deg))
        return (
            ((series + self.shunts[0]) / self.tap**2, -series / ratio.conjugate()),
            (-series / ratio, series + self.shunts[1]),
        )


@dataclass
class Link:
    """A line, an impedance, a switch or one winding of a transformer."""

    element: Element
    title: str
    ends: tuple[Node, Node]
    closed: tuple[bool, bool]
    section: Section

    @property
    def joins(self) -> bool:
        return all(self.closed) and self.ends[0] is not self.ends[1]

    def as_stub(self) -> tuple[Node, list[complex], list[complex]] | None:
        """If one node alone feeds it: that node, and each end's voltage and current at 1 p.u."""
        if self.joins or not any(self.closed) or not self.section.impedance:
            return None
        y, near = self.section.admittances(), self.closed.index(True)
        volts: list[complex] = [1, 1]
        if not self.closed[far := 1 - near]:
            volts[far] = -y[far][near] / y[far][far]
        currents = [
            (row[0] * volts[0] + row[1] * volts[1]) * closed
            for row, closed in zip(y, self.closed, strict=True)
        ]
        return self.ends[near], volts, currents


@dataclass
class Demand:
    """What an element draws, in MVA: a constant part, and a part that goes with |V| squared."""

    element: Element
    node: Node
    constant: complex = 0
    at_unit_voltage: complex = 0


@dataclass
class Unit:
    """An element that the solver dispatches. Its limits count generation as positive."""

    element: Element
    node: Node
    power: complex
    p_limits: tuple[float, float]
    q_limits: tuple[float, float] = (-inf, inf)
    s_max: float = inf
    capability: list[float] = field(default_factory=list)  # triples for a P + b Q <= c


@dataclass
class Circuit:
    network: NetTables
    base_mva: float
    nodes: list[Node] = field(default_factory=list)
    node_of: dict[int, Node] = field(default_factory=dict)  # by bus index
    links: list[Link] = field(default_factory=list)
    demands: list[Demand] = field(default_factory=list)
    units: list[Unit] = field(default_factory=list)
    open_ends: set[tuple[Element, int]] = field(default_factory=set)  # a branch and a bus index
    remarks: dict[str, list[str]] = field(default_factory=dict)
    next_label: int = 0

    def remark(self, text: str, subject: object) -> None:
        """Add a name to the notice with this text."""
        self.remarks.setdefault(text, []).append(str(subject))

    def node(self, element: Element, column: str = "bus") -> Node | None:
        bus = self.network.find("bus", element, column)
        return self.node_of[bus.index] if bus else None

    def is_closed(self, element: Element, column: str) -> bool:
        """Tell whether a branch is connected to the bus that the column names."""
        index = element.values[column]
        return self.node_of[index].in_service and (element, index) not in self.open_ends

    def inner_node(self, element: Element, kv: float) -> Node:
        title = f"the inner point of {element}"
        self.nodes.append(Node(self.next_label, title, title, kv, element.in_service))
        self.next_label += 1
        return self.nodes[-1]

    def groups(self, pairs: list[tuple[Node, Node]]) -> dict[Node, Node]:
        """Map each node to the first one that the pairs join it to."""
        position = {node: i for i, node in enumerate(self.nodes)}
        ends = np.array([[position[node] for node in pair] for pair in pairs], dtype=np.intp)
        roots = components(len(self.nodes), ends)
        return {node: self.nodes[root] for node, root in zip(self.nodes, roots, strict=True)}
