"""OpenDSS as a judge: it runs a file as its own users do, with none of edgeopf's reader."""

import cmath
import json
import math
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from dss import DSS

from edgeopf.demo import UNBALANCED
from edgeopf.formats import opendss
from edgeopf.formats.opendss.engine import Engine

WIDE = {"vmin": 0.3, "vmax": 2.0}  # a band that never binds


def without_child(monkeypatch):
    """Read scripts in this process: it saves half a second, and takes the child's limits away."""

    def ask(path):
        DSS.ClearAll()
        DSS.Text.Command = "Set DefaultBaseFrequency=60"
        return json.loads(json.dumps(Engine().read(path)))

    monkeypatch.setattr(opendss, "_ask_engine", ask)


def variant(folder, *lines):
    """The bundled feeder, and then some more lines."""
    path = folder / "variant.dss"
    path.write_text("\n".join([f'Redirect "{UNBALANCED}"', *lines, ""]))
    return path


def public(name):
    """One of the feeders that the package distopf ships."""
    return Path(find_spec("distopf").origin).parent / "cases/dss" / name


def new_engine():
    engine = DSS.NewContext()
    engine.AllowChangeDir = engine.AllowEditor = engine.AllowForms = False
    return engine


def settled(path, edits=None, engine=None):
    """The circuit after its controls have acted, and after a file of edits if there is one."""
    engine = engine or new_engine()
    engine.Text.Command = f'Redirect "{path}"'
    engine.Text.Command = "Set Mode=Snapshot MaxControlIter=200 MaxIterations=300"
    converged = _solve(engine)
    if edits:
        engine.Text.Command = f'Redirect "{edits}"'
        converged = _solve(engine)
    assert converged, "no convergence"
    return engine.ActiveCircuit


def _solve(engine):
    # Rounding puts a floor under the tolerance. A loose one gets many iterations.
    for tolerance, least in ((1e-9, 2), (1e-4, 40)):
        engine.Text.Command = f"Solve Tolerance={tolerance} MinIterations={least}"
        if engine.ActiveCircuit.Solution.Converged:
            return True
    return False


def voltages(circuit):
    """Each node's voltage in volts, by its bus's name and its number."""
    return {
        (bus.Name, number): volts
        for bus in circuit.Buses
        for number, volts in zip(bus.Nodes.tolist(), bus.Voltages.view(complex), strict=True)
    }


def worst_gap(result, circuit):
    """The largest distance between a result's voltage and the circuit's, in p.u.

    In some ungrounded sections, OpenDSS's own voltages to ground jump together from one iteration
    to the next. The common part of a bus's jumping nodes is left out.
    """
    before = voltages(circuit)
    circuit.Solution.Solve()
    theirs, gaps = voltages(circuit), []
    for bus in result.buses:
        keys, base = [(bus.name, phase.node) for phase in bus.phases], 1e3 * bus.base_kv
        ours = np.array([cmath.rect(p.vm, math.radians(p.va_deg)) for p in bus.phases])
        jumping = np.array([abs(theirs[key] - before[key]) / base > 1e-7 for key in keys])
        apart = ours - np.array([theirs.pop(key) for key in keys]) / base
        if jumping.any():
            apart[jumping] -= apart[jumping].mean()
        gaps.append(np.abs(apart).max())
    assert all(abs(volts) < 1e-2 for volts in theirs.values()), "a live node is missing"
    return max(gaps)


def source_mw(circuit):
    return -circuit.TotalPower[0] / 1e3
