"""Simulated nodes that plan and follow a day, on a feeder with batteries."""

import csv
from dataclasses import replace

import numpy as np

from edgeopf.demo import FEEDER
from edgeopf.fleet.provision import areas
from edgeopf.formats import load
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.node.config.roles import Planning
from edgeopf.node.devices import Snapshot
from edgeopf.node.equipment import Storage
from edgeopf.plan.field import field_grid
from edgeopf.view import Generator
from tests.support import village
from tests.support.days import write_day
from tests.support.loop import Loop
from tests.support.simulation import TIMING, Simulation, Weather, configs

MIDNIGHT = 1_908_230_400  # 2030-06-21, in Unix seconds
EVENING = MIDNIGHT + 16.25 * 3600
VILLAGE_ROW = 4  # of its battery
HOURLY = Planning(24, 60.0, 120.0)
STORAGE = [
    [22, 0, 0, 1.0, 4, 1.0, 1.0, 0.95, 0.93, 1.1, -0.4, 0.4, 0, 0, 0, 0, 1],
    [12, 0, 0, 0.5, 1.5, 0.5, 0.5, 0.92, 0.92, 0.6, -0.2, 0.2, 0, 0, 0.002, 0, 1],
]


def demo_with_batteries():
    return replace(load(FEEDER), other_fields={"storage": np.array(STORAGE, float)})


def demo_grid():
    return field_grid(demo_with_batteries(), FeederOptions())


def day(folder, periods=24, **keys):
    """The profile's path, and its columns."""
    path = write_day(folder / "day.csv", periods, peak_load=1.0, **keys)
    with path.open() as file:
        rows = list(csv.DictReader(file))
    return path, {key: [float(row[key]) for row in rows] for key in ("load", "solar", "price")}


def forecast(nodes, columns, start=MIDNIGHT):
    for name in nodes.configs:
        for label, values in columns.items():
            keys = {"start": start, "step_minutes": 1440 / len(values), "values": values}
            nodes.give(name, "forecast", label, **keys)


def village_grid():
    """With a battery at bus 3."""
    unit = Generator(VILLAGE_ROW, -0.3, 0.3, -0.1, 0.1)
    views = tuple(v._replace(generators=(unit,)) if v.id == 3 else v for v in village.views())
    store = Storage(1.0, 0.1, 0.5, 0.95, 0.9)
    return replace(village.grid(), views=views, batteries={unit.row: store}, solar=frozenset([2]))


VILLAGE_DAY = {
    "load": [0.6 + 0.05 * (hour % 9) for hour in range(24)],
    "solar": [max(1 - abs(hour - 12) / 6, 0) for hour in range(24)],
    "price": [100 - 7 * abs(hour - 19) for hour in range(24)] * 2,
}


def set_clock(fleet, rate):
    """Of the leader alone."""
    leader = next(name for name, own in fleet.configs.items() if own.views[0].id == 1)
    fleet.give(leader, "clock", "utc", time=EVENING, rate=rate)


def village_fleet(
    seed=0,
    weather=Weather(),  # noqa: B008
    planning=Planning(6, 60.0),  # noqa: B008
    rate=1,
    timing=TIMING,
    drift=0.02,
    **keys,
):
    """Nodes that run on their own clocks, with forecasts and a battery that stays half full."""

    class Fleet(Simulation):
        def __enter__(self):
            super().__enter__()
            set_clock(self, rate)
            for label, values in VILLAGE_DAY.items():
                for name in self.configs:
                    self.give(
                        name, "forecast", label, start=MIDNIGHT, step_minutes=60, values=values
                    )
            return self

    nodes = configs(village_grid(), timing=timing, planning=planning, **keys)
    fleet = Fleet(nodes, seed, weather, drift)
    fleet.measure = lambda views: Snapshot(views, {}, {}, (), charges={VILLAGE_ROW: 0.5})
    return fleet


class BatteryDay(Loop):
    """A stepped fleet with a node at each device. `energy` is each battery's true one."""

    def __init__(self, columns, expected=None, **differences):
        grid, self.columns = demo_grid(), columns
        self.energy = {row: own.final_energy for row, own in grid.batteries.items()}
        self.unmeasured = set()
        hosts = areas.choose(grid, "devices", {})
        super().__init__(grid, hosts=hosts, planning=HOURLY, **differences)
        forecast(self.nodes, expected or columns)

    def begin(self, hour):
        """Move to that hour, run a period and the plan that follows it, and return the plan."""
        self.load, self.sun = (self.columns[key][hour % 24] for key in ("load", "solar"))
        for name in self.nodes.engines:
            self.nodes.give(name, "clock", "utc", time=MIDNIGHT + 3600 * hour, rate=0)
        first = len(self.nodes.plans)
        self.run()
        self.nodes.run(30)
        return {own.node: own.outcome for own in self.nodes.plans[first:]}

    def conducts(self):
        return {row: own for r in self.nodes.reports for row, own in r.outcome.batteries.items()}

    def _measure(self, views):
        known = self.model.batteries.keys() - self.unmeasured
        charges = {row: self.energy[row] / self.model.batteries[row].energy_max for row in known}
        return super()._measure(views)._replace(charges=charges)
