"""Assembles a network's circuit, and states it as a case."""

from collections.abc import Callable
from functools import partial

import numpy as np

from edgeopf.errors import InputError
from edgeopf.formats.pandapower import branches, injections, transformers
from edgeopf.formats.pandapower.circuit import Circuit, Link
from edgeopf.formats.pandapower.costs import cost_matrix
from edgeopf.formats.pandapower.network import Element, NetTables
from edgeopf.formats.pandapower.storage import stores_of
from edgeopf.grid.case import Case, Matrix
from edgeopf.grid.columns import NO_LIMIT, Branch, Bus, BusType, Gen
from edgeopf.grid.validate import validate
from edgeopf.text import some_of

_BRANCHES = {
    "line": branches.add_line,
    "trafo": transformers.add_trafo,
    "trafo3w": transformers.add_trafo3w,
    "impedance": branches.add_impedance,
}
_REFUSED = ("dcline", "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc")
_KNOWN = {
    *("bus", "switch", "poly_cost", "pwl_cost", "measurement", "group"),
    *("trafo_characteristic_table", "shunt_characteristic_table"),
    *("q_capability_curve_table", "q_capability_characteristic"),
    *(*_BRANCHES, *injections.ADDERS, *_REFUSED),
}


def translate(network: NetTables) -> tuple[Case, Circuit]:
    """Return the case, whose rows are the circuit's nodes, units and links in their order."""
    circuit = _assemble(network)
    gencost, cost_titles = cost_matrix(circuit)
    branch, shunts = _branch_matrices(circuit)
    s_max = np.array([unit.s_max for unit in circuit.units])
    case = Case(
        name=network.name,
        base_mva=circuit.base_mva,
        bus=_bus_matrix(circuit),
        gen=_gen_matrix(circuit),
        branch=branch,
        gencost=gencost,
        bus_names=tuple(node.name for node in circuit.nodes),
        gen_s_max=s_max if np.isfinite(s_max).any() else None,
        gen_capability=_capability_matrix(circuit),
        branch_shunts=shunts,
        rates_current=True,
        ties_power_factor=False,
        source=network.source,
        elements={
            "bus": [node.title for node in circuit.nodes],
            "gen": [str(unit.element) for unit in circuit.units],
            "branch": [link.title for link in circuit.links],
            "gencost": cost_titles,
        },
        notices=tuple(f"{text}: {some_of(names, 10)}" for text, names in circuit.remarks.items()),
        stores=tuple(stores_of(circuit)),
        fixed_output=_fixed_output(circuit),
    )
    if network.problems:
        problems = network.error(*dict.fromkeys(network.problems)).problems
        try:
            validate(case)
        except InputError as error:
            problems += error.problems
        raise InputError(*problems)
    return case, circuit


def _assemble(network: NetTables) -> Circuit:
    circuit = Circuit(network, network.settings.positive("sn_mva", 1))
    for bus in network.all("bus"):
        branches.add_bus(circuit, bus)
    branches.add_switches(circuit)
    for table, add in _BRANCHES.items():
        for element in network.all(table):
            _guarded(element, partial(add, circuit, element))
    for table, inject in injections.ADDERS.items():
        for element in network.all(table):
            if (node := circuit.node(element)) and node.in_service and element.in_service:
                _guarded(element, partial(inject, circuit, element, node))
    _name_the_unmodelled(circuit)
    _switch_off_unsupplied(circuit)
    return circuit


def _guarded(element: Element, step: Callable[[], None]) -> None:
    try:
        step()
    except (ArithmeticError, ValueError):
        element.complain("its values are out of range")


def _name_the_unmodelled(circuit: Circuit) -> None:
    for table in circuit.network.tables:
        for element in circuit.network.all(table):
            if table in _REFUSED and element.in_service:
                element.complain("this kind of element is not modelled: take it out of service")
            elif table not in _KNOWN and element.values.get("in_service", True):
                circuit.remark("not modelled, and left out", element)


def _switch_off_unsupplied(circuit: Circuit) -> None:
    """Take the buses with no path to a slack out of service, as pandapower does."""
    groups = circuit.groups([link.ends for link in circuit.links if link.joins])
    supplied = {groups[node] for node in circuit.nodes if node.reference_deg is not None}
    if not supplied:
        circuit.network.problems.append("no ext_grid, and no gen with slack=True, is in service")
    for node in circuit.nodes:
        if supplied and node.in_service and groups[node] not in supplied:
            node.in_service = False
            text = "left out with all their loads, having no path to an ext_grid or slack gen"
            circuit.remark(text, node.title)


def _bus_matrix(circuit: Circuit) -> Matrix:
    bus = np.zeros((len(circuit.nodes), Bus.VMIN + 1))
    rows = dict(zip(circuit.nodes, bus, strict=True))
    regulated = {u.node for u in circuit.units if u.element.table in ("gen", "xward")}
    for node, row in rows.items():
        kind = BusType.PV if node in regulated else BusType.PQ
        kind = kind if node.reference_deg is None else BusType.REF
        row[: Bus.PD] = node.label, kind if node.in_service else BusType.NONE
        row[Bus.BUS_AREA : Bus.VMAX] = 1, node.held_at or 1, node.reference_deg or 0, node.kv, 1
        row[Bus.VMAX :] = node.held_at or node.v_max, node.held_at or node.v_min
    for demand in circuit.demands:
        load, shunt = demand.constant, demand.at_unit_voltage
        rows[demand.node][Bus.PD : Bus.BS + 1] += load.real, load.imag, shunt.real, -shunt.imag

    def add_stub(link: Link) -> None:
        """A branch that is fed from one bus alone is a shunt there; its rating caps the voltage."""
        if stub := link.as_stub():
            node, _, currents = stub
            row, shunt = rows[node], sum(currents) * circuit.base_mva
            row[Bus.GS : Bus.BS + 1] += shunt.real, shunt.imag
            current_mva = max(map(abs, currents)) * circuit.base_mva
            if 0 < link.section.rating_mva < current_mva * row[Bus.VMAX]:
                row[Bus.VMAX] = link.section.rating_mva / current_mva
                circuit.remark("the current into an open branch limits its voltage", link.title)

    for link in circuit.links:
        _guarded(link.element, partial(add_stub, link))
    return bus


def _fixed_output(circuit: Circuit) -> Matrix:
    output = np.zeros((len(circuit.nodes), 2))
    rows = dict(zip(circuit.nodes, output, strict=True))
    for demand in circuit.demands:
        if demand.element.table in injections.UNITS:
            rows[demand.node] -= demand.constant.real, demand.constant.imag
    return output


def _gen_matrix(circuit: Circuit) -> Matrix:
    gen = np.zeros((len(circuit.units), Gen.PMIN + 1))
    for row, unit in zip(gen, circuit.units, strict=True):
        row[: Gen.QMAX] = unit.node.label, unit.power.real, unit.power.imag
        row[[Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX]] = *unit.p_limits, *unit.q_limits
        voltage = unit.node.held_at or unit.element.number("vm_pu", 1)
        row[[Gen.VG, Gen.MBASE, Gen.GEN_STATUS]] = voltage, circuit.base_mva, 1
    # Written out, infinite limits would make PYPOWER's power flow report NaN for Q.
    for column, sign in ((Gen.QMIN, -1), (Gen.QMAX, 1)):
        gen[gen[:, column] == sign * np.inf, column] = sign * NO_LIMIT
    return gen


def _capability_matrix(circuit: Circuit) -> Matrix | None:
    rows = [unit.capability for unit in circuit.units]
    width = max(map(len, rows), default=0)
    return np.array([row + [0.0] * (width - len(row)) for row in rows]) if width else None


def _branch_matrices(circuit: Circuit) -> tuple[Matrix, Matrix]:
    """Return `branch`, and what is left of each row's shunts beside its line charging."""
    branch = np.zeros((len(circuit.links), Branch.ANGMAX + 1))
    shunts = np.zeros((len(circuit.links), 4))
    for row, rest, link in zip(branch, shunts, circuit.links, strict=True):
        section = link.section
        (near, far), impedance = section.shunts, section.impedance
        half = near.imag if link.element.table == "line" else 0.0
        row[: Branch.BR_B] = *(end.label for end in link.ends), impedance.real, impedance.imag
        row[[Branch.BR_B, Branch.RATE_A]] = 2 * half, section.rating_mva
        row[Branch.TAP :] = section.tap, section.shift_deg, link.joins, -360, 360
        rest[:] = near.real, near.imag - half, far.real, far.imag - half
    return branch, shunts
