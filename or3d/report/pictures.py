"""The report's maps: each die, the HBTs, the tier probabilities, congestion, a timing path and the routed wires."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from or3d.model.arrays import Floats
from or3d.model.netlist import MACRO, PORT, STANDARD, TIER_NAMES
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.stage.journal import Snapshot
from or3d.report.drawing import DrawnDie
from or3d.report.markup import Markup, tag
from or3d.report.raster import Canvas, png

WHITE, GREY, PORT_COLOUR, HBT_COLOUR = "#ffffff", "#8a919c", "#1b1f24", "#6b3fa0"
#: By tier. Orange and blue stay apart under the common kinds of colour blindness.
TIER_COLOURS = ("#d9661f", "#2468b4")
PROBABILITY_COLOURS = (TIER_COLOURS[1], "#d9d9d9", TIER_COLOURS[0])
CROWDING_COLOURS = (WHITE, "#c9b3e6", HBT_COLOUR, "#1d0b36")
CONGESTION_COLOURS = (WHITE, "#e8f1d4", "#f6d96b", "#e8872b", "#a3120a")
FLAT_COLOUR, GRID_COLOUR = "#2e7d5b", "#d3d7dd"
DIE_PIXELS, SNAPSHOT_PIXELS = 560, 240
#: A clock wire is drawn this much wider than it is.
WIRE_PIXELS = 1.5
#: Up to this many macros are shapes that show their names. Any more are painted with the cells.
NAMED_MACROS = 1000
#: A cell at least this many pixels in size is drawn with a gap round it.
OUTLINED_PIXELS, GAP_PIXELS = 3.0, 0.4
#: Anything smaller could not be seen.
LEAST_HBT_PIXELS, PORT_PIXELS = 1.2, 4
#: A crowding bin is at least this many pitches wide, so that one HBT more or less does not decide its colour.
CROWDING_PITCHES, CROWDING_BINS = 5, 40

Outline: TypeAlias = tuple[float, float, float, float]


def die(problem: Problem, placement: Placement, tier: int) -> Markup:
    netlist, canvas, colour = problem.netlist, Canvas.fit(problem.outline, DIE_PIXELS), TIER_COLOURS[tier]
    here = placement.tier == tier
    low = canvas.to_pixels(placement.xy)
    high = low + placement.size(netlist) * canvas.scale
    macros = np.flatnonzero(here & (netlist.kind == MACRO))
    cells = np.concatenate([np.flatnonzero(here & (netlist.kind == STANDARD)), macros[NAMED_MACROS:]])
    gap = np.where(high[cells] - low[cells] >= OUTLINED_PIXELS, GAP_PIXELS, 0.0)
    shapes = [
        _box(canvas, canvas.to_pixels(box[:2]), canvas.to_pixels(box[2:]), "blockage", GREY)
        for box in problem.dies[tier].blockages[:NAMED_MACROS]
    ]
    shapes += [_box(canvas, low[cell], high[cell], netlist.cell_names[cell], colour) for cell in macros[:NAMED_MACROS]]
    ports = np.unique(np.rint(low[here & (netlist.kind == PORT)]).astype(int), axis=0)
    dots = "".join(f"M{x} {canvas.rows - y}h0" for x, y in ports)
    shapes.append(tag("path", d=dots, stroke=PORT_COLOUR, stroke_width=PORT_PIXELS, stroke_linecap="square"))
    return _map(canvas, png(canvas.coverage(low[cells] + gap, high[cells] - gap), (WHITE, colour)), *shapes)


def hbt_layer(problem: Problem, hbt_xy: Floats) -> Markup:
    canvas = Canvas.fit(problem.outline, DIE_PIXELS)
    centre = canvas.to_pixels(hbt_xy)
    half = np.maximum(np.array(problem.bond.size) * canvas.scale, LEAST_HBT_PIXELS) / 2
    return _map(canvas, png(canvas.coverage(centre - half, centre + half), (WHITE, HBT_COLOUR)))


def crowding(problem: Problem, hbt_xy: Floats) -> Floats:
    """(rows, columns): the share of each bin that HBTs take up, each grown to its pitch. 1 is the densest packing."""
    x0, y0, x1, y1 = problem.outline
    pitch = np.array(problem.bond.pitch)
    bins = int(np.clip(max(x1 - x0, y1 - y0) // (CROWDING_PITCHES * pitch.max()), 1, CROWDING_BINS))
    canvas = Canvas.fit(problem.outline, bins)
    return canvas.coverage(canvas.to_pixels(hbt_xy - pitch / 2), canvas.to_pixels(hbt_xy + pitch / 2))


def crowding_map(problem: Problem, shares: Floats) -> Markup:
    """The darkest colour is the fullest bin."""
    return tile_map(problem.outline, shares / (shares.max() or 1), CROWDING_COLOURS)


def tier_probabilities(problem: Problem, snapshot: Snapshot) -> Markup:
    canvas = Canvas.fit(problem.outline, SNAPSHOT_PIXELS)
    known = np.isfinite(snapshot.centre).all(axis=1) & np.isfinite(snapshot.top_probability)
    centre, probability = canvas.to_pixels(snapshot.centre[known]), snapshot.top_probability[known]
    # Dots that together could cover the picture once. Later ones hide earlier ones, where an average would turn
    # a fine mixture of decided cells into the grey of undecided ones.
    side = int(np.clip(round((canvas.columns * canvas.rows / max(len(centre), 1)) ** 0.5), 2, 6))
    column, row = np.rint(centre - side / 2).astype(int).T
    across, up = np.divmod(np.arange(side * side), side)
    values = np.full((canvas.rows, canvas.columns), np.nan)
    rows, columns = (
        np.clip(row[:, None] + up, 0, canvas.rows - 1),
        np.clip(column[:, None] + across, 0, canvas.columns - 1),
    )
    values[rows, columns] = probability[:, None]
    return _map(canvas, png(values, PROBABILITY_COLOURS))


def tile_map(outline: Outline, shares: Floats, colours: Sequence[str]) -> Markup:
    """`shares` (rows, columns) run from 0 to 1, and cover the outline."""
    return _map(Canvas.fit(outline, DIE_PIXELS), png(shares, colours), style="map bins")


def longer_side(outline: Outline) -> float:
    return max(outline[2] - outline[0], outline[3] - outline[1])


def to_scale(picture: Markup, outline: Outline, longest: float, **attributes: str) -> Markup:
    """A side of the length `longest` would be as long as the figure is wide."""
    return tag("div", picture, class_="scaled", style=f"width:{(outline[2] - outline[0]) / longest:.2%}", **attributes)


def timing_path(outline: Outline, pins: Sequence[Mapping[str, Any]], tier: int) -> Markup:
    """A path as `evaluation.json` has it, in straight lines from pin to pin, and in colour where it is on this die."""
    canvas, strokes, marks, before = Canvas.fit(outline, DIE_PIXELS), ["", ""], [], ""

    def point(xy: Sequence[float]) -> tuple[float, float]:
        x, y = canvas.to_pixels(np.array(xy)).tolist()
        return round(x, 1), round(canvas.rows - y, 1)

    for pin in pins:
        (x, y), here = point(pin["xy_um"]), pin["die"] == TIER_NAMES[tier]
        if pin.get("hbt_um"):
            cx, cy = point(pin["hbt_um"])
            strokes[not here] += f"{before}L{cx} {cy}"
            marks.append(tag("circle", cx=cx, cy=cy, r=7, fill="none", stroke=HBT_COLOUR, stroke_width=2))
            before = f"M{cx} {cy}"
        strokes[here] += before and f"{before}L{x} {y}"
        before = f"M{x} {y}"
        if here:
            title = tag("title", f"{pin['pin']} at {pin['arrival_ps']} ps")
            marks.append(tag("circle", title, cx=x, cy=y, r=3.5, fill=TIER_COLOURS[tier]))
    lines = (
        tag("path", d=stroke, fill="none", stroke=colour, stroke_width=width)
        for stroke, colour, width in zip(strokes, (GREY, TIER_COLOURS[tier]), (1, 3), strict=True)
    )
    return _map(canvas, png(np.zeros((1, 1)), (WHITE, WHITE)), *lines, *marks)


def layout(drawing: DrawnDie, colour: str) -> Markup:
    """Grey cells under the wires, which are darker where more lie over each other."""
    canvas = Canvas.fit(drawing.outline, DIE_PIXELS)
    layers = _drawn(canvas, drawing.boxes("signal", "clock"), 0)
    most = np.quantile(layers[layers > 0.1], 0.99) if (layers > 0.1).any() else 1
    under = np.minimum(_drawn(canvas, drawing.cells, 0), 1) / 3  # the second of four colours
    return _map(canvas, png(under + (1 - under) * layers / most, (WHITE, GRID_COLOUR, colour, PORT_COLOUR)))


def clock_tree(drawing: DrawnDie, colour: str) -> Markup:
    canvas = Canvas.fit(drawing.outline, DIE_PIXELS)
    grid, clocks = (
        np.minimum(_drawn(canvas, boxes, least), 1)
        for boxes, least in ((drawing.boxes("supply"), 0), (drawing.boxes("clock"), WIRE_PIXELS))
    )
    return _map(canvas, png(np.maximum(grid / 2, clocks), (WHITE, GRID_COLOUR, colour)))


def _drawn(canvas: Canvas, boxes: Floats, least: float) -> Floats:
    """(rows, columns) how many of the boxes cover each pixel, each being `least` pixels larger."""
    return canvas.coverage(canvas.to_pixels(boxes[:, :2]) - least / 2, canvas.to_pixels(boxes[:, 2:]) + least / 2)


def colour_key(low: str, colours: Sequence[str], high: str) -> Markup:
    return tag(
        "span", low, tag("i", style=f"background:linear-gradient(90deg,{','.join(colours)})"), high, class_="key"
    )


def _box(canvas: Canvas, low: Floats, high: Floats, name: str, colour: str) -> Markup:
    width, height = high - low
    corner = {"x": float(low[0]), "y": float(canvas.rows - high[1])}
    return tag("rect", tag("title", name), **corner, width=width, height=height, fill=colour, stroke=colour)


def _map(canvas: Canvas, image: str, *shapes: Markup, style: str = "map") -> Markup:
    picture = tag("image", href=image, width=canvas.columns, height=canvas.rows, preserveAspectRatio="none")
    return tag("svg", picture, *shapes, viewBox=f"0 0 {canvas.columns} {canvas.rows}", class_=style, role="img")
