"""A dead controller on the demo feeder at noon, with the loop closed through a power flow."""

import pytest

from edgeopf.formats import load
from edgeopf.grid import build
from edgeopf.node.control.standin import Boundary, StandIns
from edgeopf.node.feedback import circuit
from edgeopf.node.feedback.messages import Exposure
from tests.support import cases, valley
from tests.support.loop import Loop, demo_at_noon
from tests.support.simulation import Simulation, configs

GRID = demo_at_noon()
BUSES = [view.id for view in GRID.views]


def two_nodes(dead, grid=GRID):
    """The dead bus has a node to itself; all others share one, which is quick to simulate."""
    return {view.id: "dead" if view.id == dead else "rest" for view in grid.views}


def after_a_death(dead, method="newton", **options):
    loop = Loop(GRID, method, hosts=two_nodes(dead), metered=True, noise=1e-4, **options)
    assert loop.excess() > 0.02
    loop.run(3)
    loop.kill("dead")
    return loop


def afternoon(loop):
    """The largest excess over the band, as the sun sinks and the load grows."""
    excesses = []
    for _ in range(4):
        outcomes = loop.run().values()
        assert all(own.usable and own.degraded and own.status != "optimal" for own in outcomes)
        excesses.append(loop.excess())
        loop.sun, loop.load = loop.sun - 0.1, loop.load + 0.1
    return max(excesses)


@pytest.mark.parametrize("dead", [1, 4, 12, 22, 27])
def test_the_others_come_near_the_best_dispatch_and_do_not_swing(dead):
    loop = after_a_death(dead, sensors=BUSES)
    loop.run(5)
    best, costs = loop.ideal().objective, []
    for _ in range(3):
        loop.run()
        costs.append(loop.cost)
        assert loop.excess() < 0.001
    assert costs == pytest.approx([best] * 3, abs=0.03 * max(abs(best), 100))
    assert afternoon(loop) < 0.005


def test_admm_keeps_the_band_too():
    assert afternoon(after_a_death(10, "admm", sensors=BUSES)) < 0.005


def test_feedback_goes_on_beside_the_dead_node():
    loop = after_a_death(5, impedances=(1.1, 1.4))
    loop.source = 0.015
    loop.run(5)
    assert loop.excess() < 0.001


@pytest.mark.parametrize("dead", [4, 18])
def test_the_agreed_values_alone_suffice_if_no_inverter_reverts(dead):
    loop = after_a_death(dead, sensors=())
    loop.metered_lines.clear()
    assert afternoon(loop) < 0.005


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


def test_a_lost_side_may_be_steady_on_some_phases_alone():
    """The first phase draws too little for its generators' reverting to show."""
    view, volts = valley.view("village"), circuit.phasors(valley.optimum()[valley.bus("village")])
    lost = next(line for line in view.lines if len(circuit.ends(line, view.id)[0]) == 3)
    currents, exposure = {0: 0.01 + 0j, 1: 0.5 + 0j, 2: 0.5 + 0j}, Exposure(spare=0.2, unsteady=0.1)
    stand_ins = StandIns({lost.row: Boundary(0.0, currents, volts, exposure=exposure)})
    stand_ins.begin(view, [lost], None, {}, None, oldest=0.0)
    drawn = [complex(load.p, load.q) for load in stand_ins.build(view, {}, None).loads]
    assert drawn == pytest.approx([volts[k] * current for k, current in currents.items()])
