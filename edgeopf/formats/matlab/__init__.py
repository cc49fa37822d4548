"""Evaluates the subset of MATLAB that case files use. Nothing in a file is ever run as code."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from edgeopf.errors import InputError
from edgeopf.formats.matlab.interpreter import run
from edgeopf.formats.matlab.limits import Budget, MatlabError
from edgeopf.formats.matlab.parser import parse
from edgeopf.formats.matlab.values import Numbers, Value


def evaluate(text: str, source: str) -> tuple[dict[str, Any], dict[str, Sequence[int]]]:
    """Return the case's fields, and for each matrix the line that each of its rows came from.

    A field is a matrix, a string, a cell array as a list of rows, or a dictionary of fields.
    """
    budget = Budget()
    try:
        with np.errstate(all="ignore"):
            fields = run(parse(text, budget), budget)
    except MatlabError as error:
        line = f", line {error.line}" if error.line else ""
        raise InputError(f"{source}{line}: {error}") from None
    lines: dict[str, Sequence[int]] = {
        name: value.lines.tolist()
        for name, value in fields.items()
        if isinstance(value, Numbers) and value.lines is not None
    }
    return _plain(fields), lines


def _plain(value: Value) -> Any:
    if isinstance(value, dict):
        return {name: _plain(field) for name, field in value.items()}
    return value.data.astype(float, copy=False) if isinstance(value, Numbers) else value
