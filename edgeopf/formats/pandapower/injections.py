"""The elements that sit at one bus. Each function is given one in service, and its node."""

from math import inf, sqrt

from edgeopf.formats.pandapower.circuit import Circuit, Demand, Link, Node, Section, Unit
from edgeopf.formats.pandapower.curves import curve_of
from edgeopf.formats.pandapower.network import Element

GENERATING = ("ext_grid", "gen", "sgen", "asymmetric_sgen")  # the others count load as positive
UNITS = (*GENERATING, "storage")  # the others are loads
ADDED_UP = "without --unbalanced, the three phases are added up, and taken as balanced"
_VOLTAGE_DEPENDENCE = [f"const_{kind}{part}_percent" for kind in "zi" for part in ("", "_p", "_q")]


def _limits(element: Element, quantity: str) -> tuple[float, float]:
    return element.limit(f"min_{quantity}", -inf), element.limit(f"max_{quantity}", inf)


def _unit(circuit: Circuit, element: Element, node: Node, power: complex) -> Unit:
    p, q = _limits(element, "p_mw"), _limits(element, "q_mvar")
    for quantity, (low, high) in (("p_mw", p), ("q_mvar", q)):
        if low > high:
            element.complain(
                f"crossed limits: min_{quantity} {low:g} is above max_{quantity} {high:g}"
            )
            p = q = (-inf, inf)
    if element.table not in GENERATING:
        power, p, q = -power, (-p[1], -p[0]), (-q[1], -q[0])
    if (s_max := element.limit("max_s_mva", inf)) <= 0:
        element.complain(f"max_s_mva is {s_max:g}, but must be positive, or NaN for no rating")
        s_max = inf
    circuit.units.append(Unit(element, node, power, p, q, s_max))
    return circuit.units[-1]


def _hold_voltage(element: Element, node: Node) -> None:
    voltage = element.positive("vm_pu", 1)
    if node.held_at is not None and abs(node.held_at - voltage) > 1e-8:
        element.complain(f"it holds {voltage:g} p.u., where another element holds {node.held_at:g}")
    node.held_at = voltage


def add_ext_grid(circuit: Circuit, grid: Element, node: Node) -> None:
    _unit(circuit, grid, node, 0)
    node.reference_deg = grid.number("va_degree", 0)
    if not grid.flag("controllable"):
        _hold_voltage(grid, node)


def add_gen(circuit: Circuit, gen: Element, node: Node) -> None:
    unit = _unit(circuit, gen, node, gen.number("p_mw", 0) * gen.number("scaling", 1))
    low, high = _limits(gen, "vm_pu")
    node.v_min, node.v_max = max(node.v_min, low), min(node.v_max, high)
    if gen.flag("slack") and node.reference_deg is None:
        node.reference_deg = 0.0
    if not gen.flag("controllable", True):
        power = gen.number("p_mw") * gen.number("scaling", 1)
        unit.p_limits = (power, power)
        _hold_voltage(gen, node)
    if curve := curve_of(circuit.network, gen):
        curve.confine(unit)


def add_pq_element(circuit: Circuit, element: Element, node: Node) -> None:
    """Add a load, a static generator or a storage unit."""
    if any(element.number(column, 0) for column in _VOLTAGE_DEPENDENCE):
        circuit.remark("voltage-dependent loads are taken as constant power", element)
    scaling = element.number("scaling", 1)
    curve = curve_of(circuit.network, element) if element.table == "sgen" else None
    if element.flag("controllable"):
        power = complex(element.number("p_mw", 0), element.number("q_mvar", 0))
        unit = _unit(circuit, element, node, power * scaling)
        if curve:
            curve.confine(unit)
        return
    p, q = element.number("p_mw"), element.number("q_mvar")
    if element.table == "sgen":
        q_limits = curve.limits_at(p) if curve else _limits(element, "q_mvar")
        p = -_clipped(circuit, element, "p_mw", _limits(element, "p_mw"))
        q = -_clipped(circuit, element, "q_mvar", q_limits)
    if abs(complex(p, q) * scaling) > element.limit("max_s_mva", inf):
        circuit.remark("not controllable, and left above max_s_mva", element)
    circuit.demands.append(Demand(element, node, complex(p, q) * scaling))


def _clipped(circuit: Circuit, sgen: Element, quantity: str, limits: tuple[float, float]) -> float:
    value, (low, high) = sgen.number(quantity), limits
    if not low <= value <= high:
        circuit.remark(f"{quantity} is not controllable, and is cut to its limits", sgen)
    return min(max(value, low), high)


def phase_powers(element: Element) -> list[complex]:
    """What an asymmetric element draws on each phase, in MVA."""
    factor = element.number("scaling", 1) * (-1 if element.table in GENERATING else 1)
    return [
        factor * complex(element.number(f"p_{x}_mw"), element.number(f"q_{x}_mvar")) for x in "abc"
    ]


def add_asymmetric(circuit: Circuit, element: Element, node: Node) -> None:
    circuit.demands.append(Demand(element, node, sum(phase_powers(element))))
    circuit.remark(ADDED_UP, element)


def add_motor(circuit: Circuit, motor: Element, node: Node) -> None:
    share = motor.number("loading_percent", 100) / motor.positive("efficiency_percent", 100)
    p = motor.number("pn_mech_mw") * share * motor.number("scaling", 1)
    if (cos_phi := motor.positive("cos_phi")) > 1:
        motor.complain(f"cos_phi is {cos_phi:g}, but must be at most 1")
        return
    circuit.demands.append(Demand(motor, node, complex(p, abs(p) * sqrt(cos_phi**-2 - 1))))


def add_shunt(circuit: Circuit, shunt: Element, node: Node) -> None:
    data, steps = shunt, shunt.number("step", 1)
    if shunt.flag("step_dependency_table"):
        row = circuit.network.characteristic("shunt_characteristic_table", shunt, "step")
        data, steps = row or shunt, 1
    power = complex(data.number("p_mw", 0), data.number("q_mvar")) * steps
    scale = (node.kv / shunt.positive("vn_kv", node.kv)) ** 2
    circuit.demands.append(Demand(shunt, node, at_unit_voltage=power * scale))


def add_ward(circuit: Circuit, ward: Element, node: Node) -> None:
    constant = complex(ward.number("ps_mw"), ward.number("qs_mvar"))
    varying = complex(ward.number("pz_mw"), ward.number("qz_mvar"))
    circuit.demands.append(Demand(ward, node, constant, varying))


def add_xward(circuit: Circuit, ward: Element, node: Node) -> None:
    """Add a ward, and behind its impedance a source of reactive power at a fixed voltage."""
    add_ward(circuit, ward, node)
    inner = circuit.inner_node(ward, node.kv)
    _hold_voltage(ward, inner)
    circuit.units.append(Unit(ward, inner, 0, (0, 0)))
    ohm = complex(ward.number("r_ohm"), ward.number("x_ohm"))
    section = Section(ohm * circuit.base_mva / node.kv**2)
    circuit.links.append(Link(ward, str(ward), (node, inner), (True, True), section))


ADDERS = {
    "ext_grid": add_ext_grid,
    "gen": add_gen,
    **dict.fromkeys(("sgen", "load", "storage"), add_pq_element),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), add_asymmetric),
    "motor": add_motor,
    "shunt": add_shunt,
    "ward": add_ward,
    "xward": add_xward,
}
