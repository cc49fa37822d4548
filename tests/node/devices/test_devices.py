"""The node's drivers and safety rules, against real Modbus servers."""

import math
import socket
import subprocess
import sys
import time
from functools import partial

import pytest

from edgeopf.view import BALANCED, Answer, Output
from firmware_sim.devices.firmware import Firmware
from firmware_sim.devices.models import CAPACITY, CONTROLS, MEASUREMENTS, STATUS
from firmware_sim.devices.personalities import METERS
from tests.support.devices import VIEW, plain_server


@pytest.fixture
def control(attach, inverter):
    return partial(attach, inverter)


@pytest.fixture
def meter():
    firmware = Firmware("meter 7", noise=0, seed=1)
    firmware.measure(-30e3 - 4e3j, 0.98)
    return firmware


@pytest.fixture
def metered(servers, meter, loop):
    def make(section="", device=""):
        address = f'address = "127.0.0.1:{servers.serve([meter])}"'
        return loop(f"{section}\n[[meter]]\nbus = 7\nnominal_volts = 400\n{address}\n{device}")

    return make


def settled(inverter, seconds=9):
    inverter.advance(seconds)
    return pytest.approx(inverter.output / 1e5, abs=2e-4)


def test_a_meter_gives_load_and_voltage(metered):
    snapshot = metered().read()
    assert snapshot.views[0][1:3] == pytest.approx((0.3, 0.04))
    assert (snapshot.voltages, snapshot.faults) == ({7: {BALANCED: pytest.approx(0.98)}}, ())


def test_meters_behind_one_address_add_up_and_may_face_either_way(servers, meter, loop):
    other, feeder = Firmware("meter b", 0, 1), Firmware("meter c", 0, 1)
    other.measure(10e3, 1)
    feeder.measure(45e3 + 5e3j, 1)
    entry = f'[[meter]]\nbus = 7\naddress = "127.0.0.1:{servers.serve([meter, other, feeder])}"\n'
    snapshot = loop(f"{entry}{entry}unit = 2\nsign = -1\n{entry}unit = 3\nline = 4").read()
    assert snapshot.views[0].p_load == pytest.approx(0.4)
    assert snapshot.flows == {(7, 4): {(0,): pytest.approx(-0.45 - 0.05j)}}


def test_limits_follow_the_sun_and_the_ratings(control, inverter):
    node = control()
    assert node.limits() == pytest.approx((0, 0.9, -0.6, 0.6))
    inverter.supply(130e3, 0)
    assert node.limits() == pytest.approx((0, 1.0, -0.6, 0.6))
    inverter.measure(0, None)  # it has left the grid
    assert node.limits() == (0, 0, 0, 0)


def test_a_set_point_is_written_with_a_timer(control, inverter):
    report = control("reversion_seconds = 20").period(0.5, -0.2)
    assert (report["action"], report["p_mw"], report["clamped"]) == ("set", 0.05, False)
    assert settled(inverter) == 0.5 - 0.2j
    assert settled(inverter, 30) == 0.9


@pytest.mark.parametrize(
    ("device", "wanted", "written"),
    [
        ("", (5.0, 0.1), (0.9, 0.1)),
        ("", (-1.0, 5.0), (0.0, 0.6)),
        ("rating_mva = 0.1", (0.9, -0.6), (0.8, -0.6)),
    ],
    ids=["sun", "box", "apparent power"],
)
def test_set_points_are_clamped_before_they_leave(control, inverter, device, wanted, written):
    assert control(device=device).period(*wanted)["clamped"]
    sent = [inverter.image.get(CONTROLS, name) / 1e5 for name in ("WSet", "VarSet")]
    assert sent == pytest.approx(written, abs=2e-4)


@pytest.mark.parametrize(
    ("p", "status"), [(0.1, "not_converged"), (0.1, None), (math.nan, "optimal")]
)
def test_without_a_result_it_holds_and_then_releases(control, inverter, p, status):
    node = control("hold_periods = 2\nreversion_seconds = 1000")
    node.period(0.5, -0.2)
    assert [node.period(p, 0, status)["action"] for _ in range(2)] == ["none", "none"]
    assert settled(inverter) == 0.5 - 0.2j
    assert node.period(p, 0, status)["action"] == "release"
    assert settled(inverter) == 0.9


@pytest.mark.parametrize(("policy", "output"), [("write", 0.2 - 0.6j), ("fallback", 0.9)])
def test_an_infeasible_problem(control, inverter, policy, output):
    node = control(f'on_infeasible = "{policy}"')
    node.period(0.5, 0)
    node.period(0.2, -0.6, "infeasible")
    assert settled(inverter) == output


@pytest.mark.parametrize("ending", ["shutdown", "death"])
def test_a_fixed_fallback(control, inverter, ending):
    node = control(device="fallback_p_mw = 0.01\nfallback_q_mvar = -0.005")
    node.period(0.5, 0.1)
    if ending == "shutdown":
        node.devices.close()
    assert settled(inverter, 9 if ending == "shutdown" else 100) == 0.1 - 0.05j


def test_shutdown_releases_the_inverter(control, inverter):
    node = control()
    node.period(0.5, 0.1)
    node.devices.close()
    assert not inverter.commanded


@pytest.mark.parametrize("device", ["", "fallback_p_mw = 0"])
def test_a_dry_run_writes_nothing(control, inverter, device):
    writes = []
    inverter.write = lambda *request: writes.append(request)
    node = control("dry_run = true\nhold_periods = 0", device)
    assert node.period(0.5, 0.1)["p_mw"] == 0.05
    node.period(status=None)
    node.devices.close()
    assert writes == []


def test_a_silent_device_never_blocks_the_caller(control, inverter):
    inverter.silent = True
    devices = control("timeout_seconds = 5").devices
    began = time.monotonic()
    devices.start_read()
    assert devices.busy
    assert "no answer" in devices.snapshot([VIEW]).faults[0]
    devices.write([Answer(7, "optimal", 1, 0, 0, 0, (Output(2, 0.5, 0),))])
    assert devices.report()[0]["action"] == "none"
    assert time.monotonic() - began < 4
    inverter.silent = False


def test_a_faulty_inverter_is_a_fixed_injection_until_it_returns(control, inverter):
    node = control("hold_periods = 1")
    inverter.measure(40e3 - 10e3j, 1.0)
    node.read()
    inverter.measure(900e3, 1.0)
    assert node.limits() == pytest.approx((0.4, 0.4, -0.1, -0.1))
    assert node.limits() == pytest.approx((0.9, 0.9, 0, 0))  # by now its timer has run out
    assert node.period(0.3)["action"] == "none"
    inverter.measure(90e3, 1.0)
    assert node.limits() == pytest.approx((0, 0.9, -0.6, 0.6))


@pytest.mark.parametrize(
    ("power", "vm", "cause"), [(-900e3, 1.0, "power of 0.9 MVA"), (-10e3, 0.1, "voltage of 0.1")]
)
def test_an_implausible_load_is_held_and_then_given_up(metered, meter, power, vm, cause):
    node = metered("hold_periods = 1")
    node.read()
    meter.measure(power, vm)
    held, later = node.read(), node.read()
    assert cause in held.faults[0]
    assert not held.voltages
    assert (held.views[0].p_load, later.views[0].p_load) == pytest.approx((0.3, VIEW.p_load))


def test_frozen_readings_are_stale(metered, meter):
    node = metered("frozen_periods = 2")
    assert [len(node.read().faults) for _ in range(3)] == [0, 0, 1]
    assert "stale" in node.read().faults[0]
    meter.measure(-30e3 - 4e3j, 0.98)  # only its frequency moves
    assert not node.read().faults


def test_no_set_point_goes_to_a_device_that_ignores_its_timer(control, inverter, monkeypatch):
    monkeypatch.setattr("edgeopf.node.devices.writer.LAG_SECONDS", 0.0)
    write, timer = inverter.write, inverter.image.points[CONTROLS, "WSetRvrtTms"].offset + 40000
    inverter.write = lambda address, words: address == timer or write(address, words)
    node = control()
    assert "did not keep" in node.period(0.5, -0.1)["fault"]
    assert settled(inverter) == 0.9 - 0.1j  # Q has a timer of its own
    assert node.limits() == pytest.approx((0.9, 0.9, -0.6, 0.6))


@pytest.mark.parametrize("base", [0, 50000])
def test_discovery_at_other_bases_past_unknown_models(servers, meter, loop, base):
    words = meter.read(40000, meter.size)
    address, _ = plain_server(servers, [*words[:2], 64001, 3, 9, 9, 9, *words[2:-2]], start=base)
    assert loop(f"[[meter]]\nbus = 7\n{address}").read().views[0].p_load == pytest.approx(0.3)


def test_unimplemented_points(control, inverter):
    def blank(model, name, word):
        inverter.image.words[inverter.image.points[model, name].offset] = word

    node = control(device="nominal_volts = 400")
    blank(MEASUREMENTS, "LLV", 0xFFFF)
    blank(STATUS, "WAval", 0xFFFF)
    blank(CAPACITY, "Var_SF", 0x8000)
    assert node.read().voltages == {7: {BALANCED: pytest.approx(1.03, abs=1e-4)}}
    assert node.limits() == pytest.approx((0, 1.0, -1, 1))
    blank(MEASUREMENTS, "W", 0x8000)  # which is the sum of its phases
    assert node.read().outputs == pytest.approx({2: 0.9})


def test_devices_of_the_wrong_kind_are_named(servers, loop):
    def fault(address):
        return loop(f"[[inverter]]\ngenerator = 2\n{address}").read().faults[0]

    port = servers.serve([Firmware("meter", 0, 1, METERS["203"])])
    assert "it is a meter" in fault(f'address = "127.0.0.1:{port}"')
    assert "no SunSpec marker" in fault(plain_server(servers, [1, 2, 3])[0])
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        assert "cannot connect" in fault(f'address = "127.0.0.1:{unused.getsockname()[1]}"')


def test_pymodbus_loads_only_for_devices_and_numpy_never():
    script = """
import sys
from edgeopf.node.devices import DeviceConfig, Devices
from edgeopf.node.devices.config import DeviceConnection, Meter
Devices(DeviceConfig(), 1)
assert "pymodbus" not in sys.modules
Devices(DeviceConfig((Meter(1, DeviceConnection("127.0.0.1")),)), 1)
assert "pymodbus" in sys.modules and "numpy" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
