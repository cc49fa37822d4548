"""Put the agents' answers together, and let the AC check judge them."""

from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from typing import TYPE_CHECKING

from edgeopf._core.methods import METHODS
from edgeopf._core.packed import Packed, pack
from edgeopf.errors import TransportError
from edgeopf.grid import Grid
from edgeopf.grid.check_network import Network
from edgeopf.result.findings import Describer, finite
from edgeopf.result.parts import BalancedParts, FeederParts, Parts, islands_of
from edgeopf.result.records import FORMAT, CheckResult, Finding, Result, deferred
from edgeopf.result.totals import Totals
from edgeopf.view import Answer, Form, Method, Violation

if TYPE_CHECKING:
    from edgeopf.grid.check_phases import PhaseCheck


def assemble(
    grid: Grid,
    answers: Iterable[Answer],
    *,
    method: Method,
    solve_seconds: float,
    form: Form = "rect",
    transport: str = "local",
    notes: Iterable[str] = (),
    check: "PhaseCheck | None" = None,
) -> Result:
    """Build the result from one answer for each of the grid's views.

    Packed answers come in the views' order, and others in any. A feeder that is solved again
    and again brings its own `check`, which has the inputs in force.
    """
    ordered = answers if isinstance(answers, Packed) else _in_order(grid, answers)
    totals, traits = Totals(grid.packed, ordered), METHODS[method]
    parts: Parts
    if grid.problem:
        parts = FeederParts(grid, ordered, grid.problem, check)
    else:
        parts = BalancedParts(grid, ordered, by_replay=not traits.exact)
    status, faults, remarks = totals.status, parts.faults, [*grid.notices, *notes]
    violations: list[Violation] = []
    if totals.has_remarks:
        remarks += [note for answer in ordered for note in answer.notes]
        violations += [violation for answer in ordered for violation in answer.violations]
    if status == "optimal" and (faults or violations):
        status = "not_converged"
        remarks.append("the agents agreed on a point, but it failed the AC check")
    elif status != "optimal":
        from edgeopf.grid.hints import unit_hints  # scipy is slow to import

        remarks += unexplained_stops(ordered)
        remarks += [] if grid.problem else unit_hints(Network(grid.packed), grid.base_mva)
    findings: tuple[Finding, ...] = ()
    worst = findings
    if violations or faults:
        describer = Describer(grid)
        findings = describer.findings(violations or faults)
        worst = _worst_of_each_kind(faults, describer)
    return deferred(
        Result,
        parts,
        format=FORMAT,
        name=grid.name,
        method=method,
        form=form if traits.tunable else None,
        transport=transport,
        status=status,
        objective=finite(totals.objective),
        iterations=totals.iterations,
        messages=totals.messages,
        bytes=totals.bytes,
        hops=totals.hops,
        solve_seconds=solve_seconds,
        base_mva=grid.base_mva,
        violations=findings,
        notes=tuple(dict.fromkeys(remarks)) if remarks else (),
        check=CheckResult(
            passed=not faults,
            replayed=parts.replayed,
            mismatch_pu=finite(parts.mismatch),
            faults=worst,
        ),
    )


def _in_order(grid: Grid, answers: Iterable[Answer]) -> Packed[Answer]:
    by_id = {answer.id: answer for answer in answers}
    for view in grid.views:
        if view.id not in by_id:
            raise TransportError(f"bus {view.id} gave no answer")
    return pack(Answer, (by_id[view.id] for view in grid.views))


def unexplained_stops(answers: Sequence[Answer]) -> Iterator[str]:
    """Give a reason for each island whose agents gave up with neither a place nor a note."""
    explained = {answer.root for answer in answers if answer.violations or answer.notes}
    for island in islands_of([answer for answer in answers if answer.root not in explained]):
        if island.status == "not_converged":
            residuals = "".join(
                f", with residuals of {step.primal:.1e} (primal) and {step.dual:.1e} (dual)"
                for step in island.history[-1:]
            )
            yield (
                f"the agents in the island of bus {island.root} had not reached an optimum when "
                f"they stopped after {island.iterations:,} iterations{residuals}"
            )


def _worst_of_each_kind(faults: Iterable[Violation], describer: Describer) -> tuple[Finding, ...]:
    worst = {fault.kind: fault for fault in sorted(faults, key=attrgetter("amount"))}
    return describer.findings(worst.values())
