"""Criteria, on made-up steps."""

import json

import pytest

from edgeopf.profile.clock import HOUR
from firmware_sim.plant.state import Place
from firmware_sim.results import report
from firmware_sim.results.run import RunResult, StepResult
from firmware_sim.results.samples import Sample
from tests.support import bench

GOOD = Sample({Place(1): 1.02, Place(2): 1.05}, 1.05, 1.02, 0.0, 100.0, 1.0, 0.1, 0.0)
SCENARIO = """
[time]
end = "04:00"
step_minutes = 60
[[fault]]
kind = "broker_down"
start = "01:00"
end = "02:00"
[pass]
max_cost_gap_percent = 1
max_solve_seconds = 1
max_impaired_steps = 2
recovery_steps = 0
reverted = [2]
"""


def step(hour, controlled=GOOD, status="optimal", seconds=0.5):
    samples = {"uncontrolled": GOOD, "controlled": controlled, "ideal": GOOD}
    return StepResult(hour * HOUR, 1, samples, "optimal", 0, {"a": status}, seconds, 3, (), ())


@pytest.mark.parametrize(
    ("changes", "reversions", "failed"),
    [
        ([], 1, []),
        ([], 0, ["reverted"]),
        ([step(3, GOOD._replace(voltage_excess_pu=0.003))], 1, ["max_voltage_excess_pu"]),
        ([step(3, GOOD._replace(cost_per_hour=105))], 1, ["max_cost_gap_percent"]),
        ([step(3, GOOD._replace(cost_per_hour=95))], 1, ["max_cost_gap_percent"]),
        ([step(3, None)], 1, ["max_voltage_excess_pu", "max_cost_gap_percent"]),
        ([step(3, seconds=2)], 1, ["max_solve_seconds"]),
        ([step(2, status="degraded")], 1, ["recovery_steps"]),
        ([step(0, status="infeasible"), step(3, status="degraded")], 1, ["max_impaired_steps"]),
    ],
)
def test_each_criterion_can_fail(tmp_path, changes, reversions, failed):
    steps = [step(0), step(1, status="absent", seconds=None), step(2), step(3)]
    for changed in changes:
        steps[changed.time // HOUR] = changed
    result = RunResult(
        bench.scenario(tmp_path, SCENARIO), steps, {2: reversions}, {}, "a broker", 1
    )
    assert [verdict.criterion for verdict in result.criteria if not verdict.passed] == failed
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["passed"] == (not failed)
    assert report.summary(result)[-1] in report.html(result)


@pytest.mark.parametrize(
    ("figures", "failed"),
    [
        ({"unmeasured_excess_pu": 0.009, "voltage_excess_pu": 0.009, "tap_moves": 2}, []),
        ({"unmeasured_excess_pu": 0.011}, ["max_unmeasured_excess_pu"]),
        ({"measured_excess_pu": 0.003}, ["max_voltage_excess_pu"]),
        ({"tap_moves": 3}, ["max_extra_tap_moves"]),
    ],
)
def test_measured_voltages_and_tap_moves_have_limits_of_their_own(tmp_path, figures, failed):
    text = "[pass]\nmax_unmeasured_excess_pu = 0.01\nmax_extra_tap_moves = 2"
    steps = [step(0), step(1, GOOD._replace(**figures))]
    result = RunResult(bench.scenario(tmp_path, text), steps, {}, {}, "a broker", 1)
    assert [verdict.criterion for verdict in result.criteria if not verdict.passed] == failed
