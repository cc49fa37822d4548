"""Run fuzz.py on extensions built with AddressSanitizer and UndefinedBehaviorSanitizer.

EDGEOPF_FUZZ multiplies the number of seeds.
"""

import os
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BUILD = ROOT / "build" / "sanitized"
EFFORT = int(os.environ.get("EDGEOPF_FUZZ", "1"))
COMPILE = [
    *("cc", "-std=c11", "-g1", "-fPIC", "-ffp-contract=off", "-fvisibility=hidden"),
    *("-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"),
    *("-DPy_LIMITED_API=0x030B0000", "-Icsrc", f"-I{sysconfig.get_path('include')}"),
]


def run(*command, **options):
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{done.stdout[-200:]}\n{done.stderr[:6000]}"
    return done.stdout


def build(source):
    """Compile unless nothing has changed since the last time."""
    target = BUILD / f"{'-'.join(source.relative_to(ROOT).with_suffix('').parts)}.o"
    newest = max(path.stat().st_mtime for path in (source, *ROOT.glob("csrc/*/*.h")))
    if not target.exists() or target.stat().st_mtime < newest:
        run(*COMPILE, "-c", source, "-o", target)
    return target


@pytest.fixture(scope="module")
def sanitized():
    """The environment in which Python can load the sanitized extensions."""
    BUILD.mkdir(parents=True, exist_ok=True)
    run(sys.executable, "setup.py", "--name")  # translates the Cython sources
    modules = ROOT.glob("edgeopf/_core/**/*.pyx")  # all that a message can reach
    names = [path.relative_to(ROOT).with_suffix("") for path in modules]
    sources = [ROOT / f"build/cython/{name}.c" for name in names]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        objects = list(pool.map(build, [*sources, *ROOT.glob("csrc/*/*.c")]))
    for name, own in zip(names, objects, strict=False):
        target = BUILD / f"{'.'.join(name.parts)}.so"
        run(*COMPILE, "-shared", own, *objects[len(names) :], "-lm", "-o", target)
    return os.environ | {
        "LD_PRELOAD": run("cc", "-print-file-name=libasan.so").strip(),
        "ASAN_OPTIONS": "detect_leaks=0",  # the interpreter itself leaks on purpose
        "PYTHONMALLOC": "malloc",
    }


@pytest.mark.parametrize(
    ("target", "seeds", "signs"),
    [
        ("decoders", 1500, ["accepted", "malformed", "oversized", "non_finite", "version"]),
        ("newton", 500, ["optimal", "not_converged", "non_finite"]),
        ("admm", 150, ["not_converged", "non_finite"]),
        ("paper", 50, ["not_converged", "non_finite"]),
        ("nodes", 4, ["malformed"]),
        ("phases", 3, ["malformed"]),
        ("inputs", 3, ["accepted", "refused"]),
        ("feedback", 3, ["malformed"]),
        ("estimates", 2, ["spoilt"]),
        ("plans", 3, ["abandoned", "optimal"]),
    ],
)
def test_spoilt_messages_break_nothing(sanitized, target, seeds, signs):
    arguments = target, "0", str(seeds * EFFORT), BUILD
    output = run(sys.executable, "-m", "tests.node.fuzz", *arguments, env=sanitized)
    assert [sign for sign in signs if sign not in output] == []
