"""Provision a case, run a node for each bus over TLS, and compare with the in-process optimum.

python -m benchmarks.deployment [CASE]
"""

import argparse
from pathlib import Path

import edgeopf
from edgeopf.demo import FEEDER
from edgeopf.fleet.launch.processes import Launcher
from edgeopf.fleet.monitor.config import read_monitor_config
from edgeopf.fleet.monitor.listener import Monitor
from edgeopf.fleet.provision.deployment import provision
from edgeopf.grid import Grid, build
from edgeopf.result import Result
from tests.support.brokers import Mosquitto

TOLERANCES = {"newton": 1e-6, "admm": 1e-3}


def deploy(grid: Grid, method: str) -> Result:
    """Return the first dispatch that all nodes complete."""
    with Launcher() as launcher:
        site = launcher.folder / "site"
        broker = Mosquitto(config=site / "broker/mosquitto.conf")
        # All nodes share this machine's cores, so they get longer than usual to answer.
        provision(grid, site, f"mqtts://localhost:{broker.port}", method=method, timeout_seconds=20)
        with broker, Monitor(read_monitor_config(site / "monitor.toml")) as monitor:
            for config in site.glob("nodes/*.toml"):
                launcher.start_node(config)
            return monitor.next_dispatch().result


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", type=Path, default=FEEDER)
    case = edgeopf.load(parser.parse_args().case)
    optimum, passed = edgeopf.solve(case), True
    for method, tolerance in TOLERANCES.items():
        result = deploy(build(case), method)
        gap = abs(result.objective / optimum.objective - 1)
        apart = max(abs(a.vm - b.vm) for a, b in zip(result.buses, optimum.buses, strict=True))
        print(
            f"{result.name}, {len(result.buses)} nodes, {method}: {result.status} after "
            f"{result.iterations} iterations; from the optimum {gap:.1e} in cost "
            f"and {apart:.1e} p.u. in voltage",
            flush=True,
        )
        passed &= result.status == "optimal" and gap <= tolerance
    return 0 if passed else 1


if __name__ == "__main__":
    raise SystemExit(main())
