"""Play a scenario: close the loop between the nodes and the plant, step by step."""

import itertools
import math
import resource
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from edgeopf.report.units import counted
from firmware_sim.devices.rig import Rig
from firmware_sim.devices.servers import Servers
from firmware_sim.network.nodes import Nodes
from firmware_sim.plant.power_flow import PowerFlow, State
from firmware_sim.results import samples
from firmware_sim.results.run import RunResult, StepResult
from firmware_sim.scenario.clock import HOUR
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
        Servers() as servers,
        Nodes(scenario, servers, ports) as nodes,
        Rig(scenario, servers, ports) as rig,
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
            bench = _Bench(scenario, nodes, rig)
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
    return RunResult(scenario, steps, reversions, frames, broker, time.monotonic() - began)


def _allow_open_files() -> None:
    """Each device takes two sockets, and macOS allows a process 256 unless it asks."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < OPEN_FILES:
        with suppress(ValueError, OSError):
            wanted = OPEN_FILES if hard < 0 else min(OPEN_FILES, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _at_rest(before: State | None, after: State | None) -> bool:
    if before is None or after is None:
        return False
    return all(abs(vm - before.vm.get(bus, 0)) < AT_REST_PU for bus, vm in after.vm.items())


class _Bench:
    def __init__(self, scenario: Scenario, nodes: Nodes, rig: Rig) -> None:
        self._scenario, self._nodes, self._rig = scenario, nodes, rig
        self._power_flow = PowerFlow(scenario.plant)
        self._began = self._ticked = time.monotonic()

    def play_step(self, start: float, end: float) -> StepResult:
        self._nodes.results.clear()
        return self._real(start, end) if self._scenario.schedule.real else self._stepped(start, end)

    def _stepped(self, start: float, end: float) -> StepResult:
        """The plant's time stands still while the nodes work."""
        nodes, rig, settle = self._nodes, self._rig, self._scenario.schedule.settle
        if nodes.disturb(start) and nodes.broker_is_up:
            nodes.await_ready()
        rig.disturb(start)
        rig.impose(self._scenario.conditions(start, start))
        rig.advance(settle)
        unsettled, elapsed = self._sample(), settle
        for period in range(MAX_PERIODS_PER_STEP if nodes.broker_is_up else 0):
            before = rig.state
            nodes.switch(rig.conditions.open_lines)
            nodes.run_period()
            rig.advance(settle)
            elapsed += settle
            if (period and _at_rest(before, rig.state)) or self._as_planned():
                break
        step = self._record(start, end, unsettled)
        rig.advance(max(end - start - elapsed, 0.0))
        return step

    def _real(self, start: float, end: float) -> StepResult:
        """The firmware follows the clock, and the scenario `speed` times as fast."""
        nodes, rig, schedule = self._nodes, self._rig, self._scenario.schedule
        due = self._began + (end - schedule.start) / schedule.speed
        unsettled: list[samples.Sample | None] = []
        told = -math.inf
        while not unsettled or time.monotonic() < due:
            tick = time.monotonic()
            now = max(start, schedule.start + (tick - self._began) * schedule.speed)
            nodes.disturb(now)
            rig.disturb(now)
            before = rig.conditions.open_lines
            rig.impose(self._scenario.conditions(start, now))
            # A node that restarts has forgotten the switches, so they are told again and again.
            if before != rig.conditions.open_lines or tick > told + schedule.period_seconds / 2:
                nodes.switch(rig.conditions.open_lines)
                told = tick
            rig.advance(tick - self._ticked)
            self._ticked = tick
            unsettled = unsettled or [self._sample()]
            nodes.listen(max(0.0, min(tick + TICK_SECONDS, due) - time.monotonic()))
        return self._record(start, end, unsettled[0])

    def _sample(self) -> samples.Sample | None:
        return samples.sample(self._scenario.plant, self._rig.conditions, self._rig.state)

    def _as_planned(self) -> bool:
        """Whether all nodes are optimal, and the plant's voltages are those that they expect."""
        results, state = self._nodes.results, self._rig.state
        if state is None or set(self._statuses().values()) != {"optimal"}:
            return False
        if not all(own.personality.reports_available for own in self._rig.inverters.values()):
            return False  # the plan itself may move, as the nodes find the available power
        return all(abs(vm - results[bus].vm) < AT_REST_PU for bus, vm in state.vm.items())

    def _statuses(self) -> dict[int, str]:
        results = self._nodes.results
        buses = self._scenario.plant.buses
        return {bus: results[bus].status if bus in results else "absent" for bus in buses}

    def _record(self, start: float, end: float, unsettled: samples.Sample | None) -> StepResult:
        plant, rig, results = self._scenario.plant, self._rig, self._nodes.results.values()
        ideal, ideal_status = samples.ideal(plant, rig.conditions)
        uncommanded = tuple(row for row, own in rig.inverters.items() if not own.commanded)
        outputs = rig.state.outputs if rig.state else {}
        fixed = {row: outputs[row] for row in uncommanded if row in outputs}
        reasons = {reason for result in results for reason in result.reasons}
        return StepResult(
            time=start,
            hours=(end - start) / HOUR,
            samples={
                "uncontrolled": samples.uncontrolled(plant, self._power_flow, rig.conditions),
                "controlled": self._sample(),
                "ideal": ideal,
            },
            ideal_status=ideal_status,
            unsettled_excess_pu=unsettled.voltage_excess_pu if unsettled else None,
            statuses=self._statuses(),
            solve_seconds=max((result.solve_seconds for result in results), default=None),
            iterations=max((result.iterations for result in results), default=None),
            uncommanded=uncommanded,
            reasons=(*rig.external.faults, *sorted(reasons))[:MAX_REASONS],
            attainable=samples.ideal(plant, rig.conditions, fixed)[0] if fixed else None,
        )
