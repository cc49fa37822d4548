"""A node's own check of its answers."""

import pytest

from edgeopf._core.methods import METHODS
from edgeopf.formats import load
from edgeopf.grid import build
from edgeopf.node.control import check
from edgeopf.view import Admittance
from tests.support import cases, valley, village
from tests.support.simulation import Simulation, configs


@pytest.mark.parametrize("method", village.METHODS)
@pytest.mark.parametrize("name", ["case30", "case141", "case14"])
def test_true_optima_pass(name, method):
    views = build(load(cases.matpower(name))).views
    answers = village.optimum(views, method)
    assert {answer.status for answer in answers.values()} == {"optimal"}
    assert [fault for view in views for fault in check.faults(view, answers[view.id], method)] == []


def with_line(view, **changes):
    return view._replace(lines=(view.lines[0]._replace(**changes),))


def with_unit(view, **changes):
    return view._replace(generators=(view.generators[0]._replace(**changes),))


@pytest.mark.parametrize("method", village.METHODS)
@pytest.mark.parametrize(
    ("change", "text"),
    [
        (lambda view: view._replace(p_load=0.16), "out of balance"),
        (lambda view: view._replace(b_shunt=0.01), "out of balance"),
        (lambda view: view._replace(v_max=1.04), "over its maximum"),
        (lambda view: view._replace(v_min=1.06), "under its minimum"),
        (lambda view: with_unit(view, p_max=0.5), "P is beyond"),
        (lambda view: with_unit(view, q_min=0.2), "Q is beyond"),
        (lambda view: with_unit(view, q_per_p=1.0), "power factor"),
        (lambda view: with_unit(view, s_max=0.5), "S is over its rating"),
        (lambda view: with_unit(view, capability=((0.6, -0.8, 0.1),)), "capability curve"),
        (lambda view: with_line(view, r=0.06), "Ohm's law"),
        (lambda view: with_line(view, tap=1.01), "Ohm's law"),
        (lambda view: with_line(view, rating=0.5), "over its rating"),
        (lambda view: with_line(view, angle_min=0.0), "angle is beyond"),
        (lambda view: view._replace(generators=()), "other generators"),
    ],
)
def test_an_answer_to_another_problem_fails(method, change, text):
    views = village.views()
    (fault,) = check.faults(change(views[3]), village.optimum(views)[4], method)
    assert text in fault


def test_an_answer_that_fails_is_neither_called_optimal_nor_dispatched(monkeypatch):
    monkeypatch.setitem(METHODS, "newton", METHODS["newton"]._replace(tolerance=-1.0))
    with Simulation(configs(village.grid())) as grid:
        verdicts = grid.settle().values()
    assert {(v.status, v.answer.status, v.usable) for v in verdicts} == {
        ("not_converged", "not_converged", False)
    }
    assert all("failed its check" in verdict.reasons[0] for verdict in verdicts)


@pytest.mark.parametrize("method", village.METHODS)
@pytest.mark.parametrize("kilowatts", [8, 1])
def test_the_tolerance_follows_the_islands_load(method, kilowatts):
    grid = build(load(cases.matpower("case69")))
    answers, extra = village.optimum(grid.views, method), kilowatts / 1000 / grid.base_mva
    for view in grid.views:
        assert check.faults(view, answers[view.id], method) == []
        (fault,) = check.faults(view._replace(p_load=view.p_load + extra), answers[view.id], method)
        assert "out of balance" in fault


def test_a_load_that_is_mere_rounding_does_not_set_the_tolerance():
    view = village.views()[0]._replace(lines=(), generators=(), p_load=1e-19, q_load=0.0)
    answer = village.optimum(village.views())[1]._replace(flows=(), outputs=(), island_demand=1e-19)
    assert check.faults(view, answer, "newton") == []
    assert "out of balance" in check.faults(view._replace(p_load=1e-6), answer, "newton")[0]


def test_rounding_across_a_stiff_coupler_is_no_fault():
    views = village.views()
    view, answer = views[3], village.optimum(views)[4]._replace(island_demand=0.01)
    off = view._replace(p_load=view.p_load + 1.8e-6)

    def imbalances(view):
        return [fault for fault in check.faults(view, answer, "newton") if "balance" in fault]

    assert imbalances(off)
    assert not imbalances(with_line(off, r=0.0, x=1e-9))


def with_phases(view, **changes):
    return view._replace(phases=view.phases._replace(**changes))


def with_coupling(view, **changes):
    line = view.lines[0]
    return view._replace(
        lines=(line._replace(coupling=line.coupling._replace(**changes)), *view.lines[1:])
    )


def with_first(view, key, **changes):
    first, *rest = getattr(view.phases, key)
    return with_phases(view, **{key: (first._replace(**changes), *rest)})


def test_a_true_optimum_by_phase_passes():
    answers = valley.optimum()
    assert [f for v in valley.grid().views for f in check.faults(v, answers[v.id], "newton")] == []


@pytest.mark.parametrize(
    ("name", "change", "text"),
    [
        ("village", lambda view: with_first(view, "loads", terminal=(1, -1)), "out of balance"),
        ("village", lambda view: with_phases(view, shunt=Admittance()), "out of balance"),
        ("ridge", lambda view: with_first(view, "loads", law=()), "out of balance"),
        ("house", lambda view: with_unit(view, terminals=((0, -1),)), "out of balance"),
        ("village", lambda view: with_first(view, "bands", v_max=0.96), "1 is over its maximum"),
        ("village", lambda view: with_first(view, "bands", base=1.2), "1 is under its minimum"),
        ("village", lambda view: with_phases(view, unbalance_max=1e-4), "unbalance is over"),
        ("summit", lambda view: with_coupling(view, ratings=(0.1, 0.1)), "over its rating"),
        ("summit", lambda view: with_coupling(view, admittance=Admittance()), "Ohm's law"),
        ("summit", lambda view: with_unit(view, s_max=0.1), "S is over its rating"),
        ("summit", lambda view: with_phases(view, nodes=(1, 2)), "out of range"),
        (
            "grid",
            lambda v: with_unit(v, source=v.generators[0].source._replace(va=(0.01, -2.1, 2.1))),
            "generator 1: P differs",
        ),
    ],
)
def test_an_answer_to_another_problem_fails_by_phase(name, change, text):
    faults = check.faults(change(valley.view(name)), valley.optimum()[valley.bus(name)], "newton")
    assert any(text in fault for fault in faults)
