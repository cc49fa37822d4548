"""Readers and writers of case files."""

import os
from collections.abc import Mapping
from pathlib import Path

from edgeopf.errors import InputError
from edgeopf.formats import matpower
from edgeopf.grid import Case

__all__ = ["load"]


def load(source: object) -> Case:
    """Read a case from a MATPOWER file or a PYPOWER dictionary."""
    if isinstance(source, Case):
        return source
    if isinstance(source, str | os.PathLike):
        return matpower.read(Path(source))
    if isinstance(source, Mapping):
        return matpower.from_fields(source, "case")
    raise InputError(f"cannot load a case from a {type(source).__name__}")
