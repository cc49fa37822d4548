"""Plans on balanced grids. Expected figures are worked out by hand, or by solves of one period."""

import pickle
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

import edgeopf
from edgeopf._core.packed import pack
from edgeopf.errors import InputError
from edgeopf.grid.columns import Bus, Gen
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.in_process import plan_in_process
from edgeopf.plan.assembly import assemble_schedule
from edgeopf.plan.problem import pose_plan
from edgeopf.profile.reader import read_profile
from edgeopf.view import MAX_PERIODS, Answer, Settings
from tests.support import days

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# A line without losses, 1 MW of load, and a battery of 4 MWh that holds 1, with ratings of 2 MW.
BATTERY = [2, 0, 0, 1, 4, 2, 2, 0.8, 0.9, 3, -1, 1, 0, 0, 0, 0, 1]


def two_bus(storage=(BATTERY,), units=()):
    """Each further generator is given as (Pmax, price, RAMP_30)."""
    gen = np.zeros((1 + len(units), 21))
    gen[:, :10] = 2, 0, 0, 0, 0, 1, 10, 1, 0, 0
    gen[0, :10] = 1, 0, 0, 9, -9, 1, 10, 1, 9, -9
    gen[1:, [Gen.PMAX, Gen.RAMP_30]] = np.reshape(units, (-1, 3))[:, ::2]
    return {
        "baseMVA": 10,
        "bus": [
            [1, 3, 0, 0, 0, 0, 1, 1, 0, 20, 1, 1, 1],
            [2, 1, 1, 0, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
        ],
        "gen": gen,
        "branch": [[1, 2, 0, 0.01, 0, 0, 0, 0, 0, 0, 1, -360, 360]],
        "gencost": [[2, 0, 0, 2, price, 0] for price in (50, *(unit[1] for unit in units))],
        "storage": storage,
    }


@pytest.fixture
def profile(tmp_path):
    def write(header, *rows):
        (tmp_path / "day.csv").write_text("\n".join([header, *rows]))
        return tmp_path / "day.csv"

    return write


def series(plan, key, index=0):
    return [getattr(period.storage[index], key) for period in plan.periods]


def near(values):
    return pytest.approx(values, abs=2e-4)


def test_a_battery_buys_low_and_sells_high(profile):
    day = profile("time,price", "0:00,10", "0:30,20", "2:30,100")
    plan = edgeopf.schedule(two_bus(), day)
    assert plan.status == "optimal"
    assert [period.hours for period in plan.periods] == [0.5, 2, 2]
    assert series(plan, "p_mw") == near([-2, -1.375, 1.35])
    assert series(plan, "energy_mwh") == near([1.8, 4, 1])
    assert plan.total_cost == pytest.approx(3 * 5 + 2.375 * 40 - 0.35 * 200, abs=1e-2)
    assert [unit.row for unit in plan.periods[0].generators] == [1]
    assert [period.buses[1].price_p for period in plan.periods] == pytest.approx(
        [10, 20, 100], 1e-4
    )
    for percent, energy in ((0, 0), (50, 2)):
        plan = edgeopf.schedule(two_bus(), day, final_charge=percent)
        assert series(plan, "energy_mwh")[-1] == near(energy)


def test_a_standing_loss_comes_out_of_the_store(profile):
    leaky = [*BATTERY[:14], 0.09, 0, 1]
    plan = edgeopf.schedule(two_bus([leaky]), profile("time,price", "0:00,10", "1:00,10"))
    assert series(plan, "p_mw") == near([-0.09, -0.09])


def test_at_negative_prices_no_battery_charges_and_discharges_at_once(profile):
    """Doing both would burn energy, and draw power for pay while the battery is full."""
    full = [*BATTERY[:3], 4, *BATTERY[4:]]
    plan = edgeopf.schedule(two_bus([full]), profile("time,price", "0:00,-50", "1:00,-10"))
    assert plan.status == "optimal"
    assert series(plan, "p_mw") == near([0, 0])


@pytest.mark.parametrize("seed", range(3))
def test_negative_prices_on_a_feeder(tmp_path, seed):
    case = days.with_storage("case33bw", 3, seed)
    plan = edgeopf.schedule(case, days.write_day(tmp_path / "day.csv", 24, seed, noon_price=-60))
    assert plan.status == "optimal"
    for index, row in enumerate(case.other_fields["storage"]):
        p = np.array(series(plan, "p_mw", index))
        held = row[3] - np.cumsum(np.where(p > 0, p / row[8], p * row[7]))
        assert (held.max(), held[-1]) == near((row[4], row[3]))
        assert series(plan, "energy_mwh", index) == near(held)


def test_without_batteries_each_period_is_a_solve(tmp_path):
    case = replace(days.with_storage("case33bw", 1), other_fields={})
    day = days.write_day(tmp_path / "day.csv", 4)
    plan = edgeopf.schedule(case, day)
    for period, line in zip(plan.periods, day.read_text().split()[1:], strict=True):
        load, solar, price = map(float, line.split(",")[1:])
        own = replace(case, bus=case.bus.copy(), gen=case.gen.copy(), gencost=case.gencost.copy())
        own.bus[:, [Bus.PD, Bus.QD]] *= load
        own.gen[1:, Gen.PMAX] *= solar
        own.gencost[0, 5] = price
        result = edgeopf.solve(own)
        assert period.cost == pytest.approx(6 * result.objective, rel=1e-4)
        assert period.vm_max == near(max(bus.vm for bus in result.buses))
        assert period.solar_mw + period.curtailed_mw == near(own.gen[1:, Gen.PMAX].sum())


def test_which_generators_follow_the_sun(profile):
    case = two_bus((), [(2, 0, 0), (2, 30, 0), (2, 30, 0)])
    plan = edgeopf.schedule(case, profile("time,solar,solar_4 (kW)", "0:00,0,100", "1:00,0.5,0"))
    outputs = [unit.pg_mw for period in plan.periods for unit in period.generators[1:]]
    assert outputs == near([0, 2, 0.1, 1, 2, 0])
    assert any(note.endswith("solar_N: generator 3") for note in plan.notes)


def test_ramp_limits(profile):
    day = profile("time,price", "0:00,0", "1:00,100", "3:00,100")
    case = two_bus((), [(3, 40, 0.5), (1, 40, 0.5)])
    plan = edgeopf.schedule(case, day)
    assert [period.generators[1].pg_mw for period in plan.periods] == near([2, 3, 3])
    problem = pose_plan(edgeopf.load(case), read_profile(day), FeederOptions())
    assert [ramp.row for ramp in problem.horizon.ramps] == [2]  # the other cannot bind


def test_an_infeasible_plan_names_the_period_the_element_and_the_amount(profile):
    case = two_bus()
    case["gen"][0, Gen.PMAX] = 2
    plan = edgeopf.schedule(case, profile("time,load", "0:00,1", "1:00,5", "2:00,0", "3:00,0"))
    assert plan.status == "infeasible"
    assert {finding.period for finding in plan.violations} == {2}
    assert plan.violations[0].text.startswith("period 2 (01:00), ")
    assert sum(finding.amount for finding in plan.violations) > 1


def test_a_final_charge_that_cannot_be_reached(profile):
    plan = edgeopf.schedule(two_bus(), profile("time,load", "0:00,1", "0:30,1"), final_charge=100)
    assert plan.status == "infeasible"
    (finding,) = plan.violations
    assert (finding.period, finding.kind, finding.element) == (2, "energy_final", 1)
    assert (finding.amount, finding.unit) == (pytest.approx(1.4, abs=1e-2), "MWh")
    assert "storage 1 at bus 2" in finding.text


@pytest.mark.parametrize(
    ("change", "period", "kind", "amount"),
    [
        ({"batteries": {"charge_efficiency": 0.9}}, 2, "energy_max", 0.375),
        ({"batteries": {"final_energy": 0.15}}, 3, "energy_final", 0.5),
        ({"batteries": {"energy_min": 0.2}}, 1, "energy_min", 0.2),
        ({"ramps": {"up": 0.04}}, 3, "ramp_up", 1.2),
    ],
)
def test_the_check_refuses_a_plan_made_for_other_limits(profile, change, period, kind, amount):
    day = read_profile(profile("time,price", "0:00,10", "0:30,20", "2:30,100"))
    problem = pose_plan(edgeopf.load(two_bus(units=[(3, 90, 0.5)])), day, FeederOptions())
    answers, _ = plan_in_process(problem.periods.views, problem.horizon, Settings())
    assert assemble_schedule(problem, answers, "local", 0).status == "optimal"
    ((field, values),) = change.items()
    other = getattr(problem.horizon, field)[0]._replace(**values)
    problem = replace(problem, horizon=problem.horizon._replace(**{field: (other,)}))
    plan = assemble_schedule(problem, answers, "local", 0)
    assert (plan.status, plan.check.passed) == ("not_converged", False)
    assert [(own.period, own.kind, own.amount) for own in plan.violations] == [
        (period, kind, near(amount))
    ]


def test_the_check_refuses_a_period_that_breaks_the_ac_equations(profile):
    day = read_profile(profile("time,load", "0:00,1", "1:00,2"))
    problem = pose_plan(edgeopf.load(two_bus()), day, FeederOptions())
    answers, _ = plan_in_process(problem.periods.views, problem.horizon, Settings())
    answers[1] = pack(Answer, [own._replace(va=own.va * 1.01) for own in answers[1]])
    plan = assemble_schedule(problem, answers, "local", 0)
    assert plan.status == "not_converged"
    assert {own.period for own in plan.violations} == {2}
    assert "power_balance" in {own.kind for own in plan.violations}


@pytest.mark.parametrize("unbalanced", [False, True])
def test_pandapower_scales_loads_and_leaves_fixed_units(profile, unbalanced):
    net = pp.create_empty_network()
    near_bus, far = pp.create_buses(net, 2, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, near_bus, s_sc_max_mva=500, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    by_phase = {"r0_ohm_per_km": 0, "x0_ohm_per_km": 1, "c0_nf_per_km": 0}
    pp.create_line_from_parameters(net, near_bus, far, 1, 0, 0.3, 0, 1, **by_phase)
    pp.create_load(net, far, 1)
    pp.create_sgen(net, far, 0.25)
    pp.create_storage(net, far, 0, 2, soc_percent=0, sn_mva=0.5, controllable=True)
    day = profile("time,load,price", "0:00,0.5,10", "1:00,2,90")
    plan = edgeopf.schedule(net, day, unbalanced=unbalanced)
    assert plan.status == "optimal"
    assert series(plan, "p_mw") == near([-0.5, 0.5])
    assert [period.source_mw for period in plan.periods] == near([0.75, 1.25])


def test_a_schedule_is_read_back_and_pickled(tmp_path, profile):
    plan = edgeopf.schedule(two_bus(), profile("time,price", "0:00,10", "1:00,90"))
    edgeopf.write_result(plan, two_bus(), tmp_path / "plan.json")
    assert edgeopf.Schedule.read(tmp_path / "plan.json") == plan == pickle.loads(pickle.dumps(plan))


@pytest.mark.parametrize(
    ("header", "options", "cause"),
    [
        ("time,load_7", {}, "column load_7: the case has no bus 7"),
        ("time,load_1", {}, "no load there to scale"),
        ("time,solar_2", {}, "no generator 2 in service, other than a battery"),
        ("time,price (furlongs)", {}, "line 1: column 'price .furlongs.': units are"),
        ("time,load", {"final_charge": 101}, "from 0 to 100 percent"),
        ("time,load", {"final_charge": "full"}, "from 0 to 100 percent"),
        ("time,load", {"vmin": 0.9}, "takes no vmin"),
        ("time,price", {"source_price": 3}, "takes no source_price"),
    ],
)
def test_bad_input(profile, header, options, cause):
    with pytest.raises(InputError, match=cause):
        edgeopf.schedule(two_bus(), profile(header, "0:00,1", "1:00,1"), **options)


def test_the_limit_on_periods(profile):
    rows = [f"{hour},{40 + hour % 7 * 9}" for hour in range(MAX_PERIODS + 1)]
    with pytest.raises(InputError, match="1,001 rows, and a plan has at most 1,000"):
        edgeopf.schedule(two_bus(), profile("time,price", *rows))
    assert edgeopf.schedule(two_bus(), profile("time,price", *rows[:-1])).status == "optimal"
