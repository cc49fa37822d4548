"""The network as a drawing, with its buses coloured by a value."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeopf.grid.check_network import Network, Reals
from edgeopf.report.charts import HALF_WIDTH
from edgeopf.report.page import Html, tag
from edgeopf.report.units import decimals_for, fixed

LABELLED_BUSES = 60  # up to so many, each bus shows its label
MAX_HEIGHT = 480
_MARGIN = 18
_ALERT = "#d7191c"

Stops = Sequence[tuple[int, int, int]]

BLUE_TO_RED = ((33, 102, 172), (146, 197, 222), (240, 236, 205), (244, 165, 130), (178, 24, 43))
YELLOW_TO_PURPLE = ((253, 231, 37), (94, 201, 98), (33, 145, 140), (59, 82, 139), (68, 1, 84))


class Scale(NamedTuple):
    """Colours from `low` to `high`. Values beyond take the end's colour."""

    low: float
    high: float
    unit: str
    stops: Stops

    def colours(self, values: Reals) -> list[str]:
        places = np.linspace(self.low, self.high, len(self.stops))
        channels = (np.interp(values, places, channel) for channel in zip(*self.stops, strict=True))
        return [f"#{r:02x}{g:02x}{b:02x}" for r, g, b in np.array([*channels], np.uint8).T.tolist()]

    def legend(self) -> Html:
        ramp = ",".join(f"rgb{stop}" for stop in self.stops)
        decimals = decimals_for(self.high - self.low, 2)
        return tag(
            "span",
            f"{fixed(self.low, decimals)} ",
            tag("i", class_="ramp", style=f"background:linear-gradient(90deg,{ramp})"),
            f" {fixed(self.high, decimals)} {self.unit}",
        )


class Drawing:
    """One layout, which can be coloured in several ways."""

    def __init__(
        self, network: Network, spots: Reals, tips: Sequence[str], labels: Sequence[str]
    ) -> None:
        self._network, self._tips, self._names = network, tips, labels
        extent = np.ptp(spots, axis=0)
        room = np.array([HALF_WIDTH, MAX_HEIGHT]) - 2 * _MARGIN
        line_length = min(90.0, *(room / np.maximum(extent, 1e-9)))
        self._height = extent[1] * line_length + 2 * _MARGIN
        corner = (HALF_WIDTH - extent[0] * line_length) / 2, _MARGIN
        self._spots = ((spots - spots.min(axis=0)) * line_length + corner).round(1).tolist()
        self._radius = float(np.clip(min(0.3 * line_length, 75 / network.size**0.5), 1.6, 9))

    def figure(
        self, name: str, values: Reals, scale: Scale, buses: set[int], branches: set[int]
    ) -> Html:
        """Colour the buses by `values`, and mark the given bus ids and branch rows."""
        rows = [line.row for line in self._network.lines]
        marked = np.isin(rows, list(branches))
        picture = tag(
            "svg",
            self._lines(~marked, "#9aa5b1", 1),
            self._lines(marked, _ALERT, 3),
            tag("g", *self._buses(scale.colours(values), buses), stroke="#333", stroke_width=0.4),
            *self._labels(),
            viewBox=f"0 0 {HALF_WIDTH} {self._height:.0f}",
            role="img",
            aria_label=f"The network, coloured by {name}",
        )
        caption = tag("figcaption", scale.legend(), *self._zoom(name), class_="legend")
        return tag("figure", caption, tag("div", picture, class_="map", tabindex="0"))

    def _lines(self, chosen: NDArray[np.bool_], colour: str, width: float) -> Html:
        ends = zip(self._network.start[chosen], self._network.end[chosen], strict=True)
        path = "".join("M{} {}L{} {}".format(*self._spots[a], *self._spots[b]) for a, b in ends)
        return tag("path", d=path, stroke=colour, stroke_width=width, fill="none")

    def _buses(self, colours: Sequence[str], marked: set[int]) -> Iterator[Html]:
        radius, generating = self._radius, set(self._network.generator_bus.tolist())
        for at, label in enumerate(self._network.ids.tolist()):
            x, y = self._spots[at]
            if at in generating:
                shape = "rect"
                size = {"x": x - radius, "y": y - radius, "width": 2 * radius, "height": 2 * radius}
            else:
                shape, size = "circle", {"cx": x, "cy": y, "r": radius}
            yield tag(
                shape,
                tag("title", self._tips[at]),
                fill=colours[at],
                class_="marked" if label in marked else None,
                **size,
            )

    def _labels(self) -> Iterator[Html]:
        if self._network.size <= LABELLED_BUSES:
            for label, (x, y) in zip(self._names, self._spots, strict=True):
                yield tag("text", label, x=x, y=y - self._radius - 2, class_="bus")

    def _zoom(self, name: str) -> Iterator[Html]:
        if self._network.size > LABELLED_BUSES:
            buttons = (
                f'<label><input type="radio" name="{name}" value="{zoom}"'
                f"{' checked' * (zoom == 1)}> {zoom}&times;</label>"
                for zoom in (1, 3, 8)
            )
            yield tag("span", "Zoom", *map(Html, buttons), class_="zoom")
