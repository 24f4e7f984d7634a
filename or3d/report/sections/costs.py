"""Maps of each die's temperature and IR drop, and what was assumed for them."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from or3d.formats.results.designs import CONTROLS, DIE_NAMES, STACK, Findings
from or3d.formats.results.maps import DieMap
from or3d.report import pictures
from or3d.report.markup import Markup, figure, join, section, tag


class Quantity(NamedTuple):
    title: str
    key: str  # of its maps
    unit: str
    record: str  # the key in the findings that has what was assumed
    colours: tuple[str, ...]
    note: str


QUANTITIES = (
    Quantity(
        "Temperature",
        "temperature_c",
        "°C",
        "heat",
        ("#fff3c4", "#f9b24b", "#d9481c", "#6b0f1a"),
        "The steady state, from each cell's own power.",
    ),
    Quantity(
        "IR drop",
        "ir_drop_mv",
        "mV",
        "supply",
        ("#dff1ec", "#7cc4c9", "#2f74b5", "#231a6b"),
        "Each tile shows the most that one of its cells loses in power and ground together, and is white if it has no "
        "cell. The verdict adds the worst loss in power to the worst in ground, so it can be above a map's peak.",
    ),
)


def maps(findings: Findings) -> Markup:
    return join(_section(findings, quantity) for quantity in QUANTITIES)


def _section(findings: Findings, quantity: Quantity) -> Markup:
    stored = findings.get("maps", {})
    designs = [
        {die: DieMap.from_stored(own[die][quantity.key]) for die in DIE_NAMES if quantity.key in own.get(die, {})}
        for own in (stored.get(design, {}) for design in (STACK, *CONTROLS))
    ]
    if not any(designs):
        return Markup()
    longest = max(pictures.longer_side(each.box) for dies in designs for each in dies.values())
    figures = [each for dies in designs for each in _figures(dies, quantity, longest)]
    notes = [
        tag(
            "p",
            f"{quantity.note} The two dies of a stack share one range of colours, and other designs have their own.",
        )
    ]
    if assumed := findings.get(quantity.record, {}).get("assumed"):
        notes.append(tag("p", tag("b", "Assumed: "), assumed))
    return section(quantity.title, tag("div", *figures, class_="row"), *notes)


def _figures(dies: Mapping[str, DieMap], quantity: Quantity, longest: float) -> Iterator[Markup]:
    dies = {die: each for die, each in dies.items() if not np.isnan(each.values).all()}
    if not dies:
        return
    least = min(float(np.nanmin(each.values)) for each in dies.values())
    most = max(float(np.nanmax(each.values)) for each in dies.values())
    # Two digits of the range, which on a small block may be a few thousandths of a kelvin.
    digits = int(np.clip(1 - math.floor(math.log10(most - least)), 0, 5)) if most > least else 2
    key = pictures.colour_key(f"{least:,.{digits}f}", quantity.colours, f"{most:,.{digits}f} {quantity.unit}")
    for die, each in dies.items():
        picture = pictures.tile_map(each.box, (each.values - least) / (most - least or 1), quantity.colours)
        peak = tag("div", f"Peak {np.nanmax(each.values):,.{digits}f} {quantity.unit}")
        yield figure(f"{quantity.title}, {DIE_NAMES[die]}", pictures.to_scale(picture, each.box, longest), key, peak)
