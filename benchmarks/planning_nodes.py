"""Nodes that plan 96 periods again and again: their memory, and the pace of their control periods.

    python -m benchmarks.planning_nodes [CASE] [--areas AREAS] [--plans N]

The nodes run over TLS on a real Mosquitto, and read their batteries over Modbus. Without a case,
it is case33bw with three batteries. The fleet's clock first stands still, so that no plan follows
the first, and then runs so fast that a plan is due in every fourth control period.
"""

import argparse
import json
import sys
import time
import warnings
from collections import Counter, defaultdict
from itertools import pairwise
from pathlib import Path
from statistics import median

import edgeopf
from benchmarks.soak import memory_mib
from edgeopf.fleet.launch.broker import free_port
from edgeopf.fleet.launch.processes import Launcher
from edgeopf.fleet.monitor.config import read_monitor_config
from edgeopf.fleet.provision import areas
from edgeopf.fleet.provision.deployment import provision
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.node.config.reader import NodeConfig
from edgeopf.plan.field import field_grid
from edgeopf.transport.mqtt import Connection
from edgeopf.transport.topics import Topics
from firmware_sim.devices.battery import BatteryFirmware, Cells
from firmware_sim.devices.controls import Nameplate
from firmware_sim.devices.personalities import BATTERIES
from firmware_sim.devices.servers import Servers
from tests.support import battery_day, days
from tests.support.brokers import Mosquitto

LIMIT_MIB = 40
PERIOD_SECONDS = 1.0
CALM_PERIODS = 20
PATIENCE_SECONDS = 300
DEVICE = '\n[[devices.inverter]]\ngenerator = {}\naddress = "127.0.0.1:{}"\n'


def batteries_of(config: NodeConfig, servers: Servers) -> str:
    """Serve them, and return their part of the config."""
    watts, text = config.base_mva * 1e6, "\n[devices]\nfrozen_periods = 0\n"
    for unit in (g for view in config.views for g in view.generators if g.row in config.batteries):
        limits = unit.p_min, unit.p_max, unit.q_min, unit.q_max, unit.s_max
        capacity = config.batteries[unit.row].energy_max * watts
        plate, cells = Nameplate(*(x * watts for x in limits)), Cells(capacity, capacity / 2)
        firmware = BatteryFirmware("battery", 0, 1, plate, 1, BATTERIES["713"], cells)
        text += DEVICE.format(unit.row, servers.serve([firmware]))
    return text


class Operator:
    def __init__(self, folder: Path, configs: list[NodeConfig]) -> None:
        broker = read_monitor_config(folder / "monitor.toml").broker
        broker = broker._replace(
            cert_file=folder / "operator.crt", key_file=folder / "operator.key"
        )
        self.configs, self.topics = configs, Topics(broker.prefix)
        self.link = Connection(broker, "operator", [self.topics.result("+"), self.topics.plan("+")])
        while not self.link.ready:
            self.link.poll(0.1)

    def tell(self, kind: str, label: str, retain: bool = False, **keys: object) -> None:
        for config in self.configs:
            self.link.publish(self.topics.input(config.name, kind, label), json.dumps(keys), retain)

    def watch(self, periods: int = 0, plans: int = 0) -> tuple[list[float], list[dict]]:
        """The times between the periods' last results, and the first node's plans."""
        ends, counts, found = [], defaultdict(int), []
        deadline = time.monotonic() + PATIENCE_SECONDS
        while len(ends) <= periods or len(found) < plans:
            if time.monotonic() > deadline:
                sys.exit(f"only {len(ends)} periods and {len(found)} plans came")
            for _, payload, replayed in self.link.poll(1):
                own = json.loads(payload)
                if "plan" in own:
                    found += [own] * (own["node"] == self.configs[0].name and not replayed)
                elif own["part"] == own["parts"]:
                    counts[own["round"]] += 1
                    ends += [time.monotonic()] * (counts[own["round"]] == len(self.configs))
        return [b - a for a, b in pairwise(ends)], found


def pace(label: str, gaps: list[float]) -> None:
    print(f"{label}: {len(gaps)} periods of {median(gaps):.3f} s, and at most {max(gaps):.3f} s")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?")
    parser.add_argument("--areas", default="devices", help="as for edgeopf provision")
    parser.add_argument("--plans", type=int, default=10)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    case = edgeopf.load(args.case) if args.case else days.with_storage("case33bw", 3)
    with Launcher() as launcher, Servers() as servers:
        folder, port = launcher.folder / "grid", free_port()
        configs, _ = provision(
            *(field_grid(case, FeederOptions()), folder, f"mqtts://127.0.0.1:{port}"),
            split=areas.parse(args.areas),
            period_seconds=PERIOD_SECONDS,
            timeout_seconds=10.0,
            horizon_hours=24.0,
        )
        paths = {config.name: folder / "nodes" / f"{config.name}.toml" for config in configs}
        for config in configs:
            with paths[config.name].open("a") as file:
                file.write(batteries_of(config, servers))
        with Mosquitto(port, config=folder / "broker" / "mosquitto.conf"):
            operator = Operator(folder, configs)
            nodes = {name: launcher.start_node(path) for name, path in paths.items()}
            operator.watch(periods=2)
            day = {"start": battery_day.MIDNIGHT, "step_minutes": 60}
            for label, values in battery_day.VILLAGE_DAY.items():
                operator.tell("forecast", label, True, **day, values=values * 20)
            operator.tell("clock", "utc", time=battery_day.MIDNIGHT, rate=0)
            operator.watch(periods=10, plans=1)
            pace("without plans", operator.watch(periods=CALM_PERIODS)[0])
            rate = 900 / (4 * PERIOD_SECONDS)
            operator.tell("clock", "utc", time=battery_day.MIDNIGHT, rate=rate)
            gaps, plans = operator.watch(plans=args.plans)
            pace("with plans", gaps)
            peaks = {name: memory_mib(child, "VmHWM") for name, child in nodes.items()}
    statuses = Counter(f"{own['status']} in {own['periods']} periods" for own in plans)
    print(f"plans: {dict(statuses)}; {median(own['solve_seconds'] for own in plans):.1f} s each")
    for config in sorted(configs, key=lambda own: -peaks[own.name])[:4]:
        size = f"{len(config.views)} buses, {len(config.batteries)} batteries"
        print(f"  {config.name} ({size}): at most {peaks[config.name]:.1f} MiB")
    return (
        0 if max(peaks.values()) < LIMIT_MIB and list(statuses) == ["optimal in 96 periods"] else 1
    )


if __name__ == "__main__":
    sys.exit(main())
