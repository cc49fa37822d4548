"""Whole runs with batteries: real node processes, a real broker and Modbus."""

import json
import math

import pytest

from edgeopf.errors import InputError
from firmware_sim.cli import BUNDLED, main
from firmware_sim.scenario.forecasts import Forecasts
from firmware_sim.scenario.reader import read_scenario
from tests.support import bench

CASE = f"""{bench.FEEDER}mpc.storage = [
4 0 0 0.2 1.0 0.3 0.3 0.95 0.93 0.35 -0.1 0.1 0 0 0.001 0 1;
5 0 0 0.3 0.6 0.2 0.2 0.92 0.92 0.25 -0.1 0.1 0 0 0 0 1;
];
"""
DAY = """
areas = "devices"
[time]
start = "11:00"
end = "23:00"
step_minutes = 90
[batteries]
forecast_error_percent = 15
[plant]
impedance_factor = [0.75, 1.25]
load_factor = [0.7, 1.3]
"""
OF_THE_BATTERIES = """
[[inverter]]
generator = 4
firmware = "124"
[[inverter]]
generator = 5
firmware = "802"
"""


def play(path, capsys, *words):
    status = main(["run", str(path), "--json", *map(str, words)])
    return status, json.loads(capsys.readouterr().out)


def test_a_day_earns_most_of_what_foresight_would(tmp_path, capsys):
    path = bench.write_scenario(tmp_path, f"{DAY}{OF_THE_BATTERIES}", CASE)
    status, result = play(path, capsys, "--report", tmp_path / "day.html")
    assert (status, result["battery_excess_percent"]) == (0, 0), result["criteria"]
    assert 85 < result["earnings"]["percent"] < 100
    assert all(step["plans"] == {"optimal": 4} for step in result["steps"])
    charges = [step["batteries"][0]["charge_percent"] for step in result["steps"]]
    assert max(charges) > 95 and min(charges) < 25
    assert "dashed with foresight" in (tmp_path / "day.html").read_text()


def test_a_battery_that_is_worse_than_its_model_fails_the_run(tmp_path, capsys):
    text = DAY.replace('"11:00"', '"18:30"') + "efficiency_factor = 0.7\n"
    path = bench.write_scenario(tmp_path, f"{text}[pass]\nmin_earnings_percent = 85", CASE)
    status, result = play(path, capsys)
    failed = {own["criterion"] for own in result["criteria"] if not own["passed"]}
    assert (status, failed) == (1, {"max_battery_excess_percent", "min_earnings_percent"})


def test_a_battery_on_one_phase_of_an_opendss_feeder(tmp_path, capsys):
    storage = "bus1=ridge.1 phases=1 kV=7.2 kWrated=150 kVA=160 kWhrated=500 %stored=50"
    day = DAY.replace("= 90", "= 180") + "controls = false"
    bench.unbalanced(tmp_path, day, f"New Storage.ridge {storage} vminpu=0.8 vmaxpu=1.2")
    status, result = play(tmp_path / "scenario.toml", capsys)
    assert status == 0, result["criteria"]
    assert 85 < result["earnings"]["percent"] < 101
    powers = [step["batteries"][0]["p_mw"] for step in result["steps"]]
    assert min(powers) < -0.03 and max(powers) > 0.05


def test_forecasts_are_wrong_by_the_stated_share():
    scenario = read_scenario(BUNDLED["batteries"])
    told = Forecasts(scenario, scenario.batteries).values
    true = Forecasts(scenario, scenario.batteries._replace(forecast_error_percent=0)).values
    errors = {key: math.dist(told[key], own) / math.hypot(*own) for key, own in true.items()}
    assert errors == pytest.approx({"load": 0.15, "solar": 0.15, "price": 0})


@pytest.mark.parametrize(
    ("text", "case", "cause"),
    [
        ("[batteries]", bench.FEEDER, "small has no battery"),
        ('method = "admm"\n[batteries]', CASE, "admm cannot plan"),
        ("[batteries]\nhorizon_hours = 600", CASE, "a plan has 1,000 at most"),
        ("[batteries]\n[time]\nsettle_seconds = 300", CASE, "settle_seconds may be at most"),
        ("[batteries]\n[[inverter]]\ngenerator = 4\nsolar = true", CASE, "battery is not solar"),
        ("[plant]\nefficiency_factor = 0.9", CASE, r"needs \[batteries\]"),
        ("[pass]\nmin_earnings_percent = 85", CASE, "min_earnings_percent"),
    ],
    ids=lambda own: own[:20],
)
def test_a_scenario_that_cannot_be_played_is_refused(tmp_path, text, case, cause):
    with pytest.raises(InputError, match=cause):
        bench.scenario(tmp_path, text, case)
