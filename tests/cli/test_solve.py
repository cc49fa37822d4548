"""`edgeopf solve` and `edgeopf.solve`, from the case's file to the output."""

import gc
import json
import re
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest

import edgeopf
from edgeopf.cli import main
from edgeopf.demo import FEEDER
from edgeopf.grid import build
from edgeopf.grid.columns import Branch, Bus, Gen
from edgeopf.in_process import solve_in_process
from edgeopf.result import assemble
from edgeopf.view import Settings
from tests.support.cases import matpower, pglib

FEEDER_COST = -54.059  # by PYPOWER's runopf
METHODS = pytest.mark.parametrize("method", ["newton", "admm"])


@pytest.fixture
def solve(capsys):
    def run(*words):
        return main(["solve", *map(str, words)]), *capsys.readouterr()

    return run


def test_the_summary(solve):
    status, out, err = solve(FEEDER)
    assert (status, err) == (0, "")
    assert out.startswith("feeder: optimal (newton, in one process)\n")
    assert "1.0161 to 1.0500 p.u. (buses 30 and 22)" in out
    assert "6   22   0.6323  -0.2100" in out


@METHODS
def test_json_is_strict_and_alone_on_standard_output(solve, method):
    status, out, _ = solve(FEEDER, "--json", "--method", method)
    result = json.loads(out, parse_constant=pytest.fail)
    assert (status, result["format"], result["status"]) == (0, 1, "optimal")
    assert result["objective"] == pytest.approx(FEEDER_COST, rel=1e-3)
    assert result["buses"][0]["price_p"] == pytest.approx(80, rel=1e-3)
    assert result["bytes"] > result["messages"] > result["hops"] > result["iterations"] > 0
    assert result["check"]["replayed"] == (method == "admm")
    assert result["islands"][0]["history"][-1]["cost"] == pytest.approx(FEEDER_COST, rel=1e-2)


def test_an_infeasible_case_names_its_limits(solve):
    status, out, _ = solve(matpower("case10ba"))
    assert status == 1
    assert "infeasible" in out.splitlines()[0]
    assert "bus 10: 0.0625 p.u. under its minimum" in out


def test_admm_says_where_it_had_not_settled(solve):
    status, out, _ = solve(FEEDER, "--method", "admm", "--max-iterations", 20)
    assert status == 1
    assert "Do not use them as set-points" in out
    assert "not settled, with a residual of" in out


def test_notices_go_to_standard_error_once(solve):
    status, out, err = solve(matpower("case4_dist"), "--json")
    (notice,) = json.loads(out)["notes"]
    assert (status, err) == (0, f"warning: {notice}\n")
    with pytest.warns(UserWarning, match="losses"):
        edgeopf.solve(matpower("case4_dist"))


def test_paper_takes_its_options_and_warns_of_what_it_lacks(solve):
    words = [matpower("case9"), "--method", "paper", "--max-iterations", 3, "--json"]
    status, out, err = solve(*words, "--form", "polar", "--penalty", 1e3)
    result = json.loads(out)
    assert (status, result["form"], result["iterations"]) == (1, "polar", 3)
    assert re.search("warning: .*rating", err)
    assert json.loads(solve(*words, "--form", "polar")[1])["objective"] != result["objective"]


def test_out_and_report_are_written(solve, tmp_path):
    status, out, _ = solve(
        FEEDER, "--json", "--out", tmp_path / "r.json", "--report", tmp_path / "r.html"
    )
    assert status == 0
    assert edgeopf.Result.read(tmp_path / "r.json").to_dict() == json.loads(out)
    assert (tmp_path / "r.html").read_text().startswith("<!DOCTYPE html>")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--penalty", "3"], "belong to the method paper"),
        (["--method", "paper", "--penalty", "nan"], "finite number above 0, not nan"),
        (["--max-iterations", "0"], "whole number from 1"),
        (["--max-iterations", str(2**31)], "whole number from 1"),
        (["--transport", "local", "--broker", "mqtt://127.0.0.1"], "belongs to the transport mqtt"),
        (["--start", "nothing.json"], "nothing.json: cannot read it"),
        (["--start", "case.m"], "case.m: line 1, column 1: not JSON"),
        (["--out", "r.txt"], "must end in .json"),
        (["--out", "no/r.json"], "there is no folder no"),
        (["--out", "case.m"], "case.m"),
        (["--report", "."], "it is a folder"),
        (["--report", "case.m"], "would overwrite the case"),
        (["--out", "r.json", "--report", "./r.json"], "would overwrite --out"),
    ],
)
def test_bad_options_are_refused_before_solving(solve, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FEEDER, "case.m")
    status, out, err = solve("case.m", *words)
    assert (status, out) == (2, "")
    assert message in err
    assert [path.read_text() for path in tmp_path.iterdir()] == [FEEDER.read_text()]


@pytest.mark.parametrize(
    "options",
    [
        {"method": "Newton"},
        {"method": "paper", "form": "round"},
        {"method": "paper", "penalty": "1"},
        {"max_iterations": 2.5},
        {"max_iterations": True},
        {"transport": "udp"},
        {"start": {}},
    ],
)
def test_bad_arguments_raise_input_error(options):
    with pytest.raises(edgeopf.InputError):
        edgeopf.solve(FEEDER, **options)


def test_rows_out_of_service_are_listed_and_the_rest_keep_their_numbers():
    case = edgeopf.load(FEEDER)
    case.bus[15, Bus.BUS_TYPE] = 4  # a leaf, with generator 4 and branch 15
    case.gen[1, Gen.GEN_STATUS] = 0
    result = edgeopf.solve(case, max_iterations=np.int64(50))
    assert result.status == "optimal"
    expected = {"buses": [16], "generators": [2, 4], "branches": [15]}
    assert result.to_dict()["out_of_service"] == expected
    assert [unit.row for unit in result.generators] == [1, 3, 5, 6, 7, 8]
    assert gc.isenabled()


@METHODS
def test_one_infeasible_island_spoils_the_whole(method):
    case = edgeopf.load(FEEDER)
    case.branch[11, Branch.BR_STATUS] = 0  # leaves 0.59 MW of load with 0.4 MW of sun
    with pytest.warns(UserWarning, match="reference"):
        result = edgeopf.solve(case, method, max_iterations=3000)
    assert result.status == "infeasible"
    assert [island.status == "optimal" for island in result.islands] == [True, False]


@METHODS
def test_a_file_starts_a_solve_as_well_as_the_answers_do(tmp_path, method):
    case, settings = edgeopf.load(FEEDER), Settings(method)
    grid = build(case)
    answers, _ = solve_in_process(grid.views, settings)
    cold = assemble(grid, answers, method=method, solve_seconds=0.0)
    (tmp_path / "r.json").write_text(cold.to_json())
    case.bus[:, [Bus.PD, Bus.QD]] *= np.random.default_rng(0).uniform(0.98, 1.02, (30, 1))
    direct, _ = solve_in_process(build(case).views, settings, {a.id: a for a in answers})
    warm = edgeopf.solve(case, method, start=tmp_path / "r.json")
    assert warm.status == "optimal"
    assert warm.iterations <= 1.1 * direct[0].iterations
    assert warm.iterations < cold.iterations
    assert edgeopf.solve(case, method, start=cold).buses == warm.buses


@METHODS
def test_a_partial_or_unfinished_start_is_remarked_on(method):
    smaller = edgeopf.load(FEEDER)
    smaller.bus[29, Bus.BUS_TYPE] = 4
    partial = edgeopf.solve(FEEDER, method, start=edgeopf.solve(smaller))
    unfinished = edgeopf.solve(FEEDER, method, start=edgeopf.solve(FEEDER, max_iterations=2))
    assert [partial.objective, unfinished.objective] == pytest.approx([FEEDER_COST] * 2, rel=1e-3)
    assert partial.status == unfinished.status == "optimal"
    assert "lacks 1 of the case's buses" in partial.notes[0]
    assert "not an optimal result" in unfinished.notes[0]


def test_ctrl_c_ends_a_long_solve_that_shows_its_progress():
    code = (
        "import sys; from edgeopf.cli import main, progress\n"
        "progress.LOG_SECONDS = 0; sys.exit(main(sys.argv[1:]))"
    )
    command = [sys.executable, "-c", code, "solve", pglib("case2000_goc"), "--method", "admm"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(
            signal.SIGINT, signal.SIG_DFL
        ),  # background jobs ignore it
    ) as process:
        first = process.stderr.readline()
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=60)
    assert first.startswith("admm: ")
    assert "iteration" in first
    assert (process.returncode, out) == (130, "")
    assert err.endswith("edgeopf: interrupted\n")
