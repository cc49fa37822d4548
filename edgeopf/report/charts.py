"""Line charts in plain SVG."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import cycle
from typing import NamedTuple

from edgeopf.report.page import Html, tag
from edgeopf.report.units import fixed

# Okabe and Ito's palette, whose colours stay apart for colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")

HALF_WIDTH, FULL_WIDTH, HEIGHT = 540, 1100, 280
_LEFT, _RIGHT, _TOP, _BOTTOM = 66, 16, 22, 40
_DRAWABLE = 1e100  # a diverged solve's figures are beyond it, and their range could overflow


class Series(NamedTuple):
    """One curve. A y that is None or not finite leaves a gap; no name, no entry in the legend."""

    name: str
    x: Sequence[float]
    y: Sequence[float | None]
    colour: str | None = None  # None: the next of COLOURS
    dashed: bool = False
    dots: bool = False  # points with no line between them
    width: float = 2.0


class Limit(NamedTuple):
    """A horizontal line, such as the edge of a voltage band."""

    y: float
    label: str = ""


class Span(NamedTuple):
    """A shaded stretch of x, such as a fault."""

    start: float
    end: float
    label: str = ""


class _Axis:
    """A range with round ticks, laid over a stretch of pixels."""

    def __init__(
        self, values: Sequence[float], pixels: tuple[float, float], ticks: int, least_step: float
    ) -> None:
        low, high = min(values, default=0.0), max(values, default=1.0)
        if high - low <= 1e-9 * max(abs(low), abs(high), 1e-9):
            low, high = low - 0.05 * (abs(low) or 1), high + 0.05 * (abs(high) or 1)
        rough = max((high - low) / ticks, least_step)
        decade = 10.0 ** math.floor(math.log10(rough))
        self.step = next(decade * m for m in (1, 2, 5, 10) if decade * m >= rough * (1 - 1e-9))
        self.low, self.high, self._pixels = low, high, pixels

    def widen_to_ticks(self) -> None:
        self.low = self.step * math.floor(self.low / self.step + 1e-6)
        self.high = self.step * math.ceil(self.high / self.step - 1e-6)

    def pixel(self, value: float) -> float:
        first, last = self._pixels
        return first + (last - first) * (value - self.low) / (self.high - self.low)

    def ticks(self) -> Iterator[tuple[float, str]]:
        decimals = max(0, -math.floor(math.log10(self.step) + 1e-9))
        first = math.ceil(self.low / self.step - 1e-6)
        for count in range(first, math.floor(self.high / self.step + 1e-6) + 1):
            value = count * self.step
            is_plain = decimals <= 6 and abs(value) < 1e7
            yield self.pixel(value), fixed(value, decimals) if is_plain else f"{value:.4g}"


def line_chart(
    series: Sequence[Series],
    *,
    x_label: str,
    y_label: str,
    limits: Sequence[Limit] = (),
    spans: Sequence[Span] = (),
    log_y: bool = False,
    width: int = FULL_WIDTH,
    x_ticks: Sequence[tuple[float, str]] = (),
) -> Html:
    """A chart with its legend. Inside `side_by_side`, pass `width=HALF_WIDTH`.

    `x_ticks` are places on the x axis with their labels, in place of round numbers.
    """
    curves = [[_point(x, y, log_y) for x, y in zip(s.x, s.y, strict=True)] for s in series]
    points = [point for curve in curves for point in curve if point]
    levels = [(at[1], limit.label) for limit in limits if (at := _point(0, limit.y, log_y))]
    xs, ys = [x for x, _ in points], [y for _, y in points] + [y for y, _ in levels]
    is_counted = all(float(x).is_integer() for x in xs)
    across = _Axis(xs, (_LEFT, width - _RIGHT), width // 80, least_step=1 if is_counted else 0)
    up = _Axis(ys, (HEIGHT - _BOTTOM, _TOP), 7, least_step=1 if log_y else 0)
    up.widen_to_ticks()
    ticks = [(across.pixel(x), label) for x, label in x_ticks]
    palette = cycle(COLOURS)
    coloured = [one._replace(colour=one.colour or next(palette)) for one in series]
    drawing = tag(
        "svg",
        *_frame(ticks or across.ticks(), up, width, log_y),
        tag("text", x_label, x=(_LEFT + width - _RIGHT) / 2, y=HEIGHT - 4, text_anchor="middle"),
        tag("text", y_label, x=0, y=11),
        *_spans(spans, across),
        *(_curve(one, curve, across, up) for one, curve in zip(coloured, curves, strict=True)),
        *_limits(levels, up, width),
        viewBox=f"0 0 {width} {HEIGHT}",
        role="img",
        aria_label=f"{y_label} by {x_label}",
    )
    return tag("figure", drawing, _legend(coloured))


def _point(x: float, y: float | None, log_y: bool) -> tuple[float, float] | None:
    if y is None or not (abs(x) < _DRAWABLE and abs(y) < _DRAWABLE) or (log_y and y <= 0):
        return None
    return x, math.log10(y) if log_y else y


def _frame(
    x_ticks: Iterable[tuple[float, str]], up: _Axis, width: int, log_y: bool
) -> Iterator[Html]:
    for y, label in up.ticks():
        yield tag("line", x1=_LEFT, x2=width - _RIGHT, y1=y, y2=y, class_="grid")
        yield tag("text", f"1e{label}" if log_y else label, x=_LEFT - 6, y=y + 4, text_anchor="end")
    for x, label in x_ticks:
        yield tag("line", x1=x, x2=x, y1=_TOP, y2=HEIGHT - _BOTTOM, class_="grid")
        yield tag("text", label, x=x, y=HEIGHT - _BOTTOM + 16, text_anchor="middle")


def _spans(spans: Iterable[Span], across: _Axis) -> Iterator[Html]:
    for count, span in enumerate(spans):
        left, right = (across.pixel(min(max(x, across.low), across.high)) for x in span[:2])
        size = {"width": max(right - left, 2), "height": HEIGHT - _BOTTOM - _TOP}
        yield tag("rect", tag("title", span.label), x=left, y=_TOP, class_="span", **size)
        is_late = left > across.pixel(across.low + 0.75 * (across.high - across.low))
        x, anchor = (right - 3, "end") if is_late else (left + 3, "start")
        yield tag("text", span.label, x=x, y=_TOP + 14 * (1 + count % 4), text_anchor=anchor)


def _limits(levels: Iterable[tuple[float, str]], up: _Axis, width: int) -> Iterator[Html]:
    for level, label in levels:
        y = up.pixel(level)
        yield tag("line", x1=_LEFT, x2=width - _RIGHT, y1=y, y2=y, class_="limit")
        yield tag("text", label, x=width - _RIGHT - 3, y=y - 4, text_anchor="end")


def _curve(
    series: Series, points: Iterable[tuple[float, float] | None], across: _Axis, up: _Axis
) -> Html:
    moves, pen_is_down = [], False
    for point in points:
        if point:
            at = f"{across.pixel(point[0]):.1f} {up.pixel(point[1]):.1f}"
            moves.append(f"L{at}" if pen_is_down else f"M{at}h0")  # h0 shows a lone point
        pen_is_down = point is not None and not series.dots
    return tag(
        "path",
        tag("title", series.name),
        d="".join(moves),
        class_="series",
        stroke=series.colour,
        stroke_width=series.width * (2.5 if series.dots else 1),
        stroke_dasharray="6 5" if series.dashed else None,
    )


def _legend(series: Iterable[Series]) -> Html:
    keys = []
    for one in series:
        line = "dotted" if one.dots else "dashed" if one.dashed else "solid"
        swatch = tag("i", style=f"color:{one.colour};border-top-style:{line}")
        if one.name:
            keys.append(tag("span", swatch, one.name))
    return tag("figcaption", *keys, class_="legend")
