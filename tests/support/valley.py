"""The bundled unbalanced feeder for the node's tests. OpenDSS states each of its variants anew."""

import tempfile
from functools import cache
from pathlib import Path

import pytest

from edgeopf.formats import load
from edgeopf.solver import prepare
from edgeopf.view import Settings
from tests.support import opendss, village

HOSTS = {  # the regulator's two ends are at different nodes
    "top": "grid station cross mill marsh",
    "middle": "regulated village quarry crusher",
    "hill": "ridge summit",
    "lane": "lane pole house",
}
REGULATOR = "Transformer.regulator"
STEP = 2  # of the regulator, unless a variant moves it
STIFF = "Edit Transformer.regulator XHL=0.0001 %LoadLoss=0.00001"  # it ends on inner conductors
TOLERANCE = 2e-5


def tap(step):
    return f"Transformer.regulator.taps=[1 {1 + 0.00625 * step}]"


@cache
def grid(*edits):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        opendss.without_child(patch)
        path = opendss.variant(Path(folder), STIFF, "Set ControlMode=off", tap(STEP), *edits)
        return prepare(load(path), Settings())


@cache
def optimum(*edits):
    """By the ids of the feeder without edits."""
    names = grid(*edits).bus_names
    return {bus(names[k]): answer for k, answer in village.optimum(grid(*edits).views).items()}


def bus(name):
    return next(label for label, own in grid().bus_names.items() if own == name)


def view(name):
    return next(own for own in grid().views if own.id == bus(name))


def line(name):
    return next(row for row, own in grid().branch_names.items() if own == name)


def hosts():
    return {bus(name): node for node, names in HOSTS.items() for name in names.split()}


def agrees(answer, expected):
    def point(own):
        return [*(c.vm for c in own.conductors), *(p for _, p, _ in own.outputs)]

    return point(answer) == pytest.approx(point(expected), abs=TOLERANCE)
