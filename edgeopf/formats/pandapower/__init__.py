"""pandapower networks, read as plain tables: neither pandapower nor its `from_json` is used."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from edgeopf.formats.pandapower.network import read_json, read_object
from edgeopf.formats.pandapower.translation import translate
from edgeopf.grid import Case


def is_network(source: object) -> bool:
    return (
        isinstance(source, Mapping)
        and hasattr(source.get("bus"), "columns")
        and ("baseMVA" not in source)
    )


def read(path: Path) -> Case:
    return translate(read_json(path))[0]


def from_network(net: Mapping[str, Any]) -> Case:
    return translate(read_object(net))[0]
