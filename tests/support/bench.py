"""A small feeder, and scenario files on it, for tests of the bench."""

from edgeopf.demo import UNBALANCED
from firmware_sim.scenario.reader import read_scenario

# 1 - 2 - 3 - 4 with a spur 2 - 5, and an open tie from 5 to 4. Solar at buses 3 and 4.
FEEDER = """function mpc = small
mpc.version = '2';
mpc.baseMVA = 1;
mpc.bus = [
1 3 0    0    0 0 1 1 0 11 1 1.02 1.02;
2 1 0.30 0.10 0 0 1 1 0 11 1 1.05 0.95;
3 1 0.20 0.06 0 0 1 1 0 11 1 1.05 0.95;
4 1 0.10 0.03 0 0 1 1 0 11 1 1.05 0.95;
5 1 0.20 0.05 0 0 1 1 0 11 1 1.05 0.95;
];
mpc.gen = [
1 0 0 4    -4    1.02 1 1 5   -5;
3 0 0 0.10 -0.10 1    1 1 0.4  0;
4 0 0 0.15 -0.15 1    1 1 0.8  0;
];
mpc.branch = [
1 2 0.02 0.015 0 0 0 0 0 0 1 -360 360;
2 3 0.03 0.015 0 0 0 0 0 0 1 -360 360;
3 4 0.03 0.015 0 0 0 0 0 0 1 -360 360;
2 5 0.02 0.010 0 0 0 0 0 0 1 -360 360;
5 4 0.04 0.020 0 0 0 0 0 0 0 -360 360;
];
mpc.gencost = [2 0 0 2 80 0; 2 0 0 2 0 0; 2 0 0 2 0 0];
"""


def write_scenario(folder, text="", case=FEEDER):
    (folder / "small.m").write_text(case)
    path = folder / "scenario.toml"
    path.write_text(f'format = 1\ncase = "small.m"\n{text}', encoding="utf-8")
    return path


def scenario(folder, text="", case=FEEDER):
    return read_scenario(write_scenario(folder, text, case))


def unbalanced(folder, text="", extra=""):
    """A scenario on the unbalanced demo feeder, with `extra` statements after the feeder's."""
    (folder / "feeder.dss").write_text(f"{UNBALANCED.read_text()}\n{extra}\n")
    (folder / "scenario.toml").write_text(f'format = 1\ncase = "feeder.dss"\n{text}')
    return read_scenario(folder / "scenario.toml")
