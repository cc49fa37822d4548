"""Meters and inverters as SunSpec register images. Powers are in watts, and time is given."""

import math
import random
import threading
from collections.abc import Sequence
from typing import NamedTuple

from firmware_sim.devices.models import (
    BASE,
    CAPACITY,
    COMMON,
    CONTROLS,
    MEASUREMENTS,
    STATUS,
    Image,
    scale_factor,
)

NOMINAL_VOLTS = 400.0  # every device sees its bus through a transformer to this voltage
VOLTAGE_NOISE_SHARE = 0.1  # instruments measure voltage ten times better than power
_AXES = ("WSet", "VarSet")
_SWITCH = range(2)
_WRITABLE: dict[str, range | None] = {  # with the values allowed, where there is a choice
    **{f"{axis}{suffix}": None for axis in _AXES for suffix in ("", "Rvrt", "RvrtTms")},
    **{f"{axis}{suffix}": _SWITCH for axis in _AXES for suffix in ("Ena", "EnaRvrt")},
    "WSetMod": range(1, 2),  # watts
    "VarSetMod": range(4, 5),  # vars
    "VarSetPri": _SWITCH,  # active or reactive
}


class Nameplate(NamedTuple):
    p_min: float
    p_max: float
    q_min: float
    q_max: float
    s_max: float


class Firmware:
    """Model 701 alone, which makes a meter. Servers call `read` and `write` from their thread."""

    def __init__(
        self, name: str, noise: float, seed: int, models: Sequence[int] = (COMMON, MEASUREMENTS)
    ) -> None:
        self.silent = False
        self.frozen = False
        self._noise = noise
        self._random = random.Random(f"{seed} {name}")
        self._lock = threading.RLock()
        self._image = image = Image(models)
        image.put(COMMON, Mn="edgeopf", Md=f"simulated {name.split()[0]}", SN=name)
        image.put(MEASUREMENTS, ACType=2, V_SF=-2, Hz_SF=-3)
        self.measure(0j, None)

    @property
    def size(self) -> int:
        return len(self._image.words)

    def read(self, address: int, count: int) -> list[int]:
        with self._lock:
            return self._image.words[address - BASE : address - BASE + count]

    def write(self, address: int, words: Sequence[int]) -> None:
        """Raise KeyError for a register that is not writable, and ValueError for a bad value."""
        raise KeyError(address)

    def measure(self, injected: complex, vm: float | None) -> None:
        """Take a new sample. `vm` is None on a dead bus."""
        errors = [self._random.gauss(0, self._noise) for _ in range(4)]
        if self.frozen:
            return
        p, q = injected.real * (1 + errors[0]), injected.imag * (1 + errors[1])
        volts = (vm or 0.0) * NOMINAL_VOLTS * (1 + VOLTAGE_NOISE_SHARE * errors[2])
        factor = scale_factor(math.hypot(p, q))  # the instrument picks its range
        with self._lock:
            self._image.put(MEASUREMENTS, W_SF=factor, VA_SF=factor, Var_SF=factor, St=1)
            self._image.put(MEASUREMENTS, W=p, Var=q, VA=math.hypot(p, q), ConnSt=vm is not None)
            self._image.put(MEASUREMENTS, LLV=volts, LNV=volts / math.sqrt(3))
            self._image.put(MEASUREMENTS, Hz=self._random.gauss(50, 0.01) if vm else 0)


class InverterFirmware(Firmware):
    """Follows WSet and VarSet within its ratings and ramp, and reverts when their timers end."""

    def __init__(self, name: str, noise: float, seed: int, plate: Nameplate, ramp: float) -> None:
        """`ramp` is the share of the apparent-power rating by which each axis moves a second."""
        super().__init__(name, noise, seed, (COMMON, STATUS, MEASUREMENTS, CAPACITY, CONTROLS))
        self.output = 0j
        self.reversions = 0
        self._plate, self._ramp = plate, ramp * plate.s_max
        self._available, self._own = 0.0, 0j
        self._timers: dict[str, float] = {}
        image, factor = self._image, scale_factor(plate.s_max / 2)
        image.put(STATUS, PVConn=7, StorConn=0, ECPConn=1, WAval_SF=factor, WAval=0)
        image.put(MEASUREMENTS, InvSt=3)
        image.put(CAPACITY, W_SF=factor, VA_SF=factor, Var_SF=factor, V_SF=0, VNomRtg=NOMINAL_VOLTS)
        image.put(
            CAPACITY,
            WMaxRtg=plate.p_max,
            WChaRteMaxRtg=-plate.p_min,
            VAMaxRtg=plate.s_max,
        )
        image.put(CAPACITY, VarMaxInjRtg=plate.q_max, VarMaxAbsRtg=-plate.q_min)
        image.put(CONTROLS, WSet_SF=factor, VarSet_SF=factor, WSetRvrtRem=0, VarSetRvrtRem=0)
        image.put(CONTROLS, **{name: own[0] if own else 0 for name, own in _WRITABLE.items()})

    @property
    def commanded(self) -> bool:
        """Whether a set-point is in force whose timer has not run out."""
        with self._lock:
            return any(
                self._setting(f"{axis}Ena")
                and (axis in self._timers or not self._setting(f"{axis}RvrtTms"))
                for axis in _AXES
            )

    def supply(self, available: float, own: complex) -> None:
        """Set the power at hand, and the output under its own control. A loss acts at once."""
        with self._lock:
            self._available, self._own = available, own
            self.output = complex(min(self.output.real, available), self.output.imag)
            if not self.frozen:
                self._image.put(STATUS, WAval=available)

    def advance(self, seconds: float) -> None:
        with self._lock:
            while seconds > 0:
                span = min([seconds, *self._timers.values()])
                self._ramp_for(span)
                self._count_down(span)
                seconds -= span

    def write(self, address: int, words: Sequence[int]) -> None:
        image, start = self._image, address - BASE
        touched = [
            (name, point)
            for name in _WRITABLE
            if start <= (point := image.points[CONTROLS, name]).offset
            and point.offset + point.size <= start + len(words)
        ]
        if sum(point.size for _, point in touched) != len(words):
            raise KeyError(address)
        for name, point in touched:
            if (allowed := _WRITABLE[name]) and words[point.offset - start] not in allowed:
                raise ValueError(name)
        with self._lock:
            image.words[start : start + len(words)] = words
            for axis in _AXES:
                if any(name in (axis, f"{axis}Ena", f"{axis}RvrtTms") for name, _ in touched):
                    self._restart_timer(axis)

    def _restart_timer(self, axis: str) -> None:
        self._timers.pop(axis, None)
        if self._setting(f"{axis}Ena") and (seconds := self._setting(f"{axis}RvrtTms")):
            self._timers[axis] = seconds
        self._image.put(CONTROLS, **{f"{axis}RvrtRem": self._timers.get(axis, 0)})

    def _count_down(self, seconds: float) -> None:
        for axis in list(self._timers):
            self._timers[axis] -= seconds
            self._image.put(CONTROLS, **{f"{axis}RvrtRem": math.ceil(self._timers[axis])})
            if self._timers[axis] <= 0:
                del self._timers[axis]
                self.reversions += not self._timers
                reverted = {axis: f"{axis}Rvrt", f"{axis}Ena": f"{axis}EnaRvrt"}
                self._image.put(CONTROLS, **{to: self._setting(of) for to, of in reverted.items()})

    def _ramp_for(self, seconds: float) -> None:
        gap, reach = self._target() - self.output, self._ramp * seconds
        self.output += complex(_within(gap.real, reach), _within(gap.imag, reach))

    def _target(self) -> complex:
        plate = self._plate
        p = self._setting("WSet") if self._setting("WSetEna") else self._own.real
        q = self._setting("VarSet") if self._setting("VarSetEna") else self._own.imag
        p = _within(max(plate.p_min, min(p, plate.p_max, self._available)), plate.s_max)
        q = _within(max(plate.q_min, min(q, plate.q_max)), plate.s_max)
        if self._setting("VarSetPri"):
            return complex(_within(p, math.sqrt(plate.s_max**2 - q**2)), q)
        return complex(p, _within(q, math.sqrt(plate.s_max**2 - p**2)))

    def _setting(self, name: str) -> float:
        return self._image.get(CONTROLS, name)


def _within(value: float, limit: float) -> float:
    return max(-limit, min(value, limit))
