"""Cut a grid into the configs of its nodes."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar

from edgeopf.fleet.provision.areas import Hosts, one_per_bus
from edgeopf.grid import Grid
from edgeopf.grid.feeder_problem import Problem
from edgeopf.node.config.reader import NodeConfig, Timing
from edgeopf.node.config.roles import Planning
from edgeopf.transport.address import Broker
from edgeopf.view import Settings, View, lines_by_bus

Value = TypeVar("Value")


def node_configs(
    grid: Grid,
    broker: Broker,
    settings: Settings,
    timing: Timing,
    hosts: Hosts | None = None,
    planning: Planning | None = None,
) -> list[NodeConfig]:
    """Return one config for each node, holding its own buses and their lines, open ones too."""
    hosts = hosts or one_per_bus(grid)
    ties = lines_by_bus(grid.open_lines)
    hosted: dict[str, list[View]] = defaultdict(list)
    for view in grid.views:
        lines = tuple(sorted([*view.lines, *ties[view.id]]))
        hosted[hosts[view.id]].append(view._replace(lines=lines))

    configs = []
    for name, views in hosted.items():
        ends = {line.far_end(view.id) for view in views for line in view.lines}
        units = [unit.row for view in views for unit in view.generators]
        configs.append(
            NodeConfig(
                name,
                grid.base_mva,
                broker,
                tuple(views),
                peers={bus: hosts[bus] for bus in sorted(ends) if hosts[bus] != name},
                open_lines=frozenset(line.row for view in views for line in ties[view.id]),
                settings=settings,
                timing=timing,
                bus_names=_some(grid.bus_names, (view.id for view in views)),
                planning=planning,
                batteries=_some(grid.batteries, units),
                solar=grid.solar.intersection(units),
            )
        )
    return list(_by_phase(grid, grid.problem, configs)) if grid.problem else configs


def _some(values: Mapping[int, Value], keys: Iterable[int]) -> dict[int, Value]:
    return {key: values[key] for key in keys if key in values}


def _by_phase(grid: Grid, problem: Problem, configs: list[NodeConfig]) -> Iterator[NodeConfig]:
    """Add to each config its share of a feeder's bases, names and equipment."""
    base_kv = {bus.id: bus.base_volts / 1e3 for bus in problem.feeder.buses}
    nodes = {view.id: view.phases.nodes for view in grid.views if view.phases}
    loads: dict[int, tuple[str, ...]] = defaultdict(tuple)
    for demand in problem.demands:
        loads[problem.id_of(demand.legs[0][0])] += (demand.name,) * len(demand.legs)
    for config in configs:
        own, rows = {view.id for view in config.views}, sorted(config.lines())
        known = sorted(own | config.peers.keys())
        units = (unit.row for view in config.views for unit in view.generators)
        yield config._replace(
            regulators=_some(grid.regulators, rows),
            capacitors={row: bank for row, bank in grid.capacitors.items() if bank.bus in own},
            base_kv=_some(base_kv, known),
            nodes=_some(nodes, known),
            generator_names=_some(grid.generator_names, units),
            line_names=_some(grid.branch_names, rows),
            load_names=_some(loads, sorted(own)),
        )
