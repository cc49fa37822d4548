"""The bundled unbalanced feeder, with one of each thing that a config or the monitor must carry."""

import tempfile
from functools import cache
from pathlib import Path

import pytest

import edgeopf
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.grid.feeder_views import build_feeder
from tests.support import opendss

ADDITIONS = (
    "Edit Vsource.source MVAsc3=1e8 MVAsc1=1e8",  # so stiff that it is split
    "New Line.breaker bus1=quarry bus2=yard switch=yes r1=1e-6 r0=1e-6 x1=0 x0=0 c1=0 c0=0",
    "New Transformer.works windings=3 buses=[yard shop store] kVs=[12.47 0.48 0.48]",
    "~ kVAs=[300 200 100] %Rs=[0.5 0.5 0.5] XHL=4 XHT=5 XLT=3",
    "New Load.shop bus1=shop kV=0.48 kW=60 kvar=20 vminpu=0.85 vmaxpu=1.15",
    "New Generator.engine bus1=store kV=0.48 kW=30 kvar=5 vminpu=0.85 vmaxpu=1.15",
    "New Capacitor.yard bus1=yard kV=12.47 numsteps=3 kvar=[30 60 90] states=[1 0 0]",
    "New Line.tie bus1=mill.2 bus2=lane.2 linecode=single length=4 units=km phases=1",
    "Open Line.tie 2",
    "New Line.spare bus1=marsh.3 bus2=quarry.3 phases=1 switch=yes enabled=no",
    "New Line.barn bus1=summit.1 bus2=barn.1 linecode=single length=1 units=km phases=1",
    "CalcVoltageBases",
    "Open Line.barn 1",
    "Set ControlMode=off",
    "Transformer.regulator.taps=[1 1.0125]",
)
OPTIONS = {"max_line_loading": 100.0, "max_unbalance": 4.0, "curtailment_price": 0.5}
NODES = ("grid", "ridge", "summit", "marsh", "crusher", "house")


def write(folder, *edits):
    return opendss.variant(folder, *ADDITIONS, *edits)


@cache
def feeder(*edits):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        opendss.without_child(patch)
        return edgeopf.load(write(Path(folder), *edits))


@cache
def grid(*edits):
    return build_feeder(feeder(*edits), FeederOptions(**OPTIONS))


@cache
def optimum(*edits):
    with pytest.warns(UserWarning, match="not dispatched"):
        return edgeopf.solve(feeder(*edits), **OPTIONS)


def row(names, name):
    return next(row for row, own in names.items() if getattr(own, "name", own) == name)
