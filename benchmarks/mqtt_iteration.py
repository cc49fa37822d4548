"""The cost of an iteration over MQTT, against a bare paho exchange of the same messages.

    python -m benchmarks.mqtt_iteration [CASE] [--iterations N] [--repeats N]

The peer has the same processes, topics and Mosquitto. It replays the agents' recorded messages,
each after the one that caused it, with no agent, framing, checksum or acknowledgement.
"""

import argparse
import pickle
import statistics
import sys
import time
from collections import defaultdict, deque
from pathlib import Path

from benchmarks.bare_paho import Script
from edgeopf.demo import FEEDER
from edgeopf.fleet.launch.broker import Broker, Mosquitto
from edgeopf.fleet.launch.processes import Launcher
from edgeopf.fleet.launch.solve import solve_over_mqtt
from edgeopf.formats import load
from edgeopf.grid import Grid, build
from edgeopf.view import Settings
from tests.support.delivery import Alone

TARGET = 1.5


def record(grid: Grid, settings: Settings) -> dict[int, Script]:
    """Solve in this process, and note what each bus sends on hearing from each neighbour."""
    agents = {view.id: Alone(view, settings) for view in grid.views}
    scripts: dict[int, Script] = {bus: [] for bus in agents}
    queue: deque[tuple[int, int, list[bytes]]] = deque()

    def post(bus: int, cause: int | None, sent: list[tuple[int, bytes]]) -> None:
        batches = defaultdict(list)  # like a node, the peer publishes once for each neighbour
        for to, message in sent:
            batches[to].append(message)
        scripts[bus].append((cause, [(to, b"".join(batch)) for to, batch in batches.items()]))
        queue.extend((bus, to, batch) for to, batch in batches.items())

    for bus, agent in agents.items():
        post(bus, None, agent.start())
    while queue:
        sender, bus, batch = queue.popleft()
        post(bus, sender, [out for one in batch for out in agents[bus].receive(sender, one)])
    return scripts


def replay(scripts: dict[int, Script], broker: Broker) -> float:
    """Return the seconds that the bare exchange takes, start-up left out."""
    with Launcher() as launcher:
        pipes = []
        for bus, script in scripts.items():
            path = launcher.folder / f"{bus}.pickle"
            path.write_bytes(pickle.dumps((broker.host, broker.port, bus, script)))
            program = Path(__file__).with_name("bare_paho.py")
            command = [sys.executable, program, path]
            process = launcher.start(f"bus {bus}", command, pipes=True).process
            pipes.append((process.stdin, process.stdout))
        if {output.readline() for _, output in pipes} != {b"ready\n"}:
            raise SystemExit("a bare client did not start")
        began = time.perf_counter()
        for entry, _ in pipes:
            entry.write(b"go\n")
        if {output.readline() for _, output in pipes} != {b"done\n"}:
            raise SystemExit("a bare client did not finish")
        return time.perf_counter() - began


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", type=Path, default=FEEDER)
    parser.add_argument("--iterations", type=int, default=300, help="at most")
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    grid, settings = build(load(args.case)), Settings("admm", max_iterations=args.iterations)
    scripts = record(grid, settings)
    ours, bare = [], []
    with Mosquitto() as broker:
        for _ in range(args.repeats):
            answers, seconds = solve_over_mqtt(grid, settings, None, broker.url)
            ours.append(seconds)
            bare.append(replay(scripts, broker))
    iterations = max(answer.iterations for answer in answers)
    publishes = sum(len(sent) for script in scripts.values() for _, sent in script)
    print(f"{grid.name}: {len(scripts)} processes, {iterations} iterations of admm")
    print(f"{sum(a.messages for a in answers):,} messages, in {publishes:,} bare publishes")
    for name, runs in (("edgeopf", ours), ("bare paho", bare)):
        each = sorted(1e3 * seconds / iterations for seconds in runs)
        spread = f"{each[0]:.2f} to {each[-1]:.2f}"
        print(f"{name:10} {statistics.median(each):6.2f} ms an iteration ({spread})")
    ratio = statistics.median(a / b for a, b in zip(ours, bare, strict=True))
    print(f"ratio {ratio:.2f}, the median of {args.repeats} pairs; the target is at most {TARGET}")
    return 0 if ratio <= TARGET else 1


if __name__ == "__main__":
    raise SystemExit(main())
