"""A case that fails for a slip in units says so, and one that is merely overloaded does not."""

import pytest

import edgeopf
from edgeopf.grid.columns import Branch, Bus, Gen
from tests.support import cases


def hints(case):
    result = edgeopf.solve(case, max_iterations=40)
    assert result.status != "optimal"
    return [note for note in result.notes if "kW" in note]


@pytest.fixture
def feeder():
    return edgeopf.load(cases.matpower("case33bw"))


def test_loads_in_kilowatts(feeder):
    feeder.bus[:, [Bus.PD, Bus.QD]] *= 1000
    (hint,) = hints(feeder)
    assert "3,715 MW of load, and generators for only 10 MW: are the loads in kW?" in hint


def test_loads_in_kilowatts_behind_a_source_without_limits(feeder):
    feeder.bus[:, [Bus.PD, Bus.QD]] *= 1000
    feeder.gen[:, Gen.PMAX] = float("inf")
    (hint,) = hints(feeder)
    assert "or the loads in kW?" in hint


def test_impedances_in_ohms(feeder):
    feeder.branch[:, [Branch.BR_R, Branch.BR_X]] *= 12.66**2 / feeder.base_mva
    (hint,) = hints(feeder)
    assert "on the way to bus 18: are the impedances in ohms" in hint


@pytest.mark.parametrize("name", ["case33bw", "case118"])
def test_an_overload_gets_no_hint(name):
    case = edgeopf.load(cases.matpower(name))
    case.bus[:, [Bus.PD, Bus.QD]] *= 3
    assert hints(case) == []
