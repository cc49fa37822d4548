"""newton and admm over MQTT: seconds, messages, bytes and hops, and what link delay would cost.

    python -m benchmarks.mqtt_methods [CASE ...] [--embedded]

A hop is one message in the longest chain of messages that wait for each other. A delay on each
link adds at most itself for each hop, which gives the last three columns.
"""

import argparse
from pathlib import Path

import edgeopf
from edgeopf.demo import FEEDER
from edgeopf.fleet.launch.broker import EmbeddedBroker, Mosquitto

DELAYS_MS = (1, 10, 50)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", type=Path, default=[FEEDER])
    parser.add_argument("--embedded", action="store_true", help="amqtt in place of Mosquitto")
    args = parser.parse_args()
    heads = ["Case", "Method", "Status", "Iterations", "Messages", "Bytes", "Hops", "Seconds"]
    heads += [f"at {delay} ms" for delay in DELAYS_MS]
    print(f"| {' | '.join(heads)} |\n{'|---' * len(heads)}|")
    statuses = set()
    with EmbeddedBroker() if args.embedded else Mosquitto() as broker:
        for case in args.cases:
            for method in ("newton", "admm"):
                result = edgeopf.solve(case, method, broker=broker.url)
                counts = (result.iterations, result.messages, result.bytes, result.hops)
                times = (result.solve_seconds + result.hops * ms / 1e3 for ms in (0, *DELAYS_MS))
                cells = [result.name, method, result.status, *(f"{count:,}" for count in counts)]
                cells += [f"{seconds:.2f}" for seconds in times]
                print(f"| {' | '.join(cells)} |", flush=True)
                statuses.add(result.status)
    return 0 if statuses == {"optimal"} else 1


if __name__ == "__main__":
    raise SystemExit(main())
