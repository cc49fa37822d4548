"""What users stored of an unbalanced feeder with release 0.2.0 still opens, whole."""

import json
import shutil
import sys
import tomllib
from pathlib import Path

import pytest
from paho.mqtt import publish, subscribe

import edgeopf

COST = -0.171676166  # with the stored inputs
MONITOR = "edgeopf monitor site/monitor.toml --once --json --timeout 60"


@pytest.fixture
def stored(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).with_name("release_0_2"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def address(stored, open_broker, port):
    """Move the site to a running broker, and return that as paho's helpers take it."""
    for path in stored.glob("site/**/*.toml"):
        path.write_text(path.read_text().replace("mqtt://localhost:18883", open_broker))
    return {"hostname": "127.0.0.1", "port": port}


def read(name):
    return json.loads(Path(name).read_text(encoding="utf-8"))


def test_a_result_opens(stored, lost_keys):
    result = edgeopf.Result.read("result.json")
    assert not lost_keys(read("result.json"), result.to_dict())
    assert result.buses[-1].bands[0].vm == pytest.approx(1.045)


def test_provisioning_again_keeps_choices_and_numbers(shell):
    script = Path("feeder.dss")
    first = "New PVSystem.first bus1=west kV=12.47 Pmpp=10 kVA=10\nNew Transformer"
    script.write_text(script.read_text().replace("New Transformer", first))
    out = shell("edgeopf provision feeder.dss site --broker mqtt://localhost:18883 --insecure")
    assert "4 buses on 2 nodes, newton every 0.2 s" in out
    east = tomllib.loads(Path("site/nodes/east.toml").read_text())["bus"][-1]
    assert (east["generator"][0]["row"], east["band"][0]["v_max_pu"]) == (2, 1.045)
    assert not Path("site/replaced").exists()


def test_the_site_runs_and_takes_inputs(shell, processes, address, lost_keys):
    inputs = read("inputs.json").items()
    publish.multiple([(topic, json.dumps(keys), 1, True) for topic, keys in inputs], **address)
    for name in ("west", "east"):
        processes.start(sys.executable, "-m", "edgeopf", "node", f"site/nodes/{name}.toml")
    processes.wait_until(lambda: json.loads(shell(MONITOR))["objective"] == pytest.approx(COST))
    assert not lost_keys(read("result.json"), json.loads(shell(MONITOR)))
    for topic, earlier in read("messages.json").items():
        assert not lost_keys(earlier, json.loads(subscribe.simple(topic, **address).payload))


def test_the_monitor_reads_nodes_of_that_release(shell, processes, address):
    messages = [(topic, json.dumps(own)) for topic, own in read("messages.json").items()]
    with processes.repeating(lambda: publish.multiple(messages, **address)):
        result = json.loads(shell(MONITOR))
    assert result["objective"] == pytest.approx(COST, rel=1e-6)
