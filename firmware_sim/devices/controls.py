"""An inverter's side of SunSpec models 123, 124 and 704: what each point does, and the timers."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from firmware_sim.devices.models import (
    BASE,
    CONTROLS,
    IMMEDIATE,
    STORAGE,
    Image,
    Point,
    scale_factor,
)
from firmware_sim.devices.personalities import Personality


class Nameplate(NamedTuple):
    p_min: float
    p_max: float
    q_min: float
    q_max: float
    s_max: float


# For each function: its enable, its timer, and the points that hold its value.
_FUNCTIONS: dict[int, dict[str, tuple[str, ...]]] = {
    CONTROLS: {
        "limit": ("WMaxLimPctEna", "WMaxLimPctRvrtTms", "WMaxLimPct"),
        "p": ("WSetEna", "WSetRvrtTms", "WSet", "WSetPct"),
        "q": ("VarSetEna", "VarSetRvrtTms", "VarSet", "VarSetPct"),
    },
    IMMEDIATE: {
        "limit": ("WMaxLim_Ena", "WMaxLimPct_RvrtTms", "WMaxLimPct"),
        "q": ("VArPct_Ena", "VArPct_RvrtTms", "VArWMaxPct", "VArMaxPct"),
    },
    STORAGE: {"window": ("StorCtl_Mod", "InOutWRte_RvrtTms", "OutWRte", "InWRte")},
}
_LIMITS = ("WMaxLimPct", "OutWRte", "InWRte")  # in percent
# For each mode point, by symbol: the point that the mode selects, and what its 100% stands for.
_MODES = {
    "WSetMod": {"WATTS": ("WSet", ""), "W_MAX_PCT": ("WSetPct", "W")},
    "VarSetMod": {
        "VARS": ("VarSet", ""),
        "W_MAX_PCT": ("VarSetPct", "W"),
        "VAR_MAX_PCT": ("VarSetPct", "var"),
        "VA_MAX_PCT": ("VarSetPct", "VA"),
    },
    "VArPct_Mod": {"WMax": ("VArWMaxPct", "W"), "VArMax": ("VArMaxPct", "var")},
}


class Controls:
    def __init__(self, image: Image, personality: Personality, plate: Nameplate) -> None:
        self._image, self._personality, self._plate = image, personality, plate
        self._model = personality.others[-1] if personality.points else CONTROLS
        self._functions = _FUNCTIONS[self._model] | _FUNCTIONS[STORAGE]
        self._timers: dict[str, float] = {}
        self.reversions = 0
        percents = ("WMaxLimPct_SF", "WSetPct_SF", "VarSetPct_SF", "VArPct_SF")
        image.put(self._model, **dict.fromkeys(percents, personality.percent_factor))
        image.put(STORAGE, InOutWRte_SF=personality.percent_factor)
        factor = scale_factor(plate.s_max / 2)
        image.put(self._model, WSet_SF=factor, VarSet_SF=factor)
        self._held = dict.fromkeys(personality.points.split(), 0.0)  # as written
        self._store({name: next(iter(self._modes(name))) for name in _MODES if name in self._held})
        self._store({name: 100.0 if name in _LIMITS else own for name, own in self._held.items()})
        self.active = dict(self._held)  # as in force

    @property
    def commanded(self) -> bool:
        return any(
            self.active.get(enable) and (function in self._timers or not self.active.get(timer))
            for function, (enable, timer, *_) in self._functions.items()
        )

    @property
    def next_timeout(self) -> float:
        return min(self._timers.values(), default=math.inf)

    def parse(self, address: int, words: Sequence[int]) -> dict[str, float]:
        """Raise KeyError for a register that is not writable, and ValueError for a bad value."""
        start, values, covered = address - BASE, dict[str, float](), 0
        for name in self._held:
            point = self._point(name)
            if not start <= point.offset <= start + len(words) - point.size:
                continue
            if not point.writable or (name in _MODES and self._personality.fixed_modes):
                raise KeyError(address)
            own = words[point.offset - start :][: point.size]
            values[name] = value = self._image.decode(self._model_of(name), name, own)
            allowed: Collection[float] = (
                self._modes(name) if name in _MODES else point.symbols.values()
            )
            if point.type.startswith("bitfield"):
                allowed = range(1 << len(point.symbols))
            is_percent = point.factor and ("Pct" in name or name in _LIMITS)
            if (allowed and value not in allowed) or (is_percent and abs(value) > 100):
                raise ValueError(name)
            covered += point.size
        if covered != len(words):
            raise KeyError(address)
        rates = self._held | values
        if rates.get("OutWRte", 0) < -rates.get("InWRte", 0):  # no power lies between them
            raise ValueError("OutWRte")
        return values

    def apply(self, values: Mapping[str, float]) -> None:
        self._store(values)
        if not self._personality.latches:
            self.active |= values
        for function, (enable, timer, *points) in self._functions.items():
            latches = self._personality.latches and function != "window"
            starters = [enable] if latches else [enable, timer, *points]
            if values.keys().isdisjoint(starters):
                continue
            self.active |= {x: self._held[x] for x in (enable, timer, *points) if x in self._held}
            self._timers.pop(function, None)
            if self.active[enable] and self.active.get(timer):
                self._timers[function] = self.active[timer]
            self._store({timer.replace("Tms", "Rem"): self._timers.get(function, 0)})

    def count_down(self, seconds: float) -> None:
        for function in list(self._timers):
            enable, timer, *points = self._functions[function]
            self._timers[function] -= seconds
            self._store({timer.replace("Tms", "Rem"): math.ceil(self._timers[function])})
            if self._timers[function] > 0:
                continue
            del self._timers[function]
            if self._personality.reverts:
                self.reversions += not self._timers
                later = {x: self._held[f"{x}Rvrt"] for x in points if f"{x}Rvrt" in self._held}
                later[enable] = self._held.get(f"{enable}Rvrt", 0.0)
                self._store(later)
                self.active |= later

    def target(self, own: complex, available: float) -> complex:
        """The output that it heads for, given the one under its own control."""
        plate, active = self._plate, self.active
        p, q = own.real, own.imag
        if active.get("WSetEna"):
            p = self._selected("WSetMod")
        if active.get(self._functions["limit"][0]):
            p = min(p, active["WMaxLimPct"] / 100 * plate.p_max)
        if bits := int(active.get("StorCtl_Mod", 0)):
            percent = self._image.get(STORAGE, "WChaMax") / 100
            p = max(p, -active["InWRte"] * percent) if bits & 1 else p
            p = min(p, active["OutWRte"] * percent) if bits & 2 else p
        if active.get("PFWInjEna") or active.get("OutPFSet_Ena"):
            q = 0.0  # a fixed power factor, of one, goes before a set-point
        elif active.get(self._functions["q"][0]):
            q = self._selected("VarSetMod" if self._model == CONTROLS else "VArPct_Mod")
        p = _within(max(plate.p_min, min(p, plate.p_max, available)), plate.s_max)
        q = _within(max(plate.q_min, min(q, plate.q_max)), plate.s_max)
        if active.get("VarSetPri"):
            return complex(_within(p, math.sqrt(plate.s_max**2 - q**2)), q)
        return complex(p, _within(q, math.sqrt(plate.s_max**2 - p**2)))

    def _model_of(self, name: str) -> int:
        return STORAGE if name in _FUNCTIONS[STORAGE]["window"] else self._model

    def _point(self, name: str) -> Point:
        return self._image.points[self._model_of(name), name]

    def _modes(self, name: str) -> dict[float, tuple[str, str]]:
        """The values of a mode point that select a point which the device implements."""
        symbols = self._point(name).symbols
        return {symbols[key]: own for key, own in _MODES[name].items() if own[0] in self._held}

    def _selected(self, mode: str) -> float:
        name, base = self._modes(mode)[self.active[mode]]
        value, plate = self.active[name], self._plate
        var = plate.q_max if value > 0 else -plate.q_min
        return (
            value / 100 * {"W": plate.p_max, "var": var, "VA": plate.s_max}[base] if base else value
        )

    def _store(self, values: Mapping[str, float]) -> None:
        for name in values.keys() & self._held.keys():
            self._held[name] = values[name]
            is_set_point = self._point(name).factor is not None
            if not (is_set_point and self._personality.write_only):
                self._image.put(self._model_of(name), **{name: values[name]})


def _within(value: float, limit: float) -> float:
    return max(-limit, min(value, limit))
