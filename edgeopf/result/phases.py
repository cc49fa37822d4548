"""The records of an unbalanced feeder's result."""

import cmath
import math
from collections.abc import Iterator, Sequence
from itertools import islice
from statistics import fmean
from typing import TYPE_CHECKING

from edgeopf._core.packed import Packed
from edgeopf.grid.arrays import table
from edgeopf.grid.feeder import Element
from edgeopf.grid.feeder_problem import LIVE, Problem, unbalance, unit_names
from edgeopf.result.findings import finite
from edgeopf.result.records import (
    BandResult,
    BranchResult,
    BusResult,
    ConductorFlow,
    GeneratorResult,
    OutOfService,
    PhaseResult,
)
from edgeopf.view import GROUND, Answer, Output

if TYPE_CHECKING:
    from edgeopf.grid.check_phases import PhaseFindings


def bus_results(problem: Problem, answers: Sequence[Answer]) -> tuple[BusResult, ...]:
    pairs = zip(problem.nodes_at, answers, strict=True)
    return tuple(_bus(problem, bus, answer) for bus, answer in pairs)


def _bus(problem: Problem, bus: int, answer: Answer) -> BusResult:
    record, nodes, base_mva = problem.feeder.buses[bus], problem.feeder.nodes, problem.base_va / 1e6
    pairs = zip(problem.nodes_at[bus], answer.conductors, strict=False)  # inner ones follow
    own = {node: conductor for node, conductor in pairs if node not in problem.inner}
    phases = [
        PhaseResult(
            node=nodes[node].number,
            vm=min(vm, 1e100),
            va_deg=finite(math.degrees(va)),
            price_p=max(-1e100, min(price_p / base_mva, 1e100)),
            price_q=max(-1e100, min(price_q / base_mva, 1e100)),
        )
        for node, (vm, va, price_p, price_q) in own.items()
    ]
    volts = {node: cmath.rect(min(c.vm, 1e100), c.va) for node, c in own.items()} | {GROUND: 0j}
    phases.sort(key=lambda phase: phase.node)
    live = [phase for phase in phases if phase.node <= 3 and phase.vm > LIVE] or phases
    sequence = problem.sequences.get(bus)
    return BusResult(
        id=record.id,
        name=record.name,
        vm=fmean([phase.vm for phase in live]),
        va_deg=live[0].va_deg,
        price_p=fmean([phase.price_p for phase in live]),
        price_q=fmean([phase.price_q for phase in live]),
        memory=answer.memory,
        phases=tuple(phases),
        bands=tuple(
            BandResult(
                nodes=tuple(nodes[node].number for node in leg if node != GROUND),
                vm=abs(volts[leg[0]] - volts[leg[1]]) * record.base_volts / base,
                vmin=low,
                vmax=high if math.isfinite(high) else None,
            )
            for leg, low, high, base in problem.limits.get(bus, ())
        ),
        unbalance=unbalance(*(volts[node] for node in sequence)) if sequence else None,
        base_kv=record.base_volts / 1e3,
        position=record.position,
    )


def generator_results(
    problem: Problem, answers: Packed[Answer], found: "PhaseFindings"
) -> tuple[GeneratorResult, ...]:
    """The supplies, the inverters, and last the units with a fixed output."""
    set_points = table(answers, Output, "outputs").tolist()
    outputs = {row: complex(p, q) * problem.base_va for row, p, q in set_points}
    available = dict(zip(problem.inverters, found.inputs.ranges[:, -1].tolist(), strict=True))

    def record(
        row: int, name: str, node: int, power: complex, available: float = math.inf
    ) -> GeneratorResult:
        return GeneratorResult(
            row=row,
            name=name,
            bus=problem.id_of(node),
            pg_mw=finite(power.real / 1e6),
            qg_mvar=finite(power.imag / 1e6),
            available_mw=available / 1e6 if math.isfinite(available) else None,
        )

    def records() -> Iterator[GeneratorResult]:
        for supply, supplied in zip(problem.feeder.supplies, found.supplied.tolist(), strict=True):
            row = problem.unit_rows[supply.name]
            # An agent's Q would include that of the reactance which splits a stiff source.
            power = complex(outputs[row].real, supplied.imag)
            yield record(row, supply.name, supply.nodes[0], power)
        for row, unit in problem.inverters.items():
            yield record(row, unit.name, unit.legs[0][0], outputs[row], available[row])
        fixed: dict[str, tuple[int, complex]] = {}  # from views, each leg is a demand of its own
        for demand, drawn in zip(problem.demands, found.drawn.tolist(), strict=True):
            if demand.generates:
                node, power = fixed.get(demand.name, (demand.legs[0][0], 0j))
                fixed[demand.name] = node, power - drawn
        for name, (node, power) in fixed.items():
            yield record(problem.unit_rows[name], name, node, power)

    return tuple(sorted(records(), key=lambda unit: unit.row))


def branch_results(problem: Problem, found: "PhaseFindings") -> tuple[BranchResult, ...]:
    volts, currents = found.volts.tolist(), iter(found.currents.tolist())
    return tuple(
        _branch(problem, row, element, volts, list(islice(currents, len(element.nodes))))
        for row, element in problem.branches.items()
    )


def _branch(
    problem: Problem, row: int, element: Element, volts: list[complex], currents: list[complex]
) -> BranchResult:
    flows = []
    for node, current in zip(element.nodes, currents, strict=True):
        power = volts[problem.inner.get(node, node)] * current.conjugate() / 1e6
        flows.append(
            ConductorFlow(
                bus=problem.id_of(node),
                node=problem.feeder.nodes[node].number,
                p_mw=power.real,
                q_mvar=power.imag,
                amps=abs(current),
            )
        )
    near = [flow for flow in flows if flow.bus == flows[0].bus]
    far = [flow for flow in flows if flow.bus != flows[0].bus]
    shares = [abs(current) / amps for current, amps in zip(currents, element.ratings, strict=True)]
    return BranchResult(
        row=row,
        name=element.name,
        from_bus=near[0].bus,
        to_bus=far[0].bus,
        p_from_mw=sum(flow.p_mw for flow in near),
        q_from_mvar=sum(flow.q_mvar for flow in near),
        p_to_mw=sum(flow.p_mw for flow in far),
        q_to_mvar=sum(flow.q_mvar for flow in far),
        loading=max(shares) if min(element.ratings) < math.inf else None,
        phases=tuple(flows),
    )


def out_of_service(problem: Problem) -> OutOfService:
    """What no source reaches, and open branches."""
    feeder = problem.feeder
    kinds = (feeder.supplies, problem.inverters.values(), problem.demands)
    serving = {unit.name for kind in kinds for unit in kind}
    rows = range(1, len(problem.branch_names) + 1)
    return OutOfService(
        buses=tuple(bus.id for at, bus in enumerate(feeder.buses) if at not in problem.nodes_at),
        generators=tuple(
            row for row, name in enumerate(unit_names(feeder), start=1) if name not in serving
        ),
        branches=tuple(row for row in rows if row not in problem.branches),
    )
