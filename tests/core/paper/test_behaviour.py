"""Why the paper's iteration stalls, and that it is never called optimal when it has."""

import math
import random
import struct

import pytest

import edgeopf
from edgeopf.grid import build
from edgeopf.grid.columns import Branch, Bus, Gen
from edgeopf.in_process import solve_in_process
from edgeopf.view import Answer, Cost, Generator, Line, Settings, View
from tests.support.delivery import Alone
from tests.support.feeders import write_feeder
from tests.support.paper import chain, displaced, estimates, iterates, optimum, unrated, voltages

pytestmark = pytest.mark.parametrize("form", ["rect", "polar"])


def run(case, form, starts=None, penalty=None, limit=None):
    settings = Settings("paper", form, penalty, limit)
    return solve_in_process(build(case).views, settings, starts)[0]


def statuses(answers):
    return {answer.status for answer in answers}


def notes(answers):
    return " ".join(note for answer in answers for note in answer.notes)


def test_a_leafs_estimate_never_moves(form):
    views = build(chain(5)).views
    starts = displaced(optimum(chain(5)), 1e-4)
    history = list(iterates(views, Settings("paper", form, None, 30), starts))
    began = voltages(starts.values())
    assert len(history) == 30
    for answers in history:
        held = estimates(views, answers)
        assert held[6, 5] == pytest.approx(began[5], abs=1e-10)
    assert abs(held[6, 5] - voltages(answers)[5]) > 1e-5  # though it is wrong
    assert abs(held[3, 4] - began[4]) > 1e-5  # and others do move


def test_a_load_buss_voltage_moves_only_once(form):
    views = build(unrated("case9")).views
    first, *later = map(voltages, iterates(views, Settings("paper", form, None, 30)))
    assert len(later) == 29
    assert abs(first[5] - 1) > 1e-2
    for bus in range(4, 10):
        assert [own[bus] for own in later] == pytest.approx([first[bus]] * 29, abs=1e-9)


@pytest.mark.parametrize("name", ["case6ww", "case9", "case14", "case30", "case118"])
def test_a_true_optimum_passes(form, name):
    starts = optimum(unrated(name))
    answers = run(unrated(name), form, starts)
    assert statuses(answers) == {"optimal"}
    assert not notes(answers)
    for answer in answers:
        start = starts[answer.id]
        assert answer[2:6] == pytest.approx(start[2:6])
        for ours, theirs in zip(answer.flows, start.flows, strict=True):
            assert ours[:5] == pytest.approx(theirs[:5], abs=1e-9)


def test_an_optimum_reached_by_iterating_passes(form):
    """Two like generators share a load across a lossless line. The start lacks their outputs."""
    lines, cost, angle = (Line(1, 1, 2, 0, 0.1),), Cost((0, 0, 1000)), math.asin(0.05)
    views = [
        View(1, 0, 0, 0, 0, 0.9, 1.1, 0.0, (Generator(1, 0, 2, -1, 1, cost),), lines),
        View(2, 1, 0, 0, 0, 0.9, 1.1, None, (Generator(2, 0, 2, -1, 1, cost),), lines),
    ]
    starts = {bus: Answer(bus, "optimal", 1, va, 1000, 0) for bus, va in ((1, 2), (2, 2 - angle))}
    answers, _ = solve_in_process(views, Settings("paper", form), starts)
    assert statuses(answers) == {"optimal"}
    assert answers[0].iterations > 0
    assert [answer.va for answer in answers] == pytest.approx([0, -angle], abs=1e-6)
    assert [answer.outputs[0].p for answer in answers] == pytest.approx([0.5, 0.5], abs=1e-6)


def dearer_generator(case):
    case.gencost[1, 5] += 2


def lower_voltages(case):
    case.bus[:, Bus.VMAX] = 1.09


def less_reactive_power(case):
    case.gen[0, Gen.QMAX] = -25


@pytest.mark.parametrize("edit", [dearer_generator, lower_voltages, less_reactive_power])
def test_a_feasible_point_with_no_residual_is_not_taken_for_an_optimum(form, edit):
    """Another problem's optimum is feasible here, and a huge penalty holds the iteration at it."""
    other = unrated("case9")
    edit(other)
    case, starts = unrated("case9"), optimum(other)
    views = build(case).views
    *_, last = iterates(views, Settings("paper", form, 1e10, 20), starts)
    own = voltages(last)
    assert max(abs(y - own[j]) for (_, j), y in estimates(views, last).items()) < 1e-5

    answers = run(case, form, starts, penalty=1e10)
    first = next(answer.history[0] for answer in answers if answer.history)
    assert first.primal < 1e-5
    assert first.cost > edgeopf.solve(case).objective + 0.1
    assert statuses(answers) == {"not_converged"}


def test_a_fixed_point_of_the_iteration_need_not_be_optimal(form):
    """Fed at 1.00 p.u. in place of 1.05, a chain loses more, and the iteration rests there."""
    low = chain(20)
    low.bus[0, Bus.VMAX] = 1.0
    result = edgeopf.solve(chain(20), "paper", form=form, start=edgeopf.solve(low))
    assert result.check.passed
    assert result.check.mismatch_pu < 1e-5
    assert result.objective > 1.0004 * edgeopf.solve(chain(20)).objective
    assert result.status == "not_converged"
    assert "stopped moving at a point that fails the test for an optimum" in " ".join(result.notes)


def test_a_stall_from_a_flat_start_says_so_and_where(form):
    result = edgeopf.solve(chain(5), "paper", form=form)
    assert result.status == "not_converged"
    assert result.iterations < 1000
    assert "stopped moving" in result.notes[0]
    (worst,) = result.violations
    assert worst.kind == "bus_residual"
    assert worst.amount == pytest.approx(result.check.mismatch_pu)
    assert result.buses[0].va_deg == pytest.approx(0, abs=1e-12)


def test_the_iteration_limit_holds(form):
    answers = run(unrated("case14"), form, limit=7)
    assert {answer.iterations for answer in answers} == {7}
    assert "reached its limit" in notes(answers)


@pytest.mark.parametrize(
    ("column", "value", "kind"),
    [
        (Branch.RATE_A, 50, "rating"),
        (Branch.ANGMAX, 1, "angle_max"),
        (Branch.ANGMIN, 9, "angle_min"),
    ],
)
def test_an_optimum_that_breaks_an_unmodelled_limit_fails(form, column, value, kind):
    case = unrated("case9")
    starts = optimum(case)
    case.branch[0, column] = value
    answers = run(case, form, starts, limit=1)
    assert statuses(answers) == {"not_converged"}
    assert (kind, 1) in [violation[:2] for answer in answers for violation in answer.violations]


@pytest.mark.parametrize("limit", ["voltage", "output"])
def test_a_start_beyond_a_limit_does_not_pass(form, limit):
    case = unrated("case9")
    starts = optimum(case)
    if limit == "voltage":
        case.bus[:, Bus.VMAX] = 1.09
    else:
        case.gen[1, Gen.PMAX] = 130
    assert statuses(run(case, form, starts, limit=1)) == {"not_converged"}


def test_a_bus_alone(form):
    unit = Generator(1, 0, 2, -1, 1, Cost((0, 10, 3)))
    view, settings = View(7, 1.0, 0.2, 0.1, 0, 0.9, 1.1, 0.5, (unit,)), Settings("paper", form)
    (answer,), _ = solve_in_process([view], settings)
    assert answer.status == "optimal"
    assert (answer.vm, answer.va, answer.outputs[0].p) == pytest.approx((0.9, 0.5, 1.081))
    assert answer.price_p == pytest.approx(10 + 6 * 1.081)

    (short,), _ = solve_in_process([view._replace(p_load=3.0)], settings)
    assert short.status == "not_converged"
    assert (short.vm, short.outputs[0].p) == pytest.approx((0.9, 2))
    assert "had no feasible point, and took the least violation" in notes([short])


@pytest.mark.parametrize("penalty", [5e-324, 1e-300, 1e-3, 1e300, 1.7e308])
def test_any_penalty_ends_with_finite_numbers(form, penalty):
    result = edgeopf.solve(unrated("case9"), "paper", form=form, penalty=penalty, max_iterations=30)
    assert result.status == "not_converged"
    assert result.notes
    assert result.to_json()


def test_a_start_that_is_not_finite_is_a_flat_one(form):
    starts = {bus: start._replace(vm=math.nan) for bus, start in optimum(chain(3)).items()}
    assert run(chain(3), form, starts) == run(chain(3), form)


def test_message_timing_changes_no_bit(form):
    views, settings = build(unrated("case14")).views, Settings("paper", form, None, 25)

    def history(shuffle):
        steps = iterates(views, settings, shuffle=shuffle)
        return [[answer[:8] for answer in answers] for answers in steps]

    expected = history(None)
    assert len(expected) == 25
    for seed in range(5):
        assert history(random.Random(seed)) == expected


@pytest.mark.parametrize("fault", ["short", "unknown verdict"])
def test_a_message_that_breaks_the_protocol_ends_the_solve(form, fault):
    agents = {view.id: Alone(view, Settings("paper", form)) for view in build(chain(2)).views}
    mail = [(bus, *sent) for bus, agent in agents.items() for sent in agent.start()]
    verdict = 67
    for sender, receiver, message in mail:
        if message[1] == verdict:
            message = message[:8] + (b"" if fault == "short" else struct.pack("<2d", 9, 0))
        mail += [(receiver, *sent) for sent in agents[receiver].receive(sender, message)]
    answers = [agent.answer() for agent in agents.values()]
    assert all(agent.done for agent in agents.values())
    assert statuses(answers) == {"not_converged"}
    assert "breaks the protocol" in notes(answers)


def test_mqtt_gives_the_in_process_answer(form, tmp_path):
    path = write_feeder(tmp_path / "ring.m", meshed=True)
    options = {"form": form, "penalty": 1e5, "max_iterations": 25}
    here = edgeopf.solve(path, "paper", **options)
    there = edgeopf.solve(path, "paper", transport="mqtt", **options)
    assert there.transport == "mqtt"
    assert there.iterations == here.iterations > 10
    assert (there.buses, there.generators) == (here.buses, here.generators)
    assert (there.status, there.notes) == (here.status, here.notes)
