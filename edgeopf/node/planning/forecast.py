"""Forecasts of load, sun and price, named as a profile's columns are."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from math import ceil, isfinite
from typing import NamedTuple

from edgeopf.node.conductors import loads_of, with_loads
from edgeopf.node.config.elements import numbers_in
from edgeopf.node.config.reader import NodeConfig
from edgeopf.node.equipment import source_among
from edgeopf.node.planning.clock import read_time
from edgeopf.tables import Table
from edgeopf.view import Cost, Generator, View

MAX_VALUES = 4000
MAX_SHARE = 1e3
DAY = 86_400.0
PRICE = "price"


class Forecast(NamedTuple):
    start: float  # Unix seconds
    step: float
    values: tuple[float, ...]  # shares, or prices per MWh

    @property
    def end(self) -> float:
        return self.start + self.step * len(self.values)

    def covers(self, time: float) -> bool:
        return self.start <= time < self.end

    def mean(self, begin: float, end: float) -> float:
        first, last = int((begin - self.start) // self.step), ceil((end - self.start) / self.step)
        inner = [self.start + k * self.step for k in range(first + 1, last)]
        parts = enumerate(pairwise([begin, *inner, end]), start=first)
        return sum(self._value(k) * (b - a) for k, (a, b) in parts) / (end - begin)

    def _value(self, index: int) -> float:
        """Beyond its end it repeats its last day, or holds its last value if it is shorter."""
        count, per_day = len(self.values), max(round(DAY / self.step), 1)
        if index >= count >= per_day:
            index = count - per_day + (index - count) % per_day
        return self.values[max(0, min(index, count - 1))]


class Subject(NamedTuple):
    """What a forecast is of."""

    full_mw: float | None  # at a share of 1; None for a price


def subjects(config: NodeConfig) -> dict[str, Subject]:
    """The forecasts that a node takes, by label."""
    base, units = config.base_mva, [unit for view in config.views for unit in view.generators]
    scalable = [g for g in units if g.row not in config.batteries and isfinite(g.p_max)]
    return {
        PRICE: Subject(None),
        "load": Subject(base * sum(view.p_load for view in config.views)),
        "solar": Subject(base * sum(unit.p_max for unit in units if unit.row in config.solar)),
        **{f"load_{view.id}": Subject(base * view.p_load) for view in config.views},
        **{f"solar_{unit.row}": Subject(base * unit.p_max) for unit in scalable},
    }


def read_forecast(subject: Subject, table: Table) -> Forecast:
    start, minutes = read_time(table, "start"), table.number("step_minutes", None, 1, 1440)
    values = numbers_in(table.raw("values"), 1, MAX_VALUES)
    if values is None and "values" in table:
        table.fault(f"values must be a list of 1 to {MAX_VALUES:,} finite numbers")
    if subject.full_mw is not None:
        if table.choice("unit", ("share", "MW")) == "MW" and any(values or ()):
            if not subject.full_mw:
                table.fault("the config has no power there for a forecast in MW to scale")
            values = [value / (subject.full_mw or 1.0) for value in values or ()]
        if not all(abs(value) <= MAX_SHARE for value in values or ()):
            table.fault(f"a value is over {MAX_SHARE:g} times the power in the config")
    return Forecast(start, 60 * minutes, tuple(values or ()))


def priced(view: View, price: float, config: NodeConfig) -> View:
    """The reference bus, with its source at this price per MWh."""
    units = [unit for unit in view.generators if unit.row not in config.batteries]
    if view.reference_angle is None or not units:
        return view
    source, cost = source_among(units), Cost((0.0, price * config.base_mva))
    own = (g._replace(cost_p=cost) if g is source else g for g in view.generators)
    return view._replace(generators=tuple(own))


class Conditions:
    """What the forecasts make of a node's buses in each period of a plan."""

    def __init__(
        self, config: NodeConfig, forecasts: Mapping[str, Forecast], edges: Sequence[float]
    ) -> None:
        self._config, self._edges = config, edges
        self._stated = {view.id: view for view in config.views}
        self._units = {unit.row: unit for view in config.views for unit in view.generators}
        self._forecasts = {label: forecasts[label] for label in self._used(forecasts)}
        self._means: dict[str, list[float]] = {}
        self.stale = [label for label, own in self._forecasts.items() if not own.covers(edges[0])]

    def remarks(self) -> Iterator[str]:
        for row in sorted(self._config.solar):
            if not self._solar_label(row, self._forecasts):
                yield f"generator {row}: it has no forecast, and is planned without sun"
        if any(v.p_load and not _load_label(v, self._forecasts) for v in self._config.views):
            yield "loads without a forecast are planned as they are now"

    def periods(self, view: View) -> Iterator[View]:
        """`view` is the bus as it is now."""
        stated, forecasts = self._stated[view.id], self._forecasts
        shares, prices = self._of(_load_label(stated, forecasts)), self._of(PRICE)
        suns = {
            unit.row: self._of(self._solar_label(unit.row, forecasts)) for unit in view.generators
        }
        for k in range(len(self._edges) - 1):
            units = (self._lit(unit, suns[unit.row], k) for unit in view.generators)
            own = view._replace(generators=tuple(units))
            own = _loaded(own, stated, shares[k]) if shares else own
            yield priced(own, prices[k], self._config) if prices else own

    def _used(self, forecasts: Mapping[str, Forecast]) -> list[str]:
        views = self._config.views
        labels = {_load_label(view, forecasts) for view in views}
        labels |= {self._solar_label(row, forecasts) for row in self._units}
        labels |= {PRICE for view in views if view.reference_angle is not None}
        return sorted(labels & forecasts.keys())

    def _solar_label(self, row: int, forecasts: Mapping[str, Forecast]) -> str:
        labels = f"solar_{row}", "solar" * (row in self._config.solar)
        return next((label for label in labels if label in forecasts), "")

    def _of(self, label: str) -> list[float]:
        if label not in self._means and (forecast := self._forecasts.get(label)):
            self._means[label] = [forecast.mean(*span) for span in pairwise(self._edges)]
        return self._means.get(label, [])

    def _lit(self, unit: Generator, shares: Sequence[float], period: int) -> Generator:
        if not shares and unit.row not in self._config.solar:
            return unit
        share = max(0.0, min(shares[period], 1.0)) if shares else 0.0
        most = share * self._units[unit.row].p_max
        return unit._replace(p_min=min(unit.p_min, most), p_max=most)


def _load_label(stated: View, forecasts: Mapping[str, Forecast]) -> str:
    labels = (f"load_{stated.id}", "load") if stated.p_load or stated.q_load else ()
    return next((label for label in labels if label in forecasts), "")


def _loaded(view: View, stated: View, share: float) -> View:
    """The config's loads come first in the view, on the phases where they really are."""
    pairs = zip(loads_of(view), loads_of(stated), strict=False)
    return with_loads(view, [now._replace(p=share * own.p, q=share * own.q) for now, own in pairs])
