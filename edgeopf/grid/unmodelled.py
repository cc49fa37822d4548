"""What a MATPOWER case can say beyond edgeopf's model.

What MATPOWER always enforces is refused. What it ignores unless asked gets a notice.
"""

from typing import Any

import numpy as np

from edgeopf.grid.case import Case
from edgeopf.grid.columns import Branch, Bus, Gen
from edgeopf.text import some_of

_ENFORCED = {
    "A": "user-defined constraints",
    "N": "user-defined costs",
    "user_constraints": "user-defined nonlinear constraints",
    "userfcn": "callbacks that extend the problem",
}
_OPTIONAL = {
    "dcline": "DC lines",
    "dclinecost": "costs of DC lines",
    "reserves": "reserve requirements",
    "if": "interface flow limits",
    "softlims": "soft limits",
    "storage": "batteries, which only a schedule uses",
}
RECORDS_OF_A_SOLVE = {
    *("f", "et", "success", "iterations", "order", "om", "x", "mu", "raw", "var", "lin"),
    *("nle", "nli", "nln", "qdc", "nlc", "cost"),
}
_LABELS = {"areas", "gentype", "genfuel", "gen_name", "branch_name", "name", "comment", "comments"}
_KNOWN_COLUMNS = {"bus": len(Bus), "gen": len(Gen), "branch": len(Branch)}
_DESCRIPTIVE = RECORDS_OF_A_SOLVE | _LABELS


def user_terms(case: Case) -> list[tuple[str, str]]:
    """Return the fields that MATPOWER would add to the problem, each with its meaning."""
    if not (fields := case.other_fields):
        return []
    return [(f"mpc.{key}", text) for key, text in _ENFORCED.items() if _holds(fields.get(key))]


def ignored_fields(case: Case, *, has_curves: bool) -> list[str]:
    """Return notices that name the fields and columns which hold data and are not used."""
    names = [k for k, v in case.other_fields.items() if k not in _DESCRIPTIVE and _holds(v)]
    notices = [
        f"mpc.{name} ({_OPTIONAL[name]}) is not modelled: the case is solved without it"
        for name in names
        if name in _OPTIONAL
    ]
    if unknown := [f"mpc.{name}" for name in names if name not in _OPTIONAL]:
        notices.append(f"unknown fields are not used: {some_of(unknown, 30)}")
    for name, known in _KNOWN_COLUMNS.items():
        matrix = getattr(case, name)
        if matrix.shape[1] > known and matrix[:, known:].any():
            notices.append(f"mpc.{name} holds data beyond column {known}, which are not used")
    if has_curves and case.gen.shape[1] > Gen.QC2MAX:
        first, second = case.gen[:, [Gen.PC1, Gen.PC2]].T
        odd = ~(first < second) & ((first != 0) | (second != 0)) & case.in_service()[1]
        if odd.any():
            units = some_of(case.element("gen", i) for i in np.flatnonzero(odd).tolist())
            notices.append(f"capability curves are not used unless PC1 is below PC2: {units}")
    return notices


def _holds(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.size > 0
    if isinstance(value, str | list | tuple | dict):
        return len(value) > 0
    return value is not None
