"""A node of this release beside one of 0.1.0, whose recorded frames and results are played back."""

import json
import sys
from pathlib import Path

import edgeopf


def read(name):
    return json.loads(Path(name).read_text(encoding="utf-8"))


def test_nothing_is_optimal_and_the_versions_are_named(shell, processes, connect):
    east, operator = connect("nodes/east"), connect("operator")
    east.on_message = None  # it would get frames, which are no JSON
    ((link, frames),) = read("frames.json").items()
    messages, statuses = read("messages.json"), []

    def replay():
        """Its result says optimal, and has the round of the new node's, to tempt the monitor."""
        for frame in frames:
            east.publish(link, bytes.fromhex(frame))
        east.publish("edgeopf/status/east", json.dumps(messages["edgeopf/status/east"]))
        if west := operator.latest.get("edgeopf/result/west"):
            statuses.extend(own["status"] for own in (west, *west["buses"]))
            result = messages["edgeopf/result/east"] | {"round": west["round"]}
            east.publish("edgeopf/result/east", json.dumps(result))

    named = f"(edgeopf {edgeopf.__version__}) and 1 at east"

    def monitor_names_both():
        errors = shell("edgeopf monitor site/monitor.toml --once --timeout 1", 3)
        releases = f"different releases: 0.1.0 at east; {edgeopf.__version__} at west"
        return releases in errors and named in errors and "no result from" not in errors

    with processes.repeating(replay):
        processes.start(sys.executable, "-m", "edgeopf", "node", "site/nodes/west.toml", log="log")
        processes.wait_until(lambda: statuses)
        processes.wait_until(monitor_names_both)
    assert "optimal" not in statuses
    assert not operator.latest["edgeopf/result/west"]["dispatched"]
    assert named in Path("log").read_text(encoding="utf-8")
