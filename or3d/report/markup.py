"""HTML and SVG fragments. Every plain string is escaped, so a user's name can only ever be text."""

from collections.abc import Iterable, Sequence
from html import escape

#: How the words in the names of curves and findings are written.
UNITS = {"um": "µm", "ps": "ps", "mw": "mW", "mv": "mV", "um2": "µm²", "ff": "fF", "percent": "%"}
UNITS |= {"c": "°C", "ma": "mA"}
CAPITALS = {"wns": "WNS", "tns": "TNS", "hbts": "HBTs", "hpwl": "HPWL", "ir": "IR"}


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


def prose(text: str) -> Markup:
    """What stands between backticks is set as code."""
    return join(tag("code", part) if index % 2 else part for index, part in enumerate(text.split("`")))


def table(header: Sequence[str], rows: Iterable[Sequence[str]], style: str = "figures") -> Markup:
    head = [tag("tr", *(tag("th", cell) for cell in header))] if header else []
    return tag("table", *head, *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows), class_=style)


def figure(title: str, picture: Markup, *caption: str) -> Markup:
    return tag("figure", tag("h3", title), picture, tag("figcaption", *caption))


def number(value: float) -> str:
    """Four significant digits, or every digit before the point."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def section(title: str, *content: str) -> Markup:
    return tag("section", tag("h2", title), *content)


def label(name: str) -> str:
    """`routed_length_um` becomes "routed length, µm"."""
    words = name.split("_")
    unit = f", {UNITS[words.pop()]}" if words[-1] in UNITS else ""
    return " ".join(CAPITALS.get(word, word) for word in words) + unit


def as_text(value: object) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(as_text, value)) or "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "–" if value is None else number(value) if isinstance(value, float) else str(value)
