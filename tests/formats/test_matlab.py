"""The subset of MATLAB: what it computes, what it refuses, and its limits."""

import random
import re
import tracemalloc
from math import inf, nan, sqrt

import numpy as np
import pytest

from edgeopf.errors import InputError
from edgeopf.formats.matlab import evaluate, limits, scanner
from edgeopf.formats.matlab.constants import INDEX_FUNCTIONS, MATPOWER_CONSTANTS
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
        ("size(cell(true))", [[1, 1]]),
        ("ones(2, 1) * [2 0 5]", [[2, 0, 5], [2, 0, 5]]),
        ("[1 2; 3 4] * [5; 6]", [[17], [39]]),
        ("[1 2] * [3; 4] * 2", [[22]]),
        ("zeros(2, 0) * zeros(0, 1)", [[0], [0]]),
        ("[1 2; 3 4] * diag([10 100])", [[10, 200], [30, 400]]),
        ("[1 1; 0 1]^3", [[1, 3], [0, 1]]),
        ("[inv([1 2; 0 4]); [1 2; 0 4]^-1]", [[1, -0.5], [0, 0.25]] * 2),
        ("[([1 2; 0 4] \\ [5; 8])' [1 10] / [1 2; 0 4] 2 \\ 6]", [[1, 2, 1, 2, 3]]),
        ("kron([1; 2], [1 10])", [[1, 10], [2, 20]]),
        ("[dot([1 2], [3; 4]) norm([3 4]) trace([1 2; 3 4])]", [[11, 5, 5]]),
        ("[diag([1 2; 3 4])' diag([1 2; 3 4], 1)]", [[1, 4, 2]]),
        ("[eye(2); diag(7, -1)]", [[1, 0], [0, 1], [0, 0], [7, 0]]),
        ("tand(acosd(0.8))", [[0.75]]),
        ("[sind([30 180 -90 390]) cosd([60 90 180 270])]", [[0.5, 0, -1, 0.5, 0.5, 0, -1, 0]]),
        ("tand([45 90 -90 180 135])", [[1, inf, -inf, 0, -1]]),
        ("[asind(0.5) atand(1) atan2d(1, -1) hypot(3, 4) log2(8)]", [[30, 45, 135, 5, 3]]),
        ("[mod([5 -5 0.3 2], [3 3 0.1 0]) rem(-5, 3) fix(-1.5)]", [[2, 1, 0, 2, -2, -1]]),
        ("[round(1.256, 2) round(1250, -2)]", [[1.26, 1300]]),
        ("[mean([1 2; 3 6]) mean([1 2]) mean([])]", [[2, 4, 1.5, nan]]),
        ("mean([1 2; 3 6], 2)", [[1.5], [4.5]]),
        ("[median([9 1 2]) prod([2 3]) nnz([0 4])]", [[2, 6, 1]]),
        ("[cumsum(1:3) diff([1 4])]", [[1, 3, 6, 3]]),
        ("[max([1 5; 7 2], [], 2)' min([1 5; 7 2])]", [[5, 7, 1, 2]]),
        ("[any([0 NaN]) all([1 2]) xor(1, 1) not(0)]", [[0, 1, 0, 1]]),
        ("[reshape(1:4, 2, 2) reshape(1:2, [], 1)]", [[1, 3, 1], [2, 4, 2]]),
        ("[linspace(0, 1, 3) fliplr(1:2) sort([3 1 2])]", [[0, 0.5, 1, 2, 1, 1, 2, 3]]),
        ("sortrows([1 2; 3 1; 1 1])", [[1, 1], [1, 2], [3, 1]]),
        ("sortrows([1 2; 3 1; 2 5], -2)", [[2, 5], [1, 2], [3, 1]]),
        ("[unique([2 1 2]) setdiff(1:3, [2; 9])]", [[1, 2, 1, 3]]),
        ("[union(4, 3) intersect(1:3, 3:4)]", [[3, 4, 3]]),
        ("[find([0 1 1], 1) isequal(1:2, [1 2]) isequal(1, [1 1])]", [[2, 1, 0]]),
        ("vertcat(horzcat(1, 2), [3 4])", [[1, 2], [3, 4]]),
        ("[numel('abc') isempty('') strcmp('a', 'A') strcmpi('a', 'A')]", [[3, 1, 0, 1]]),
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
        ("x(2, true) = x(true, 3);", [[1, 2, 3], [3, 5, 6]]),
        ("for k = 1:size(x, 1)\n x(k, 2) = x(k, 2) / 10;\nend", [[1, 0.2, 3], [4, 0.5, 6]]),
        ("y = []; for c = x, x(:) = 0; y = [y sum(c)]; end, x = y;", [[5, 7, 9]]),
        ("for (k = 3:-1:2) x(1, k) = k * k; endfor", [[1, 4, 9], [4, 5, 6]]),
        ("for k = 1:0, x = 0; end", [[1, 2, 3], [4, 5, 6]]),
        ("x = 0; for i = 1:3, for j = 1:3, if j > i, break; end, x = x + 1; end, end", [[6]]),
        ("x = 0; for k = 1:4, if mod(k, 2), continue, end, x = x + k; end", [[6]]),
        ("for k = 1:9, mpc.x = k; if k == 2, return; end, end", [[2]]),
        ("x = 1; while x < 100, x = 3 * x; end", [[243]]),
        ("switch 2, case 1, x = 1; case {2, 3}, x = 2; otherwise, x = 3; end", [[2]]),
        ("switch 'b'\n case 'a'\n x = 1;\n otherwise\n x = 3;\nend", [[3]]),
        ("[~, x] = max([1 9 9]);", [[2]]),
        ("[~, x] = sort([3 1 2]);", [[2, 3, 1]]),
        ("[~, x] = ismember([7 5 1], [5 7 7]);", [[2, 1, 0]]),
        ("[r, c] = find(x == 6); x = [r c];", [[2, 3]]),
        ("[a, b] = deal(x); a(1) = 0; [b, a] = deal(a(1), b(1)); x = [a b];", [[1, 0]]),
        ("mpc = []; mpc.a = 1; s = struct('b', 2); x = [s.b isfield(mpc, 'a')];", [[2, 1]]),
        ("s.a = 1; s = rmfield(s, 'a'); x = isfield(s, 'a');", [[0]]),
        ("if nargin < 1 && ~exist('y', 'var'), x = 1; end", [[1]]),
        ("clear; x = exist('x', 'var');", [[0]]),
        ("clear all, close all; clc\nformat long g % why\nx = exist('x', 'var');", [[0]]),
        ("y = 1; y2 = 2; clear y*; clear('z'); x = [x(1) exist('y2', 'var')];", [[1, 0]]),
        ("y = 1; clearvars -except x; x = [x(1) exist('y', 'var')];", [[1, 0]]),
        ("disp('a; b'); disp 'a; b'; fprintf('%d%%\\n', x(1)); x = 1;", [[1]]),
        ("warning off; warning('off', 'all'); tic; disp(['x: ' mat2str(x)]); toc, x = 1;", [[1]]),
        ("format = 2; close(1) = 3; x = format + close;", [[5]]),
        ("assert(x(1) == 1, 'no'); c = {7, 'a'}; x = c{1};", [[7]]),
    ],
)  # fmt: skip
def test_statements(statements, expected):
    assert value_of(f"x = [1 2 3; 4 5 6];\n{statements}").tolist() == expected


def test_strings_and_cells():
    assert value_of("x = 'a % b; ''c'' ...';") == "a % b; 'c' ..."
    assert value_of("x = {\n'a}';  % it's\n\"b\"\n'c''' };") == [["a}"], ["b"], ["c'"]]
    assert value_of("x = {'a'}; x = [x; {'b'}; 'c'];") == [["a"], ["b"], ["c"]]
    assert value_of("x = {'a' 1; 'b', -2};") == [["a", 1], ["b", -2]]


def test_names_can_be_computed():
    assert value_of("x = ['bus ' num2str(12) '/' num2str(pi)];") == "bus 12/3.1416"
    assert value_of("x = strcat('a ', sprintf('%03d%% %.1f %s', 7, 0.26, 'z'));") == "a007% 0.3 z"
    loop = "x = cell(2, 1); y = x; for k = 1:3, x{k} = sprintf('B%d', k); end, x = [x; y];"
    assert value_of(loop) == [["B1"], ["B2"], ["B3"], [""], [""]]
    assert value_of("x = {}; x{end+1} = 'a'; x{end+1} = 2; x = x';") == [["a"], [2]]
    assert value_of("x = repmat({'solar'}, 2, 1); x{1} = 'wind';") == [["wind"], ["solar"]]


def test_a_loop_can_convert_every_row_of_a_large_case():
    loop = "x = ones(10000, 13); for k = 1:size(x, 1), x(k, 3) = x(k, 3) / 1e3; end"
    assert value_of(loop)[:, 2].sum() == pytest.approx(10)


def test_plain_numbers_are_rounded_as_python_rounds_them():
    rng = random.Random(0)
    sizes = [rng.uniform(-1, 1) * 10.0 ** rng.randint(-9, 16) for _ in range(3000)]
    words = [format(size, f".{rng.randint(0, 18)}{rng.choice('fe')}") for size in sizes]
    words += ["1e-320", "1e999", "9007199254740993", "0" * 400 + "1.5", "1" * 400]
    assert value_of(f"x = [{' '.join(words)};];").tolist() == [list(map(float, words))]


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
        ("try, end", "'try' is not supported"),
        ("for k = 1:3", "the 'end' of the 'for' on line 3"),
        ("break", "outside any loop"),
        ("disp(system('touch x'))", "'system' is neither"),
        ("clear; x = mpc.a;", "'mpc.a' is neither"),
        ("clear -regexp a", "clear takes names"),
        ("error('wrong base')", "its own error: 'wrong base'"),
        ("assert(1 > 2)", "assertion fails"),
        ("x = inv([1 2; 2 4]);", "singular"),
        ("x = 1 / [1 2];", "has no inverse"),
        ("x = [1 2]^2;", "a square matrix"),
        ("x = acosd(2);", "no real number"),
        ("x = reshape(1:3, 2, 2);", "cannot be reshaped"),
        ("x = sprintf('%999999d', 1);", "sprintf is not supported with these"),
        ("x = mpc.a{1};", "not a cell array"),
        ("system('touch x');", "'system' is neither"),
        ("mpc = loadcase('case9');", "'loadcase' is neither"),
        ("eval('x = 1');", "'eval' is neither"),
        ("load other", "command 'load'"),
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
        ("x = [1 2] * [3 4];", "1x2 and 1x2 do not match in a matrix product"),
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
        "while 1, end",
        "for i = 1:1000, for j = 1:1000, end, end",
        "for i = 1:1e12, end",
        "x = ones(1e5, 1) * ones(1, 1e5);",
        "x = ones(100)^1e9;",
        "x = diag(1:1e5);",
        "x = kron(1:1e4, 1:1e4);",
        "x = cell(1e5);",
        "x{1e9} = 1;",
        "x = 'a'; while 1, x = [x x]; end",
        "x = 'a'; while 1, x = sprintf('%s%s', x, x); end",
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
