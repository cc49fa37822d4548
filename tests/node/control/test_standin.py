"""A dead controller on the demo feeder at noon, with the loop closed through a power flow."""

import numpy as np
import pytest

from edgeopf.demo import FEEDER
from edgeopf.formats import load
from edgeopf.grid import build
from edgeopf.grid.check_network import Network
from edgeopf.grid.check_replay import replay
from edgeopf.node.devices import Snapshot
from tests.support import cases
from tests.support.simulation import TIMING, Simulation, configs

GRID = build(load(FEEDER))
NOON = 0.6  # the load, as a share of its peak


class Plant:
    """An inverter follows its last set-point; one whose node is dead gives all it has."""

    def __init__(self, metered=True):
        self.sun, self.load, self.metered = 1.0, NOON, metered
        self.set_points = {}
        self.voltages = self.flow()

    def view(self, view):
        units = [g._replace(p_max=g.p_max * self.sun) if g.row > 1 else g for g in view.generators]
        scaled = {"p_load": view.p_load * self.load, "q_load": view.q_load * self.load}
        return view._replace(**scaled, generators=tuple(units))

    def flow(self):
        network = Network([self.view(view) for view in GRID.views])
        wanted = [(g, self.set_points.get(g.row, g.p_max + 0j)) for g in network.generators]
        outputs = np.array([complex(min(s.real, g.p_max), s.imag) for g, s in wanted])
        flat = np.full(network.size, GRID.views[0].v_max + 0j)
        volts = replay(network, flat, network.injections(outputs))
        return dict(zip(network.ids.tolist(), abs(volts).tolist(), strict=True))

    def measure(self, views):
        return Snapshot(tuple(map(self.view, views)), self.voltages if self.metered else {}, {}, ())

    def command(self, report):
        for verdict in report.outcome.buses:
            if verdict.usable:
                self.set_points |= {row: complex(p, q) for row, p, q in verdict.answer.outputs}

    def excess(self):
        vm = self.voltages
        return max(max(vm[v.id] - v.v_max, v.v_min - vm[v.id]) for v in GRID.views)


def two_nodes(dead, grid=GRID):
    """The dead bus has a node to itself; all others share one, which is quick to simulate."""
    return {view.id: "dead" if view.id == dead else "rest" for view in grid.views}


def period(grid, plant, number):
    plant.voltages = plant.flow()
    grid.step(number)
    verdicts = grid.settle(1)
    plant.voltages = plant.flow()
    return verdicts


def afternoon(method, dead, plant):
    """Return the voltage's excess over its band in each period after the death."""
    timing = TIMING._replace(stepped=True)
    grid = Simulation(configs(GRID, method, timing, two_nodes(dead)))
    grid.measure, grid.on_report = plant.measure, plant.command
    excesses = []
    with grid:
        assert plant.excess() > 0.02
        for number in (1, 2):
            period(grid, plant, number)
        assert plant.excess() < 0.002
        grid.kill("dead")
        for unit in GRID.views[dead - 1].generators:
            del plant.set_points[unit.row]
        for number in range(3, 13):
            verdicts = period(grid, plant, number)
            assert all(v.degraded and v.status != "optimal" for v in verdicts.values())
            excesses.append(plant.excess())
            if number > 6:
                plant.sun, plant.load = plant.sun - 0.1, plant.load + 0.06
    return excesses, verdicts


@pytest.mark.parametrize("dead", [1, 4, 10, 12, 18, 22, 27])
def test_the_others_keep_the_voltage_near_its_band(dead):
    excesses, verdicts = afternoon("newton", dead, Plant())
    assert max(excesses) < 0.01
    assert all(verdict.usable for verdict in verdicts.values())


def test_admm_does_too():
    excesses, _ = afternoon("admm", 10, Plant())
    assert max(excesses) < 0.01


@pytest.mark.parametrize("dead", [4, 18])
def test_the_agreed_values_alone_suffice_if_no_inverter_reverts(dead):
    excesses, _ = afternoon("newton", dead, Plant(metered=False))
    assert max(excesses) < 0.005


@pytest.mark.parametrize("method", ["newton", "admm"])
def test_a_boundary_voltage_that_nothing_can_hold_gives_way(method):
    feeder = build(load(cases.matpower("case33bw")))
    with Simulation(configs(feeder, method, hosts=two_nodes(14, feeder))) as grid:
        grid.settle(1)
        grid.kill("dead")
        grid.give("rest", "bus", 8, load_mw=0.5)
        verdicts = grid.settle(3)
    assert {(v.status, v.answer.status) for v in verdicts.values()} == {("degraded", "optimal")}


@pytest.mark.parametrize("dead", [1, 4, 6, 9])
def test_a_meshed_grid_keeps_near_its_dispatch(dead):
    mesh = build(load(cases.matpower("case14")))
    with Simulation(configs(mesh, hosts=two_nodes(dead, mesh))) as grid:
        before = grid.settle(1)
        grid.kill("dead")
        verdicts = grid.settle(3)
    for bus, verdict in verdicts.items():
        assert verdict.status == "degraded"
        for now, then in zip(verdict.answer.outputs, before[bus].answer.outputs, strict=True):
            assert now.p == pytest.approx(then.p, abs=0.1)
