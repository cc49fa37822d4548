"""The closed loop on unbalanced feeders, with OpenDSS as the plant."""

import pytest

from edgeopf.demo import UNBALANCED
from tests.support import opendss
from tests.support.feeder_loop import NOON, FeederLoop
from tests.support.simulation import Weather

RIGHT_PHASES = {"plant.wrong_phase_share": 0}
HOUSES = [  # of five, only these two have another phase at their bus
    "BatchEdit Load..* enabled=no",
    "New Load.even bus1=village phases=3 kV=12.47 kW=460 kvar=150",
    "Edit Load.crusher enabled=yes",
    "New PVSystem.barn bus1=quarry.2 phases=1 kV=7.2 Pmpp=200 kVA=220 vmaxpu=1.15",
    "New PVSystem.shed bus1=crusher.2 phases=1 kV=0.277 Pmpp=60 kVA=66 vmaxpu=1.15",
]
UNGROUNDED = [
    "Edit Transformer.crusher conns=[delta delta]",
    "Edit PVSystem.crusher conn=delta",
    "New Line.yard bus1=crusher bus2=yard linecode=trunk length=20 units=m",
    "New Load.yard bus1=yard.1.2 phases=1 conn=delta kV=0.48 kW=40 kvar=10 vmaxpu=1.15",
    "New PVSystem.yard bus1=yard.2.3 phases=1 conn=delta kV=0.48 Pmpp=80 kVA=88 vmaxpu=1.15",
    "CalcVoltageBases",
]


def reasons(outcomes):
    return sorted({reason for own in outcomes.values() for reason in own.reasons})


def morning(loop):
    for loop.time in (NOON - 7200, NOON):
        outcomes = loop.run(3)
    return outcomes


def assert_holds(loop, solar=0.95):
    now = loop.sample()
    assert now.measured_excess_pu < 0.002 and now.unmeasured_excess_pu < 0.01
    assert now.solar_mw > solar * loop.ideal().solar_mw


@pytest.fixture(scope="module")
def valley():
    with FeederLoop(UNBALANCED, RIGHT_PHASES) as loop:
        assert loop.sample().measured_excess_pu > 0.02
        morning(loop)
        yield loop


@pytest.fixture
def loop(valley):
    """The tests share the plant, and each begins from a settled noon."""
    valley.run(3)
    return valley


def test_a_settled_period_is_optimal_and_takes_one_round_and_no_tap_move(loop):
    rounds, moves = loop.rounds, loop.state.tap_moves
    outcomes = loop.run(10)
    assert_holds(loop)
    assert (loop.rounds, loop.state.tap_moves) == (rounds + 10, moves)
    assert {own.status for own in outcomes.values()} == {"optimal"} and not reasons(outcomes)


def test_a_step_of_the_source_is_answered_in_its_own_period(loop):
    for loop.source in (0.006, 0.0):
        loop.run()
        assert loop.sample().measured_excess_pu < 0.002


def test_a_bad_sensor_is_named_with_its_phase(loop):
    loop.misread[loop.buses["ridge"]] = lambda vm: vm - 0.03
    (reason,) = reasons(loop.run(2))
    assert "its measured voltage at node 1 is off by -0.03" in reason
    assert_holds(loop)
    loop.misread.clear()
    assert not reasons(loop.run(4))


@pytest.mark.parametrize("dead", ["grid", "house", "marsh"])
def test_stand_ins_hold_the_band_beside_a_dead_node(loop, dead):
    loop.kill(dead)
    outcomes = loop.run(4)
    assert {(own.status, own.usable) for own in outcomes.values()} == {("degraded", True)}
    assert_holds(loop, solar=0.85)
    loop.nodes.start(dead)
    loop.nodes.run(2)
    assert {own.status for own in loop.run(3).values()} == {"optimal"}


def test_each_node_defends_its_phases_without_a_broker():
    with FeederLoop(UNBALANCED, RIGHT_PHASES | {"plant.controls": False}) as loop:
        morning(loop)
        loop.nodes.weather = Weather(loss=1.0)
        loop.nodes.run(2)
        loop.source = 0.02
        loop.flow()
        assert loop.sample().measured_excess_pu > 0.015
        loop.run(5)
        assert loop.sample().measured_excess_pu < 0.005


def test_a_tap_that_nobody_reports_is_estimated(tmp_path):
    held = opendss.variant(tmp_path, "Edit Transformer.regulator taps=[1 1]", "Set ControlMode=off")
    with FeederLoop(held, RIGHT_PHASES) as loop:
        loop.reports_taps = False
        assert not reasons(morning(loop))
        assert loop.state.taps["Transformer.regulator"] > 1.01
        assert_holds(loop, solar=0.9)


def test_houses_on_other_phases_are_found(tmp_path):
    with FeederLoop(opendss.variant(tmp_path, *HOUSES), {"plant.wrong_phase_share": 0.4}) as loop:
        outcomes = morning(loop)
        assert_holds(loop)
        moves = loop.scenario.plant.differences.moves
    rows = {name: row for row, name in loop.model.generator_names.items()}
    real = {move.elements[-1]: move.new for move in moves}
    assert reasons(outcomes) == [
        f"bus {loop.buses['quarry']}: its config has at node 2"
        f" what is at node {real['PVSystem.barn']}",
        f"generator {rows['PVSystem.shed']}: unlike its config,"
        f" it is at node {real['PVSystem.shed']}",
    ]


def test_an_ungrounded_section_is_held_between_its_phases(tmp_path):
    with FeederLoop(opendss.variant(tmp_path, *UNGROUNDED), RIGHT_PHASES) as loop:
        assert not reasons(morning(loop))
        assert_holds(loop)
        loop.kill("yard")
        assert all(own.usable for own in loop.run(4).values())
        assert_holds(loop, solar=0.85)
