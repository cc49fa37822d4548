"""The closed loop on a feeder that differs from its model. benchmarks/feedback.py goes further."""

import math
from dataclasses import replace

import numpy as np
import pytest

from edgeopf.node.feedback.model import MAX_BIAS
from edgeopf.view import BALANCED
from tests.support import village
from tests.support.loop import Loop, demo_at_noon
from tests.support.simulation import Weather

DEMO, VILLAGE = demo_at_noon(), village.grid()
ERRORS = {"impedances": (0.8, 1.4), "loads": (0.3, 1.3), "source": 0.005}


def reasons(outcomes):
    return [reason for own in outcomes.values() for reason in own.reasons]


def settled(grid=DEMO, **options):
    loop = Loop(grid, **ERRORS | options)
    loop.run(4)
    return loop


@pytest.mark.parametrize(
    ("method", "errors"),
    [
        ("newton", {"impedances": (1.1, 1.5)}),
        ("newton", {"loads": (0, 0.8)}),
        ("newton", {"source": -0.02}),
        ("newton", ERRORS | {"hosts": {v.id: f"n{v.id // 11}" for v in DEMO.views}}),
        ("admm", ERRORS),
    ],
)
def test_five_periods_reach_the_true_optimum(method, errors):
    loop = Loop(DEMO, method, **errors)
    outcomes = loop.run(5)
    assert loop.excess() < 0.001
    assert abs(loop.shortfall()) < 0.01
    assert {own.status for own in outcomes.values()} == {"optimal"}
    assert outcomes[22].answer.vm + outcomes[22].bias[BALANCED] == pytest.approx(
        loop.vm[22], abs=0.001
    )
    assert outcomes[22].vm_measured[BALANCED] == pytest.approx(loop.vm[22], abs=0.002)


def test_unmetered_loads_follow_the_measured_flow():
    outcomes = Loop(DEMO, loads=(0.5, 0.5), sensors=()).run(4)
    solved = sum(own.view.p_load for own in outcomes.values())
    assert solved == pytest.approx(sum(view.p_load for view in DEMO.views) / 2, rel=0.05)
    assert outcomes[1].view.v_max == 1.025


def test_a_source_without_a_sensor_is_estimated():
    loop = settled(source=0.015, sensors=(10, 12, 16, 20, 22, 27, 29))
    assert loop.run()[1].answer.vm == pytest.approx(1.04, abs=0.003)
    assert loop.excess() < 0.001


def test_set_points_do_not_hunt():
    loop, seen = settled(), []
    for _ in range(8):
        loop.run()
        seen.append([point.real for row, point in loop.set_points.items() if row > 1])
    assert np.ptp(seen, axis=0).max() < 0.01  # of plants of 0.3 to 0.8 p.u.


def test_a_cloud_is_no_model_error():
    loop = settled(impedances=(1, 1))
    for loop.sun in (0.2, 1.0):
        outcomes = loop.run()
        assert max(abs(own.bias.get(BALANCED, 0)) for own in outcomes.values()) < 0.003
        assert loop.excess() < 0.002
        assert not reasons(outcomes)


@pytest.mark.parametrize("closed", [(), (village.TIE,)], ids=["radial", "meshed"])
def test_a_measured_flow_protects_its_rating(closed):
    def rated(view):
        lines = (line._replace(rating=0.5) if line.row == 3 else line for line in view.lines)
        return view._replace(lines=tuple(lines))

    views = village.views(open_lines={village.TIE}.difference(closed))
    grid, loadings = replace(VILLAGE, views=tuple(map(rated, views)), open_lines=()), []
    for places in (set(), {(4, 3)}):
        loop = Loop(grid, loads=(0.3, 0.3), impedances=(0.6, 1.5), sensors=(), seed=4)
        loop.metered_lines = places
        loop.run(6)
        loadings.append(abs(loop.flows[4, 3]) / 0.5)
    assert loadings[0] > 1.05
    assert 0.97 < loadings[1] < 1.01


@pytest.mark.parametrize(
    ("bus", "misread", "words"),
    [
        (1, lambda vm: vm + 0.02, "off by +0.02"),
        (22, lambda vm: vm - 0.02, "off by -0.02"),
        (27, lambda vm: vm + 0.02, "off by +0.02"),
        (22, lambda vm: 1.4, "wild"),
        (22, lambda vm: 1.052, "stuck"),
    ],
)
def test_a_bad_sensor_is_named_and_left_out_until_it_is_mended(bus, misread, words):
    loop = settled()
    loop.misread[bus] = misread
    outcomes = loop.run(5 if words == "stuck" else 1)
    (reason,) = reasons(outcomes)
    assert reason.startswith(f"bus {bus}: its measured voltage is {words}")
    assert outcomes[bus].status == "degraded"
    assert loop.excess() < 0.002 and loop.shortfall() < 0.02
    loop.misread.clear()
    assert not reasons(loop.run(3))


def test_a_flow_meter_that_turns_round_is_left_out():
    loop = settled()
    loop.flow_factor = -3
    assert reasons(loop.run(2)) == [
        "line 1: its measured flow contradicts the voltages, and is left out"
    ]
    assert loop.excess() < 0.001 and loop.shortfall() < 0.01
    loop.flow_factor = 1
    assert not reasons(loop.run())


def test_a_correction_is_bounded_and_lapses_without_measurements():
    loop = Loop(VILLAGE, sensors=(1, 4), metered=True)
    loop.metered_lines.clear()
    loop.misread[4] = lambda vm: vm - 0.2
    assert max(abs(own.bias.get(BALANCED, 0)) for own in loop.run(3).values()) <= MAX_BIAS
    loop.sensors.clear()
    loop.misread.clear()
    assert {own.bias.get(BALANCED, 0) for own in loop.run(5).values()} == {0}


@pytest.mark.parametrize("flow_meter", [True, False])
def test_a_false_load_cannot_hold_the_voltage_out_of_band(flow_meter):
    loop = settled(metered=True)
    if not flow_meter:
        loop.metered_lines.clear()
    loop.false_loads[19] = 2 + 0.6j
    assert not [reason for reason in reasons(loop.run(5)) if "left out" in reason]
    assert loop.excess(loop.sensors) < 0.005


def test_each_node_holds_its_voltage_without_a_broker():
    loop = settled(VILLAGE, hosts={bus: f"n{bus}" for bus in range(1, 7)})
    loop.nodes.weather = Weather(loss=1.0)
    loop.nodes.run(2)
    loop.source = 0.025
    loop.flow()
    assert loop.excess() > 0.015
    loop.run(5)
    assert loop.excess(loop.sensors) < 0.005


def test_the_local_defence_acts_with_no_solve_and_hands_over_without_a_swing():
    loop = Loop(
        VILLAGE, source=0.02, loads=(0.5, 0.5), hosts={b: "ab"[b == 2] for b in range(1, 7)}
    )
    loop.nodes.kill("b")  # it never answered, so the others are blind
    assert loop.excess() > 0.05
    outcomes = loop.run(5)
    assert not outcomes[4].usable and outcomes[4].defence
    assert "bus 4: its local defence has moved its set-points" in outcomes[4].reasons
    assert loop.excess(loop.sensors) < 0.005
    loop.nodes.start("b")
    loop.nodes.run(1)
    voltages = []
    for _ in range(10):
        outcomes = loop.run()
        voltages.append(loop.vm[4])
    assert max(voltages) < 1.051 and min(np.diff(voltages)) > -5e-4
    assert {own.status for own in outcomes.values()} == {"optimal"}


def test_a_voltage_that_stays_out_of_band_is_not_optimal():
    loop = settled(VILLAGE)
    loop.nodes.on_report = lambda report: None  # the inverters stop obeying
    loop.source = 0.02
    outcomes = loop.run(3)
    assert outcomes[4].status == "degraded"
    assert "bus 4: its measured voltage stays over its band" in outcomes[4].reasons


@pytest.mark.parametrize("method", village.METHODS)
def test_a_rating_from_an_input_is_a_limit_of_the_solve(method):
    loop = Loop(VILLAGE, method, sensors=())
    loop.nodes.give("all", "generator", 2, rating_mva=0.6, capability=[[1, -2, 0.7]])
    outcome = loop.run()[4]
    ((_, p, q),) = outcome.answer.outputs
    assert outcome.status == "optimal"
    assert math.hypot(p, q) == pytest.approx(0.6, abs=1e-3)
    assert p - 2 * q <= 0.7 + 1e-3
