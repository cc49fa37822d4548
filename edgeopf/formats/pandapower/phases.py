"""A network as an unbalanced feeder, from the sequence data that `runpp_3ph` uses."""

import cmath
from math import copysign, hypot, inf, isfinite, pi, radians, sqrt

import numpy as np

from edgeopf.formats.pandapower.circuit import FREE_BAND, Circuit, Link, Node, Section, Unit
from edgeopf.formats.pandapower.injections import ADDED_UP, GENERATING, UNITS, phase_powers
from edgeopf.formats.pandapower.network import Element as Row
from edgeopf.grid import feeder
from edgeopf.grid.case import Case
from edgeopf.grid.costs import per_unit_cost
from edgeopf.grid.feeder import Feeder, Leg, Phasors
from edgeopf.grid.feeder_problem import TURN
from edgeopf.text import some_of
from edgeopf.view import GROUND, Cost

# Phase values are this times the zero-, positive- and negative-sequence ones.
_TO_PHASES = np.array([[1, 1, 1], [1, TURN**2, TURN], [1, TURN, TURN**2]])
_VOLTAGE_FACTOR = 1.1  # IEC 60909's c, which is part of s_sc_max_mva
_IDEAL = 1e-6  # an ext_grid's positive-sequence impedance, as a share of its negative-sequence one
_ZIGZAG = 2 / sqrt(3)


def to_feeder(case: Case, circuit: Circuit) -> Feeder:
    return _Translation(case, circuit).run()


def _by_phase(zero: Phasors, positive: Phasors, negative: Phasors) -> Phasors:
    """An admittance between three-phase terminals, from its sequence networks'."""
    back = np.linalg.inv(_TO_PHASES)
    parts = zip((zero, positive, negative), _TO_PHASES.T, back, strict=True)
    blocks = [np.kron(matrix, np.outer(out, into)) for matrix, out, into in parts]
    return np.asarray(np.sum(blocks, axis=0))


def _is_tie(link: Link) -> bool:
    """Whether it is an open line that could close. One out of service may lack data by phase."""
    line, (start, end) = link.element, link.ends
    is_open = line.table == "line" and not all(link.closed) and start is not end
    has_data = all(map(line.has, ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km")))
    return is_open and has_data and start.in_service and end.in_service


def _opened(y: Phasors, closed: tuple[bool, bool]) -> Phasors:
    """A two-port's admittance with its open ends eliminated."""
    left = np.zeros((2, 2), complex)
    if any(closed):
        near, far = closed.index(True), closed.index(False)
        left[near, near] = y[near, near] - y[near, far] * y[far, near] / (y[far, far] or 1)
    return left


class _Translation:
    def __init__(self, case: Case, circuit: Circuit) -> None:
        self.case, self.circuit = case, circuit
        self.first = {node: 3 * at for at, node in enumerate(circuit.nodes)}
        self.elements: list[feeder.Element] = []
        self.demands: list[feeder.Demand] = []
        self.inverters: list[feeder.Inverter] = []
        self.supplies: list[feeder.Supply] = []

    def run(self) -> Feeder:
        circuit, network = self.circuit, self.circuit.network
        for link in circuit.links:
            fed = any(link.closed) and all(end.in_service or not link.joins for end in link.ends)
            if fed or _is_tie(link):
                self._add_link(link)
        for demand in circuit.demands:
            self._add_demand(demand.element, demand.node, demand.constant, demand.at_unit_voltage)
        for index, unit in enumerate(circuit.units):
            self._add_unit(index, unit)
        if network.problems:
            raise network.error(*dict.fromkeys(network.problems))
        sources = {unit.node for unit in circuit.units if unit.element.table == "ext_grid"}
        remarks = {text: names for text, names in circuit.remarks.items() if text != ADDED_UP}
        return Feeder(
            name=self.case.name,
            buses=tuple(self._bus(node, node in sources) for node in circuit.nodes),
            nodes=tuple(feeder.Node(at, n) for at in range(len(self.first)) for n in (1, 2, 3)),
            elements=tuple(self.elements),
            demands=tuple(self.demands),
            inverters=tuple(self.inverters),
            supplies=tuple(self.supplies),
            volts=np.concatenate([_volts(node) * _TO_PHASES[:, 1] for node in circuit.nodes]),
            source=self.case.source or self.case.name,
            notices=tuple(f"{text}: {some_of(names, 10)}" for text, names in remarks.items()),
            stores=self.case.stores,
        )

    def _bus(self, node: Node, is_source: bool) -> feeder.FeederBus:
        band = (node.v_min, node.v_max)
        stated = band != FREE_BAND and not is_source
        name = node.name or str(node.label)
        return feeder.FeederBus(node.label, name, _volts(node), band=band if stated else None)

    def _nodes(self, *ends: Node) -> list[int]:
        return [self.first[end] + phase for end in ends for phase in range(3)]

    def _legs(self, row: Row, node: Node) -> tuple[list[Leg], float]:
        a, b, c = self._nodes(node)
        if row.text("type") == "delta":
            return [(a, b), (b, c), (c, a)], 1e3 * node.kv
        return [(a, GROUND), (b, GROUND), (c, GROUND)], _volts(node)

    def _in_siemens(self, per_unit: Phasors, *ends: Node) -> Phasors:
        kv = np.repeat([end.kv for end in ends], 3)
        return np.asarray(per_unit * self.circuit.base_mva / np.outer(kv, kv))

    def _add_link(self, link: Link) -> None:
        row, positive = link.element, np.array(link.section.admittances())
        if row.table == "line":
            zero = np.array(self._zero_of_line(link).admittances())
        elif row.table == "trafo":
            zero = self._zero_of_trafo(link)
        elif row.table == "switch":
            zero = positive
        else:
            row.complain("this kind of element is not modelled by phase: take it out of service")
            return
        networks, ends = [zero, positive, positive.T], list(link.ends)
        when_closed = None
        if _is_tie(link):
            when_closed = self._in_siemens(_by_phase(*networks), *ends)
        if not all(link.closed):
            networks = [_opened(y, link.closed) for y in networks]
        if when_closed is None and not all(link.closed):
            near = link.closed.index(True)
            ends, networks = [ends[near]], [y[near, near].reshape(1, 1) for y in networks]
        admittance = self._in_siemens(_by_phase(*networks), *ends)
        nodes, admittance = feeder.merged(self._nodes(*ends), admittance)
        derating = row.positive("df", 1) * row.positive("parallel", 1)
        if row.table == "trafo":
            amps = [1e3 * row.positive("sn_mva") / (sqrt(3) * end.kv) for end in ends]
        else:
            amps = [1e3 * row.limit("max_i_ka", inf)] * 2
        self.elements.append(
            feeder.Element(
                link.title,
                "transformer" if row.table == "trafo" else "line",
                nodes,
                admittance,
                tuple(derating * amps[at // 3] or inf for at in range(len(nodes))),
                row.limit("max_loading_percent", inf) or inf,
                when_closed,
                self._tap_changer(link) if row.table == "trafo" and link.joins else None,
            )
        )

    def _tap_changer(self, link: Link) -> feeder.TapChanger | None:
        """Of one that moves the ratio alone, in equal steps."""
        trafo = link.element
        side, kind = trafo.text("tap_side"), trafo.text("tap_changer_type")
        if "tap_changer_type" not in trafo.values:  # before pandapower 3
            kind = "Ideal" if trafo.flag("tap_phase_shifter") else "Ratio"
        columns = ("tap_pos", "tap_min", "tap_max")
        plain = kind == "Ratio" and side in ("hv", "lv") and not trafo.flag("tap_dependency_table")
        if not (plain and all(map(trafo.has, (*columns, "tap_neutral", "tap_step_percent")))):
            return None
        size, neutral = trafo.number("tap_step_percent") / 100, trafo.number("tap_neutral")
        taps = [1 + (trafo.number(column) - neutral) * size for column in columns]
        if (
            trafo.number("tap_step_degree", 0)
            or size <= 0
            or not 0.01 < min(taps) < max(taps) < 100
        ):
            return None
        bus = self.first[link.ends[side == "lv"]] // 3
        return feeder.TapChanger(bus, taps[0], size, min(taps), max(taps))

    def _zero_of_line(self, link: Link) -> Section:
        line, base_ohm = link.element, link.ends[0].kv ** 2 / self.circuit.base_mva
        length, parallel = line.number("length_km"), line.positive("parallel", 1)
        ohm = complex(line.number("r0_ohm_per_km"), line.number("x0_ohm_per_km")) * length
        if not ohm:
            line.complain("its zero-sequence impedance is 0")
        omega = 2 * pi * self.circuit.network.settings.positive("f_hz", 50)
        shunt = 0.5e-9j * omega * line.number("c0_nf_per_km") * length * parallel * base_ohm
        return Section((ohm or 1) / parallel / base_ohm, (shunt, shunt))

    def _zero_of_trafo(self, link: Link) -> Phasors:
        """A T circuit: the leakage in two parts, and between them the magnetising impedance."""
        trafo, section = link.element, link.section
        size = trafo.number("vk0_percent") or trafo.number("vk_percent")
        real = trafo.number("vkr0_percent") or trafo.number("vkr_percent", 0)
        if abs(real) > abs(size):
            trafo.complain(f"vkr0_percent {real:g} is above vk0_percent {size:g}")
        scale = (section.far_kv / link.ends[1].kv) ** 2 * self.circuit.base_mva / 100
        scale /= trafo.positive("sn_mva") * trafo.positive("parallel", 1)
        leakage = scale * complex(real, copysign(sqrt(abs(size**2 - real**2)), size))
        ratio = trafo.number("mag0_rx")
        core = scale * size * trafo.positive("mag0_percent") / 100 * (ratio + 1j) / hypot(ratio, 1)
        high = trafo.number("si0_hv_partial") * leakage
        low = leakage - high
        product = high * low + core * leakage
        if trafo.number("xn_ohm", 0) or trafo.number("rn_ohm", 0):
            trafo.complain("an impedance in its neutral is not modelled")
        group = trafo.text("vector_group").lower().rstrip("0123456789")
        if group == "ynyn":
            shunts = low / product, high / product
            return np.array(
                Section(product / core, shunts, section.tap, section.shift_deg).admittances()
            )
        if group == "dyn":
            return np.array([[0, 0], [0, (high + core) / product]])
        if group == "yzn":
            return np.array([[0, 0], [0, _ZIGZAG * (high + core * low / (low + core)) / product]])
        trafo.complain("by phase, its vector_group must be Dyn, YNyn or Yzn")
        return np.zeros((2, 2), complex)

    def _add_demand(self, row: Row, node: Node, constant: complex, varying: complex) -> None:
        legs, volts = self._legs(row, node)
        powers = phase_powers(row) if row.table.startswith("asymmetric") else [constant / 3] * 3
        self.demands += [
            feeder.Demand(str(row), (leg,), 1e6 * power, volts, follows_load=row.table not in UNITS)
            for leg, power in zip(legs, powers, strict=True)
            if power
        ]
        if varying:  # its star point floats
            own = np.array([[varying.conjugate() / self.circuit.base_mva]])
            admittance = self._in_siemens(_by_phase(0 * own, own, own), node)
            nodes = tuple(self._nodes(node))
            self.elements.append(feeder.Element(str(row), "other", nodes, admittance, (inf,) * 3))

    def _add_unit(self, index: int, unit: Unit) -> None:
        row, gencost, costs = unit.element, self.case.gencost, None
        if gencost is not None:
            rows = gencost[index :: len(self.circuit.units)].tolist()
            costs = [*(per_unit_cost(entry, 1.0) for entry in rows), Cost()][:2]
        limits = [1e6 * limit for limit in (*unit.p_limits, *unit.q_limits)]
        if not unit.node.in_service:
            return
        if row.table == "ext_grid":
            self._add_supply(unit, costs, limits)
        elif unit.node.held_at and row.table in ("gen", "xward"):
            row.complain("a unit that holds its voltage is not modelled by phase")
        elif unit.capability or row.flag("slack"):
            row.complain("a capability curve or a slack gen is not modelled by phase")
        else:
            p_min, p_max, q_min, q_max = limits
            self.inverters.append(
                feeder.Inverter(
                    str(row),
                    tuple(self._legs(row, unit.node)[0]),
                    *(p_min, p_max, q_min, q_max, 1e6 * unit.s_max),
                    available=p_max if row.table in GENERATING else inf,
                    costs=(costs[0], costs[1]) if costs else (Cost(), Cost()),
                )
            )

    def _add_supply(self, unit: Unit, costs: list[Cost] | None, limits: list[float]) -> None:
        grid, node, price = unit.element, unit.node, 1.0
        if costs:
            (terms, points), of_q = costs
            if points or len(terms) > 2 or of_q != Cost():
                grid.complain("by phase, its cost must be linear in P")
            price = terms[1] if len(terms) == 2 else 0.0
        if grid.flag("controllable"):
            self.circuit.remark("by phase, an ext_grid's voltage stays at vm_pu", grid)
        if any(isfinite(limit) and abs(limit) < 1e14 for limit in limits):
            self.circuit.remark(
                "by phase, an ext_grid's limits are checked but not steered for", grid
            )
        ratio = grid.number("rx_max")
        x = _VOLTAGE_FACTOR * node.kv**2 / grid.positive("s_sc_max_mva") / hypot(ratio, 1)
        negative = x * (ratio + 1j)
        zero = x * grid.positive("x0x_max") * (grid.number("r0x0_max") + 1j)
        admittance = _by_phase(*(np.array([[1 / z]]) for z in (zero, _IDEAL * negative, negative)))
        volts = cmath.rect(
            grid.positive("vm_pu", 1) * _volts(node), radians(node.reference_deg or 0)
        )
        nodes = tuple(self._nodes(node))
        self.supplies.append(
            feeder.Supply(
                str(grid), nodes, volts * _TO_PHASES[:, 1], admittance, price, tuple(limits)
            )
        )


def _volts(node: Node) -> float:
    return 1e3 * node.kv / sqrt(3)
