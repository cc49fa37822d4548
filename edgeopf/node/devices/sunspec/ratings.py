"""A device's ratings and settings, from models 702, or 120 and 121; and a battery's."""

from collections.abc import Mapping
from math import inf

from edgeopf.node.devices.driver import Ratings
from edgeopf.node.devices.sunspec.blocks import Block
from edgeopf.node.devices.sunspec.models import (
    BATTERY,
    DER_CAPACITY,
    NAMEPLATE,
    SETTINGS,
    STORAGE_CONTROLS,
)

# Each source names its points for charging W, W, absorbed var, injected var and VA.
_SOURCES = (
    (DER_CAPACITY, "WChaRteMaxRtg WMaxRtg VarMaxAbsRtg VarMaxInjRtg VAMaxRtg"),
    (DER_CAPACITY, "WChaRteMax WMax VarMaxAbs VarMaxInj VAMax"),
    (NAMEPLATE, "MaxChaRte WRtg VArRtgQ4 VArRtgQ1 VARtg"),
    (SETTINGS, "- WMax VArMaxQ4 VArMaxQ1 VAMax"),
)
_CHARGING = ((BATTERY, "WChaRteMax"), (STORAGE_CONTROLS, "WChaMax"))
_DISCHARGING = (
    *((DER_CAPACITY, name) for name in ("WDisChaRteMaxRtg", "WDisChaRteMax")),
    (NAMEPLATE, "MaxDisChaRte"),
    (BATTERY, "WDisChaRteMax"),
    (STORAGE_CONTROLS, "WChaMax"),  # the base of both its rates
)
_ALL_ONES = [0xFFFF]  # some devices also use this for "not implemented" in signed points


def read_ratings(blocks: Mapping[int, Block]) -> Ratings:
    """The lowest of what the nameplate and the settings state."""
    stated = [_stated(blocks[model], names) for model, names in _SOURCES if model in blocks]
    charge, p_max, absorb, inject, s_max = map(min, zip([inf] * 5, [inf] * 5, *stated, strict=True))
    if DER_CAPACITY not in blocks and inf in (absorb, inject):  # one quadrant may stand for both
        absorb = inject = min(absorb, inject)
    return Ratings(-charge, p_max, -absorb, inject, s_max)


def of_battery(ratings: Ratings, blocks: Mapping[int, Block]) -> Ratings:
    """Within the store's own rates too, where they are filled in."""
    charge, discharge = (
        min([inf, *(blocks[model].last.get(name) or inf for model, name in own if model in blocks)])
        for own in (_CHARGING, _DISCHARGING)
    )
    if is_kept_from_grid(blocks):
        charge = 0.0
    return ratings._replace(p_min=max(ratings.p_min, -charge), p_max=min(ratings.p_max, discharge))


def is_kept_from_grid(blocks: Mapping[int, Block]) -> bool:
    """Its owner allows charging from its own panels alone."""
    return STORAGE_CONTROLS in blocks and blocks[STORAGE_CONTROLS].last.get("ChaGriSet") == 0


def _stated(block: Block, names: str) -> list[float]:
    """Devices differ in the sign that they give absorbed vars, so only sizes count."""

    def size(name: str) -> float:
        register = block.register(name)
        if register is None or block.stored(register.address) == _ALL_ONES:
            return inf
        return abs(block.last.get(name, inf))

    sizes = list(map(size, names.split()))
    _, watts, *_, volt_amperes = sizes
    # No inverter is rated at zero: such a device has left these points unfilled.
    unfilled = watts in (0, inf) and 0 in (watts, volt_amperes)
    return [value or inf for value in sizes] if unfilled else [*sizes[:-1], volt_amperes or inf]


def nominal_volts(blocks: Mapping[int, Block]) -> float | None:
    points = ((DER_CAPACITY, "VNomRtg"), (SETTINGS, "VRef"))
    stated = (blocks[model].last.get(name) for model, name in points if model in blocks)
    return next(filter(None, stated), None)
