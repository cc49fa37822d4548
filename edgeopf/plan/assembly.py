"""Put the agents' answers together as a schedule, and let the checks judge them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from edgeopf._core.packed import Packed
from edgeopf.grid.arrays import dtype_of
from edgeopf.grid.case import Matrix
from edgeopf.grid.check_network import Network
from edgeopf.plan.check import Fault, energies, faults_across
from edgeopf.plan.problem import PlanProblem
from edgeopf.result.assembly import unexplained_stops
from edgeopf.result.findings import KINDS, Describer, finite
from edgeopf.result.parts import BalancedParts, FeederParts
from edgeopf.result.records import BranchResult, BusResult, GeneratorResult, deferred
from edgeopf.result.schedule import (
    FORMAT,
    BatteryResult,
    Period,
    PeriodFinding,
    Schedule,
    ScheduleCheck,
    StorageResult,
)
from edgeopf.result.totals import Totals
from edgeopf.view import Answer, Output, Status, View

MAX_FINDINGS = 1000  # the largest are kept


def assemble_schedule(
    problem: PlanProblem, answers: Sequence[Packed[Answer]], transport: str, solve_seconds: float
) -> Schedule:
    """Build the schedule from each period's answers, which come in the order of the views."""
    with np.errstate(all="ignore"):  # a point that overflows fails
        plan = _Judged(problem, answers)
        faults = [(at, fault) for at, part in enumerate(plan.parts) for fault in part.faults]
        faults += faults_across(problem.horizon, plan.powers)
    statuses = {totals.status for totals in plan.totals}
    status: Status = "infeasible" if "infeasible" in statuses else min(statuses)
    remarked = [
        (at, a) for at, own in enumerate(answers) if plan.totals[at].has_remarks for a in own
    ]
    violations = [(at, violation) for at, answer in remarked for violation in answer.violations]
    notes = [*problem.notices, *(note for _, answer in remarked for note in answer.notes)]
    if status == "optimal" and (faults or violations):
        status = "not_converged"
        notes.append("the agents agreed on a plan, but it failed the check")
    elif status != "optimal":
        notes += [] if remarked else unexplained_stops(answers[0])
        notes += _unit_hints(problem)
    if len(shown := violations or faults) > MAX_FINDINGS:
        notes.append(f"only the {MAX_FINDINGS:,} largest violations are listed")
    worst = {fault.kind: (at, fault) for at, fault in sorted(faults, key=_amount)}
    counts = ("iterations", "messages", "bytes", "hops")  # each period's answers have the plan's
    return deferred(
        Schedule,
        plan,
        format=FORMAT,
        name=problem.grid.name,
        transport=transport,
        status=status,
        total_cost=finite(sum(plan.costs)),
        **{name: max(map(attrgetter(name), plan.totals)) for name in counts},
        solve_seconds=solve_seconds,
        base_mva=problem.grid.base_mva,
        violations=_findings(problem, shown),
        notes=tuple(dict.fromkeys(notes)),
        check=ScheduleCheck(
            passed=not faults,
            replayed=plan.parts[0].replayed,
            mismatch_pu=finite(max(part.mismatch for part in plan.parts)),
            faults=_findings(problem, worst.values()),
        ),
        batteries=tuple(_batteries(problem)),
    )


class _Judged:
    """The answers, and what the AC check found. The periods' records are made on demand."""

    def __init__(self, problem: PlanProblem, answers: Sequence[Packed[Answer]]) -> None:
        self.problem, pairs = problem, list(zip(problem.periods.views, answers, strict=True))
        self.totals = [Totals(views, own) for views, own in pairs]
        hours = problem.horizon.hours
        self.costs = [own.objective * h for own, h in zip(self.totals, hours, strict=True)]
        self.parts = list(self._check(pairs))
        outputs = np.frombuffer(
            b"".join([own.gather("outputs") for own in answers]), dtype_of(Output)
        ).reshape(len(answers), -1)
        rows = outputs[0]["row"].tolist()
        self.powers = dict(zip(rows, outputs["p"].T, strict=True))
        self.reactive = dict(zip(rows, outputs["q"].T, strict=True))

    def _check(
        self, pairs: list[tuple[Packed[View], Packed[Answer]]]
    ) -> Iterator[BalancedParts | FeederParts]:
        grid = self.problem.grid
        if not grid.problem:
            for views, answers in pairs:
                yield BalancedParts(replace(grid, views=views), answers, by_replay=False)
            return
        from edgeopf.grid.check_phases import PhaseCheck  # scipy is slow to import

        check = PhaseCheck(grid.problem)
        for (_, answers), inputs in zip(pairs, self.problem.periods.inputs, strict=True):
            check.inputs = inputs
            yield FeederParts(grid, answers, grid.problem, check)

    def periods(self) -> tuple[Period, ...]:
        problem, conditions, base = (
            self.problem,
            self.problem.conditions,
            self.problem.grid.base_mva,
        )
        with np.errstate(all="ignore"):
            solar = self._total_mw(conditions.solar)
            figures = {
                "cost": self.costs,
                "load_mw": conditions.load_shares @ conditions.stated_loads[:, 0] * base,
                "source_mw": self._total_mw(conditions.sources),
                "solar_mw": solar,
                "curtailed_mw": (problem.periods.solar_mw.sum(axis=1) - solar).clip(min=0),
            }
            storage = list(self._storage())
        batteries = {battery.row for battery in problem.horizon.batteries}
        periods = []
        for at, part in enumerate(self.parts):
            available = dict(zip(conditions.solar, problem.periods.solar_mw[at], strict=True))
            low, high = part.voltage_range()
            periods.append(
                deferred(
                    Period,
                    _PeriodParts(part, batteries, available),
                    time=problem.labels[at],
                    hours=problem.horizon.hours[at],
                    price=conditions.prices[at] if conditions.prices else None,
                    **{name: finite(float(values[at])) for name, values in figures.items()},
                    vm_min=finite(low),
                    vm_max=finite(high),
                    storage=tuple(own[at] for own in storage),
                )
            )
        return tuple(periods)

    def _total_mw(self, rows: Iterable[int]) -> Matrix:
        total: Matrix = sum((self.powers[row] for row in rows), np.zeros(len(self.parts)))
        return total * self.problem.grid.base_mva

    def _storage(self) -> Iterator[list[StorageResult]]:
        """Each battery's records, period by period."""
        horizon, base = self.problem.horizon, self.problem.grid.base_mva
        for store, battery in zip(self.problem.stores, horizon.batteries, strict=True):
            p, q = self.powers[battery.row], self.reactive[battery.row]
            values = np.nan_to_num(np.array([p, q, energies(battery, horizon.hours, p)]) * base)
            yield [
                StorageResult(
                    row=store.row, name=store.name, bus=battery.bus, p_mw=p, q_mvar=q, energy_mwh=e
                )
                for p, q, e in values.T.tolist()
            ]


class _PeriodParts:
    def __init__(
        self, parts: BalancedParts | FeederParts, batteries: set[int], available: dict[int, float]
    ) -> None:
        self._parts, self._batteries, self._available = parts, batteries, available

    def buses(self) -> tuple[BusResult, ...]:
        return self._parts.buses()

    def branches(self) -> tuple[BranchResult, ...]:
        return self._parts.branches()

    def generators(self) -> tuple[GeneratorResult, ...]:
        available = self._available
        return tuple(
            replace(unit, available_mw=float(available[unit.row]))
            if unit.row in available
            else unit
            for unit in self._parts.generators()
            if unit.row not in self._batteries
        )


def _amount(fault: Fault) -> float:
    return fault[1].amount


def _findings(problem: PlanProblem, faults: Iterable[Fault]) -> tuple[PeriodFinding, ...]:
    """Each violation once in each period, the largest first."""
    describer, last = Describer(problem.grid), len(problem.labels) - 1
    rows = {store.generator: store.row for store in problem.stores}
    found: dict[tuple[object, ...], PeriodFinding] = {}
    for at, fault in sorted(faults, key=_amount, reverse=True):
        if at == last and fault.kind == "energy_min":
            fault = fault._replace(kind="energy_final")
        if (key := (at, fault.kind, fault.element, fault.nodes)) in found:
            continue
        (own,) = describer.findings([fault])
        is_battery = KINDS.get(own.kind, "?")[0] == "generator" and own.element in rows
        found[key] = PeriodFinding(
            period=at + 1,
            time=problem.labels[at],
            kind=own.kind,
            element=rows[own.element] if is_battery else own.element,
            amount=own.amount,
            unit=own.unit,
            text=f"period {at + 1} ({problem.labels[at]}), {own.text}",
            nodes=own.nodes,
        )
        if len(found) == MAX_FINDINGS:
            break
    return tuple(found.values())


def _batteries(problem: PlanProblem) -> Iterator[BatteryResult]:
    base = problem.grid.base_mva
    for store, battery in zip(problem.stores, problem.horizon.batteries, strict=True):
        yield BatteryResult(
            row=store.row,
            name=store.name,
            bus=battery.bus,
            initial_mwh=store.energy,
            min_mwh=battery.energy_min * base,
            max_mwh=store.energy_max,
            final_mwh=battery.final_energy * base,
        )


def _unit_hints(problem: PlanProblem) -> list[str]:
    from edgeopf.grid.hints import unit_hints  # scipy is slow to import

    grid = problem.grid
    return [] if grid.problem else unit_hints(Network(grid.packed), grid.base_mva)
