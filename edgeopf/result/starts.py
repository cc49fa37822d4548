"""Turn an earlier result back into the answers from which agents start."""

import math
from collections import Counter
from collections.abc import Iterator

from edgeopf._core.packed import Packed
from edgeopf.codec import MAX_PROBLEMS
from edgeopf.errors import InputError
from edgeopf.grid import Grid
from edgeopf.result.records import BusResult, GeneratorResult, Result, parts_of
from edgeopf.result.totals import as_reported, have_same_elements
from edgeopf.view import Answer, Flow, Generator, Line, Method, Output, View

MAX_VM = 10.0  # p.u.
MAX_SIZE = 1e30  # of a price, power or angle: beyond any real one, and safe to square


def own_answers(result: Result, grid: Grid, method: Method) -> Packed[Answer] | None:
    """The answers behind an optimal result, if the method can start from them as they are."""
    parts = parts_of(result)
    if parts is None or (result.status, result.method) != ("optimal", method):
        return None
    earlier = parts.grid
    fits = earlier.base_mva == grid.base_mva and have_same_elements(earlier.packed, grid.packed)
    if grid.problem:  # a feeder's ids and rows are only places in its script
        fits &= earlier.bus_names == grid.bus_names
        fits &= earlier.generator_names == grid.generator_names
    return as_reported(parts.answers, grid.base_mva) if fits else None


def starts_from(result: Result, grid: Grid, source: str = "start") -> dict[int, Answer]:
    """Return a start for each of the grid's buses that the result has, by id.

    The case may have changed since. Generators and lines are matched by row and bus, and a bus
    keeps its memory only if all of its own are as they were.
    """
    if problems := list(_problems(result)):
        raise InputError(*(f"{source}: {problem}" for problem in problems[:MAX_PROBLEMS]))
    if result.has_phases != bool(grid.problem):
        kinds = ("a balanced case", "an unbalanced feeder")
        had, has = kinds[::-1] if result.has_phases else kinds
        raise InputError(f"{source}: a result of {had} cannot start {has}")
    if result.has_phases:
        starts = dict(_feeder_starts(result, grid))
    else:
        earlier = _Earlier(result, grid.base_mva)
        starts = {view.id: earlier.answer(view) for view in grid.views if view.id in earlier.buses}
    if 2 * len(starts) <= max(len(grid.views), len(result.buses)):
        raise InputError(
            f"{source}: a result of another grid: it has {len(result.buses):,} buses, this case "
            f"has {len(grid.views):,}, and they share {len(starts):,}"
        )
    return starts


def _feeder_starts(result: Result, grid: Grid) -> Iterator[tuple[int, Answer]]:
    """Ids and rows shift when a script gains a line, so buses and units are matched by name."""
    by_id, by_name = {bus.id: bus for bus in result.buses}, {bus.name: bus for bus in result.buses}
    units, base = {unit.name: unit for unit in result.generators}, grid.base_mva
    for view in grid.views:
        name, bus = grid.bus_names[view.id], by_id.get(view.id)
        if bus is None or bus.name != name:
            bus = by_name.get(name)
        if bus:
            outputs = (
                _output(unit, units.get(grid.generator_names[unit.row]), base)
                for unit in view.generators
            )
            start = _start(result, bus, base, bus.memory if result.base_mva == base else ())
            yield view.id, start._replace(id=view.id, outputs=tuple(outputs))


def _start(result: Result, bus: BusResult, base: float, memory: tuple[float, ...]) -> Answer:
    return Answer(
        id=bus.id,
        status=result.status,
        vm=bus.vm,
        va=math.radians(bus.va_deg),
        price_p=bus.price_p * base,
        price_q=bus.price_q * base,
        method=result.method,
        memory=memory,
    )


def _output(unit: Generator, found: GeneratorResult | None, base: float) -> Output:
    if found:
        return Output(unit.row, found.pg_mw / base, found.qg_mvar / base)
    p, q = min(max(0.0, unit.p_min), unit.p_max), min(max(0.0, unit.q_min), unit.q_max)
    return Output(unit.row, p, q)


def _problems(result: Result) -> Iterator[str]:
    for label, count in Counter(bus.id for bus in result.buses).items():
        if count > 1:
            yield f"bus {label} appears {count} times"
    for bus in result.buses:
        if not (0 < bus.vm <= MAX_VM or bus.phases):
            yield f"bus {bus.id}: vm must be above 0 and at most {MAX_VM:g} p.u., not {bus.vm:g}"
        if not _moderate(bus.va_deg, bus.price_p, bus.price_q):
            yield f"bus {bus.id}: its angle or a price is beyond {MAX_SIZE:g}"
    for unit in result.generators:
        if not _moderate(unit.pg_mw, unit.qg_mvar):
            yield f"generator {unit.row}: its output is beyond {MAX_SIZE:g}"
    for line in result.branches:
        if not _moderate(line.p_from_mw, line.q_from_mvar, line.p_to_mw, line.q_to_mvar):
            yield f"branch {line.row}: a flow is beyond {MAX_SIZE:g}"


def _moderate(*values: float) -> bool:
    return all(abs(value) <= MAX_SIZE for value in values)


class _Earlier:
    """The earlier result, indexed, and in per unit of the new case's base."""

    def __init__(self, result: Result, base_mva: float) -> None:
        self.result, self.base = result, base_mva
        self.buses = {bus.id: bus for bus in result.buses}
        self.generators = {(unit.row, unit.bus): unit for unit in result.generators}
        self.branches = {(line.row, line.from_bus, line.to_bus): line for line in result.branches}
        self.attached = Counter(unit.bus for unit in result.generators)
        self.attached.update(bus for _, *ends in self.branches for bus in ends)

    def answer(self, view: View) -> Answer:
        bus = self.buses[view.id]
        memory = bus.memory if self._is_unchanged(view) else ()
        return _start(self.result, bus, self.base, memory)._replace(
            outputs=tuple(
                _output(unit, self.generators.get((unit.row, view.id)), self.base)
                for unit in view.generators
            ),
            flows=tuple(self._flow(line, bus) for line in view.lines),
        )

    def _is_unchanged(self, view: View) -> bool:
        return (
            self.result.base_mva == self.base
            and self.attached[view.id] == len(view.generators) + len(view.lines)
            and all((unit.row, view.id) in self.generators for unit in view.generators)
            and all((line.row, line.from_bus, line.to_bus) in self.branches for line in view.lines)
        )

    def _flow(self, line: Line, bus: BusResult) -> Flow:
        at_start = line.from_bus == bus.id
        far = self.buses.get(line.far_end(bus.id), bus)
        p = q = 0.0
        if found := self.branches.get((line.row, line.from_bus, line.to_bus)):
            p = found.p_from_mw if at_start else found.p_to_mw
            q = found.q_from_mvar if at_start else found.q_to_mvar
        return Flow(line.row, p / self.base, q / self.base, far.vm, math.radians(far.va_deg))
