"""What an unbalanced feeder's file does not say: its limits and its prices."""

from numbers import Real
from typing import NamedTuple

from edgeopf.errors import InputError

DEFAULT_BAND = (0.95, 1.05)


class FeederOptions(NamedTuple):
    """None leaves an option at its default."""

    vmin: float | None = None  # p.u.
    vmax: float | None = None
    max_line_loading: float | None = None  # percent of the normal rating
    max_transformer_loading: float | None = None
    max_unbalance: float | None = None  # percent
    source_price: float | None = None  # per MWh
    curtailment_price: float | None = None

    def given(self) -> list[str]:
        return [name for name, value in zip(self._fields, self, strict=True) if value is not None]

    def band(self, own: tuple[float, float] | None = None) -> tuple[float, float]:
        low, high = own or DEFAULT_BAND
        return low if self.vmin is None else self.vmin, high if self.vmax is None else self.vmax


_RANGES = {
    "vmin": (0.0, 2.0, "p.u."),
    "vmax": (0.1, 10.0, "p.u."),
    "max_line_loading": (0.01, 1e6, "percent"),
    "max_transformer_loading": (0.01, 1e6, "percent"),
    "max_unbalance": (0.01, 100.0, "percent"),
    "source_price": (-1e9, 1e9, "per MWh"),
    "curtailment_price": (0.0, 1e9, "per MWh"),
}


def checked(options: FeederOptions) -> FeederOptions:
    """Refuse all wrong options at once."""
    problems = []
    for name in options.given():
        value, (least, most, unit) = getattr(options, name), _RANGES[name]
        is_number: bool = isinstance(value, Real) and not isinstance(value, bool)
        if not (is_number and least <= value <= most):
            problems.append(f"{name} must be from {least:g} to {most:g} {unit}, not {value!r}")
    low, high = options.band()
    if not problems and low >= high:
        problems.append(f"vmin must be below vmax, and they are {low:g} and {high:g}")
    if problems:
        raise InputError(*problems)
    return FeederOptions(*(None if value is None else float(value) for value in options))
