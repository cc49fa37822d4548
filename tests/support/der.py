"""MATPOWER's feeders with made-up inverters, so that there is something to optimise."""

from dataclasses import replace

import numpy as np

from edgeopf.formats import load
from edgeopf.grid.columns import Bus, Gen
from tests.support import cases

NAMES = ("case33bw", "case69", "case85", "case141")


def with_inverters(name, sunny=False, seed=0):
    """Add an inverter at every eighth bus. A sunny day has light load and cheap power to export."""
    case, rng = load(cases.matpower(name)), np.random.default_rng(seed)
    bus, count = case.bus.copy(), len(case.bus) // 8
    size = bus[:, Bus.PD].sum() / count * (2.5 if sunny else 1)
    bus[1:, [Bus.VMIN, Bus.VMAX]] = 0.95, 1.05
    bus[0, [Bus.VMIN, Bus.VMAX]] = 1.03
    bus[:, [Bus.PD, Bus.QD]] *= 0.3 if sunny else 1

    gen = np.tile(case.gen[0], (count + 1, 1))
    gen[0, [Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX]] = -100, 100, -100, 100
    gen[1:, Gen.GEN_BUS] = bus[7::8, Bus.BUS_I]
    gen[1:, Gen.PMIN], gen[1:, Gen.PMAX] = 0, size * rng.uniform(0.7, 1.3, count)
    gen[1:, Gen.QMAX] = gen[1:, Gen.PMAX] * (0.1 if sunny else 0.5)
    gen[1:, Gen.QMIN] = -gen[1:, Gen.QMAX]
    gencost = np.tile([2.0, 0, 0, 3, 0, 20, 0], (count + 1, 1))
    gencost[1:, 4] = rng.uniform(0.5, 1.5, count) * (0.3 if sunny else 4) / size
    gencost[1:, 5] = 0 if sunny else rng.uniform(10, 18, count)
    title = f"{name}, {'sunny' if sunny else 'loaded'}"
    return replace(case, name=title, bus=bus, gen=gen, gencost=gencost, line_numbers={})


def feeders():
    return [with_inverters(name, sunny) for name in NAMES for sunny in (False, True)]
