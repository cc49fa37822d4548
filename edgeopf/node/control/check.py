"""A node's own check of one bus's answer. In the field there is no central one.

It shares no code with the agents, and it judges without repairing.
"""

import cmath
import sys
from collections.abc import Iterator
from math import hypot

from edgeopf._core.methods import METHODS
from edgeopf.node.control import check_phases
from edgeopf.node.control.check_phases import Measure
from edgeopf.view import Answer, Flow, Line, Method, View

GENERATION_SHARE = 0.05  # of a flow or output that dwarfs the load
IDLE_SCALE = 0.01  # p.u., for an island without load
NO_LOAD = 1e-12  # p.u.: what rounding leaves of stand-ins that cancel
ACCUMULATION = 10  # errors that add up over the island get this much more room, in all
ROUNDING = 8 * sys.float_info.epsilon  # of a line's flow, for each p.u. of its admittance
MAX_ROUNDING = 1e-5  # p.u. at a bus, so that no line is stiff enough to excuse anything


def faults(view: View, answer: Answer, method: Method) -> list[str]:
    """Name each equation or limit that the answer breaks."""
    rows = [unit.row for unit in view.generators], [line.row for line in view.lines]
    if rows != ([out.row for out in answer.outputs], [flow.row for flow in answer.flows]):
        return [f"bus {view.id}: the answer is for other generators or lines"]
    exact, tolerance = METHODS[method].exact, METHODS[method].tolerance
    try:
        scale = _power_scale(view, answer)
        share = min(ACCUMULATION / max(answer.island_buses, 1), 1.0)
        if view.phases:
            measures = list(
                check_phases.measures(view, view.phases, answer, scale, share, _rounding)
            )
        else:
            measures = list(_bus(view, answer, scale * share))
            for line, flow in zip(view.lines, answer.flows, strict=True):
                measures += _line(view.id, answer, line, flow, exact, scale)
        measures += _generators(view, answer, scale)
    except (ArithmeticError, ValueError):
        return [f"bus {view.id}: the answer is out of range"]
    return [
        f"{what} by {amount:.2g} p.u."
        for what, amount, size in measures
        if not amount <= tolerance * size
    ]


def _power_scale(view: View, answer: Answer) -> float:
    """The island's size in p.u., so that a small grid on a large base gains nothing."""
    load = max(abs(answer.island_demand), hypot(view.p_load, view.q_load))
    powers = [(flow.p, flow.q) for flow in answer.flows] + [(o.p, o.q) for o in answer.outputs]
    passed = max((hypot(p, q) for p, q in powers), default=0.0)
    return min(max(load if load > NO_LOAD else IDLE_SCALE, GENERATION_SHARE * passed), 1.0)


def _rounding(admittance: float) -> float:
    return min(ROUNDING * admittance, MAX_ROUNDING)


def _bus(view: View, answer: Answer, scale: float) -> Iterator[Measure]:
    made = sum(complex(output.p, output.q) for output in answer.outputs)
    used = complex(view.p_load, view.q_load) + complex(view.g_shunt, -view.b_shunt) * answer.vm**2
    sent = sum(complex(flow.p, flow.q) for flow in answer.flows)
    rounding = _rounding(sum(1 / hypot(line.r, line.x) for line in view.lines))
    mismatch = abs(made - used - sent) - rounding
    yield f"bus {view.id}: power is out of balance", mismatch, scale
    yield f"bus {view.id}: voltage is under its minimum", view.v_min - answer.vm, 1.0
    yield f"bus {view.id}: voltage is over its maximum", answer.vm - view.v_max, 1.0


def _generators(view: View, answer: Answer, scale: float) -> Iterator[Measure]:
    for unit, (row, p, q) in zip(view.generators, answer.outputs, strict=True):
        excess = {
            "P is beyond its limits": max(unit.p_min - p, p - unit.p_max),
            "Q is beyond its limits": max(unit.q_min - q, q - unit.q_max),
            "Q is off its power factor": 0 if unit.q_per_p is None else abs(q - unit.q_per_p * p),
            "S is over its rating": hypot(p, q) - unit.s_max,
            "S is beyond its capability curve": max(
                (a * p + b * q - c for a, b, c in unit.capability), default=0.0
            ),
        }
        yield from ((f"generator {row}: {what}", amount, scale) for what, amount in excess.items())


def _line(
    bus: int, answer: Answer, line: Line, flow: Flow, exact: bool, scale: float
) -> Iterator[Measure]:
    near, far = cmath.rect(answer.vm, answer.va), cmath.rect(flow.far_vm, flow.far_va)
    ratio, series = cmath.rect(line.tap, line.shift), 1 / complex(line.r, line.x)
    if bus == line.from_bus:
        near, shunt = near / ratio, complex(line.g_from, line.b_from)
        across = cmath.phase(near * far.conjugate())
    else:
        far, shunt = far / ratio, complex(line.g_to, line.b_to)
        across = cmath.phase(far * near.conjugate())
    power = complex(flow.p, flow.q)
    error = abs(near * (series * (near - far) + shunt * near).conjugate() - power)
    # A first-order method is judged in volts, as a stiff line blows a harmless error up.
    error = error - ROUNDING * abs(series) if exact else error / max(abs(series), 1)
    yield f"line {line.row}: the flow differs from Ohm's law", error, scale if exact else 1.0
    loading = abs(power) / (answer.vm if line.rates_current else 1) / line.rating
    yield f"line {line.row}: the flow is over its rating", loading - 1, 1.0
    angle = across + line.shift
    excess = max(line.angle_min - angle, angle - line.angle_max)
    yield f"line {line.row}: the angle is beyond its limits", excess, 1.0
