"""Play a scenario: close the loop between the nodes and the plant, step by step."""

import itertools
import math
import resource
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from pathlib import Path

from edgeopf.errors import InputError
from edgeopf.profile.clock import HOUR
from edgeopf.report.units import counted
from firmware_sim.devices.rig import Rig
from firmware_sim.devices.servers import Servers
from firmware_sim.network.nodes import Nodes
from firmware_sim.plant.model import PlantModel
from firmware_sim.plant.state import Instrument, Place, Plant, State
from firmware_sim.results import samples
from firmware_sim.results.earnings import Earnings, Ledger
from firmware_sim.results.run import BatteryStep, RunResult, StepResult
from firmware_sim.scenario.model import MAX_PERIODS_PER_STEP, Scenario

TICK_SECONDS = 0.1  # of the plant in real time
AT_REST_PU = 2e-4  # a period that moves no voltage by more has changed nothing
MAX_REASONS = 10
OPEN_FILES = 4096


def play(
    scenario: Scenario,
    configs: Path,
    logs: Path | None,
    say: Callable[[str], None],
    watch: Callable[[StepResult], None],
) -> RunResult:
    """Run it to its end. The configs of external nodes go to `configs`, and logs to `logs`."""
    began, first_port = time.monotonic(), scenario.network.first_port
    ports = itertools.count(first_port) if first_port else itertools.repeat(0)
    _allow_open_files()
    with (
        closing(open_plant(scenario.plant, scenario.instruments)) as physics,
        closing(open_plant(scenario.plant)) as uncontrolled,
        Servers() as servers,
        Nodes(scenario, servers, ports) as nodes,
        Rig(scenario, physics, servers, ports) as rig,
    ):
        external = nodes.provision(rig.configs, configs)
        own = counted(len(rig.configs) - len(external), "node")
        mode = "real" if scenario.schedule.real else "stepped"
        say(f"Starting {own} on {nodes.broker_name}, in {mode} time.")
        for path in external:
            command = f"edgeopf node {path}"
            say(f"Waiting for an external node. Copy its config there, and run: {command}")
        steps = []
        try:
            nodes.start()
            bench = _Bench(scenario, nodes, rig, physics, uncontrolled)
            for start, end in itertools.pairwise([*scenario.schedule.times, scenario.schedule.end]):
                steps.append(bench.play_step(start, end))
                watch(steps[-1])
            reversions = {row: own.reversions for row, own in rig.inverters.items()}
        finally:
            nodes.stop()
            if logs:
                nodes.save_logs(logs)
        relay = nodes.relay
        frames = {"lost": relay.lost if relay else 0, "delayed": relay.delayed if relay else 0}
        broker = nodes.broker_name
    earnings, seconds = bench.earnings(), time.monotonic() - began
    return RunResult(scenario, steps, reversions, frames, broker, seconds, rig.measured, earnings)


def open_plant(plant: PlantModel, instruments: Iterable[Instrument] = ()) -> Plant:
    """Each kind needs a library that the other does not."""
    if plant.has_phases:
        from firmware_sim.plant.opendss import OpenDssPlant

        return OpenDssPlant(plant, instruments)
    from firmware_sim.plant.power_flow import PowerFlow

    return PowerFlow(plant)


def _allow_open_files() -> None:
    """Each device takes two sockets, and macOS allows a process 256 unless it asks."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < OPEN_FILES:
        with suppress(ValueError, OSError):
            wanted = OPEN_FILES if hard < 0 else min(OPEN_FILES, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _agrees(state: State | None, vm: Mapping[Place, float]) -> bool:
    if state is None:
        return False
    return all(abs(own - vm.get(place, 0)) < AT_REST_PU for place, own in state.vm.items())


class _Bench:
    def __init__(
        self, scenario: Scenario, nodes: Nodes, rig: Rig, physics: Plant, uncontrolled: Plant
    ) -> None:
        """The last is a second plant, whose regulators go through the day without the nodes."""
        self._scenario, self._nodes, self._rig = scenario, nodes, rig
        self._physics, self._uncontrolled = physics, uncontrolled
        self._began = self._ticked = time.monotonic()
        self._ledger = Ledger(scenario.plant) if scenario.batteries else None

    def play_step(self, start: float, end: float) -> StepResult:
        self._nodes.results.clear()
        self._nodes.plans.clear()
        is_real = self._scenario.schedule.real
        step = self._real(start, end) if is_real else self._stepped(start, end)
        return step._replace(batteries=self._batteries(), plans=dict(self._nodes.plans))

    def earnings(self) -> Earnings | None:
        watts = self._scenario.plant.grid.base_mva * 1e6
        energies = {row: own.energy / watts for row, own in self._rig.batteries.items()}
        return self._ledger.close(energies) if self._ledger else None

    def _advance(self, seconds: float, clock: float | None = None) -> None:
        self._rig.advance(seconds, clock)
        if self._ledger:
            schedule, now = self._scenario.schedule, self._sample(self._rig.state)
            hours = seconds * (schedule.speed if schedule.real else 1.0) / HOUR
            self._ledger.spend(now.cost_per_hour if now else None, hours)

    def _stepped(self, start: float, end: float) -> StepResult:
        """The plant's time stands still while the nodes work."""
        nodes, rig, settle = self._nodes, self._rig, self._scenario.schedule.settle
        if nodes.disturb(start) and nodes.broker_is_up:
            nodes.await_ready()
        rig.disturb(start)
        rig.impose(self._scenario.conditions(start, start))
        self._advance(settle)
        unsettled, periods = self._sample(rig.state), 0
        while nodes.broker_is_up and periods < MAX_PERIODS_PER_STEP:
            before = rig.state
            nodes.tell(rig.conditions.open_lines, rig.state)
            nodes.foretell(start + periods * settle)  # so a plan's periods begin with a control's
            nodes.run_period()
            self._advance(settle)
            periods += 1
            if periods == 1 and self._ledger:  # the next period follows the new plan
                nodes.await_plans()
            elif (periods > 1 and before and _agrees(rig.state, before.vm)) or self._as_planned():
                break
        step = self._record(start, end, unsettled)._replace(periods=periods)
        self._advance(max(end - start - (1 + periods) * settle, 0.0))
        return step

    def _real(self, start: float, end: float) -> StepResult:
        """The firmware follows the clock, and the scenario `speed` times as fast."""
        nodes, rig, schedule = self._nodes, self._rig, self._scenario.schedule
        due = self._began + (end - schedule.start) / schedule.speed
        unsettled: list[samples.Sample | None] = []
        told, known = -math.inf, None
        while not unsettled or time.monotonic() < due:
            tick = time.monotonic()
            now = max(start, schedule.start + (tick - self._began) * schedule.speed)
            nodes.disturb(now)
            rig.disturb(now)
            rig.impose(self._scenario.conditions(start, now))
            self._advance(tick - self._ticked, now)
            self._ticked, state = tick, rig.state
            positions = rig.conditions.open_lines, state and (state.taps, state.capacitors)
            # A node that restarts has forgotten them, so they are told again and again.
            if positions != known or tick > told + schedule.period_seconds / 2:
                nodes.tell(rig.conditions.open_lines, state)
                nodes.foretell(now)
                told, known = tick, positions
            unsettled = unsettled or [self._sample(rig.state)]
            nodes.listen(max(0.0, min(tick + TICK_SECONDS, due) - time.monotonic()))
        return self._record(start, end, unsettled[0])

    def _sample(self, state: State | None) -> samples.Sample | None:
        return samples.sample(self._scenario.plant, self._rig.conditions, state, self._rig.measures)

    def _as_planned(self) -> bool:
        """Whether all nodes are optimal, and the plant's voltages are those that they expect."""
        if set(self._statuses().values()) != {"optimal"}:
            return False
        if not all(own.personality.reports_available for own in self._rig.inverters.values()):
            return False  # the plan itself may move, as the nodes find the available power
        planned = {at: vm for own in self._nodes.results.values() for at, vm in own.vm.items()}
        return _agrees(self._rig.state, planned)

    def _statuses(self) -> dict[str, str]:
        results = self._nodes.results
        return {
            name: results[name].status if name in results else "absent"
            for name in self._rig.configs
        }

    def _ideal(self, fixed: Mapping[int, complex]) -> tuple[samples.Sample | None, str]:
        plant, conditions = self._scenario.plant, self._rig.conditions
        watts = plant.grid.base_mva * 1e6
        stored = {row: own.output.real / watts for row, own in self._rig.batteries.items()}
        limits = samples.true_limits(plant, conditions, fixed, stored)
        state, status = self._physics.optimum(conditions, limits)
        return self._sample(state), status

    def _enter(self, ledger: Ledger, hours: float) -> None:
        conditions, grid = self._rig.conditions, None
        with suppress(InputError):  # the ideal's status says why
            limits = samples.true_limits(self._scenario.plant, conditions)
            grid = self._physics.true_grid(conditions, limits)
        ledger.add_step(grid, hours, conditions.price or 0.0)

    def _batteries(self) -> dict[int, BatteryStep]:
        results = self._nodes.results.values()
        states = {row: state for own in results for row, state in own.batteries.items()}
        return {
            row: BatteryStep(
                states.get(row, "absent"),
                own.output.real / 1e6,
                *(100 * x / own.cells.capacity for x in (own.energy, own.lowest, own.highest)),
            )
            for row, own in self._rig.batteries.items()
        }

    def _record(self, start: float, end: float, unsettled: samples.Sample | None) -> StepResult:
        plant, rig, results = self._scenario.plant, self._rig, self._nodes.results.values()
        ideal, ideal_status = self._ideal({})
        if self._ledger:
            self._enter(self._ledger, (end - start) / HOUR)
        free = self._uncontrolled.solve(rig.conditions, samples.own_outputs(plant, rig.conditions))
        uncommanded = tuple(row for row, own in rig.inverters.items() if not own.commanded)
        outputs = rig.state.outputs if rig.state else {}
        fixed = {row: outputs[row] for row in uncommanded if row in outputs}
        reasons = {reason for result in results for reason in result.reasons}
        return StepResult(
            time=start,
            hours=(end - start) / HOUR,
            samples={
                "uncontrolled": self._sample(free),
                "controlled": self._sample(rig.state),
                "ideal": ideal,
            },
            ideal_status=ideal_status,
            unsettled_excess_pu=unsettled.voltage_excess_pu if unsettled else None,
            statuses=self._statuses(),
            solve_seconds=max((result.solve_seconds for result in results), default=None),
            iterations=max((result.iterations for result in results), default=None),
            uncommanded=uncommanded,
            reasons=(*rig.external.faults, *sorted(reasons))[:MAX_REASONS],
            attainable=self._ideal(fixed)[0] if fixed else None,
            price=rig.conditions.price,
        )
