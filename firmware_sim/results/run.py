"""What a run measured, and whether it meets the scenario's criteria."""

import operator
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

from edgeopf.profile.clock import HOUR, clock
from edgeopf.report.units import counted, fixed
from firmware_sim.plant.model import Move, PlantModel
from firmware_sim.plant.state import Place
from firmware_sim.results.earnings import Earnings
from firmware_sim.results.samples import Sample
from firmware_sim.scenario.model import Scenario

FORMAT = 1
RUNS = ("uncontrolled", "controlled", "ideal")


class BatteryStep(NamedTuple):
    """A battery at a step's end. Its charge is the true one, in percent of its capacity."""

    state: str  # as its node says; or "absent"
    p_mw: float
    charge_percent: float
    lowest_percent: float  # since the run began
    highest_percent: float


class StepResult(NamedTuple):
    """A sample is None where the power flow, or the ideal OPF, found no solution."""

    time: float
    hours: float
    samples: Mapping[str, Sample | None]  # by each of RUNS
    ideal_status: str
    unsettled_excess_pu: float | None  # under the step before's set-points
    statuses: Mapping[str, str]  # by node; "absent" if it gave no result
    solve_seconds: float | None  # at the slowest node
    iterations: int | None
    uncommanded: tuple[int, ...]  # simulated inverters with no set-point in force
    reasons: tuple[str, ...]
    attainable: Sample | None = None  # the ideal with those inverters as they are, if there are any
    periods: int | None = None  # stepped: those that the nodes were given
    price: float | None = None  # these three are for a run with batteries
    batteries: Mapping[int, BatteryStep] = MappingProxyType({})  # by row
    plans: Mapping[str, str] = MappingProxyType({})  # by node: its last one's status in this step

    @property
    def impaired(self) -> bool:
        return any(status != "optimal" for status in self.statuses.values())


class Totals(NamedTuple):
    """All None if a step has no sample."""

    max_voltage_excess_pu: float | None = None
    max_voltage_pu: float | None = None
    min_voltage_pu: float | None = None
    cost: float | None = None
    solar_mwh: float | None = None
    curtailed_mwh: float | None = None
    unserved_mwh: float | None = None
    max_measured_excess_pu: float | None = None
    max_unmeasured_excess_pu: float | None = None
    tap_moves: int | None = None
    capacitor_moves: int | None = None


class CriterionResult(NamedTuple):
    criterion: str
    limit: float
    measured: float | None  # None: it could not be measured, which fails
    passed: bool
    text: str


@dataclass(frozen=True)
class RunResult:
    scenario: Scenario
    steps: Sequence[StepResult]
    reversions: Mapping[int, int]  # how often each simulated inverter's timer ran out
    frames: Mapping[str, int]  # lost and delayed by link faults
    broker: str
    wall_seconds: float
    measured: frozenset[Place] = frozenset()  # the voltages that an instrument is on
    earnings: Earnings | None = None

    @property
    def regulators(self) -> list[str]:
        return sorted({name for own in self._samples("controlled") for name in own.taps})

    @property
    def capacitors(self) -> list[str]:
        return sorted({name for own in self._samples("controlled") for name in own.capacitors})

    @cached_property
    def totals(self) -> dict[str, Totals]:
        return {run: self._totals(run) for run in RUNS}

    @property
    def cost_gap_percent(self) -> float | None:
        cost, best = self.totals["controlled"].cost, self.totals["ideal"].cost
        if cost is None or best is None or (cost and not best):
            return None
        return 100 * (cost - best) / abs(best) if best else 0.0

    @property
    def solar_percent(self) -> float | None:
        """The solar energy delivered, of the ideal's."""
        made, best = self.totals["controlled"].solar_mwh, self.totals["ideal"].solar_mwh
        return 100 * made / best if made is not None and best else None

    @property
    def attainable_gap_percent(self) -> float | None:
        """The worst step's cost over the best that its uncommanded inverters allow."""
        pairs = [(step.samples["controlled"], step.attainable) for step in self.steps]
        costs = [(own and own.cost_per_hour, best.cost_per_hour) for own, best in pairs if best]
        gaps = [100 * (own - best) / abs(best) for own, best in costs if own is not None and best]
        return max(gaps, key=abs) if gaps and len(gaps) == len(costs) else None

    @property
    def battery_excess_percent(self) -> float | None:
        """The farthest that a charge has been beyond its limits. A low start counts as a limit."""
        stores, beyond = self.scenario.plant.stores, []
        for row, own in self.steps[-1].batteries.items():
            least = min(stores[row].energy_min, stores[row].final_energy) / stores[row].energy_max
            beyond += [0.0, 100 * least - own.lowest_percent, own.highest_percent - 100]
        return round(max(beyond), 9) if beyond else None

    @cached_property
    def criteria(self) -> list[CriterionResult]:
        return list(self._judge())

    @property
    def passed(self) -> bool:
        return all(own.passed for own in self.criteria)

    @property
    def notes(self) -> list[str]:
        """The steps whose figures need a warning."""

        def unsolved(run: str) -> list[StepResult]:
            return [step for step in self.steps if step.samples[run] is None]

        infeasible = [step for step in self.steps if step.ideal_status == "infeasible"]
        found = {
            "the plant's power flow has no solution under control": unsolved("controlled"),
            "the plant's power flow has no solution without control": unsolved("uncontrolled"),
            "no dispatch meets the limits, so the ideal is that of least violation": infeasible,
            "the ideal OPF has no solution": unsolved("ideal"),
        }
        return [
            f"in {counted(len(own), 'step')}, first at {clock(own[0].time)}, {text}"
            for text, own in found.items()
            if own
        ] + list(self.earnings.notes if self.earnings else ())

    def to_dict(self) -> dict[str, Any]:
        scenario, totals = self.scenario, self.totals
        return {
            "format": FORMAT,
            "scenario": scenario.name,
            "case": scenario.plant.grid.name,
            "method": scenario.method,
            "time": "real" if scenario.schedule.real else "stepped",
            "passed": self.passed,
            "criteria": [own._asdict() for own in self.criteria],
            "uncontrolled": totals["uncontrolled"]._asdict() | self._phases("uncontrolled"),
            "controlled": totals["controlled"]._asdict() | self._phases("controlled"),
            "ideal_cost": totals["ideal"].cost,
            "cost_gap_percent": self.cost_gap_percent,
            "solar_percent": self.solar_percent,
            "attainable_gap_percent": self.attainable_gap_percent,
            **self._batteries(),
            "faults": [
                {
                    "kind": fault.kind,
                    "label": fault.label,
                    "start": clock(fault.start),
                    "end": clock(min(fault.end, scenario.schedule.end)),
                }
                for fault in scenario.faults
            ],
            "reversions": [{"generator": row, "count": n} for row, n in self.reversions.items()],
            "frames": dict(self.frames),
            "nodes": scenario.node_count,
            "buses": len(scenario.plant.buses),
            "wrong_phases": [
                _move_dict(scenario.plant, own) for own in scenario.plant.differences.moves
            ],
            "broker": self.broker,
            "wall_seconds": self.wall_seconds,
            "notes": [*scenario.notices, *self.notes],
            "steps": [_step_dict(step) for step in self.steps],
        }

    def _batteries(self) -> dict[str, Any]:
        if not (own := self.earnings):
            return {}
        keys = "cost", "shortfall_cost", "cost_at_rest", "cost_with_foresight", "percent"
        earnings = {key: getattr(own, key) for key in keys}
        return {"earnings": earnings, "battery_excess_percent": self.battery_excess_percent}

    def _samples(self, run: str) -> list[Sample]:
        return [own for step in self.steps if (own := step.samples[run])]

    def _phases(self, run: str) -> dict[str, Any]:
        return _phases_dict(self.phase_extremes(run))

    def phase_extremes(self, run: str) -> dict[str, tuple[float, float]]:
        """The lowest and the highest voltage of each phase, over all steps."""
        seen: dict[str, list[float]] = defaultdict(list)
        for sample in self._samples(run):
            for phase, extremes in sample.phases.items():
                seen[phase] += extremes
        return {phase: (min(own), max(own)) for phase, own in sorted(seen.items())}

    def _totals(self, run: str) -> Totals:
        samples = [(own, step.hours) for step in self.steps if (own := step.samples[run])]
        if len(samples) < len(self.steps):
            return Totals()
        return Totals(
            max(own.voltage_excess_pu for own, _ in samples),
            max(own.max_voltage_pu for own, _ in samples),
            min(own.min_voltage_pu for own, _ in samples),
            sum(own.cost_per_hour * hours for own, hours in samples),
            sum(own.solar_mw * hours for own, hours in samples),
            sum(own.curtailed_mw * hours for own, hours in samples),
            sum(own.unserved_mw * hours for own, hours in samples),
            max(own.measured_excess_pu for own, _ in samples),
            max(own.unmeasured_excess_pu for own, _ in samples),
            samples[-1][0].tap_moves,
            samples[-1][0].capacitor_moves,
        )

    def _judge(self) -> Iterator[CriterionResult]:
        criteria, gap = self.scenario.criteria, self.cost_gap_percent
        over = self.attainable_gap_percent
        times = [step.solve_seconds for step in self.steps if step.solve_seconds is not None]
        held, outside = self.totals["controlled"], "voltage outside its band by {} p.u."
        moves = held.tap_moves, self.totals["uncontrolled"].tap_moves
        extra = None if moves[0] is None or moves[1] is None else moves[0] - moves[1]
        measures: dict[str, tuple[float | None, str, int]] = {
            "max_voltage_excess_pu": (held.max_voltage_excess_pu, outside, 4)
            if criteria.max_unmeasured_excess_pu is None
            else (held.max_measured_excess_pu, f"measured {outside}", 4),
            "max_unmeasured_excess_pu": (held.max_unmeasured_excess_pu, f"unmeasured {outside}", 4),
            "max_extra_tap_moves": (extra, "{} more tap moves than without control", 0),
            # A cost below the optimum's is bought by breaking a limit, so it counts as well.
            "max_cost_gap_percent": (gap and abs(gap), "cost off the ideal by {}%", 3),
            "max_attainable_gap_percent": (over and abs(over), "cost off the attainable by {}%", 3),
            "min_solar_percent": (self.solar_percent, "{}% of the ideal's solar energy", 2),
            "max_battery_excess_percent": (
                self.battery_excess_percent,
                "a battery's charge beyond its limits by {}%",
                2,
            ),
            "min_earnings_percent": (
                self.earnings.percent if self.earnings else None,
                "{}% of the earnings with perfect foresight",
                1,
            ),
            "max_solve_seconds": (max(times, default=None), "longest solve {} s", 2),
            "max_impaired_steps": (sum(s.impaired for s in self.steps), "{} impaired steps", 0),
            "recovery_steps": (self._recovery_steps(), "{} impaired steps after a fault's end", 0),
        }
        for name, (value, wording, decimals) in measures.items():
            if (limit := getattr(criteria, name)) is not None:
                text = "not measurable" if value is None else wording.format(fixed(value, decimals))
                within = operator.ge if name.startswith("min_") else operator.le
                passed = value is not None and within(value, limit)
                yield CriterionResult(name, limit, value, passed, f"{text} ({name} = {limit:g})")
        for row in criteria.reverted:
            count = self.reversions.get(row, 0)
            unit = self.scenario.plant.label("generator", row)
            text = f"the timer of {unit}'s inverter ran out {counted(count, 'time')}"
            yield CriterionResult("reverted", 1, count, count > 0, f"{text} (reverted)")

    def _recovery_steps(self) -> int | None:
        """The longest run of impaired steps after a fault, outside other faults. None: endless."""
        faults, longest = self.scenario.faults, 0
        fault_free = [
            step
            for step in self.steps
            if not any(own.overlaps(step.time, step.time + step.hours * HOUR) for own in faults)
        ]
        for fault in faults:
            later = [step for step in fault_free if step.time >= fault.end]
            healthy = next((at for at, step in enumerate(later) if not step.impaired), None)
            if later and healthy is None:
                return None
            longest = max(longest, healthy or 0)
        return longest


def _move_dict(plant: PlantModel, move: Move) -> dict[str, Any]:
    name = plant.grid.bus_names[move.bus]
    return {"bus": name, "model": move.old, "plant": move.new, "elements": list(move.elements)}


def _phases_dict(extremes: Mapping[str, tuple[float, float]]) -> dict[str, Any]:
    """A balanced plant has no such key."""
    keys = "min_voltage_pu", "max_voltage_pu"
    phases = {phase: dict(zip(keys, own, strict=True)) for phase, own in extremes.items()}
    return {"phases": phases} if phases else {}


def _step_dict(step: StepResult) -> dict[str, Any]:
    def figures(own: Sample) -> dict[str, Any]:
        found = {key: x for key, x in own._asdict().items() if not isinstance(x, Mapping)}
        controls = {"taps": dict(own.taps), "capacitors": dict(own.capacitors)}
        return found | (_phases_dict(own.phases) | controls if own.phases else {})

    planned = {
        "price": step.price,
        "plans": dict(Counter(step.plans.values())),
        "batteries": [{"generator": row, **own._asdict()} for row, own in step.batteries.items()],
    }
    return {
        "time": clock(step.time),
        **{run: figures(own) if own else None for run, own in step.samples.items()},
        "attainable": figures(step.attainable) if step.attainable else None,
        "ideal_status": step.ideal_status,
        "unsettled_excess_pu": step.unsettled_excess_pu,
        "nodes": dict(Counter(step.statuses.values())),
        "solve_seconds": step.solve_seconds,
        "periods": step.periods,
        "iterations": step.iterations,
        "uncommanded": list(step.uncommanded),
        "reasons": list(step.reasons),
        **(planned if step.batteries else {}),
    }
