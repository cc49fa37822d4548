import pytest

from edgeopf.errors import InputError
from firmware_sim.scenario.clock import HOUR
from firmware_sim.scenario.profile import Column, Key
from firmware_sim.scenario.profile_file import MAX_BYTES, read_profile
from tests.support import bench

PLAIN = "time,load,solar\n06:00,0.5,0\n12:30,0.25,1\n18:00,1.125,0.1\n"
TIMES = (6 * HOUR, 12.5 * HOUR, 18 * HOUR)
EXPECTED = {
    Key("load"): Column(TIMES, (0.5, 0.25, 1.125)),
    Key("solar"): Column(TIMES, (0, 1, 0.1)),
}
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def read(tmp_path, content):
    path = tmp_path / "day.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_profile(path)


def with_times(*times):
    return PLAIN.replace("06:00", times[0]).replace("12:30", times[1]).replace("18:00", times[2])


SPELLINGS = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16 with tabs": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "windows-1252 title": f"Journée d'été, à Nîmes;;\n{GERMAN}".encode("cp1252"),
    "old mac": PLAIN.replace("\n", "\r"),
    "semicolons and decimal commas": GERMAN,
    "separator line": f"sep=;\n{GERMAN}",
    "title with an open quote": f'"Solar time series\n\n{PLAIN}',
    "empty rows": PLAIN.replace("\n", ",,\n,,,,\n\n"),
    "empty first column": "," + PLAIN.replace("\n", "\n,"),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"') + '"',
    "capitals and spaces": PLAIN.upper().replace(",", " , "),
    "percent": "Time,Load (%),PV\n6:00,50,0%\n12:30,25,100 %\n18:00,112.5,10%",
    "irradiance": "time,load,solar [W/m²]\n6:00,.5,-2\n12:30,2.5E-01,1000\n18:00,1.125,100",
    "row of units": "time;load;solar\nhh:mm;%;W/m²\n6:00;50;0\n12:30;25;1.000\n18:00;112,5;100",
    "date column": "date," + PLAIN.strip().replace("\n", "\n21 June 2030,"),
    "hours": with_times("6", "12.5", "18"),
    "am and pm": with_times("6:00:00 AM", "12:30:00 PM", "6:00:00 PM"),
    "iso stamps": with_times(*(f"2030-06-21T{t}:00+02:00" for t in ("06:00", "12:30", "18:00"))),
    "local stamps": with_times(*(f"21.06.2030 {t}" for t in ("06:00", "12:30", "18:00"))),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_same_profile(tmp_path, content):
    assert read(tmp_path, content).columns == EXPECTED


@pytest.mark.parametrize(
    "times",
    [
        ("23:00", "0:00", "1:00"),
        ("23:00", "24:00", "25:00"),
        ("1/2/2030 23:00", "1/3/2030", "1/3/2030 1:00"),
        ("1/2/2030 23:00", "2/2/2030 0:00", "2/2/2030 1:00"),
        ("2030-12-31 23:00", "2031-01-01 00:00", "2031-01-01 01:00"),
    ],
)
def test_midnight(tmp_path, times):
    profile = read(tmp_path, with_times(*times))
    assert profile.columns[Key("load")].times == (23 * HOUR, 24 * HOUR, 25 * HOUR)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no header"),
        ("time,load\n1:00,1", "at least two rows"),
        (PLAIN.replace("0.25", "n/a"), "line 3: load must be a number, not 'n/a'"),
        (PLAIN.replace("0.25", "nan"), "line 3: load must be a number"),
        (PLAIN.replace("0.25", ""), "line 3: load must be a number"),
        (PLAIN.replace("0.25", "250"), "line 3: load is a share"),
        (PLAIN.replace(".", ","), "line 2: more cells than the header"),
        (PLAIN.replace("solar", "load"), "repeats"),
        (PLAIN.replace("solar", "solar (kWh)"), "units are"),
        ("time;load (kW)\n1:00;950\n2:00;1.250", "line 3: '1.250' is ambiguous"),
        (with_times("6:00", "6:00", "7:00"), "line 3: times must rise"),
        (with_times("6:00", "noon", "7:00"), "line 3: time must be like"),
        (with_times("0.25", "0.5", "0.75"), "hours or days"),
        (with_times("2030-01-01 6:00", "2030-01-05 6:00", "2030-01-06 6:00"), "consecutive days"),
        (PLAIN + "x" * 200_000, "field larger"),
        (b" " * (MAX_BYTES + 1), "larger than the limit"),
    ],
    ids=lambda value: value[-30:] if len(value) < 50 else "",
)
def test_faults_name_their_line(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "rows",
    [
        ',"1,250"\n2:00,"2,700.5"',
        ";1.250\n2:00;2.700,5",
        ";1 250\n2:00;2700,5",
        ";1'250\n2:00;2700.5",
    ],
)
def test_thousands_separators(tmp_path, rows):
    profile = read(tmp_path, f"time{rows[0]}load (kW)\n1:00{rows}")
    assert profile.columns[Key("load")].values == (1.25, 2.7005)


def test_columns_of_one_element_and_in_kilowatts(tmp_path):
    read(tmp_path, "time,load (kW),load_2,solar_3 (MW),note\n8:00,400,1,0.2,a\n10:00,800,2,0.6,b")
    scenario = bench.scenario(tmp_path, 'profile = "day.csv"')
    loads, available, *_ = scenario.conditions(9 * HOUR, 9 * HOUR)
    assert (scenario.schedule.start, scenario.schedule.end) == (8 * HOUR, 12 * HOUR)
    assert (loads[2], loads[3], available[3]) == pytest.approx((0.45 + 0.15j, 0.15 + 0.045j, 0.4))
    assert any("'note' is not used" in notice for notice in scenario.notices)
    assert any("no column solar" in notice for notice in scenario.notices)


def test_rows_between_steps_get_a_notice(tmp_path):
    read(tmp_path, PLAIN)
    text = 'profile = "day.csv"\n[time]\nstep_minutes = '
    assert not bench.scenario(tmp_path, text + "30").notices
    assert "no step begins at 1 row" in bench.scenario(tmp_path, text + "60").notices[0]


def test_a_profile_must_fit_the_case_and_the_run(tmp_path):
    read(tmp_path, PLAIN.replace("load", "load_9"))
    with pytest.raises(InputError, match="no bus 9") as caught:
        bench.scenario(tmp_path, 'profile = "day.csv"\n[time]\nstart = "05:00"')
    assert "covers only 06:00 to 23:30" in str(caught.value)
