"""Seeded synthetic grids, as views."""

import random
from math import inf, tau

from edgeopf.view import (
    GROUND,
    Admittance,
    Band,
    Cost,
    Coupling,
    Generator,
    Line,
    Load,
    Phases,
    Source,
    View,
)


def with_lines(views, lines):
    at = {view.id: [] for view in views}
    for line in lines:
        at[line.from_bus].append(line)
        at[line.to_bus].append(line)
    return [view._replace(lines=tuple(at[view.id])) for view in views]


def feeder(buses, seed=0, loops=0):
    """A feeder of 10 kW loads on a 1 MVA base, with an inverter at every tenth bus.

    Nine buses in ten extend the latest lateral, and the tenth starts a new one anywhere.
    Each line is sized for the load behind it, so that any size of feeder is feasible.
    """
    rng = random.Random(seed)
    parent = [0] + [k - 1 if rng.random() < 0.9 else rng.randrange(k) for k in range(1, buses)]
    behind, depth = [1] * buses, [0] * buses
    for k in range(buses - 1, 0, -1):
        behind[parent[k]] += behind[k]
    for k in range(1, buses):
        depth[k] = depth[parent[k]] + 1
    ends = [(parent[k], k, behind[k]) for k in range(1, buses)]
    ends += [(*rng.sample(range(buses), 2), 1) for _ in range(loops)]
    per_bus = 4 / max(*depth, 1)
    lines = [
        Line(row, a + 1, b + 1, per_bus / served, per_bus / served * rng.uniform(0.5, 1.5))
        for row, (a, b, served) in enumerate(ends, start=1)
    ]
    source = Generator(1, -buses, buses, -buses, buses, Cost((0, 50)))
    views = [View(1, 0, 0, 0, 0, 1.02, 1.02, 0.0, (source,))]
    for k in range(1, buses):
        load = 0.01 * rng.uniform(0.5, 1.5)
        inverter = Generator(k // 10 + 1, 0, 0.08, -0.02, 0.02, Cost((0, rng.uniform(20, 45), 150)))
        units = () if k % 10 else (inverter,)
        views.append(View(k + 1, load, load / 3, 0, 0, 0.95, 1.05, None, units))
    return with_lines(views, lines)


def move_loads(views, most, seed=0):
    """Move each load by a share of up to `most`, up or down."""
    rng = random.Random(seed)
    factors = [1 + rng.uniform(-most, most) for _ in views]
    return [
        view._replace(p_load=view.p_load * factor, q_load=view.q_load * factor)
        for view, factor in zip(views, factors, strict=True)
    ]


def by_phase(views):
    """A feeder's twin with three uncoupled phases, each of which carries a third of the power."""
    phases = (0, 1, 2)
    terminals = tuple((phase, GROUND) for phase in phases)

    def admittance(y, signs):
        rows = [(end, phase) for end in signs for phase in phases]
        entries = [a * b * (i == j) * y / 3 for a, i in rows for b, j in rows]
        return Admittance(tuple(e.real for e in entries), tuple(e.imag for e in entries))

    def line(plain):
        series = admittance(1 / complex(plain.r, plain.x), (1, -1))
        return plain._replace(coupling=Coupling(phases, phases, series))

    def bus(view):
        loads = tuple(Load(at, view.p_load / 3, view.q_load / 3) for at in terminals)
        bands = tuple(Band(at, view.v_min, view.v_max) for at in terminals)
        units = tuple(unit._replace(terminals=terminals) for unit in view.generators)
        if view.reference_angle is not None:
            angles = tuple(-phase * tau / 3 for phase in phases)
            source = Source(phases, (view.v_max,) * 3, angles, admittance(-1e7j, (1,)))
            bands, units = (), (Generator(1, -inf, inf, -inf, inf, units[0].cost_p, source=source),)
        return view._replace(
            generators=units,
            lines=tuple(map(line, view.lines)),
            phases=Phases((1, 2, 3), loads=loads, bands=bands, sequence=phases, unbalance_max=0.02),
        )

    return list(map(bus, views))
