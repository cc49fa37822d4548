"""The subset of MATLAB: what it computes, what it refuses, and its limits."""

import re
import tracemalloc
from math import inf, nan, sqrt

import numpy as np
import pytest

from edgeopf.errors import InputError
from edgeopf.formats.matlab import evaluate, limits, scanner
from edgeopf.formats.matlab.functions import INDEX_FUNCTIONS, MATPOWER_CONSTANTS
from tests.support import cases


def value_of(text):
    return evaluate(f"{text}\nmpc.x = x;", "t.m")[0]["x"]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2]", [[-1]]),
        ("[1 - 2\n3-1\n-5 + 1 - ...\n 0;]", [[-1], [2], [-4]]),
        ("[1 ... 9\n-2]", [[1, -2]]),
        ("[1, -2, +3,; 4 5 6]", [[1, -2, 3], [4, 5, 6]]),
        ("[1 (2 -3)]", [[1, -1]]),
        ("[pi (2)] > 3", [[1, 0]]),
        ("[50/3 -50/3\n12/sqrt(3) 1]", [[50 / 3, -50 / 3], [12 / sqrt(3), 1]]),
        ("[1 2 % 3 ] ;\n%{\n5 6\n%}\n\n 7 8]", [[1, 2], [7, 8]]),
        ("[1. .5 1e3 1D-1 1.E+1\n]", [[1, 0.5, 1000, 0.1, 10]]),
        ("[Inf -Inf NaN\ninf +inf nan\n]", [[inf, -inf, nan], [inf, inf, nan]]),
        ("-2^2", [[-4]]),
        ("2^-1", [[0.5]]),
        ("2^3^2", [[64]]),
        ("8/2/2 - 1 - 1", [[0]]),
        ("1 + 2*3 == 7 & ~0", [[1]]),
        ("1./[2 4].^2", [[1 / 4, 1 / 16]]),
        ("1/0", [[inf]]),
        ("true + true", [[2]]),
        ("[1:3; 0:0.5:1]'", [[1, 0], [2, 0.5], [3, 1]]),
        ("0:0.1:0.3", [[0, 0.1, 0.2, 0.3]]),
        ("1+1:2*2", [[2, 3, 4]]),
        ("[[1;2] [3;4]; [] 5 6]", [[1, 3], [2, 4], [5, 6]]),
        ("[1 2] + [10; 20]", [[11, 12], [21, 22]]),
        ("round([0.5 1.5 2.5 -0.5 0.49])", [[1, 2, 3, -1, 0]]),
        ("sin(acos(0.6))", [[0.8]]),
        ("[sum([1 2; 3 4]) sum([1 2]) sum([])]", [[4, 6, 3, 0]]),
        ("[max([1 NaN 3]) min(2, [1 5])]", [[3, 1, 2]]),
        ("[size(ones(2, 3)) size(zeros(2), 1)]", [[2, 3, 2]]),
        ("[numel(1:4) length([]) isempty(2:1)]", [[4, 0, 1]]),
        ("find([0 1; 1 1])", [[2], [3], [4]]),
        ("repmat([1 2], 2, 1)", [[1, 2], [1, 2]]),
        ("ismember([1 2 3], [3 1])", [[1, 0, 1]]),
        ("0 && undefined", [[0]]),
    ],
)  # fmt: skip
def test_expression(expression, expected):
    np.testing.assert_allclose(
        value_of(f"x = {expression};"), np.array(expected, float), strict=True
    )


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        ("x = x(end, [1 end-1]);", [[4, 5]]),
        ("x = x(:)';", [[1, 4, 2, 5, 3, 6]]),
        ("x = x(x > 2);", [[4], [5], [3], [6]]),
        ("x = x(1, x(1, end));", [[3]]),
        ("x = x(min(end, 9), 2:end);", [[5, 6]]),
        ("x(:, [1 3]) = x(:, [3 1]);", [[3, 2, 1], [6, 5, 4]]),
        ("x(x(:, 1) == 4, 2) = 0;", [[1, 2, 3], [4, 0, 6]]),
        ("x(:, 1) = [7 8];", [[7, 2, 3], [8, 5, 6]]),
        ("x(3) = 9;", [[1, 9, 3], [4, 5, 6]]),
        ("x(end+1, :) = 7:9;", [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        ("x(1, 4) = 9;", [[1, 2, 3, 9], [4, 5, 6, 0]]),
        ("x(1, :) = [];", [[4, 5, 6]]),
        ("x(:, 2) = [];", [[1, 3], [4, 6]]),
        ("x(find(x(:, 1) > 9), 2) = 0;", [[1, 2, 3], [4, 5, 6]]),
        ("y = x; y(1) = 0; z = x'; z(1) = 0;", [[1, 2, 3], [4, 5, 6]]),
        ("s.a = x; t = s; t.a(1) = 0; x = s.a;", [[1, 2, 3], [4, 5, 6]]),
        ("y(3) = 1; y(1) = []; x = y;", [[0, 1]]),
        ("x = x > 4; x(1) = 0.5;", [[0.5, 0, 0], [0, 1, 1]]),
        ("[~, x] = size(x);", [[3]]),
        ("if x > 1, x = 1; elseif x > 0\n x = 2; else x = 3; end", [[2]]),
        ("if [], x = unknown(1); else, if 1, x = 4; end, end", [[4]]),
        ("%{\n%{\nx = 1;\n%}\nx = 2;\n%}\nx = x(1); %{\nx = x + 1;", [[2]]),
        ("sqrt = 3; x = sqrt(1);", [[3]]),
    ],
)  # fmt: skip
def test_statements(statements, expected):
    assert value_of(f"x = [1 2 3; 4 5 6];\n{statements}").tolist() == expected


def test_strings_and_cells():
    assert value_of("x = 'a % b; ''c'' ...';") == "a % b; 'c' ..."
    assert value_of("x = {\n'a}';  % it's\n\"b\"\n'c''' };") == [["a}"], ["b"], ["c'"]]
    assert value_of("x = {'a'}; x = [x; {'b'}; 'c'];") == [["a"], ["b"], ["c"]]
    assert value_of("x = {'a' 1; 'b', -2};") == [["a", 1], ["b", -2]]


def test_return_stops_the_file():
    fields, _ = evaluate("function s = f()\ns.a = 1;\nif s.a, return; end\ns.a = 2;\nend", "t.m")
    assert fields["a"] == 1


def test_rows_keep_their_lines_through_edits():
    text = "mpc.a = [\n1\n\n2/1\n3; 4\n];\nmpc.a(1, :) = [];\nmpc.a = [mpc.a; 5];\nmpc.a(5, 1) = 6;"
    assert evaluate(text, "t.m")[1]["a"] == [4, 5, 5, 8, 9]


@pytest.mark.parametrize("name", INDEX_FUNCTIONS)
def test_column_numbers_are_those_of_matpower(name):
    source = (cases.MATPOWER.parent / "lib" / f"{name}.m").read_text()
    outputs = re.findall(r"\w+", re.search(r"\[(.*?)\]", source, re.S)[1])
    numbers = {k: int(v) for k, v in re.findall(r"^(\w+)\s*=\s*(\d+);", source, re.M)}
    assert INDEX_FUNCTIONS[name] == [numbers[output] for output in outputs]
    assert numbers.items() <= MATPOWER_CONSTANTS.items()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("for k = 1:3, end", "'for' is not supported"),
        ("system('touch x');", "'system' is neither"),
        ("mpc = loadcase('case9');", "'loadcase' is neither"),
        ("eval('x = 1');", "'eval' is neither"),
        ("clear all", "command 'clear'"),
        ("!ls", "expected a statement"),
        ("x = PD;", "define_constants"),
        ("x = mpc.nothing;", "mpc.nothing is not defined"),
        ("x = [1 2; 3];", "has 1 columns"),
        ("x = [1,,2;];", "expected a value"),
        ("x = [1.2.3;];", "expected a space"),
        ("x = [1_000;];", "expected a space"),
        ("x = [1 2i;];", "expected a space"),
        ("x = [1 2", "closes the bracket of line 3"),
        ("x = 0,5;", "expected a statement"),
        ("x = 'open", "not closed"),
        ("%{", "never closed"),
        ("if 1", "the 'end' of the 'if' on line 3"),
        ("if NaN, end", "NaN is neither"),
        ("x = sqrt(-1);", "no real number"),
        ("x = (-8)^(1/3);", "complex"),
        ("x = [1 2] * [3; 4];", "matrix algebra"),
        ("x = [1 2] + [1 2 3];", "1x2 and 1x3"),
        ("x = 'a' + 1;", "found a string"),
        ("x = mpc.a(0);", "whole number from 1"),
        ("x = mpc.a(1, 3);", "beyond the end"),
        ("mpc.a(1, :) = [1 2 3];", "cannot put"),
        ("mpc.a(1, 1) = [];", "whole rows or columns"),
        ("mpc.a.b = 1;", "not a struct"),
        ("mpc.a += 1;", "expected '='"),
        ("[x, y] = 1;", "2 names"),
        ("function y = sqrt(x)", "only one function"),
    ],
)
def test_refusal_names_line_and_cause(text, cause):
    with pytest.raises(InputError, match=rf"^t\.m, line 3: .*{re.escape(cause)}"):
        evaluate(f"function mpc = t\nmpc.a = [1 2];\n{text}", "t.m")


@pytest.mark.parametrize(
    "text",
    [
        "x = " + "(" * 5000,
        "x = " + "[" * 5000,
        "x = " + "-" * 5000 + "1",
        "x = 1" + "'" * 5000,
        "x = 2" + "^1" * 5000,
        "x = " + "1||1&&1|1&1<1:1+1*-sin(" * 500,
        "if 1\n" * 5000,
        "x" + ".a" * 5000 + " = 1",
        "x.a = 1;" + "x.a = x;" * 5000,
        "x = zeros(1e5);",
        "x = 1:Inf;",
        "x = zeros(1e15, 0); y = x(:, :);",
        "x(1e7, 1e7) = 1;",
        "x = (1:1e5) + (1:1e5)';",
        "x = ones(1e5, 1); y = x(x, x);",
        "x = repmat(1:1000, 1000, 1000);",
        "x = 1;" + "x = [x x];" * 60,
        "x.a = 1;" + "x.a = x; x.b = x;" * 60,
        "x = {'" + "a" * 100_000 + "'};" + "x = {x; x};" * 60,
    ],
    ids=lambda text: text[:30],
)
def test_small_files_cannot_take_much_memory(text, monkeypatch):
    monkeypatch.setattr(limits, "MAX_NUMBERS", 500_000)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"line \d+: .*limit of"):
            evaluate(text, "t.m")
        assert tracemalloc.get_traced_memory()[1] < 3 * 8 * limits.MAX_NUMBERS
    finally:
        tracemalloc.stop()


def test_the_deepest_allowed_nesting_is_evaluated():
    depth = limits.MAX_NESTING
    assert value_of("x = " + "abs([" * (depth // 2) + "1" + "])" * (depth // 2)) == 1


def test_plain_rows_cost_no_tokens(monkeypatch):
    monkeypatch.setattr(scanner, "MAX_TOKENS", 100)
    rows = "1, -2e3 Inf; % note\n" * 500
    assert value_of(f"x = [\n{rows}1 2 6/2\n{rows}];").shape == (1001, 3)
    assert value_of("% note\n\n" * 500 + "x = 1;") == 1
    with pytest.raises(InputError, match="limit of 100 tokens"):
        value_of("x = 1;" * 100)
    with pytest.raises(InputError, match="limit of 100 tokens"):
        value_of("x = [" + "1; 1 1;" * 100)
    monkeypatch.setattr(scanner, "MAX_PLAIN_ROWS", 100)
    with pytest.raises(InputError, match="limit of 100 rows"):
        value_of(f"x = [\n{rows}];")
