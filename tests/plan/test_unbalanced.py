"""A day on an unbalanced feeder, with OpenDSS as the judge."""

import pytest

import edgeopf
from tests.support import days, opendss
from tests.support.day_replay import replay

BATTERIES = (
    "New Storage.village bus1=village kV=12.47 kWrated=300 kVA=320 kWhrated=900 %stored=30",
    "New Storage.ridge bus1=ridge.1 phases=1 kV=7.2 kWrated=150 kVA=150 kWhrated=500 %stored=50",
    "New Storage.house bus1=house.1.2 phases=1 kV=0.24 conn=delta kWrated=5 kWhrated=13 kVA=6",
    "Edit Storage.house kvarMax=3 kvarMaxAbs=3 %stored=40 %reserve=5 %EffCharge=96 %IdlingkW=0",
)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_day_replayed_in_opendss(tmp_path, monkeypatch):
    opendss.without_child(monkeypatch)
    path = opendss.variant(tmp_path, *BATTERIES)
    day = days.write_day(tmp_path / "day.csv", peak_load=0.9)
    plan = edgeopf.schedule(path, day)
    assert plan.status == "optimal"
    for index, battery in enumerate(plan.batteries):
        held = [period.storage[index].energy_mwh for period in plan.periods]
        assert (min(held), max(held)) == pytest.approx((battery.min_mwh, battery.max_mwh), abs=1e-4)
    voltage, source_mw, energy_mwh = replay(path, day, plan)
    assert voltage < 1e-5
    assert source_mw < 1e-4
    assert energy_mwh < 1e-4
    assert "a PVSystem gives nothing while its sun is below its %CutOut" in plan.notes
