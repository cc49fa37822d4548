"""`edgeopf node`: the service that runs on a device."""

import argparse
import logging
import signal
from pathlib import Path

from edgeopf.node.config.reader import read_config
from edgeopf.node.service import Service
from edgeopf.text import printable
from edgeopf.transport.mqtt import Connection


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG.toml", help="the node's config")
    parser.add_argument("--check", action="store_true", help="list the config's problems and exit")
    parser.add_argument("--dry-run", action="store_true", help="write nothing to the devices")
    parser.add_argument("--verbose", action="store_true", help="log every period")


def run(args: argparse.Namespace) -> int:
    if args.check:
        return _check(args.config)
    handler = logging.StreamHandler()
    handler.setFormatter(_Printable("%(asctime)s %(levelname)s %(message)s"))
    log = logging.getLogger("edgeopf")
    log.addHandler(handler)
    log.setLevel(logging.DEBUG if args.verbose else logging.INFO)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    service = Service(args.config, args.dry_run)
    signal.signal(signal.SIGHUP, lambda *_: service.reload())
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: service.stop())
    service.run()
    return 0


def _check(path: Path) -> int:
    config = read_config(path)
    Connection(config.broker, config.name, [])  # loads the credentials, and connects to nothing
    counts = {
        "bus(es)": len(config.views),
        "line(s)": len(config.lines()),
        "neighbour(s)": len(set(config.peers.values())),
    }
    summary = ", ".join(f"{count} {what}" for what, count in counts.items())
    print(printable(f"{path}: no problems; node {config.name} has {summary}"))
    return 0


class _Printable(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))
