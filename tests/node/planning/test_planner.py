"""Nodes that plan and follow their batteries, in simulated time."""

import random

import pytest

import edgeopf
from edgeopf.errors import InputError
from edgeopf.node.config.reader import Timing
from edgeopf.node.config.roles import Planning
from tests.support import battery_day, village
from tests.support.battery_day import MIDNIGHT, BatteryDay, village_fleet
from tests.support.simulation import Weather

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LARGE, SMALL = 9, 10  # the batteries' rows


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    return battery_day.day(tmp_path_factory.mktemp("day"))


def courses(plans):
    return {row: course for own in plans.values() for row, course in own.courses.items()}


def states(fleet):
    return {row: own.state for row, own in fleet.conducts().items()}


def test_the_plan_is_the_schedule_but_for_its_margins(day):
    path, columns = day
    fleet = BatteryDay(columns, noise=0)
    plans = fleet.begin(0)
    assert {own.status for own in plans.values()} == {"optimal"} and len(plans) == 8
    best = edgeopf.schedule(battery_day.demo_with_batteries(), path)
    for index, (row, capacity) in enumerate(((LARGE, 4), (SMALL, 1.5))):
        held = [period.storage[index].energy_mwh for period in best.periods]
        assert courses(plans)[row].energies == pytest.approx(held, abs=0.02 * capacity)
        assert max(held) - min(held) > 0.9 * capacity
    assert states(fleet) == {LARGE: "resting", SMALL: "resting"}  # the period before the plan
    fleet.run()
    for row, course in courses(plans).items():
        assert fleet.outputs[row].real == pytest.approx(course.powers[0], abs=1e-4)


def test_unforeseen_sun_is_stored_and_the_voltage_holds(day):
    _, columns = day
    cloudy = columns | {"solar": [0.2 * share for share in columns["solar"]], "price": [50.0] * 24}
    fleet = BatteryDay(columns | {"load": [0.3] * 24}, cloudy, impedances=(1.1, 1.4), source=0.01)
    planned = courses(fleet.begin(12))[LARGE].powers[0]
    fleet.run(5)
    assert fleet.excess() < 0.002
    assert fleet.outputs[LARGE].real < planned - 0.1


def test_an_empty_battery_gives_nothing_whatever_the_plan_says(day):
    fleet = BatteryDay(day[1])
    assert courses(fleet.begin(19))[LARGE].powers[0] > 0.5
    fleet.energy[LARGE] = 0.0
    fleet.run()
    assert fleet.outputs[LARGE].real < 1e-6


def test_with_stale_forecasts_a_battery_ends_its_plan_and_then_rests(day):
    fleet = BatteryDay(day[1])
    planned = courses(fleet.begin(18))[LARGE].powers
    fleet.nodes.give("bus-22", "forecast", "solar", start=MIDNIGHT, step_minutes=60, values=[0])
    plans = fleet.begin(19)
    assert {own.status for own in plans.values()} == {"abandoned"}
    assert "do not cover the present: solar" in plans["bus-22"].reasons[0]
    assert fleet.conducts()[LARGE][::2] == ("following", planned[1])
    fleet.begin(21)
    assert set(states(fleet).values()) == {"resting"}
    assert fleet.outputs[LARGE].real == pytest.approx(0, abs=1e-9)


def test_with_a_lost_neighbour_a_battery_holds_its_plan(day):
    fleet = BatteryDay(day[1])
    planned = courses(fleet.begin(19))[LARGE].powers[0]
    fleet.run(2)
    fleet.kill("bus-1")
    fleet.nodes.run(5)
    fleet.run(3)
    assert states(fleet)[LARGE] == "holding"
    assert fleet.outputs[LARGE].real == pytest.approx(planned, abs=0.01)


def test_a_battery_of_unknown_charge_rests_and_the_other_is_planned(day):
    fleet = BatteryDay(day[1])
    fleet.unmeasured = {SMALL}
    assert set(courses(fleet.begin(19))) == {LARGE}
    fleet.run()
    assert states(fleet) == {LARGE: "following", SMALL: "resting"}
    assert fleet.conducts()[SMALL].reason == "its charge is not known"


def test_periods_line_up_by_the_leaders_clock_alone():
    with village_fleet() as fleet:
        plans = fleet.next_plan()
        assert {own.status for own in plans.values()} == {"optimal"}
        assert len({tuple(own.invitation.edges()) for own in plans.values()}) == 1
        times = [e.inputs.clock.time(fleet.clock(name)) for name, e in fleet.engines.items()]
        assert times == pytest.approx([battery_day.EVENING + fleet.now] * 6, abs=0.1)
        assert plans["bus-1"].invitation.edges()[1] % 3600 == 0


def test_a_plan_delays_no_control_period():
    """Over these links a plan takes several periods, and its messages several frames."""
    keys = dict(timing=Timing(2.0, 1.0), weather=Weather(delay=0.02), max_payload_bytes=2048)
    with village_fleet(planning=Planning(48, 15.0), rate=0, drift=0, **keys) as fleet:
        fleet.next_plan()
        fleet.settle(3)
        calm, first, began = fleet.span(), len(fleet.plans), fleet.now
        fleet.give("bus-1", "forecast", "solar", start=MIDNIGHT, step_minutes=1440, values=[1])
        busy = [fleet.span() for _ in range(10)]
    assert [own.outcome.status for own in fleet.plans[first:]] == ["optimal"] * 6
    assert fleet.plans[-1].outcome.seconds > 2 * 2.0
    assert busy == pytest.approx([calm] * 10, abs=0.005)
    assert fleet.now - began == pytest.approx(10 * 2.0, abs=0.005)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (dict(planning=None), "has no plan_periods"),
        (dict(planning=Planning(6, 30.0)), "another plan_step_minutes"),
    ],
)
def test_a_node_with_another_horizon_is_named(change, cause):
    with village_fleet() as fleet:
        fleet.reconfigure(fleet.configs["bus-2"]._replace(**change))
        (reason,) = fleet.next_plan(nodes=["bus-1"])["bus-1"].reasons
        assert reason.startswith("bus 2: ") and cause in reason
        assert {own.status for own in fleet.settle().values()} == {"optimal"}


@pytest.mark.parametrize(
    ("kind", "label", "keys", "cause"),
    [
        ("forecast", "load", dict(start="2030-06-21T10:00"), "with Z or a UTC offset"),
        ("forecast", "load", dict(values=[]), "1 to 4,000 finite numbers"),
        ("forecast", "load", dict(values=[1e9]), "times the power in the config"),
        ("forecast", "wind", {}, "which this node does not have"),
        ("battery", battery_day.VILLAGE_ROW, dict(charge_percent=120), "charge_percent"),
    ],
)
def test_a_bad_input_is_refused(kind, label, keys, cause):
    usual = dict(start=MIDNIGHT, step_minutes=60, values=[1]) if kind == "forecast" else {}
    with village_fleet() as fleet, pytest.raises(InputError, match=cause):
        fleet.give("bus-3", kind, label, **usual | keys)


def test_every_schedule_of_faults_ends_in_the_same_plan():
    with village_fleet() as fleet:
        expected = courses(fleet.next_plan())[battery_day.VILLAGE_ROW].powers
    for seed in range(12):
        draw = random.Random(seed)
        weather = Weather(draw.choice([0, 0.1]), 0.05, 0.002, 0.005, draw.choice([0, 0.01]))
        with village_fleet(seed=seed, weather=weather, rate=0) as fleet:
            for _ in range(draw.randrange(1, 5)):
                fleet.run(draw.uniform(0, 0.8))
                name = draw.choice(sorted(fleet.configs))
                fleet.cut_off = {name} if draw.random() < 0.3 else set()
                draw.choice([fleet.kill, fleet.start])(name)
            fleet.cut_off, fleet.weather = set(), Weather()
            for name in sorted(fleet.configs.keys() - fleet.engines.keys()):
                fleet.start(name)
            battery_day.set_clock(fleet, 0)
            fleet.run(10)
        last = {own.node: own.outcome for own in fleet.plans}
        assert [own.status for own in last.values()] == ["optimal"] * len(village.views()), seed
        assert courses(last)[battery_day.VILLAGE_ROW].powers == pytest.approx(expected, abs=1e-3)
