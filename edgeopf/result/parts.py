"""The records of a result, which are made when they are first asked for."""

import math
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import TYPE_CHECKING

import numpy as np

from edgeopf._core.packed import Packed
from edgeopf.grid import Grid
from edgeopf.grid.arrays import table
from edgeopf.grid.check import judge
from edgeopf.grid.check_network import lines_of
from edgeopf.grid.feeder_problem import Problem
from edgeopf.result import phases
from edgeopf.result.findings import finite
from edgeopf.result.records import (
    BranchResult,
    BusResult,
    GeneratorResult,
    IslandResult,
    OutOfService,
    Step,
)
from edgeopf.view import Answer, Output, Status, Violation

if TYPE_CHECKING:
    from edgeopf.grid.check_phases import PhaseCheck


class Parts:
    """Answers that fit a grid, and what the AC check found. Nothing here ever changes.

    A subclass adds a method for each of the other fields in `records.DEFERRED`.
    """

    faults: Sequence[Violation]
    mismatch: float
    replayed: bool

    def __init__(self, grid: Grid, answers: Packed[Answer]) -> None:
        self.grid, self.answers = grid, answers

    def islands(self) -> tuple[IslandResult, ...]:
        return islands_of(self.answers)


class BalancedParts(Parts):
    def __init__(self, grid: Grid, answers: Packed[Answer], *, by_replay: bool) -> None:
        super().__init__(grid, answers)
        point, self.mismatch = judge(grid.packed, answers, by_replay=by_replay)
        self.faults, self.replayed = point.faults, by_replay
        self._flows, self._loading = point.flows, point.loading

    def buses(self) -> tuple[BusResult, ...]:
        base, name = self.grid.base_mva, self.grid.bus_names.get
        rows = table(self.answers, Answer)[["id", "vm", "va", "price_p", "price_q", "memory"]]
        cells = np.frombuffer(memoryview(self.answers))
        return tuple(
            BusResult(
                id=bus,
                name=name(bus),
                vm=finite(vm),
                va_deg=finite(math.degrees(va)),
                price_p=finite(price_p / base),
                price_q=finite(price_q / base),
                memory=tuple(cells[first : first + count].tolist()),
            )
            for bus, vm, va, price_p, price_q, (first, count) in rows.tolist()
        )

    def generators(self) -> tuple[GeneratorResult, ...]:
        base, name = self.grid.base_mva, self.grid.generator_names.get
        answers = table(self.answers, Answer)
        buses = answers["id"].repeat(answers["outputs"]["count"]).tolist()
        outputs = table(self.answers, Output, "outputs").tolist()
        generators = (
            GeneratorResult(
                row=row, name=name(row), bus=bus, pg_mw=finite(p * base), qg_mvar=finite(q * base)
            )
            for bus, (row, p, q) in zip(buses, outputs, strict=True)
        )
        return tuple(sorted(generators, key=attrgetter("row")))

    def branches(self) -> tuple[BranchResult, ...]:
        with np.errstate(all="ignore"):
            flows = np.nan_to_num(np.frombuffer(self._flows) * self.grid.base_mva).reshape(-1, 4)
        lines = lines_of(self.grid.packed)[["row", "from_bus", "to_bus", "rating"]]
        rows = zip(
            lines.tolist(), flows.tolist(), np.frombuffer(self._loading).tolist(), strict=True
        )
        branches = (
            BranchResult(
                row=row,
                name=self.grid.branch_names.get(row),
                from_bus=start,
                to_bus=end,
                p_from_mw=p_from,
                q_from_mvar=q_from,
                p_to_mw=p_to,
                q_to_mvar=q_to,
                loading=finite(loading) if math.isfinite(rating) else None,
            )
            for (row, start, end, rating), (p_from, q_from, p_to, q_to), loading in rows
        )
        return tuple(sorted(branches, key=attrgetter("row")))

    def out_of_service(self) -> OutOfService:
        buses, generators, branches = map(tuple, self.grid.absent)
        return OutOfService(buses=buses, generators=generators, branches=branches)

    def voltage_range(self) -> tuple[float, float]:
        levels = table(self.answers, Answer)["vm"]
        return float(levels.min()), float(levels.max())


class FeederParts(Parts):
    def __init__(
        self, grid: Grid, answers: Packed[Answer], problem: Problem, check: "PhaseCheck | None"
    ) -> None:
        super().__init__(grid, answers)
        if check is None:
            from edgeopf.grid.check_phases import PhaseCheck  # scipy is slow to import

            check = PhaseCheck(problem)
        self._problem, self._found = problem, check.judge(answers)
        self.faults, self.mismatch, self.replayed = self._found.faults, self._found.mismatch, True

    def buses(self) -> tuple[BusResult, ...]:
        return phases.bus_results(self._problem, self.answers)

    def generators(self) -> tuple[GeneratorResult, ...]:
        return phases.generator_results(self._problem, self.answers, self._found)

    def branches(self) -> tuple[BranchResult, ...]:
        return phases.branch_results(self._problem, self._found)

    def out_of_service(self) -> OutOfService:
        return phases.out_of_service(self._problem)

    def voltage_range(self) -> tuple[float, float]:
        """Of the voltages that a band holds on."""
        volts = self._found.volts.tolist()
        limits = (limit for own in self._problem.limits.values() for limit in own)
        levels = [abs(volts[start] - volts[end]) / base for (start, end), _, _, base in limits]
        return min(levels, default=1.0), max(levels, default=1.0)


def islands_of(answers: Iterable[Answer]) -> tuple[IslandResult, ...]:
    members: dict[int, list[Answer]] = {}
    for answer in answers:
        members.setdefault(answer.root, []).append(answer)
    return tuple(
        IslandResult(
            root=root,
            buses=len(island),
            status=_joint_status(island),
            iterations=max(answer.iterations for answer in island),
            history=tuple(
                Step(iteration=iteration, primal=primal, dual=dual, cost=cost)
                for answer in island
                for iteration, primal, dual, cost in answer.history
            ),
        )
        for root, island in members.items()
    )


def _joint_status(answers: Iterable[Answer]) -> Status:
    statuses = {answer.status for answer in answers}
    if "infeasible" in statuses:
        return "infeasible"
    return "optimal" if statuses == {"optimal"} else "not_converged"
