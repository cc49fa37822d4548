"""Violations in the user's units, and in words."""

import math
import sys
from collections.abc import Iterable
from functools import cached_property

from edgeopf.grid import Grid
from edgeopf.result.records import Finding
from edgeopf.view import Line, Violation

_REPLAY = "in a power flow of the set-points"

# kind: (what its element is, unit, sentence)
KINDS = {
    "voltage_min": ("bus", "p.u.", "{} under its minimum"),
    "voltage_max": ("bus", "p.u.", "{} over its maximum"),
    "unbalance": ("bus", "%", "{} over its limit of unbalance"),
    "p_shortage": ("bus", "MW", "{} of load cannot be supplied"),
    "p_surplus": ("bus", "MW", "{} of generation cannot be absorbed"),
    "q_shortage": ("bus", "MVAr", "{} of reactive power cannot be supplied"),
    "q_surplus": ("bus", "MVAr", "{} of reactive power cannot be absorbed"),
    "p_min": ("generator", "MW", "{} under its minimum"),
    "p_max": ("generator", "MW", "{} over its maximum"),
    "q_min": ("generator", "MVAr", "{} under its minimum"),
    "q_max": ("generator", "MVAr", "{} over its maximum"),
    "power_factor": ("generator", "MVAr", "{} off its fixed power factor"),
    "s_max": ("generator", "MVA", "{} over its apparent-power rating"),
    "capability": ("generator", "MVA", "{} outside its capability curve"),
    "energy_min": ("generator", "MWh", "{} under its least charge"),
    "energy_max": ("generator", "MWh", "{} over its capacity"),
    "energy_final": ("generator", "MWh", "{} short of the charge that it must end with"),
    "ramp_up": ("generator", "MW", "it rises by {} more than its ramp limit"),
    "ramp_down": ("generator", "MW", "it falls by {} more than its ramp limit"),
    "rating": ("branch", "MVA", "{} over its rating"),
    "angle_min": ("branch", "degrees", "{} under its least angle difference"),
    "angle_max": ("branch", "degrees", "{} over its greatest angle difference"),
    "bus_residual": ("bus", "p.u.", "not settled, with a residual of {}"),
    "line_residual": ("branch", "p.u.", "its ends have not settled, with a residual of {}"),
    "power_balance": ("bus", "MVA", "a power mismatch of {}"),
    "island_balance": ("bus", "MVA", "the power mismatches of its island add up to {}"),
    "reference_angle": ("bus", "degrees", "{} off its reference angle"),
    "replay_voltage": ("bus", "p.u.", f"its voltage moves by {{}} {_REPLAY}"),
    "replay_angle": ("bus", "degrees", f"its angle moves by {{}} {_REPLAY}"),
    "replay_p": ("bus", "MW", f"it has to make up {{}} {_REPLAY}"),
    "replay_q": ("bus", "MVAr", f"it has to make up {{}} {_REPLAY}"),
    "replay_failed": ("bus", "MVA", "a mismatch of {}, and no power flow fits the set-points"),
}


def finite(value: float) -> float:
    """A diverged iterate can overflow when it is scaled, and JSON has no infinity."""
    if math.isfinite(value):
        return value
    return -sys.float_info.max if value < 0 else sys.float_info.max


def on_nodes(nodes: tuple[int, ...]) -> str:
    """Such as `, phase 2`, `, phases 1-2` or `, node 4`; nothing for a whole bus."""
    if not 1 <= len(nodes) <= 2:
        return ""
    noun = "phase" if max(nodes) <= 3 else "node"
    return f", {noun}{'s' * (len(nodes) - 1)} {'-'.join(map(str, nodes))}"


class Describer:
    """Names a grid's elements, and puts its violations into words."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def findings(self, violations: Iterable[Violation]) -> tuple[Finding, ...]:
        """Each violation once, though both ends of a line may report it; the largest first."""
        largest: dict[tuple[str, int, tuple[int, ...]], Violation] = {}
        for violation in sorted(violations, key=lambda violation: -violation.amount):
            largest.setdefault((violation.kind, violation.element, violation.nodes), violation)
        return tuple(map(self._finding, largest.values()))

    def name(self, family: str, element: int) -> str:
        """Such as `bus 18`, `generator 2 at bus 5` or `branch 7 (bus 3 to 4)`."""
        if family == "bus" and (label := self._grid.bus_names.get(element)):
            return f"bus {label}" if self._grid.problem else f"bus {element} ({label})"
        if family == "generator" and element in self._generator_buses:
            label = self._grid.generator_names.get(element, f"generator {element}")
            return f"{label} at bus {self._bus(self._generator_buses[element])}"
        if family == "branch" and (line := self._lines.get(element)):
            label = self._grid.branch_names.get(element, f"branch {element}")
            return f"{label} (bus {self._bus(line.from_bus)} to {self._bus(line.to_bus)})"
        if family == "generator" and self._grid.problem:
            return self._grid.generator_names[element]
        return f"{family} {element}"

    def _bus(self, label: int) -> int | str:
        return self._grid.bus_names[label] if self._grid.problem else label

    def _finding(self, violation: Violation) -> Finding:
        kind, element, amount, numbers = violation
        nodes = tuple(filter(None, numbers))  # a conductor inside an element has no number
        family, unit, sentence = KINDS.get(kind, ("element", "p.u.", "a violation of {}"))
        factor = {"p.u.": 1.0, "degrees": math.degrees(1), "%": 100.0}.get(
            unit, self._grid.base_mva
        )
        if kind == "rating" and (problem := self._grid.problem):
            bus = problem.bus_of(problem.branches[element].nodes[0])
            unit, factor = "A", problem.base_va / problem.feeder.buses[bus].base_volts
        amount = finite(amount * factor)
        size = f"{amount:,.0f}" if 100 <= amount < 1e9 else f"{amount:.3g}"
        text = f"{self.name(family, element)}{on_nodes(nodes)}: {sentence.format(f'{size} {unit}')}"
        return Finding(kind=kind, element=element, amount=amount, unit=unit, text=text, nodes=nodes)

    @cached_property
    def _generator_buses(self) -> dict[int, int]:
        return {unit.row: view.id for view in self._grid.views for unit in view.generators}

    @cached_property
    def _lines(self) -> dict[int, Line]:
        return {line.row: line for view in self._grid.views for line in view.lines}
