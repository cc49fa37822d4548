"""How answers become a result, and how a result is stored and read again."""

import json
import math
from dataclasses import replace

import pytest

from edgeopf import InputError, Result, TransportError
from edgeopf.grid.costs import cost_at
from edgeopf.report.text import summary
from edgeopf.result.starts import starts_from
from edgeopf.view import Cost, Violation
from tests.support.planted import changed, result_of, ring, with_bus, with_part


def test_units_and_totals():
    grid, answers = ring()
    answers = [a._replace(messages=3, bytes=50, hops=a.id) for a in reversed(answers)]
    result = result_of(grid, answers)
    assert [bus.id for bus in result.buses] == [1, 2, 3, 4]
    first = result.buses[0]
    assert (first.vm, first.va_deg, first.price_p) == pytest.approx((1.04, 5.729578, 20.01))
    assert [(g.row, g.bus, g.pg_mw) for g in result.generators] == [(1, 1, 140), (2, 4, 20)]
    assert result.objective == pytest.approx(2 + 2000 * 1.6)
    assert (result.messages, result.bytes, result.hops) == (12, 200, 4)
    assert [step.cost for step in result.islands[0].history] == [5, 4]


@pytest.mark.parametrize(("power", "cost"), [(-1, -10), (0.5, 5), (1, 10), (2, 40), (4, 100)])
def test_a_piecewise_cost_runs_on_beyond_its_ends(power, cost):
    assert cost_at(Cost(points=((0, 0), (1, 10), (3, 70))), power) == pytest.approx(cost)


@pytest.mark.parametrize("status", ["not_converged", "infeasible"])
def test_one_dissenting_bus_denies_optimal(status):
    grid, answers = ring()
    result = result_of(grid, changed(answers, 3, status=status, notes=("why",)))
    assert (result.status, result.check.passed, result.notes) == (status, True, ("why",))


def test_a_stop_without_a_reason_gets_one():
    grid, answers = ring()
    result = result_of(grid, changed(answers, 3, status="not_converged", iterations=1234))
    (note,) = result.notes
    assert "the island of bus" in note and "after 1,234 iterations, with residuals of" in note
    assert note in summary(result)


def test_a_failed_check_is_explained_and_repairs_nothing():
    grid, answers = ring()
    result = result_of(with_bus(grid, 3, v_min=0.993), answers)
    assert result.status == "not_converged"
    assert "failed the AC check" in result.notes[0]
    assert [v.text for v in result.violations] == ["bus 3: 0.013 p.u. under its minimum"]
    assert "failed at bus 3: 0.013 p.u. under its minimum" in summary(result)
    assert result.buses[2].vm == answers[2].vm


def test_violations_come_once_each_in_the_users_units():
    grid, answers = ring()
    shared = (Violation("rating", 3, 0.25), Violation("angle_max", 3, math.radians(2)))
    answers = changed(answers, 3, status="infeasible", violations=shared)
    answers = changed(answers, 4, violations=(*shared, Violation("p_shortage", 4, 12.345)))
    result = result_of(replace(grid, bus_names={4: "Mill"}), answers)
    assert [violation.text for violation in result.violations] == [
        "bus 4 (Mill): 1,234 MW of load cannot be supplied",
        "branch 3 (bus 3 to 4): 25 MVA over its rating",
        "branch 3 (bus 3 to 4): 2 degrees over its greatest angle difference",
    ]


def test_answers_that_do_not_fit_the_grid_are_refused():
    grid, answers = ring()
    with pytest.raises(TransportError, match="bus 4 gave no answer"):
        result_of(grid, answers[:3])
    with pytest.raises(TransportError, match="bus 4 does not match"):
        result_of(grid, changed(answers, 4, outputs=()))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_result_survives_its_file(tmp_path, encoding):
    grid, answers = ring()
    grid = replace(with_part(grid, "lines", 1, rating=0.1), bus_names={2: 'Mühle "2"'})
    result = result_of(grid, changed(answers, 2, memory=(0.1, -1e-300)), "paper")
    text = json.dumps(result.to_dict(), indent=2, ensure_ascii=False).replace("\n", "\r\n")
    (tmp_path / "r.json").write_bytes(text.encode(encoding))
    assert Result.read(tmp_path / "r.json") == result


def test_whole_numbers_may_have_a_point(tmp_path):
    result = result_of(*ring())
    (tmp_path / "r.json").write_text(json.dumps(json.loads(result.to_json(), parse_int=float)))
    read = Result.read(tmp_path / "r.json")
    assert read == result
    assert type(read.buses[0].id) is int


def edited(**changes):
    return json.dumps(result_of(*ring()).to_dict() | changes)


BUS = {"id": 1, "vm": 1, "va_deg": 0, "price_p": 0, "price_q": 0}
BAD_FILES = {
    "line 1, column 1: not JSON": "",
    "line 2, column 1: not JSON": '{"format": 1,\n}',
    'no "format" number': "[1]",
    "nested too deeply": "[" * 100_000,
    "too many digits": "1" * 10_000,
    "its format is 2, and this release reads up to 1": edited(format=2),
    "buses is missing": '{"format": 1}',
    "buses must be a list, not an object": edited(buses={}),
    "buses[0] must be an object, not 3": edited(buses=[3]),
    "buses[0].vm must be a finite number, not NaN": edited(buses=[BUS | {"vm": math.nan}]),
    'buses[0].vm must be a finite number, not "1,0"': edited(buses=[BUS | {"vm": "1,0"}]),
    "buses[0].vm must be a finite number, not 1000": edited(buses=[BUS | {"vm": 10**400}]),
    "buses[0].id must be a whole number, not true": edited(buses=[BUS | {"id": True}]),
    "memory[1] must be a finite number, not null": edited(buses=[BUS | {"memory": [1, None]}]),
    "method must be newton or admm or paper": edited(method=["x"]),
    "more problems follow": edited(buses=[0] * 1000),
}


@pytest.mark.parametrize("message", BAD_FILES)
def test_a_bad_file_is_refused_with_the_place_and_the_cause(tmp_path, message):
    (tmp_path / "r.json").write_text(BAD_FILES[message])
    with pytest.raises(InputError) as caught:
        Result.read(tmp_path / "r.json")
    assert message in str(caught.value)
    assert all(problem.startswith(str(tmp_path)) for problem in caught.value.problems)


def numbers(answer):
    return [*answer[2:6], *(x for part in answer.outputs + answer.flows for x in part[:5])]


def test_a_result_turns_back_into_the_answers():
    grid, answers = ring()
    answers = [answer._replace(memory=(1.5, answer.id)) for answer in answers]
    starts = starts_from(result_of(grid, answers, "admm"), grid)
    for answer in answers:
        assert numbers(starts[answer.id]) == pytest.approx(numbers(answer))
        assert (starts[answer.id].memory, starts[answer.id].method) == (answer.memory, "admm")


def test_a_start_follows_a_changed_case():
    grid, answers = ring()
    result = result_of(grid, [answer._replace(memory=(1.0,)) for answer in answers])
    rebased = starts_from(result, replace(grid, base_mva=10.0))
    assert (rebased[4].outputs[0].p, rebased[4].memory) == (pytest.approx(2), ())
    unit = grid.views[3].generators[0]._replace(row=9, p_min=0.3)
    grid = with_bus(with_bus(grid, 2, generators=(unit,)), 4, generators=())
    starts = starts_from(result, grid)
    assert starts[2].outputs == ((9, 0.3, 0),)
    assert [bool(start.memory) for start in starts.values()] == [True, False, True, False]


def test_an_unusable_start_is_refused():
    grid, answers = ring()
    result = result_of(grid, answers)
    with pytest.raises(InputError, match="another grid"):
        starts_from(result, ring(first=3)[0])
    first = replace(result.buses[0], vm=0.0, price_p=1e300)
    with pytest.raises(InputError) as caught:
        starts_from(replace(result, buses=(first, *result.buses)), grid, "r.json")
    assert caught.value.problems == (
        "r.json: bus 1 appears 2 times",
        "r.json: bus 1: vm must be above 0 and at most 10 p.u., not 0",
        "r.json: bus 1: its angle or a price is beyond 1e+30",
    )
