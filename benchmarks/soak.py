"""A node's memory over 1,000 periods, with TLS, a Modbus inverter, feedback and changing sun.

    python -m benchmarks.soak [--method newton|admm] [--periods N] [--by-phase]

Three provisioned nodes share a six-bus feeder on a real Mosquitto. With `--by-phase` one of them
has 100 three-phase buses, each with a load on every phase. The memory is flat if the
last tenth of the run takes no more than the second tenth does, to within a few pages.
"""

import argparse
import json
import math
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import psutil

from edgeopf.fleet.launch.broker import free_port
from edgeopf.fleet.launch.processes import Child, Launcher
from edgeopf.fleet.monitor.config import read_monitor_config
from edgeopf.fleet.provision.deployment import provision
from edgeopf.formats import load
from edgeopf.grid import Grid
from edgeopf.solver import prepare
from edgeopf.transport.mqtt import Connection
from edgeopf.transport.topics import Topics
from edgeopf.view import Settings
from firmware_sim.devices.controls import Nameplate
from firmware_sim.devices.firmware import InverterFirmware
from firmware_sim.devices.servers import Servers
from tests.support import village
from tests.support.brokers import Mosquitto

LIMIT_MIB, LIMIT_BY_PHASE_MIB = 32, 40
AREA_BUSES = 100
FLAT_MIB = 0.25
PERIOD_SECONDS = 0.05
PATIENCE_SECONDS = 60
SOLAR_ROW = 2
INVERTER = """
[devices]
timeout_seconds = 5

[[devices.inverter]]
generator = 2
address = "127.0.0.1:{port}"
nominal_volts = 400
"""


class Site(NamedTuple):
    """A grid, and a linear plant for its solar bus."""

    grid: Grid
    areas: int | Path
    idle_vm: float
    lift: complex  # p.u. of voltage for each MW, and as its imaginary part for each Mvar


def three_phase_site(folder: Path) -> Site:
    lines = [
        "New Circuit.long bus1=b0 basekv=12.47 pu=1.03",
        "New LineCode.wire nphases=3 units=km r1=0.3 x1=0.4 r0=0.7 x0=1.3 c1=9 c0=4",
    ]
    hosts, last = ["bus,node", "b0,head"], AREA_BUSES + 1
    for k in range(1, last + 1):
        parent = k - 1 if k % 5 else k // 2
        lines.append(f"New Line.l{k} bus1=b{parent} bus2=b{k} linecode=wire length={0.3 + k / 1e3}")
        lines += [
            f"New Load.d{k}_{n} bus1=b{k}.{n} phases=1 kV=7.2 kW={5 + (k + n) % 3} vmaxpu=1.1"
            for n in (1, 2, 3)
        ]
        hosts.append(f"b{k},{'tail' if k == last else 'area'}")
    solar = "kV=12.47 Pmpp=1400 kVA=1500 kvarMax=300 kvarMaxAbs=300"
    lines += [f"New PVSystem.sun bus1=b{AREA_BUSES} {solar}", "Set VoltageBases=[12.47]", "CalcV"]
    (folder / "long.dss").write_text("\n".join(lines))
    (folder / "hosts.csv").write_text("\n".join(hosts))
    grid = prepare(load(folder / "long.dss"), Settings())

    def vm(power: complex) -> float:
        p, q = power.real / grid.base_mva, power.imag / grid.base_mva
        views = list(grid.views)
        (unit,) = views[AREA_BUSES].generators
        fixed = unit._replace(p_min=p, p_max=p, q_min=q, q_max=q)
        views[AREA_BUSES] = views[AREA_BUSES]._replace(generators=(fixed,))
        return village.optimum(views)[views[AREA_BUSES].id].vm

    return Site(grid, folder / "hosts.csv", vm(0), complex(vm(1) - vm(0), vm(1 + 1j) - vm(1)))


def memory_mib(child: Child, key: str) -> float:
    status = Path(f"/proc/{child.process.pid}/status").read_text()
    return int(status.partition(f"{key}:")[2].split()[0]) / 1024


def shine(site: Site, inverter: InverterFirmware, period: int) -> None:
    available = 1e6 * (0.8 + 0.5 * math.sin(period / 40))
    inverter.supply(available, available)
    inverter.advance(1)
    lift = (inverter.output * site.lift.conjugate()).real / 1e6
    inverter.measure(inverter.output, site.idle_vm + lift)


def watch(
    folder: Path, nodes: dict[str, Child], shine: Callable[[int], None], periods: int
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
            if result["part"] < result["parts"]:
                continue
            samples[result["node"]].append(memory_mib(nodes[result["node"]], "VmRSS"))
            statuses[result["status"]] += 1
            shine(done)
    listener.close()
    return samples, statuses


def soak(method: str, periods: int, by_phase: bool) -> bool:
    inverter = InverterFirmware("solar", 1e-3, 1, Nameplate(0, 1.4e6, -3e5, 3e5, 1.5e6), 1.0)
    with Launcher() as launcher, Servers() as servers:
        site = (
            three_phase_site(launcher.folder)
            if by_phase
            else Site(village.grid(), 3, 0.99, 0.06 + 0.05j)
        )
        shine(site, inverter, 0)
        folder, port = launcher.folder / "grid", free_port()
        options = {"method": method, "period_seconds": PERIOD_SECONDS, "timeout_seconds": 10.0}
        configs, _ = provision(
            site.grid, folder, f"mqtts://127.0.0.1:{port}", split=site.areas, **options
        )
        paths = {config.name: folder / "nodes" / f"{config.name}.toml" for config in configs}
        solar = next(
            c.name
            for c in configs
            if any(g.row == SOLAR_ROW for v in c.views for g in v.generators)
        )
        with paths[solar].open("a") as file:
            file.write(INVERTER.format(port=servers.serve([inverter])))
        with Mosquitto(port, config=folder / "broker" / "mosquitto.conf"):
            nodes = {name: launcher.start_node(path) for name, path in paths.items()}
            samples, statuses = watch(folder, nodes, partial(shine, site, inverter), periods)
            print(f"{method}: {periods} periods; results: {dict(statuses)}")
            passed = inverter.commanded and statuses["optimal"] >= 0.99 * statuses.total()
            for name, child in nodes.items():
                limit = LIMIT_BY_PHASE_MIB if by_phase and name == solar else LIMIT_MIB
                label = f"{name} (TLS{', Modbus' * (name == solar)})"
                passed &= report(label, child, samples[name][:periods], limit)
    return passed


def report(label: str, child: Child, samples: list[float], limit: int) -> bool:
    tenth, peak = len(samples) // 10, memory_mib(child, "VmHWM")
    early, late = max(samples[tenth : 2 * tenth]), max(samples[-tenth:])
    maps = psutil.Process(child.process.pid).memory_maps()
    heavy = any("numpy" in entry.path or "scipy" in entry.path for entry in maps)
    print(
        f"  {label:22} early {early:.2f} MiB, late {late:.2f}, peak {peak:.2f};"
        f" numpy or scipy: {'loaded' if heavy else 'no'}"
    )
    return peak < limit and late - early <= FLAT_MIB and not heavy


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", choices=village.METHODS)
    parser.add_argument("--periods", type=int, default=1000)
    parser.add_argument("--by-phase", action="store_true")
    args = parser.parse_args()
    methods = [args.method] if args.method else ["newton"] if args.by_phase else village.METHODS
    passed = [soak(method, args.periods, args.by_phase) for method in methods]
    print(f"flat and under the limit: {'yes' if all(passed) else 'NO'}")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
