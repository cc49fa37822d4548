"""The C headers stand alone, and no two of them give one name to two things."""

import subprocess
from pathlib import Path

CSRC = Path(__file__).parents[2] / "csrc"
HEADERS = sorted(CSRC.rglob("*.h"))
COMPILE = ["cc", "-std=c11", "-Wall", "-Wpedantic", "-Werror", "-fsyntax-only", f"-I{CSRC}", "-xc"]


def errors_of(headers):
    source = "".join(f'#include "{header}"\n' for header in headers)
    return subprocess.run([*COMPILE, "-"], input=source, capture_output=True, text=True).stderr


def test_all_headers_compile_together():
    assert errors_of(HEADERS) == ""


def test_each_header_compiles_alone():
    assert [errors for header in HEADERS if (errors := errors_of([header]))] == []


def test_no_guard_hides_another_header():
    guards = [header.read_text().partition("#ifndef ")[2].split()[0] for header in HEADERS]
    assert len(set(guards)) == len(HEADERS) > 0
