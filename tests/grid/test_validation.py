"""Every problem of a case is reported at once, with its line and element."""

import numpy as np
import pytest
from pypower.api import case9

from edgeopf.errors import InputError
from edgeopf.formats import load
from edgeopf.grid import build
from tests.support import four_bus


def problems_of(case):
    with pytest.raises(InputError) as caught:
        build(case)
    return [problem.removeprefix(case.source) for problem in caught.value.problems]


def test_all_problems_at_once(tmp_path):
    edits = """mpc.bus = [mpc.bus; 20 1 0 0 0 0 1 1 0 20 1 1.1 0.9
                           50 1 1 0 0 0 1 1 0 20 1 1.1 0.9];
    mpc.bus(3, QD) = NaN;
    mpc.gen(2, PMIN) = 26;
    mpc.branch(2, T_BUS) = 99;
    mpc.branch(4, [BR_R BR_X]) = 0;
    mpc.gencost(1, 1:10) = [1 0 0 3 0 0 10 500 20 600];
    """
    added = four_bus.FIRST_EDIT_LINE
    assert problems_of(four_bus.case(tmp_path, edits)) == [
        f", line {added}: bus 20: duplicate label: row 2 has it too",
        ", line 7: bus 30: QD is NaN, but must be a finite number",
        ", line 12: generator 2: crossed limits: PMIN 26 is above PMAX 25",
        ", line 16: branch 2: unknown bus 99 in T_BUS",
        ", line 18: branch 4: zero impedance: BR_R and BR_X are both 0",
        ", line 21: cost row 1: the cost curve is not convex: it bulges upwards at (10, 500)",
        f", line {added + 1}: bus 50: the island of bus 50 has load but no source: connect it, "
        "give it a generator, or take its buses out of service",
    ]


@pytest.mark.parametrize(
    ("edits", "problem"),
    [
        ("mpc.baseMVA = 0;", "baseMVA is 0"),
        ("mpc.bus = [];", "no buses"),
        ("mpc.bus(5, :) = [1.5 4 zeros(1, 11)];", "BUS_I is 1.5"),
        ("mpc.bus(2, BUS_TYPE) = 7;", "bus 20: BUS_TYPE is 7"),
        ("mpc.bus(2, VMIN) = 1.2;", "bus 20: crossed limits"),
        ("mpc.bus(2, [VMIN VMAX]) = 0;", "bus 20: VMAX is 0"),
        ("mpc.bus(2, PD) = Inf;", "bus 20: PD is Inf"),
        ("mpc.gen(2, GEN_BUS) = 3;", "generator 2: unknown bus 3"),
        ("mpc.gen(2, GEN_STATUS) = NaN;", "generator 2: GEN_STATUS is NaN"),
        ("mpc.gen(2, QMAX) = NaN;", "generator 2: QMAX is NaN"),
        ("mpc.gen(2, [PMIN PMAX]) = Inf;", "generator 2: PMIN is Inf"),
        ("mpc.gen(:, GEN_STATUS) = 0;", "has load but no source"),
        ("mpc.gen(:, GEN_STATUS) = 0; mpc.bus(:, [PD QD]) = 0;", "no generator is in service"),
        ("mpc.gen(2, PC1:QC2MAX) = [25 0 -10 5 -10 15];", "generator 2: PC1 is 25, but must be"),
        ("mpc.gen(2, PC1:QC2MAX) = [0 25 0 0 0 0];", "generator 2: its capability curve is empty"),
        ("mpc.gen(2, PC1:QC2MAX) = [0 25 -10 15 -10 -Inf];", "generator 2: QC2MAX is -Inf"),
        ("mpc.gen(2, PC1:QC2MAX) = [0 4 -10 15 0 0];", "generator 2: its capability curve leaves"),
        ("mpc.gen_s_max = [0 -1];", "generator 2: gen_s_max is -1"),
        ("mpc.gen_s_max = [NaN 0];", "generator 1: gen_s_max is NaN"),
        ("mpc.gen_s_max = 30;", "gen_s_max must be a list of 2 numbers"),
        ("mpc.gen_s_max = [0 4];", "generator 2: its limits need at least 5 MVA, but its rating"),
        ("mpc.gen_s_max = [0 6]; mpc.gen_capability = [0 0 0; -1 -1 -10];", "at least 7.07107 MVA"),
        ("mpc.gen_capability = [1 1; 1 1];", "3 columns for each limit"),
        ("mpc.gen_capability = [0 0 0; 0 0 1];", "generator 2: gen_capability has a limit whose"),
        ("mpc.gen_capability = [0 0 0; 1 NaN 1];", "generator 2: gen_capability must hold finite"),
        ("mpc.gen_capability(2, 1:99) = 9;", "generator 2: its capability curve has 33 sides"),
        ("mpc.branch(2, T_BUS) = 20;", "branch 2: both ends are at bus 20"),
        ("mpc.branch(2, TAP) = -1;", "branch 2: TAP is -1"),
        ("mpc.branch(2, RATE_A) = -1;", "branch 2: RATE_A is -1"),
        ("mpc.branch(2, RATE_A) = 1e-323;", "branch 2: RATE_A is 9.88"),
        ("mpc.branch(2, [ANGMIN ANGMAX]) = [5 -5];", "branch 2: crossed limits"),
        ("mpc.gencost(2, :) = [];", "gencost has 1 rows, but 2 generators need 2"),
        ("mpc.gencost(2, MODEL) = 3;", "cost row 2: MODEL is 3"),
        ("mpc.gencost(2, NCOST) = 4;", "cost row 2: NCOST is 4, which needs 4 entries, not 3"),
        ("mpc.gencost(2, COST) = NaN;", "cost row 2: the cost data hold NaN"),
        ("mpc.gencost(2, 1:8) = [1 0 0 2 5 0 5 9];", "cost row 2: the cost curve's powers"),
        ("mpc.A = [1 0 -1]; mpc.l = 0; mpc.u = 0;", "mpc.A (user-defined constraints)"),
        ("mpc.N = [1 0 -1];", "mpc.N (user-defined costs)"),
    ],
)
def test_one_fault_gives_one_problem(tmp_path, edits, problem):
    (found,) = problems_of(four_bus.case(tmp_path, edits))
    assert problem in found


def test_a_dictionary_has_elements_and_no_lines():
    source = case9()
    source["branch"][3, 3] = np.nan
    assert problems_of(load(source)) == ["case: branch 4: BR_X is NaN, but must be a finite number"]


def test_a_long_list_is_cut_and_counted(tmp_path):
    problems = problems_of(four_bus.case(tmp_path, "mpc.branch(5:304, 1) = 10;"))
    assert len(problems) == 101
    assert problems[-1] == ": 200 more rows of branch have the same problem"
