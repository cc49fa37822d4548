"""What the engine found in a circuit, as a feeder. What is not modelled is refused by name."""

import cmath
import math
from base64 import b64decode
from collections import Counter
from itertools import combinations
from pathlib import Path
from typing import Any, Literal

import numpy as np

from edgeopf.codec import MAX_PROBLEMS
from edgeopf.errors import InputError
from edgeopf.formats.opendss import laws
from edgeopf.formats.opendss.storage import store_of
from edgeopf.grid.feeder import (
    Demand,
    Element,
    Feeder,
    FeederBus,
    Inverter,
    Leg,
    Node,
    Phasors,
    Supply,
    TapChanger,
    fixed_notices,
    merged,
)
from edgeopf.grid.store import Store
from edgeopf.text import printable, some_of, storable
from edgeopf.view import GROUND, law_at

Record = dict[str, Any]

# Each load's and source's current in the engine must be the model's, to this share.
AGREEMENT = 1e-5

FITTING = (0.7, 1.3)  # p.u.; voltages between phases beyond these, at no load, show a wrong base

_LINEAR: dict[str, Literal["line", "transformer", "other"]] = {
    "Line": "line",
    "Transformer": "transformer",
    "AutoTrans": "transformer",
    "Capacitor": "other",
    "Reactor": "other",
    "Fault": "other",
}
_INVERTER_CONTROLS = ("InvControl", "ExpControl")


def to_feeder(found: Record, path: Path) -> Feeder:
    circuit, problems = _Circuit(found), []
    counts = Counter(record["name"] for record in found["elements"] if "properties" in record)
    for record in found["elements"]:
        try:
            if counts[record["name"]] > 1:
                raise InputError("another element has the same name")
            circuit.add(record)
        except InputError as error:
            problems.append(printable(f"{record['place']}: {record['name']}: {error}"))
    circuit.add_disabled_lines()
    if not problems and not circuit.supplies:
        problems.append(f"{path}: no Vsource is in service")
    if not problems and not circuit.is_finite:
        problems.append(f"{path}: OpenDSS finds no finite voltages for it")
    if len(problems) > MAX_PROBLEMS:
        problems[MAX_PROBLEMS:] = [f"{path}: {len(problems) - MAX_PROBLEMS:,} more problems follow"]
    if problems:
        raise InputError(*problems)
    return Feeder(
        name=storable(path.stem),
        buses=tuple(circuit.buses),
        nodes=circuit.nodes,
        elements=tuple(circuit.elements),
        demands=tuple(circuit.demands),
        inverters=tuple(circuit.inverters),
        supplies=tuple(circuit.supplies),
        volts=circuit.volts[:-1],
        held=tuple(found["held"]),
        source=str(path),
        files=tuple(found["files"]),
        notices=tuple(printable(notice) for notice in _notices(found, circuit)),
        stores=tuple(circuit.stores),
    )


def _notices(found: Record, circuit: "_Circuit") -> list[str]:
    notices = list(found["notices"])
    if skipped := found["skipped"]:
        listed = some_of(f"{what} ({place})" for what, place in skipped.items())
        notices.append(f"skipped, as they do not build the circuit: {listed}")
    if circuit.rebased:
        notices.append(
            f"OpenDSS's voltage base does not fit, and is replaced, at {some_of(circuit.rebased)}"
        )
    notices += fixed_notices(circuit.demands)
    names = (record["name"] for record in found["elements"])
    if controls := [name for name in names if name.startswith(_INVERTER_CONTROLS)]:
        notices.append(f"the set-points take the place of these controls: {some_of(controls)}")
    return notices


def _phasors(pairs: list[float]) -> Phasors:
    return np.array(pairs, dtype=np.float64).view(np.complex128)


def _matrix(encoded: str, size: int) -> Phasors | None:
    flat = np.frombuffer(b64decode(encoded), np.complex128)
    fits = len(flat) == size**2 and np.isfinite(flat).all()
    return flat.reshape(size, -1).T if fits else None  # the engine stores columns


class _Circuit:
    def __init__(self, found: Record) -> None:
        buses = found["buses"]
        self.agreement = max(AGREEMENT, 100 * (found["tolerance"] or 0))
        self.buses = list(
            FeederBus(at, bus["name"], 1e3 * bus["kv"], bus["position"] and tuple(bus["position"]))
            for at, bus in enumerate(buses, start=1)
        )
        index = {bus["name"].upper(): at for at, bus in enumerate(buses)}
        names = (name.rpartition(".") for name in found["nodes"])
        self.nodes = tuple(Node(index[bus.upper()], int(number)) for bus, _, number in names)
        self.volts = _phasors([*found["volts"], 0, 0])  # the ground's comes last
        self.is_finite = bool((np.abs(self.volts) < 1e100).all())
        self.converged = self.is_finite and found["tolerance"] is not None
        self.volts[:] = self.volts if self.is_finite else 0
        self.rebased = self._mend_bases(found["levels"], _phasors(found["unloaded_volts"]))
        self.elements: list[Element] = []
        self.demands: list[Demand] = []
        self.inverters: list[Inverter] = []
        self.supplies: list[Supply] = []
        self.stores: list[Store] = []
        self.node_names: list[str] = found["nodes"]
        self.regulators: Record = found.get("regulators", {})
        self.capacitors: Record = found.get("capacitors", {})
        self.ties: Record = dict(found.get("ties", {}))

    def _mend_bases(self, levels: list[float], unloaded: Phasors) -> list[str]:
        """OpenDSS picks a base by one voltage to ground, which can mislead it on a delta."""
        phases: list[list[complex]] = [[] for _ in self.buses]
        for node, volts in zip(self.nodes, unloaded.tolist(), strict=True):
            phases[node.bus] += [volts] * (node.number <= 3)
        mended, (low, high) = [], FITTING
        for at, bus in enumerate(self.buses):
            spans = [abs(a - b) / math.sqrt(3) for a, b in combinations(phases[at], 2)]
            if len(spans) == 3 and not any(
                low * bus.base_volts < x < high * bus.base_volts for x in spans
            ):
                bases = (1e3 * level / math.sqrt(3) for level in levels)
                base = min(bases, key=lambda base: abs(base - max(spans)), default=math.inf)
                if all(low * base < span < high * base for span in spans):
                    self.buses[at] = bus._replace(base_volts=base)
                    mended.append(bus.name)
        return mended

    def add(self, record: Record) -> None:
        if "nodes" not in record:
            return  # a control
        kind = record["name"].partition(".")[0]
        nodes = [node - 1 if node else GROUND for node in record["nodes"]]
        injections = {
            "Vsource": self._supply,
            "Load": self._load,
            "PVSystem": self._inverter,
            "Generator": self._fixed_unit,
            "Storage": self._storage,
        }
        if kind not in _LINEAR and kind not in injections:
            raise InputError(f"the class {kind} is not modelled")
        if (admittance := _matrix(record["admittance"], len(nodes))) is None:
            raise InputError("its values give it no finite admittance")
        if kind in _LINEAR:
            self._element(record, _LINEAR[kind], nodes, admittance)
        elif not any(record["open"]):
            injections[kind](record, nodes, admittance)
        elif not all(record["open"]):
            raise InputError("with only some of its phases open, it is not modelled")

    def _element(
        self,
        record: Record,
        kind: Literal["line", "transformer", "other"],
        nodes: list[int],
        admittance: Phasors,
    ) -> None:
        # A transformer's NormAmps are those of its first winding's phases.
        rated = {"line": nodes, "transformer": nodes[: record["phases"]], "other": []}[kind]
        amps = record["amps"] if record["amps"] > 0 else math.inf
        distinct, admittance = merged(nodes, admittance)
        ratings = tuple(amps if node in rated else math.inf for node in distinct)
        if distinct:
            element = Element(record["name"], kind, distinct, admittance, ratings)
            self.elements.append(self._with_equipment(element, nodes))

    def _with_equipment(self, element: Element, nodes: list[int]) -> Element:
        def read(encoded: str) -> Phasors | None:
            matrix = _matrix(encoded, len(nodes))
            return None if matrix is None else merged(nodes, matrix)[1]

        if tie := self.ties.pop(element.name, None):
            element = element._replace(when_closed=read(tie["admittance"]))
        if regulator := self.regulators.get(element.name):
            tap, low, high, count = regulator["taps"]
            if regulator["node"] and count > 0 and 0 < low < high and tap > 0:
                bus = self.nodes[regulator["node"] - 1].bus
                changer = TapChanger(bus, tap, (high - low) / count, min(low, tap), max(high, tap))
                element = element._replace(tap_changer=changer)
        if bank := self.capacitors.get(element.name):
            states = bank["states"]
            order = sorted(range(len(states)), key=lambda at: not states[at])
            steps = tuple(y for at in order if (y := read(bank["steps"][at])) is not None)
            if len(steps) == len(states):
                element = element._replace(steps=steps, step=sum(states))
        return element

    def add_disabled_lines(self) -> None:
        """Those between nodes of the circuit are open switches. Call it after all else is added."""
        places = {name: at for at, name in enumerate(self.node_names)} | {"": GROUND}
        for name, tie in list(self.ties.items()):
            if name.startswith("Line.") and places.keys() >= set(tie["nodes"]):
                nodes = [places[node] for node in tie["nodes"]]
                nothing = np.zeros((len(nodes), len(nodes)), complex)
                self._element(tie | {"name": name}, "line", nodes, nothing)

    def _supply(self, record: Record, nodes: list[int], admittance: Phasors) -> None:
        count, given = record["phases"], record["properties"]
        own = nodes[:count]
        if set(nodes[count:]) != {GROUND} or GROUND in own or len(set(own)) < count:
            raise InputError(
                "a source that is not between its phases and the ground is not modelled"
            )
        size = 1e3 * given["BasekV"] * given["pu"]
        size /= 2 * math.sin(math.pi / count) if count > 1 else 1
        turn = (
            {"positive": -1, "negative": 1, "zero": 0}[given["Sequence"].lower()] * math.tau / count
        )
        start = math.radians(given["Angle"])
        volts = np.array([cmath.rect(size, start + turn * phase) for phase in range(count)])
        supply = Supply(record["name"], tuple(own), volts, admittance[:count, :count])
        drawn = np.linalg.lstsq(supply.admittance, _phasors(record["currents"])[:count])[0]
        if np.abs(self.volts[own] - drawn - volts).max() > self.agreement * size:
            raise InputError(
                "OpenDSS does not hold it at its voltage: is its frequency the circuit's?"
            )
        self.supplies.append(supply)

    def _legs(self, record: Record, nodes: list[int]) -> tuple[list[Leg], float]:
        """The pairs of nodes between which an element draws, and the rated voltage of each."""
        count, given = record["phases"], record["properties"]
        volts = 1e3 * given["kV"]
        if not volts > 0:
            raise InputError("its kV must be above 0")
        if given["Conn"] == "delta":
            return [(nodes[i], nodes[(i + 1) % len(nodes)]) for i in range(count)], volts
        return [(node, nodes[-1]) for node in nodes[:count]], volts / _line_to_line(count)

    def _load(self, record: Record, nodes: list[int], admittance: Phasors) -> None:
        given = record["properties"]
        legs, volts = self._legs(record, nodes)
        if given["Conn"] != "delta" and given["RNeut"] >= 0 and nodes[-1] != GROUND:
            raise InputError("Rneut is not modelled: ground the neutral through a Reactor")
        # The admittance between its first leg's ends has the multipliers and the growth in it.
        far = 1 if given["Conn"] == "delta" else -1
        power = -complex(admittance[0, far]).conjugate() * volts**2
        written = 1e3 * given["kvar"] / len(legs)
        if given["Model"] in (6, 7) and not power.imag:  # a multiplier of 0 leaves its kvar
            power += 1j * written
        law = laws.load_law(given, written / power.imag if power.imag else 1.0)
        cutoff = given["ZIPV"][6] if given["Model"] == 8 else 0
        least = (cutoff + laws.CUTOFF_WIDTH) * volts if cutoff > 0 else 0.0
        self._demand(record, nodes, Demand(record["name"], tuple(legs), power, volts, law, least))

    def _fixed_unit(self, record: Record, nodes: list[int], _: Phasors) -> None:
        given = record["properties"]
        legs, volts = self._legs(record, nodes)
        _refuse_inverter_modes(given)
        # Off its range, the engine gives a one-phase delta unit a third of the impedance's power.
        outside = 1 / 3 if given["Conn"] == "delta" and len(legs) == 1 else 1.0
        law = laws.unit_law(given["VMinpu"], given["VMaxpu"], outside)
        law = {1: law, 2: laws.IMPEDANCE, 4: law, 5: laws.FIXED_REACTANCE}.get(given["Model"], ())
        drawn = complex(np.vdot(_phasors(record["currents"]), self.volts[nodes]))
        shares = [law_at(law, abs(self.volts[a] - self.volts[b]) / volts) for a, b in legs]
        if not self.converged:
            drawn, shares = -1e3 * complex(given["kW"], given["kvar"]), [(1, 1)] * len(legs)
        of_p, of_q = (sum(column) or math.inf for column in zip(*shares, strict=True))
        power = complex(drawn.real / of_p, drawn.imag / of_q)
        # Without the power flow's last digits, an edit elsewhere leaves this unit's node as it is.
        stated = -1e3 * complex(given["kW"], given["kvar"]) / len(legs)
        power = stated if abs(power - stated) <= AGREEMENT / 10 * abs(stated) else power
        unit = Demand(
            record["name"], tuple(legs), power, volts, law, generates=True, follows_load=False
        )
        self._demand(record, nodes, unit)

    def _storage(self, record: Record, nodes: list[int], admittance: Phasors) -> None:
        self._fixed_unit(record, nodes, admittance)
        unit = self.demands[-1]
        self.stores.append(store_of(len(self.stores) + 1, record, unit.legs, unit.rated_volts))

    def _demand(self, record: Record, nodes: list[int], demand: Demand) -> None:
        """Keep a demand, if the engine's currents bear out its law."""
        currents = dict.fromkeys(nodes, 0j)
        for node, current in zip(nodes, _phasors(record["currents"]).tolist(), strict=True):
            currents[node] += current
        comparable = self.converged
        for start, end in demand.legs:
            across = complex(self.volts[start] - self.volts[end])
            comparable &= abs(across) >= demand.least_volts
            if across:
                p, q = law_at(demand.law, abs(across) / demand.rated_volts)
                current = (
                    complex(p * demand.power.real, q * demand.power.imag) / across
                ).conjugate()
                currents[start] -= current
                currents[end] += current
        allowed = self.agreement * (abs(demand.power) + 1) / demand.rated_volts
        if comparable and not max(map(abs, currents.values())) <= allowed:
            model = record["properties"]["Model"]
            raise InputError(f"at this voltage, its model={model} is not one that is modelled")
        self.demands.append(demand._replace(legs=_from_live_ends(demand.legs)))

    def _inverter(self, record: Record, nodes: list[int], _: Phasors) -> None:
        given, state = record["properties"], record["state"]
        legs, volts = self._legs(record, nodes)
        _refuse_inverter_modes(given)
        if given["Model"] != 1:
            raise InputError(f"model={given['Model']} cannot be dispatched: only model=1 can")
        if given["pctPMinNoVars"] > 0 or given["pctPMinkvarMax"] > 0:
            raise InputError("%PminNoVars and %PminkvarMax are not modelled")
        if any(start == end for start, end in legs):
            raise InputError("both ends of one of its phases are on the same node")
        kva, panel = given["kVA"], state["PanelkW"]
        if not (kva > 0 and min(given["Pmpp"], given["kvarMax"] + given["kvarMaxAbs"]) >= 0):
            raise InputError("its kVA must be above 0, and its Pmpp and kvar limits at least 0")
        lit = panel >= kva * given["pctCutOut"] / 100
        kw = min(panel * state["Efficiency"], given["Pmpp"] * given["pctPmpp"] / 100, kva)
        available = 1e3 * max(kw, 0.0) * lit
        has_vars = lit or not given["VarFollowInverter"]
        self.inverters.append(
            Inverter(
                record["name"],
                _from_live_ends(tuple(legs)),
                p_min=0.0,
                p_max=available,
                q_min=-1e3 * given["kvarMaxAbs"] * has_vars,
                q_max=1e3 * given["kvarMax"] * has_vars,
                s_max=1e3 * kva,
                available=available,
                window=(given["VMinpu"] * volts, given["VMaxpu"] * volts),
                nameplate=1e3 * given["Pmpp"],
                cut_out=kva * given["pctCutOut"] / 100 / panel if panel > 0 else 0.0,
                has_vars_when_off=not given["VarFollowInverter"],
            )
        )


def _line_to_line(phases: int) -> float:
    return math.sqrt(3) if phases in (2, 3) else 1.0


def _from_live_ends(legs: tuple[Leg, ...]) -> tuple[Leg, ...]:
    return tuple((b, a) if a == GROUND else (a, b) for a, b in legs if a != b)


def _refuse_inverter_modes(given: Record) -> None:
    if given.get("ControlMode") == "GFM":
        raise InputError("a grid-forming inverter is not modelled")
    if given["Balanced"] and given["Phases"] == 3:
        raise InputError("Balanced=yes is not modelled: each phase gives an equal power")
