"""The child process that is an unbalanced plant: OpenDSS's engine, with its controls running.

The script passes edgeopf's guard, as when it is read. After that, each line of standard input is
a request, [method of `Circuit`, arguments], and gets one line of JSON. Units are V, W and var.
"""

import json
import sys
from base64 import b64encode
from pathlib import Path
from typing import Any

import numpy as np
from dss import DSS, DSSException

from edgeopf.errors import InputError
from edgeopf.formats.opendss.engine import CONTROLS_UNSETTLED, Engine, allow_time, confine
from edgeopf.formats.opendss.syntax import spelled

TOLERANCES = (1e-8, 1e-6, 1e-4)  # p.u.; stiff switches may put the first out of reach
# The inverters' firmware takes the place of their controls, and the bench has no protection.
IDLE_CONTROLS = (
    *("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol"),
    *("swtcontrol", "relay", "recloser", "fuse"),
)
# Without a ground source, only capacitance carries a current that is common to all phases.
UNGROUNDED_RATIO = 30.0  # of the impedance that such a current meets, over that between phases


def _run(verb: str, name: str, text: str = "") -> None:
    DSS.Text.Command = f"{verb} {spelled(name)} {text}"


class Circuit:
    def __init__(self, path: Path) -> None:
        self._engine = Engine()
        self._engine.build(path)
        self._circuit = circuit = self._engine.circuit
        self._element = circuit.ActiveCktElement
        for name in circuit.AllElementNames:
            if name.partition(".")[0].lower() in IDLE_CONTROLS:
                _run("disable", name)
        self._loads = {f"Load.{own.Name}": (own.kW, own.kvar) for own in circuit.Loads}
        self._sources = {f"Vsource.{own.Name}": own.pu for own in circuit.Vsources}
        self._peaks = {f"PVSystem.{own.Name}": own.Pmpp for own in circuit.PVSystems}
        self._watched: list[str] = []
        self._tolerance: float | None = None

    def prepare(
        self,
        ties: list[str],
        impedances: dict[str, float],
        moves: dict[str, list[int]],
        branches: list[str],
        batteries: list[str],
    ) -> dict[str, Any]:
        """Make the circuit differ from its file, and tell how its elements are then connected."""
        circuit, element = self._circuit, self._element
        for name in ties:  # a disabled one could neither be metered nor closed
            circuit.SetActiveElement(name)
            if not element.Enabled:
                element.Enabled = True
                self._switch(name, is_closed=False)
        for name in batteries:  # their firmware keeps their energy
            _run("edit", name, "%reserve=0 %stored=50 %idlingkw=0 dispmode=external kw=0 kvar=0")
        for name, factor in impedances.items():
            self._scale_impedance(name, factor)
        for name, (old, new) in moves.items():
            circuit.SetActiveElement(name)
            nodes = [new if node == old else node for node in element.NodeOrder.tolist()]
            bus = ".".join([element.BusNames[0].partition(".")[0], *map(str, nodes)])
            _run("edit", name, f"bus1={spelled(bus)}")
        self._solve("off")
        kinds = circuit.Vsources, circuit.Loads, circuit.PVSystems
        units = [element.Name for kind in (*kinds, circuit.Generators) for _ in kind] + batteries
        self._watched = [*units, *(element.Name for _ in circuit.Storages), *branches]
        connections = {name: self._connection(name) for name in self._watched}
        served = {own["buses"][0] for name, own in connections.items() if name in units}
        return {
            "nodes": [name.lower() for name in circuit.YNodeOrder],
            "volts": self._volts(),
            "connections": connections,
            "ungrounded": sorted(filter(self._is_ungrounded, served)),
        }

    def solve(
        self,
        loads: dict[str, float],
        outputs: dict[str, list[float]],
        closed: dict[str, bool],
        source_offset: float,
        controls: str,
    ) -> dict[str, Any] | None:
        """`loads` are shares of the file's. An element that is not named stays as it was.

        `controls` is OpenDSS's ControlMode, and the options that go with it.
        """
        for name, share in loads.items():
            kw, kvar = self._loads[name]
            _run("edit", name, f"kw={kw * share!r} kvar={kvar * share!r}")
        for name, (watts, var) in outputs.items():
            active = f"kw={watts / 1e3!r}"
            if name in self._peaks:
                active = f"%pmpp={max(watts, 0.0) / 10 / (self._peaks[name] or 1)!r}"
            _run("edit", name, f"{active} kvar={var / 1e3!r}")
        for name, is_closed in closed.items():
            self._switch(name, is_closed)
        for name, level in self._sources.items():
            _run("edit", name, f"pu={level + source_offset!r}")
        if not self._solve(controls):
            return None
        return {
            "volts": self._volts(),
            "currents": {name: self._currents(name) for name in self._watched},
            "taps": self._taps(),
            "capacitors": self._capacitors(),
        }

    def describe(self) -> dict[str, Any]:
        """The circuit as it is now, in the form in which a file is read."""
        DSS.Text.Command = "batchedit load..* class=1"  # it brings their admittances up to date
        self._solve("off")
        found = self._engine.describe(self._tolerance)
        return found | {"unloaded_volts": found["volts"]}

    def _solve(self, controls: str) -> bool:
        solution = self._circuit.Solution
        DSS.Text.Command = f"set controlmode={controls}"
        for self._tolerance in TOLERANCES:
            solution.Tolerance = self._tolerance
            try:
                solution.Solve()
            except DSSException as error:
                if error.args[0] != CONTROLS_UNSETTLED:  # they hunt, and stay where they are
                    raise
            if solution.Converged and np.isfinite(self._circuit.YNodeVarray).all():
                return True
            solution.SolveDirect()  # or the next attempt would start from a diverged one
        self._tolerance = None
        return False

    def _switch(self, name: str, is_closed: bool) -> None:
        for terminal in "12":
            _run("close" if is_closed else "open", name, terminal)

    def _scale_impedance(self, name: str, factor: float) -> None:
        keys = {"Line": ["length"], "Transformer": ["%rs", "xscarray"]}
        for key in keys.get(name.partition(".")[0], ()):
            self._circuit.SetActiveElement(name)
            stated = self._element.Properties(key).Val.strip("[] ").replace(",", " ").split()
            scaled = " ".join(repr(float(own) * factor) for own in stated)
            _run("edit", name, f"{key}=[{scaled}]")

    def _connection(self, name: str) -> dict[str, Any]:
        element = self._element
        self._circuit.SetActiveElement(name)
        is_unit = name.startswith(("PVSystem.", "Storage."))
        return {
            "buses": [bus.partition(".")[0].lower() for bus in element.BusNames],
            "nodes": element.NodeOrder.reshape(element.NumTerminals, -1).tolist(),
            "delta": is_unit and element.Properties("conn").Val.lower() in ("delta", "ll"),
        }

    def _is_ungrounded(self, name: str) -> bool:
        self._circuit.SetActiveBus(name)
        bus = self._circuit.ActiveBus
        phases = [at for at, node in enumerate(sorted(bus.Nodes)) if node <= 3]
        if len(phases) != 3:
            return False
        bus.ZscRefresh()
        matrix = bus.ZscMatrix.view(complex).reshape(bus.NumNodes, -1)[np.ix_(phases, phases)]
        common = matrix.sum() / 3
        return bool(abs(common) > UNGROUNDED_RATIO * abs(matrix.trace() - common) / 2)

    def _volts(self) -> str:
        return b64encode(self._circuit.YNodeVarray.tobytes()).decode()

    def _currents(self, name: str) -> list[float]:
        self._circuit.SetActiveElement(name)
        return list(self._element.Currents.tolist())

    def _taps(self) -> dict[str, tuple[float, float]]:
        """The ratio and the size of a step, at each transformer that a control acts on."""
        circuit, taps = self._circuit, {}
        for name, winding in [(own.Transformer, own.TapWinding) for own in circuit.RegControls]:
            unit = circuit.Transformers
            unit.Name, unit.Wdg = name, winding
            taps[self._element.Name] = unit.Tap, (unit.MaxTap - unit.MinTap) / unit.NumTaps
        return taps

    def _capacitors(self) -> dict[str, int]:
        circuit, steps = self._circuit, {}
        for circuit.Capacitors.Name in [own.Capacitor for own in circuit.CapControls]:  # noqa: B020
            is_open = self._element.IsOpen(1, 0)
            steps[self._element.Name] = 0 if is_open else int(circuit.Capacitors.States.sum())
        return steps


def main(path: str) -> None:
    with confine() as output:
        circuit = None
        for line in sys.stdin:
            allow_time()
            method, arguments = json.loads(line)
            try:
                circuit = circuit or Circuit(Path(path))
                answer = {"answer": getattr(circuit, method)(*arguments)}
            except (InputError, DSSException, OSError, MemoryError) as error:
                answer = {"problem": str(error.args[-1]) if error.args else "out of memory"}
            print(json.dumps(answer), file=output, flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
