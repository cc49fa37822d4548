"""One bus's sensors over time: whether to believe them, and whether its voltages keep their bands.

A voltage is in p.u. of its band's base here.
"""

from collections.abc import Mapping
from math import hypot, inf

from edgeopf.node.conductors import phases_of, stated_base
from edgeopf.node.feedback import circuit
from edgeopf.node.feedback.plan import Plan
from edgeopf.node.feedback.records import FlowKey, Reading, Residual
from edgeopf.view import Band, Terminal, View

WILD = 0.25  # p.u. beyond the band, where protection would have tripped long before
STUCK_MOVE = 0.005  # p.u. by which the model's voltage may move while the reading stays the same
STUCK_PERIODS = 3  # equal readings; two may be chance
OFFSET_SIGMAS = 4.0  # chance passes this once in 16,000 readings
ACCURACY = 0.002  # p.u. that a sound meter and its transformer may be off by
MENDED_SHARE = 1 / 3  # of the offset that was found, below which the sensor agrees again
MENDED_PERIODS = 3
FLOW_SCORE = 25.0  # five sigmas
NOISE = 0.001  # p.u.; a smaller surprise is mostly noise, and a larger one mostly news
LEAST_GAIN = 0.3
DEADBAND = 0.002  # p.u. beyond the band that count as in it
PERSISTENCE = 3  # periods out of band; the feedback needs two to answer a change
USUAL_BAND = 0.95, 1.05  # against which a reading is wild, at a bus without one


def gain(surprise: float) -> float:
    """Follow a large surprise at once and a small one slowly, so that set-points do not hunt."""
    return max(LEAST_GAIN, (surprise / hypot(surprise, NOISE)) ** 2)


def band_of(view: View, terminal: Terminal, volts: float, plan: Plan | None) -> Band:
    """A sensor across other conductors than the bands gets their limits, on a base of its own, and
    widened by as much as the plan has its voltage beyond theirs.

    `volts` is near that base, and tells a centre tap's two ends from two phases.
    """
    bands = circuit.bands(view)
    for band in bands:
        if set(band.terminal) == set(terminal):
            return band
    base = stated_base(view, terminal)
    if base > 1 and len(phases_of(view)) == 2:
        base = min(base, 2.0, key=lambda own: abs(own - volts))
    low, high = (bands[0].v_min, bands[0].v_max) if bands else (0.0, inf)
    if plan and bands:
        apart = [plan.vm(terminal) / base - plan.vm(own.terminal) / own.base for own in bands]
        low, high = low + min(max(apart), 0.0), high + max(min(apart), 0.0)
    return Band(terminal, low, high, base)


class FlowMeters:
    def __init__(self) -> None:
        self.errors: dict[FlowKey, float] = {}  # of those that are left out

    def take(self, readings: Mapping[FlowKey, complex]) -> dict[FlowKey, Reading]:
        return {key: Reading(flow, key not in self.errors) for key, flow in readings.items()}

    def suspicion(self, residuals: Mapping[FlowKey, Residual]) -> float:
        return max((own.score for own in residuals.values() if own.score > FLOW_SCORE), default=0.0)

    def convict(self, residuals: Mapping[FlowKey, Residual]) -> None:
        self.errors[max(residuals, key=lambda key: residuals[key].score)] = 0.0

    def end_period(self, residuals: Mapping[FlowKey, Residual]) -> None:
        """The first estimate without a meter shows its error."""
        for key in self.errors.keys() & residuals.keys():
            error = abs(residuals[key].error)
            self.errors[key] = self.errors[key] or error
            if error <= MENDED_SHARE * self.errors[key]:
                del self.errors[key]


class Sensor:
    """`fault` says why the voltage is left out, and is empty while it is believed."""

    def __init__(self, band: Band) -> None:
        self.band = band
        self.reading: float | None = None  # of this period
        self.last = 0.0  # the latest reading of any period
        self.periods_out = 0  # in a row, with the voltage out of its band
        self.periods_silent = inf  # since it was last believed
        self._wild = self._stuck = False
        self._offset = 0.0
        self._model_then: float | None = None  # when the reading last changed
        self._repeats = self._agreements = 0

    @property
    def fault(self) -> str:
        if self.reading is not None and self._wild:
            return f"wild, at {self.reading:.3f} p.u."
        if self._stuck:
            return f"stuck at {self.last:.4f} p.u."
        return f"off by {self._offset:+.3f} p.u." if self._offset else ""

    @property
    def trusted(self) -> float | None:
        return None if self.fault else self.reading

    @property
    def plausible(self) -> bool:
        """Whether it has a reading that may be true, though perhaps of another phase."""
        return self.reading is not None and not self._wild and not self._stuck

    @property
    def excess(self) -> float:
        """Of the last reading above its band, or if negative below it. A fixed band has none."""
        _, low, high, _ = self.band
        return self.last - max(low, min(self.last, high)) if low < high else 0.0

    @property
    def _unchanged(self) -> bool:
        return self._repeats + 1 >= STUCK_PERIODS

    def take(self, band: Band, volts: float | None) -> None:
        """Begin a round. A period may have several."""
        self.band, self.reading = band, None
        if volts is not None:
            reading = self.reading = volts / band.base
            low, high = band[1:3] if band.v_min or band.v_max < inf else USUAL_BAND
            self._wild = not low - WILD <= reading <= high + WILD
            if reading != self.last:
                self.last, self._stuck, self._repeats, self._model_then = reading, False, 0, None

    def suspicion(self, residual: Residual) -> float:
        """The voltage's score, if it differs from all else by more than chance would."""
        sigma = residual.sigma / self.band.base
        least = OFFSET_SIGMAS * hypot(sigma, ACCURACY)
        if self._unchanged:  # which is evidence too
            least = max(OFFSET_SIGMAS * sigma, STUCK_MOVE)
        return residual.score * (abs(residual.error) / self.band.base > least)

    def convict(self, residual: Residual) -> None:
        """No other fault in the island explains the measurements as well as this sensor's."""
        self._stuck, self._agreements = self._unchanged, 0
        self._offset = residual.error.real / self.band.base * (not self._stuck)

    def end_period(self, estimated: tuple[float, float] | None) -> None:
        """Take the estimate of the real voltage and of the model's, if there is one."""
        if self.reading is not None:
            if estimated:
                vm, model = (own / self.band.base for own in estimated)
                self._model_then = self._model_then or model
                self._stuck |= abs(model - self._model_then) > STUCK_MOVE and self._unchanged
                agrees = abs(self.reading - vm) < MENDED_SHARE * abs(self._offset)
                self._agreements = (self._agreements + 1) * agrees
                self._offset *= self._agreements < MENDED_PERIODS
            self._repeats += 1
            out = self.trusted is not None and abs(self.excess) > DEADBAND
            self.periods_out = (self.periods_out + 1) * out
        self.periods_silent = self.periods_silent + 1 if self.trusted is None else 0
