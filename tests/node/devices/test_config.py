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


def parse(text):
    problems = []
    return parse_devices(tomllib.loads(text), VIEWS, 10, problems), problems


def test_a_config_survives_being_written():
    config, problems = parse(f"reversion_seconds = 0\n{METER}sign = -1\n{MAPPED}fallback_p_mw = 0")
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
        (MAPPED + 'registers.volts = { address = 4, type = "int16" }', "needs nominal_volts"),
    ],
)
def test_faults_are_named(text, cause):
    assert any(cause in problem for problem in parse(text)[1])
