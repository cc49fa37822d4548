"""Cut a grid into the configs of its nodes."""

from collections import defaultdict

from edgeopf.fleet.provision.areas import Hosts, one_per_bus
from edgeopf.grid import Grid
from edgeopf.node.config.reader import NodeConfig, Timing
from edgeopf.transport.address import Broker
from edgeopf.view import Settings, View, lines_by_bus


def node_configs(
    grid: Grid, broker: Broker, settings: Settings, timing: Timing, hosts: Hosts | None = None
) -> list[NodeConfig]:
    """Return one config for each node, holding its own buses and their lines, open ones too."""
    hosts = hosts or one_per_bus(grid.views)
    ties = lines_by_bus(grid.open_lines)
    hosted: dict[str, list[View]] = defaultdict(list)
    for view in grid.views:
        lines = tuple(sorted([*view.lines, *ties[view.id]]))
        hosted[hosts[view.id]].append(view._replace(lines=lines))

    configs = []
    for name, views in hosted.items():
        ends = {line.far_end(view.id) for view in views for line in view.lines}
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
                bus_names={v.id: grid.bus_names[v.id] for v in views if v.id in grid.bus_names},
            )
        )
    return configs
