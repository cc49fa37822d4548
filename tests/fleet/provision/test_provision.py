import json
import re
import shutil
import stat
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from cryptography import x509

from edgeopf.cli import main
from edgeopf.fleet.monitor.config import read_monitor_config
from edgeopf.fleet.provision import authority
from edgeopf.formats import load
from edgeopf.grid import build
from edgeopf.node.config.reader import read_config
from tests.support.feeders import write_feeder

URL = "mqtts://localhost:8883"
DEVICE = """
# the inverter in the shed
[[devices.inverter]]
generator = 2
address = "127.0.0.1:5020"  # fixed lease
"""


class Site:
    def __init__(self, root):
        self.case, self.folder = root / "feeder.m", root / "site"

    def run(self, *options, url=URL, **feeder):
        write_feeder(self.case, **feeder)
        return main(["provision", str(self.case), str(self.folder), "--broker", url, *options])

    def files(self):
        """Each file's content and inode: an atomic rewrite changes the second."""
        paths = filter(Path.is_file, self.folder.rglob("*"))
        return {str(p.relative_to(self.folder)): (p.read_bytes(), p.stat().st_ino) for p in paths}

    def changed_by(self, *options, **feeder):
        before = self.files()
        assert self.run(*options, **feeder) == 0
        after = self.files()
        return {name for name in before | after if before.get(name) != after.get(name)}

    def edit(self, name, old, new):
        path = self.folder / name
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def append(self, name, text):
        with (self.folder / name).open("a") as file:
            file.write(text)

    def config(self, node):
        return read_config(self.folder / "nodes" / f"{node}.toml")


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    assert site.run() == 0
    return site


def test_a_config_holds_its_own_view_alone(site):
    for view in build(load(site.case)).views:
        config = site.config(f"bus-{view.id}")
        assert config.views == (view,)
        assert set(config.peers) == {view.id - 1, view.id + 1} & {1, 2, 3, 4}
    assert read_monitor_config(site.folder / "monitor.toml").buses["bus-4"] == (4,)


def test_an_open_tie_is_known_at_both_ends(site):
    site.run(tie=True)
    assert [site.config(f"bus-{i}").open_lines for i in (1, 2, 4)] == [{4}, set(), {4}]
    assert "topic write edgeopf/link/bus-1/bus-4" in (site.folder / "broker/acl").read_text()


def test_secrets_are_private_and_distinct(tmp_path, capsys):
    site = Site(tmp_path)
    site.run()
    secrets = {name: data for name, (data, _) in site.files().items() if b"PRIVATE" in data}
    assert len(set(secrets.values())) == 4 + len(["authority", "broker", "monitor", "operator"])
    (site.folder / "monitor.key").chmod(0o644)
    site.run()
    assert {stat.S_IMODE((site.folder / name).stat().st_mode) for name in secrets} == {0o600}
    assert "PRIVATE" not in "".join(capsys.readouterr())


def test_a_second_run_rewrites_only_what_changes(site):
    assert site.changed_by() == set()
    assert site.changed_by(load_mw=0.5) == {"nodes/bus-2.toml", "provision.json"}
    assert site.config("bus-2").views[0].p_load == 0.05


def test_a_new_bus_needs_its_own_files_and_its_neighbours(site):
    assert site.changed_by(buses=5) == {
        *(f"nodes/bus-5.{kind}" for kind in ("toml", "crt", "key")),
        *("authority/issued/bus-5.crt", "nodes/bus-4.toml", "broker/acl"),
        *("monitor.toml", "provision.json"),
    }


def test_a_balanced_case_gets_a_node_at_each_device_and_keeps_format_1(site):
    assert site.run("--areas", "devices") == 0
    assert site.run(buses=5) == 0
    assert read_monitor_config(site.folder / "monitor.toml").buses == {
        "bus-1": (1, 2),
        "bus-3": (3, 4, 5),
    }
    for name in ("nodes/bus-3.toml", "monitor.toml"):
        assert tomllib.loads((site.folder / name).read_text())["format"] == 1


def test_a_removed_node_is_revoked_and_its_edits_are_saved(site):
    serial = authority.serial_number((site.folder / "nodes/bus-4.crt").read_bytes())
    site.append("nodes/bus-4.toml", "# key under the mat\n")
    site.run(buses=3)
    assert not list(site.folder.glob("nodes/bus-4*"))
    assert "bus-4" not in (site.folder / "broker/acl").read_text()
    assert authority.revoked_serials((site.folder / "broker/revoked.crl").read_bytes()) == {serial}
    assert "under the mat" in (site.folder / "replaced/bus-4.toml.1").read_text()


def test_what_users_added_is_kept(site):
    site.append("nodes/bus-3.toml", DEVICE)
    site.edit("nodes/bus-3.toml", "timeout_seconds = 3.0", "timeout_seconds = 9.0  # radio")
    site.edit("nodes/bus-3.toml", "[broker]\n", "[broker]\nmax_payload_bytes = 999\n")
    site.append("broker/acl", "user historian\n")
    assert site.changed_by() == set()

    for options, feeder in ((["--period", "2"], {"buses": 3}), ([], {"buses": 5})):
        site.run(*options, **feeder)
        config, text = site.config("bus-3"), (site.folder / "nodes/bus-3.toml").read_text()
        assert config.views == build(load(site.case)).views[2:3]
        assert config.timing[:2] == (2, 9)
        assert config.broker.max_payload_bytes == 999
        assert tomllib.loads(text)["devices"] == tomllib.loads(DEVICE)["devices"]
        assert all(words in text for words in ("# radio", "# fixed lease", "# the inverter in"))
        assert (site.folder / "broker/acl").read_text().endswith("user historian\n")


def test_an_overwritten_edit_is_saved_and_reported(site, capsys):
    site.edit("nodes/bus-2.toml", "load_mw = 0.3", "load_mw = 0.7")
    site.edit("broker/mosquitto.conf", "set_tcp_nodelay true", "set_tcp_nodelay false")
    site.run()
    assert site.config("bus-2").views[0].p_load == 0.03
    assert "load_mw = 0.7" in (site.folder / "replaced/bus-2.toml.1").read_text()
    assert "replaced/mosquitto.conf.1" in capsys.readouterr().err


def test_a_config_saved_on_windows_is_left_alone(site):
    path = site.folder / "nodes/bus-3.toml"
    path.write_bytes((path.read_text() + DEVICE).replace("\n", "\r\n").encode("utf-16"))
    assert site.changed_by() == set()


def test_keys_may_leave_the_folder(site, capsys):
    (site.folder / "nodes/bus-1.key").unlink()
    (site.folder / "authority/ca.key").unlink()
    assert site.changed_by(load_mw=0.4) == {"nodes/bus-2.toml", "provision.json"}
    assert "--renew bus-1" in capsys.readouterr().err


def test_renewing_or_moving_replaces_one_credential(site):
    lists = {"authority/revoked.crl", "broker/revoked.crl"}
    renewed = {"nodes/bus-2.crt", "nodes/bus-2.key", "authority/issued/bus-2.crt"}
    assert site.changed_by("--renew", "bus-2") == renewed | lists
    keys = {name for name in site.changed_by(url="mqtts://127.0.0.1") if name.endswith(".key")}
    assert keys == {"broker/broker.key"}


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("nodes/bus-3.toml", "node = [", "bus-3.toml: not valid TOML"),
        ("nodes/bus-3.toml", "format = 3", "needs a newer edgeopf"),
        ("provision.json", '{"format": 2}', "needs a newer edgeopf"),
        ("provision.json", "[1]", "provision.json: damaged"),
        ("authority/ca.key", "", "ca.key: missing or damaged"),
        ("authority/revoked.crl", "", "revoked.crl: missing or damaged"),
    ],
)
def test_a_refusal_changes_nothing(site, capsys, name, content, words):
    (site.folder / name).write_text(content)
    before = site.files()
    assert site.run(buses=5, load_mw=0.5) == 2
    assert words in capsys.readouterr().err
    assert site.files() == before


def test_a_lost_authority_is_not_replaced(site, capsys):
    shutil.rmtree(site.folder / "authority")
    assert site.run() == 2
    assert "lock every device out" in capsys.readouterr().err


def test_the_record_cannot_name_a_file_outside_the_folder(site):
    record = json.loads((site.folder / "provision.json").read_text())
    record["files"]["../feeder.m"] = record["files"]["monitor.toml"]
    (site.folder / "provision.json").write_text(json.dumps(record))
    assert site.run() == 2
    assert site.case.exists()


@pytest.mark.parametrize(
    ("url", "options", "words"),
    [
        ("mqtt://me:hunter2@localhost", [], "no user or password"),
        ("http://localhost", [], "must be mqtt://"),
        (URL, ["--insecure"], "must start with mqtt://"),
        (URL, ["--period", "nan"], "--period must be a number"),
        (URL, ["--prefix", "a/#"], "--prefix must be"),
        (URL, ["--areas", "9"], "4 buses into 9 areas"),
        (URL, ["--renew", "bus-9"], "no such node"),
        (URL, ["--broker-dir", "/a\nlistener 1"], "cannot hold the path"),
    ],
)
def test_bad_options_are_refused(tmp_path, capsys, url, options, words):
    site = Site(tmp_path)
    assert site.run(*options, url=url) == 2
    error = capsys.readouterr().err
    assert words in error
    assert "hunter2" not in error
    assert not site.folder.exists()


def test_tls_is_left_out_only_on_request(tmp_path):
    site = Site(tmp_path)
    site.run("--insecure", url="mqtt://localhost")
    assert str(site.config("bus-1").broker) == "mqtt://localhost:1883"
    assert not list(site.folder.rglob("*.key"))
    site.run(url="mqtt://localhost")
    assert str(site.config("bus-1").broker) == "mqtts://localhost:8883"
    assert site.config("bus-1").broker.key_file.exists()


def test_areas_and_options_are_remembered(tmp_path):
    site = Site(tmp_path)
    site.run("--areas", "2", "--method", "admm")
    site.run(buses=5)
    assert read_monitor_config(site.folder / "monitor.toml").buses == {
        "area-1": (1, 2),
        "area-2": (3, 4, 5),
    }
    assert site.config("area-2").settings.method == "admm"
    assert site.config("area-2").peers == {2: "area-1"}


if sys.platform == "linux":

    def test_systemd_accepts_the_units(site, tmp_path):
        units = []
        for unit in site.folder.rglob("*.service"):  # their programs need not be installed here
            units.append(tmp_path / unit.name)
            units[-1].write_text(re.sub(r"ExecStart=\S+", "ExecStart=/bin/true", unit.read_text()))
        assert len(units) == 2
        run = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
        assert run.returncode == 0
        assert "edgeopf" not in run.stderr


def test_a_source_voltage_that_is_neither_fixed_nor_measured_is_reported(site, capsys):
    site.run()
    assert "reference bus 1 is neither fixed nor measured" in capsys.readouterr().err
    site.append(
        "nodes/bus-1.toml", '[[devices.meter]]\nbus = 1\naddress = "m"\nnominal_volts = 400'
    )
    site.run()
    assert "neither fixed" not in capsys.readouterr().err


def test_the_brokers_files_suit_its_port_and_version(site, capsys):
    unit, config = (
        site.folder / "broker/edgeopf-broker.service",
        site.folder / "broker/mosquitto.conf",
    )
    assert stat.S_IMODE((site.folder / "broker/acl").stat().st_mode) == 0o600
    assert "CAP_NET" not in unit.read_text()
    site.run("--acl-plugin", "/usr/lib/mosquitto_acl_file.so", url="mqtts://localhost:443")
    assert "AmbientCapabilities=CAP_NET_BIND_SERVICE" in unit.read_text()
    assert (
        "\nplugin_opt_acl_file /" in config.read_text() and "\nacl_file" not in config.read_text()
    )
    site.run(url="mqtts://localhost:1883")
    assert "Debian's own Mosquitto" in capsys.readouterr().err


def test_each_revocation_list_has_a_higher_number(site):
    def number():
        crl = x509.load_pem_x509_crl((site.folder / "broker/revoked.crl").read_bytes())
        return crl.extensions.get_extension_for_class(x509.CRLNumber).value.crl_number

    before = number()
    site.run("--renew", "bus-2")
    assert number() > before
