"""Simulated nodes in a closed loop with a feeder that differs from their model."""

import random
from dataclasses import replace

import numpy as np

from edgeopf.demo import FEEDER
from edgeopf.formats import load
from edgeopf.grid import build
from edgeopf.grid.check_network import Network
from edgeopf.grid.check_replay import replay
from edgeopf.grid.costs import cost_at
from edgeopf.node.devices import Snapshot
from edgeopf.solver import solve_grid
from edgeopf.view import BALANCED, Settings
from tests.support.simulation import TIMING, Simulation, configs

NOON = 0.6  # the load, as a share of its peak


def scaled(view, share):
    return view._replace(p_load=view.p_load * share, q_load=view.q_load * share)


def demo_at_noon():
    grid = build(load(FEEDER))
    return replace(grid, views=tuple(scaled(view, NOON) for view in grid.views))


class Loop:
    """The source is the first bus. Voltages are measured at `sensors`, by default the generators'.

    An inverter follows its last set-point; with none, it gives all that the sun allows. Between
    periods, change `sun`, `load`, `source`, `misread`, `false_loads`, `metered_lines` or
    `flow_factor`.
    """

    def __init__(
        self,
        model,
        method="newton",
        *,
        impedances=(1, 1),
        loads=(1, 1),
        source=0.0,
        hosts=None,
        sensors=None,
        metered=False,
        noise=2e-4,
        seed=1,
        planning=None,
    ):
        self.model, self.metered, self.noise, self.random = (
            model,
            metered,
            noise,
            random.Random(seed),
        )
        rows = sorted({line.row for view in model.views for line in view.lines})
        self._longer = {row: self.random.uniform(*impedances) for row in rows}
        self._heavier = {view.id: self.random.uniform(*loads) for view in model.views}
        self.sun, self.load, self.source, self.flow_factor = 1.0, 1.0, source, 1.0
        self.head = model.views[0]
        generators = {view.id for view in model.views if view.generators}
        self.sensors = generators if sensors is None else set(sensors)
        self.metered_lines = {(self.head.id, line.row) for line in self.head.lines}
        self.misread, self.false_loads = {}, {}  # by bus: a function of the voltage; p.u. to add
        self.set_points, self.periods = dict.fromkeys(model.batteries, 0j), 0
        hosts = hosts or dict.fromkeys(self._heavier, "all")
        timing = TIMING._replace(stepped=True)
        self.nodes = Simulation(configs(model, method, timing, hosts, planning))
        self.nodes.measure, self.nodes.on_report = self._measure, self._command
        self.nodes.__enter__()
        self.flow()

    def true_views(self):
        def line(own):
            return own._replace(r=own.r * self._longer[own.row], x=own.x * self._longer[own.row])

        views = [
            scaled(self._sunlit(view), self._heavier[view.id] * self.load)._replace(
                lines=tuple(map(line, view.lines))
            )
            for view in self.model.views
        ]
        vm = self.head.v_max + self.source
        return [views[0]._replace(v_min=vm, v_max=vm), *views[1:]]

    def flow(self):
        """Solve the true feeder."""
        views = self.true_views()
        network = Network(views)
        wanted = [(g, self.set_points.get(g.row, g.p_max + 0j)) for g in network.generators]
        outputs = np.array([0, *(complex(min(s.real, g.p_max), s.imag) for g, s in wanted[1:])])
        injections = network.injections(outputs)
        volts = replay(network, np.full(network.size, views[0].v_max + 0j), injections)
        outputs[0] = (volts * network.bus_currents(volts).conj() - injections)[0]
        self.vm = dict(zip(network.ids.tolist(), abs(volts).tolist(), strict=True))
        self.outputs = {g.row: s for (g, _), s in zip(wanted, outputs.tolist(), strict=True)}
        self.cost = sum(cost_at(g.cost_p, self.outputs[g.row].real) for g, _ in wanted)
        self.flows = {}
        ends = (flows.tolist() for flows in network.line_flows(volts))
        for line, sent, returned in zip(network.lines, *ends, strict=True):
            self.flows |= {(line.from_bus, line.row): sent, (line.to_bus, line.row): returned}

    def run(self, periods=1):
        """Return the last period's outcomes, by bus."""
        nodes = self.nodes
        for _ in range(periods):
            self.flow()
            gauss = self.random.gauss
            self._voltages = {
                bus: self.misread.get(bus, float)(self.vm[bus] + gauss(0, self.noise))
                for bus in sorted(self.sensors)
            }
            self.periods += 1
            nodes.reports.clear()
            nodes.step(self.periods)
            assert nodes.run(300, lambda: len(nodes.reports) >= len(nodes.engines))
            self.flow()
        return nodes.latest()

    def kill(self, name):
        """The node's inverters revert."""
        self.nodes.kill(name)
        for view in self.nodes.configs[name].views:
            for unit in view.generators:
                self.set_points.pop(unit.row, None)
                if unit.row in self.model.batteries:
                    self.set_points[unit.row] = 0j

    def excess(self, buses=None):
        views = [view for view in self.model.views[1:] if buses is None or view.id in buses]
        return max(max(self.vm[v.id] - v.v_max, v.v_min - self.vm[v.id], 0) for v in views)

    def ideal(self):
        """The true feeder's optimum, with the inverters that have no set-point as they are."""

        def unit(own):
            if own.row in self.set_points:
                return own
            return own._replace(p_min=own.p_max, q_min=0.0, q_max=0.0)

        head, *rest = self.true_views()
        rest = [view._replace(generators=tuple(map(unit, view.generators))) for view in rest]
        return solve_grid(replace(self.model, views=(head, *rest)), Settings())

    def shortfall(self):
        """The export that the ideal has and the loop lacks, as a share of full sunshine."""
        sunshine = sum(g.p_max for view in self.model.views[1:] for g in view.generators)
        ideal = self.ideal().generators[0].pg_mw / self.model.base_mva
        return (self.outputs[self.head.generators[0].row].real - ideal) / sunshine

    def _sunlit(self, view):
        if view.id == self.head.id:
            return view
        suns = dict.fromkeys(self.model.batteries, 1.0)
        units = (g._replace(p_max=g.p_max * suns.get(g.row, self.sun)) for g in view.generators)
        return view._replace(generators=tuple(units))

    def _measure(self, views):
        def seen(view):
            view = scaled(view, self._heavier[view.id] * self.load) if self.metered else view
            false = self.false_loads.get(view.id, 0j)
            view = view._replace(p_load=view.p_load + false.real, q_load=view.q_load + false.imag)
            return self._sunlit(view)

        flows = {
            place: self.flows[place] * self.random.gauss(self.flow_factor, 10 * self.noise)
            for place in sorted(self.metered_lines)
        }
        flows = {place: {(0,): flow} for place, flow in flows.items()}
        metered = dict.fromkeys(self.vm if self.metered else (), frozenset([0]))
        voltages = {bus: {BALANCED: vm} for bus, vm in self._voltages.items()}
        return Snapshot(tuple(map(seen, views)), voltages, flows, (), self.outputs, metered)

    def _command(self, report):
        for command in filter(None, (bus.command for bus in report.outcome.buses)):
            self.set_points |= {row: complex(p, q) for row, p, q in command.outputs}
