"""What every report has: one file that needs no other, its heading, and the sections that all kinds share."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from or3d.formats.results.store import REPORT
from or3d.report import charts
from or3d.report.markup import Markup, label, section, table, tag

MESSAGES_SHOWN = 50
#: The browser loads nothing from outside, and runs no script but the one whose hash is added here.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _bundled(name: str) -> Markup:
    return Markup(Path(__file__).with_name(name).read_text(encoding="utf-8"))


def style() -> Markup:
    return tag("style", _bundled("page.css"))


def write_page(folder: Path, design: str, badge: tuple[str, str], *parts: Markup, script: str = "") -> None:
    """`badge` is the words beside the design's name, and their style. `script` names a file beside this one."""
    policy = POLICY
    if script:
        code = _bundled(script)
        policy += f"; script-src 'sha256-{base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()}'"
        parts += (tag("script", code),)
    meta = Markup(
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width,initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
    )
    head = tag("head", meta, style(), tag("title", f"{design}: or3d report"))
    body = tag("body", tag("h1", design, tag("span", badge[0], class_=f"verdict {badge[1]}")), *parts)
    # A file name that is not valid Unicode must not cost the user a finished run.
    text = f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"
    (folder / REPORT).write_text(text, encoding="utf-8", errors="backslashreplace")


def tiles(figures: Mapping[str, str]) -> Markup:
    return tag(
        "div", *(tag("div", tag("b", value), tag("small", name)) for name, value in figures.items()), class_="tiles"
    )


def messages(title: str, texts: Sequence[str]) -> Markup:
    if not texts:
        return Markup()
    more = [f"and {len(texts) - MESSAGES_SHOWN:,} more"] if len(texts) > MESSAGES_SHOWN else []
    return section(title, tag("ul", *(tag("li", text) for text in [*texts[:MESSAGES_SHOWN], *more])))


def untimed(kinds: Mapping[str, Mapping[str, Any]]) -> Markup:
    """From the record of that name in metrics.json."""
    rows = [
        (label(kind), f"{each['count']:,}", ", ".join(each["names"][:MESSAGES_SHOWN]))
        for kind, each in kinds.items()
        if each["count"]
    ]
    return section("Not timed", table(("", "count", "first names"), rows, style="words")) if rows else Markup()


def times(seconds: Mapping[str, float]) -> Markup:
    longest = max(seconds.values(), default=0.0)
    rows = [(stage, f"{time:,.2f}", charts.bars((time,), longest)) for stage, time in seconds.items()]
    return section("Time by stage", table(("stage", "seconds", ""), rows))
