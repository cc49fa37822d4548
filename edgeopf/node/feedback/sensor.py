"""One bus's sensors over time: whether to believe them, and whether its voltage keeps its band."""

from collections.abc import Mapping
from math import hypot

from edgeopf.node.feedback.equations import Estimate
from edgeopf.view import View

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


def smoothed(measured: float, expected: float, noise: float) -> float:
    """Follow a large surprise at once and a small one slowly, so that set-points do not hunt."""
    surprise = measured - expected
    return expected + surprise * max(LEAST_GAIN, (surprise / hypot(surprise, noise)) ** 2)


def excess(view: View, vm: float) -> float:
    """How far the voltage is above its band, or if negative below it. A fixed one has none."""
    return vm - max(view.v_min, min(vm, view.v_max)) if view.v_min < view.v_max else 0.0


class FlowMeters:
    def __init__(self) -> None:
        self.errors: dict[int, float] = {}  # of those that are left out, by row
        self._readings: Mapping[int, complex] = {}

    def take(self, readings: Mapping[int, complex]) -> dict[int, complex]:
        """Return those that are believed."""
        self._readings = readings
        return {row: flow for row, flow in readings.items() if row not in self.errors}

    def suspicion(self, estimate: Estimate) -> float:
        return max((own for own in estimate.flow_scores.values() if own > FLOW_SCORE), default=0.0)

    def convict(self, estimate: Estimate) -> None:
        self.errors[max(estimate.flow_scores, key=estimate.flow_scores.__getitem__)] = 0.0

    def end_period(self, estimate: Estimate | None) -> None:
        """The first estimate without a meter shows its error."""
        flows = estimate.flows if estimate else {}
        for row in self.errors.keys() & self._readings.keys() & flows.keys():
            error = abs(self._readings[row] - flows[row])
            self.errors[row] = self.errors[row] or error
            if error <= MENDED_SHARE * self.errors[row]:
                del self.errors[row]


class Sensor:
    """`fault` says why the voltage is left out, and is empty while it is believed."""

    def __init__(self) -> None:
        self.reading: float | None = None  # of this period
        self.last = 0.0  # the latest reading of any period
        self.periods_out = 0  # in a row, with the voltage out of its band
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
    def _unchanged(self) -> bool:
        return self._repeats + 1 >= STUCK_PERIODS

    def take(self, view: View, reading: float | None) -> None:
        """Begin a round. A period may have several."""
        self.reading = reading
        if reading is not None:
            self._wild = not view.v_min - WILD <= reading <= view.v_max + WILD
            if reading != self.last:
                self.last, self._stuck, self._repeats, self._model_then = reading, False, 0, None

    def suspicion(self, estimate: Estimate) -> float:
        """The voltage's score, if it differs from all else by more than chance would."""
        sigma = estimate.voltage_sigma
        least = OFFSET_SIGMAS * hypot(sigma, ACCURACY)
        if self._unchanged:  # which is evidence too
            least = max(OFFSET_SIGMAS * sigma, STUCK_MOVE)
        return estimate.voltage_score * (abs(estimate.voltage_error) > least)

    def convict(self, estimate: Estimate) -> None:
        """No other fault in the island explains the measurements as well as this sensor's."""
        self._stuck = self._unchanged
        self._offset, self._agreements = estimate.voltage_error * (not self._stuck), 0

    def end_period(self, view: View, estimate: Estimate | None) -> None:
        if self.reading is None:
            return
        if estimate:
            model = estimate.vm - estimate.bias
            self._model_then = self._model_then or model
            moved = abs(model - self._model_then) > STUCK_MOVE
            self._stuck |= moved and self._unchanged
            agrees = abs(self.reading - estimate.vm) < MENDED_SHARE * abs(self._offset)
            self._agreements = (self._agreements + 1) * agrees
            self._offset *= self._agreements < MENDED_PERIODS
        self._repeats += 1
        out = self.trusted is not None and abs(excess(view, self.reading)) > DEADBAND
        self.periods_out = (self.periods_out + 1) * out
