"""Upgrade a running fleet node by node, and check all that it calls optimal on the way.

python -m benchmarks.upgrade [--revision COMMIT]

The earlier release is built from this clone's history. It provisions the demo feeder on four nodes
over TLS. A load changes at each stage, so that no earlier optimum can pass for the present one.
"""

import argparse
import json
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import edgeopf
from edgeopf.demo import FEEDER
from edgeopf.fleet.launch.processes import Child, Launcher, python_command
from edgeopf.fleet.monitor.config import read_monitor_config
from edgeopf.grid import Case
from edgeopf.grid.columns import Bus
from edgeopf.transport.mqtt import tls_context
from tests.support.brokers import Mosquitto, Tap, terminate, wait_until
from tests.support.wheels import ROOT

FIRST_RELEASE = "d26b2dc"
NODES, ROUNDS = 4, 8  # of each node, that are watched at each stage
LOADED_BUS, TOLERANCE = 2, 1e-5


def build(revision: str, folder: Path) -> list[str]:
    """Return the command that runs that revision's edgeopf."""
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    setup = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"]
    subprocess.run(setup, cwd=folder, check=True, capture_output=True)
    return ["env", f"PYTHONPATH={folder}", *python_command("edgeopf")]


def optimum(load_mw: float) -> dict[int, float]:
    case = edgeopf.load(FEEDER)
    assert isinstance(case, Case)
    case.bus[case.bus[:, Bus.BUS_I] == LOADED_BUS, Bus.PD] = load_mw
    return {bus.id: bus.vm for bus in edgeopf.solve(case).buses}


class Fleet:
    def __init__(self, launcher: Launcher, site: Path, operator: Tap) -> None:
        self.launcher, self.site, self.operator = launcher, site, operator
        self.buses = read_monitor_config(site / "monitor.toml").buses
        self.nodes: dict[str, Child] = {}

    def start(self, name: str, command: list[str]) -> None:
        if name in self.nodes:
            terminate(self.nodes[name])
        config = self.site / f"nodes/{name}.toml"
        self.nodes[name] = self.launcher.start(name, [*command, "node", config])

    def watch(self, load_mw: float) -> list[dict[str, Any]]:
        """Change the load, and return the nodes' results from their second round on."""
        host = next(name for name, buses in self.buses.items() if LOADED_BUS in buses)
        topic = f"edgeopf/input/{host}/bus/{LOADED_BUS}"
        self.operator.publish(topic, json.dumps({"load_mw": load_mw}), retain=True)
        since = len(self.operator.messages)

        def results(name: str) -> list[bytes]:
            heard = self.operator.messages[since:]
            return [payload for topic, payload in heard if topic == f"edgeopf/result/{name}"]

        wait_until(lambda: all(len(results(name)) > ROUNDS for name in self.nodes), "results")
        return [json.loads(payload) for name in self.nodes for payload in results(name)[1:]]

    def monitor(self, command: list[str], seconds: int) -> int:
        once = ["monitor", str(self.site / "monitor.toml"), "--once", "--timeout", str(seconds)]
        return subprocess.run([*command, *once], capture_output=True).returncode


def judge(fleet: Fleet, upgraded: int, releases: list[list[str]]) -> bool:
    load_mw, mixed = 0.3 + 0.4 * upgraded, 0 < upgraded < NODES
    expected = optimum(load_mw)
    buses = [bus for result in fleet.watch(load_mw) for bus in result["buses"]]
    optimal = [bus for bus in buses if bus["status"] == "optimal"]
    wrong = sum(abs(bus["vm"] - expected[bus["id"]]) > TOLERANCE for bus in optimal)
    statuses = [fleet.monitor(command, 5 if mixed else 60) for command in releases]
    logs = "".join(node.log() for node in fleet.nodes.values())
    said = sorted(
        set(re.findall(r"(?:a frame of version|the link's version).*?(?=$|: )", logs, re.M))
    )
    print(
        f"{upgraded} of {NODES} upgraded: {len(optimal)} of {len(buses)} buses' results optimal, "
        f"{wrong} of them wrong; the earlier and the later monitor exit with {statuses}"
    )
    if mixed:
        print("".join(f"    logged: {line}\n" for line in said), end="", flush=True)
        return not wrong and all(statuses) and any(edgeopf.__version__ in line for line in said)
    return not wrong and not any(statuses)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--revision", default=FIRST_RELEASE, help="of the earlier release")
    with Launcher() as launcher:
        old = build(parser.parse_args().revision, launcher.folder / "old")
        new, site = python_command("edgeopf"), launcher.folder / "site"
        subprocess.run([*old, "--version"], check=True)
        broker = Mosquitto(config=site / "broker/mosquitto.conf")
        options = ["--broker", f"mqtts://localhost:{broker.port}", "--areas", str(NODES)]
        options += ["--period", "1"]
        subprocess.run([*old, "provision", FEEDER, site, *options], check=True)
        login = read_monitor_config(site / "monitor.toml").broker
        login = login._replace(cert_file=site / "operator.crt", key_file=site / "operator.key")
        context = tls_context(login)
        context.check_hostname = False  # a tap connects by address
        with broker, Tap(broker, tls=context) as operator:
            fleet = Fleet(launcher, site, operator)
            for name in fleet.buses:
                fleet.start(name, old)
            passed = judge(fleet, 0, [old, new])
            for upgraded, name in enumerate(fleet.buses, start=1):
                fleet.start(name, new)
                passed &= judge(fleet, upgraded, [old, new])
    return 0 if passed else 1


if __name__ == "__main__":
    raise SystemExit(main())
