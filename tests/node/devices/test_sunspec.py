"""The driver's tables against pysunspec2's model definitions, and odd register images."""

import json
import random
from contextlib import suppress

import pytest

from edgeopf.node.devices.capabilities import describe
from edgeopf.node.devices.config import DeviceConfig, DeviceConnection, Inverter
from edgeopf.node.devices.driver import DeviceError, RefusedError
from edgeopf.node.devices.sunspec.blocks import Block
from edgeopf.node.devices.sunspec.driver import SunSpec
from edgeopf.node.devices.sunspec.measurements import measure
from edgeopf.node.devices.sunspec.models import POINTS
from edgeopf.node.devices.sunspec.ratings import read_ratings
from firmware_sim.devices.models import Image
from firmware_sim.devices.personalities import INVERTERS

SPELLINGS = {
    "Var": "VAr VAR",
    "LLV": "PPV",
    "LNV": "PhV",
    "Ena": "ModEna",
    "SoC": "ChaState",
    **{f"V{x}": f"PhVph{x.upper()} VL{n}" for n, x in enumerate("abc", 1)},
    **{f"W{x}": f"Wph{x.upper()} WL{n}" for n, x in enumerate("abc", 1)},
    **{f"Var{x}": f"VARph{x.upper()} VarL{n}" for n, x in enumerate("abc", 1)},
    "Vab": "PPVphAB PhVphAB VL1L2",
    "Vbc": "PPVphBC PhVphBC VL2L3",
    "Vca": "PPVphCA PhVphCA VL3L1",
}


@pytest.mark.parametrize("model", sorted(POINTS.keys() - {1}))
def test_each_point_lies_where_the_definition_puts_it(model):
    defined = {name: own for (_, name), own in Image([model], {}).points.items()}
    for name, (register, factor) in POINTS[model].items():
        (point,) = (defined[x] for x in (name, *SPELLINGS.get(name, "").split()) if x in defined)
        kind = point.type.replace("enum", "uint").replace("bitfield", "uint")
        assert (register.address + 2, register.type) == (point.offset, kind), name
        assert (factor and factor + 2) == (point.factor and defined[point.factor].offset), name


def block(model, **values):
    image = Image([model], {})
    image.put(model, **{name: 0 for _, name in image.points if name.endswith("_SF")})
    image.put(model, **values)

    found = Block(model, 40002, image.words[3])
    found.read(Registers(image.words), 1)
    return found


@pytest.mark.parametrize(
    ("model", "values", "wiring", "volts", "phases"),
    [
        (101, dict(PhVphA=249), "single", 249, "a"),
        (101, dict(PPVphAB=240), "single", 240, "a"),
        (111, dict(PhVphB=231), "single", 231, "b"),
        (102, dict(PhVphA=121, PhVphB=119), "split", 240, "ab"),
        (103, dict(PhVphA=230, PhVphB=232, PhVphC=228, PPVphAB=0), "three", 398.4, "abc"),
        (113, dict(PPVphAB=480, PPVphBC=483, PPVphCA=477), "three", 480, "abc"),
        (201, dict(PhV=230), "single", 230, "a"),
        (212, dict(PPV=240), "split", 240, "ab"),
        # A three-phase meter on a split-phase service: its averages count the unused input.
        (203, dict(PhVphA=123, PhVphB=123, PhVphC=0, PhVphAB=246, PPV=164), "split", 246, "ab"),
        (203, dict(PhVphA=230, PhVphB=0, PhVphC=0, PhVphAB=230, PPV=153), "single", 230, "a"),
        (204, dict(PhVphA=0, PhVphB=0, PhVphC=0, PhVphAB=400, PhVphBC=400), "three", 400, "abc"),
        (701, dict(ACType=1, LNV=120), "split", 240, "ab"),
        (701, dict(ACType=0, LNV=230, LLV=230), "single", 230, "a"),
        (701, dict(LNV=120, LLV=240), "split", 240, "ab"),
        (701, dict(LNV=230), "three", 398.4, "abc"),
        (701, dict(ACType=2), "three", None, "abc"),
    ],
)
def test_voltages(model, values, wiring, volts, phases):
    reading = measure(block(model, **values))
    assert (reading.wiring, reading.volts) == (wiring, pytest.approx(volts, abs=0.1))
    assert "".join(phase.name for phase in reading.phases) == phases


@pytest.mark.parametrize(
    ("model", "values", "expected"),
    [
        (702, dict(WMaxRtg=0, VarMaxInjRtg=0, VAMaxRtg=5800), dict(s_max=5800)),
        (702, dict(WMaxRtg=50, WMax=40, VarMaxInjRtg=0), dict(p_max=40, q_max=0)),
        (120, dict(WRtg=50, VArRtgQ1=25, VArRtgQ4=25), dict(p_max=50, q_max=25, q_min=-25)),
        (120, dict(WRtg=50, VArRtgQ1=-1, VArRtgQ4=-18), dict(p_max=50, q_min=-18, q_max=18)),
    ],
)
def test_ratings(model, values, expected):
    ratings = read_ratings({model: block(model, **values)})
    assert ratings == type(ratings)(**expected)


class Registers:
    """Stands in for a port."""

    def __init__(self, words):
        self.words = words

    def read(self, unit, address, count, table="holding"):
        if not 40000 <= address <= 40000 + len(self.words) - count:
            raise RefusedError("illegal address", 2)
        return self.words[address - 40000 :][:count]

    def write(self, unit, address, words):
        self.words[address - 40000 : address - 40000 + len(words)] = words


def test_no_register_image_breaks_the_driver(playing):
    draw, commanded = random.Random(1), 0
    images = [playing(name).image.words for name in INVERTERS]
    for _ in range(150):
        words = list(draw.choice(images))
        driver = SunSpec(Registers(words), Inverter(2, DeviceConnection("a")), DeviceConfig())
        for _ in range(2):
            for place in draw.sample(range(len(words)), draw.choice((2, 10, 60))):
                words[place] = draw.choice((0, 1, 0x8000, 0xFFFF, 0x7F80, draw.getrandbits(16)))
            with suppress(DeviceError):
                reading = driver.read()
                json.dumps(describe(reading), allow_nan=False)
                driver.write(dict.fromkeys(reading.controls, draw.uniform(-1e5, 1e5)), None)
                driver.release(("p", "q"))
                commanded += bool(reading.controls)
    assert commanded > 50
