import pytest

from edgeopf.errors import InputError
from edgeopf.profile.clock import HOUR
from tests.support import bench

PLAIN = "time,load,solar\n06:00,0.5,0\n12:30,0.25,1\n18:00,1.125,0.1\n"


def write(tmp_path, content):
    (tmp_path / "day.csv").write_text(content)


def test_columns_of_one_element_and_in_kilowatts(tmp_path):
    write(tmp_path, "time,load (kW),load_2,solar_3 (MW),note\n8:00,400,1,0.2,a\n10:00,800,2,0.6,b")
    scenario = bench.scenario(tmp_path, 'profile = "day.csv"')
    loads, available, *_ = scenario.conditions(9 * HOUR, 9 * HOUR)
    assert (scenario.schedule.start, scenario.schedule.end) == (8 * HOUR, 12 * HOUR)
    assert (loads[2], loads[3], available[3]) == pytest.approx((0.45 + 0.15j, 0.15 + 0.045j, 0.4))
    assert any("'note' is not used" in notice for notice in scenario.notices)
    assert any("no column solar" in notice for notice in scenario.notices)


def test_rows_between_steps_get_a_notice(tmp_path):
    write(tmp_path, PLAIN)
    text = 'profile = "day.csv"\n[time]\nstep_minutes = '
    assert not bench.scenario(tmp_path, text + "30").notices
    assert "no step begins at 1 row" in bench.scenario(tmp_path, text + "60").notices[0]


def test_a_profile_must_fit_the_case_and_the_run(tmp_path):
    write(tmp_path, PLAIN.replace("load", "load_9"))
    with pytest.raises(InputError, match="no bus 9") as caught:
        bench.scenario(tmp_path, 'profile = "day.csv"\n[time]\nstart = "05:00"')
    assert "covers only 06:00 to 23:30" in str(caught.value)


def test_prices_that_cannot_be_read_do_not_stop_the_bench(tmp_path):
    write(tmp_path, "time,load,solar,price\n8:00,1,0,high\n9:00,1,0,low")
    assert "the prices are not used" in bench.scenario(tmp_path, 'profile = "day.csv"').notices[0]
