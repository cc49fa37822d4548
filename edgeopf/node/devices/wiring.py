"""From a device's inputs a, b and c to the conductors of its bus."""

from collections.abc import Sequence
from math import sqrt

from edgeopf.node import conductors
from edgeopf.node.conductors import Voltages
from edgeopf.node.devices import safety
from edgeopf.node.devices.config import Inverter, Meter
from edgeopf.node.devices.driver import Reading
from edgeopf.view import BALANCED, GROUND, Generator, Load, Terminal, View

PHASE_SUM_SHARE = 0.05  # of their sizes, by which the phases' powers may miss their total
OPPOSED_SHARE = 0.93  # of two phases' sum, across them: 0.87 at 120 degrees, and 1 at 180

Powers = dict[tuple[int, ...], complex]  # by the conductors that they are summed over


def wired_to(view: View, device: Meter | Inverter, reading: Reading) -> list[int]:
    """The conductors that the device measures, in the order of its inputs."""
    if device.phases:
        return [conductors.numbers_of(view).index(number) for number in device.phases]
    if isinstance(device, Inverter):
        return conductors.phases_in(view, _terminals(view, device) or [BALANCED])
    phases = conductors.phases_of(view)
    if line := next((own for own in view.lines if own.row == device.line), None):
        return [k for k in phases if k in conductors.line_conductors(view, line)]
    loaded = conductors.phases_in(view, (load.terminal for load in conductors.loads_of(view)))
    return (
        phases
        if len(reading.phases) == len(phases) or not loaded
        else sorted(loaded, key=phases.index)
    )


def merged(
    readings: Sequence[tuple[Generator | None, Voltages]], doubled: dict[int, float]
) -> Voltages:
    """The mean of a bus's readings. A single-phase inverter may be on another phase than is stated,
    so its reading goes to `doubled` instead, if a sensor of several phases has its terminal."""
    sure = {terminal for _, own in readings if len(own) > 1 for terminal in own}
    seen: dict[Terminal, list[float]] = {}
    for unit, own in readings:
        for terminal, vm in own.items():
            if unit and unit.terminals == (terminal,) and len(own) == 1 and terminal in sure:
                doubled[unit.row] = vm
            else:
                seen.setdefault(terminal, []).append(vm)
    return {terminal: sum(own) / len(own) for terminal, own in seen.items()}


def voltages(view: View, device: Meter | Inverter, reading: Reading) -> Voltages:
    """A mean over several phases tells of none of them, and is left out."""
    nominal = device.connection.nominal_volts
    vm = safety.per_unit_volts(reading, nominal)
    if not view.phases:
        return {} if vm is None else {BALANCED: vm}
    if nominal is None or (reading.state != "running" and not vm):
        return {}
    wired, served = wired_to(view, device, reading), conductors.served_terminals(view)
    split = len(wired) == 2 and not view.phases.sequence and _is_centre_tap(reading, nominal)
    between = 2.0 if split else sqrt(3)
    phases = (
        dict(zip(wired, reading.phases, strict=True)) if len(wired) == len(reading.phases) else {}
    )
    if len(wired) == 1:
        return {} if vm is None else {_to_neutral(view, device, wired[0]): vm}
    known = {k: phase.volts for k, phase in phases.items() if phase.volts}
    if known and any(terminal[1] == GROUND for terminal in served):
        names_phase = max(known.values()) > nominal / sqrt(between)  # and not the line voltage
        base = nominal if names_phase else nominal / between
        return {_to_neutral(view, device, k): volts / base for k, volts in known.items()}
    pairs = list(zip(wired, [*wired[1:], *wired[:1]], strict=True))
    if len(wired) == 2:
        return {} if vm is None else {conductors.oriented(view, pairs[0]): vm * between}
    return {
        conductors.oriented(view, pair): phase.volts_to_next / nominal * between
        for pair, phase in zip(pairs, phases.values(), strict=False)
        if phase.volts_to_next
    }


def powers(view: View, meter: Meter, reading: Reading) -> Powers:
    """The watts and vars that leave the bus: by phase, if the phases' add up to the total."""
    wired, total = wired_to(view, meter, reading), reading.power
    parts = [complex(phase.p or 0.0, phase.q or 0.0) for phase in reading.phases]
    complete = all(
        phase.p is not None and (phase.q is None) == (reading.q is None) for phase in reading.phases
    )
    agree = abs(sum(parts) - total) <= PHASE_SUM_SHARE * sum(map(abs, parts))
    if view.phases and len(parts) == len(wired) and complete and agree:
        return {(k,): -meter.sign * part for k, part in zip(wired, parts, strict=True)}
    return {tuple(wired): -meter.sign * total}


def metered_loads(
    view: View, meters: Sequence[tuple[Meter, Reading | None]], watts: float
) -> tuple[View, frozenset[int]]:
    """Return the view with the meters' loads, and the indices of those loads.

    Meters on one load add up, so a load that any of its meters has failed keeps its stated value.
    """
    loads = list(conductors.loads_of(view))
    drawn: dict[int, complex] = {}
    unknown: set[int] = set()
    without_q: set[int] = set()  # a meter need not measure vars
    for meter, reading in meters:
        if reading is None:
            own = wired_to(view, meter, Reading(None, None)) if meter.phases else None
            unknown.update(_legs_on(view, loads, own or conductors.phases_of(view)))
            continue
        measured = powers(view, meter, reading)
        if any(len(conductors.phases_in(view, [load.terminal])) > 1 for load in loads):
            measured = {sum(measured, ()): sum(measured.values(), 0j)}
        for wired, power in measured.items():
            if not _legs_on(view, loads, wired):
                loads += [Load(at, 0.0, 0.0) for at in _served_on(view, wired)]
            legs = _legs_on(view, loads, wired)
            shares = conductors.shares_of([abs(complex(*loads[k][1:3])) for k in legs] or [1.0])
            for k, share in zip(legs, shares, strict=False):
                drawn[k] = drawn.get(k, 0j) + share * power / watts
            without_q.update(legs if reading.q is None else ())
    for k in (metered := frozenset(drawn.keys() - unknown)):
        q = loads[k].q if k in without_q else drawn[k].imag
        loads[k] = loads[k]._replace(p=drawn[k].real, q=q, law=())
    return conductors.with_loads(view, loads), metered


def _is_centre_tap(reading: Reading, nominal_volts: float) -> bool:
    """A meter on two of three phases may call itself split-phase too."""
    volts = [phase.volts for phase in reading.phases if phase.volts]
    if len(volts) == 2 and (across := reading.phases[0].volts_to_next):
        return across > OPPOSED_SHARE * sum(volts)
    return safety.is_split_phase(reading, nominal_volts) and round(nominal_volts) != 208


def _legs_on(view: View, loads: Sequence[Load], wired: Sequence[int]) -> list[int]:
    on = (conductors.phases_in(view, [load.terminal]) for load in loads)
    return [k for k, phases in enumerate(on) if set(phases) <= set(wired)]


def _served_on(view: View, wired: Sequence[int]) -> list[Terminal]:
    served = conductors.served_terminals(view)
    return [at for at in served if set(conductors.phases_in(view, [at])) <= set(wired)]


def _terminals(view: View, device: Meter | Inverter) -> list[Terminal]:
    if isinstance(device, Meter):
        return [load.terminal for load in conductors.loads_of(view)]
    return [at for unit in view.generators if unit.row == device.generator for at in unit.terminals]


def _to_neutral(view: View, device: Meter | Inverter, phase: int) -> Terminal:
    """A device measures against the neutral that its generator or its loads are connected to."""
    returns = (k for at in _terminals(view, device) for k in at if not conductors.is_phase(view, k))
    return phase, next(returns, GROUND)
