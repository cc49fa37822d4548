"""`convert`, CSV tables and solved cases."""

import csv
import json

import numpy as np
import pytest
from matpowercaseframes import CaseFrames
from pypower.api import case4gs, ppoption, runpf

import edgeopf
from edgeopf.cli import main
from edgeopf.formats import load, save
from edgeopf.grid import build
from edgeopf.grid.columns import Branch, Bus, Gen
from tests.support import cases, four_bus, networks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MATRICES = ("bus", "gen", "branch", "gencost")


@pytest.mark.parametrize("name", ["case33bw", "case533mt_hi", "case_RTS_GMLC", "case9Q"])
def test_convert_keeps_every_row_and_digit(tmp_path, name):
    out = tmp_path / "2 plain.m"
    assert main(["convert", str(cases.matpower(name)), str(out)]) == 0
    before, after, peer = load(cases.matpower(name)), load(out), CaseFrames(str(out))
    assert out.read_text().startswith("function mpc = case_2_plain\n")
    for key in MATRICES:
        if (matrix := getattr(before, key)) is not None:
            np.testing.assert_array_equal(getattr(after, key)[:, : matrix.shape[1]], matrix)
            np.testing.assert_array_equal(getattr(peer, key).to_numpy(float), getattr(after, key))
    assert (after.base_mva, after.bus_names) == (before.base_mva, before.bus_names)
    np.testing.assert_equal(after.other_fields, before.other_fields)


def test_convert_writes_a_faulty_case_and_says_so(tmp_path, capsys):
    source = four_bus.write(tmp_path, "mpc.bus(2, PD) = NaN; mpc.if.map = [1 -Inf];")
    assert main(["convert", str(source), str(tmp_path / "out.m")]) == 0
    assert "bus 20: PD is NaN" in capsys.readouterr().err
    assert load(tmp_path / "out.m").other_fields["if"]["map"].tolist() == [[1, -np.inf]]


@pytest.mark.parametrize(
    ("name", "cause"),
    [("four_bus.m", "own file"), ("out.txt", "must end in .m"), ("no/out.m", "cannot write")],
)
def test_convert_refuses_a_bad_destination(tmp_path, capsys, name, cause):
    source = four_bus.write(tmp_path)
    assert main(["convert", str(source), str(tmp_path / name)]) == 2
    assert cause in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [source]
    assert source.read_text(encoding="utf-8") == four_bus.TEXT


def test_names_cannot_become_statements(tmp_path):
    names = ["a';\nmpc.baseMVA = 1; %", "<b>x</b>", "=1+1", "%{"]
    case = load(case4gs() | {"bus_name": names, "x = 1; mpc.y": 1, "callback": print})
    notices = save(case, tmp_path / "out.m")
    written = load(tmp_path / "out.m")
    assert (written.base_mva, written.other_fields) == (100, {})
    assert written.bus_names == tuple(name.replace("\n", " ") for name in names)
    assert written.bus[:, Bus.BUS_I].tolist() == [1, 2, 3, 4]
    assert "raised by 1" in notices[0] and "mpc.callback" in notices[1]


def assert_pypower_confirms(path):
    frames = CaseFrames(str(path))
    written = {key: getattr(frames, key).to_numpy(float) for key in MATRICES[:3]}
    source = {key: matrix.copy() for key, matrix in written.items()}
    source["bus"][source["bus"][:, Bus.BUS_TYPE] == 1, Bus.VM] = 1
    flow, converged = runpf(
        source | {"version": "2", "baseMVA": frames.baseMVA}, ppoption(VERBOSE=0, OUT_ALL=0)
    )
    assert converged
    live = written["bus"][:, Bus.BUS_TYPE] != 4
    found, stated = (
        bus[live, Bus.VM] * np.exp(1j * np.radians(bus[live, Bus.VA]))
        for bus in (flow["bus"], written["bus"])
    )
    np.testing.assert_allclose(found, stated, atol=1e-6)
    np.testing.assert_allclose(flow["gen"][:, Gen.PG], written["gen"][:, Gen.PG], atol=1e-3)
    assert flow["gen"][:, Gen.QG].sum() == pytest.approx(written["gen"][:, Gen.QG].sum(), abs=1e-3)
    return flow, written


@pytest.mark.parametrize(
    "edits",
    [
        "",
        "mpc.gen(2, GEN_STATUS) = 0; mpc.gen(2, PG) = 9; mpc.branch(2, BR_STATUS) = 0;",
        "mpc.branch([2 4], BR_STATUS) = 0; mpc.gen(2, PMAX) = 50;",
        "mpc.bus(5, :) = [50 1 0 0 0 0 1 1 0 20 1 1 1]; mpc.bus(1, MU_VMIN) = 3; mpc.f = 1;",
    ],
)
def test_pypower_confirms_a_solved_case(tmp_path, capsys, edits):
    source, out = four_bus.write(tmp_path, edits), tmp_path / "solved.m"
    assert main(["solve", str(source), "--json", "--out", str(out)]) == 0
    result = json.loads(capsys.readouterr().out)
    flow, written = assert_pypower_confirms(out)
    flows = np.s_[:, Branch.PF : Branch.QT + 1]
    np.testing.assert_allclose(flow["branch"][flows], written["branch"][flows], atol=1e-3)
    assert written["bus"][:4, Bus.LAM_P].tolist() == [bus["price_p"] for bus in result["buses"]]
    assert load(out).other_fields == {"success": 1}
    assert edgeopf.solve(out).objective == pytest.approx(result["objective"])


def test_pypower_confirms_a_solved_pandapower_network(tmp_path):
    net = networks.one_of_everything()
    notices = edgeopf.write_result(edgeopf.solve(net), net, tmp_path / "solved.m")
    assert_pypower_confirms(tmp_path / "solved.m")
    assert "iron losses" in notices[0] and "MVA limits" in notices[1]
    views = build(load(tmp_path / "solved.m")).views
    assert {g.q_per_p for view in views for g in view.generators} == {None}


def test_a_case_that_was_not_solved_is_marked(tmp_path):
    source = four_bus.write(tmp_path, "mpc.bus(2, PD) = 150;")
    assert main(["solve", str(source), "--out", str(tmp_path / "out.m")]) == 1
    assert load(tmp_path / "out.m").other_fields == {"success": 0}


def test_csv_tables(tmp_path):
    case = four_bus.case(tmp_path)
    result = edgeopf.solve(case)
    edgeopf.write_result(result, case, tmp_path / "r.csv")

    def table(suffix):
        with (tmp_path / f"r{suffix}.csv").open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))

    assert float(table("")[0]["objective"]) == result.objective
    assert [row["name"] for row in table("_buses")] == ["Süd", "<b>x</b>", "'=1+1", "it's 5%; [ok]"]
    assert [float(row["va_deg"]) for row in table("_buses")] == [b.va_deg for b in result.buses]
    assert [float(r["pg_mw"]) for r in table("_generators")] == [g.pg_mw for g in result.generators]
    assert [bool(row["loading"]) for row in table("_branches")] == [True, False, False, False]
    assert table("_violations") == []


def test_a_result_of_another_case_is_refused(tmp_path):
    result = edgeopf.solve(four_bus.case(tmp_path))
    with pytest.raises(edgeopf.InputError, match="another case"):
        edgeopf.write_result(result, cases.matpower("case9"), tmp_path / "out.m")
