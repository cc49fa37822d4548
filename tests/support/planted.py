"""Grids with a known power flow: the voltages are chosen first, and the loads follow from them."""

import cmath
from dataclasses import replace

from edgeopf.grid import Grid
from edgeopf.result import assemble
from edgeopf.view import Answer, Cost, Flow, Generator, Line, Output, Progress, View


def line_flows(line, start, end):
    """The power into a line at both ends, by the textbook's 2x2 admittance matrix."""
    series, ratio = 1 / complex(line.r, line.x), cmath.rect(line.tap, line.shift)
    into_start = (series + complex(line.g_from, line.b_from)) / line.tap**2 * start
    into_start -= series / ratio.conjugate() * end
    into_end = (series + complex(line.g_to, line.b_to)) * end - series / ratio * start
    return start * into_start.conjugate(), end * into_end.conjugate()


def plant(volts, lines, outputs, references, base_mva=100.0):
    """Return a grid and its exact answers. `volts` and `outputs` are complex, by bus id."""
    flows = {bus: [] for bus in volts}
    attached = {bus: [] for bus in volts}
    for line in lines:
        ends = line.from_bus, line.to_bus
        powers = line_flows(line, *(volts[bus] for bus in ends))
        for near, far, power in zip(ends, ends[::-1], powers, strict=True):
            flows[near].append(Flow(line.row, power.real, power.imag, *cmath.polar(volts[far])))
            attached[near].append(line)
    rows = {bus: row for row, bus in enumerate(outputs, start=1)}
    views, answers = [], []
    for bus, volt in volts.items():
        output = outputs.get(bus, 0j)
        load = output - sum(complex(flow.p, flow.q) for flow in flows[bus])
        units = (Generator(rows[bus], -50, 50, -50, 50, Cost((1, 2000))),) if bus in rows else ()
        angle = cmath.phase(volt) if bus in references else None
        views.append(
            View(bus, load.real, load.imag, 0, 0, 0.9, 1.1, angle, units, tuple(attached[bus]))
        )
        answers.append(
            Answer(
                *(bus, "optimal", *cmath.polar(volt), 2000.0 + bus % 97, 10.0),
                outputs=tuple(Output(unit.row, output.real, output.imag) for unit in units),
                flows=tuple(flows[bus]),
                iterations=2,
                history=(Progress(1, 1, 1, 5), Progress(2, 1e-9, 0, 4)) * (bus in references),
            )
        )
    return Grid("planted", base_mva, tuple(views)), answers


def ring(scale=1.0, first=0, references=(1,)):
    """Four buses with a transformer, a phase shift and a reversed parallel line.

    Powers are in proportion to `scale`. Bus ids and rows count from `first` + 1.
    """
    polar = {1: (1.04, 0.1), 2: (1.01, 0.05), 3: (0.98, -0.02), 4: (1.0, 0.03)}
    volts = {first + bus: cmath.rect(*value) for bus, value in polar.items()}
    lines = [
        Line(first + row, first + a, first + b, r / scale, x / scale, *(y * scale for y in shunts))
        for row, a, b, r, x, *shunts in (
            (1, 1, 2, 0.02, 0.1, 0, 0.02, 0, 0.02),
            (2, 2, 3, 0.01, 0.12, 0.004, -0.01, 0.002, -0.02),
            (3, 3, 4, 0.03, 0.2),
            (4, 4, 1, 0.02, 0.15),
            (5, 2, 1, 0.05, 0.3),
        )
    ]
    lines[1] = lines[1]._replace(tap=1.02, shift=0.03)
    outputs = {first + 1: (1.4 + 0.5j) * scale, first + 4: (0.2 + 0.1j) * scale}
    return plant(volts, lines, outputs, [first + bus for bus in references])


def feeder(size, step=0.02):
    """A radial feeder that forks at every tenth bus."""
    volts, lines = {1: 1.04 + 0j}, []
    for bus in range(2, size + 1):
        parent = bus - 1 if bus % 10 else bus // 10
        volts[bus] = volts[parent] * cmath.rect(1 - step / 100, -step / 100)
        lines.append(Line(bus - 1, parent, bus, 0.01, 0.02))
    return plant(volts, lines, {1: 1 + 0.1j}, [1])


def result_of(grid, answers, method="newton"):
    return assemble(grid, answers, method=method, solve_seconds=0.5)


def changed(records, label, **fields):
    """The views or answers, with the fields of one bus replaced."""
    return tuple(r._replace(**fields) if r.id == label else r for r in records)


def with_bus(grid, label, **fields):
    return replace(grid, views=changed(grid.views, label, **fields))


def with_part(grid, kind, row, **fields):
    """The grid with the fields of one of its "lines" or "generators" replaced."""

    def parts(view):
        return tuple(p._replace(**fields) if p.row == row else p for p in getattr(view, kind))

    return replace(grid, views=tuple(view._replace(**{kind: parts(view)}) for view in grid.views))
