"""Each kind of inverter under a node's drivers, with pysunspec2's client as the witness."""

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from edgeopf.view import BALANCED
from firmware_sim.devices.firmware import Firmware
from firmware_sim.devices.personalities import INVERTERS, METERS
from tests.support.devices import settle

QUICK = {"lag_seconds": 0.05, "answer_seconds": 0, "deaf_seconds": 0, "idle_seconds": 0}
ABSOLUTE = {"WSet": 50e3, "WSetEna": 1, "WSetMod": 1, "VarSet": -30e3, "VarSetMod": 4}
IMMEDIATE = {"WMaxLimPct": 50, "WMaxLim_Ena": 1, "VArMaxPct": -50, "VArPct_Ena": 1}
PERCENT = {"WMaxLimPct": 50, "WMaxLimPctEna": 1, "VarSetPct": -30, "VarSetMod": 0, "VarSetEna": 1}
EXPECTED = {  # for 50 kW and -30 kvar of 100 kW and 60 kvar; and whether the device reverts
    "complete": (ABSOLUTE, True),
    "lagging": (ABSOLUTE, True),
    "zero-rating": (ABSOLUTE, False),
    **dict.fromkeys(("123-only", "slow", "slow-to-connect", "busy"), (IMMEDIATE, True)),
    **dict.fromkeys(("percent-704", "ieee-1547"), (PERCENT, False)),
    "sleeping": ({"WMaxLimPct": None, "WMaxLim_Ena": 1, "VArPct_Ena": 1}, False),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_the_set_point_arrives_and_reverts_where_there_is_a_timer(servers, playing, attach, name):
    points, reverts = EXPECTED[name]
    firmware = playing(name, **QUICK, busy_every=7 * (name == "busy"))
    node = attach(firmware, device=f"without_timer = {str(not reverts).lower()}")
    report = node.period(0.5, -0.3)
    assert (report["action"], report["fault"]) == ("set", None)
    settle(firmware)
    assert firmware.output == pytest.approx(50e3 - 30e3j)
    assert node.read().outputs == pytest.approx({2: 0.5 - 0.3j})

    firmware.personality = firmware.personality._replace(busy_every=0)
    witness = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", servers.serve([firmware]), timeout=30)
    witness.scan()
    witness.close()
    controls = witness.models[firmware.personality.others[-1]][0]
    assert {point: getattr(controls, point).cvalue for point in points} == pytest.approx(points)

    settle(firmware, 11)  # as if the node had been killed
    assert firmware.output == pytest.approx(90e3 if reverts else 50e3 - 30e3j)
    node.read()
    node.devices.close()
    settle(firmware)
    assert firmware.output == pytest.approx(90e3)


def test_every_personality_is_tried():
    assert EXPECTED.keys() | {"read-only"} == INVERTERS.keys()


def test_an_inverter_without_controls_is_a_measured_injection(playing, attach):
    firmware = playing("read-only")
    firmware.measure(70e3 - 5e3j, 1.0)
    node = attach(firmware)
    assert [node.limits() for _ in range(2)] == [pytest.approx((0.7, 0.7, -0.05, -0.05))] * 2
    report = node.period(0.7, -0.05)
    assert (report["action"], report["fault"], report["commanded"]) == ("none", None, [])


def test_an_inverter_without_reactive_control_keeps_its_q_within_its_rating(playing, attach):
    firmware = playing("123-only", points="WMaxLimPct WMaxLim_Ena WMaxLimPct_RvrtTms")
    firmware.measure(100e3 + 60e3j, 1.0)
    assert attach(firmware).limits() == pytest.approx((0, 0.92195, 0.6, 0.6), abs=1e-4)


@pytest.mark.parametrize("name", ["percent-704", "ieee-1547", "sleeping", "zero-rating"])
def test_a_device_without_a_timer_needs_consent(playing, attach, name):
    firmware = playing(name)
    node = attach(firmware)
    assert node.limits() == pytest.approx((0.9, 0.9, 0, 0))
    report = node.period(0.9, 0)
    assert "without_timer = true" in report["fault"]
    assert (report["action"], firmware.commanded) == ("none", False)
    assert not attach(firmware, device='control = "none"').read().faults
    assert attach(firmware, "reversion_seconds = 0").period(0.5)["action"] == "set"


def test_one_axis_may_have_a_timer_and_the_other_none(playing, attach):
    firmware = playing("zero-rating", maker="another", reverts=True)
    node = attach(firmware)
    assert node.limits() == pytest.approx((0, 1.1, 0, 0))  # its zero ratings are no limits
    assert node.period(0.5)["commanded"] == ["p"]
    assert node.read().faults[0].count("is not commanded") == 1


def test_a_percent_needs_a_rating(playing, attach):
    firmware = playing("123-only", others=(123,))
    assert "set rating_mva" in attach(firmware).read().faults[0]
    node = attach(firmware, device='rating_mva = 0.1\ncontrol = "p"')
    node.dispatch(firmware, 0.5)
    assert (node.read().faults, firmware.output) == ((), pytest.approx(50e3))


def test_a_fixed_fallback_outlasts_a_timer_that_could_only_end_it(playing, attach):
    firmware = playing("123-only")
    node = attach(firmware, device="fallback_p_mw = 0.01")
    node.period(0.5, -0.3)
    node.devices.close()
    settle(firmware, 100)
    assert firmware.output == pytest.approx(10e3)


def test_a_write_only_device_that_does_not_follow_is_named(playing, attach):
    firmware = playing("sleeping")
    node = attach(firmware, device="without_timer = true")
    apply, firmware.controls.apply = firmware.controls.apply, lambda _: None
    firmware.image.put(123, WMaxLim_Ena=1, VArPct_Ena=1)
    for _ in range(6):
        node.dispatch(firmware, 0.3)
    assert "does not follow WMaxLimPct" in node.read().faults[0]
    firmware.controls.apply = apply
    apply({"WMaxLim_Ena": 1})
    node.dispatch(firmware, 0.3)
    assert (node.read().faults, firmware.output) == ((), pytest.approx(30e3))


@pytest.mark.parametrize("name", METERS)
def test_each_meter_gives_the_load_and_the_voltage(servers, loop, name):
    meter = Firmware("meter 7", 0, 1, METERS[name])
    meter.measure(-30e3 - 4e3j, 0.98)
    address = f'address = "127.0.0.1:{servers.serve([meter])}"'
    snapshot = loop(f"[[meter]]\nbus = 7\nnominal_volts = 400\n{address}").read()
    assert snapshot.views[0][1:3] == pytest.approx((0.3, 0.04))
    assert (snapshot.voltages, snapshot.metered) == ({7: {BALANCED: pytest.approx(0.98)}}, {7: {0}})
