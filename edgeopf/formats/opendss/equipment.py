"""In the engine's process: what the circuit's regulators, capacitors and open switches can do.

It moves them to find out, so it runs after all else has been read.
"""

from base64 import b64encode
from collections.abc import Callable
from typing import Any

WHOLE_MATRIX = 1  # an option of BuildYMatrix
_SWITCHED = ("Line.", "Transformer.", "Reactor.")

Record = dict[str, Any]


def admittance_of(element: Any) -> str:
    """An element's primitive admittance, column by column."""
    return b64encode(element.Yprim.tobytes()).decode()


def survey(circuit: Any, execute: Callable[[str], None]) -> dict[str, Record]:
    """Each kind's records, by the element's name."""
    return {
        "regulators": _regulators(circuit),
        "capacitors": _capacitors(circuit),
        "ties": _ties(circuit, execute),
    }


def _regulators(circuit: Any) -> Record:
    """A transformer whose RegControl is disabled has a tap changer all the same."""
    circuit.Settings.IterateDisabled = True
    windings = {unit.Transformer.lower(): unit.TapWinding for unit in circuit.RegControls}
    circuit.Settings.IterateDisabled = False
    found, element = {}, circuit.ActiveCktElement
    for unit in circuit.Transformers if windings else ():
        if 1 <= (winding := windings.get(unit.Name.lower(), 0)) <= unit.NumWindings:
            unit.Wdg = winding
            found[element.Name] = {
                "node": int(element.NodeRef.reshape(unit.NumWindings, -1)[winding - 1].max()),
                "taps": [unit.Tap, unit.MinTap, unit.MaxTap, unit.NumTaps],
            }
    return found


def _capacitors(circuit: Any) -> Record:
    """Each step's own admittance. A CapControl also opens the terminal of a bank that is off."""
    found: Record = {}
    element = circuit.ActiveCktElement
    for unit in circuit.Capacitors:
        states = [bool(state) and not element.IsOpen(1, 0) for state in unit.States.tolist()]
        found[element.Name] = {"states": states, "steps": []}
        element.Close(1, 0)
    for step in range(max((len(bank["states"]) for bank in found.values()), default=0)):
        for unit in circuit.Capacitors:
            unit.States = [int(at == step) for at in range(unit.NumSteps)]
        circuit.Solution.BuildYMatrix(WHOLE_MATRIX, False)
        for unit in circuit.Capacitors:
            if step < unit.NumSteps:
                found[element.Name]["steps"].append(admittance_of(element))
    return found


def _ties(circuit: Any, execute: Callable[[str], None]) -> Record:
    """The branches that are open and the lines that are disabled, as they are when closed."""
    element, ties = circuit.ActiveCktElement, {}
    for index, name in enumerate(circuit.AllElementNames):
        if not name.startswith(_SWITCHED):
            continue
        circuit.CktElements(index)
        terminals = range(1, element.NumTerminals + 1)
        if element.Enabled:
            is_tie = any(element.IsOpen(terminal, 0) for terminal in terminals)
        else:
            is_tie = name.startswith("Line.")
        if is_tie:
            ties[index] = name
            element.Enabled = True
            for terminal in terminals:
                element.Close(terminal, 0)
    if not ties:
        return {}
    execute("makebuslist")
    circuit.Solution.BuildYMatrix(WHOLE_MATRIX, True)
    found, nodes = {}, ["", *circuit.YNodeOrder]
    for index, name in ties.items():
        circuit.CktElements(index)
        found[name] = {
            "nodes": [nodes[node] for node in element.NodeRef.tolist()],  # their numbers have moved
            "phases": element.NumPhases,
            "admittance": admittance_of(element),
            "amps": element.NormalAmps,
        }
    return found
