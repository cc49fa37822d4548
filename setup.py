"""Build the compiled core: one abi3 extension for each .pyx file.

EDGEOPF_CHECKED=1 turns on bounds checks and keeps the debugging symbols.
"""

import os
import sys
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CHECKED = os.environ.get("EDGEOPF_CHECKED") == "1"

# Both ends of a line must round alike on any processor, so nothing is fused unasked.
FLAGS = ["-std=c11", "-O3", "-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden"]
FLAGS += ["-fno-wrapv"]  # Python asks for wrapping integers, which keeps loops from unrolling
FLAGS += ["-g" if CHECKED else "-g0", "-Wno-unused-function"]  # Cython writes spare converters
STRIP = ["-s"] if sys.platform == "linux" and not CHECKED else []

# pymodbus changes its interface in minor releases, and some cannot be imported without pyserial.
NODE_NEEDS = ["paho-mqtt>=2.1,<3", "pymodbus>=3.16,<3.17", "pyserial>=3.5"]
SOLVE_NEEDS = ["numpy>=2.0", "scipy>=1.13", "amqtt>=0.12,<0.13", "tomlkit>=0.13"]
WORKSTATION_NEEDS = [
    "cryptography>=43; platform_machine != 'aarch64'",
    "cryptography<49; sys_platform == 'darwin' and platform_machine == 'x86_64'",  # its last wheels
    "power-grid-model>=1.12; platform_machine != 'aarch64'",
    "pysunspec2>=1.3; platform_machine != 'aarch64'",
]


def dependencies() -> list[str]:
    """numpy and scipy have no wheels for 32-bit ARM, which so gets what a node needs and no more.

    No marker can choose this: a 32-bit system on a 64-bit kernel calls itself aarch64.
    """
    target = sysconfig.get_platform()  # a cross-build sets it
    if target.startswith("linux-arm") or (target == "linux-aarch64" and sys.maxsize < 2**32):
        return NODE_NEEDS
    return [*NODE_NEEDS, *SOLVE_NEEDS, *WORKSTATION_NEEDS]


class BuildWithKernels(build_ext):
    """Compiles csrc/ once into an archive, from which each extension links what it calls."""

    def build_extensions(self) -> None:
        sources = sorted(map(str, Path("csrc").rglob("*.c")))
        objects = self.compiler.compile(sources, self.build_temp, None, ["csrc"], False, [], FLAGS)
        archive = self.compiler.library_filename("kernels", output_dir=self.build_temp)
        Path(archive).unlink(missing_ok=True)
        self.compiler.create_static_lib(objects, "kernels", self.build_temp)
        for extension in self.extensions:
            extension.extra_objects = [archive]
            extension.depends.append(archive)
        super().build_extensions()


extensions = [
    Extension(
        ".".join(path.with_suffix("").parts),
        [str(path)],
        include_dirs=["csrc"],
        libraries=["m"],
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        py_limited_api=True,
        extra_compile_args=FLAGS,
        extra_link_args=STRIP,
    )
    for path in sorted(Path("edgeopf").rglob("*.pyx"))
]

setup(
    install_requires=dependencies(),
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
    cmdclass={"build_ext": BuildWithKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}, "build_ext": {"parallel": os.cpu_count()}},
)
