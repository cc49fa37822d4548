"""Two- and three-winding transformers, as T circuits with their tap changers held in place."""

import cmath
from dataclasses import dataclass
from math import asin, copysign, degrees, radians, sqrt

from edgeopf.formats.pandapower.branches import rating
from edgeopf.formats.pandapower.circuit import Circuit, Link, Node, Section
from edgeopf.formats.pandapower.network import Element

WINDINGS = ("hv", "mv", "lv")


@dataclass
class _Plate:
    """A pair of windings. Impedance and admittance are per unit of `mva` and the rated voltages."""

    mva: float
    kv: list[float]  # at the from end and the to end
    shift_deg: float
    impedance: complex
    magnetising: complex = 0

    def apply_tap(self, end: int, factor: complex) -> None:
        self.kv[end] *= abs(factor)
        self.shift_deg += degrees(cmath.phase(factor)) * (-1 if end else 1)


def add_trafo(circuit: Circuit, trafo: Element) -> None:
    high, low = circuit.node(trafo, "hv_bus"), circuit.node(trafo, "lv_bus")
    if high is None or low is None:
        return
    mva, step = trafo.positive("sn_mva"), _table_step(circuit, trafo)
    plate = _Plate(
        mva,
        [trafo.positive("vn_hv_kv"), trafo.positive("vn_lv_kv")],
        trafo.number("shift_degree", 0),
        _short_circuit_impedance(step or trafo, ""),
        _magnetising(trafo, mva),
    )
    for changer, row in (("tap", step), ("tap2", None)):
        if (side := trafo.text(f"{changer}_side")) in ("hv", "lv"):
            plate.apply_tap(int(side == "lv"), _tap_factor(trafo, changer, row))
    section = _section(circuit, trafo, plate, (high, low))
    on = trafo.in_service and high.in_service and low.in_service
    closed = on and circuit.is_closed(trafo, "hv_bus"), on and circuit.is_closed(trafo, "lv_bus")
    circuit.links.append(Link(trafo, str(trafo), (high, low), closed, section))


def add_trafo3w(circuit: Circuit, trafo: Element) -> None:
    """Add three windings that meet at a star point, which has the high side's voltage."""
    nodes = [node for side in WINDINGS if (node := circuit.node(trafo, f"{side}_bus"))]
    if len(nodes) < len(WINDINGS):
        return
    star, step = circuit.inner_node(trafo, nodes[0].kv), _table_step(circuit, trafo)
    sizes = [trafo.positive(f"sn_{side}_mva") for side in WINDINGS]
    # Per MVA, between hv and mv, mv and lv, lv and hv. Each is stated for the smaller winding.
    pairs = [
        _short_circuit_impedance(step or trafo, f"_{side}") / min(sizes[i], sizes[(i + 1) % 3])
        for i, side in enumerate(WINDINGS)
    ]
    for i, (side, node, mva) in enumerate(zip(WINDINGS, nodes, sizes, strict=True)):
        plate = _Plate(
            mva,
            [trafo.positive("vn_hv_kv"), trafo.positive(f"vn_{side}_kv")],
            trafo.number(f"shift_{side}_degree", 0) if i else 0.0,
            (sum(pairs) / 2 - pairs[(i + 1) % 3]) * mva,
        )
        if side == (trafo.text("loss_side") or "hv"):
            plate.magnetising = _magnetising(trafo, mva)
        if side == trafo.text("tap_side"):
            factor, outer_end = _tap_factor(trafo, "tap", step), int(i > 0)
            if trafo.flag("tap_at_star_point"):
                plate.apply_tap(1 - outer_end, 1 / factor)
            else:
                plate.apply_tap(outer_end, factor)
        on = trafo.in_service and node.in_service
        outer = on and circuit.is_closed(trafo, f"{side}_bus")
        ends, closed = ((star, node), (on, outer)) if i else ((node, star), (outer, on))
        section = _section(circuit, trafo, plate, ends)
        circuit.links.append(Link(trafo, f"the {side} winding of {trafo}", ends, closed, section))
    if trafo.text("loss_side") not in ("", *WINDINGS):
        circuit.remark("iron losses are left out, as loss_side is not hv, mv or lv", trafo)


def _short_circuit_impedance(data: Element, winding: str) -> complex:
    size, real = data.number(f"vk{winding}_percent"), data.number(f"vkr{winding}_percent", 0)
    if abs(real) > abs(size):
        data.complain(f"vkr{winding}_percent {real:g} is above vk{winding}_percent {size:g}")
        return 1j
    return complex(real, copysign(sqrt(size**2 - real**2), size)) / 100


def _magnetising(trafo: Element, mva: float) -> complex:
    loss, size = trafo.number("pfe_kw", 0) / 1000 / mva, trafo.number("i0_percent", 0) / 100
    return complex(loss, -sqrt(max(size**2 - loss**2, 0)))


def _table_step(circuit: Circuit, trafo: Element) -> Element | None:
    """Return the characteristic's row for the tap position, if the transformer has a table."""
    if trafo.flag("tap_dependent_impedance"):
        trafo.complain("tap_dependent_impedance is not modelled: use tap_dependency_table")
    if not trafo.flag("tap_dependency_table"):
        return None
    return circuit.network.characteristic("trafo_characteristic_table", trafo, "tap_pos")


def _tap_factor(trafo: Element, changer: str, step: Element | None) -> complex:
    """Return the complex factor by which a tap changer moves its winding's rated voltage."""
    if step:
        return cmath.rect(step.positive("voltage_ratio"), radians(step.number("angle_deg", 0)))
    if not (trafo.has(f"{changer}_pos") and trafo.has(f"{changer}_neutral")):
        return 1
    steps = trafo.number(f"{changer}_pos") - trafo.number(f"{changer}_neutral")
    change = steps * trafo.number(f"{changer}_step_percent", 0) / 100
    angle = radians(trafo.number(f"{changer}_step_degree", 0))
    kind = trafo.text(f"{changer}_changer_type")
    if f"{changer}_changer_type" not in trafo.values:  # before pandapower 3
        kind = "Ideal" if trafo.flag(f"{changer}_phase_shifter") else "Ratio"
    if kind in ("Ratio", "Symmetrical"):
        return 1 + cmath.rect(change, angle)
    if kind != "Ideal":
        return 1
    if change and angle:
        trafo.complain("an ideal phase shifter has a step in degrees or in percent, not both")
    return cmath.rect(1, steps * angle if angle else 2 * asin(change / 2))


def _section(circuit: Circuit, trafo: Element, plate: _Plate, ends: tuple[Node, Node]) -> Section:
    """Refer the T circuit to the buses' voltages, and turn it into a pi section."""
    mva = plate.mva * trafo.positive("parallel", 1)
    scale = (plate.kv[1] / ends[1].kv) ** 2 * circuit.base_mva / mva
    series, magnetising = plate.impedance * scale, plate.magnetising / scale
    first = complex(
        series.real * trafo.number("leakage_resistance_ratio_hv", 0.5),
        series.imag * trafo.number("leakage_reactance_ratio_hv", 0.5),
    )
    second = series - first
    impedance = series + first * second * magnetising
    per_leg = magnetising / impedance if impedance else 0
    tap = plate.kv[0] / plate.kv[1] * ends[1].kv / ends[0].kv
    shunts = (second * per_leg, first * per_leg)
    return Section(impedance, shunts, tap, plate.shift_deg, rating(trafo, plate.mva), plate.kv[1])
