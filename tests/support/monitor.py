"""Hand documents to a monitor, whole or damaged."""

import json

from edgeopf.fleet.monitor.config import read_monitor_config
from edgeopf.fleet.monitor.state import MonitorState
from edgeopf.node.config.reader import read_config
from edgeopf.node.telemetry.results import payloads
from tests.support.simulation import Simulation

ODD_VALUES = [None, True, -1, 0, 0.0, 1e308, -1e308, 5e-324, 10**400, 2**63]
ODD_VALUES += ["inf", "-inf", "x", [], {}]


def tell(state, results, retained=False):
    for node, result in results.items():
        dispatch = state.hear(f"edgeopf/result/{node}", json.dumps(result).encode(), retained, 0)
    return dispatch


def slots(value):
    """Every list or dictionary within a document, with each of its keys."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from slots(value[key])


def published(site, *inputs):
    """The second result of each node of a provisioned folder. All that an input fits get it."""
    configs = {path.stem: read_config(path) for path in site.glob("nodes/*.toml")}
    with Simulation(configs.values()) as network:
        for kind, row, keys in inputs:
            for name, config in configs.items():
                if row in (config.capacitors if kind == "capacitor" else config.lines()):
                    network.give(name, kind, row, **keys)
        network.settle()
    latest = {report.node: report.outcome for report in network.reports}
    return {n: json.loads(payloads(configs[n], "", own, [])[0]) for n, own in latest.items()}


def dispatch_of(site, *inputs):
    state = MonitorState(read_monitor_config(site / "monitor.toml"))
    return tell(state, published(site, *inputs)).result
