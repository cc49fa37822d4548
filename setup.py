"""Build the compiled core: one abi3 extension for each .pyx file.

A .pyx file names the C files that it needs in a `# distutils: sources = ...` line.
EDGEOPF_CHECKED=1 turns on bounds checks and keeps the debugging symbols.
"""

import copy
import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CHECKED = os.environ.get("EDGEOPF_CHECKED") == "1"

# Both ends of a line must round alike on any processor, so nothing is fused unasked.
FLAGS = ["-std=c11", "-O3", "-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden"]
STRIP = ["-s"] if sys.platform == "linux" and not CHECKED else []


class ParallelBuild(build_ext):
    """Extensions share C files, so each needs its own folder of objects to build beside others."""

    def build_extension(self, extension: Extension) -> None:
        alone = copy.copy(self)
        alone.build_temp = str(Path(self.build_temp, extension.name))
        build_ext.build_extension(alone, extension)


extensions = [
    Extension(
        ".".join(path.with_suffix("").parts),
        [str(path)],
        include_dirs=["csrc"],
        libraries=["m"],
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        py_limited_api=True,
        extra_compile_args=[*FLAGS, "-g" if CHECKED else "-g0"],
        extra_link_args=STRIP,
    )
    for path in sorted(Path("edgeopf").rglob("*.pyx"))
]

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/checked" if CHECKED else "build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
    cmdclass={"build_ext": ParallelBuild},
    options={"bdist_wheel": {"py_limited_api": "cp311"}, "build_ext": {"parallel": os.cpu_count()}},
)
