"""Writes a case as a MATPOWER file that holds literals alone. Numbers keep all their digits."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from enum import IntEnum
from numbers import Real
from typing import Any

import numpy as np

from edgeopf.formats.matlab.limits import MAX_NESTING
from edgeopf.formats.matpower import OWN_FIELDS
from edgeopf.grid.case import Case, Matrix
from edgeopf.grid.columns import Branch, Bus, Gen, GenCost
from edgeopf.grid.islands import is_dispatchable_load
from edgeopf.text import some_of

_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_NOT_ON_ONE_LINE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_COLUMNS: dict[str, type[IntEnum]] = {"bus": Bus, "gen": Gen, "branch": Branch, "gencost": GenCost}


def render(case: Case, name: str, remark: str = "") -> tuple[str, list[str]]:
    """Return the file's text, and notices of what MATPOWER's format could not hold as it was."""
    notices: list[str] = []
    case = _in_matpower_terms(case, notices)
    body = ["mpc.version = '2';", f"mpc.baseMVA = {_number(case.base_mva)};"]
    for key, columns in _COLUMNS.items():
        if (matrix := getattr(case, key)) is not None:
            heading = "\t".join(column.name for column in list(columns)[: matrix.shape[1]])
            body += ["", f"%\t{heading}", *_matrix(f"mpc.{key}", matrix)]
    for key in OWN_FIELDS:
        if (limits := getattr(case, key)) is not None:
            body += ["", *_matrix(f"mpc.{key}", limits[:, None] if limits.ndim == 1 else limits)]
            notices.append(f"mpc.{key} holds limits that edgeopf enforces and MATPOWER ignores")
    fields = dict(case.other_fields)
    if any(case.bus_names):
        fields["bus_name"] = [[name] for name in case.bus_names]
    skipped: list[str] = []
    body += ["", *_struct("mpc", fields, skipped)]
    if skipped:
        notices.append(f"not written, as no plain literal can hold them: {some_of(skipped)}")

    function = re.sub(r"[^A-Za-z0-9_]", "_", name)
    function = function if _IDENTIFIER.fullmatch(function) else f"case_{function}"
    comments = [f"Written by edgeopf from {case.name}.", remark, *notices]
    head = [f"function mpc = {function}", *(f"% {_one_line(c)}" for c in comments if c), ""]
    return "\n".join(head + body).rstrip() + "\n", notices


def _in_matpower_terms(case: Case, notices: list[str]) -> Case:
    gen = np.pad(case.gen, ((0, 0), (0, max(Gen.APF + 1 - case.gen.shape[1], 0))))
    case = replace(case, bus=case.bus.copy(), gen=gen, branch=case.branch.copy())
    if case.branch_shunts is not None and case.branch_shunts.any():
        _move_shunts_to_buses(case, case.branch_shunts)
        notices.append("iron losses and other branch shunts with no column became bus shunts")
    if case.rates_current and case.branch[:, Branch.RATE_A].any():
        notices.append("current limits became MVA limits at nominal voltage")
    if not case.ties_power_factor:
        # With PMAX at exactly 0, MATPOWER would tie a load's Q to its P.
        case.gen[is_dispatchable_load(case), Gen.PMAX] = 1e-10
    if (case.bus[:, Bus.BUS_I] == 0).any():
        case.bus[:, Bus.BUS_I] += 1
        case.gen[:, Gen.GEN_BUS] += 1
        case.branch[:, [Branch.F_BUS, Branch.T_BUS]] += 1
        notices.append("every bus number was raised by 1, as MATPOWER has no bus 0")
    return case


def _move_shunts_to_buses(case: Case, shunts: Matrix) -> None:
    closed = case.in_service()[2]
    branch, shunts = case.branch[closed], shunts[closed] * case.base_mva
    tap = branch[:, [Branch.TAP]]
    shunts[:, :2] /= np.where(tap == 0, 1, tap) ** 2
    for end, added in ((Branch.F_BUS, shunts[:, :2]), (Branch.T_BUS, shunts[:, 2:])):
        np.add.at(case.bus[:, Bus.GS : Bus.BS + 1], case.bus_rows(branch[:, end]), added)


def _number(value: float) -> str:
    text = repr(float(value) + 0.0).removesuffix(".0")
    return {"inf": "Inf", "-inf": "-Inf", "nan": "NaN"}.get(text, text)


def _one_line(text: str) -> str:
    return _NOT_ON_ONE_LINE.sub(" ", text)


def _item(value: str | float) -> str:
    if isinstance(value, str):
        return "'" + _one_line(value).replace("'", "''") + "'"
    return _number(value)


def _matrix(target: str, matrix: Matrix) -> list[str]:
    rows = ["\t" + "\t".join(map(_number, row.tolist())) + ";" for row in matrix]
    return [f"{target} = [", *rows, "];"]


def _struct(target: str, fields: Mapping[Any, Any], skipped: list[str]) -> Iterator[str]:
    for key, value in fields.items():
        name = f"{target}.{key}"
        if not _IDENTIFIER.fullmatch(str(key)) or name.count(".") >= MAX_NESTING:
            skipped.append(name)
        elif isinstance(value, Mapping):
            yield from _struct(name, value, skipped)
        elif (lines := _literal(name, value)) is not None:
            yield from lines
        elif value is not None:
            skipped.append(name)


def _literal(target: str, value: Any) -> list[str] | None:
    if isinstance(value, str | int | float):
        return [f"{target} = {_item(value)};"]
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.ndim <= 2:
        if value.size == 1:
            return [f"{target} = {_number(value.item())};"]
        return _matrix(target, np.atleast_2d(value) if value.size else np.zeros((0, 0)))
    if not isinstance(value, list | tuple | np.ndarray):
        return None
    cells = np.array(value, dtype=object, ndmin=1)
    if cells.ndim > 2 or not all(isinstance(cell, str | Real) for cell in cells.flat):
        return None
    if not any(isinstance(cell, str) for cell in cells.flat):
        return _literal(target, cells.astype(float))
    rows = ["\t" + "\t".join(map(_item, row)) + ";" for row in cells.reshape(len(cells), -1)]
    return [f"{target} = {{", *rows, "};"]
