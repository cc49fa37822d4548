"""The simulated devices, through pysunspec2's own client."""

import statistics

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
from sunspec2.modbus.modbus import ModbusClientException

from firmware_sim.devices.firmware import Firmware
from firmware_sim.devices.personalities import METERS
from firmware_sim.plant.state import Signal, Wiring


@pytest.fixture
def connect(servers):
    clients = []

    def scanned(firmware):
        port = servers.serve([firmware])
        client = SunSpecModbusClientDeviceTCP(ipaddr="127.0.0.1", ipport=port, timeout=30)
        clients.append(client)
        client.scan()
        return client

    yield scanned
    for client in clients:
        client.close()


def command(client, **points):
    controls = client.models[704][0]
    for name, value in points.items():
        getattr(controls, name).cvalue = value
    controls.write()


def test_scan_finds_every_model_at_its_standard_length(connect, inverter):
    models = connect(inverter).model_list
    assert [(m.model_id, m.L.value) for m in models] == [
        (1, 66),
        (701, 153),
        (122, 44),
        (702, 50),
        (704, 65),
    ]
    assert not any(model.error_info for model in models)


def test_reads_measurements_and_ratings(connect, inverter):
    inverter.measure(90e3 - 20e3j, 1.03)
    models = connect(inverter).models
    ac, capacity = models[701][0], models[702][0]
    assert models[1][0].Mn.value == "edgeopf"
    assert (ac.W.cvalue, ac.Var.cvalue, ac.LLV.cvalue) == pytest.approx((90e3, -20e3, 412))
    assert ac.Hz.cvalue == pytest.approx(50, abs=0.1)
    assert models[122][0].WAval.cvalue == 90e3
    assert (capacity.WMaxRtg.cvalue, capacity.VAMaxRtg.cvalue) == (100e3, 110e3)
    assert (capacity.VarMaxInjRtg.cvalue, capacity.VarMaxAbsRtg.cvalue) == (60e3, 60e3)
    assert ac.TmpAmb.value is capacity.WMax.value is None


def test_a_command_ramps_and_then_reverts_to_local_control(connect, inverter):
    client = connect(inverter)
    command(client, WSetEna=1, WSet=40e3, WSetRvrtTms=30)
    command(client, VarSetEna=1, VarSet=-15e3, VarSetRvrtTms=30)
    inverter.advance(1)
    assert inverter.output == pytest.approx(79e3 - 11e3j)
    inverter.advance(19)
    assert inverter.output == pytest.approx(40e3 - 15e3j)
    client.models[704][0].read()
    assert client.models[704][0].WSetRvrtRem.value == 10
    assert inverter.commanded
    inverter.advance(11)
    assert inverter.output == pytest.approx(51e3 - 4e3j)
    assert (inverter.commanded, inverter.reversions) == (False, 1)


def test_reverts_to_the_stored_value_unless_written_again(connect, inverter):
    client = connect(inverter)
    command(client, WSetEna=1, WSet=40e3, WSetRvrt=5e3, WSetEnaRvrt=1, WSetRvrtTms=30)
    inverter.advance(25)
    command(client, WSet=41e3)
    inverter.advance(25)
    assert inverter.output == pytest.approx(41e3)
    inverter.advance(25)
    assert inverter.output == pytest.approx(5e3)


@pytest.mark.parametrize(
    ("priority", "expected"),
    [(0, 100e3 - 45_826j), (1, 92_195 - 60e3j)],
    ids=["active", "reactive"],
)
def test_keeps_within_its_ratings(connect, inverter, priority, expected):
    inverter.supply(150e3, 0)
    client = connect(inverter)
    command(client, WSetEna=1, WSet=500e3, VarSetEna=1, VarSet=-500e3, VarSetPri=priority)
    inverter.advance(100)
    assert inverter.output == pytest.approx(expected, abs=1)
    inverter.supply(10e3, 0)
    assert inverter.output.real == 10e3


@pytest.mark.parametrize("point", [{"WSetMod": 0}, {"WSetEna": 7}, {"WRmp": 5}])
def test_refuses_what_it_does_not_implement(connect, inverter, point):
    with pytest.raises(ModbusClientException):
        command(connect(inverter), **point)


def test_a_meter_is_noisy_quantised_and_repeatable(connect):
    def series(seed):
        meter = Firmware("meter 3", noise=0.01, seed=seed)
        ac, values = connect(meter).models[701][0], []
        for _ in range(60):
            meter.measure(-123_456 + 0j, 1.0)
            ac.read()
            values.append(ac.W.cvalue)
        return values

    values = series(1)
    assert statistics.mean(values) == pytest.approx(-123_456, rel=0.005)
    assert statistics.stdev(values) == pytest.approx(1234, rel=0.3)
    assert all(value % 10 == 0 for value in values)
    assert values == series(1) != series(2)


@pytest.mark.parametrize(
    ("wiring", "volts", "model", "expected"),
    [
        (Wiring((2,), 0), [1.02j], 201, {"PhVphA": 234.6, "PhVphB": None, "WphA": -1000}),
        (Wiring((1,), 2, 2), [2.04], 201, {"PhVphA": 244.8}),
        (Wiring((1, 2), 0, 2), [1, -1.05], 202, {"PhVphA": 120, "PhVphB": 126, "W": -3000}),
        (Wiring((2, 3), 0, 3**0.5), [1, 1j], 203, {"PhVphAB": 326.6, "PhVphC": 0, "WphB": -2000}),
        (Wiring((1, 2, 3), None, 3**0.5), [1, -1, 0], 204, {"PhVphA": None, "PhVphAB": 461.9}),
    ],
)
def test_a_meter_is_the_version_for_its_wiring(connect, wiring, volts, model, expected):
    meter = Firmware("meter 1", 0, 1, METERS["203"].wired(wiring))
    meter.measure_phases([Signal(own, 1000 * at) for at, own in enumerate(volts, 1)])
    points = connect(meter).models[model][0].points
    assert {name: points[name].cvalue for name in expected} == pytest.approx(expected)
