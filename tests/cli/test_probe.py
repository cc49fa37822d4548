import json
import subprocess
import sys
import tomllib

import pytest

from edgeopf.cli import main
from edgeopf.fleet.launch.broker import free_port
from edgeopf.node.devices import parse_devices
from edgeopf.view import Generator, View
from firmware_sim.devices.firmware import Firmware
from firmware_sim.devices.personalities import METERS
from tests.support.devices import plain_server, settle


@pytest.fixture
def probe(capsys):
    def run(*words, status=0):
        assert main(["probe", *map(str, words)]) == status
        out, err = capsys.readouterr()
        return err if status else json.loads(out) if "--json" in words else out

    return run


def config_of(found):
    problems = []
    views = [View(1, 0, 0, 0, 0, 0.9, 1.1, None, (Generator(1, 0, 1, 0, 1),))]
    config = parse_devices(tomllib.loads(found["config"])["devices"], views, 5, problems)
    assert not problems
    return config


@pytest.mark.parametrize("name", ["123-only", "percent-704", "read-only", "sleeping"])
def test_it_writes_nothing_and_agrees_with_a_dry_run(probe, servers, playing, attach, name):
    firmware, writes = playing(name), []
    firmware.write = lambda *request: writes.append(request)
    found = probe(f"127.0.0.1:{servers.serve([firmware])}", "--json")
    assert (found["p_w"], found["q_var"], found["kind"]) == (90e3, 0, "inverter")
    assert found["sets_p"] is found["sets_q"] is (name != "read-only")
    assert config_of(found).inverters[0].connection.nominal_volts == firmware.nominal_volts
    dry = json.loads(json.dumps(attach(firmware, "dry_run = true").period()["probe"]))
    for record in (dry, found):  # one kind of device changes its resolution between reads
        del record["phases"]
    assert found.keys() - dry.keys() == {"config", "read_seconds"}
    assert (dry.items() <= found.items(), writes) == (True, [])


def test_a_sleeping_device_is_a_success(probe, servers, playing):
    firmware = playing("sleeping")
    firmware.supply(0, 0)
    settle(firmware)
    address = f"127.0.0.1:{servers.serve([firmware])}"
    found = probe(address, "--json")
    assert (found["state"], found["p_w"], found["q_var"]) == ("asleep", None, None)
    assert "P no value" in probe(address)


def test_a_meter_on_a_serial_line_keeps_its_own_sign(probe, servers, playing):
    meter = Firmware("meter", 0, 1, METERS["203"])
    meter.measure(-6540 + 790j, 1.0)
    path = servers.serve_serial([playing("123-only"), meter])
    found = probe(path, "--unit", 2, "--baud", 115200, "--json")
    assert (found["p_w"], found["q_var"], found["positive"]) == (6540, -790, "consumption")
    connection = config_of(found).meters[0].connection
    assert (connection.address, connection.unit, connection.baud) == (path, 2, 115200)


def test_the_page_for_people_needs_no_numpy_and_keeps_names_as_text(servers, playing):
    firmware = playing("percent-704", maker="\x1b[2J\nEvil")
    firmware.controls.apply({"PFWInjEna": 1})
    script = "import sys, edgeopf.cli as c; s = c.main(); sys.exit(s or 'numpy' in sys.modules)"
    command = [sys.executable, "-c", script, "probe", f"127.0.0.1:{servers.serve([firmware])}"]
    out = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert out.startswith("\\x1b[2J\\nEvil simulated inverter: inverter, running\n")
    wanted = ("split phase", "generation 100,000 W", "by WMaxLimPct of model 704, without a")
    for text in (*wanted, "fixed power factor", "# without_timer = true"):
        assert text in out


def test_failures(probe):
    assert "cannot connect" in probe(f"127.0.0.1:{free_port()}", status=3)
    assert "HOST or HOST:PORT" in probe("a b", status=2)
    assert "unit must be" in probe("127.0.0.1", "--unit", 300, status=2)


def test_a_meter_listed_behind_an_inverter(probe, servers, playing):
    meter, inverter = Firmware("meter", 0, 1, METERS["213"]), playing("123-only")
    meter.measure(-500, 1.0)
    address, _ = plain_server(servers, inverter.image.words[:-2] + meter.image.words[2:])
    address = address.split('"')[1]
    assert probe(address, "--json")["p_w"] == 90e3
    found = probe(address, "--json", "--model", 213)
    assert (found["kind"], found["p_w"], found["sets_p"]) == ("meter", 500, False)
    assert config_of(found).meters[0].connection.model == 213
    assert "no SunSpec model 701" in probe(address, "--model", 701, status=3)
