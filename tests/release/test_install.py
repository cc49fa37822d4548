"""What a user gets from pip, in a new virtual environment outside the checkout."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.wheels import ROOT, assert_lean, built, run

SOURCES = {
    "wheel": lambda: built("dist/edgeopf-*.whl", "wheel").as_uri(),
    "sdist": lambda: built("dist/edgeopf-*.tar.gz", "sdist").as_uri(),
    "git": lambda: f"git+file://localhost{ROOT}",  # older pips want a host here
}


def install(python, source, folder):
    run(python, "-m", "venv", "venv", cwd=folder)
    programs = folder / "venv/bin"
    run(programs / "pip", "install", f"edgeopf[hil] @ {source}", cwd=folder)
    home = run(programs / "python", "-c", "import edgeopf; print(edgeopf.__file__)", cwd=folder)
    assert Path(home.stdout.strip()).is_relative_to(folder)
    return programs


def find_python(version):
    """On the PATH or among pyenv's. A shim is on the PATH even if its version is not selected."""
    name = f"python{version}"
    for python in (shutil.which(name), *Path.home().glob(f".pyenv/versions/*/bin/{name}")):
        if python and subprocess.run([python, "-V"], capture_output=True).returncode == 0:
            return python
    pytest.fail(f"install {name}")


def assert_demo_works(programs, folder):
    out = run(programs / "edgeopf", "demo", "--report", "demo.html", cwd=folder).stdout
    assert out.count("optimal") == 2
    assert "<style>" in (folder / "demo.html").read_text()


def test_the_wheel_is_lean():
    assert_lean(built("dist/edgeopf-*.whl", "wheel"))


@pytest.mark.parametrize("source", SOURCES)
def test_the_demo_and_the_bench_run(tmp_path, source):
    programs = install(sys.executable, SOURCES[source](), tmp_path)
    assert_demo_works(programs, tmp_path)
    day = json.loads(run(programs / "edgeopf-hil", "run", "--json", cwd=tmp_path).stdout)
    excess = [day[key]["max_voltage_excess_pu"] for key in ("controlled", "uncontrolled")]
    assert excess[0] <= 0.002 < excess[1]


@pytest.mark.parametrize("version", ["3.12", "3.13"])
def test_the_same_wheel_runs_on_later_pythons(tmp_path, version):
    assert_demo_works(install(find_python(version), SOURCES["wheel"](), tmp_path), tmp_path)
