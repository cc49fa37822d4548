"""An outcome as the JSON of docs/protocol.md."""

import math
from typing import Any

from edgeopf.codec import dumps, encode
from edgeopf.node.config.reader import NodeConfig
from edgeopf.node.control.bus import STATUSES, BusOutcome
from edgeopf.node.rounds.engine import RoundOutcome
from edgeopf.view import BALANCED, Violation

FORMAT = 1
MAX_REASONS = 20
HISTORY_POINTS = 50
PART_KEYS_BYTES = 32  # room for "part" and "parts"


def status_of(outcome: RoundOutcome) -> str:
    return max((bus.status for bus in outcome.buses), key=STATUSES.index)


def reasons_of(outcome: RoundOutcome) -> list[str]:
    own = (reason for bus in outcome.buses for reason in bus.reasons)
    return list(dict.fromkeys([*outcome.reasons, *own]))[:MAX_REASONS]


def payloads(
    config: NodeConfig, boot: str, outcome: RoundOutcome, devices: list[dict[str, Any]]
) -> list[str]:
    """The result, in as many parts as the broker's limit needs. One bus is never split."""
    buses = outcome.buses
    head = {
        "format": FORMAT,
        "node": config.name,
        "boot": boot,
        "method": config.settings.method,
        "base_mva": config.base_mva,
        "round": outcome.round,
        "step": outcome.step or None,
        "status": status_of(outcome),
        "degraded": any(bus.degraded for bus in buses),
        "late": outcome.seconds > config.timing.period_seconds,
        "reasons": reasons_of(outcome),
        "dispatched": all(bus.usable for bus in buses),
        "iterations": max(bus.answer.iterations for bus in buses),
        "solve_seconds": outcome.seconds,
        "devices": devices,
    }
    room = config.broker.max_payload_bytes - len(dumps(head)) - PART_KEYS_BYTES
    parts: list[dict[str, list[Any]]] = []
    left = 0
    for bus in buses:
        tables = _tables(config, bus)
        size = len(dumps(tables)) if len(buses) > 1 else 0
        if not parts or size > left:
            parts.append({key: [] for key in tables})
            left = room
        for key, rows in tables.items():
            parts[-1][key] += rows
        left -= size
    return [
        dumps(head | {"part": number, "parts": len(parts)} | part)
        for number, part in enumerate(parts, start=1)
    ]


def _tables(config: NodeConfig, bus: BusOutcome) -> dict[str, list[Any]]:
    base, answer = config.base_mva, bus.answer
    stride = len(answer.history) // HISTORY_POINTS + 1
    brief = answer._replace(memory=(), history=answer.history[::-stride][::-1])
    row = {
        "id": answer.id,
        "name": config.bus_names.get(answer.id),
        "status": bus.status,
        "defended": bool(bus.defence),
        "vm": answer.vm + bus.bias.get(BALANCED, 0.0),
        "vm_measured": bus.vm_measured.get(BALANCED),
        "va_deg": _finite(math.degrees(answer.va)),
        "price_p": _finite(answer.price_p / base),
        "price_q": _finite(answer.price_q / base),
        "view": encode(bus.view),
        "answer": encode(brief),
    }
    generators = [
        {"row": row, "bus": answer.id, "pg_mw": _finite(p * base), "qg_mvar": _finite(q * base)}
        for row, p, q in bus.defence or answer.outputs
    ]
    violations = [_violation(violation, base) for violation in answer.violations]
    return {"buses": [row], "generators": generators, "violations": violations}


def _finite(number: float) -> float | None:
    """A solve that diverged may leave numbers that overflow in engineering units."""
    return number if math.isfinite(number) else None


def _violation(violation: Violation, base_mva: float) -> dict[str, Any]:
    units = {
        "p": ("MW", base_mva),
        "q": ("Mvar", base_mva),
        **dict.fromkeys(("rating", "s", "capability"), ("MVA", base_mva)),
        "angle": ("degrees", math.degrees(1)),
    }
    unit, scale = units.get(violation.kind.partition("_")[0], ("p.u.", 1.0))
    return violation._asdict() | {"amount": _finite(violation.amount * scale), "unit": unit}
