from datetime import UTC, datetime, timedelta, timezone

import pytest

from edgeopf.errors import InputError
from edgeopf.profile.clock import HOUR
from edgeopf.profile.model import PRICE, Column, Key
from edgeopf.profile.reader import MAX_BYTES, read_profile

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
    "total row": PLAIN + "Total,1.875,1.1\nAverage,0.625,0.367\n",
    "month's name": with_times(*(f"21 Jun 2030 {t}" for t in ("06:00", "12:30", "18:00"))),
    "serial days": with_times("47655.25", "47655.5208333333", "47655.75"),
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


@pytest.mark.parametrize(
    "content",
    [
        "time,price\n1:00,43.5\n2:00,-5\n3:00,1250",
        "time;Price [€/MWh]\n1:00;43,50 €\n2:00;-5,00 €\n3:00;1.250,00 €",
        'time,price\n1:00,$43.50\n2:00,($5.00)\n3:00,"$1,250.00"',
        "time,price\nh,ct/kWh\n1,4.35\n2,\N{MINUS SIGN}0.5\n3,125",
        "time,Day-ahead price (USD per kWh)\n1:00,0.0435\n2:00,-$0.005\n3:00,1.25\nSum,1.2885",
        "time,price_eur_mwh\n1:00,43.5\n2:00,-5\n3:00,1250",
    ],
)
def test_prices_are_per_mwh(tmp_path, content):
    assert read(tmp_path, content).columns[PRICE].values == (43.5, -5, 1250)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("time,price\n1:00,4\n2:00,n/a", "line 3: price must be a number"),
        ("time,price\n1:00,4\n2:00,(4", "line 3: price must be a number"),
        ("time,price\n1:00,4\n2:00,1e30", "line 3: price must be within"),
        ("time;price\n1:00;4\n2:00;1.250", "line 3: '1.250' is ambiguous"),
        ("time,price (ct)\n1:00,4\n2:00,5", "units are"),
        ("time,price,price\n1:00,4,4\n2:00,5,5", "repeats"),
        ("time,load\n1:00+01:00,1\n2:00,1", "line 3: give a UTC offset in every row"),
        ("time,load\n1:00+01:00,1\n2:00+02:00,1", "line 3: times must rise"),
    ],
)
def test_faults_that_stop_a_plan_alone(tmp_path, content, cause):
    profile = read(tmp_path, content)
    assert cause in profile.period_problems[0]
    assert PRICE not in profile.columns


def local_day(day, minutes):
    """What Berlin's clocks show on a day in 2030 when they change, at 01:00 UTC."""
    offsets = (1, 2) if day.month == 3 else (2, 1)
    change = day.replace(hour=1, tzinfo=UTC)
    start = change - timedelta(hours=1 + offsets[0])
    moments = (start + timedelta(minutes=minutes * k) for k in range(2000 // minutes))
    local = (t.astimezone(timezone(timedelta(hours=offsets[t >= change]))) for t in moments)
    return [moment for moment in local if moment.day == day.day]


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M", "%H:%M", "%H:%M %z"])
@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize(("day", "hours"), [((2030, 3, 31), 23), ((2030, 10, 27), 25)])
def test_a_day_on_which_the_clocks_change(tmp_path, day, hours, minutes, form):
    stamps = [moment.strftime(form) for moment in local_day(datetime(*day), minutes)]
    profile = read(tmp_path, "time,load\n" + "".join(f"{stamp},1\n" for stamp in stamps))
    assert profile.hours == (minutes / 60,) * (hours * 60 // minutes)
    assert len(profile.period_notices) == ("%z" not in form)
    assert profile.end == max(hours, 24) * HOUR  # the bench follows a clock that goes forward


def test_a_gap_on_an_ordinary_day_is_a_longer_period(tmp_path):
    rows = [f"2030-06-21 {hour}:00,1" for hour in range(24) if hour != 2]
    profile = read(tmp_path, "\n".join(["time,load", *rows]))
    assert profile.hours[:3] == (1, 2, 1)
    assert profile.labels[2] == "2030-06-21T03:00"
    assert "line 4: the hour from 02:00 has no row" in profile.period_notices[0]
    with pytest.raises(InputError, match="line 4: times must rise"):
        read(tmp_path, "\n".join(["time,load", *rows[:2], rows[1], "2030-06-21 2:00,1"]))
