"""A provisioned feeder on a real Mosquitto, with TLS and ACLs as `provision` wrote them."""

import json
import os
import pty
import select
import shutil
import subprocess
from contextlib import ExitStack, closing, contextmanager

import pytest

import edgeopf
from edgeopf.cli import main
from edgeopf.fleet.launch.processes import Launcher, python_command
from edgeopf.fleet.provision.deployment import provision
from edgeopf.grid import build
from edgeopf.transport.address import Broker
from edgeopf.transport.mqtt import Connection, tls_context
from tests.support import estate, opendss
from tests.support.brokers import PATIENCE_SECONDS, Mosquitto, Tap, terminate, wait_until
from tests.support.feeders import write_feeder


class Deployment:
    def __init__(self, root, **options):
        root.mkdir(exist_ok=True)
        self.case, self.folder = write_feeder(root / "feeder.m"), root / "my site"
        self.broker = Mosquitto(config=self.folder / "broker/mosquitto.conf")
        self.provision(period_seconds=0.3, timeout_seconds=20.0, **options)

    def provision(self, **options):
        url = f"{'mqtt' if options.get('insecure') else 'mqtts'}://localhost:{self.broker.port}"
        provision(build(edgeopf.load(self.case)), self.folder, url, **options)

    def login(self, place):
        return Broker(
            "localhost",
            self.broker.port,
            tls=True,
            ca_file=self.folder / "ca.pem",
            cert_file=self.folder / f"{place}.crt",
            key_file=self.folder / f"{place}.key",
        )

    def tap(self, place):
        context = tls_context(self.login(place))
        context.check_hostname = False  # a tap connects by address
        return Tap(self.broker, tls=context)

    @contextmanager
    def running(self):
        with self.broker, Launcher() as launcher:
            yield {p.stem: launcher.start_node(p) for p in self.folder.glob("nodes/*.toml")}

    def once(self, capsys, *options):
        status = main(["monitor", str(self.folder / "monitor.toml"), "--once", "--json", *options])
        output, errors = capsys.readouterr()
        return status, json.loads(output) if output else errors


@pytest.mark.parametrize(
    ("method", "options", "tolerance"),
    [
        ("newton", {}, 1e-6),
        ("admm", {"split": 2}, 1e-3),
        ("newton", {"split": 1, "insecure": True}, 1e-6),
    ],
)
def test_the_nodes_reach_the_in_process_optimum(tmp_path, capsys, method, options, tolerance):
    site = Deployment(tmp_path, method=method, **options)
    with site.running():
        status, result = site.once(capsys)
    expected = edgeopf.solve(site.case).to_dict()
    assert (status, result["status"], result["method"]) == (0, "optimal", method)
    assert result["objective"] == pytest.approx(expected["objective"], rel=tolerance)
    assert result.keys() == expected.keys()
    assert [bus["id"] for bus in result["buses"]] == [1, 2, 3, 4]
    assert [branch["row"] for branch in result["branches"]] == [1, 2, 3]


def test_a_feeder_with_a_node_at_each_device_is_legal_in_opendss(tmp_path, capsys, monkeypatch):
    opendss.without_child(monkeypatch)
    path, folder = estate.write(tmp_path), tmp_path / "site"
    broker = Mosquitto(config=folder / "broker/mosquitto.conf")
    words = ["provision", str(path), str(folder), "--broker", f"mqtts://localhost:{broker.port}"]
    words += ["--areas", "devices", "--period", "0.5", "--timeout", "20", "--vmax", "1.045"]
    assert main(words) == 0
    capsys.readouterr()
    with broker, Launcher() as launcher:
        for name in estate.NODES:
            launcher.start_node(folder / f"nodes/{name}.toml")
        assert main(["monitor", str(folder / "monitor.toml"), "--once", "--json"]) == 0
    (tmp_path / "result.json").write_text(capsys.readouterr().out)
    result = edgeopf.Result.read(tmp_path / "result.json")
    with pytest.warns(UserWarning, match="not dispatched"):
        expected = edgeopf.solve(estate.feeder(), vmax=1.045)
    assert result.objective == pytest.approx(expected.objective, rel=1e-6)
    edgeopf.write_result(result, estate.feeder(), tmp_path / "edits.dss")
    assert opendss.worst_gap(result, opendss.settled(path, tmp_path / "edits.dss")) < 1e-5
    assert max(band.vm for bus in result.buses for band in bus.bands) == pytest.approx(1.045)


def test_an_operator_changes_a_load_and_a_dead_node_is_named(tmp_path, capsys):
    site = Deployment(tmp_path, split=2)
    expected = edgeopf.solve(write_feeder(tmp_path / "later.m", load_mw=0.8)).objective
    with site.running() as nodes, site.tap("operator") as operator:
        load = json.dumps({"load_mw": 0.8, "load_mvar": 0.2})
        operator.publish("edgeopf/input/area-1/bus/2", load, retain=True)
        wait_until(lambda: site.once(capsys)[1]["objective"] == pytest.approx(expected, rel=1e-6))
        nodes["area-2"].kill()
        operator.wait_for(lambda _, payload: b'"offline"' in payload)
        status, errors = site.once(capsys, "--timeout", "2")
    assert status == 3
    assert "no result from" in errors
    assert "offline: area-2" in errors
    assert "cannot reach the broker" in site.once(capsys, "--timeout", "0.3")[1]


def test_the_live_view_draws_and_quits(tmp_path):
    site = Deployment(tmp_path, split=1)
    command = python_command("edgeopf", "monitor", site.folder / "monitor.toml")
    ours, theirs = pty.openpty()
    terminal = {"stdin": theirs, "stdout": theirs, "env": os.environ | {"TERM": "xterm"}}
    drawn = bytearray()

    def shows(words):
        while select.select([ours], [], [], 0)[0]:
            drawn.extend(os.read(ours, 1 << 16))
        return words in drawn

    with site.running(), subprocess.Popen(command, **terminal) as monitor:
        try:
            wait_until(lambda: shows(b"24.8096") and shows(b"1.0500"), "the dispatch")
            site.broker.stop()
            wait_until(lambda: shows(b"! "), "the outage")
            os.write(ours, b"q")
            assert monitor.wait(PATIENCE_SECONDS) == 0
        finally:
            monitor.kill()
            os.close(ours)
            os.close(theirs)


def test_each_client_writes_as_itself_and_reads_what_is_sent_to_it(tmp_path):
    site = Deployment(tmp_path)
    places = {"bus-1": "nodes/bus-1", "bus-2": "nodes/bus-2", "bus-3": "nodes/bus-3"}
    places |= {"monitor": "monitor", "operator": "operator"}
    nodes = ["bus-1", "bus-2", "bus-3"]
    topics = [f"link/{to}/{sender}" for to in nodes for sender in nodes] + ["step", "other"]
    topics += [t for n in nodes for t in (f"status/{n}", f"result/{n}", f"input/{n}/bus/1")]
    allowed = set()
    for to, sender in ((1, 2), (2, 1), (2, 3), (3, 2)):
        allowed.add((f"bus-{sender}", f"link/bus-{to}/bus-{sender}", f"bus-{to}"))
    for node in nodes:
        allowed |= {(node, f"status/{node}", reader) for reader in (node, "monitor", "operator")}
        allowed |= {(node, f"result/{node}", reader) for reader in ("monitor", "operator")}
        allowed |= {("operator", f"input/{node}/bus/1", reader) for reader in (node, "operator")}
        allowed.add(("operator", "step", node))

    with site.broker, ExitStack() as stack:
        taps = {name: stack.enter_context(site.tap(place)) for name, place in places.items()}
        for name, tap in taps.items():
            for topic in topics:
                tap.publish(f"edgeopf/{topic}", name)
        for tap in taps.values():  # its acknowledgement follows all that was sent to this client
            tap.publish("edgeopf/other", b"")
        delivered = {
            (payload.decode(), topic.removeprefix("edgeopf/"), reader)
            for reader, tap in taps.items()
            for topic, payload in tap.messages
        }
    assert delivered == allowed


def verdict(login):
    """Return "welcome", or why the client did not get in."""
    with closing(Connection(login, "test", ["#"])) as connection:
        wait_until(lambda: connection.poll(0.05) or connection.ready or connection.error)
        return "welcome" if connection.ready else connection.error


def test_unknown_clients_and_wrong_certificates_are_refused(tmp_path):
    site, other = Deployment(tmp_path), Deployment(tmp_path / "other")
    for kind in ("crt", "key"):
        shutil.copy(site.folder / f"nodes/bus-2.{kind}", site.folder / f"stolen.{kind}")
        shutil.copy(site.folder / f"nodes/bus-4.{kind}", site.folder / f"removed.{kind}")
    write_feeder(site.case, buses=3)
    site.provision(renew=["bus-2"])
    good, foreign = site.login("nodes/bus-2"), other.login("nodes/bus-2")
    refusals = {
        "peer did not return a certificate": good._replace(cert_file=None, key_file=None),
        "wrong version number": Broker("localhost", good.port),
        "certificate verify failed": foreign._replace(port=good.port, ca_file=good.ca_file),
    }
    with site.broker:
        assert verdict(good) == "welcome"
        for logged, login in refusals.items():
            assert "hung up" in verdict(login)
            wait_until(lambda words=logged: words in site.broker.child.log(), logged)
        for place in ("stolen", "removed", "broker/broker"):
            assert "hung up" in verdict(site.login(place))
        assert "is not trusted" in verdict(good._replace(ca_file=foreign.ca_file))
        assert "is not trusted" in verdict(good._replace(host="127.0.0.1"))


def test_a_node_cannot_pose_as_the_broker(tmp_path):
    write_feeder(tmp_path / "feeder.m")
    (tmp_path / "map.csv").write_text("1,localhost\n")
    site = Deployment(tmp_path, split=tmp_path / "map.csv")
    for kind in ("crt", "key"):
        shutil.copy(site.folder / f"nodes/localhost.{kind}", site.folder / f"broker/broker.{kind}")
    with site.broker:
        assert "is not trusted" in verdict(site.login("monitor"))


def test_a_revoked_operators_retained_inputs_are_served_no_more(tmp_path):
    site = Deployment(tmp_path)
    old, new = "edgeopf/input/bus-2/bus/2", "edgeopf/input/bus-2/line/1"

    def topics_until(last):
        with site.tap("nodes/bus-2") as node, site.tap("operator") as operator:
            operator.publish(last, "{}", retain=True)
            node.wait_for(lambda topic, _: topic == last)
            return {topic for topic, _ in node.messages}

    with site.broker:
        topics_until(old)
        terminate(site.broker.child)  # it saves its retained messages
        site.broker.start()
        assert topics_until(new) == {old, new}
        terminate(site.broker.child)
        site.provision(renew=["operator"])
        site.broker.start()
        assert topics_until(new) == {new}
