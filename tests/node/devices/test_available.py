"""The estimate of available power, in a loop with inverters that do not report it."""

import random

import pytest

from edgeopf.node.devices.available import AvailablePower
from tests.support.devices import settle


def run(suns, ceilings, tracking=lambda limit: limit):
    """Yield the plan and the output of each period, for a rating of 1."""
    estimator, limit = AvailablePower(), float("inf")
    for sun, ceiling in zip(suns, ceilings, strict=True):
        estimator.update(min(sun, tracking(limit)), limit, 1.0)
        plan = min(estimator.estimate, ceiling, 1.0)
        limit = min(estimator.limit_for(plan), 1.0)
        yield plan, min(sun, tracking(limit))


def test_from_any_state_it_reaches_the_best_output_in_five_periods():
    draw = random.Random(1).random
    for _ in range(300):
        suns, ceilings = [draw(), draw(), draw()], [draw(), draw(), 1.5 * draw()]
        periods = list(run(suns + suns[-1:] * 9, ceilings + ceilings[-1:] * 9))
        best = min(suns[-1], ceilings[-1])
        for plan, output in periods[6:]:
            assert (plan, output) == pytest.approx((best, best), abs=0.011), (suns, ceilings)


@pytest.mark.parametrize("shortfall", [0.02, 0.05])
def test_an_inverter_that_stays_below_its_limit_neither_sinks_nor_overshoots(shortfall):
    ceilings = [0.2] * 10 + [0.6] * 90
    periods = list(run([0.9] * 100, ceilings, lambda limit: limit - shortfall))
    assert all(0.6 - shortfall - 1e-9 <= output <= 0.61 for _, output in periods[-30:])


@pytest.mark.parametrize("name", ["123-only", "percent-704", "lagging"])
def test_a_curtailed_inverter_comes_back_and_a_clouded_one_is_not_counted_on(playing, attach, name):
    firmware = playing(name, lag_seconds=0)
    node = attach(firmware, device="without_timer = true")
    assert [node.dispatch(firmware, 0.1) for _ in range(3)] == pytest.approx([0.1] * 3)
    plans = [node.dispatch(firmware) for _ in range(4)]
    assert (plans[-1], firmware.output) == pytest.approx((0.9, 90e3))
    firmware.supply(25e3, 25e3)
    settle(firmware)
    assert node.dispatch(firmware) == pytest.approx(0.25)
    firmware.supply(90e3, 90e3)
    settle(firmware)
    assert firmware.output.real <= 37e3  # the sun's return is taken in planned steps


def test_the_estimate_can_be_turned_off(playing, attach):
    assert attach(playing("123-only"), device="estimate_available = false").limits()[1] == 1.0
