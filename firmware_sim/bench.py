"""Play a scenario: close the loop between the nodes and the plant, step by step."""

import itertools
import math
import resource
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from edgeopf.report.units import counted
from firmware_sim.devices.rig import Field
from firmware_sim.devices.servers import Rack
from firmware_sim.network.nodes import Nodes
from firmware_sim.plant.power_flow import Plant, State
from firmware_sim.results import samples
from firmware_sim.results.run import Outcome, Step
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
    watch: Callable[[Step], None],
) -> Outcome:
    """Run it to its end. The configs of external nodes go to `configs`, and logs to `logs`."""
    began, first_port = time.monotonic(), scenario.network.first_port
    ports = itertools.count(first_port) if first_port else itertools.repeat(0)
    _allow_open_files()
    with (
        Rack() as rack,
        Nodes(scenario, rack, ports) as nodes,
        Field(scenario, rack, ports) as field,
    ):
        external = nodes.provision(field.configs, configs)
        own = counted(len(field.configs) - len(external), "node")
        mode = "real" if scenario.schedule.real else "stepped"
        say(f"Starting {own} on {nodes.broker_name}, in {mode} time.")
        for path in external:
            say(
                f"Waiting for an external node. Copy its config there, and run: edgeopf node {path}"
            )
        steps = []
        try:
            nodes.start()
            bench = _Bench(scenario, nodes, field)
            for start, end in itertools.pairwise([*scenario.schedule.times, scenario.schedule.end]):
                steps.append(bench.play_step(start, end))
                watch(steps[-1])
            reversions = {row: own.reversions for row, own in field.inverters.items()}
        finally:
            nodes.stop()
            if logs:
                nodes.save_logs(logs)
        relay = nodes.relay
        frames = {"lost": relay.lost if relay else 0, "delayed": relay.delayed if relay else 0}
        broker = nodes.broker_name
    return Outcome(scenario, steps, reversions, frames, broker, time.monotonic() - began)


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
    def __init__(self, scenario: Scenario, nodes: Nodes, field: Field) -> None:
        self._scenario, self._nodes, self._field = scenario, nodes, field
        self._idle_plant = Plant(scenario.site)
        self._began = self._ticked = time.monotonic()

    def play_step(self, start: float, end: float) -> Step:
        self._nodes.reports.clear()
        return self._real(start, end) if self._scenario.schedule.real else self._stepped(start, end)

    def _stepped(self, start: float, end: float) -> Step:
        """The plant's time stands still while the nodes work."""
        nodes, field, settle = self._nodes, self._field, self._scenario.schedule.settle
        if nodes.disturb(start) and nodes.broker_is_up:
            nodes.await_ready()
        field.disturb(start)
        field.impose(self._scenario.conditions(start, start))
        field.advance(settle)
        unsettled, elapsed = self._sample(), settle
        for period in range(MAX_PERIODS_PER_STEP if nodes.broker_is_up else 0):
            before = field.state
            nodes.switch(field.conditions.open_lines)
            nodes.run_period()
            field.advance(settle)
            elapsed += settle
            finished = set(self._statuses().values()) <= {"optimal", "infeasible"}
            if finished or (period and _at_rest(before, field.state)):
                break
        step = self._record(start, end, unsettled)
        field.advance(max(end - start - elapsed, 0.0))
        return step

    def _real(self, start: float, end: float) -> Step:
        """The firmware follows the clock, and the scenario `speed` times as fast."""
        nodes, field, schedule = self._nodes, self._field, self._scenario.schedule
        due = self._began + (end - schedule.start) / schedule.speed
        unsettled: list[samples.Sample | None] = []
        told = -math.inf
        while not unsettled or time.monotonic() < due:
            tick = time.monotonic()
            now = max(start, schedule.start + (tick - self._began) * schedule.speed)
            nodes.disturb(now)
            field.disturb(now)
            before = field.conditions.open_lines
            field.impose(self._scenario.conditions(start, now))
            # A node that restarts has forgotten the switches, so they are told again and again.
            if before != field.conditions.open_lines or tick > told + schedule.period_seconds / 2:
                nodes.switch(field.conditions.open_lines)
                told = tick
            field.advance(tick - self._ticked)
            self._ticked = tick
            unsettled = unsettled or [self._sample()]
            nodes.listen(max(0.0, min(tick + TICK_SECONDS, due) - time.monotonic()))
        return self._record(start, end, unsettled[0])

    def _sample(self) -> samples.Sample | None:
        return samples.sample(self._scenario.site, self._field.conditions, self._field.state)

    def _statuses(self) -> dict[int, str]:
        reports = self._nodes.reports
        buses = self._scenario.site.buses
        return {bus: reports[bus].status if bus in reports else "absent" for bus in buses}

    def _record(self, start: float, end: float, unsettled: samples.Sample | None) -> Step:
        site, field, reports = self._scenario.site, self._field, self._nodes.reports.values()
        ideal, ideal_status = samples.ideal(site, field.conditions)
        reasons = {reason for report in reports for reason in report.reasons}
        return Step(
            time=start,
            hours=(end - start) / HOUR,
            samples={
                "uncontrolled": samples.uncontrolled(site, self._idle_plant, field.conditions),
                "controlled": self._sample(),
                "ideal": ideal,
            },
            ideal_status=ideal_status,
            unsettled_excess_pu=unsettled.excess_pu if unsettled else None,
            statuses=self._statuses(),
            solve_seconds=max((report.solve_seconds for report in reports), default=None),
            iterations=max((report.iterations for report in reports), default=None),
            uncommanded=tuple(row for row, own in field.inverters.items() if not own.commanded),
            reasons=(*field.outside_faults, *sorted(reasons))[:MAX_REASONS],
        )
