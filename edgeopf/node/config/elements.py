"""Buses, generators and lines in engineering units: the keys of configs and of input topics."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from math import inf
from typing import Any, Literal, NamedTuple

from edgeopf.tables import MAX_ID, MAX_NUMBER, MAX_ROW, Table, as_number
from edgeopf.view import MAX_COEFFICIENTS, MAX_POINTS, Cost, Generator, Line, View

# Published curves are rounded, so a straight one may bend the wrong way by this share of its slope.
SLOPE_ROUNDING = 1e-3
MIN_IMPEDANCE = 1e-15  # p.u.; its inverse must stay within MAX_NUMBER
MAX_CAPABILITY_LIMITS = 32
_DEGREES = 180 / math.pi


class Field(NamedTuple):
    """A number's key, and the attribute that holds it in per unit."""

    key: str
    attribute: str
    unit: Literal["power", "angle", "plain"] = "plain"
    default: float | None = None  # None: required
    low: float = -MAX_NUMBER
    high: float = MAX_NUMBER

    def scale(self, base_mva: float) -> float:
        return {"power": base_mva, "angle": _DEGREES, "plain": 1.0}[self.unit]


BUS = (
    Field("load_mw", "p_load", "power", 0.0),
    Field("load_mvar", "q_load", "power", 0.0),
    Field("shunt_mw", "g_shunt", "power", 0.0),
    Field("shunt_mvar", "b_shunt", "power", 0.0),
    Field("v_min_pu", "v_min", low=0.0),
    Field("v_max_pu", "v_max", low=1e-3, high=inf),
)
GENERATOR = (
    Field("p_min_mw", "p_min", "power", low=-inf),
    Field("p_max_mw", "p_max", "power", high=inf),
    Field("q_min_mvar", "q_min", "power", low=-inf),
    Field("q_max_mvar", "q_max", "power", high=inf),
    Field("rating_mva", "s_max", "power", inf, low=1e-12),
)
RATING = Field("rating_mva", "rating", "power", inf, low=1e-12)
LINE = (
    Field("r_pu", "r"),
    Field("x_pu", "x"),
    Field("g_from_pu", "g_from", default=0.0),
    Field("b_from_pu", "b_from", default=0.0),
    Field("g_to_pu", "g_to", default=0.0),
    Field("b_to_pu", "b_to", default=0.0),
    Field("tap", "tap", default=1.0, low=1e-6),
    Field("shift_deg", "shift", "angle", 0.0),
    Field("angle_min_deg", "angle_min", "angle", -inf),
    Field("angle_max_deg", "angle_max", "angle", inf),
    RATING,
)
REFERENCE = Field("reference_angle_deg", "reference_angle", "angle")
_COSTS = ("cost_p", "cost_q")


def read_field(table: Table, field: Field, base_mva: float) -> float:
    return table.number(field.key, field.default, field.low, field.high) / field.scale(base_mva)


def _read(table: Table, fields: Iterable[Field], base_mva: float) -> dict[str, Any]:
    return {field.attribute: read_field(table, field, base_mva) for field in fields}


def read_changes(table: Table, fields: Iterable[Field], base_mva: float) -> dict[str, Any]:
    """Read those of the fields that the table has, by attribute."""
    return _read(table, [field for field in fields if field.key in table], base_mva)


def read_curves(table: Table, base_mva: float) -> dict[str, Any]:
    """Read the cost and capability curves that the table has, by attribute."""
    curves: dict[str, Any] = {}
    if "capability" in table:
        curves["capability"] = _read_capability(table, base_mva)
    for key in _COSTS:
        if f"{key}_points" in table:
            curves[key] = _read_points(table, f"{key}_points", base_mva)
            if key in table:
                table.fault(f"give {key} or {key}_points, not both")
        elif key in table:
            curves[key] = _read_polynomial(table, key, base_mva)
    return curves


def numbers_in(values: object, fewest: int, most: int) -> list[float] | None:
    if not isinstance(values, list) or not fewest <= len(values) <= most:
        return None
    numbers = [n for n in map(as_number, values) if n is not None and abs(n) <= MAX_NUMBER]
    return numbers if len(numbers) == len(values) else None


def _read_capability(table: Table, base_mva: float) -> tuple[tuple[float, float, float], ...]:
    rows = table.raw("capability")
    fits = isinstance(rows, list) and len(rows) <= MAX_CAPABILITY_LIMITS
    limits = [own for row in (rows if fits else ()) if (own := numbers_in(row, 3, 3))]
    sizes = [math.hypot(a, b) for a, b, _ in limits]
    if not fits or len(limits) < len(rows) or min(sizes, default=1.0) < 1 / MAX_NUMBER:
        wanted = f"up to {MAX_CAPABILITY_LIMITS} limits [a, b, c] for a MW + b Mvar <= c"
        table.fault(f"capability must be a list of {wanted}, where a or b is not 0")
        return ()
    # A normal of length 1 to rounding stays as it is, so that a written config reads back the same.
    sizes = [1.0 if math.isclose(size, 1.0) else size for size in sizes]
    pairs = zip(limits, sizes, strict=True)
    return tuple((a / size, b / size, c / size / base_mva) for (a, b, c), size in pairs)


def _read_polynomial(table: Table, key: str, base_mva: float) -> Cost:
    numbers = numbers_in(table.raw(key), 0, MAX_COEFFICIENTS)
    if numbers is None:
        table.fault(f"{key} must be a list of up to {MAX_COEFFICIENTS} finite numbers")
    return Cost(tuple(c * base_mva**power for power, c in enumerate(numbers or ())))


def _read_points(table: Table, key: str, base_mva: float) -> Cost:
    rows = table.raw(key)
    fits = isinstance(rows, list) and 2 <= len(rows) <= MAX_POINTS
    points = [point for row in (rows if fits else ()) if (point := numbers_in(row, 2, 2))]
    if not fits or len(points) < len(rows):
        table.fault(f"{key} must be a list of 2 to {MAX_POINTS} [power, cost] pairs")
    elif any(a[0] / base_mva >= b[0] / base_mva for a, b in pairwise(points)):
        table.fault(f"the powers in {key} must rise")
    else:
        slopes = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in pairwise(points)]
        if any(b < a - SLOPE_ROUNDING * max(1.0, abs(a)) for a, b in pairwise(slopes)):
            table.fault(f"{key} is not convex: its slope must never fall")
        return Cost(points=tuple((power / base_mva, cost) for power, cost in points))
    return Cost()


def crossed_limits(element: View | Generator | Line) -> Iterator[str]:
    """Name each lower limit of the element that is above its upper limit."""
    for lower, upper in pairwise((*BUS, *GENERATOR, *LINE)):
        paired = lower.attribute.endswith("_min") and hasattr(element, lower.attribute)
        if paired and getattr(element, lower.attribute) > getattr(element, upper.attribute):
            yield f"{lower.key} is above {upper.key}"
    if isinstance(element, Generator):
        least = max(element.p_min, -element.p_max, 0), max(element.q_min, -element.q_max, 0)
        if math.hypot(*least) > element.s_max:
            yield "rating_mva is below the least output that the P and Q limits allow"


def _finish(table: Table, element: View | Generator | Line, problems_before: int) -> None:
    if len(table.problems) == problems_before:  # else the limits may be made-up ones
        for text in crossed_limits(element):
            table.fault(text)
    table.finish()


def identify(table: Table, kind: str) -> int:
    """Read an element's id or row, by which later faults then name it."""
    key, high = ("id", MAX_ID) if kind == "bus" else ("row", MAX_ROW)
    number = table.integer(key, high=high)
    if number >= 0:
        table.where = f"{kind} {number}"
    return number


def read_generator(table: Table, base_mva: float) -> Generator:
    row, before = identify(table, "generator"), len(table.problems)
    generator = Generator(
        row,
        **_read(table, GENERATOR, base_mva),
        **read_curves(table, base_mva),
        q_per_p=table.number("q_per_p") if "q_per_p" in table else None,
    )
    _finish(table, generator, before)
    return generator


def read_bus(table: Table, label: int, base_mva: float, generators: tuple[Generator, ...]) -> View:
    """Read a bus with no lines."""
    before = len(table.problems)
    numbers = _read(table, BUS, base_mva) | read_changes(table, [REFERENCE], base_mva)
    view = View(label, **numbers, generators=generators)
    _finish(table, view, before)
    return view


def read_line(table: Table, row: int, base_mva: float) -> Line:
    before = len(table.problems)
    line = Line(
        row,
        table.integer("from_bus"),
        table.integer("to_bus"),
        **_read(table, LINE, base_mva),
        rates_current=table.flag("rates_current", False),
    )
    if line.from_bus == line.to_bus >= 0:
        table.fault("from_bus and to_bus must differ")
    if math.hypot(line.r, line.x) < MIN_IMPEDANCE:
        table.fault("r_pu and x_pu are both zero")
    _finish(table, line, before)
    return line


def _tidy(value: float, exact: float, read_back: Callable[[float], float]) -> float:
    """The shortest number near `value` that reads back as `exact`, if there is one."""
    near = (float(f"{value:.{digits}g}") for digits in (14, 15, 16))
    return next((number for number in near if read_back(number) == exact), float(f"{value:.15g}"))


def in_units(value: float, scale: float) -> float:
    return value if scale == 1 else _tidy(value * scale, value, lambda number: number / scale)


def keys_of(element: tuple[Any, ...], fields: Iterable[Field], base_mva: float) -> dict[str, Any]:
    """The element's numbers by key, without those that are absent or have their default."""
    keys = {}
    for field in fields:
        value = getattr(element, field.attribute)
        if value is not None and (value != field.default or field.key.startswith("load")):
            keys[field.key] = in_units(float(value), field.scale(base_mva))
    return keys


def unit_keys(generator: Generator, base_mva: float) -> dict[str, Any]:
    """A generator's limits and curves."""

    def per_mw(coefficient: float, scale: float) -> float:
        return _tidy(coefficient / scale, coefficient, lambda number: number * scale)

    keys = keys_of(generator, GENERATOR, base_mva) | {"q_per_p": generator.q_per_p}
    for key, cost in zip(_COSTS, (generator.cost_p, generator.cost_q), strict=True):
        if cost.points:
            keys[f"{key}_points"] = [[in_units(p, base_mva), float(c)] for p, c in cost.points]
        elif cost.coefficients:
            keys[key] = [per_mw(c, base_mva**power) for power, c in enumerate(cost.coefficients)]
    keys["capability"] = [[a, b, in_units(c, base_mva)] for a, b, c in generator.capability] or None
    return keys
