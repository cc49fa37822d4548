"""A small MATPOWER file, for tests to edit by appending statements."""

from edgeopf.formats import load

TEXT = """function mpc = four_bus
mpc.version = '2';
mpc.baseMVA = 50;
mpc.bus = [
  10 3  0  0 0 0 1 1 0 20 1 1.05 0.95;
  20 1 30 10 0 5 1 1 0 20 1 1.05 0.95;
  30 2 10  2 1 0 1 1 0 20 1 1.05 0.95;
  40 1 20  4 0 0 1 1 0 20 1 1.05 0.95;
];
mpc.gen = [
  10 0 0 40 -40 1 50 1 100 0;
  30 0 0 15 -10 1 50 1  25 5;
];
mpc.branch = [
  10 20 0.01 0.04 0.02 60 0 0 0    0 1 -360 360;
  20 30 0.02 0.05 0.01  0 0 0 0    0 1 -360 360;
  30 40 0.01 0.06 0     0 0 0 0.98 2 1 -360 360;
  10 40 0.02 0.07 0     0 0 0 0    0 1 -360 360;
];
mpc.gencost = [
  2 0 0 3 0.02 30 7;
  2 0 0 3 0.10 27 0;
];
mpc.bus_name = {'Süd'; '<b>x</b>'; '=1+1'; 'it''s 5%; [ok]'};
define_constants;
"""
FIRST_EDIT_LINE = TEXT.count("\n") + 1


def write(folder, edits=""):
    path = folder / "four_bus.m"
    path.write_text(TEXT + edits, encoding="utf-8")
    return path


def case(folder, edits=""):
    return load(write(folder, edits))
