"""The control functions of models 704, 123 and 124, and the choice among them."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from edgeopf.node.devices.driver import Axis, Ratings
from edgeopf.node.devices.sunspec.blocks import Block
from edgeopf.node.devices.sunspec.models import (
    CURVES,
    DER_CONTROLS,
    IMMEDIATE_CONTROLS,
    STORAGE_CONTROLS,
)


class Function(NamedTuple):
    """One way to command an axis. The texts name points; an empty one is no point."""

    axis: Axis
    model: int
    point: str
    base: str  # what 100% stands for: a key in `hundred_percent`, or empty
    enable: str
    timer: str
    mode: tuple[str, int] = ("", 0)
    on: int = 1  # the enable's value
    mirror: str = ""  # the next point, which takes the negative of the value

    @property
    def name(self) -> str:
        return f"{self.point} of model {self.model}"

    @property
    def is_limit(self) -> bool:
        return self.point == "WMaxLimPct"


def _der(axis: Axis, stem: str, suffix: str, base: str, mode: int) -> Function:
    points = stem + suffix, base, f"{stem}Ena", f"{stem}RvrtTms"
    return Function(axis, DER_CONTROLS, *points, (f"{stem}Mod", mode))


def _immediate_var(point: str, base: str, mode: int) -> Function:
    points = point, base, "VArPct_Ena", "VArPct_RvrtTms"
    return Function("q", IMMEDIATE_CONTROLS, *points, ("VArPct_Mod", mode))


FUNCTIONS = (  # of each axis, the most exact first
    _der("p", "WSet", "", "", 1),
    _der("p", "WMaxLimPct", "", "w_max", 0)._replace(mode=("", 0)),
    _der("p", "WSet", "Pct", "w_max", 0),
    Function("p", IMMEDIATE_CONTROLS, "WMaxLimPct", "w_max", "WMaxLim_Ena", "WMaxLimPct_RvrtTms"),
    _der("q", "VarSet", "", "", 4),
    _der("q", "VarSet", "Pct", "w_max", 0),
    _der("q", "VarSet", "Pct", "var_max", 1),
    _der("q", "VarSet", "Pct", "va_max", 3),
    _der("q", "VarSet", "Pct", "var_available", 2),
    _immediate_var("VArWMaxPct", "w_max", 1),
    _immediate_var("VArMaxPct", "var_max", 2),
    _immediate_var("VArAvalPct", "var_available", 3),
)
# Model 124 has no set-point, but a limit on discharging and one on charging, which may be negative.
# With both enabled and no room between them, they are one.
_WINDOW = Function(
    *("p", STORAGE_CONTROLS, "OutWRte", "charge_max", "StorCtl_Mod", "InOutWRte_RvrtTms"),
    on=0b11,
    mirror="InWRte",
)
_FOR_BATTERIES = (*(own for own in FUNCTIONS if not own.is_limit), _WINDOW)
_POWER_FACTOR_ENABLES = (
    (DER_CONTROLS, "PFWInjEna"),
    (DER_CONTROLS, "PFWAbsEna"),
    (IMMEDIATE_CONTROLS, "OutPFSet_Ena"),
)


def hundred_percent(
    function: Function, block: Block, ratings: Ratings, var_available: float, q: float
) -> float:
    """The watts or vars that 100% stands for, at a set-point with the sign of `q`."""
    w_max = ratings.p_max if math.isfinite(ratings.p_max) else ratings.s_max
    var_max = ratings.q_max if q >= 0 else -ratings.q_min
    return {
        "w_max": w_max,
        "charge_max": block.last.get("WChaMax", 0.0),
        "va_max": ratings.s_max,
        "var_max": var_max,
        "var_available": min(var_available, var_max),
    }[function.base]


def lacks_rating(function: Function, block: Block, ratings: Ratings) -> bool:
    """Whether nothing says what its percent is a percent of."""
    bases = (hundred_percent(function, block, ratings, ratings.s_max, q) for q in (-1, 1))
    return bool(function.base) and not any(0 < base < math.inf for base in bases)


def choose(
    axis: Axis, blocks: Mapping[int, Block], ratings: Ratings, has_battery: bool
) -> Function | None:
    """The best function that the device implements. A mere limit cannot steer a battery."""

    def usable(function: Function) -> bool:
        block = blocks.get(function.model)
        if function.axis != axis or block is None or function.enable not in block.last:
            return False
        if function.point in block.last:
            return not function.mirror or function.mirror in block.last
        # In model 123, a set-point with an enable and a scale factor may be write-only.
        name, mode = function.mode
        selected = not name or block.last.get(name) == mode
        return (
            block.model == IMMEDIATE_CONTROLS and selected and bool(block.register(function.point))
        )

    def drawbacks(function: Function) -> tuple[bool, ...]:
        block, (name, mode) = blocks[function.model], function.mode
        return (
            lacks_rating(function, block, ratings),
            function.point not in block.last,
            function.timer not in block.last,
            function.is_limit and -math.inf < ratings.p_min < 0,  # it could not charge
            # A device may take only the percent mode that it is in.
            bool(function.base and name) and block.last.get(name) != mode,
        )

    return min(
        filter(usable, _FOR_BATTERIES if has_battery else FUNCTIONS), key=drawbacks, default=None
    )


def enabled_modes(blocks: Mapping[int, Block]) -> Iterator[tuple[str, str]]:
    """Yield the axis and the name of each autonomous function that is switched on."""
    for model, enable in _POWER_FACTOR_ENABLES:
        if model in blocks and blocks[model].get(enable) == 1:
            yield "q", f"fixed power factor ({enable} of model {model})"
    for model, (axis, name) in CURVES.items():
        if model in blocks and int(blocks[model].get("Ena") or 0) & 1:
            yield axis, f"{name} (model {model})"


def enabled_functions(blocks: Mapping[int, Block]) -> Iterator[tuple[Function, float | None]]:
    """Yield each set-point or limit that is switched on, with its value if that can be read."""
    for function in FUNCTIONS:
        block, (name, mode) = blocks.get(function.model), function.mode
        if block and block.get(function.enable) == 1 and (not name or block.get(name) == mode):
            yield function, block.get(function.point)
