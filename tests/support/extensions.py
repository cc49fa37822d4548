"""Extensions that are no part of the wheel, built against the kernels and kept in build/."""

import hashlib
import importlib.util
import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[2]
FLAGS = ["-std=c11", "-O3", "-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden", "-fPIC"]
SHARED = ["-shared", *(["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else [])]


def _cc(*arguments):
    command = [*shlex.split(os.environ.get("CC", "cc")), *FLAGS, *arguments]
    subprocess.run(command, check=True)


def compile_module(pyx, folder, optimise="-O3"):
    """Translate and compile a Cython module, and return its object file."""
    source, compiled = folder / f"{pyx.stem}.c", folder / f"{pyx.stem}.o"
    directives = "boundscheck=False,wraparound=False,cdivision=True,auto_pickle=False"
    cython = [sys.executable, "-m", "cython", "-3", "-X", directives, "-I", ROOT]
    subprocess.run([*cython, pyx, "-o", source], check=True)
    includes = ["-I", ROOT / "csrc", "-I", sysconfig.get_path("include")]
    _cc(optimise, "-DPy_LIMITED_API=0x030B0000", *includes, "-c", source, "-o", compiled)
    return compiled


def link_with_admm(compiled, csrc, library):
    """Compile `admm`'s kernels from the folder `csrc`, and link them with an object file."""
    kernels = sorted([*csrc.glob("admm/*.c"), *csrc.glob("common/*.c")])
    _cc(*SHARED, "-I", csrc, compiled, *kernels, "-lm", "-o", library)


def load(name, library):
    spec = importlib.util.spec_from_file_location(name, library)
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@cache
def admm_probe():
    """The module admm_probe.pyx, built anew whenever one of its sources has changed."""
    pyx = Path(__file__).with_name("admm_probe.pyx")
    patterns = ("csrc/admm/*", "csrc/common/*", "edgeopf/_core/*.pxd", "edgeopf/_core/admm/*.pxd")
    sources = sorted([pyx, *(path for pattern in patterns for path in ROOT.glob(pattern))])
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    library = ROOT / "build" / "probe" / f"{digest}.abi3.so"
    if not library.exists():
        library.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=library.parent) as name:
            folder = Path(name)
            link_with_admm(compile_module(pyx, folder, "-O1"), ROOT / "csrc", folder / "probe.so")
            (folder / "probe.so").replace(library)
    return load(pyx.stem, library)
