"""A six-bus feeder for the node's tests, and the in-process answers to compare with.

1 --1-- 2 --2-- 3 --3-- 4 (solar)
        |               : 6, a tie that is normally open
        +--4--- 5 --5-- 6 (diesel)
"""

import pytest

from edgeopf._core import make_agent, router
from edgeopf.grid import Grid
from edgeopf.view import Cost, Generator, Line, Settings, View

METHODS = ("newton", "admm")
TOLERANCES = {"newton": 2e-6, "admm": 1e-3}  # p.u., between solves from different starts
TIE = 6

LINES = {
    row: Line(row, *ends, r, x)
    for row, ends, r, x in [
        (1, (1, 2), 0.010, 0.012),
        (2, (2, 3), 0.025, 0.020),
        (3, (3, 4), 0.030, 0.020),
        (4, (2, 5), 0.020, 0.015),
        (5, (5, 6), 0.025, 0.015),
        (TIE, (4, 6), 0.040, 0.030),
    ]
}
_GENERATORS = {
    1: (Generator(1, -5.0, 5.0, -3.0, 3.0, Cost((0.0, 60.0, 2.0))),),
    4: (Generator(2, 0.0, 1.4, -0.3, 0.3, Cost((0.0, 1.0, 4.0)), Cost((0.0, 0.0, 5.0))),),
    6: (Generator(3, 0.0, 0.8, -0.4, 0.4, Cost((0.0, 50.0, 30.0)), Cost((0.0, 0.0, 5.0))),),
}
_LOADS = {1: 0.0, 2: 0.4, 3: 0.25, 4: 0.15, 5: 0.3, 6: 0.2}
_SHUNTS = {5: 0.1}  # without it, the cost of an island would hardly depend on its voltage


def views(open_lines=(TIE,), loads=()):
    closed = [line for row, line in LINES.items() if row not in open_lines]
    return tuple(
        View(
            bus,
            *(dict(loads).get(bus, load), 0.3 * load, _SHUNTS.get(bus, 0.0), 0.0),
            *((1.02, 1.02, 0.0) if bus == 1 else (0.95, 1.05, None)),
            _GENERATORS.get(bus, ()),
            tuple(line for line in closed if bus in (line.from_bus, line.to_bus)),
        )
        for bus, load in _LOADS.items()
    )


def grid():
    return Grid("village", 1.0, views(), open_lines=(LINES[TIE],))


def optimum(buses, method="newton"):
    """The in-process answers, by bus."""
    agents = [make_agent(view, Settings(method)) for view in buses]
    router.run(agents)
    return {answer.id: answer for answer in (agent.answer() for agent in agents)}


def point(answer):
    """The numbers that make up a bus's dispatch."""
    return [answer.vm, *(number for output in answer.outputs for number in output[1:])]


def agrees(answer, expected, method):
    # The split of a small cost between generators settles more slowly than the voltages do.
    voltage = answer.vm == pytest.approx(expected.vm, abs=TOLERANCES[method])
    return voltage and point(answer) == pytest.approx(point(expected), abs=10 * TOLERANCES[method])
