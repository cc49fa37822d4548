"""Whole solves with `admm`, judged by the AC check and by `newton` or a published optimum."""

import math
from collections import Counter
from dataclasses import replace
from statistics import median

import pytest

import edgeopf
from edgeopf.grid import build
from edgeopf.grid.columns import Branch
from edgeopf.view import Cost, Generator, Line, Settings, View
from tests.support import cases, der, synthetic, village
from tests.support.admm import ADMM, check_optimum, solve
from tests.support.delivery import Alone, solve_shuffled


def views_of(path):
    return build(edgeopf.load(path)).views


@pytest.fixture(scope="module")
def feeder():
    return build(der.with_inverters("case33bw")).views


@pytest.mark.parametrize(
    ("path", "cost", "most"),
    [
        (cases.matpower("case9"), 5296.686, 200),
        (cases.matpower("case9Q"), 5301.105, 200),
        (cases.matpower("case30pwl"), 5835.067, 2500),
        (cases.matpower("case69"), 80.54183, 600),
        (cases.matpower("case118"), 129660.7, 400),
        (cases.matpower("case5"), 17551.89, 700),
        (cases.pglib("case24_ieee_rts"), 63352, 600),
        (cases.pglib("case3_lmbd__sad"), 5959.3, 300),
        (cases.pglib("case14_ieee__api"), 5999.4, 5000),
    ],
    ids=lambda value: getattr(value, "stem", ""),
)
def test_published_optima(path, cost, most):
    result = edgeopf.solve(edgeopf.load(path), "admm")
    assert result.status == "optimal" and result.iterations <= most
    assert result.objective == pytest.approx(cost, rel=5e-4)


def test_prices_angles_and_flows_match_newton():
    views = [
        view._replace(reference_angle=3.0) if view.reference_angle is not None else view
        for view in views_of(cases.matpower("case14"))
    ]
    for ours, exact in zip(
        check_optimum(views), solve(views, settings=Settings("newton"))[1], strict=True
    ):
        assert ours.va == pytest.approx(exact.va, abs=2e-3)
        assert (ours.price_p, ours.price_q) == pytest.approx(
            (exact.price_p, exact.price_q), abs=2e-3 * exact.price_p
        )
        for flow, exact_flow in zip(ours.flows, exact.flows, strict=True):
            assert flow[:5] == pytest.approx(exact_flow[:5], abs=1e-2)


def test_sunny_feeder_with_binding_voltages():
    answers = check_optimum(build(der.with_inverters("case33bw", sunny=True)).views)
    assert max(answer.vm for answer in answers) == pytest.approx(1.05, abs=1e-4)


def test_power_base_and_currency_make_no_difference():
    case = der.with_inverters("case33bw")
    usual = edgeopf.solve(case, "admm")
    for factor in (2.0**-10, 2.0**10):
        branch, gencost = case.branch.copy(), case.gencost.copy()
        branch[:, [Branch.BR_R, Branch.BR_X]] *= factor
        gencost[:, 4:] *= factor
        other = replace(case, base_mva=case.base_mva * factor, branch=branch, gencost=gencost)
        result = edgeopf.solve(other, "admm")
        assert result.status == "optimal"
        assert result.iterations == pytest.approx(usual.iterations, rel=0.1)
        assert result.objective == pytest.approx(factor * usual.objective, rel=1e-4)


def test_vector_groups_cost_nothing(feeder):
    def shifted(line):
        return line._replace(shift=math.radians(150)) if line.row in (1, 4, 8, 25) else line

    answers = check_optimum([v._replace(lines=tuple(map(shifted, v.lines))) for v in feeder])
    assert answers[0].iterations == pytest.approx(solve(feeder)[0].iterations, rel=0.1)
    assert answers[17].va == pytest.approx(math.radians(-450), abs=0.1)


@pytest.mark.parametrize(
    "source",
    [
        Generator(1, 0.0, 1e7, -1e7, 1e7, Cost((0.0, 200.0, 50.0))),
        Generator(1, -1e7, 1e7, -1e7, 1e7, Cost((0.0, 1e-3))),
        Generator(1, -math.inf, math.inf, -math.inf, math.inf, Cost((1e6, 200.0))),
    ],
    ids=["dear at mid-range", "nearly free", "unlimited"],
)
def test_misleading_cost_scale(feeder, source):
    check_optimum([feeder[0]._replace(generators=(source,)), *feeder[1:]])


def test_bus_without_lines():
    units = (
        Generator(1, 0.0, 0.4, -1.0, 1.0, Cost((0.0, 10.0))),
        Generator(2, 0.0, 2.0, 0.0, 0.0, Cost((0.0, 20.0, 5.0))),
        Generator(3, -0.2, 0.0, -0.1, 0.0, Cost((0.0, 90.0)), q_per_p=0.5),
    )
    (answer,) = check_optimum([View(7, 1.0, 0.3, 0.1, 0.0, 0.9, 1.1, 0.5, units)])
    assert (answer.vm, answer.va, answer.messages) == pytest.approx((0.9, 0.5, 0))
    assert [output.p for output in answer.outputs] == pytest.approx([0.4, 0.881, -0.2], abs=1e-5)
    assert answer.price_p == pytest.approx(28.81, rel=1e-5)


def test_current_rating_binds():
    line = Line(1, 1, 2, 0.01, 0.05, rating=0.5, rates_current=True)
    views = [
        View(bus, load, 0.0, 0.0, 0.0, 0.9, 1.1, angle, (unit,), (line,))
        for bus, load, angle, unit in (
            (1, 0.0, 0.0, Generator(1, 0.0, 2.0, -1.0, 1.0, Cost((0.0, 10.0)))),
            (2, 1.0, None, Generator(2, 0.0, 2.0, -1.0, 1.0, Cost((0.0, 30.0)))),
        )
    ]
    assert check_optimum(views)[0].outputs[0].p == pytest.approx(0.55, abs=1e-3)


@pytest.mark.parametrize("limit", [None, 1, 30])
def test_message_timing_changes_nothing(limit):
    views, settings = village.views(open_lines=()), Settings("admm", max_iterations=limit)
    expected = solve(views, settings=settings)[1]
    assert {answer.status for answer in expected} == {"not_converged" if limit else "optimal"}
    for seed in range(4):
        for answer, wanted in zip(solve_shuffled(views, settings, seed)[0], expected, strict=True):
            election = {"messages": 0, "bytes": 0, "hops": 0}  # its traffic depends on timing
            assert answer._replace(**election) == wanted._replace(**election)


def test_an_iteration_is_one_small_message_to_each_neighbour():
    views = village.views(open_lines=())
    answers, traffic = solve_shuffled(views, ADMM, 0)
    counts = Counter((sender, receiver) for sender, receiver, _ in traffic)
    lines = {(line.from_bus, line.to_bus) for view in views for line in view.lines}
    assert set(counts) == lines | {ends[::-1] for ends in lines}
    assert all(abs(count - answers[0].iterations) < 15 for count in counts.values())
    assert max(len(message) for _, _, message in traffic) <= 488


@pytest.mark.parametrize("damage", [lambda m: m[:-8], lambda m: m[:8] + bytes(len(m) - 8)])
def test_broken_message_ends_the_solve(damage):
    def tamper(number, message):
        return damage(message) if number == 300 else message

    answers, _ = solve_shuffled(village.views(), ADMM, 0, tamper)
    assert all(a.status == "not_converged" and "protocol" in a.notes[-1] for a in answers)


def test_answer_before_the_end_is_not_converged():
    agent = Alone(village.views()[0], ADMM)
    agent.start()
    assert (agent.answer().status, agent.answer().memory) == ("not_converged", ())


@pytest.mark.parametrize("limit", [1, 25, 60])
def test_iteration_limit(feeder, limit):
    result, answers = solve(feeder, settings=Settings("admm", max_iterations=limit))
    assert result.status == "not_converged" and answers[0].va == pytest.approx(0, abs=1e-12)
    assert {answer.iterations for answer in answers} == {limit}
    assert {"bus_residual", "line_residual"} <= {v.kind for v in result.violations}


def test_shortage_is_infeasible_at_once():
    views = village.views(loads={2: 50.0})
    result, answers = solve(views)
    lack = sum(view.p_load - sum(unit.p_max for unit in view.generators) for view in views)
    lack += sum(view.g_shunt * view.v_min**2 for view in views)
    assert (result.status, result.iterations) == ("infeasible", 0)
    found = [v[:3] for a in answers for v in a.violations]
    assert found == [("p_shortage", 1, pytest.approx(lack))]


@pytest.mark.parametrize("name", ["case9target", "case28da"])
def test_unreachable_limits_are_given_up_and_located(name):
    result = edgeopf.solve(edgeopf.load(cases.matpower(name)), "admm")
    assert result.status == "not_converged" and result.iterations < 3000
    assert {"bus_residual", "line_residual"} <= {v.kind for v in result.violations}
    assert any("prices kept rising" in note for note in result.notes)


@pytest.mark.parametrize("method", ["admm", "newton"])
def test_unchanged_problem_stops_at_the_first_test(feeder, method):
    answers = check_optimum(feeder, solve(feeder, settings=Settings(method))[1])
    assert answers[0].iterations == 21  # up and down a tree of height 10


def test_warm_start_after_small_load_changes(feeder):
    earlier = solve(feeder)[1]
    moved = [synthetic.move_loads(feeder, 0.02, seed) for seed in range(5)]
    warm = median(check_optimum(views, earlier)[0].iterations for views in moved)
    assert warm < 0.45 * earlier[0].iterations


@pytest.mark.parametrize(
    ("before", "after"), [((6,), ()), ((), (6,)), ((6,), (2, 6)), ((2, 6), (6,)), ((6,), (3,))]
)
def test_warm_start_after_switching(before, after):
    check_optimum(village.views(after), solve(village.views(before))[1])


def test_unfit_starts_do_no_harm(feeder):
    spoilers = [
        lambda a: a._replace(memory=(1.0, 2.0)),
        lambda a: a._replace(memory=(2.0, *a.memory[1:])),
        lambda a: a._replace(memory=tuple(1e300 for _ in a.memory)),
        lambda a: a._replace(status="not_converged", vm=1e9),
        lambda a: a._replace(va=a.va + 2.5, memory=(), flows=()),
        lambda a: a._replace(price_p=math.nan),
    ]
    answers = solve(feeder)[1]
    check_optimum(feeder, [spoilers[k % 6](a) for k, a in enumerate(answers[::2])] + answers[1::4])


def test_memory_of_version_1_is_understood():
    line = Line(4, 1, 2, 0.02, 0.06)
    source = Generator(1, 0.0, 2.0, -1.0, 1.0, Cost((0.0, 10.0, 5.0)))
    views = [
        View(1, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0, 0.0, (source,), (line,)),
        View(2, 0.5, 0.2, 0.0, 0.0, 0.9, 1.1, None, (), (line,)),
    ]
    stored = [
        (1.0, 15.060747, 0.0, 4.0, 0.0, 0.995668, 0.0, 0.506075, -0.218224, 44.297362, 11.558198),
        (
            1.0,
            15.380466,
            0.137866,
            4.0,
            1.0,
            0.976785,
            -0.026,
            -0.506075,
            0.218224,
            44.297362,
            11.558198,
        ),
    ]
    starts = [
        answer._replace(price_p=0.0, memory=memory)
        for answer, memory in zip(solve(views)[1], stored, strict=True)
    ]
    assert check_optimum(views, starts)[0].iterations == 3
