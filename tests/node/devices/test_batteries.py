"""Batteries under a node's drivers, with pysunspec2's client as the witness."""

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from edgeopf.view import Generator
from firmware_sim.devices.battery import BatteryFirmware, Cells
from firmware_sim.devices.controls import Nameplate
from firmware_sim.devices.models import BASE
from firmware_sim.devices.personalities import BATTERIES, INVERTERS
from tests.support.devices import VIEW, plain_server, settle

WITH_BATTERY = VIEW._replace(generators=(Generator(2, -1, 1, -1, 1),))
CELLS = Cells(200e3, 80e3, 0.9, 0.8, 1e3)


def battery(personality):
    plate = Nameplate(-80e3, 100e3, -60e3, 60e3, 120e3)
    firmware = BatteryFirmware("inverter 2", 0, 1, plate, 10, personality, CELLS)
    firmware.measure(0j, 1.0)
    return firmware


@pytest.fixture
def attach(servers, loop):
    def make(firmware, device=""):
        address = f'address = "127.0.0.1:{servers.serve([firmware])}"'
        return loop(f"[[inverter]]\ngenerator = 2\n{address}\n{device}", WITH_BATTERY, {2})

    return make


@pytest.mark.parametrize("name", BATTERIES)
def test_it_tells_its_charge_goes_both_ways_and_rests_without_its_node(servers, attach, name):
    firmware = battery(BATTERIES[name])
    node = attach(firmware)
    assert node.limits() == pytest.approx((-0.8, 1, -0.6, 0.6))
    assert node.read().charges == {2: pytest.approx(0.4)}
    for p in (0.5, -0.7, 0.2, 0):
        assert node.period(p, 0.3)["fault"] is None
        settle(firmware)
        assert firmware.output == pytest.approx(p * 1e5 + 30e3j)
    node.period(-0.7)
    witness = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", servers.serve([firmware]), timeout=30)
    witness.scan()
    witness.close()
    model = witness.models[int(name)][0]
    assert (model.ChaState if name == "124" else model.SoC).cvalue == pytest.approx(40)
    if name == "124":
        assert (model.OutWRte.cvalue, model.InWRte.cvalue, model.StorCtl_Mod.value) == (-70, 70, 3)
    firmware.pace = 360
    settle(firmware, 11)  # as if the node had been killed: an hour of charging, and then rest
    assert firmware.output == 0
    assert firmware.energy == pytest.approx(80e3 + 69e3 * 0.9, rel=0.01)
    assert node.read().charges == {2: pytest.approx(0.71, abs=0.011)}


def test_the_firmware_refuses_rates_that_leave_no_power_between_them():
    firmware = battery(BATTERIES["124"])
    out = BASE + firmware.image.points[124, "OutWRte"].offset
    firmware.write(out, [5000, 2**16 - 5000])
    with pytest.raises(ValueError, match="OutWRte"):
        firmware.write(out, [2000])


def test_a_limit_alone_cannot_steer_a_battery(attach):
    firmware = battery(INVERTERS["123-only"]._replace(others=(120, 121, 713, 123)))
    node = attach(firmware)
    assert node.limits()[:2] == (0, 0)
    assert node.period(0.5)["commanded"] == ["q"]


def test_a_solar_generator_leaves_its_inverters_storage_alone(servers, loop):
    firmware = battery(BATTERIES["124"])
    node = loop(f'[[inverter]]\ngenerator = 2\naddress = "127.0.0.1:{servers.serve([firmware])}"')
    node.period(0.1)
    assert (firmware.image.get(124, "StorCtl_Mod"), firmware.image.get(123, "WMaxLim_Ena")) == (
        0,
        1,
    )
    assert node.read().charges == {}


def test_its_owner_may_forbid_charging_from_the_grid(attach):
    firmware = battery(BATTERIES["124"])
    firmware.image.put(124, ChaGriSet="PV")
    node = attach(firmware)
    assert node.limits()[:2] == pytest.approx((0, 1))
    assert "ChaGriSet" in node.period()["modes"][0]


def test_a_battery_that_says_it_sleeps_is_woken(attach):
    firmware = battery(BATTERIES["713"])
    firmware.image.put(701, InvSt="SLEEPING")
    assert attach(firmware).period(0.5)["action"] == "set"


@pytest.mark.parametrize(
    ("word", "charges", "fault"),
    [(555, {2: 0.555}, False), (1010, {2: 1}, False), (0xFFFF, {}, False), (6000, {}, True)],
)
def test_the_charge_of_a_register_map(servers, loop, word, charges, fault):
    address, _ = plain_server(servers, [0, word])
    registers = 'p = { address = 0, type = "int16" }'
    registers += '\nregisters.charge = { address = 1, type = "uint16", scale = 0.1 }'
    text = f'[[inverter]]\ngenerator = 2\n{address}\ndriver = "registers"\nregisters.{registers}'
    snapshot = loop(text, WITH_BATTERY, {2}).read()
    assert snapshot.charges == pytest.approx(charges)
    assert ("a charge of 600%" in "".join(snapshot.faults)) == fault
