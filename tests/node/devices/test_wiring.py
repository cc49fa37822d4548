"""Which conductor of a bus a device's readings belong to."""

import tomllib
from math import sqrt

import pytest

from edgeopf.node.devices import Devices, dump_devices, parse_devices, safety, wiring
from edgeopf.node.devices.config import DeviceConnection, Inverter, Meter
from edgeopf.node.devices.driver import Phase, Reading
from edgeopf.view import GROUND, Band, Generator, Load, Phases, View
from tests.support import valley
from tests.support.brokers import wait_until
from tests.support.devices import plain_server

WYE = tuple((k, GROUND) for k in range(3))
DELTA = (0, 1), (1, 2), (0, 2)
THREE = Reading(
    *(-6e3, -3e3, 400.0, "three"),
    tuple(
        Phase(x, 400 / sqrt(3) * vm, -1e3 * k, -500.0 * k, 400 * (vm + 0.03))
        for k, x, vm in zip((1, 2, 3), "abc", (1.02, 1.0, 0.98), strict=True)
    ),
)
SINGLE = Reading(-2e3, -500.0, 235.0, "single", (Phase("a", 235.0),))


def bus(nodes=(1, 2, 3), loads=WYE, bands=WYE, unit=()):
    legs = tuple(Load(at, 0.1, 0.02) for at in loads)
    sequence = (0, 1, 2) if len(nodes) > 2 else ()
    phases = Phases(
        nodes, loads=legs, bands=tuple(Band(at, 0.9, 1.1) for at in bands), sequence=sequence
    )
    return View(
        1, 0, 0, 0, 0, 0.9, 1.1, None, (Generator(2, 0, 1, 0, 0, terminals=unit),), (), phases
    )


PAIR = bus((1, 2), WYE[:2], WYE[:2])


def two_legs(across):
    phases = Phase("a", 120.0, volts_to_next=across), Phase("b", 120.0)
    return Reading(0.0, 0.0, across or 240.0, "split", phases)


def meter(volts=400.0, **keys):
    return Meter(1, DeviceConnection("", nominal_volts=volts), **keys)


def inverter(volts, **keys):
    return Inverter(2, DeviceConnection("", nominal_volts=volts), **keys)


@pytest.mark.parametrize(
    ("view", "device", "reading", "expected"),
    [
        (bus(), meter(), THREE, dict(zip(WYE, (1.02, 1.0, 0.98), strict=True))),
        (bus((3, 2, 1)), meter(), THREE, dict(zip(WYE, (0.98, 1.0, 1.02), strict=True))),
        (bus(), meter(phases=(2, 3, 1)), THREE, dict(zip(WYE, (0.98, 1.02, 1.0), strict=True))),
        (
            bus(loads=DELTA, bands=DELTA),
            meter(),
            THREE,
            {at: vm * sqrt(3) for at, vm in zip(DELTA, (1.05, 1.03, 1.01), strict=True)},
        ),
        (bus(unit=(WYE[1],)), inverter(230), SINGLE, {WYE[1]: 235 / 230}),
        (bus(unit=(WYE[1],)), inverter(400), SINGLE, {WYE[1]: 235 * sqrt(3) / 400}),
        (bus(unit=(WYE[1],)), inverter(230, phases=(3,)), SINGLE, {WYE[2]: 235 / 230}),
        (bus((1, 2, 3, 4), unit=((2, 3),)), inverter(230), SINGLE, {(2, 3): 235 / 230}),
        (bus((1, 2), WYE[:2], WYE[:2], ((0, 1),)), inverter(240), SINGLE, {(0, 1): 235 / 120}),
        (bus(unit=((0, 1),)), inverter(240), SINGLE, {(0, 1): 235 / 240 * sqrt(3)}),
        (bus(loads=WYE[2:]), meter(230), SINGLE, {WYE[2]: 235 / 230}),
        (bus(), meter(), THREE._replace(phases=()), {}),
        (PAIR, meter(240), two_legs(240), dict.fromkeys(WYE[:2], 1.0)),
        (PAIR, meter(120 * sqrt(3)), two_legs(208), dict.fromkeys(WYE[:2], 1.0)),
        (PAIR, meter(120 * sqrt(3)), two_legs(None), dict.fromkeys(WYE[:2], 1.0)),
    ],
)
def test_voltages_go_to_their_terminals(view, device, reading, expected):
    assert wiring.voltages(view, device, reading) == pytest.approx(expected)


def drawn(view, *meters):
    view, metered = wiring.metered_loads(view, meters, 1e4)
    return [pytest.approx(complex(load.p, load.q)) for load in view.phases.loads], metered


def test_loads_follow_the_phases_of_a_meter_or_else_its_total():
    by_phase = [0.1 + 0.05j, 0.2 + 0.1j, 0.3 + 0.15j], {0, 1, 2}
    assert drawn(bus(), (meter(), THREE)) == by_phase
    assert drawn(bus(loads=WYE[:1]), (meter(), THREE)) == by_phase
    shared = [0.2 + 0.1j] * 3, {0, 1, 2}
    assert drawn(bus(loads=DELTA), (meter(), THREE)) == shared
    unsigned = tuple(phase._replace(p=-phase.p) for phase in THREE.phases)
    assert drawn(bus(), (meter(), THREE._replace(phases=unsigned))) == shared


def test_a_single_phase_meter_covers_its_own_phase_and_a_failed_one_none():
    meters = (meter(phases=(1,)), None), (meter(phases=(3,)), SINGLE)
    assert drawn(bus(), *meters) == ([0.1 + 0.02j, 0.1 + 0.02j, 0.2 + 0.05j], {2})
    assert drawn(bus(), (meter(), None), meters[1]) == ([0.1 + 0.02j] * 3, set())


def test_a_pinned_inverter_stays_on_its_terminals():
    assert safety.pin(bus(unit=WYE).generators[0], 0.5, None).terminals == WYE


def parse(text, view):
    problems = []
    return parse_devices(tomllib.loads(text), [view], 2, problems), problems


def test_a_register_map_measures_a_stiff_line_by_phase(servers):
    """The regulator ends on inner conductors, behind a reactance that takes no real power."""
    view, row = valley.view("regulated"), valley.line("Transformer.regulator")
    names = ["p", "q", *(f"{name}_{x}" for name in ("p", "q", "volts") for x in "abc")]
    address, _ = plain_server(servers, [600, 60, 100, 200, 300, 10, 20, 30, 232, 230, 228])
    registers = (
        f'registers.{name} = {{address = {k}, type = "int16", scale = {1e3 if k < 8 else 1}}}'
        for k, name in enumerate(names)
    )
    keys = f'bus = {view.id}\nline = {row}\nphases = [3, 2, 1]\ndriver = "registers"\n{address}'
    text = "\n".join(["timeout_seconds = 30\n[[meter]]\nnominal_volts = 400", keys, *registers])
    config, problems = parse(text, view)
    assert not problems
    assert parse_devices(tomllib.loads(dump_devices(config))["devices"], [view], 2, []) == config
    devices = Devices(config, 1.0)
    devices.start_read()
    wait_until(lambda: not devices.busy)
    snapshot = devices.snapshot([view])
    devices.close()
    volts = dict(zip(WYE, (228, 230, 232), strict=True))
    assert snapshot.voltages[view.id] == pytest.approx(
        {k: v * sqrt(3) / 400 for k, v in volts.items()}
    )
    flows = dict(sorted(snapshot.flows[view.id, row].items()))
    assert [view.phases.nodes[k] for (k,) in flows] == [0, 0, 0]
    assert [flow.real for flow in flows.values()] == pytest.approx([0.3, 0.2, 0.1])
    assert flows[3,].imag == pytest.approx(0.03 + 0.01 * abs(0.3 + 0.03j) ** 2)


@pytest.mark.parametrize("phases", ["[4]", "[1, 1]", "[]", '"a"', "[[1]]", "[true]"])
def test_phases_must_be_those_of_the_bus(phases):
    (problem,) = parse(f'[[meter]]\nbus = 1\naddress = "meter"\nphases = {phases}', bus())[1]
    assert "phases must list some of bus 1's [1, 2, 3]" in problem
