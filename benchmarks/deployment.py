"""Provision a case, run its nodes over TLS, and compare with the in-process optimum.

python -m benchmarks.deployment [CASE] [--areas AREAS] [--out RESULT.json]

An OpenDSS feeder's set-points are also replayed in OpenDSS.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import psutil

import edgeopf
from edgeopf.demo import FEEDER
from edgeopf.fleet.launch.processes import Launcher, python_command
from edgeopf.report.phase_facts import levels
from edgeopf.result import Result
from tests.support import opendss
from tests.support.brokers import Mosquitto

TOLERANCES = {"newton": 1e-6, "admm": 1e-3}
REPLAY_TOLERANCE = 1e-5  # p.u.


def deploy(case: Path, method: str, areas: str, out: Path) -> str:
    """Save the first dispatch that all nodes complete, and say what the fleet was like."""
    with Launcher() as launcher:
        site = launcher.folder / "site"
        broker = Mosquitto(config=site / "broker/mosquitto.conf")
        options = ["--broker", f"mqtts://localhost:{broker.port}", "--areas", areas]
        # All nodes share this machine's cores, so they get longer than usual to answer.
        options += ["--method", method, "--timeout", "30"]
        provision = python_command("edgeopf", "provision", case, site, *options)
        subprocess.run(provision, check=True, stdout=subprocess.DEVNULL)
        with broker, out.open("w") as file:
            began = time.monotonic()
            nodes = [launcher.start_node(config) for config in site.glob("nodes/*.toml")]
            once = ["--once", "--json", "--timeout", "600"]
            monitor = python_command("edgeopf", "monitor", site / "monitor.toml", *once)
            if subprocess.run(monitor, stdout=file).returncode > 1:
                raise SystemExit(1)
            largest = max(psutil.Process(node.process.pid).memory_info().rss for node in nodes)
            seconds = time.monotonic() - began
    return (
        f"{len(nodes)} nodes of up to {largest / 2**20:.1f} MiB, {seconds:.0f} s from their start"
    )


def voltages(result: Result) -> list[float]:
    if result.has_phases:
        return [vm for bus in result.buses for _, vm in levels(bus)]
    return [bus.vm for bus in result.buses]


def replayed(result: Result, case: Path, folder: Path) -> float:
    """The farthest that a voltage in OpenDSS lies from the result's, at its set-points."""
    edgeopf.write_result(result, case, folder / "edits.dss")
    return float(opendss.worst_gap(result, opendss.settled(case, folder / "edits.dss")))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", type=Path, default=FEEDER)
    parser.add_argument("--areas", default="buses", help="as for edgeopf provision")
    parser.add_argument("--out", type=Path, help="keep the last method's result")
    args = parser.parse_args()
    case, passed = args.case.resolve(), True
    optimum = edgeopf.solve(case)
    for method in ["newton"] if optimum.has_phases else TOLERANCES:
        with tempfile.TemporaryDirectory() as folder:
            out = args.out or Path(folder, "result.json")
            fleet, result = deploy(case, method, args.areas, out), Result.read(out)
            gap = abs(result.objective / optimum.objective - 1)
            pairs = zip(voltages(result), voltages(optimum), strict=True)
            print(
                f"{result.name}, {method}, {fleet}: {result.status}; from the optimum "
                f"{gap:.1e} in cost and {max(abs(a - b) for a, b in pairs):.1e} p.u. in voltage",
                flush=True,
            )
            passed &= result.status == "optimal" and gap <= TOLERANCES[method]
            if result.has_phases:
                apart = replayed(result, case, Path(folder))
                print(f"OpenDSS's voltages at these set-points are within {apart:.1e} p.u.")
                passed &= apart <= REPLAY_TOLERANCE
    return 0 if passed else 1


if __name__ == "__main__":
    raise SystemExit(main())
