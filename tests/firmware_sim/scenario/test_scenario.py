from pathlib import Path

import pytest

from edgeopf.errors import InputError
from edgeopf.profile.clock import HOUR
from firmware_sim.scenario.reader import read_scenario
from tests.support import bench

SAMPLES = Path(__file__).with_name("samples")
FAULT = '[[fault]]\nstart = "12:00"\n'


def test_format_1_opens():
    scenario = read_scenario(SAMPLES / "scenario-1.toml")
    assert (scenario.name, scenario.method) == ("Journée <b>x</b>", "admm")
    assert (scenario.schedule.end, len(scenario.schedule.times)) == (16 * HOUR, 32)
    assert scenario.plant.grid.views[0].v_max == 1.02
    assert scenario.inverters[3].connection.unit == 2
    assert len({fault.kind for fault in scenario.faults}) == 6
    assert scenario.conditions(14 * HOUR, 14 * HOUR).open_lines == {29}


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    for name in ("scenario-1.toml", "profile-1.csv"):
        text = (SAMPLES / name).read_text(encoding="utf-8")
        (tmp_path / name).write_text(text, encoding=encoding, newline=newline)
    assert read_scenario(tmp_path / "scenario-1.toml") == read_scenario(SAMPLES / "scenario-1.toml")


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "new.toml").write_text("format = 2\nweather = 1")
    with pytest.raises(InputError, match="format 2 needs a newer edgeopf"):
        read_scenario(tmp_path / "new.toml")


def test_solar_is_told_by_its_price_unless_stated(tmp_path):
    dear = bench.FEEDER.replace("2 0 0 2 0 0]", "2 0 0 2 60 0]")
    guessed = bench.scenario(tmp_path, case=dear)
    assert guessed.conditions(0, 0).available == {2: 0, 3: 0.8}
    assert "not taken for solar" in guessed.notices[0]
    stated = bench.scenario(tmp_path, "[[inverter]]\ngenerator = 3\nsolar = true", dear)
    assert stated.conditions(0, 0).available == {2: 0, 3: 0}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("areas = 1.5", "areas must be devices"),
        ("areas = 6", "5 buses into 6 areas"),
        ("vmax = 1.1", "only an OpenDSS feeder takes vmax"),
        ("[plant]\nwrong_phase_share = 0.1", "needs an OpenDSS feeder"),
        ("name = [", "not valid TOML"),
        ("[pass]\nmax_voltage_exces_pu = 1", "did you mean max_voltage_excess_pu"),
        ("[pass]\nreverted = [1]", "generators with inverters"),
        ("[pass]\nrecovery_steps = 1", "needs a fault that ends"),
        ("[time]\nstart = 12", 'a time like "13:30"'),
        ('[time]\nstart = "25:00"', "must come after"),
        ("[time]\nstep_minutes = 0.1", "limit of 10,000 steps"),
        ("[time]\nsettle_seconds = 1000", "at most 360"),
        ('[time]\nmode = "real"\nspeed = 1000', "speed may be at most 450"),
        ("[firmware]\nreversion_seconds = 60", "longer than the 1800 s"),
        ('[network]\nhost = "0.0.0.0"', "by which the nodes reach"),
        ('[network]\nbroker = "mosquito"', "a URL, or one of"),
        ("[network]\nexternal_nodes = [9]", "buses of the case"),
        ("[[inverter]]\ngenerator = 1", "generator 1 has no inverter"),
        ("[[inverter]]\ngenerator = 2\n" * 2, "listed twice"),
        ("[[meter]]\nbus = 2", "address is missing"),
        ("[plant]\nimpedance_factor = [2, 1]", "a number or .LOW, HIGH."),
        ("[plant]\nsource_step = [{ offset_pu = 0.01 }]", "start is missing"),
        ("[firmware]\nmetered_lines = [9]", "lines by row"),
        (FAULT + 'kind = "sensor_stuck"\nbus = 2\n[firmware]\nmetered_buses = []', "no simulated"),
        (FAULT, "kind is missing"),
        (FAULT + 'kind = "node_killed"\nbus = 9', "no bus 9"),
        (FAULT + 'kind = "line_switched"\nline = 6', "no line 6"),
        (FAULT + 'kind = "device_silent"', "name one device"),
        (FAULT + 'kind = "link"\nloss = 10', "from 0 to 1"),
        (FAULT + 'kind = "link"\nloss = 1\nbuses = [1, 3]', "two ends of a line"),
        (FAULT + 'kind = "broker_down"\n[time]\nend = "11:00"', "outside the run"),
        (FAULT + 'kind = "broker_down"\nend = "12:10"\n[time]\nstart = "0:15"', "no step begins"),
        (FAULT + 'kind = "broker_down"\n[network]\nbroker = "mqtt://localhost"', "did not start"),
        (FAULT + 'kind = "node_killed"\nbus = 2\n[network]\nexternal_nodes = [2]', "external node"),
    ],
)
def test_faults_are_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        bench.scenario(tmp_path, text)


def test_all_problems_come_at_once(tmp_path):
    with pytest.raises(InputError) as caught:
        bench.scenario(tmp_path, 'method = "paper"\nspeed = 2\n[firmware]\nseed = "x"')
    assert len(caught.value.problems) == 3
