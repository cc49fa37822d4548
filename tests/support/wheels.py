"""The built distributions, and how to run what is installed from them."""

import os
import subprocess
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
MAX_WHEEL_BYTES = 2_000_000


def built(pattern, target):
    """The one file under the checkout that matches."""
    found = list(ROOT.glob(pattern))
    assert len(found) == 1, f"expected one {pattern}, not {len(found)}: run `make {target}`"
    return found[0]


def assert_lean(wheel):
    """A wheel is small, has every extension as abi3, and holds no C or Cython source."""
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert "-cp311-abi3-" in wheel.name
    assert wheel.stat().st_size < MAX_WHEEL_BYTES
    assert not [name for name in names if name.endswith((".c", ".h", ".pyx", ".pxd", ".pxi"))]
    sources = ROOT.glob("edgeopf/**/*.pyx")
    expected = {str(path.relative_to(ROOT).with_suffix(".abi3.so")) for path in sources}
    assert {name for name in names if name.endswith(".so")} == expected


def run(*command, cwd, status=0):
    """Run a command that cannot see the checkout, and check its exit status."""
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    done = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=1200
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done
