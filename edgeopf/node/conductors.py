"""A bus's conductors as people and meters name them, and the loads and lines that they carry.

A balanced bus counts as one conductor with one load, so that callers need not tell the two apart.
"""

from collections.abc import Iterable, Mapping, Sequence
from math import sqrt

from edgeopf.node.equipment import rows_of
from edgeopf.view import BALANCED, GROUND, Line, Load, Terminal, View

Voltages = dict[Terminal, float]  # across each; that between two phases is about 1.73
Flows = dict[tuple[int, ...], complex]  # leaving a bus, summed over these of its conductors

INNER, LAST_PHASE = 0, 3  # node numbers; those beyond are neutrals


def numbers_of(view: View) -> tuple[int, ...]:
    return view.phases.nodes if view.phases else (1,)


def is_phase(view: View, conductor: int) -> bool:
    return conductor != GROUND and INNER < numbers_of(view)[conductor] <= LAST_PHASE


def phases_in(view: View, terminals: Iterable[Terminal]) -> list[int]:
    """The phase conductors of the terminals, each once and in the order given."""
    return list(dict.fromkeys(k for terminal in terminals for k in terminal if is_phase(view, k)))


def phases_of(view: View) -> list[int]:
    """The bus's phase conductors, by rising number."""
    numbers = numbers_of(view)
    return sorted((k for k in range(len(numbers)) if is_phase(view, k)), key=numbers.__getitem__)


def served_terminals(view: View) -> list[Terminal]:
    """Where a load would be connected: those with a band, or else each phase to ground."""
    bands = view.phases.bands if view.phases else ()
    return [band.terminal for band in bands] or [(k, GROUND) for k in phases_of(view)]


def name_of(view: View, terminal: Terminal) -> str:
    return ".".join(str(numbers_of(view)[k]) for k in terminal if k != GROUND)


def terminal_named(view: View, name: str) -> Terminal | None:
    """Undo `name_of`. The order of two conductors is that of the bus's own band, if it has one."""
    known = {str(number): k for k, number in enumerate(numbers_of(view)) if number != INNER}
    first, dot, second = name.partition(".")
    if first not in known or first == second or (dot and second not in (*known, "0")):
        return None
    return oriented(view, (known[first], known.get(second, GROUND)))


def oriented(view: View, terminal: Terminal) -> Terminal:
    return next((own for own in served_terminals(view) if own == terminal[::-1]), terminal)


def stated_base(view: View, terminal: Terminal) -> float:
    """What inputs and results call 1 p.u. across a terminal."""
    return sqrt(3) if all(is_phase(view, k) for k in terminal) else 1.0


def loads_of(view: View) -> tuple[Load, ...]:
    return view.phases.loads if view.phases else (Load(BALANCED, view.p_load, view.q_load),)


def with_loads(view: View, loads: Sequence[Load]) -> View:
    phases = view.phases and view.phases._replace(loads=tuple(loads))
    p, q = sum((load.p for load in loads), 0.0), sum((load.q for load in loads), 0.0)
    return view._replace(p_load=p, q_load=q, phases=phases)


def shares_of(sizes: Sequence[float]) -> list[float]:
    """How a new total divides among loads: as they are now, unless they have both signs."""
    if min(sizes) < 0 < max(sizes):
        sizes = [abs(size) for size in sizes]
    total = sum(sizes)
    return [size / total if total else 1 / len(sizes) for size in sizes]


def line_conductors(view: View, line: Line) -> dict[int, tuple[int, complex]]:
    """By the bus's real conductor: the line's conductor, and the impedance from one to the other.

    A stiff element ends on inner conductors, each of which the shunt joins to one real one.
    """
    if not (view.phases and line.coupling):
        return {0: (0, 0j)}
    numbers, coupling = view.phases.nodes, line.coupling
    own = coupling.from_conductors if line.from_bus == view.id else coupling.to_conductors
    found = {k: (k, 0j) for k in own if numbers[k] != INNER}
    if len(found) < len(own):
        shunt = rows_of(view.phases.shunt, len(numbers))
        for inner in (k for k in own if numbers[k] == INNER):
            joined = ((k, y) for k, y in enumerate(shunt[inner]) if y and numbers[k] != INNER)
            found |= {k: (inner, -1 / y) for k, y in joined}
    return found


def flows_into(view: View, line: Line, powers: Mapping[tuple[int, ...], complex]) -> Flows:
    """Move powers that were measured on real conductors to the line's. No conductors mean all."""
    ends, flows = line_conductors(view, line), {}
    for real, power in powers.items():
        if group := [ends[k] for k in real or ends if k in ends]:
            current = abs(power) / len(group)  # at about 1 p.u.
            lost = sum(z for _, z in group) * current * current
            flows[tuple(k for k, _ in group)] = power - lost
    return flows
