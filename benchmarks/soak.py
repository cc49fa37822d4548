"""A node's memory over 1,000 periods, with TLS, a Modbus inverter, feedback and changing sun.

    python -m benchmarks.soak [--method newton|admm] [--periods N]

Three provisioned nodes share a six-bus feeder on a real Mosquitto. The memory is flat if the
last tenth of the run takes no more than the second tenth does, to within a few pages.
"""

import argparse
import json
import math
import sys
import time
from collections import Counter, defaultdict
from pathlib import Path

import psutil

from edgeopf.fleet.launch.broker import free_port
from edgeopf.fleet.launch.processes import Child, Launcher
from edgeopf.fleet.monitor.config import read_monitor_config
from edgeopf.fleet.provision.deployment import provision
from edgeopf.transport.mqtt import Connection
from edgeopf.transport.topics import Topics
from firmware_sim.devices.controls import Nameplate
from firmware_sim.devices.firmware import InverterFirmware
from firmware_sim.devices.servers import Servers
from tests.support import village
from tests.support.brokers import Mosquitto

LIMIT_MIB = 32
FLAT_MIB = 0.25
PERIOD_SECONDS = 0.05
PATIENCE_SECONDS = 60
SOLAR_BUS = 4
IDLE_VM, PATH_IMPEDANCE = 0.99, 0.06 + 0.05j  # a linear plant for that bus, in p.u.
INVERTER = """
[devices]
timeout_seconds = 5

[[devices.inverter]]
generator = 2
address = "127.0.0.1:{port}"
nominal_volts = 400
"""


def memory_mib(child: Child, key: str) -> float:
    status = Path(f"/proc/{child.process.pid}/status").read_text()
    return int(status.partition(f"{key}:")[2].split()[0]) / 1024


def shine(inverter: InverterFirmware, period: int) -> None:
    available = 1e6 * (0.8 + 0.5 * math.sin(period / 40))
    inverter.supply(available, available)
    inverter.advance(1)
    lift = (inverter.output * PATH_IMPEDANCE.conjugate()).real / 1e6
    inverter.measure(inverter.output, IDLE_VM + lift)


def watch(
    folder: Path, nodes: dict[str, Child], inverter: InverterFirmware, periods: int
) -> tuple[dict[str, list[float]], Counter[str]]:
    """Return each node's resident memory after each of its periods, and the results' statuses."""
    broker = read_monitor_config(folder / "monitor.toml").broker
    listener = Connection(broker, "soak", [Topics(broker.prefix).result("+")])
    samples: dict[str, list[float]] = defaultdict(list)
    statuses: Counter[str] = Counter()
    heard = time.monotonic()
    while (done := min(len(samples[name]) for name in nodes)) < periods:
        if time.monotonic() > heard + PATIENCE_SECONDS:
            sys.exit("\n".join(["no result came", *(child.log() for child in nodes.values())]))
        for _, payload, _ in listener.poll(1):
            result, heard = json.loads(payload), time.monotonic()
            samples[result["node"]].append(memory_mib(nodes[result["node"]], "VmRSS"))
            statuses[result["status"]] += 1
            shine(inverter, done)
    listener.close()
    return samples, statuses


def soak(method: str, periods: int) -> bool:
    inverter = InverterFirmware("solar", 1e-3, 1, Nameplate(0, 1.4e6, -3e5, 3e5, 1.5e6), 1.0)
    shine(inverter, 0)
    with Launcher() as launcher, Servers() as servers:
        folder, port = launcher.folder / "grid", free_port()
        options = {"method": method, "period_seconds": PERIOD_SECONDS, "timeout_seconds": 10.0}
        configs, _ = provision(
            village.grid(), folder, f"mqtts://127.0.0.1:{port}", split=3, **options
        )
        paths = {config.name: folder / "nodes" / f"{config.name}.toml" for config in configs}
        solar = next(c.name for c in configs if any(view.id == SOLAR_BUS for view in c.views))
        with paths[solar].open("a") as file:
            file.write(INVERTER.format(port=servers.serve([inverter])))
        with Mosquitto(port, config=folder / "broker" / "mosquitto.conf"):
            nodes = {name: launcher.start_node(path) for name, path in paths.items()}
            samples, statuses = watch(folder, nodes, inverter, periods)
            print(f"{method}: {periods} periods; results: {dict(statuses)}")
            passed = inverter.commanded and statuses["optimal"] >= 0.99 * statuses.total()
            for name, child in nodes.items():
                label = f"{name} (TLS{', Modbus' * (name == solar)})"
                passed &= report(label, child, samples[name][:periods])
    return passed


def report(label: str, child: Child, samples: list[float]) -> bool:
    tenth, peak = len(samples) // 10, memory_mib(child, "VmHWM")
    early, late = max(samples[tenth : 2 * tenth]), max(samples[-tenth:])
    maps = psutil.Process(child.process.pid).memory_maps()
    heavy = any("numpy" in entry.path or "scipy" in entry.path for entry in maps)
    print(
        f"  {label:22} early {early:.2f} MiB, late {late:.2f}, peak {peak:.2f};"
        f" numpy or scipy: {'loaded' if heavy else 'no'}"
    )
    return peak < LIMIT_MIB and late - early <= FLAT_MIB and not heavy


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", choices=village.METHODS)
    parser.add_argument("--periods", type=int, default=1000)
    args = parser.parse_args()
    methods = [args.method] if args.method else village.METHODS
    passed = [soak(method, args.periods) for method in methods]
    print(f"flat and under {LIMIT_MIB} MiB: {'yes' if all(passed) else 'NO'}")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
