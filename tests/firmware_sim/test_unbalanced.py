"""A whole run on an OpenDSS feeder, with real node processes, a real broker and Modbus."""

import json

from edgeopf.demo import UNBALANCED
from firmware_sim.cli import main

SCENARIO = """
format = 1
name = "<b>x</b>"
[time]
start = "11:00"
end = "13:30"
timeout_seconds = 5
[plant]
impedance_factor = [0.75, 1.25]
load_factor = [0.7, 1.3]
wrong_phase_share = 0.25
source_step = [{ start = "11:30", offset_pu = 0.02 }]
[firmware]
metered_buses = ["mill"]
[[fault]]
kind = "line_switched"
line = "lane"
start = "12:00"
end = "12:30"
[[fault]]
kind = "node_killed"
bus = "marsh"
start = "12:30"
end = "13:00"
[pass]
max_unmeasured_excess_pu = 0.01
max_extra_tap_moves = 3
min_solar_percent = 90
recovery_steps = 0
"""


def test_a_feeder_that_differs_from_its_model(tmp_path, capsys):
    (tmp_path / "day.toml").write_text(SCENARIO)
    words = [UNBALANCED, "--scenario", tmp_path / "day.toml", "--report", tmp_path / "day.html"]
    status = main(["run", "--json", *map(str, words)])
    result = json.loads(capsys.readouterr().out)
    steps = {step["time"]: step for step in result["steps"]}
    assert status == 0, result["criteria"]
    assert (result["nodes"], result["buses"], len(result["wrong_phases"])) == (6, 14, 2)
    assert result["uncontrolled"]["phases"]["1"]["max_voltage_pu"] > 1.1
    assert result["controlled"]["phases"]["1"]["max_voltage_pu"] <= 1.052
    assert steps["11:00"]["nodes"] == {"optimal": 6}
    assert steps["11:30"]["controlled"]["tap_moves"] > 0
    assert all(step["ideal"]["taps"] == step["controlled"]["taps"] for step in steps.values())
    assert steps["12:00"]["controlled"]["unserved_mw"] > 0
    assert steps["12:30"]["nodes"]["absent"] == 1
    page = (tmp_path / "day.html").read_text()
    assert all(text in page for text in ("phase 3", "Tap moves so far", "&lt;b&gt;x", "summit.1"))
