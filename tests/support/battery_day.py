"""Simulated nodes that plan and follow a day, on a feeder with batteries."""

import csv
from dataclasses import replace

import numpy as np

from edgeopf.demo import FEEDER
from edgeopf.fleet.provision import areas
from edgeopf.formats import load
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.node.config.roles import Planning
from edgeopf.plan.field import field_grid
from tests.support.days import write_day
from tests.support.loop import Loop

MIDNIGHT = 1_908_230_400  # 2030-06-21, in Unix seconds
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

    def play(self, hour):
        """Return the hour's cost."""
        self.begin(hour)
        self.run(3)
        for row, own in self.model.batteries.items():
            net = self.outputs[row].real + own.idle_loss
            self.energy[row] -= (
                net / own.discharge_efficiency if net > 0 else net * own.charge_efficiency
            )
        drawn = self.outputs[self.head.generators[0].row].real * self.model.base_mva
        return drawn * self.columns["price"][hour % 24]

    def conducts(self):
        return {row: own for r in self.nodes.reports for row, own in r.outcome.batteries.items()}

    def _measure(self, views):
        known = self.model.batteries.keys() - self.unmeasured
        charges = {row: self.energy[row] / self.model.batteries[row].energy_max for row in known}
        return super()._measure(views)._replace(charges=charges)
