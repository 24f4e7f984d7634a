"""A top die that is smaller than the bottom die. Both are in one x/y frame."""

from collections.abc import Iterator, Sequence

import numpy as np

from or3d.design.fold.layout import FIXED, Layer, Layout, Library, Port, Shape, Site, Track
from or3d.design.fold.outline import MOST_MARGIN, Frame, filling, on_grid
from or3d.errors import InputError, some
from or3d.model.arrays import Bools, Box, Ints
from or3d.model.rows import table


def in_microns(box: Box, micron: int) -> str:
    return " ".join(f"{edge / micron:.10g}" for edge in box)


def given_top(bottom: Frame, area: Box, site: Site, margin: int, grid: int, micron: int) -> Frame:
    """The top die's core is the part of the bottom die's that keeps a margin from the top die's edge."""
    area = on_grid(area, grid)
    if not holds(bottom.outline, table([area]))[0]:
        raise InputError(
            f"the top die ({in_microns(area, micron)}) reaches outside the bottom die "
            f"({in_microns(bottom.outline, micron)}): give a --top-area within that, or a larger --die-area"
        )
    if area == bottom.outline:
        return bottom
    low, high = [], []
    for axis, unit in enumerate((site.width, site.height)):
        (start, end), (first, last) = area[axis::2], bottom.core[axis::2]
        most = min(margin, int(MOST_MARGIN * (end - start)))
        start += min(most, first - bottom.outline[axis])
        end -= min(most, bottom.outline[axis + 2] - last)
        low.append(first + -(-max(start - first, 0) // unit) * unit)
        high.append(first + (min(end, last) - first) // unit * unit)
    if low[0] >= high[0] or low[1] >= high[1]:
        raise InputError(
            f"the top die ({in_microns(area, micron)}) has no room for a row of cells over the bottom die's core "
            f"({in_microns(bottom.core, micron)}): give another --top-area"
        )
    return Frame(area, (low[0], low[1], high[0], high[1]))


def over_core(bottom: Frame, margin: int) -> Frame:
    x0, y0, x1, y1 = bottom.core
    return Frame((x0 - margin, y0 - margin, x1 + margin, y1 + margin), bottom.core)


def holds(outer: Box, boxes: Ints) -> Bools:
    return np.asarray(((boxes[:, :2] >= outer[:2]) & (boxes[:, 2:] <= outer[2:])).all(axis=1))


def overlaps(area: Box, boxes: Ints) -> Bools:
    """Which of the boxes share some of the area."""
    return np.asarray(((boxes[:, :2] < area[2:]) & (boxes[:, 2:] > area[:2])).all(axis=1))


def beyond(inner: Box, outer: Box) -> Ints:
    """(n, 4) boxes that cover what `outer` has besides `inner`."""
    (x0, y0, x1, y1), (left, lower, right, upper) = inner, outer
    boxes = table([(left, lower, x0, upper), (x1, lower, right, upper), (x0, lower, x1, y0), (x0, y1, x1, upper)])
    return boxes[(boxes[:, :2] < boxes[:, 2:]).all(axis=1)]


def clipped(box: Box, outline: Box) -> Iterator[Box]:
    """The part within the outline, if there is one."""
    x0, y0, x1, y1 = *map(max, box[:2], outline[:2]), *map(min, box[2:], outline[2:])
    if x0 < x1 and y0 < y1:
        yield x0, y0, x1, y1


def shapes_within(shapes: Sequence[Shape], outline: Box) -> list[Shape]:
    return [Shape(layer, part) for layer, box in shapes for part in clipped(box, outline)]


def tracks_within(tracks: Sequence[Track], outline: Box, library: Library) -> list[Track]:
    return filling(outline, library, [(t.layer, t.axis, t.start - outline[t.axis], t.step) for t in tracks])


def pads_under(layout: Layout, top: Box) -> list[str]:
    is_under = layout.having([master.is_pad for master in layout.masters]) & overlaps(top, layout.boxes())
    return [layout.instances.names[k] for k in np.flatnonzero(is_under)]


def require_uncovered(layout: Layout, ports: Sequence[Port], top: Box, micron: int) -> None:
    """Nothing could reach an IO pad or a port that lies under the top die."""
    where = f"under the top die ({in_microns(top, micron)}), where nothing can reach"
    if pads := pads_under(layout, top):
        raise InputError(f"IO pads lie {where} them: {some(pads)}. Give a --top-area that leaves them free")
    if names := [port.name for port in ports if overlaps(top, table([shape.box for shape in port.shapes])).any()]:
        raise InputError(
            f"ports that keep their place lie {where} them: {some(names)}. Give a --top-area that leaves them free, "
            "or leave out --keep-outline"
        )


def require_on_top(layout: Layout, is_on_top: Bools, core: Box) -> None:
    is_outside = is_on_top & (layout.instances.status == FIXED) & ~holds(core, layout.boxes())
    if names := [layout.instances.names[k] for k in np.flatnonzero(is_outside)]:
        raise InputError(f"cells that are fixed on the top die lie outside its core: {some(names)}. Enlarge --top-area")


def face_fault(layout: Layout, is_faced: Bools, library: Library, pad: Layer, is_array: bool) -> str | None:
    """Why a die cannot be bonded, if one of the instances that face the other die has metal that is too high."""
    level = pad.level if is_array else pad.level + 1
    levels = np.array([0 if each.in_rows else library.top_levels.get(each.name, 0) for each in layout.masters], int)
    if not len(culprits := np.flatnonzero(is_faced & (levels[layout.instances.master] >= level))):
        return None
    layer = list(library.layers)[levels[layout.instances.master[culprits]].max() - 1]
    found = (
        f"cells that lie between the dies have metal on {layer} ({some([layout.instances.names[k] for k in culprits])})"
    )
    if is_array:
        return f"{found}, which a pad array needs for itself"
    return f"{found}, above the pads on {pad.name}: give a higher bond.layer in the platform"
