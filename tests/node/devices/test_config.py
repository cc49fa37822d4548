import tomllib

import pytest

from edgeopf.node.devices import DeviceConfig, dump_devices, parse_devices
from edgeopf.view import Generator, View

VIEWS = [View(7, 0, 0, 0, 0, 0.9, 1.1, None, (Generator(2, 0, 1, 0, 1), Generator(3, 0, 1, 0, 1)))]
METER = '[[meter]]\nbus = 7\naddress = "meter.local"\n'
INVERTER = '[[inverter]]\ngenerator = 2\naddress = "[::1]:1502"\n'
MAPPED = f"""{INVERTER}driver = "registers"
registers.p = {{ address = 0, type = "float32", word_order = "little" }}
registers.q = {{ address = 2, type = "int16", scale = 1e-7, sign = -1 }}
registers.p_set = {{ address = 10, type = "int32" }}
registers.q_set = {{ address = 12, type = "int32" }}
"""
SERIAL = METER.replace("meter.local", "/dev/ttyUSB0")


def switch(name, address):
    return f'registers.{name} = {{ address = {address}, type = "uint16" }}\n'


def parse(text):
    problems = []
    return parse_devices(tomllib.loads(text), VIEWS, 10, problems), problems


def test_a_config_survives_being_written():
    config, problems = parse(
        f"reversion_seconds = 0\n{METER}sign = -1\n{SERIAL}parity = 'even'\nmodel = 203\n"
        f"{MAPPED}fallback_p_mw = 0\nsilent_at_night = true\nconnect_pause_seconds = 2\n"
        "registers.available = { address = 5, type = 'int16', no_value = [], scale_register = 0 }"
    )
    assert not problems
    assert parse_devices(tomllib.loads(dump_devices(config))["devices"], VIEWS, 1, []) == config
    assert dump_devices(DeviceConfig()) == ""


def test_the_default_timer_outlasts_the_hold():
    config, _ = parse(f"hold_periods = 5\n{INVERTER}")
    assert config.reversion_seconds == 70


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("dryrun = true", "did you mean dry_run"),
        ("reversion_seconds = 10", "longer than the period"),
        ("[meter]\nbus = 7", "double brackets"),
        ("[[meter]]\nbus = 7", "address is missing"),
        (METER.replace("7", "8"), "no bus 8"),
        (METER.replace("meter.local", "a b:1"), "HOST or HOST:PORT"),
        (METER.replace("meter.local", "a:70000"), "HOST or HOST:PORT"),
        (METER + "line = 3", "line 3 does not end at bus 7"),
        (METER + "sign = 2", "1 or -1"),
        (METER + "max_mva = nan", "max_mva must be a number"),
        (METER + 'driver = "registers"', "p is missing"),
        (INVERTER.replace("= 2", "= 9"), "no generator 9"),
        (INVERTER * 2, "more than one inverter"),
        (INVERTER + INVERTER.replace("= 2", "= 3"), "the same device"),
        (INVERTER + "fallback_q_mvar = 0", "needs fallback_p_mw"),
        (MAPPED, "name a reversion register"),
        (MAPPED, "name an enable register"),
        (MAPPED.replace("= 12", "= 11"), "q_set overlaps p_set"),
        (MAPPED.replace("= 12", "= 65535"), "past address 65535"),
        (MAPPED.replace("= 12,", '= 12, table = "input",'), "table must be 'holding'"),
        (MAPPED.replace(', type = "int16"', ""), "registers.q: type is missing"),
        (METER + "baud = 19200", "baud belongs to a serial port"),
        (METER + "model = 120", "model of AC measurements"),
        (SERIAL + "unit = 0", "unit must be from 1 to 247"),
        (SERIAL + SERIAL + "unit = 2\nbaud = 19200", "their baud must agree"),
        (METER + METER + 'framing = "rtu"', "their framing must agree"),
        (INVERTER + 'control = "s"', "control must be"),
        ("reversion_seconds = 30\nrefresh_seconds = 25", "refresh_seconds must be"),
        (MAPPED.replace("sign = -1", "no_value = 0x10000"), "no_value must be"),
        (MAPPED.replace("sign = -1", "percent_of = 10"), "unknown key 'percent_of'"),
        (MAPPED + switch("p_enable", 20), "name an enable register"),
        (MAPPED + switch("p_enable", 20) + switch("enable", 21), "either enable, or"),
        (MAPPED + switch("enable", 20) + 'control = "p"', "both must be commanded"),
        (MAPPED + 'registers.volts = { address = 4, type = "int16" }', "needs nominal_volts"),
    ],
)
def test_faults_are_named(text, cause):
    assert any(cause in problem for problem in parse(text)[1])
