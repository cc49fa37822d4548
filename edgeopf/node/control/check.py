"""A node's own check of one bus's answer. In the field there is no central one.

It shares no code with the agents, and it judges without repairing.
"""

import cmath
import sys
from collections.abc import Iterator

from edgeopf._core.methods import METHODS
from edgeopf.view import Answer, Flow, Line, Method, View

ROUNDING = 8 * sys.float_info.epsilon  # of a line's flow, for each p.u. of its admittance

_Measure = tuple[str, float]


def faults(view: View, answer: Answer, method: Method) -> list[str]:
    """Name each equation or limit that the answer breaks."""
    rows = [unit.row for unit in view.generators], [line.row for line in view.lines]
    if rows != ([out.row for out in answer.outputs], [flow.row for flow in answer.flows]):
        return [f"bus {view.id}: the answer is for other generators or lines"]
    try:
        measures = [*_bus(view, answer), *_generators(view, answer)]
        for line, flow in zip(view.lines, answer.flows, strict=True):
            measures += _line(view.id, answer, line, flow, METHODS[method].exact)
    except (ArithmeticError, ValueError):
        return [f"bus {view.id}: the answer is out of range"]
    tolerance = METHODS[method].tolerance
    return [f"{what} by {amount:.2g} p.u." for what, amount in measures if not amount <= tolerance]


def _bus(view: View, answer: Answer) -> Iterator[_Measure]:
    made = sum(complex(output.p, output.q) for output in answer.outputs)
    used = complex(view.p_load, view.q_load) + complex(view.g_shunt, -view.b_shunt) * answer.vm**2
    sent = sum(complex(flow.p, flow.q) for flow in answer.flows)
    yield f"bus {view.id}: power is out of balance", abs(made - used - sent)
    yield f"bus {view.id}: voltage is under its minimum", view.v_min - answer.vm
    yield f"bus {view.id}: voltage is over its maximum", answer.vm - view.v_max


def _generators(view: View, answer: Answer) -> Iterator[_Measure]:
    for unit, (row, p, q) in zip(view.generators, answer.outputs, strict=True):
        yield f"generator {row}: P is beyond its limits", max(unit.p_min - p, p - unit.p_max)
        yield f"generator {row}: Q is beyond its limits", max(unit.q_min - q, q - unit.q_max)
        if unit.q_per_p is not None:
            yield f"generator {row}: Q is off its power factor", abs(q - unit.q_per_p * p)


def _line(bus: int, answer: Answer, line: Line, flow: Flow, exact: bool) -> Iterator[_Measure]:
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
    yield f"line {line.row}: the flow differs from Ohm's law", error
    loading = abs(power) / (answer.vm if line.rates_current else 1) / line.rating
    yield f"line {line.row}: the flow is over its rating", loading - 1
    angle = across + line.shift
    excess = max(line.angle_min - angle, angle - line.angle_max)
    yield f"line {line.row}: the angle is beyond its limits", excess
