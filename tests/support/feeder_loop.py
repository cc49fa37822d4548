"""Simulated nodes in a closed loop with the bench's OpenDSS plant, without Modbus or processes."""

import random
from collections import defaultdict

from edgeopf.fleet.provision.areas import by_devices
from edgeopf.node.conductors import flows_into
from edgeopf.node.devices import Snapshot
from edgeopf.node.devices.wiring import merged
from edgeopf.view import GROUND
from firmware_sim.bench import open_plant
from firmware_sim.cli import BUNDLED
from firmware_sim.plant.model import own_output
from firmware_sim.results import samples
from firmware_sim.scenario.reader import read_scenario
from tests.support.simulation import TIMING, Simulation, configs

NOON = 12 * 3600.0


class FeederLoop:
    """The bundled scenario "unbalanced" on a feeder, with some of its keys replaced.

    Between periods, change `time`, `source`, `misread` or `reports_taps`.
    """

    def __init__(self, path, keys=(), *, hosts=None, noise=2e-4, seed=1):
        keys = {"case": str(path), "firmware.seed": seed, **dict(keys)}
        self.scenario = scenario = read_scenario(BUNDLED["unbalanced"], keys)
        self.model, self.noise, self.random = scenario.model, noise, random.Random(seed)
        self.views = {view.id: view for view in self.model.views}
        self.buses = {name: bus for bus, name in self.model.bus_names.items()}
        self.instruments = list(dict.fromkeys([*scenario.instruments, *scenario.plant.substation]))
        self.plant = open_plant(scenario.plant, self.instruments)
        self.time, self.source, self.reports_taps = NOON, 0.0, True
        self.misread = {}  # by bus: a function of the voltage
        self.set_points, self.periods, self.rounds = {}, 0, 0
        self.hosts = hosts(self.model) if hosts else by_devices(self.model)
        timing = TIMING._replace(stepped=True)
        self.nodes = Simulation(configs(self.model, "newton", timing, self.hosts))
        self.nodes.measure, self.nodes.on_report = self._measure, self._command
        self.nodes.__enter__()
        self.flow()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.plant.close()

    @property
    def conditions(self):
        return self.scenario.conditions(self.time, self.time)._replace(source_offset=self.source)

    def flow(self):
        """Solve the true feeder, and let its regulators settle."""
        conditions, outputs = self.conditions, {}
        for row, unit in self.scenario.plant.units.items():
            own = own_output(unit, conditions.available[row])
            wanted = self.set_points.get(row, own)
            outputs[row] = complex(min(wanted.real, conditions.available[row]), wanted.imag)
        self.state, self._available = self.plant.solve(conditions, outputs), conditions.available

    def run(self, periods=1):
        """Return the last period's outcomes, by bus."""
        nodes = self.nodes
        for _ in range(periods):
            self.flow()
            self._read()
            self.periods += 1
            nodes.reports.clear()
            nodes.frames.clear()
            nodes.step(self.periods)
            assert nodes.run(
                300, lambda: len({r.node for r in nodes.reports}) >= len(nodes.engines)
            )
            self.flow()
        return nodes.latest()

    def kill(self, name):
        """The node's inverters revert."""
        self.nodes.kill(name)
        for view in self.nodes.configs[name].views:
            for unit in view.generators:
                self.set_points.pop(unit.row, None)

    def sample(self, state=None):
        def is_measured(place):
            own = (i for i in self.instruments if i.bus == place.bus)
            return any(self.plant.wiring(i).covers(place.nodes) for i in own)

        return samples.sample(
            self.scenario.plant, self.conditions, state or self.state, is_measured
        )

    def ideal(self):
        """The true optimum at the present taps, with the inverters that have no set-point as is."""
        plant = self.scenario.plant
        fixed = {row: self.state.outputs[row] for row in plant.units.keys() - self.set_points}
        limits = samples.true_limits(plant, self.conditions, fixed)
        return self.sample(self.plant.optimum(self.conditions, limits)[0])

    def _read(self):
        """A device's inputs are taken to be where the model has them."""
        self._flows, self._doubled, read, gauss = {}, {}, defaultdict(list), self.random.gauss
        for instrument, signals in self.state.signals.items():
            view, wiring = self.views[instrument.bus], self.plant.wiring(instrument)
            if instrument.generator is None:
                conductors = [view.phases.nodes.index(node) for node in wiring.nodes]
                line = next(own for own in view.lines if own.row == instrument.line)
                powers = {
                    (k,): -signal.injected * gauss(1, 10 * self.noise)
                    for k, signal in zip(conductors, signals, strict=True)
                }
                self._flows[view.id, line.row] = flows_into(view, line, powers)
                unit, terminals = None, [(k, GROUND) for k in conductors]
            else:
                unit = next(own for own in view.generators if own.row == instrument.generator)
                terminals = unit.terminals
            volts = [signal.volts for signal in signals]
            if wiring.neutral is None:
                at = dict(zip(map(view.phases.nodes.index, wiring.nodes), volts, strict=True))
                terminals = list(zip(at, [*at][1:] + [*at][:1], strict=True))
                volts = [at[first] - at[second] for first, second in terminals]
            misread = self.misread.get(view.id, float)
            readings = [misread(abs(own) * gauss(1, self.noise)) for own in volts]
            read[view.id].append((unit, dict(zip(terminals, readings, strict=True))))
        self._voltages = {bus: merged(own, self._doubled) for bus, own in read.items()}
        for config in self.nodes.configs.values():
            for row, own in config.regulators.items() if self.reports_taps else ():
                self.nodes.give(config.name, "regulator", row, tap=self.state.taps[own.name])
            for row, own in config.capacitors.items():
                if own.name in self.state.capacitors:
                    self.nodes.give(
                        config.name, "capacitor", row, step=self.state.capacitors[own.name]
                    )

    def _measure(self, views):
        def sunlit(unit):
            return unit._replace(p_max=self._available.get(unit.row, unit.p_max))

        self.rounds += any(view.reference_angle is not None for view in views)
        views = tuple(
            view._replace(generators=tuple(map(sunlit, view.generators))) for view in views
        )
        outputs = {row: self.state.outputs[row] for row in self.scenario.plant.units}
        return Snapshot(views, self._voltages, self._flows, (), outputs, {}, self._doubled)

    def _command(self, report):
        for command in filter(None, (bus.command for bus in report.outcome.buses)):
            self.set_points |= {row: complex(p, q) for row, p, q in command.outputs}
