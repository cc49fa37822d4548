"""`newton` reaches the published optima, and those that can be worked out by hand."""

from math import hypot, inf, radians, sqrt

import pytest

import edgeopf
from edgeopf.in_process import solve_in_process
from edgeopf.view import Cost, Generator, Line, Piece, Settings, View
from tests.support import cases
from tests.support.newton import solve_views, views_of
from tests.support.synthetic import by_phase, feeder, move_loads, with_lines

# From MATPOWER 8.1.
MATPOWER = {
    "case9Q": 5301.104805,
    "case30pwl": 5835.066584,
    "case33bw": 78.35354253,
    "case89pegase": 5819.806121,
    "case141": 251.5464117,
    "case_RTS_GMLC": 231536.1848,
    "case300": 719725.0989,
    "case1354pegase": 74069.35457,
}
# From the baseline of PGLib-OPF v23.07, which has five digits.
PGLIB = {
    "case5_pjm": 1.7552e04,
    "case14_ieee__sad": 2.7768e03,
    "case118_ieee__api": 2.4961e05,
    "case197_snem": 1.5017e00,
    "case240_pserc": 3.3297e06,
    "case1888_rte": 1.4025e06,
}


@pytest.mark.parametrize(("name", "cost"), MATPOWER.items())
def test_matpower(name, cost):
    result, _ = solve_views(views_of(cases.matpower(name)))
    assert (result.status, result.objective) == ("optimal", pytest.approx(cost, rel=1e-6))


@pytest.mark.parametrize(("name", "cost"), PGLIB.items())
def test_pglib(name, cost):
    result = edgeopf.solve(cases.pglib(name))
    assert (result.status, result.objective) == ("optimal", pytest.approx(cost, rel=1e-4))


@pytest.mark.parametrize("buses", [30, 140, 3000])
def test_a_feeder_takes_few_iterations_and_messages(buses):
    result, _ = solve_views(feeder(buses, seed=buses))
    assert result.status == "optimal"
    assert result.iterations <= 30
    assert result.messages <= 200 * buses


@pytest.mark.parametrize("name", ["case5_pjm", "case30_ieee", "case24_ieee_rts__api"])
@pytest.mark.parametrize(("load", "price"), [("p_load", "price_p"), ("q_load", "price_q")])
def test_prices_are_the_derivatives_of_the_cost(name, load, price):
    views, step = views_of(cases.pglib(name)), 1e-3
    _, answers = solve_views(views)
    largest = max(abs(answer.price_p) for answer in answers)

    def cost(k, change):
        moved = views[k]._replace(**{load: getattr(views[k], load) + change})
        result, _ = solve_views([*views[:k], moved, *views[k + 1 :]])
        assert result.status == "optimal"
        return result.objective

    for k, answer in enumerate(answers):
        slope = (cost(k, step) - cost(k, -step)) / (2 * step)
        assert getattr(answer, price) == pytest.approx(slope, abs=5e-4 * largest)


def lone_bus(*generators, p_load=1.0, q_load=0.0):
    return [View(1, p_load, q_load, 0, 0, 0.9, 1.1, 0.0, generators)]


@pytest.mark.parametrize(
    ("generators", "outputs", "price"),
    [
        pytest.param(
            [Generator(1, 0, 2, -1, 1, Cost((0, 1, 1))), Generator(2, 0, 2, 0, 0, Cost((0, 2, 1)))],
            [0.75, 0.25],
            2.5,
            id="quadratic",
        ),
        pytest.param(
            [
                Generator(1, 0, 2, -1, 1, Cost(points=((0, 0), (0.4, 4), (2, 52)))),
                Generator(2, -inf, inf, -inf, inf, Cost((0, 20))),
            ],
            [0.4, 0.6],
            20,
            id="at a corner",
        ),
        pytest.param(
            [
                Generator(1, 0, 5, -5, 5, Cost((0, 10)), Cost((0, 0, 8))),
                Generator(2, -2, 0, -1, 0, Cost((0, 14)), q_per_p=0.5),
            ],
            [2, -1],
            10,
            id="fixed power factor",
        ),
    ],
)
def test_a_bus_on_its_own(generators, outputs, price):
    result, (answer,) = solve_views(lone_bus(*generators))
    assert (result.status, result.messages) == ("optimal", 0)
    assert [output.p for output in answer.outputs] == pytest.approx(outputs, abs=1e-5)
    assert answer.price_p == pytest.approx(price, rel=1e-5)


@pytest.mark.parametrize(
    "views",
    [
        pytest.param(lone_bus(Generator(1, 0, 1, -1, 1, Cost((0, 5)))), id="just enough"),
        pytest.param(lone_bus(Generator(1, 1, 1, 0, 0, Cost((0, 5)))), id="all fixed"),
        pytest.param(lone_bus(Generator(1, 0, 2, -1, 1)), id="no cost"),
        pytest.param(lone_bus(Generator(1, 0, 2, -1, 1, Cost((0, 5))), p_load=0), id="no load"),
        pytest.param(lone_bus(p_load=0), id="nothing"),
        pytest.param([v._replace(p_load=0, q_load=0) for v in feeder(25)], id="idle feeder"),
        pytest.param(
            [v._replace(v_min=0, v_max=inf) if v.id > 1 else v for v in feeder(5)], id="no band"
        ),
    ],
)
def test_degenerate_problems(views):
    assert solve_views(views)[0].status == "optimal"


@pytest.mark.parametrize("buses", [1, 5])
def test_an_unbounded_cost_is_never_optimal(buses):
    source, *rest = feeder(buses)
    traders = tuple(Generator(row, -inf, inf, -9, 9, Cost((0, 10 * row))) for row in (1, 2))
    result, _ = solve_views([source._replace(generators=traders, p_load=0.01), *rest])
    assert result.status == "not_converged"


def test_equal_concave_costs_end_on_a_minimum():
    twins = [Generator(row, 0, 1, -1, 1, Cost((0, 30, -10))) for row in (1, 2)]
    result, (answer,) = solve_views(lone_bus(*twins))
    assert result.status == "optimal"
    assert sorted(output.p for output in answer.outputs) == pytest.approx([0, 1], abs=1e-5)


@pytest.mark.parametrize("rates_current", [False, True])
def test_a_rating_binds_behind_a_vector_group(rates_current):
    cheap, dear = Generator(1, 0, 9, -9, 9, Cost((0, 1))), Generator(2, 0, 9, -9, 9, Cost((0, 9)))
    buses = [
        View(1, 0, 0, 0, 0, 1.05, 1.05, radians(10), (cheap,)),
        View(2, 2, 0, 0, 0, 1.05, 1.05, None, (dear,)),
    ]
    line = Line(1, 1, 2, 0, 1e-3, shift=radians(150), rating=1, rates_current=rates_current)
    result, (source, sink) = solve_views(with_lines(buses, [line]))
    assert result.status == "optimal"
    assert source.outputs[0].p == pytest.approx(1.05 if rates_current else 1, abs=1e-5)
    assert (source.va, sink.va) == pytest.approx((radians(10), radians(-140)), abs=2e-3)


@pytest.mark.parametrize("base", [1e-3, 1e3])
def test_the_base_does_not_matter(base):
    def rebase(view):
        units = tuple(
            Generator(
                unit.row,
                *(limit / base for limit in unit[1:5]),
                Cost(tuple(c * base**k for k, c in enumerate(unit.cost_p.coefficients))),
            )
            for unit in view.generators
        )
        lines = tuple(line._replace(r=line.r * base, x=line.x * base) for line in view.lines)
        loads = {"p_load": view.p_load / base, "q_load": view.q_load / base}
        return view._replace(generators=units, lines=lines, **loads)

    views = feeder(40, loops=2)
    expected, result = solve_views(views)[0], solve_views([rebase(view) for view in views])[0]
    assert result.status == "optimal"
    assert result.objective == pytest.approx(expected.objective, rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_warm_start_saves_a_third_and_gives_the_same_answer(seed):
    views = feeder(60, seed, loops=seed % 2)
    moved = move_loads(views, 0.02, seed)
    cold, warm = solve_views(moved)[0], solve_views(moved, solve_views(views)[1])[0]
    assert warm.status == "optimal"
    assert warm.objective == pytest.approx(cold.objective, rel=1e-6)
    assert warm.iterations <= 2 / 3 * cold.iterations


@pytest.mark.parametrize(
    "spoil",
    [
        lambda answer: answer._replace(va=answer.id, vm=0.2),
        lambda answer: answer._replace(memory=tuple(-1e9 for _ in answer.memory)),
        lambda answer: answer._replace(price_p=1e200, outputs=()),
        lambda answer: answer._replace(method="admm", memory=(1.0,) * 9),
        lambda answer: answer._replace(id=answer.id + 1),
    ],
)
def test_a_bad_start_costs_time_but_not_the_answer(spoil):
    views = feeder(30, loops=2)
    cold, answers = solve_views(views)
    warm, _ = solve_views(views, [spoil(answer) for answer in answers])
    assert (warm.status, warm.objective) == ("optimal", pytest.approx(cold.objective, rel=1e-6))


def test_the_iteration_limit_holds():
    result, _ = solve_views(feeder(30), max_iterations=3)
    assert (result.status, result.iterations) == ("not_converged", 3)
    assert [step.iteration for step in result.islands[0].history] == [1, 2, 3]
    assert "limit of 3 iterations" in result.notes[0]
    assert "its largest residual at bus" in result.notes[0]


@pytest.mark.parametrize("reactance", [1e-6, 1e-8])
@pytest.mark.parametrize("row", [1, 4, 7])
def test_a_rated_bus_coupler(row, reactance):
    def solve(x):
        case = edgeopf.load(cases.matpower("case9"))
        case.branch[row, 2:4] = 0, x
        return edgeopf.solve(case)

    result = solve(reactance)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(solve(1e-5).objective, rel=1e-5)


@pytest.mark.parametrize(("reactance", "twins"), [(1e-5, 1), (1e-10, 1), (1e-6, 2), (1e-8, 2)])
@pytest.mark.parametrize("rates_current", [False, True])
def test_a_rating_binds_on_a_coupler(reactance, twins, rates_current):
    cheap, dear = Generator(1, 0, 9, -9, 9, Cost((0, 1))), Generator(2, 0, 9, -9, 9, Cost((0, 9)))
    buses = [
        View(1, 0, 0, 0, 0, 1, 1, 0.0, (cheap,)),
        View(2, 0, 0, 0, 0, 0.9, 1),
        View(3, 3, 0, 0, 0, 0.9, 1, None, (dear,)),
    ]
    couplers = [  # the second carries half as much as the first
        Line(k + 1, 2, 3, 0, k * reactance, rating=1, rates_current=rates_current, angle_max=1)
        for k in range(1, twins + 1)
    ]
    views = with_lines(buses, [Line(1, 1, 2, 0, 0.01), *couplers])
    result, answers = solve_views(views)
    assert result.status == "optimal"
    assert answers[0].outputs[0].p == pytest.approx(1.5 if twins == 2 else 1, abs=2e-4)
    warm, _ = solve_views(views, answers)
    assert (warm.status, warm.iterations < result.iterations) == ("optimal", True)


@pytest.mark.parametrize(
    ("limits", "output"),
    [
        pytest.param({"s_max": 1}, (0.6, 0.8), id="on the circle"),
        pytest.param({"s_max": 1, "q_max": 0.6}, (0.8, 0.6), id="at a corner"),
        pytest.param({"s_max": 1, "p_min": 1, "p_max": 1}, (1, 0), id="fixed at its rating"),
        pytest.param({"s_max": 1, "q_per_p": 1}, (sqrt(0.5),) * 2, id="fixed power factor"),
        pytest.param({"s_max": 1, "p_max": inf, "q_max": inf}, (0.6, 0.8), id="no other bound"),
        pytest.param({"s_max": 0}, (0, 0), id="no rating"),
        pytest.param({"s_max": 9}, (2, 2), id="out of reach"),
        pytest.param({"capability": ((0.8, 0.6, 2),)}, (1, 2), id="a curve"),
        pytest.param({"s_max": 1, "capability": ((0, 1, 0.28),)}, (0.96, 0.28), id="both"),
    ],
)
def test_an_inverter_keeps_within_its_circle_and_curve(limits, output):
    source = Generator(1, -9, 9, -9, 9, Cost((0, 3)), Cost((0, 4)))
    views = lone_bus(source, Generator(2, 0, 2, -2, 2)._replace(**limits))
    result, answers = solve_views(views)
    assert result.status == "optimal"
    assert answers[0].outputs[1][1:] == pytest.approx(output, abs=1e-5)
    assert hypot(*answers[0].outputs[1][1:]) <= limits.get("s_max", inf) + 1e-7
    assert solve_views(views, answers)[0].iterations <= 4


@pytest.mark.parametrize("plants", [2, 3, 7])
def test_identical_laterals_leave_their_saddle(plants):
    """Behind a full transformer, losses earn the tariff, so the plants share unevenly."""
    source = Generator(1, -9, 9, -9, 9, Cost((0, 40)))
    buses = [View(1, 0, 0, 0, 0, 1, 1, 0.0, (source,)), View(2, 0, 0, 0, 0, 0.9, 1.2)]
    lines = [Line(1, 1, 2, 0.01, 0.03, rating=0.1 * plants - 0.05)]
    for bus in range(3, 3 + plants):
        plant = Generator(bus, 0, 0.1, 0, 0, Cost((0, -70)))
        buses.append(View(bus, 0.002, 0, 0, 0, 0.9, 1.2, None, (plant,)))
        lines.append(Line(bus, 2, bus, 0.1, 0.04))
    result, answers = solve_views(with_lines(buses, lines))
    assert result.status == "optimal"
    least, *others = sorted(answer.outputs[0].p for answer in answers[2:])
    assert least < 0.08
    assert others == pytest.approx([0.1] * (plants - 1), abs=1e-4)


@pytest.mark.parametrize("loops", [0, 2])
def test_three_equal_phases_give_the_balanced_optimum(loops):
    views = feeder(30, loops=loops)
    balanced, phased = (solve_in_process(own, Settings())[0] for own in (views, by_phase(views)))
    for one, three in zip(balanced, phased, strict=True):
        assert three.status == "optimal"
        assert [c.vm for c in three.conductors] == pytest.approx([one.vm] * 3, abs=1e-5)
        assert [c.price_p for c in three.conductors] == pytest.approx([one.price_p] * 3, rel=1e-4)
        for ours, theirs in zip(three.outputs + three.flows, one.outputs + one.flows, strict=True):
            assert (ours.p, ours.q) == pytest.approx((theirs.p, theirs.q), abs=1e-4)


def test_an_optimum_on_the_kink_of_a_load_is_found():
    """A higher voltage saves losses, until the load turns into an impedance."""
    source, far = feeder(2)
    far = far._replace(p_load=1, q_load=0, generators=(Generator(2, 0, 0, -1, 1),))
    lines = [Line(1, 1, 2, 0.01, 0.2)]
    source, far = by_phase(with_lines([source._replace(v_max=1), far], lines))
    kink = 0.975
    law = Piece(kink, ((1, 1, 0),)), Piece(inf, ((kink**-2, kink**-2, 2),))
    loads = tuple(load._replace(law=law) for load in far.phases.loads)
    far = far._replace(phases=far.phases._replace(loads=loads))
    _, answer = solve_in_process([source, far], Settings())[0]
    assert answer.status == "optimal"
    assert [conductor.vm for conductor in answer.conductors] == pytest.approx([kink] * 3, abs=1e-6)


def test_a_circle_binds_where_the_grid_has_no_price():
    plant = Generator(2, 0, 4, -9, 9, Cost((0, -4)), Cost((0, -3)), s_max=2.5)
    buses = [
        View(1, 0, 0, 0, 0, 1, 1, 0.0, (Generator(1, -99, 99, -99, 99),)),
        View(2, 0, 0, 0, 0, 0.9, 1.1, None, (plant,)),
    ]
    result, answers = solve_views(with_lines(buses, [Line(1, 1, 2, 1e-4, 1e-4)]))
    assert result.status == "optimal"
    assert answers[1].outputs[0][1:] == pytest.approx((2, 1.5), abs=1e-5)


def test_a_negative_price_leads_down_to_the_better_corner():
    """Losses earn money, so the inverter should absorb, which adds to the loads' reactive power."""
    buses = [
        View(1, 0, 0, 0, 0, 1, 1, 0.0, (Generator(1, -1, 1, -1, 1, Cost((0, -300))),)),
        View(2, 0.05, 0.02, 0, 0, 0.95, 1.05),
        View(3, 0.06, 0.025, 0, 0, 0.95, 1.05, None, (Generator(2, 0, 0.15, -0.08, 0.08),)),
    ]
    lines = [Line(1, 1, 2, 0.02, 0.035), Line(2, 2, 3, 0.04, 0.03)]
    result, answers = solve_views(with_lines(buses, lines))
    assert result.status == "optimal"
    assert answers[2].outputs[0][1:] == pytest.approx((0, -0.08), abs=1e-6)
