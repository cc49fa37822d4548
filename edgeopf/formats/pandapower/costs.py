"""Turns the tables poly_cost and pwl_cost into `gencost`."""

from typing import Any

import numpy as np

from edgeopf.formats.pandapower.circuit import Circuit
from edgeopf.formats.pandapower.injections import GENERATING
from edgeopf.formats.pandapower.network import Element, is_number
from edgeopf.grid.case import Matrix
from edgeopf.grid.columns import PIECEWISE_LINEAR, POLYNOMIAL
from edgeopf.view import MAX_POINTS

_COEFFICIENTS = {
    "p": ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"),
    "q": ("cq2_eur_per_mvar2", "cq1_eur_per_mvar", "cq0_eur"),
}
_UNLIKE_RUNOPP = (
    "a load's or storage's quadratic and constant costs are added, though runopp subtracts them"
)
_FREE: list[float] = [POLYNOMIAL, 0, 0, 2, 0, 0]


def cost_matrix(circuit: Circuit) -> tuple[Matrix | None, list[str]]:
    """Return `gencost` and a title for each of its rows; None if the tables are empty."""
    entries = circuit.network.all("poly_cost") + circuit.network.all("pwl_cost")
    if not entries:
        return None, []
    dispatched = {unit.element for unit in circuit.units}
    found: dict[tuple[Element, str], tuple[list[float], str]] = {}
    for entry in entries:
        element = circuit.network.tables.get(entry.text("et"), {}).get(entry.number("element"))
        if element is None:
            circuit.remark("costs of elements that do not exist are not counted", entry)
        elif element in dispatched:
            for power, row in _rows(circuit, entry, element.table in GENERATING).items():
                if (element, power) in found:
                    entry.complain(f"{element} has a cost already")
                found[element, power] = row, f"{entry} of {element}"
        elif element.in_service and not element.flag("controllable"):
            circuit.remark("costs of elements that are not controllable are not counted", element)
    powers = "pq" if any(power == "q" for _, power in found) else "p"
    rows = [found.get((u.element, power), (_FREE, "")) for power in powers for u in circuit.units]
    matrix = np.zeros((len(rows), max((len(row) for row, _ in rows), default=len(_FREE))))
    for target, (row, _) in zip(matrix, rows, strict=True):
        target[: len(row)] = row
    return matrix, [title for _, title in rows]


def _rows(circuit: Circuit, entry: Element, generates: bool) -> dict[str, list[float]]:
    """Return an entry's rows by "p" and "q", as functions of the power generated."""
    if entry.table == "pwl_cost":
        if (power := entry.text("power_type") or "p") not in _COEFFICIENTS:
            entry.complain("power_type must be p or q")
            return {}
        return {power: _curve(entry, generates)}
    rows = {}
    for power, columns in _COEFFICIENTS.items():
        terms = [entry.number(column, 0) for column in columns]
        if not generates:
            terms[1] *= -1  # the power consumed is -P, and only an odd power of it changes sign
            if terms[0] or terms[2]:
                circuit.remark(_UNLIKE_RUNOPP, entry)
        if any(terms):
            rows[power] = [POLYNOMIAL, 0, 0, len(terms), *terms]
    return rows


def _curve(entry: Element, generates: bool) -> list[float]:
    """Integrate segments of [from, to, slope]. The first one's line passes through zero."""
    segments: Any = entry.values.get("points")
    if not _is_list(segments, 1, MAX_POINTS - 1) or not all(
        _is_list(segment, 3, 3) and all(map(is_number, segment)) for segment in segments
    ):
        entry.complain(f"points must be a list of 1 to {MAX_POINTS - 1} [from, to, slope]")
        return _FREE
    start, _, first_slope = map(float, segments[0])
    points = [(start, start * first_slope)]
    for low, high, slope in segments:
        if low != points[-1][0]:
            entry.complain(f"a segment starts at {low:g}, but the last ended at {points[-1][0]:g}")
            return _FREE
        points.append((high, points[-1][1] + (high - low) * slope))
    if not generates:
        points = [(-power, cost) for power, cost in reversed(points)]
    return [PIECEWISE_LINEAR, 0, 0, len(points), *(value for point in points for value in point)]


def _is_list(value: Any, least: int, most: int) -> bool:
    return isinstance(value, list | tuple | np.ndarray) and least <= len(value) <= most
