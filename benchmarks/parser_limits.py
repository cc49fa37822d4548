"""Files built to hit the readers' limits: `python -m benchmarks.parser_limits [WORD]`.

Each must be refused for a limit within 3 s of CPU time. WORD picks files by their titles. Most do
as much slow work as they can before the limit stops them.
"""

import json
import struct
import sys
import tempfile
import time
import zlib
from collections.abc import Callable
from pathlib import Path

from edgeopf.errors import InputError
from edgeopf.formats import load, matfile
from edgeopf.formats.matlab.limits import MAX_NUMBERS
from edgeopf.formats.matpower import MAX_FILE_BYTES

TARGET_SECONDS = 3.0
ROOM = MAX_FILE_BYTES - 1000
TOO_MUCH = "\nx = zeros(1e5);"
SMALL = "a = [1 2; 3 4]; v = [3 1 2]; c = {'a'; 'b'}; s.a = 1;"
LARGE = "v = (1:3e5) * 1.2345e12; w = mod(v * 7.7, 1e3); t = w * 1e-312; m = ones(100) * 1e-160;"
SMALL_WORK = (
    *("", "x = 1;", "x = 1 + 2 * 3 - 4;", "x = 2^2;", "x = -a';", "x = mod(a, 3);", "x = a & a;"),
    *("a(1, 2) = a(2, 1);", "a(:, 1) = a(:, 2);", "x = v(v > 1);", "x = [a; 1 2];", "x = 1:3;"),
    *("x = v; x(1) = [];", "v(end + 1) = 1;", "x = tand(1);", "x = abs(1);", "x = inv(a);"),
    *("x = a^9;", "x = kron(a, a);", "x = median(v);", "x = setdiff(v, a);", "x = sortrows(a);"),
    *("x = max(a);", "x = repmat(a, 2);", "x = linspace(0, 1);", "x = diag(v);", "x = mean(a);"),
    *("c{end + 1} = sprintf('%d', 1);", "x = ['a' num2str(1.5)];", "x = s;", "define_constants;"),
    *("disp(a);", "if a, end", "define_constants; clear x;", "[p, q, r] = idx_bus;"),
)
LARGE_WORK = (
    *("x = sin(v);", "x = tand(v);", "x = t .^ 0.3;", "x = t / 3;", "x = m * m;", "x = mod(v, w);"),
    *("x = sort(w);", "x = ismember(w, v);", "x = v(ceil(w) + 1);", "x = round(t);"),
    *("x = cumprod(t);", "x = hypot(t, t);"),
)


def filled(unit: str, head: str = "", tail: str = TOO_MUCH, size: int = ROOM) -> str:
    return head + unit * (size // len(unit)) + tail


def matrix(row: str, size: int = ROOM, then: str = TOO_MUCH) -> str:
    return filled(row, "x = [\n", "];\n" + then, size)


MATLAB: dict[str, Callable[[], str]] = {
    "rows of digits": lambda: matrix("1 " * 40 + "\n"),
    "one row of digits": lambda: matrix("1 "),
    "rows of one digit": lambda: matrix("1\n"),
    "rows of 17 digits": lambda: matrix("1.2345678901234567e-300 " * 13 + ";\n"),
    "subnormal numbers": lambda: matrix("1e-320 " * 13 + ";\n"),
    "numbers of 700 digits": lambda: matrix("2." + "4703282292" * 70 + "e-324\n"),
    "ragged rows": lambda: matrix("1\n1 1\n"),
    "rows that end in arithmetic": lambda: matrix("1 " * 5000 + "1-1\n"),
    "rows, then tokens": lambda: matrix("1 " * 16 + "\n", ROOM // 2, "x = 1 + 1;" * 50_000),
    "rows, then a loop": lambda: matrix("0.123456 " * 13 + "\n", then="while 1, end"),
    "rows of names": lambda: filled("'bus'\n", "x = {", "};"),
    "blank lines": lambda: filled("\n"),
    "comment lines": lambda: filled("%\n"),
    "continued lines": lambda: filled("...\n"),
    "a block comment": lambda: filled("%{ x\n", "%{\n", "%}" + TOO_MUCH),
    "a block comment of blank lines": lambda: filled("\n", "%{\n", "%}" + TOO_MUCH),
    "a string of quotes": lambda: filled("''", "x = '", "';" + TOO_MUCH),
    "a command's words": lambda: filled("a ", "clear "),
    "statements": lambda: filled("x=1;"),
    "sums": lambda: filled("+1", "x=1"),
    "indices": lambda: filled("x(1,:)=x(1,:);", "x=1;", size=150_000),
    "brackets": lambda: filled("x=[[1];[1]];", size=120_000),
    "parentheses": lambda: filled("x=" + "(" * 30 + "1" + ")" * 30 + ";", size=190_000),
    "tokens, then a loop": lambda: filled("x=-1;", tail="while 1, end", size=190_000),
    "nested loops": lambda: "for i = 1:1e4\n" * 5 + "end\n" * 5,
    **{f"loop: {w}": lambda w=w: f"{SMALL} while 1, {w} end" for w in SMALL_WORK},
    **{f"large loop: {w}": lambda w=w: f"{LARGE} while 1, {w} end" for w in LARGE_WORK},
}


def element(kind: int, data: bytes) -> bytes:
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def array(kind: int, rows: int, body: bytes) -> bytes:
    flags, shape = struct.pack("<II", kind, 0), struct.pack("<ii", rows, 1)
    return element(14, element(6, flags) + element(5, shape) + element(1, b"x") + body)


def mat_file(*variables: bytes) -> bytes:
    packed = [zlib.compress(variable, 1) for variable in variables]
    body = b"".join(struct.pack("<II", 15, len(data)) + data for data in packed)
    return b"MATLAB 5.0".ljust(124) + b"\x00\x01IM" + body


def cells(item: bytes) -> bytes:
    """Three cell arrays, of which the last passes the limit."""
    count = matfile.MAX_ARRAYS // 2 - 2
    return mat_file(*[array(1, count, item * count)] * 3)


ONE = array(6, 1, element(9, bytes(8)))
MAT: dict[str, Callable[[], bytes]] = {
    "cells of numbers": lambda: cells(ONE),
    "cells of strings": lambda: cells(array(4, 1, element(16, b"a"))),
    "cells of cells": lambda: cells(array(1, 1, ONE)),
    "variables": lambda: mat_file() + mat_file(ONE)[128:] * (matfile.MAX_ARRAYS + 1),
    "zeros": lambda: mat_file(*[array(6, 10**7, element(9, bytes(8 * 10**7)))] * 4),
    "bytes": lambda: mat_file(
        *[array(6, MAX_NUMBERS // 2, element(2, bytes(MAX_NUMBERS // 2)))] * 3
    ),
}


def network(rows: int, last: str) -> str:
    """A long table of buses, and then a table whose text is `last`."""
    bus = {"columns": ["vn_kv"], "index": list(range(rows)), "data": [[1]] * rows}
    first = json.dumps({"_class": "DataFrame", "_object": json.dumps(bus)})
    return f'{{"bus": {first}, "load": {{"_class": "DataFrame", "_object": "{last}"}}}}'


JSON: dict[str, Callable[[], str]] = {
    "brackets": lambda: filled("[],", "[", "1]"),
    "values": lambda: filled("1,", "[", "1]"),
    "nesting after values": lambda: "[" + "1.5," * 16_000_000 + "[" * 100_000,
    "escaped brackets after a table": lambda: network(1_900_000, "\\u005b" * 2_000_001),
    "nesting after a table": lambda: network(1_800_000, "[" * 100_000),
}


def refusal(path: Path) -> tuple[float, str]:
    began = time.process_time()
    try:
        load(path)
    except InputError as error:
        return time.process_time() - began, error.problems[0].partition(": ")[2]
    return time.process_time() - began, "not refused"


def main() -> int:
    outcomes = []
    with tempfile.TemporaryDirectory() as folder:
        for suffix, files in ((".m", MATLAB), (".mat", MAT), (".json", JSON)):
            for title, make in files.items():
                if not all(word in f"{suffix} {title}" for word in sys.argv[1:]):
                    continue
                path, content = Path(folder, f"case{suffix}"), make()
                path.write_bytes(content.encode() if isinstance(content, str) else content)
                seconds, reason = refusal(path)
                outcomes.append((seconds, "limit" in reason))
                print(f"{seconds:5.2f} s  {suffix:5} {title:40} {reason[:60]}", flush=True)
    slowest, refused = max(outcomes)[0], sum(by_limit for _, by_limit in outcomes)
    print(f"{refused} of {len(outcomes)} files hit a limit, the slowest in {slowest:.2f} s")
    return 0 if refused == len(outcomes) and slowest < TARGET_SECONDS else 1


if __name__ == "__main__":
    sys.exit(main())
