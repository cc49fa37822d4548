"""The child process: build a script's circuit in OpenDSS, and print what it holds as JSON.

Standard error gets the place of each statement before it runs, so that the parent can name the
line at which the engine crashed or ran out of time.
"""

import json
import math
import os
import re
import resource
import sys
import time
from contextlib import suppress
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

from dss import DSS, DSSException
from dss_python_backend import ffi, lib

from edgeopf.errors import InputError
from edgeopf.formats.opendss import PLACE_MARK, equipment, rules
from edgeopf.formats.opendss.script import Language, Script
from edgeopf.formats.opendss.syntax import Vocabulary, spelled
from edgeopf.text import some_of

TOLERANCES = (1e-9, 1e-7, 1e-4)  # p.u.; stiff switches may put the first out of reach
MAX_ITERATIONS = 200
MAX_CONTROL_ITERATIONS = 200
CONTROLS_UNSETTLED = 485  # the engine's error number
DEFAULT_KV = 12.47  # but a load that states nothing is rated at 7.2 kV to ground
VOLTAGE_REGULATING = 3  # a generator's model
ALL_PROPERTIES = 1  # a flag of its JSON export

# Controls and meters act on other elements, and carry no current of their own.
_CONTROLS = {
    *("RegControl", "CapControl", "SwtControl", "Relay", "Recloser", "Fuse", "InvControl"),
    *("ExpControl", "StorageController", "GenDispatcher", "ESPVLControl", "UPFCControl"),
}
_DISPATCHERS = ("storagecontroller.", "gendispatcher.", "invcontrol.")
_SINGULAR = re.compile(r'Matrix Inversion Error for (\w+) "([^"]+)"')
_METERS = {"Monitor", "EnergyMeter", "Sensor"}
_INJECTIONS = {"Vsource", "Load", "PVSystem", "Generator", "Storage"}


class Engine:
    def __init__(self) -> None:
        DSS.AllowChangeDir = DSS.AllowDOScmd = DSS.AllowEditor = DSS.AllowForms = False
        self.circuit = DSS.ActiveCircuit
        self.held: list[str] = []
        self.script = Script(_language(), self._execute)

    def _execute(self, statement: str) -> None:
        _announce(self.script.place)
        try:
            DSS.Text.Command = statement
        except DSSException as error:
            if error.args[0] != CONTROLS_UNSETTLED:  # they get more iterations at the end
                raise

    def read(self, path: Path) -> dict[str, Any]:
        """What the circuit holds, or under "problem" why it cannot be built."""
        try:
            return self._read(path)
        except (InputError, DSSException, OSError, MemoryError) as error:
            cause = str(error.args[-1]) if error.args else "it needs too much memory"
            place = self.script.place
            if named := _SINGULAR.search(cause):  # it shows only when the circuit is solved
                name = ".".join(named.groups())
                place = self.script.places.get(name.lower(), place)
                cause = f"{name}: its impedance is zero, or has no inverse"
            return {"problem": (place and f"{place}: ") + " ".join(cause.split())[:500]}

    def _read(self, path: Path) -> dict[str, Any]:
        found = self.describe(self.build(path))
        self._execute("calcvoltagebases")  # for the solution without loads that it leaves
        found["unloaded_volts"] = self.circuit.YNodeVarray.tolist()
        return found | equipment.survey(self.circuit, self._execute)

    def build(self, path: Path) -> float | None:
        """Run the script and settle its controls. Return the tolerance that the power flow met."""
        script = self.script
        script.run(path)
        script.place = str(path)
        if not DSS.NumCircuits:
            raise InputError("it defines no circuit: there is no New Circuit")
        self._execute("makebuslist")
        self._complete_bases()
        return self._settle()

    def describe(self, tolerance: float | None) -> dict[str, Any]:
        """The circuit as it was last solved."""
        script = self.script
        return {
            "tolerance": tolerance,
            "buses": [self._bus(index) for index in range(self.circuit.NumBuses)],
            "levels": self.circuit.Settings.VoltageBases.tolist(),
            "nodes": self.circuit.YNodeOrder,
            "volts": self.circuit.YNodeVarray.tolist(),
            "held": self.held + self._held(),
            "elements": self._elements(),
            "files": sorted(script.files.names),
            "skipped": script.skipped,
            "notices": script.notices,
        }

    def _bases(self) -> dict[str, float]:
        buses = map(self.circuit.Buses, range(self.circuit.NumBuses))
        return {bus.Name: bus.kVBase for bus in buses}

    def _complete_bases(self) -> None:
        """Find a base for the buses that the script left without one."""
        stated = self._bases()
        if all(stated.values()):
            return
        if not self.script.has_bases:
            levels = [
                source.BasekV * (math.sqrt(3) if source.Phases == 1 else 1)
                for source in self.circuit.Vsources
            ]
            for unit in self.circuit.Transformers:
                element = self.circuit.ActiveCktElement
                for winding, ends in enumerate(element.NodeOrder.reshape(unit.NumWindings, -1), 1):
                    unit.Wdg = winding
                    to_ground = element.NumPhases == 1 and not all(1 <= n <= 3 for n in ends)
                    levels.append(unit.kV * (math.sqrt(3) if to_ground else 1))
            self.circuit.Settings.VoltageBases = sorted(set(levels))
            self.script.notices.append(
                "the file sets no VoltageBases, so they are the source's and the transformers' kV"
            )
        self._execute("calcvoltagebases")
        for name, base in stated.items():
            if base:
                self._execute(f"setkvbase bus={spelled(name)} kvln={base!r}")

    def _settle(self) -> float | None:
        """Let the controls act, and hold them. Return the tolerance that the power flow met."""
        solution = self.circuit.Solution
        self._execute(f"set mode=snapshot maxcontroliter={MAX_CONTROL_ITERATIONS}")
        converged = self._solve_closely() is not None
        if self._fix_generators(converged) and not converged:
            self._solve_closely()
        if solution.ControlIterations >= MAX_CONTROL_ITERATIONS:
            self.script.notices.append("the controls did not settle, and are held where they were")
        self._execute("set controlmode=off")
        # An edit brings a load's admittance, from which its power is read, up to date.
        self._execute("batchedit load..* class=1")
        if (tolerance := self._solve_closely()) is None:
            self.script.notices.append(
                "OpenDSS's own power flow of the file does not converge, so no control has acted"
            )
            solution.SolveDirect()
        return tolerance

    def _fix_generators(self, converged: bool) -> bool:
        """Give generators that regulate their voltage a fixed kvar, and tell if there were any.

        It is the one that they reached; or the file's, as the engine's search for it may cycle.
        """
        element, names = self.circuit.ActiveCktElement, []
        for unit in self.circuit.Generators:
            if unit.Model == VOLTAGE_REGULATING:
                factor = 1 if unit.Status else self.circuit.Solution.GenMult or 1
                kvar = -float(element.Powers[1::2].sum()) / factor if converged else unit.kvar
                self.held.append(f"Edit {spelled(element.Name)} model=1 kvar={kvar!r}")
                names.append(element.Name)
        for statement in self.held:
            self._execute(statement)
        if names:
            self.script.notices.append(
                f"held at a fixed kvar, and not at a voltage: {some_of(names)}"
            )
        return bool(names)

    def _solve_closely(self) -> float | None:
        for tolerance in TOLERANCES:
            self._execute(f"set tolerance={tolerance} maxiterations={MAX_ITERATIONS}")
            self._execute("solve")
            if self.circuit.Solution.Converged:
                return tolerance
        return None

    def _bus(self, index: int) -> dict[str, Any]:
        bus = self.circuit.Buses(index)
        return {
            "name": bus.Name,
            "kv": bus.kVBase,
            "position": self.script.positions.get(bus.Name.lower()),
        }

    def _held(self) -> list[str]:
        """Statements that put the controlled elements where they are now."""
        circuit, element, held = self.circuit, self.circuit.ActiveCktElement, []
        windings = {(unit.Transformer, unit.TapWinding) for unit in circuit.RegControls}
        for name, winding in sorted(windings):
            circuit.Transformers.Name, circuit.Transformers.Wdg = name, winding
            tap = circuit.Transformers.Tap
            held.append(f"Edit {spelled(f'Transformer.{name}')} wdg={winding} tap={tap!r}")
        for name in sorted({unit.Capacitor for unit in circuit.CapControls}):
            circuit.Capacitors.Name = name
            states = " ".join(map(str, circuit.Capacitors.States))
            held.append(f"Edit {spelled(f'Capacitor.{name}')} states=[{states}]")
        switches = (circuit.SwtControls, circuit.Fuses, circuit.Reclosers, circuit.Relays)
        ends = {(unit.SwitchedObj, unit.SwitchedTerm) for kind in switches for unit in kind}
        for name, terminal in sorted(ends):
            circuit.SetActiveElement(name)
            for phase in range(1, element.NumPhases + 1):
                verb = "Open" if element.IsOpen(terminal, phase) else "Close"
                held.append(f"{verb} {spelled(name)} {terminal} {phase}")
        if any(name.lower().startswith(_DISPATCHERS) for name in circuit.AllElementNames):
            for _ in chain(circuit.Generators, circuit.Storages):
                kw, kvar = (-element.Powers.reshape(-1, 2).sum(axis=0)).tolist()
                held.append(f"Edit {spelled(element.Name)} kW={kw!r} kvar={kvar!r}")
        return held

    def _elements(self) -> list[dict[str, Any]]:
        found, element = [], self.circuit.ActiveCktElement
        for index, name in enumerate(self.circuit.AllElementNames):
            kind = name.partition(".")[0]
            self.circuit.CktElements(index)
            if kind in _METERS or not element.Enabled:
                continue
            record = {
                "name": name,
                "place": self.script.places.get(name.lower(), self.script.place),
            }
            found.append(record)
            if kind in _CONTROLS:
                continue
            record |= {
                # Its bus names would mislead: an AutoTrans has a winding between two terminals.
                "nodes": element.NodeRef.tolist(),
                "phases": element.NumPhases,
                "admittance": equipment.admittance_of(element),
                "amps": element.NormalAmps,
            }
            if kind in _INJECTIONS:
                self.circuit.SetActiveElement(name)
                record |= self._injection(kind, element)
        return found

    def _injection(self, kind: str, element: Any) -> dict[str, Any]:
        record: dict[str, Any] = {
            "properties": json.loads(self.circuit.ActiveDSSElement.ToJSON(ALL_PROPERTIES)),
            "currents": element.Currents.tolist(),
            "open": [element.IsOpen(1, phase + 1) for phase in range(element.NumPhases)],
        }
        if kind == "Load" and record["properties"]["kV"] == DEFAULT_KV:
            stated = json.loads(self.circuit.ActiveDSSElement.ToJSON())
            if stated.keys().isdisjoint(("kV", "Phases", "Conn")):
                record["properties"]["kV"] = 7.2 * math.sqrt(3)
        if kind == "PVSystem":
            names, values = element.AllVariableNames, element.AllVariableValues.tolist()
            record["state"] = dict(zip(names, values, strict=True))
        return record


@cache
def _language() -> Language:
    executive = DSS.Executive
    classes = json.loads(ffi.string(lib.DSS_ExtractSchema(ffi.NULL, False)))["classes"]
    return Language(
        Vocabulary(executive.Command(i + 1) for i in range(executive.NumCommands)),
        Vocabulary(executive.Option(i + 1) for i in range(executive.NumOptions)),
        {
            kind["name"].lower(): Vocabulary(item["name"] for item in kind["properties"])
            for kind in classes
        },
    )


def _announce(place: str) -> None:
    os.write(2, f"\n{PLACE_MARK}{json.dumps(place)}\n".encode())


def allow_time() -> None:
    """Limit the processor time from now on, in case the parent is gone."""
    seconds = math.ceil(time.process_time()) + rules.MAX_SECONDS
    with suppress(ValueError, OSError):  # it is lower already
        resource.setrlimit(
            resource.RLIMIT_CPU, (seconds, resource.getrlimit(resource.RLIMIT_CPU)[1])
        )


def confine() -> TextIO:
    """Limit this process, and return the only stream that reaches its standard output."""
    output = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # the engine prints some of its warnings
    allow_time()
    limits = {
        resource.RLIMIT_FSIZE: 0,
        resource.RLIMIT_CORE: 0,
        resource.RLIMIT_AS: rules.MAX_MEMORY_BYTES,
    }
    for kind, limit in limits.items():
        with suppress(ValueError, OSError):  # it is lower already, or this system lacks it
            resource.setrlimit(kind, (limit, limit))
    return output


def main(path: str) -> None:
    with confine() as output:
        output.write(json.dumps(Engine().read(Path(path))))


if __name__ == "__main__":
    main(sys.argv[1])
