"""Powers, voltages and state, from any of the inverter, meter and DER measurement models."""

import math

from edgeopf.node.devices.driver import Phase, Reading, State
from edgeopf.node.devices.sunspec.blocks import Block
from edgeopf.node.devices.sunspec.models import DER_MEASUREMENTS, METERS

UNWIRED_SHARE = 0.1  # an input with less of the highest phase's voltage is not connected
SPLIT_RATIO = 1.87  # of line to phase voltage: between three phases' 1.73 and split phase's 2
_WIRINGS = ("single", "split", "three")  # in the order of ACType, and of the models' last digits
_NEXT = {"a": "b", "b": "c", "c": "a"}
_LINE_PER_PHASE = {"single": 1.0, "split": 2.0, "three": math.sqrt(3)}
# Standby counts as running: a device may enter it at a set-point of zero, and leave it on command.
_INVERTER_STATES: dict[float | None, State] = {
    1: "off",
    2: "asleep",
    3: "asleep",  # starting
    6: "asleep",  # shutting down
    7: "fault",
}


def measure(block: Block) -> Reading:
    sign = -1 if block.model in METERS else 1  # the meter models count import as positive

    def power(name: str, phases: str = "") -> float | None:
        value = block.get(name)
        parts = [block.get(name + phase) for phase in phases]
        if value is None and parts and None not in parts:
            value = sum(part or 0.0 for part in parts)
        return None if value is None else sign * value + 0.0

    def phase(x: str) -> Phase:
        to_next = block.get(f"V{x}{_NEXT[x]}")
        return Phase(x, block.get(f"V{x}"), power(f"W{x}"), power(f"Var{x}"), to_next)

    wiring, live = _wiring(block)
    p = power("W", live)
    return Reading(
        p,
        power("Var", live),
        _volts(block, wiring, live),
        wiring,
        tuple(map(phase, live)),
        state=_state(block, p),
        own_sign=sign,
        heartbeat=block.words,
    )


def _wiring(block: Block) -> tuple[str, str]:
    """Return how the device is wired, and its phases. A meter may use fewer than its model has."""
    if block.model == DER_MEASUREMENTS:
        stated = dict(enumerate(_WIRINGS)).get(int(block.last.get("ACType", -1)))
    else:
        stated = _WIRINGS[min(block.model % 10, 3) - 1]
    to_neutral = {x: block.get(f"V{x}") or 0.0 for x in "abc"}
    live = "".join(x for x in "abc" if to_neutral[x] > UNWIRED_SHARE * max(to_neutral.values()))
    unwired = sum(block.get(f"V{x}") is not None for x in "abc" if x not in live)
    between = _mean(block, _pairs(live)) or block.get("LLV")
    phase = _mean(block, [f"V{x}" for x in live]) or block.get("LNV")
    ratio = between / phase if between and phase else math.sqrt(3)
    wiring = stated or "three"
    if wiring == "three" and len(live) < 3 and ratio > SPLIT_RATIO:
        wiring = "split"
    elif (
        wiring == "three"
        and len(live) < 2
        and ((stated is None and ratio < math.sqrt(2)) or (live and unwired == 2))
    ):
        wiring = "single"
    count = _WIRINGS.index(wiring) + 1
    return wiring, live[:count] or "abc"[:count]


def _volts(block: Block, wiring: str, live: str) -> float | None:
    """The stated averages come last, since they count inputs that are not connected."""
    factor = _LINE_PER_PHASE[wiring]
    candidates = [
        (_mean(block, _pairs(live)), 1.0),
        (block.get("LLV") if block.model == DER_MEASUREMENTS and wiring != "single" else None, 1.0),
        (_mean(block, [f"V{x}" for x in live]), factor),
        (block.get("LLV") or block.get("Vab"), 1.0),
        (block.get("LNV"), factor),
    ]
    values = [value * scale for value, scale in candidates if value is not None]
    return next(filter(None, values), 0.0 if values else None)  # unused points may hold zero


def _pairs(live: str) -> list[str]:
    return [f"V{pair}" for pair in ("ab", "bc", "ca") if set(pair) <= set(live)]


def _mean(block: Block, names: list[str]) -> float | None:
    values = [value for name in names if (value := block.get(name)) is not None]
    live = [value for value in values if value]
    return sum(live) / max(len(live), 1) if values else None


def _state(block: Block, p: float | None) -> State:
    if block.model == DER_MEASUREMENTS:
        code = block.get("InvSt")  # the inverter models' St, less one
        state = _INVERTER_STATES.get(None if code is None else code + 1)
        if state is None and 0 in (block.get("St"), block.get("ConnSt")):
            state = "off"
    else:
        state = _INVERTER_STATES.get(block.get("St"))
    return state or ("asleep" if p is None else "running")
