"""Meters and inverters as SunSpec register images. Powers are in watts, and time is given."""

import cmath
import math
import random
import threading
import time
from collections import deque
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from firmware_sim.devices.controls import Controls, Nameplate
from firmware_sim.devices.models import (
    BASE,
    CAPACITY,
    COMMON,
    MEASUREMENTS,
    NAMEPLATE,
    SETTINGS,
    STATUS,
    VOLT_VAR,
    Image,
    scale_factor,
)
from firmware_sim.devices.personalities import INVERTERS, METERS, Personality
from firmware_sim.plant.state import Signal

# Every device sees its bus through a transformer to its own voltage, by the span of its inputs.
NOMINAL_VOLTS = {1.0: 230.0, 2.0: 240.0, math.sqrt(3): 400.0}
VOLTAGE_NOISE_SHARE = 0.1  # instruments measure voltage ten times better than power
_PHASE_POINTS = (  # in model 701, and in the others: to neutral, to the next phase, W and var
    ("VL1 VL1L2 WL1 VarL1", "PhVphA PPVphAB WphA VARphA"),
    ("VL2 VL2L3 WL2 VarL2", "PhVphB PPVphBC WphB VARphB"),
    ("VL3 VL3L1 WL3 VarL3", "PhVphC PPVphCA WphC VARphC"),
)


class _Sample(NamedTuple):
    powers: Sequence[complex]  # of each phase
    to_neutral: Sequence[float]
    between: Sequence[float]  # from each of three phases to the next
    hertz: float


class Firmware:
    """A meter. Servers call `read` and `write` from their thread."""

    def __init__(
        self, name: str, noise: float, seed: int, personality: Personality = METERS["701"]
    ) -> None:
        self.personality = personality
        self._span = personality.span or (1.0, 2.0, math.sqrt(3))[personality.phases - 1]
        self.nominal_volts = NOMINAL_VOLTS[self._span]
        self.silent = self.frozen = self.asleep = False
        self._noise = noise
        self._random = random.Random(f"{seed} {name}")
        self._lock = threading.RLock()
        self._coarse = False
        models = (COMMON, personality.measurement, *personality.others)
        self.image = Image(models, personality.lengths)
        self.image.put(COMMON, Mn=personality.maker, Md=f"simulated {name.split()[0]}", SN=name)
        self.measure(0j, None)

    @property
    def size(self) -> int:
        return len(self.image.words)

    def read(self, address: int, count: int) -> list[int]:
        with self._lock:
            if self.personality.rescales and not self.frozen:
                self._coarse = not self._coarse
                self._show()
            return self.image.words[address - BASE : address - BASE + count]

    def write(self, address: int, words: Sequence[int]) -> None:
        """Raise KeyError for a register that is not writable, and ValueError for a bad value."""
        raise KeyError(address)

    def measure(self, injected: complex, vm: float | None) -> None:
        """Take a new sample of a balanced bus. `vm` is None on a dead one."""
        (volts, power), phases = self._noisy(Signal(vm or 0.0, injected)), self.personality.phases
        turned = (volts * cmath.rect(1, -math.tau * at / phases) for at in range(phases))
        self._take([Signal(own, power / phases) for own in turned])

    def measure_phases(self, signals: Sequence[Signal]) -> None:
        """Take a new sample, with a signal for each input that is connected."""
        unused = [Signal(0j, 0j)] * (self.personality.phases - len(signals))
        self._take([*map(self._noisy, signals), *unused])

    def _noisy(self, signal: Signal) -> Signal:
        (volts, power), errors = signal, [self._random.gauss(0, self._noise) for _ in range(3)]
        return Signal(
            volts * (1 + VOLTAGE_NOISE_SHARE * errors[2]),
            complex(power.real * (1 + errors[0]), power.imag * (1 + errors[1])),
        )

    def _take(self, signals: Sequence[Signal]) -> None:
        if self.frozen:
            return
        volts = [own.volts * self.nominal_volts / self._span for own in signals]
        with self._lock:
            self._sample = _Sample(
                [own.injected for own in signals],
                list(map(abs, volts)),
                [abs(volts[at] - volts[(at + 1) % 3]) for at in range(3) if len(volts) == 3],
                self._random.gauss(50, 0.01) if any(volts) else 0.0,
            )
            self._show()

    def _show(self) -> None:
        (powers, to_neutral, between, hertz), model = self._sample, self.personality.measurement
        phases, is_der, live = self.personality.phases, model == MEASUREMENTS, any(to_neutral)
        if 200 < model < 300:
            powers = [-own for own in powers]  # the meter models count import as positive
        power = sum(powers, 0j)
        # The instrument picks its range.
        factor = scale_factor(max(map(abs, [power, *powers]))) + self._coarse
        values = {"W": power.real, "VA": abs(power), "Hz": hertz}
        values |= dict.fromkeys(("Var", "VAr", "VAR"), power.imag)
        if self.personality.has_neutral:
            values |= dict.fromkeys(("LNV", "PhV"), fmean(to_neutral))
        if between:
            values |= dict.fromkeys(("LLV", "PPV"), fmean(between))
        for at, names in enumerate(_PHASE_POINTS[:phases]):
            own, pair, p, q = names[not is_der].split()
            values |= {p: powers[at].real, q: powers[at].imag}
            if self.personality.has_neutral:
                values[own] = to_neutral[at]
            if between:  # the integer meters spell these differently
                values |= dict.fromkeys((pair, pair.replace("PPV", "PhV")), between[at])
        put = self.image.put
        put(model, **dict.fromkeys(("W_SF", "VA_SF", "Var_SF", "VAr_SF", "VAR_SF"), factor))
        put(model, V_SF=-2 if model not in range(200, 300) else -1, Hz_SF=-3 if is_der else -2)
        put(model, **(dict.fromkeys(values) if self.asleep else values))
        if is_der:
            put(model, ACType=phases - 1, St="ON", InvSt="RUNNING", ConnSt=live)
        else:
            put(model, St=None if self.asleep else "MPPT" if live else "OFF")


class InverterFirmware(Firmware):
    """Follows its controls within its ratings and its ramp."""

    def __init__(
        self,
        name: str,
        noise: float,
        seed: int,
        plate: Nameplate,
        ramp: float,
        personality: Personality = INVERTERS["complete"],
    ) -> None:
        """`ramp` is the share of the apparent-power rating by which each axis moves a second."""
        super().__init__(name, noise, seed, personality)
        self.output = 0j
        self.controls = Controls(self.image, personality, plate)
        self._ramp = ramp * plate.s_max
        self._available, self._own = 0.0, 0j
        self._lagging: deque[tuple[float, dict[str, float]]] = deque()  # due by the real clock
        self._state_ratings(plate)

    @property
    def commanded(self) -> bool:
        """Whether a set-point is in force whose timer has not run out."""
        with self._lock:
            return self.controls.commanded

    @property
    def reversions(self) -> int:
        return self.controls.reversions

    def supply(self, available: float, own: complex) -> None:
        """Set the power at hand, and the output under its own control. A loss acts at once."""
        with self._lock:
            self._available, self._own = available, own
            self.asleep = self.personality.sleeps and available <= 0
            self.output = complex(min(self.output.real, available), self.output.imag)
            if self.personality.reports_available and not self.frozen:
                self.image.put(STATUS, WAval=available)

    def advance(self, seconds: float) -> None:
        with self._lock:
            self._apply_writes(time.monotonic() + seconds)
            while seconds > 0:
                span = min(seconds, self.controls.next_timeout)
                target = 0j if self.asleep else self.controls.target(self._own, self._available)
                gap, reach, before = target - self.output, self._ramp * span, self.output.real
                self.output += complex(*(max(-reach, min(x, reach)) for x in (gap.real, gap.imag)))
                self._moved(before, span)
                self.controls.count_down(span)
                seconds -= span

    def read(self, address: int, count: int) -> list[int]:
        with self._lock:
            self._apply_writes(time.monotonic())
            return super().read(address, count)

    def write(self, address: int, words: Sequence[int]) -> None:
        with self._lock:
            values = self.controls.parse(address, words)
            self._lagging.append((time.monotonic() + self.personality.lag_seconds, values))
            self._apply_writes(time.monotonic())

    def _moved(self, before: float, seconds: float) -> None:
        """In those seconds, its P has ramped from `before` to what it is now."""

    def _apply_writes(self, until: float) -> None:
        while self._lagging and self._lagging[0][0] <= until:
            self.controls.apply(self._lagging.popleft()[1])

    def _state_ratings(self, plate: Nameplate) -> None:
        put, factor = self.image.put, scale_factor(plate.s_max / 2)
        if not self.personality.rates_watts:
            plate = Nameplate(0, 0, 0, 0, plate.s_max)
        put(STATUS, PVConn=7, StorConn=0, ECPConn=1)
        if self.personality.reports_available:
            put(STATUS, WAval_SF=factor, WAval=0)
        put(VOLT_VAR, ModEna=0, NCrv=0)
        put(CAPACITY, W_SF=factor, VA_SF=factor, Var_SF=factor, V_SF=0, VNomRtg=self.nominal_volts)
        put(CAPACITY, WMaxRtg=plate.p_max, WChaRteMaxRtg=-plate.p_min, VAMaxRtg=plate.s_max)
        put(CAPACITY, VarMaxInjRtg=plate.q_max, VarMaxAbsRtg=-plate.q_min)
        signed = scale_factor(max(plate.q_max, -plate.q_min))
        put(NAMEPLATE, DERTyp="PV", WRtg_SF=factor, VARtg_SF=factor, VArRtg_SF=signed)
        put(NAMEPLATE, WRtg=plate.p_max, VARtg=plate.s_max)
        put(NAMEPLATE, VArRtgQ1=plate.q_max, VArRtgQ4=plate.q_min)
        put(SETTINGS, WMax_SF=factor, VAMax_SF=factor, WMax=plate.p_max, VAMax=plate.s_max)
        put(SETTINGS, VRef_SF=0, VRef=self.nominal_volts)
        if self.personality.write_only:  # such devices also leave the sign off absorbed vars
            put(NAMEPLATE, VArRtgQ4=-plate.q_min)
        else:
            put(SETTINGS, VArMax_SF=signed, VArMaxQ1=plate.q_max, VArMaxQ4=plate.q_min)
