"""An outcome as the JSON of docs/protocol.md."""

import cmath
import math
import re
from collections.abc import Collection, Iterator
from typing import Any

from edgeopf.codec import dumps, encode
from edgeopf.node import conductors
from edgeopf.node.config.reader import NodeConfig
from edgeopf.node.control.bus import STATUSES, BusOutcome
from edgeopf.node.rounds.engine import RoundOutcome
from edgeopf.view import BALANCED, GROUND, Phases, Terminal, Violation

FORMAT = 1
MAX_REASONS = 20
HISTORY_POINTS = 50
PART_KEYS_BYTES = 80  # room for "part", "parts" and the keys of the tables
LIVE = 0.1  # p.u.; a phase below it is only coupled to the live ones
_ELEMENT = re.compile(r"\b(bus|line|generator) ([0-9]{1,18})\b")
_TABLES = ("buses", "generators", "violations")


def status_of(outcome: RoundOutcome) -> str:
    return max((bus.status for bus in outcome.buses), key=STATUSES.index)


def reasons_of(config: NodeConfig, outcome: RoundOutcome) -> list[str]:
    own = (reason for bus in outcome.buses for reason in bus.reasons)
    rests = outcome.batteries.items()
    rests_said = (
        f"generator {row}: its battery rests, as {c.reason}" for row, c in rests if c.reason
    )
    reasons = list(dict.fromkeys([*outcome.reasons, *own, *rests_said]))[:MAX_REASONS]
    return [with_names(config, text) for text in reasons]


def with_names(config: NodeConfig, text: str) -> str:
    """A feeder's elements are known by their names, and a bus's name may be another's id."""
    tables = {
        "bus": config.bus_names,
        "line": config.line_names,
        "generator": config.generator_names,
    }

    def named(match: re.Match[str]) -> str:
        kind, number = match[1], int(match[2])
        label = f"{'id' if kind == 'bus' else 'row'} {number}"
        name = tables[kind].get(number)
        return f"{kind} {name} ({label})" if name else f"the {kind} with {label}"

    return _ELEMENT.sub(named, text) if config.base_kv else text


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
        "reasons": reasons_of(config, outcome),
        "dispatched": all(bus.usable for bus in buses),
        "iterations": max(bus.answer.iterations for bus in buses),
        "solve_seconds": outcome.seconds,
        "devices": devices,
        **_equipment(config, outcome),
    }
    room = config.broker.max_payload_bytes - len(dumps(head)) - PART_KEYS_BYTES
    parts = list(_parts(config, buses, room))
    for index, tables in enumerate(parts):  # in place: 100 buses with phases take most of a MiB
        parts[index] = dumps(head | {"part": index + 1, "parts": len(parts)})[:-1] + tables + "}"
    return parts


def _parts(config: NodeConfig, buses: list[BusOutcome], room: int) -> Iterator[str]:
    """The tables of each part, as JSON members that follow others."""

    def members() -> str:
        pairs = zip(_TABLES, part, strict=True)
        return "".join(f',"{key}":[{",".join(rows)}]' for key, rows in pairs)

    part: list[list[str]] = [[] for _ in _TABLES]
    used = 0
    for bus in buses:
        tables = [list(map(dumps, rows)) for rows in _tables(config, bus)]
        size = sum(len(row) + 1 for rows in tables for row in rows)
        if used and used + size > room:
            yield members()
            part, used = [[] for _ in _TABLES], 0
        for known, rows in zip(part, tables, strict=True):
            known += rows
        used += size
    yield members()


def _equipment(config: NodeConfig, outcome: RoundOutcome) -> dict[str, Any]:
    """A node without regulators, capacitors or batteries lacks those keys."""
    regulators = [
        {"row": row, "name": own.name or None, "tap": tap, "step": round((tap - 1) / own.step_size)}
        for row, tap in sorted(outcome.taps.items())
        if (own := config.regulators.get(row))
    ]
    capacitors = [
        {"row": row, "name": bank.name or None, "bus": bank.bus, "step": step}
        for row, step in sorted(outcome.steps.items())
        if (bank := config.capacitors.get(row))
    ]
    batteries = [
        {
            "row": row,
            "state": own.state,
            "energy_mwh": own.energy and own.energy * config.base_mva,
            "planned_mw": own.planned and own.planned * config.base_mva,
        }
        for row, own in sorted(outcome.batteries.items())
    ]
    tables = {"regulators": regulators, "capacitors": capacitors, "batteries": batteries}
    return {key: rows for key, rows in tables.items() if rows}


def _tables(config: NodeConfig, bus: BusOutcome) -> list[list[Any]]:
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
    if bus.view.phases:
        row |= _by_phase(bus, bus.view.phases, base)
    generators = [
        {"row": row, "bus": answer.id, "pg_mw": _finite(p * base), "qg_mvar": _finite(q * base)}
        for row, p, q in bus.defence or answer.outputs
    ]
    violations = [_violation(violation, base) for violation in answer.violations]
    return [[row], generators, violations]


def _by_phase(bus: BusOutcome, phases: Phases, base_mva: float) -> dict[str, Any]:
    view, own = bus.view, bus.answer.conductors
    volts = [*(cmath.rect(min(conductor.vm, 1e100), conductor.va) for conductor in own), 0j]

    def expected(terminal: Terminal) -> float:
        return abs(volts[terminal[0]] - volts[terminal[1]]) + bus.bias.get(terminal, 0.0)

    rows = {
        k: {
            "node": number,
            "vm": expected((k, GROUND)),
            "va_deg": _finite(math.degrees(own[k].va)),
            "price_p": _finite(own[k].price_p / base_mva),
            "price_q": _finite(own[k].price_q / base_mva),
        }
        for number, k in sorted((number, k) for k, number in enumerate(phases.nodes) if number)
    }
    live = [k for k in conductors.phases_of(view) if own[k].vm > LIVE] or list(rows)
    measured = {
        conductors.name_of(view, terminal): vm / conductors.stated_base(view, terminal)
        for terminal, vm in bus.vm_measured.items()
    }
    bands = [
        {
            "nodes": [phases.nodes[k] for k in terminal if k != GROUND],
            "vm": expected(terminal) / base,
            "vmin": v_min + bus.bias.get(terminal, 0.0) / base,
            "vmax": _finite(v_max + bus.bias.get(terminal, 0.0) / base),
        }
        for terminal, v_min, v_max, base in phases.bands
    ]
    return {
        "vm": _mean([expected((k, GROUND)) for k in live]),
        "vm_measured": _mean(measured.values()),
        "va_deg": rows[live[0]]["va_deg"],
        "price_p": _mean([own[k].price_p / base_mva for k in live]),
        "price_q": _mean([own[k].price_q / base_mva for k in live]),
        "phases": list(rows.values()),
        "bands": bands,
        "measured": measured,
    }


def _mean(numbers: Collection[float]) -> float | None:
    return _finite(sum(numbers) / len(numbers)) if numbers else None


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
