"""A scenario may name an OpenDSS feeder's buses, lines and inverters as its file does."""

from collections.abc import Iterator
from typing import Any

from edgeopf.errors import InputError
from edgeopf.tables import shown
from firmware_sim.plant.model import PlantModel

_KINDS = {
    **dict.fromkeys(("bus", "buses", "meter", "metered_buses", "external_nodes"), "bus"),
    **dict.fromkeys(("line", "metered_lines"), "line"),
    **dict.fromkeys(("generator", "inverter", "reverted"), "inverter"),
}


def replace_names(document: dict[str, Any], plant: PlantModel, source: str) -> None:
    """Put ids and rows in the place of names. A line or a PVSystem needs no class before it."""
    units = {row: plant.grid.generator_names[row] for row in plant.units}
    labelled = {"bus": plant.grid.bus_names, "line": plant.line_names, "inverter": units}
    known = {
        kind: {name.lower(): number for number, name in names.items()}
        for kind, names in labelled.items()
    }
    problems = []

    def number(key: str, value: object) -> object:
        kind = _KINDS[key]
        if isinstance(value, str):
            spellings = (f"{prefix}{value.lower()}" for prefix in ("", "line.", "pvsystem."))
            if (name := next(filter(known[kind].__contains__, spellings), None)) is not None:
                return known[kind][name]
            problems.append(f"{key}: the feeder has no {kind} {shown(value)} in service")
        elif kind == "bus" and type(value) is int and known[kind].get(shown(value), value) != value:
            problems.append(f'{key}: {value} is an id; for the bus of that name, write "{value}"')
        return value

    for table in _tables(document):
        for key in sorted(table.keys() & _KINDS.keys()):
            own = table[key]
            table[key] = [number(key, x) for x in own] if type(own) is list else number(key, own)
    if problems:
        raise InputError(*(f"{source}: {problem}" for problem in problems))


def _tables(document: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for value in document.values():
        for table in value if isinstance(value, list) else [value]:
            if isinstance(table, dict):
                yield table
