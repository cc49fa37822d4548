"""Any input gives a case or an InputError. Set EDGEOPF_FUZZ=100 for a hundred times the rounds."""

import contextlib
import copy
import io
import json
import os
import random
import re
from math import inf, isfinite, nan

import numpy as np
import pytest
import scipy.io

from edgeopf.errors import InputError
from edgeopf.formats import load, matlab, matpower, matpower_writer
from edgeopf.formats.matlab import containers, functions, scanner
from edgeopf.grid import build
from tests.support import four_bus, networks

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SCALE = int(os.environ.get("EDGEOPF_FUZZ", "1"))
NUMBERS = ["0", "1", "2", "-1", "4", ".5", "20", "1e12", "1e308", "1e-320", "Inf", "-Inf", "NaN"]
SYMBOLS = [*"()[]{},;:'\"%.=~+-*/^&|<\n\t #\\é", "...", "%{\n", "\n%}\n", "end", "if ", "mpc"]
OPERATORS = [*"+-*/\\^:&|<", ".*", "./", ".^", "==", "&&", "||"]
FUNCTIONS = ["sqrt", "acos", "round", "zeros", "ones", "true", "size", "find", "sum", "max", "any"]
FUNCTIONS += sorted(functions.NAMES | containers.NAMES)
MATRICES = ["mpc.bus", "mpc.gen", "mpc.branch", "mpc.gencost", "mpc.baseMVA", "x"]


def outcomes(attempt, rounds):
    """Count the seeds that give a grid and those that are refused; anything else fails."""
    built = 0
    for seed in range(rounds * SCALE):
        try:
            case = attempt(random.Random(seed))
            with contextlib.suppress(InputError):
                assert_usable(build(case))
                built += 1
            matlab.evaluate(matpower_writer.render(case, "copy")[0], "copy.m")
        except InputError as error:
            assert error.problems and "copy.m" not in str(error), seed
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    assert 0.02 < built / (rounds * SCALE) < 0.98


def assert_usable(grid):
    for view in grid.views:
        assert all(map(isfinite, view[:6])) and view.v_min <= view.v_max
        for line in view.lines:
            assert all(map(isfinite, line[:11])) and (line.r or line.x) and line.rating > 0
        for g in view.generators:
            assert g.p_min <= g.p_max and g.p_min < inf and g.p_max > -inf
            assert g.q_min <= g.q_max and g.q_min < inf and g.q_max > -inf
            assert np.isfinite([*g.cost_p.coefficients, g.q_per_p or 0]).all()
            assert np.isfinite(g.cost_p.points).all()


def case_of(text):
    fields, lines = matlab.evaluate(text, "t.m")
    return matpower.from_fields(fields, "t", "t.m", lines)


def test_mutated_text():
    words = re.findall(r"[\w.]+|\s+|.", four_bus.TEXT)

    def attempt(rng):
        mutant = list(words)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(mutant))
            mutant[at : at + rng.randint(0, 2)] = [
                rng.choice(rng.choice([NUMBERS, SYMBOLS, words]))
            ]
        return case_of("".join(mutant))

    outcomes(attempt, 500)


def expression(rng, depth):
    if depth == 0:
        return rng.choice([*NUMBERS[:7], *NUMBERS, *MATRICES, "[]", "end", "'a'", "{1}", "mpc"])
    a, b = (expression(rng, rng.randrange(depth)) for _ in "ab")
    return rng.choice([
        f"({a}{rng.choice(OPERATORS)}{b})", f"[{a} {b}]", f"[{a}; {b}]", f"-{a}", f"~{a}",
        f"({a})'", indexed(rng, a, b),
        f"{rng.choice(FUNCTIONS)}({a})", f"{rng.choice(FUNCTIONS)}({a}, {b})",
    ])  # fmt: skip


def indexed(rng, a, b):
    return rng.choice(MATRICES) + rng.choice([f"({a})", f"({a}, {b})", f"(:, {a})", f"({a}, :)"])


def test_random_statements():
    def attempt(rng):
        a, b, c = (expression(rng, rng.randint(0, 3)) for _ in "abc")
        cell = f"{rng.choice(MATRICES)}({rng.randint(1, 2)}, {rng.randint(1, 13)})"
        target = rng.choice([indexed(rng, a, b), cell, "x", "mpc.other", "mpc.bus_name"])
        return case_of(f"{four_bus.TEXT}x = [];\n{target} = {c};")

    outcomes(attempt, 400)


def test_every_function_takes_any_arguments():
    arguments = ["[]", "zeros(0, 2)", "zeros(2, 0)", "1", "2", "-1", ".5", "NaN", "Inf", "1e9"]
    arguments += ["[1 2]", "[2; 1]", "[1 2; 3 NaN]", "eye(2) > 0", "'%d'", "{1}", "{}", "struct()"]
    rng, computed = random.Random(0), 0
    for name in sorted(functions.NAMES | containers.NAMES) * 15 * SCALE:
        call = f"{name}({', '.join(rng.choices(arguments, k=rng.choice([0, 1, 1, 2, 2, 3])))})"
        with contextlib.suppress(InputError):
            fields, _ = matlab.evaluate(f"x = {call}; mpc.n = size(x); mpc.x = x;", "t.m")
            assert not isinstance(fields["x"], np.ndarray) or fields["x"].ndim == 2, call
            computed += 1
    assert computed > 200


def test_the_fast_path_agrees_with_the_parser(monkeypatch):
    pieces = [*"1207  \t,;\n\n-+.e", "Inf", "NaN", "nan", "% c\n", "...\n", "\n%{\n", "\n%}\n"]

    def read(text):
        try:
            fields, lines = matlab.evaluate(text, "t.m")
        except InputError:
            return None
        return repr(fields["x"].tolist()), lines.get("x")

    rng = random.Random(0)
    bodies = ["".join(rng.choices(pieces, k=rng.randint(1, 9))) for _ in range(3000 * SCALE)]
    fast = {body: read(f"mpc.x = [{body}\n];") for body in bodies}
    monkeypatch.setattr(scanner.Scanner, "number_rows", lambda self: None)
    assert fast == {body: read(f"mpc.x = [{body}\n];") for body in bodies}
    assert sum(map(bool, fast.values())) > len(fast) / 10


@pytest.mark.parametrize("compressed", [False, True])
def test_damaged_mat_files(tmp_path, compressed):
    case, stream = four_bus.case(tmp_path), io.BytesIO()
    fields = {key: getattr(case, key) for key in ("bus", "gen", "branch", "gencost")}
    fields |= {"baseMVA": 50, "version": "2", "bus_name": np.array(case.bus_names, dtype=object)}
    scipy.io.savemat(stream, {"mpc": fields}, do_compression=compressed)

    def attempt(rng):
        data = bytearray(stream.getvalue())
        for _ in range(rng.randint(1, 3)):
            data[rng.randrange(len(data))] = rng.choice([0, 1, 2, 4, 14, 255, rng.randrange(256)])
        (tmp_path / "t.mat").write_bytes(data[: rng.choice([None, None, rng.randrange(len(data))])])
        return load(tmp_path / "t.mat")

    outcomes(attempt, 250)


def test_damaged_pandapower_files(tmp_path):
    whole = json.loads(networks.pandapower.to_json(networks.one_of_everything()))["_object"]
    frames = {
        key: json.loads(value["_object"])
        for key, value in whole.items()
        if isinstance(value, dict) and "_object" in value
    }
    frames = {key: frame for key, frame in frames.items() if frame["data"]}
    junk = [
        None,
        True,
        False,
        0,
        1,
        2,
        -1,
        1e-25,
        1e25,
        10**400,
        inf,
        nan,
        "b",
        "hv",
        [],
        [[1]],
        {},
    ]

    def attempt(rng):
        tables = copy.deepcopy(frames)
        for _ in range(rng.randint(1, 4)):
            frame = tables[rng.choice(list(tables))]
            cells = rng.choice([*frame["data"] * 8, frame["index"], frame["columns"]])
            cells[rng.randrange(len(cells))] = rng.choice(junk)
        net = {k: {"_class": "DataFrame", "_object": json.dumps(v)} for k, v in tables.items()}
        net[rng.choice(["sn_mva", "f_hz", "name", "version", *"abcdefgh"])] = rng.choice(junk)
        (tmp_path / "t.json").write_text(json.dumps(net))
        return load(tmp_path / "t.json")

    outcomes(attempt, 150)
