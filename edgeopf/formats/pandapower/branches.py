"""Buses, switches, lines and impedances."""

from math import hypot, inf, pi, sqrt

from edgeopf.formats.pandapower.circuit import FREE_BAND, Circuit, Link, Node, Section
from edgeopf.formats.pandapower.network import Element

SWITCHED_TABLES = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_BUS_COLUMNS = ("from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_SWITCH_R_PER_X = 2  # pandapower's default


def add_bus(circuit: Circuit, bus: Element) -> None:
    node = Node(bus.index, str(bus), bus.name, bus.positive("vn_kv"), bus.in_service)
    node.v_min = bus.limit("min_vm_pu", FREE_BAND[0])
    node.v_max = bus.limit("max_vm_pu", FREE_BAND[1])
    circuit.nodes.append(node)
    circuit.node_of[bus.index] = node
    circuit.next_label = max(circuit.next_label, bus.index + 1)


def add_switches(circuit: Circuit) -> None:
    """Merge the buses that ideal switches join, and note where branches are open."""
    ideal, resistive = [], []
    for switch in circuit.network.all("switch"):
        if (table := SWITCHED_TABLES.get(switch.text("et"))) is None:
            switch.complain("et must be b, l, t or t3")
            continue
        near, other = circuit.node(switch), circuit.network.find(table, switch, "element")
        if near is None or other is None:
            continue
        closed = switch.flag("closed", True)
        if closed and switch.limit("in_ka", inf) < inf:
            circuit.remark("the rated current of a switch is not enforced", switch)
        if table != "bus":
            if near.label not in [other.values.get(column) for column in _BUS_COLUMNS]:
                switch.complain(f"{other} does not end at bus {near.label}")
            if not closed:
                circuit.open_ends.add((other, near.label))
        elif closed and near.in_service and (far := circuit.node_of[other.index]).in_service:
            if switch.number("z_ohm", 0) > 0:
                resistive.append(switch)
            elif abs(near.kv - far.kv) > 1e-9 * near.kv:
                switch.complain(f"it joins buses of {near.kv:g} kV and {far.kv:g} kV")
            else:
                ideal.append((near, far))
    _merge(circuit, ideal)
    for switch in resistive:
        ends = circuit.node_of[switch.values["bus"]], circuit.node_of[switch.values["element"]]
        size = switch.number("z_ohm") * circuit.base_mva / ends[0].kv ** 2
        impedance = size * complex(_SWITCH_R_PER_X, 1) / hypot(_SWITCH_R_PER_X, 1)
        circuit.links.append(Link(switch, str(switch), ends, (True, True), Section(impedance)))


def _merge(circuit: Circuit, pairs: list[tuple[Node, Node]]) -> None:
    """Keep the first bus of each group, with the narrowest of their voltage bands."""
    groups = circuit.groups(pairs)
    for node, first in groups.items():
        if node is not first:
            first.v_min, first.v_max = max(first.v_min, node.v_min), min(first.v_max, node.v_max)
            circuit.node_of[node.label] = first
            circuit.remark("closed switches merge buses", f"{node.label} into {first.label}")
    circuit.nodes = [node for node, first in groups.items() if node is first]


def add_line(circuit: Circuit, line: Element) -> None:
    start, end = circuit.node(line, "from_bus"), circuit.node(line, "to_bus")
    if start is None or end is None:
        return
    base_ohm = start.kv**2 / circuit.base_mva
    length, parallel = line.number("length_km"), line.positive("parallel", 1)
    ohm_per_km = complex(line.number("r_ohm_per_km"), line.number("x_ohm_per_km"))
    farad_per_km = 1e-9 * line.number("c_nf_per_km", 0)
    omega = 2 * pi * circuit.network.settings.positive("f_hz", 50)
    siemens_per_km = complex(1e-6 * line.number("g_us_per_km", 0), omega * farad_per_km)
    shunt = siemens_per_km * length * parallel * base_ohm / 2
    section = Section(ohm_per_km * length / parallel / base_ohm, (shunt, shunt))
    section.rating_mva = rating(line, sqrt(3) * start.kv * line.limit("max_i_ka", inf))
    closed = [line.in_service and circuit.is_closed(line, c) for c in ("from_bus", "to_bus")]
    circuit.links.append(Link(line, str(line), (start, end), (closed[0], closed[1]), section))


def rating(element: Element, nominal_mva: float) -> float:
    """Return the allowed share of a nominal rating; without max_loading_percent, no limit."""
    share = element.limit("max_loading_percent", inf) / 100
    allowed = share * nominal_mva * element.positive("df", 1) * element.positive("parallel", 1)
    return allowed if allowed < inf else 0.0


def add_impedance(circuit: Circuit, element: Element) -> None:
    start, end = circuit.node(element, "from_bus"), circuit.node(element, "to_bus")
    if start is None or end is None:
        return
    forward = complex(element.number("rft_pu"), element.number("xft_pu"))
    back = complex(element.number("rtf_pu", forward.real), element.number("xtf_pu", forward.imag))
    closed = element.in_service and start.in_service and end.in_service
    if closed and abs(forward - back) > 1e-9 * abs(forward):
        element.complain("an impedance that differs by direction is not modelled")
    own_mva = element.positive("sn_mva")
    scale = own_mva / circuit.base_mva
    at_start = complex(element.number("gf_pu", 0), element.number("bf_pu", 0))
    at_end = complex(element.number("gt_pu", 0), element.number("bt_pu", 0))
    section = Section(forward / scale, (at_start * scale, at_end * scale), rating_mva=own_mva)
    circuit.links.append(Link(element, str(element), (start, end), (closed, closed), section))
