"""What a grid may hold that the model of the method `paper` does not."""

from collections.abc import Iterable, Sequence
from math import isfinite

from edgeopf.errors import InputError
from edgeopf.text import some_of
from edgeopf.view import Generator, View


def review(views: Sequence[View]) -> tuple[str, ...]:
    """Return a warning for each kind of thing that goes beyond the paper's model.

    Raises:
        InputError: the method has no way to represent something. Each kind is named.
    """
    refuse_unmodelled(views)
    lines = [line for view in views for line in view.lines if line.from_bus == view.id]
    rated = (line.row for line in lines if isfinite(line.rating))
    bounded = (line.row for line in lines if isfinite(line.angle_min) or isfinite(line.angle_max))
    odd = (unit.row for view in views for unit in view.generators if not _is_quadratic(unit))
    unheeded = "it iterates without them, and a point that breaks one is not optimal"
    found = (
        ("has no line ratings", _names("branch", rated), unheeded),
        ("has no angle limits", _names("branch", bounded), unheeded),
        ("assumes convex quadratic costs", _names("generator", odd), "others are used as they are"),
    )
    return tuple(f"the method paper {lack} ({names}): {so}" for lack, names, so in found if names)


def refuse_unmodelled(views: Sequence[View]) -> None:
    """Raise InputError unless each bus fits the x-update's four variables and smooth cost."""
    units = [unit for view in views for unit in view.generators]
    crowded = (view.id for view in views if len(view.generators) > 1)
    piecewise = (unit.row for unit in units if unit.cost_p.points)
    reactive = (unit.row for unit in units if unit.cost_q.points or any(unit.cost_q.coefficients))
    tied = (unit.row for unit in units if unit.q_per_p is not None)
    rated = (unit.row for unit in units if isfinite(unit.s_max))
    curved = (unit.row for unit in units if unit.capability)
    found = {
        "several generators on a bus": _names("bus", crowded),
        "piecewise-linear costs": _names("generator", piecewise),
        "costs of reactive power": _names("generator", reactive),
        "a fixed power factor": _names("generator", tied),
        "an apparent-power rating": _names("generator", rated),
        "a capability curve": _names("generator", curved),
    }
    problems = [
        f"{names}: the method paper cannot model {what}; use newton or admm"
        for what, names in found.items()
        if names
    ]
    if problems:
        raise InputError(*problems)


def _is_quadratic(unit: Generator) -> bool:
    square, *higher = unit.cost_p.coefficients[2:] or (0.0,)
    return square >= 0 and not any(higher)


def _names(noun: str, elements: Iterable[int]) -> str:
    """Such as "branch 1, branch 4 and 7 more"; empty if there are none."""
    return some_of(f"{noun} {element}" for element in sorted(elements))
