"""Put the agents' answers together, and let the AC check judge them."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from edgeopf._core.methods import METHODS
from edgeopf.errors import TransportError
from edgeopf.grid import Grid
from edgeopf.grid.check import CheckFindings, judge
from edgeopf.grid.check_network import Network
from edgeopf.grid.feeder_problem import Problem
from edgeopf.result import phases
from edgeopf.result.findings import Describer, finite
from edgeopf.result.records import (
    BranchResult,
    BusResult,
    CheckResult,
    Finding,
    GeneratorResult,
    IslandResult,
    Result,
    Step,
)
from edgeopf.view import Answer, Cost, Form, Method, Status, Violation


def assemble(
    grid: Grid,
    answers: Iterable[Answer],
    *,
    method: Method,
    solve_seconds: float,
    form: Form = "rect",
    transport: str = "local",
    notes: Iterable[str] = (),
) -> Result:
    """Build the result from one answer for each of the grid's views, in any order."""
    ordered = _in_order(grid, answers)
    if grid.problem:
        found = _judged_by_phase(grid.problem, ordered)
    else:
        found = _judged(grid, ordered, by_replay=not METHODS[method].exact)
    describer = Describer(grid)
    status = _joint_status(ordered)
    remarks = [*grid.notices, *notes, *(note for answer in ordered for note in answer.notes)]
    violations = [violation for answer in ordered for violation in answer.violations]
    if status == "optimal" and (found.faults or violations):
        status = "not_converged"
        remarks.append("the agents agreed on a point, but it failed the AC check")
    elif status != "optimal":
        from edgeopf.grid.hints import unit_hints  # scipy is slow to import

        remarks += _unexplained_stops(ordered)
        remarks += [] if grid.problem else unit_hints(Network(grid.views), grid.base_mva)
    return Result(
        name=grid.name,
        method=method,
        form=form if METHODS[method].tunable else None,
        transport=transport,
        status=status,
        objective=_objective(grid, ordered),
        iterations=max(answer.iterations for answer in ordered),
        messages=sum(answer.messages for answer in ordered),
        bytes=sum(answer.bytes for answer in ordered),
        hops=max(answer.hops for answer in ordered),
        solve_seconds=solve_seconds,
        base_mva=grid.base_mva,
        violations=describer.findings(violations or found.faults),
        notes=tuple(dict.fromkeys(remarks)),
        check=CheckResult(
            passed=not found.faults,
            replayed=found.replayed,
            mismatch_pu=finite(found.mismatch),
            faults=_worst_of_each_kind(found.faults, describer),
        ),
        buses=found.buses,
        generators=found.generators,
        branches=found.branches,
        islands=_islands(ordered),
    )


class _Judged(NamedTuple):
    faults: tuple[Violation, ...]
    mismatch: float
    replayed: bool
    buses: tuple[BusResult, ...]
    generators: tuple[GeneratorResult, ...]
    branches: tuple[BranchResult, ...]


def _judged(grid: Grid, answers: Sequence[Answer], *, by_replay: bool) -> _Judged:
    network = Network(grid.views)
    found = judge(network, answers, by_replay=by_replay)
    records = _buses(grid, answers), _generators(grid, answers), _branches(grid, network, found)
    return _Judged(found.faults, found.mismatch, by_replay, *records)


def _judged_by_phase(problem: Problem, answers: Sequence[Answer]) -> _Judged:
    from edgeopf.grid.check_phases import judge_phases  # scipy is slow to import

    found = judge_phases(problem, answers)
    return _Judged(
        found.faults,
        found.mismatch,
        True,
        phases.bus_results(problem, answers),
        phases.generator_results(problem, answers, found),
        phases.branch_results(problem, found),
    )


def cost_at(cost: Cost, power: float) -> float:
    """The cost per hour of a power in p.u."""
    if points := cost.points:
        after = bisect_left(points, power, 1, len(points) - 1, key=lambda point: point[0])
        (x0, y0), (x1, y1) = points[after - 1], points[after]
        return y0 + (y1 - y0) * (power - x0) / (x1 - x0)
    total = 0.0
    for coefficient in reversed(cost.coefficients):
        total = total * power + coefficient
    return total


def _in_order(grid: Grid, answers: Iterable[Answer]) -> list[Answer]:
    by_id = {answer.id: answer for answer in answers}
    for view in grid.views:
        if view.id not in by_id:
            raise TransportError(f"bus {view.id} gave no answer")
        if [out.row for out in by_id[view.id].outputs] != [unit.row for unit in view.generators]:
            raise TransportError(f"the answer of bus {view.id} does not match its generators")
        if view.phases and len(by_id[view.id].conductors) != len(view.phases.nodes):
            raise TransportError(f"the answer of bus {view.id} does not match its conductors")
    return [by_id[view.id] for view in grid.views]


def _joint_status(answers: Iterable[Answer]) -> Status:
    statuses = {answer.status for answer in answers}
    if "infeasible" in statuses:
        return "infeasible"
    return "optimal" if statuses == {"optimal"} else "not_converged"


def _unexplained_stops(answers: Sequence[Answer]) -> Iterator[str]:
    """Give a reason for each island whose agents gave up with neither a place nor a note."""
    explained = {answer.root for answer in answers if answer.violations or answer.notes}
    for island in _islands([answer for answer in answers if answer.root not in explained]):
        if island.status == "not_converged":
            residuals = "".join(
                f", with residuals of {step.primal:.1e} (primal) and {step.dual:.1e} (dual)"
                for step in island.history[-1:]
            )
            yield (
                f"the agents in the island of bus {island.root} had not reached an optimum when "
                f"they stopped after {island.iterations:,} iterations{residuals}"
            )


def _objective(grid: Grid, answers: Sequence[Answer]) -> float:
    costs = (
        cost_at(unit.cost_p, output.p) + cost_at(unit.cost_q, output.q)
        for view, answer in zip(grid.views, answers, strict=True)
        for unit, output in zip(view.generators, answer.outputs, strict=True)
    )
    return finite(sum(costs, 0.0))


def _worst_of_each_kind(faults: Iterable[Violation], describer: Describer) -> tuple[Finding, ...]:
    worst = {fault.kind: fault for fault in sorted(faults, key=attrgetter("amount"))}
    return describer.findings(worst.values())


def _buses(grid: Grid, answers: Sequence[Answer]) -> tuple[BusResult, ...]:
    return tuple(
        BusResult(
            id=answer.id,
            name=grid.bus_names.get(answer.id),
            vm=finite(answer.vm),
            va_deg=finite(math.degrees(answer.va)),
            price_p=finite(answer.price_p / grid.base_mva),
            price_q=finite(answer.price_q / grid.base_mva),
            memory=answer.memory,
        )
        for answer in answers
    )


def _generators(grid: Grid, answers: Sequence[Answer]) -> tuple[GeneratorResult, ...]:
    base = grid.base_mva
    generators = (
        GeneratorResult(
            row=row,
            name=grid.generator_names.get(row),
            bus=answer.id,
            pg_mw=finite(p * base),
            qg_mvar=finite(q * base),
        )
        for answer in answers
        for row, p, q in answer.outputs
    )
    return tuple(sorted(generators, key=attrgetter("row")))


def _branches(grid: Grid, network: Network, found: CheckFindings) -> tuple[BranchResult, ...]:
    with np.errstate(all="ignore"):
        sent, returned = (np.nan_to_num(flow * grid.base_mva).tolist() for flow in found.flows)
    rows = zip(network.lines, sent, returned, found.loading.tolist(), strict=True)
    branches = (
        BranchResult(
            row=line.row,
            name=grid.branch_names.get(line.row),
            from_bus=line.from_bus,
            to_bus=line.to_bus,
            p_from_mw=into_start.real,
            q_from_mvar=into_start.imag,
            p_to_mw=into_end.real,
            q_to_mvar=into_end.imag,
            loading=finite(loading) if math.isfinite(line.rating) else None,
        )
        for line, into_start, into_end, loading in rows
    )
    return tuple(sorted(branches, key=attrgetter("row")))


def _islands(answers: Sequence[Answer]) -> tuple[IslandResult, ...]:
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
