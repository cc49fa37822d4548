"""pandapower networks, read as plain tables: neither pandapower nor its `from_json` is used."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from edgeopf.formats.pandapower.network import read_json, read_object
from edgeopf.formats.pandapower.phases import to_feeder
from edgeopf.formats.pandapower.translation import translate
from edgeopf.grid import Case, Feeder


def is_network(source: object) -> bool:
    return (
        isinstance(source, Mapping)
        and hasattr(source.get("bus"), "columns")
        and ("baseMVA" not in source)
    )


def read(source: Path | Mapping[str, Any], *, unbalanced: bool = False) -> Case | Feeder:
    case, circuit = translate(
        read_json(source) if isinstance(source, Path) else read_object(source)
    )
    return to_feeder(case, circuit) if unbalanced else case
