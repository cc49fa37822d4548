"""Puts a result into its case's matrices, as MATPOWER does."""

from dataclasses import replace

import numpy as np

from edgeopf.errors import InputError
from edgeopf.grid import Case, Grid, build
from edgeopf.grid.case import Matrix
from edgeopf.grid.columns import Branch, Bus, BusType, Gen
from edgeopf.grid.unmodelled import RECORDS_OF_A_SOLVE
from edgeopf.result import Result


def matching_grid(case: Case, result: Result) -> Grid:
    """Build the case's grid, or refuse a result that has other elements in service."""
    if result.has_phases:
        raise InputError("a result by phase does not fit a balanced case: write .json or .csv")
    grid = build(case)
    buses = {view.id for view in grid.views}
    generators = {(g.row, view.id) for view in grid.views for g in view.generators}
    lines = {(line.row, line.from_bus, line.to_bus) for view in grid.views for line in view.lines}
    if (
        buses != {bus.id for bus in result.buses}
        or generators != {(g.row, g.bus) for g in result.generators}
        or lines != {(b.row, b.from_bus, b.to_bus) for b in result.branches}
    ):
        raise InputError(
            f"{case.source or case.name}: the result belongs to another case: "
            "its buses, generators or branches in service differ"
        )
    return grid


def with_result(case: Case, result: Result) -> Case:
    """Return a copy with voltages, prices, set-points and flows, and no earlier solve's data."""
    grid = matching_grid(case, result)
    bus = _resized(case.bus[:, : Bus.LAM_P], Bus.LAM_Q + 1)
    rows = case.bus_rows(np.array([b.id for b in result.buses], dtype=float))
    bus[rows[:, None], [Bus.VM, Bus.VA, Bus.LAM_P, Bus.LAM_Q]] = [
        (b.vm, b.va_deg, b.price_p, b.price_q) for b in result.buses
    ]
    # A power flow needs the buses that were left out switched off, and a reference in each island.
    bus[np.setdiff1d(np.arange(len(bus)), rows), Bus.BUS_TYPE] = BusType.NONE
    references = [view.id for view in grid.views if view.reference_angle is not None]
    bus[case.bus_rows(np.array(references, dtype=float)), Bus.BUS_TYPE] = BusType.REF

    gen = case.gen[:, : Gen.MU_PMAX].copy()
    gen[:, [Gen.PG, Gen.QG]] = 0
    voltages = {b.id: b.vm for b in result.buses}
    for g in result.generators:
        gen[g.row - 1, [Gen.PG, Gen.QG, Gen.VG]] = g.pg_mw, g.qg_mvar, voltages[g.bus]

    branch = _resized(case.branch[:, : Branch.PF], Branch.QT + 1)
    for b in result.branches:
        branch[b.row - 1, Branch.PF :] = b.p_from_mw, b.q_from_mvar, b.p_to_mw, b.q_to_mvar

    fields = {k: v for k, v in case.other_fields.items() if k not in RECORDS_OF_A_SOLVE}
    fields["success"] = float(result.status == "optimal")
    return replace(case, bus=bus, gen=gen, branch=branch, other_fields=fields)


def _resized(matrix: Matrix, columns: int) -> Matrix:
    return np.pad(matrix, ((0, 0), (0, columns - matrix.shape[1])))
