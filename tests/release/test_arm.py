"""The ARM wheels, installed and run by Debian's ARM CPython under qemu-user."""

import compileall
import json
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import edgeopf
from edgeopf.demo import FEEDER
from edgeopf.fleet.launch.broker import Mosquitto
from edgeopf.fleet.launch.processes import Launcher
from tests.support import estate
from tests.support.brokers import Tap, terminate
from tests.support.feeders import write_feeder
from tests.support.wheels import ROOT, assert_lean, built, run

# The processors of the Raspberry Pi 3 and 2.
EMULATORS = {"aarch64": ("qemu-aarch64", "cortex-a53"), "armv7l": ("qemu-arm", "cortex-a7")}
# A Pi 4 or 5 boots a 64-bit kernel under a 32-bit system too, so pip is told that in either case.
PIP = """
import os, runpy
real = os.uname()
os.uname = lambda: os.uname_result((*real[:4], "aarch64"))
runpy.run_module("pip", run_name="__main__")
"""
MACHINES = pytest.mark.parametrize("machine", EMULATORS)


def wheel_for(machine):
    return built(f"wheelhouse/edgeopf-*_{machine}.whl", "wheels-arm")


def download_dependencies(folder):
    """Fetch aarch64's, which include all that armv7l needs. An emulated pip would take minutes."""
    platforms = [f"--platform=manylinux_2_{minor}_aarch64" for minor in range(17, 37)]
    target = [*platforms, "--platform=manylinux2014_aarch64", "--python-version=3.11"]
    pip = [sys.executable, "-m", "pip", "download", "--only-binary=:all:"]
    run(*pip, *target, wheel_for("aarch64"), cwd=folder)
    return folder


class Device:
    """A virtual environment of an emulated machine, with the wheel installed by its own pip."""

    def __init__(self, machine, folder, downloads):
        emulator, processor = EMULATORS[machine]
        assert shutil.which(emulator), "install qemu-user"
        self.folder = folder
        self.wheel = wheel_for(machine)
        root = ROOT / "build/arm" / machine
        emulated = [emulator, "-cpu", processor, "-L", root, "-U", "PYTHONPATH"]
        # Debian's pip serves it, as ensurepip would start a program that only qemu can run.
        venv = ["-m", "venv", "--without-pip", "--system-site-packages", folder / "venv"]
        run(*emulated, root / "usr/bin/python3", *venv, cwd=folder)
        self.python = [*emulated, folder / "venv/bin/python"]
        self.command = [*self.python, folder / "venv/bin/edgeopf"]
        (packages,) = folder.glob("venv/lib/*/site-packages")
        for name in ("numpy", "scipy"):  # too large to unpack under emulation; pip finds them there
            for large in downloads.glob(f"{name}-*_{machine}.whl"):
                shutil.unpack_archive(large, packages, "zip")
        options = ["--no-index", "--find-links", downloads, "--only-binary=:all:", "--no-compile"]
        run(*self.python, "-c", PIP, "--isolated", "install", *options, self.wheel, cwd=folder)
        for name in ("edgeopf", "paho"):
            compileall.compile_dir(packages / name, quiet=1)  # natively, which is much faster

    def edgeopf(self, *words, status=0):
        return run(*self.command, *words, cwd=self.folder, status=status)


@pytest.fixture(scope="module")
def devices(tmp_path_factory):
    downloads = download_dependencies(tmp_path_factory.mktemp("downloads"))
    with ThreadPoolExecutor() as pool:
        jobs = {m: pool.submit(Device, m, tmp_path_factory.mktemp(m), downloads) for m in EMULATORS}
    return {machine: job.result() for machine, job in jobs.items()}


def native(*words):
    return run(sys.executable, "-m", "edgeopf", *words, cwd=ROOT)


@MACHINES
def test_the_wheel_is_lean(devices, machine):
    assert_lean(devices[machine].wheel)


@MACHINES
def test_the_kernels_agree_with_this_machines(devices, machine):
    words = "bench", "--json", "--seconds", "0"
    there = json.loads(devices[machine].edgeopf(*words).stdout)
    here = json.loads(native(*words).stdout)
    assert there["machine"] == machine
    for method, tolerance in (("newton", 1e-7), ("admm", 1e-3)):
        cost = here["methods"][method]["cost"]
        assert there["methods"][method]["cost"] == pytest.approx(cost, rel=tolerance)


def test_armv7l_gets_the_light_install_on_a_64_bit_kernel(devices):
    device = devices["armv7l"]
    installed = {path.name.partition("-")[0] for path in device.folder.rglob("*.dist-info")}
    assert installed == {"edgeopf", "paho_mqtt", "pymodbus", "pyserial"}
    assert "pip install 'edgeopf[solve]'" in device.edgeopf("solve", FEEDER, status=2).stderr


def dispatch(devices, folder, case, hosts, *options, inputs=()):
    """Run a node on each kind of machine. `hosts` gives each bus to one of them, or to `native`."""
    commands = {machine: device.command for machine, device in devices.items()}
    commands["native"] = [sys.executable, "-m", "edgeopf"]
    site, areas = folder / "site", folder / "areas.csv"
    areas.write_text("\n".join(f"{bus},{name}" for bus, name in hosts.items()))
    with Mosquitto() as broker, Tap(broker, "none") as operator, Launcher() as launcher:
        options += "--broker", broker.url, "--insecure", "--areas", areas
        native("provision", case, site, *options, "--period", "2", "--timeout", "60")
        for topic, keys in inputs:
            operator.publish(f"edgeopf/input/{topic}", json.dumps(keys), retain=True)
        nodes = [
            launcher.start(name, [*command, "node", site / f"nodes/{name}.toml"])
            for name, command in commands.items()
        ]
        once = ["--once", "--json", "--timeout", "300"]
        result = json.loads(native("monitor", site / "monitor.toml", *once).stdout)
        assert [terminate(node) for node in nodes] == [0, 0, 0]
    return result


@pytest.mark.parametrize(("method", "tolerance"), [("newton", 1e-6), ("admm", 1e-3)])
def test_a_mixed_fleet_reaches_the_optimum(devices, tmp_path, method, tolerance):
    """The feeder is a ring, so each kind of machine shares a line with both others."""
    case = write_feeder(tmp_path / "ring.m", buses=6, meshed=True)
    hosts = dict(enumerate(sorted([*devices, "native"] * 2), start=1))
    result = dispatch(devices, tmp_path, case, hosts, "--method", method)
    assert (result["status"], result["method"], len(result["buses"])) == ("optimal", method, 6)
    assert result["objective"] == pytest.approx(edgeopf.solve(case).objective, rel=tolerance)


def test_a_mixed_fleet_solves_an_unbalanced_feeder(devices, tmp_path):
    """The two ARM nodes share the regulator, and each works out its line at the new tap."""
    grid, expected = estate.grid(), estate.optimum("Transformer.regulator.tap=0.99375")
    hosts = dict.fromkeys(grid.bus_names.values(), "aarch64")
    hosts |= dict.fromkeys(["grid", "station", "cross", "mill"], "armv7l")
    hosts |= dict.fromkeys(["marsh", "ridge", "summit"], "native")
    options = [f"--{key.replace('_', '-')}={value}" for key, value in estate.OPTIONS.items()]
    tap = f"armv7l/regulator/{estate.row(grid.regulators, 'Transformer.regulator')}", {"step": -1}
    result = dispatch(devices, tmp_path, estate.write(tmp_path), hosts, *options, inputs=[tap])
    assert result["status"] == "optimal"
    assert result["objective"] == pytest.approx(expected.objective, rel=1e-6)
