"""`edgeopf schedule`, from its files to its output."""

import csv
import json
import re

import pytest

from edgeopf.cli import main
from tests.support import days, four_bus

STORAGE = "mpc.storage = [40 0 0 10 50 5 8 0.9 0.8 9 -2 3 0 0 0 0 1]; mpc.gen(1, PMIN) = -100;"


@pytest.fixture
def schedule(tmp_path, capsys):
    def run(*words, edits=""):
        case = four_bus.write(tmp_path, STORAGE + edits)
        day = days.write_day(tmp_path / "a_periods.csv", 6, peak_load=1)
        return main(["schedule", *map(str, (case, day, *words))]), *capsys.readouterr()

    return run


def test_the_summary_the_tables_and_the_report(schedule, tmp_path):
    plan = json.loads(schedule("--json")[1])
    status, out, err = schedule("--out", tmp_path / "b.csv", "--report", tmp_path / "b.html")
    assert status == 0
    assert out.startswith("four_bus: optimal (a plan of 6 periods, in one process)\n")
    assert re.search(r"^  20:00 +87\.51 .* 8\.00 +10\.00 ", out, re.M)
    assert "not taken for solar" in err

    def table(name):
        return list(csv.DictReader((tmp_path / f"b{name}.csv").read_text().splitlines()))

    assert float(table("")[0]["total_cost"]) == plan["total_cost"]
    assert [(row["time"], float(row["energy_mwh"])) for row in table("_storage")] == [
        (period["time"], period["storage"][0]["energy_mwh"]) for period in plan["periods"]
    ]
    assert [len(table(name)) for name in ("_periods", "_buses", "_generators")] == [6, 24, 12]
    assert table("_buses")[2]["name"] == "'=1+1"
    page = (tmp_path / "b.html").read_text()
    assert page.count("<svg") == 6
    assert "storage 1 at bus 40" in page


def test_mqtt_gives_the_same_plan(schedule):
    plans = [json.loads(schedule("--json", "--transport", own)[1]) for own in ("local", "mqtt")]
    assert (plans[1]["status"], plans[1]["transport"]) == ("optimal", "mqtt")
    assert plans[0]["periods"] == plans[1]["periods"]
    assert plans[0]["hops"] == plans[1]["hops"]


@pytest.mark.parametrize(
    ("words", "edits", "text"),
    [
        ((), "mpc.gen(1, PMAX) = 10;", r"Limits that cannot be met:\n  period 6 \(20:00\), "),
        (("--max-iterations", 2), "", "Do not use them as set-points"),
    ],
)
def test_a_plan_that_fails_is_still_written(schedule, tmp_path, words, edits, text):
    status, out, _ = schedule(*words, "--report", tmp_path / "b.html", edits=edits)
    assert status == 1
    assert re.search(text, out)
    assert "banner bad" in (tmp_path / "b.html").read_text()


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("b.m", "must end in .json or .csv"),
        ("a_periods.csv", "--out would overwrite the profile"),
        ("a.csv", "a table of --out would overwrite the profile"),
    ],
)
def test_bad_destinations(schedule, tmp_path, name, cause):
    status, out, err = schedule("--out", tmp_path / name)
    assert (status, out) == (2, "")
    assert cause in err
