"""What users stored with release 0.1.0 still opens, whole."""

import json
import sys
from pathlib import Path

import pytest

import edgeopf

COST = -17.17844
NODES = ("west", "east")


def read(name):
    return json.loads(Path(name).read_text(encoding="utf-8"))


def restricted(later, earlier):
    """A later document, without the keys that an earlier one lacks."""
    if isinstance(earlier, dict):
        return {key: restricted(later[key], value) for key, value in earlier.items()}
    if isinstance(earlier, list):
        return [restricted(*pair) for pair in zip(later, earlier, strict=True)]
    return later


@pytest.mark.parametrize("name", ["newton.json", "admm.json", "paper.json"])
def test_a_result_opens_and_starts_a_solve(stored, lost_keys, name):
    earlier, result = read(name), edgeopf.Result.read(name)
    assert restricted(result.to_dict() | {"format": 1}, earlier) == earlier
    for method in ("newton", "admm"):
        solved = edgeopf.solve("case.m", method, start=name)
        assert (solved.status, solved.objective) == ("optimal", pytest.approx(COST, rel=1e-3))
    assert not lost_keys(earlier, edgeopf.solve("case.m", result.method).to_dict())


def test_provisioning_again_keeps_credentials_and_choices(shell, stored):
    credentials = [*stored.glob("site/**/*.key"), *stored.glob("site/**/*.crt")]
    before = [path.read_bytes() for path in credentials]
    out = shell("edgeopf provision case.m site --broker mqtts://localhost:18883")
    assert "4 buses on 2 nodes, newton every 0.2 s" in out
    assert [path.read_bytes() for path in credentials] == before
    assert not Path("site/replaced").exists()  # no stored file was mistaken for an edited one
    shell("edgeopf provision case.m site --broker mqtts://localhost:18883 --renew east")
    changed = [p.name for p, old in zip(credentials, before, strict=True) if p.read_bytes() != old]
    assert sorted(changed) == ["east.crt", "east.crt", "east.key"]


def test_a_config_with_devices_opens(shell):
    assert "no problems" in shell("edgeopf node --check devices.toml")


def test_the_site_runs_and_takes_inputs(shell, processes, connect, lost_keys):
    operator = connect("operator")
    for topic, document in read("inputs.json").items():
        operator.publish(topic, json.dumps(document), 1, retain=True).wait_for_publish()
    for name, flag in zip(NODES, ("--dry-run", "--verbose"), strict=True):
        processes.start(sys.executable, "-m", "edgeopf", "node", f"site/nodes/{name}.toml", flag)

    def follows_inputs():
        result = operator.latest.get("edgeopf/result/east", {})
        return result.get("status") == "optimal" and result["generators"][0]["pg_mw"] < 0.31

    processes.wait_until(follows_inputs)
    result = json.loads(shell("edgeopf monitor site/monitor.toml --once --json --timeout 60"))
    assert result["generators"][1]["pg_mw"] == pytest.approx(0.3, abs=1e-5)
    assert result["generators"][0]["pg_mw"] == pytest.approx(0.5, abs=0.01)
    assert not lost_keys(read("messages.json"), operator.latest)
    assert not any(operator.latest[f"edgeopf/status/{name}"]["dropped"] for name in NODES)


def test_the_monitor_reads_nodes_of_that_release(shell, processes, connect):
    clients = {name: connect(f"nodes/{name}") for name in NODES}

    def replay():
        for topic, document in read("messages.json").items():
            clients[document["node"]].publish(topic, json.dumps(document))

    with processes.repeating(replay):
        result = json.loads(shell("edgeopf monitor site/monitor.toml --once --json --timeout 60"))
    assert result["objective"] == pytest.approx(COST, rel=1e-5)


def test_a_scenario_plays_as_it_did(shell, open_broker, lost_keys):
    assert "12:00" in shell("edgeopf-hil run scenario.toml --check")
    flags = (
        "--scenario scenario.toml --profile profile.csv --step-minutes 60 --method newton "
        f"--broker {open_broker} --configs external --logs logs --json --report day.html"
    )
    earlier, later = read("hil.json"), json.loads(shell(f"edgeopf-hil run case.m {flags}"))
    assert not lost_keys(earlier, later)
    assert later["uncontrolled"] == pytest.approx(later["uncontrolled"] | earlier["uncontrolled"])
    assert later["ideal_cost"] == pytest.approx(earlier["ideal_cost"], rel=1e-3)
    assert len(list(Path("logs").glob("*.log"))) == 4
    assert "<svg" in Path("day.html").read_text(encoding="utf-8")


def test_the_kernel_benchmark_keeps_its_keys(shell, lost_keys):
    later = json.loads(shell("edgeopf bench --seconds 0 --json"))
    assert not lost_keys(read("kernels.json"), later)
