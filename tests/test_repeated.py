"""A Solver gives what `solve` gives on a case that was edited by hand."""

import copy
import dataclasses
import pickle
import warnings
from dataclasses import replace
from math import inf, nan

import numpy as np
import pytest

import edgeopf
from benchmarks.random_grids import FEATURES, random_case
from edgeopf.grid.columns import Branch, Bus, Gen
from edgeopf.result.records import DEFERRED
from tests.support import cases, der
from tests.support.opendss import UNBALANCED

ARGUMENTS = ("pd_mw", "qd_mvar", "pmin_mw", "pmax_mw", "qmin_mvar", "qmax_mvar", "vmin", "vmax")


@pytest.fixture(scope="module")
def feeder():
    return edgeopf.load(UNBALANCED)


def array(solver, name):
    return np.array(list(solver.values(name).values()))


def assert_same(found, expected, rel=1e-5):
    assert (found.status, expected.status, found.check.passed) == ("optimal", "optimal", True)
    assert found.objective == pytest.approx(expected.objective, rel=rel)
    voltages = [[bus.vm for bus in result.buses] for result in (found, expected)]
    assert voltages[0] == pytest.approx(voltages[1], abs=100 * rel)


def timeless(result):
    return replace(result, solve_seconds=0)


@pytest.mark.parametrize(("method", "rel"), [("newton", 1e-5), ("admm", 2e-3)])
def test_moving_loads_are_followed_in_fewer_iterations(method, rel):
    case = der.with_inverters("case33bw")
    solver, loads = edgeopf.Solver(case, method), case.bus[:, [Bus.PD, Bus.QD]]
    assert timeless(solver.solve()) == timeless(edgeopf.solve(case, method))
    for seed in range(3):
        moved = loads * np.random.default_rng(seed).uniform(0.98, 1.02, (len(loads), 1))
        solver.update(pd_mw=moved[:, 0], qd_mvar=moved[:, 1])
        case.bus[:, [Bus.PD, Bus.QD]] = moved
        warm, cold = solver.solve(), edgeopf.solve(case, method)
        assert_same(warm, cold, rel)
        assert warm.iterations < cold.iterations
    assert timeless(solver.solve(warm=False)) == timeless(cold)


@pytest.mark.parametrize(
    ("update", "matrix", "row", "column"),
    [
        ({"pd_mw": {5: 120}}, "bus", 4, Bus.PD),
        ({"qd_mvar": {9: 110}}, "bus", 8, Bus.QD),
        ({"pmax_mw": {2: 100}}, "gen", 1, Gen.PMAX),
        ({"pmin_mw": {3: 150}}, "gen", 2, Gen.PMIN),
        ({"qmax_mvar": {1: -20}}, "gen", 0, Gen.QMAX),
        ({"qmin_mvar": {3: 20}}, "gen", 2, Gen.QMIN),
        ({"vmax": {8: 1.0}}, "bus", 7, Bus.VMAX),
        ({"vmin": {9: 1.074}}, "bus", 8, Bus.VMIN),
        ({"rate_mva": {7: 100}}, "branch", 6, Branch.RATE_A),
    ],
)
def test_each_argument_sets_its_column(update, matrix, row, column):
    case = edgeopf.load(cases.matpower("case9"))
    solver = edgeopf.Solver(case)
    first = solver.solve()
    solver.update(**update)
    ((name, values),) = update.items()
    assert timeless(edgeopf.solve(case)) == timeless(first)  # the caller's case is not touched
    (getattr(case, matrix)[row, column],) = values.values()
    assert array(solver, name).tolist() == getattr(case, matrix)[:, column].tolist()
    assert_same(found := solver.solve(), edgeopf.solve(case), 1e-6)
    assert found.objective > first.objective + 0.05


def test_an_infeasible_period_is_named_and_the_next_one_is_solved():
    solver = edgeopf.Solver(cases.matpower("case9"))
    first = solver.solve()
    solver.update(pmax_mw=100)
    assert {v.kind for v in solver.solve().violations} == {"p_max"}
    solver.update(pmax_mw=inf, rate_mva=0)
    assert_same(solver.solve(), first)


@pytest.mark.parametrize("seed", range(len(FEATURES)))
def test_agents_that_stay_answer_as_new_ones_would(seed):
    case = random_case(seed)
    with warnings.catch_warnings(action="ignore"):
        solver = edgeopf.Solver(case)
        last = solver.solve()
        for step in range(3):
            case.bus[:, Bus.PD] *= np.random.default_rng(step).uniform(0.98, 1.02, len(case.bus))
            solver.update(pd_mw=case.bus[:, Bus.PD])
            found, expected = solver.solve(), edgeopf.solve(case, start=last)
            assert_same(found, expected)
            assert found.islands[0].history[0].iteration == 1
            assert found.messages < expected.messages or found.iterations > expected.iterations
            last = found


@pytest.mark.parametrize("name", ["case9", "case33bw"])
def test_agents_that_stay_outlast_drifts_jumps_and_an_overload(name):
    case = der.with_inverters(name) if name == "case33bw" else edgeopf.load(cases.matpower(name))
    solver, stated = edgeopf.Solver(case), case.bus[:, Bus.PD].copy()
    drift = 0.9 ** np.arange(12)
    for factor in [*drift, 1, 0.3, 0.3, 1, 1, 30, 1, 1.01]:
        case.bus[:, Bus.PD] = factor * stated
        solver.update(pd_mw=factor * stated)
        if factor == 30:
            assert solver.solve().status == "infeasible"
        else:
            assert_same(solver.solve(), edgeopf.solve(case))


def test_a_solver_refuses_to_be_copied():
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.deepcopy(edgeopf.Solver(cases.matpower("case9")))


def scaled(feeder, load, sun):
    demands = tuple(d._replace(power=d.power * load) for d in feeder.demands)
    units = (u._replace(p_max=u.p_max * sun, available=u.p_max * sun) for u in feeder.inverters)
    return replace(feeder, demands=demands, inverters=tuple(units))


@pytest.mark.parametrize("options", [{}, {"curtailment_price": 3, "max_line_loading": 90}])
def test_a_feeder_follows_its_loads_sun_and_band(feeder, options):
    solver = edgeopf.Solver(feeder, **options)
    first = solver.solve()
    assert timeless(first) == timeless(edgeopf.solve(feeder, **options))
    stated = {name: array(solver, name) for name in ("pd_mw", "qd_mvar", "pmax_mw")}
    steps = (
        (1.02, 0.99, {}),
        (0.9, 0.7, {}),
        (0.9, 0.7, {"vmax": 1.045}),
        (1e-3, 1e-3, {"vmax": 1.1}),
    )
    for load, sun, band in steps:
        factors = zip(stated.items(), (load, load, sun), strict=True)
        solver.update(**{name: values * factor for (name, values), factor in factors}, **band)
        found, expected = (
            solver.solve(),
            edgeopf.solve(scaled(feeder, load, sun), **options, **band),
        )
        assert_same(found, expected, 1e-4)
        assert found.base_mva <= expected.base_mva
        assert found.iterations < expected.iterations or load < 1
        available = [[unit.available_mw or 0 for unit in r.generators] for r in (found, expected)]
        assert available[0] == pytest.approx(available[1])
    assert timeless(first) == timeless(edgeopf.solve(feeder, **options))


def test_a_feeders_check_sees_the_new_inputs(feeder):
    solver = edgeopf.Solver(feeder)
    solver.solve()
    untold = solver._model.grid
    solver.update(pd_mw=1.05 * array(solver, "pd_mw"), pmax_mw={"pvsystem.HOUSE": 0})
    solver._model.grid = untold
    result = solver.solve()
    assert result.status == "not_converged"
    assert {"replay_voltage", "p_max"} <= {fault.kind for fault in result.check.faults}


BAD_FOR_BOTH = [
    ({"pd_mw": [1.0, 2.0]}, r"pd_mw needs \d+ numbers in a row, and has 2$"),
    ({"pd_mw": np.ones((2, 3))}, "has 2 by 3"),
    ({"qd_mvar": "1"}, "qd_mvar must be a number"),
    ({"qd_mvar": [[1], [1, 2]]}, "qd_mvar must be a number"),
    ({"pd_mw": True}, "pd_mw must be a number"),
    ({"pd_mw": 1j}, "pd_mw must be a number"),
    ({"pd_mw": nan}, "must be a finite number"),
    ({"qd_mvar": inf}, "must be a finite number"),
    ({"pmax_mw": {"nobody": 1, 99: 2}}, "no element 'nobody'.* 99"),
    ({"pmax_mw": nan}, "(?i)must be a number or inf"),
    ({"pmin_mw": 1e3}, "crossed limits"),
    ({"qmin_mvar": 1, "qmax_mvar": 0}, "crossed limits"),
    ({"vmin": 1.5}, "crossed limits|vmin must be below vmax"),
]


@pytest.mark.parametrize("by_phase", [False, True])
def test_a_bad_update_is_refused_and_changes_nothing(feeder, by_phase):
    solver = edgeopf.Solver(feeder if by_phase else cases.matpower("case9"))
    before = timeless(solver.solve()), [solver.values(name) for name in ARGUMENTS]
    own = [({"rate_mva": -1}, "branch 1: RATE_A is -1"), ({"pd_mw": {5: [1, 2]}}, "one number")]
    if by_phase:
        own = [
            ({"rate_mva": 1}, "for balanced cases"),
            ({"pmax_mw": inf}, "must be finite"),
            ({"pmin_mw": 50, "pmax_mw": 50}, "PVSystem.house.*more than its rating"),
        ]
    for update, message in BAD_FOR_BOTH + own:
        with pytest.raises(edgeopf.InputError, match=f"{message}") as refusal:
            solver.update(**{"qd_mvar": 0, "vmax": 1.2} | update)
        assert all(problem.startswith("update: ") for problem in refusal.value.problems)
    with pytest.raises(edgeopf.InputError, match="one of pd_mw"):
        solver.values("load")
    assert (timeless(solver.solve(warm=False)), list(map(solver.values, ARGUMENTS))) == before


def test_setting_up_refuses_what_solve_refuses(feeder):
    with pytest.raises(edgeopf.InputError, match="admm cannot solve an unbalanced feeder"):
        edgeopf.Solver(feeder, "admm")
    with pytest.raises(edgeopf.InputError, match="takes no vmin"):
        edgeopf.Solver(cases.matpower("case9"), vmin=0.9)


def test_only_a_new_notice_is_a_warning():
    case = replace(edgeopf.load(cases.matpower("case9")), gencost=None)
    with pytest.warns(UserWarning, match="no costs"):
        solver = edgeopf.Solver(case)
    with pytest.warns(UserWarning, match="define no power factor") as caught:
        solver.update(pmin_mw={3: -10}, pmax_mw={3: 0})
    assert (len(caught), len(solver.solve().notes)) == (1, 2)


@pytest.mark.parametrize(
    "use",
    [copy.copy, copy.deepcopy, replace, lambda result: pickle.loads(pickle.dumps(result))],
)
def test_a_results_records_outlast_the_case_and_copy_whole(use):
    case = der.with_inverters("case33bw")
    result, expected = edgeopf.solve(case), dataclasses.asdict(timeless(edgeopf.solve(case)))
    case.bus[:], case.gen[:], case.branch[:] = 0, 0, 0
    again = use(result)
    assert (again, hash(again)) == (result, hash(result))
    assert dataclasses.asdict(timeless(again)) == expected
    assert all(getattr(result, name) is getattr(result, name) for name in DEFERRED)
    assert not hasattr(result, "busses")
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.buses = ()
