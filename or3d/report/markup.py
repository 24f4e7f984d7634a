"""HTML and SVG fragments. Every plain string is escaped, so a user's name can only ever be text."""

from collections.abc import Iterable, Sequence
from html import escape


class Markup(str):
    """A fragment that is already escaped."""


def join(parts: Iterable[str]) -> Markup:
    return Markup("".join(part if isinstance(part, Markup) else escape(part) for part in parts))


def tag(name: str, /, *children: str, **attributes: object) -> Markup:
    """An element. In an attribute's name, `class_` stands for `class` and `stroke_width` for `stroke-width`."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(f"{value:.5g}" if isinstance(value, float) else str(value))}"'
        for key, value in attributes.items()
    )
    return Markup(f"<{name}{written}>{join(children)}</{name}>")


def table(header: Sequence[str], rows: Iterable[Sequence[str]], style: str = "figures") -> Markup:
    head = [tag("tr", *(tag("th", cell) for cell in header))] if header else []
    return tag("table", *head, *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows), class_=style)


def figure(title: str, picture: Markup, *caption: str) -> Markup:
    return tag("figure", tag("h3", title), picture, tag("figcaption", *caption))


def number(value: float) -> str:
    """Four significant digits, or every digit before the point."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
