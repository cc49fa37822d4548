"""Keep a feeder's ids and rows from one run to the next.

A script numbers its buses and elements by their order, so one new line would shift the rest. Device
tables and retained inputs refer to those numbers, and would then act on other equipment.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

from edgeopf.grid import Grid
from edgeopf.grid.feeder_problem import Problem
from edgeopf.grid.feeder_views import build_feeder
from edgeopf.view import Line

Numbers = dict[str, dict[str, int]]  # by kind and name, also of what has gone: none is used twice


class _Register:
    def __init__(self, earlier: Numbers) -> None:
        self.numbers = {kind: dict(known) for kind, known in earlier.items()}
        self.shifted = False

    def assign(self, kind: str, names: Mapping[int, str]) -> dict[int, int]:
        """From the file's number of each element to the one that it keeps."""
        known = self.numbers.setdefault(kind, {})
        last, seen, kept = max(known.values(), default=0), Counter[str](), {}
        for number, name in sorted(names.items()):
            seen[name] += 1
            key = name if seen[name] == 1 else f"{name} ({seen[name]})"
            if key not in known:
                known[key] = last = last + 1
            kept[number] = known[key]
            self.shifted |= known[key] != number
        return kept


def keep_numbers(grid: Grid, problem: Problem, earlier: Numbers) -> tuple[Grid, Numbers, bool]:
    """Return the grid under the earlier numbers, all numbers, and whether any is not the file's.

    The grid's `problem` keeps the file's rows.
    """
    register, feeder, stated = _Register(earlier), problem.feeder, grid
    if feeder.files:  # a pandapower bus has an index of its own
        ids = register.assign("bus", {bus.id: bus.name for bus in feeder.buses})
        if register.shifted:
            buses = tuple(bus._replace(id=ids[bus.id]) for bus in feeder.buses)
            grid = build_feeder(replace(feeder, buses=buses), problem.options)
    # A transformer on three buses has a second line, which has no name.
    every = (line for view in grid.views for line in view.lines)
    unnamed = {line.row: f"from {line.from_bus} to {line.to_bus}" for line in every}
    rows = register.assign("line", unnamed | grid.branch_names)
    units = register.assign("generator", grid.generator_names)
    banks = register.assign("capacitor", {row: bank.name for row, bank in grid.capacitors.items()})

    def renumbered(lines: Iterable[Line]) -> tuple[Line, ...]:
        return tuple(sorted(line._replace(row=rows[line.row]) for line in lines))

    views = (
        view._replace(
            generators=tuple(unit._replace(row=units[unit.row]) for unit in view.generators),
            lines=renumbered(view.lines),
        )
        for view in grid.views
    )
    grid = replace(
        grid,
        views=tuple(views),
        open_lines=renumbered(grid.open_lines),
        generator_names={units[row]: name for row, name in grid.generator_names.items()},
        branch_names={rows[row]: name for row, name in grid.branch_names.items()},
        regulators={rows[row]: regulator for row, regulator in grid.regulators.items()},
        capacitors={banks[row]: bank for row, bank in grid.capacitors.items()},
        batteries={units[row]: battery for row, battery in stated.batteries.items()},
        solar=frozenset(units[row] for row in stated.solar),
    )
    return grid, register.numbers, register.shifted
