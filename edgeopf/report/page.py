"""The parts of a self-contained HTML page.

A `str` is always escaped, so users' text stays text. Only `Html` passes as markup, and the page's
content policy forbids scripts and anything fetched.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files

import edgeopf

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


@dataclass(frozen=True, slots=True)
class Html:
    """Markup that is safe as it stands."""

    markup: str


Content = Html | str


def join(parts: Iterable[Content]) -> Html:
    """One part after another."""
    return Html("".join(part.markup if isinstance(part, Html) else escape(part) for part in parts))


def tag(name: str, /, *children: Content, **attributes: str | float | None) -> Html:
    """An element. `class_` is written `class`, `text_anchor` `text-anchor`, and None left out."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_attribute(value)}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Html(f"<{name}{written}>{join(children).markup}</{name}>")


def _attribute(value: str | float) -> str:
    return escape(value) if isinstance(value, str) else f"{round(value, 1):g}"


def page(title: str, *body: Content) -> str:
    """The whole document, with the title as its heading."""
    style = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    head = Html(
        '<meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<link rel="icon" href="data:,"><style>{style}</style>'
    )
    footer = tag("footer", f"Written by edgeopf {edgeopf.__version__}")
    document = tag(
        "html",
        tag("head", head, tag("title", title)),
        tag("body", tag("main", tag("h1", title), *body, footer)),
        lang="en",
    )
    # A file name that is not valid UTF-8 reaches us as lone surrogates.
    return f"<!DOCTYPE html>\n{document.markup}\n".encode(errors="replace").decode()


def section(heading: str, *body: Content) -> Html:
    """A card with a heading."""
    return tag("section", tag("h2", heading), *body)


def side_by_side(*parts: Html) -> Html:
    """Parts in a row where the window is wide enough, and stacked where it is not."""
    return tag("div", *parts, class_="row")


def paragraph(text: str) -> Html:
    """A remark in small print."""
    return tag("p", text)


def banner(text: str, *, good: bool) -> Html:
    """The page's verdict."""
    return tag("p", text, class_="banner good" if good else "banner bad")


def bullets(items: Iterable[str]) -> Html:
    """A list."""
    return tag("ul", *(tag("li", item) for item in items))


def key_figures(figures: Iterable[tuple[str, str]]) -> Html:
    """Tiles, each with a label and a value."""
    tiles = (tag("div", tag("dt", label), tag("dd", value)) for label, value in figures)
    return tag("dl", *tiles)


def table(header: Sequence[str], rows: Iterable[Sequence[Content]], text_columns: int = 1) -> Html:
    """A table that scrolls if it is long. Columns after the first `text_columns` hold numbers."""

    def row(cell: str, values: Sequence[Content]) -> Html:
        cells = (
            tag(cell, value, class_="text" if at < text_columns else None)
            for at, value in enumerate(values)
        )
        return tag("tr", *cells)

    body = tag("tbody", *(row("td", values) for values in rows))
    whole = tag("table", tag("thead", row("th", header)), body)
    return tag("div", whole, class_="scroll", tabindex="0")


def folded(label: str, *body: Content) -> Html:
    """Detail that opens on a click."""
    return tag("details", tag("summary", label), *body)
