"""The ARM wheels, installed and run by Debian's ARM CPython under qemu-user."""

import json
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import edgeopf
from edgeopf.demo import FEEDER
from edgeopf.fleet.broker import Mosquitto
from edgeopf.fleet.processes import Launcher
from tests.support.feeders import write_feeder
from tests.support.wheels import ROOT, assert_lean, built, run

# The processors of the Raspberry Pi 3 and 2.
EMULATORS = {"aarch64": ("qemu-aarch64", "cortex-a53"), "armv7l": ("qemu-arm", "cortex-a7")}
MACHINES = pytest.mark.parametrize("machine", EMULATORS)


class Device:
    """A virtual environment of an emulated machine, with the wheel installed by its own pip."""

    def __init__(self, machine, folder):
        emulator, processor = EMULATORS[machine]
        assert shutil.which(emulator), "install qemu-user"
        self.folder = folder
        self.wheel = built(f"wheelhouse/edgeopf-*_{machine}.whl", "wheels-arm")
        root = ROOT / "build/arm" / machine
        emulated = [emulator, "-cpu", processor, "-L", root, "-U", "PYTHONPATH"]
        # Debian's pip serves it, as ensurepip would start a program that only qemu can run.
        venv = ["-m", "venv", "--without-pip", "--system-site-packages", folder / "venv"]
        run(*emulated, root / "usr/bin/python3", *venv, cwd=folder)
        self.python = [*emulated, folder / "venv/bin/python"]
        self.command = [*self.python, folder / "venv/bin/edgeopf"]
        install = ["install", "--only-binary", ":all:", "--no-compile", self.wheel]
        run(*self.python, "-m", "pip", "--disable-pip-version-check", *install, cwd=folder)

    def edgeopf(self, *words, status=0):
        return run(*self.command, *words, cwd=self.folder, status=status)


@pytest.fixture(scope="module")
def devices(tmp_path_factory):
    folders = [tmp_path_factory.mktemp(machine) for machine in EMULATORS]
    with ThreadPoolExecutor() as pool:
        return dict(zip(EMULATORS, pool.map(Device, EMULATORS, folders), strict=True))


def native(*words, cwd):
    return run(sys.executable, "-m", "edgeopf", *words, cwd=cwd)


@MACHINES
def test_the_wheel_is_lean(devices, machine):
    assert_lean(devices[machine].wheel)


@MACHINES
def test_the_kernels_agree_with_this_machines(devices, machine, tmp_path):
    words = "bench", "--json", "--seconds", "0"
    there = json.loads(devices[machine].edgeopf(*words).stdout)
    here = json.loads(native(*words, cwd=tmp_path).stdout)
    assert there["machine"] == machine
    for method, tolerance in (("newton", 1e-7), ("admm", 1e-4)):
        cost = here["methods"][method]["cost"]
        assert there["methods"][method]["cost"] == pytest.approx(cost, rel=tolerance)


def test_armv7l_gets_the_light_install(devices):
    device = devices["armv7l"]
    installed = {path.name.partition("-")[0] for path in device.folder.rglob("*.dist-info")}
    assert installed == {"edgeopf", "paho_mqtt", "pymodbus"}
    assert "pip install 'edgeopf[solve]'" in device.edgeopf("solve", FEEDER, status=2).stderr


def test_aarch64_solves_a_case(devices):
    result = json.loads(devices["aarch64"].edgeopf("solve", FEEDER, "--json").stdout)
    assert result["objective"] == pytest.approx(edgeopf.solve(FEEDER).objective, rel=1e-7)


@pytest.mark.parametrize(("method", "tolerance"), [("newton", 1e-6), ("admm", 1e-3)])
def test_a_mixed_fleet_reaches_the_optimum(devices, tmp_path, method, tolerance):
    """The feeder is a ring, so each kind of machine shares a line with both others."""
    case = write_feeder(tmp_path / "ring.m", buses=6, meshed=True)
    commands = {machine: device.command for machine, device in devices.items()}
    commands["native"] = [sys.executable, "-m", "edgeopf"]
    rows = (f"{bus},{name}" for bus, name in enumerate(sorted([*commands] * 2), start=1))
    (tmp_path / "areas.csv").write_text("\n".join(["bus,node", *rows]))
    with Mosquitto() as broker, Launcher() as launcher:
        options = ["--broker", broker.url, "--insecure", "--areas", "areas.csv", "--method", method]
        timing = ["--period", "2", "--timeout", "60"]
        native("provision", case, "site", *options, *timing, cwd=tmp_path)
        nodes = [
            launcher.start(name, [*command, "node", tmp_path / f"site/nodes/{name}.toml"])
            for name, command in commands.items()
        ]
        once = ["--once", "--json", "--timeout", "300"]
        result = json.loads(native("monitor", "site/monitor.toml", *once, cwd=tmp_path).stdout)
        assert [node.stop(60) for node in nodes] == [0, 0, 0]
    assert (result["status"], result["method"], len(result["buses"])) == ("optimal", method, 6)
    assert result["objective"] == pytest.approx(edgeopf.solve(case).objective, rel=tolerance)
