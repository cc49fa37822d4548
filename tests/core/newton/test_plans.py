"""The agents over many periods: batteries and ramp limits, against sums done by hand."""

import random
import struct
from itertools import accumulate, pairwise
from math import inf, pi, sin

import pytest

from edgeopf._core import make_planners
from edgeopf._core.agent import answers_of
from edgeopf.in_process import plan_in_process, solve_in_process
from edgeopf.view import MAX_TIES, Battery, Cost, Generator, Horizon, Line, Ramp, Settings, View
from tests.support.delivery import Alone, shuffle
from tests.support.synthetic import by_phase, feeder, with_lines

STORE = 900  # the first battery's row


def pair(prices, unit, loads=None, most=9):
    """A source at each period's price, a line with no losses, and a bus with a load and a unit."""
    periods = []
    for price, load in zip(prices, loads or [0.5] * len(prices), strict=True):
        source = Generator(1, -9, most, -9, 9, Cost((0, price)))
        views = [
            View(1, 0, 0, 0, 0, 1, 1, 0.2, (source,)),
            View(2, load, 0, 0, 0, 0.9, 1.1, None, (unit,)),
        ]
        periods.append(with_lines(views, [Line(1, 1, 2, 0, 0.01)]))
    return periods


def day(views, periods, batteries, seed=0, lowest_price=20):
    """A feeder's day with sun at noon, and batteries at random buses."""
    rng = random.Random(seed)
    buses = [rng.choice(views).id for _ in range(batteries)]
    stores = tuple(
        Battery(bus, STORE + k, 0.04, 0.01, rng.uniform(0.05, 0.2), 0.04, rng.uniform(0.85, 1), 0.9)
        for k, bus in enumerate(buses)
    )

    def at(view, hour):
        sun, load = max(sin(pi * (hour - 6) / 12), 0), 0.7 + 0.3 * sin(pi * (hour - 12) / 12)
        price = Cost((0, lowest_price + 60 * (1 - sun) * load))
        units = [
            unit._replace(cost_p=price) if unit.row == 1 else unit._replace(p_max=unit.p_max * sun)
            for unit in view.generators
        ]
        units += [
            Generator(store.row, -0.04, 0.03, -0.03, 0.03, s_max=0.042)
            for store in stores
            if store.bus == view.id
        ]
        loads = {"p_load": view.p_load * load, "q_load": view.q_load * load}
        return view._replace(generators=tuple(units), **loads)

    hours = (24 / periods,) * periods
    return [[at(v, t * hours[0]) for v in views] for t in range(periods)], Horizon(hours, stores)


def plan(periods, horizon, status="optimal"):
    answers, _ = plan_in_process(periods, horizon, Settings())
    assert {answer.status for period in answers for answer in period} == {status}
    return answers


def powers(answers, row):
    return [o.p for period in answers for answer in period for o in answer.outputs if o.row == row]


def energies(answers, horizon, battery):
    """From the net powers alone."""
    drawn = [p + battery.idle_loss for p in powers(answers, battery.row)]
    changes = [
        -hours * (p / battery.discharge_efficiency if p > 0 else p * battery.charge_efficiency)
        for p, hours in zip(drawn, horizon.hours, strict=True)
    ]
    return list(accumulate(changes, initial=battery.energy))[1:]


def assert_within_limits(answers, horizon):
    for battery in horizon.batteries:
        levels = energies(answers, horizon, battery)
        assert battery.energy_min - 1e-6 < min(levels) <= max(levels) < battery.energy_max + 1e-6
        assert levels[-1] > battery.final_energy - 1e-6


def test_a_battery_buys_low_and_sells_high():
    """It fills in the cheap two hours, and gives all but its final charge in the dearest."""
    horizon = Horizon((2, 1, 0.5), (Battery(2, STORE, 0.2, 0.1, 1.0, 0.3, 0.8, 0.9, 0.01),))
    answers = plan(pair([10, 50, 90], Generator(STORE, -1, 1, 0, 0)), horizon)
    left = 1.0 - 0.3 - 0.5 * 1.01 / 0.9
    assert powers(answers, STORE) == pytest.approx([-0.8 / 0.8 / 2 - 0.01, 0.9 * left - 0.01, 1])
    assert [period[1].price_p for period in answers] == pytest.approx([10, 50, 90], rel=1e-5)
    assert [period[0].va for period in answers] == [0.2] * 3
    assert [period[1].va < 0.2 for period in answers] == [True, True, False]


def test_a_battery_rests_where_the_spread_does_not_pay_its_losses():
    horizon = Horizon((1, 1), (Battery(2, STORE, 0.5, 0, 1, 0.5, 0.9, 0.9),))
    answers = plan(pair([50, 60], Generator(STORE, -1, 1, 0, 0)), horizon)
    assert powers(answers, STORE) == pytest.approx([0, 0], abs=1e-5)


def test_a_ramp_limit_starts_a_plant_early():
    """Each unit of an early start loses 10 for an hour, and gains 50 in the next."""
    horizon = Horizon((1, 1, 2, 1), ramps=(Ramp(2, 7, 0.3, inf),))
    answers = plan(pair([10, 30, 90, 10], Generator(7, 0, 0.5, 0, 0, Cost((0, 40)))), horizon)
    assert powers(answers, 7) == pytest.approx([0, 0.2, 0.5, 0], abs=1e-5)


@pytest.mark.parametrize("price", [0, -40])
def test_a_full_battery_destroys_no_energy_where_that_would_pay(price):
    horizon = Horizon((1,) * 6, (Battery(2, STORE, 1, 0, 1, 0, 0.8, 0.8),))
    assert_within_limits(plan(pair([price] * 6, Generator(STORE, -1, 1, 0, 0)), horizon), horizon)


@pytest.mark.parametrize(("final", "efficiency"), [(0.8, 0.5), (1, 0.5), (1, 1)])
def test_an_impossible_plan_names_its_period_and_amount(final, efficiency):
    """The source gives 0.6 at most, so the battery can gain 0.1 in each of three hours."""
    horizon = Horizon((1, 1, 1), (Battery(2, STORE, 0, 0, 1, final, efficiency, 1),))
    answers = plan(pair([10] * 3, Generator(STORE, -1, 1, 0, 0), most=0.6), horizon, "infeasible")
    found = [(t, *v[:3]) for t, period in enumerate(answers) for a in period for v in a.violations]
    assert found == [(2, "energy_min", STORE, pytest.approx(final - 0.3 * efficiency, abs=1e-4))]


def test_an_impossible_ramp_is_named():
    fixed = [Generator(7, p, p, 0, 0) for p in (0.1, 0.1, 0.9, 0.2)]
    periods = [pair([10], unit)[0] for unit in fixed]
    answers = plan(periods, Horizon((1,) * 4, ramps=(Ramp(2, 7, 0.5, 0.6),)), "infeasible")
    found = [(t, *v[:3]) for t, period in enumerate(answers) for a in period for v in a.violations]
    assert found == [
        (2, "ramp_up", 7, pytest.approx(0.3, abs=1e-4)),
        (3, "ramp_down", 7, pytest.approx(0.1, abs=1e-4)),
    ]


@pytest.mark.parametrize("loops", [0, 8])
def test_periods_with_no_tie_are_single_solves(loops):
    periods, horizon = day(feeder(30, 1, loops), 5, 0)
    for views, answers in zip(periods, plan(periods, horizon), strict=True):
        for planned, single in zip(answers, solve_in_process(views, Settings())[0], strict=True):
            assert (planned.vm, planned.va) == pytest.approx((single.vm, single.va), abs=2e-5)
            assert planned.price_p == pytest.approx(single.price_p, rel=1e-4)
            assert planned.flows[0][1:5] == pytest.approx(single.flows[0][1:5], abs=2e-4)


def test_three_equal_phases_plan_as_one_does():
    periods, horizon = day(feeder(14), 6, 0)
    far = Generator(STORE, -0.04, 0.03, -0.03, 0.03, s_max=0.042)
    periods = [[*views[:-1], views[-1]._replace(generators=(far,))] for views in periods]
    horizon = Horizon(
        horizon.hours, (Battery(14, STORE, 0.1, 0, 0.3, 0.1, 0.9, 0.9),), (Ramp(11, 2, 0.001, 1),)
    )
    balanced, phased = plan(periods, horizon), plan(list(map(by_phase, periods)), horizon)
    assert max(powers(balanced, STORE)) > 0.01
    for row in (STORE, 2):
        assert powers(phased, row) == pytest.approx(powers(balanced, row), abs=1e-5)


@pytest.mark.parametrize("seed", range(24))
def test_random_days_keep_every_limit(seed):
    rng = random.Random(seed)
    views = feeder(rng.randint(11, 40), seed, rng.choice([0, 0, 3, 9]))
    price = rng.choice([20, 20, 0, -25])
    periods, horizon = day(views, rng.choice([1, 2, 7, 24]), rng.randint(1, 7), seed, price)
    answers = plan(periods, horizon._replace(ramps=(Ramp(11, 2, 0.002, inf),)))
    assert_within_limits(answers, horizon)
    rises = [after - before for before, after in pairwise(powers(answers, 2))]
    assert max(rises, default=0) < 0.002 * horizon.hours[0] + 1e-6


def run_shuffled(periods, horizon, seed, tamper=None):
    planners = make_planners(periods, horizon, Settings())
    agents = {v.id: Alone(v, None, agent=a) for v, a in zip(periods[0], planners, strict=True)}
    traffic = shuffle(agents, seed, tamper)
    return [answers_of(planners, period=t) for t in range(len(periods))], traffic


@pytest.mark.parametrize("seed", range(3))
def test_timing_changes_no_digit_and_a_sweep_is_one_message_a_link(seed):
    periods, horizon = day(feeder(20, seed), 8, 5, seed)
    (answers, traffic), expected = run_shuffled(periods, horizon, seed), plan(periods, horizon)
    assert [[a[:8] for a in p] for p in answers] == [[a[:8] for a in p] for p in expected]
    assert len(traffic) < 19 * (2 * 3 * answers[0][0].iterations + 16)


@pytest.mark.parametrize("seed", range(60))
def test_a_neighbours_wrong_number_ends_the_plan_in_good_order(seed):
    periods, horizon = day(feeder(5), 3, 3)
    rng = random.Random(seed)
    victim = rng.randrange(10, 60)

    def tamper(number, data):
        if number != victim or len(data) == 8:
            return data
        at, value = rng.randrange(8, len(data), 8), rng.choice([-1, 0, 1, 7, 999, 1e8, 1e300])
        return data[:at] + struct.pack("<d", value) + data[at + 8 :]

    answers, _ = run_shuffled(periods, horizon, seed, tamper)
    if answers[0][0].status == "optimal":
        assert_within_limits(answers, horizon)


def test_agents_with_unlike_horizons_give_up():
    periods, horizon = day(feeder(4), 3, 0)
    planners = make_planners(periods, horizon, Settings())
    planners[2] = make_planners(periods[:2], Horizon((8, 8)), Settings())[2]
    shuffle({v.id: Alone(v, None, agent=a) for v, a in zip(periods[0], planners, strict=True)}, 0)
    assert {answer.status for answer in answers_of(planners)} == {"not_converged"}


def test_too_many_batteries_end_the_plan_with_that_reason():
    answers = plan(*day(feeder(9), 2, MAX_TIES + 1), "not_converged")
    assert "too many" in answers[0][0].notes[0]


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"hours": (1,)}, "1 to 1000 periods"),
        ({"hours": (1, 0)}, "positive length"),
        ({"batteries": (Battery(3, STORE, 0, 0, 1, 0),)}, "bus 3 has a battery"),
        ({"batteries": (Battery(2, 5, 0, 0, 1, 0),)}, "no generator 5"),
        ({"batteries": (Battery(2, STORE, 0, 0, 1, 2),)}, "impossible data"),
        ({"batteries": (Battery(2, STORE, 0, 0, 1, 0, 1.1),)}, "impossible data"),
        ({"ramps": (Ramp(2, STORE, 1, 1),) * 2}, "more than one"),
        ({"ramps": (Ramp(2, STORE, -1, 1),)}, "not be negative"),
    ],
)
def test_data_that_do_not_fit_are_refused(change, complaint):
    periods = pair([1, 2], Generator(STORE, -1, 1, 0, 0))
    with pytest.raises(ValueError, match=complaint):
        make_planners(periods, Horizon((1, 1))._replace(**change), Settings())
