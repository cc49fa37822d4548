"""The table `storage` as batteries. Nothing here complains: only a plan needs these columns."""

from collections.abc import Iterator
from math import inf, isfinite

from edgeopf.formats.pandapower.circuit import Circuit, Unit
from edgeopf.formats.pandapower.network import Element
from edgeopf.grid.store import Store

_FIXED = "not controllable, so held at p_mw in every period"
_EFFICIENCIES = ("charge_efficiency", "discharge_efficiency")  # edgeopf's own columns


def stores_of(circuit: Circuit) -> Iterator[Store]:
    units = {unit.element: (row, unit) for row, unit in enumerate(circuit.units, start=1)}
    fixed = {demand.element for demand in circuit.demands}
    for row, element in enumerate(circuit.network.all("storage"), start=1):
        if element in units:
            yield _store(row, *units[element])
        elif element in fixed:
            yield Store(row, str(element), 0, 0, 0, 0, 0, 0, 0, remarks=(_FIXED,), is_fixed=True)


def _store(row: int, generator: int, unit: Unit) -> Store:
    problems: list[str] = []
    own = Element("", -1, unit.element.values, problems)
    capacity, s_max = own.number("max_e_mwh"), min(unit.s_max, own.limit("sn_mva", inf) or inf)
    q_limits = [limit if isfinite(min(abs(limit), s_max)) else 0.0 for limit in unit.q_limits]
    lacking = {
        "without soc_percent, a battery starts half full": not own.has("soc_percent"),
        "without charge_efficiency and discharge_efficiency, a battery has no losses": not any(
            map(own.has, _EFFICIENCIES)
        ),
        "without sn_mva, a battery's missing limit on Q is 0": q_limits != list(unit.q_limits),
    }
    if not all(isfinite(min(abs(limit), s_max)) for limit in unit.p_limits):
        own.complain("it needs min_p_mw and max_p_mw, or sn_mva")
    return Store(
        *(row, str(unit.element), capacity * own.number("soc_percent", 50) / 100),
        *(own.number("min_e_mwh", 0), capacity, *unit.p_limits, q_limits[0], q_limits[1], s_max),
        charge_efficiency=own.number(_EFFICIENCIES[0], 1),
        discharge_efficiency=own.number(_EFFICIENCIES[1], 1),
        remarks=tuple(text for text, applies in lacking.items() if applies),
        refusal=", and ".join(problem.removeprefix(": ") for problem in problems),
        generator=generator,
    )
