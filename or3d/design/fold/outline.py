"""The outline, the core and the tracks of the two dies."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from or3d.design.fold.layout import Floorplan, Library, Master, Site, Track
from or3d.errors import InputError
from or3d.formats.platform import Platform
from or3d.model import limits
from or3d.model.arrays import Box

#: Folding halves every area, so lengths shrink by this.
FOLD = math.sqrt(0.5)
#: In a user's outline, the margin on each side takes at most this share of it.
MOST_MARGIN = 0.1


class Frame(NamedTuple):
    outline: Box
    core: Box


def check_layers(library: Library, platform: Platform) -> None:
    routing = platform.routing
    for name in (platform.bond.layer, *routing.io_layers, routing.min_layer, routing.max_layer):
        if name not in library.layers:
            raise InputError(
                f"platform {platform.name} uses layer {name}, but the technology's routing layers are "
                f"{', '.join(library.layers) or 'none'}: leave out --platform, or give a file for this technology"
            )


def commonest_site(used: Mapping[Master, int], library: Library) -> Site:
    """The site of the rows that cells need: of the lowest sites in use, the one with most cells."""
    cells: Counter[Site] = Counter()
    for master, count in used.items():
        if master.in_rows and master.site in library.sites:
            cells[library.sites[master.site]] += count
    if not (sites := list(cells or library.sites.values())):
        raise InputError("the library defines no SITE for standard cells: give the LEF file that does")
    return min(sites, key=lambda site: (site.height, -cells[site]))


def row_site(floorplan: Floorplan, library: Library) -> Site:
    """The site of a floorplan's single-height rows. Rows of other sites lie over those."""
    length: Counter[Site] = Counter()
    for row in floorplan.rows:
        length[library.sites[row.site]] += row.x1 - row.x0
    return min(length, key=lambda site: (site.height, -length[site]))


def frame_of(floorplan: Floorplan, site: Site) -> Frame:
    _, starts, ends, levels, _ = zip(*(row for row in floorplan.rows if row.site == site.name), strict=True)
    core = min(starts), min(levels), max(ends), max(levels) + site.height
    x0, y0, x1, y1 = floorplan.outline
    if x0 == x1 or y0 == y1:  # a DEF need not have a DIEAREA
        return Frame(core, core)
    return Frame((min(x0, core[0]), min(y0, core[1]), max(x1, core[2]), max(y1, core[3])), core)


def folded_frame(flat: Frame, site: Site, grid: int, grow: float, least: tuple[int, int]) -> Frame:
    """Half the core's area times `grow`, in whole rows of `site` and no less than `least` wide and high."""
    width, height = flat.core[2] - flat.core[0], flat.core[3] - flat.core[1]
    rows = max(round(height * math.sqrt(grow / 2) / site.height), math.ceil(least[1] / site.height), 1)
    sites = max(
        round(width * height * grow / 2 / (rows * site.height) / site.width), math.ceil(least[0] / site.width), 1
    )
    left, lower, right, upper = _margins(flat, site, grid, (math.inf, math.inf))
    x0, y0 = flat.outline[0] + left, flat.outline[1] + lower
    x1, y1 = x0 + sites * site.width, y0 + rows * site.height
    return _checked(Frame((*flat.outline[:2], x1 + right, y1 + upper), (x0, y0, x1, y1)), site)


def given_frame(flat: Frame, site: Site, grid: int, outline: Box) -> Frame:
    """The user's outline, with the margins that folding would have left."""
    x0, y0, x1, y1 = outline = on_grid(outline, grid)
    left, lower, right, upper = _margins(flat, site, grid, ((x1 - x0) * MOST_MARGIN, (y1 - y0) * MOST_MARGIN))
    sites, rows = (x1 - x0 - left - right) // site.width, (y1 - y0 - lower - upper) // site.height
    if sites < 1 or rows < 1:
        raise InputError("--die-area is too small for a single row of cells; its four numbers are x0 y0 x1 y1 in µm")
    core = x0 + left, y0 + lower, x0 + left + sites * site.width, y0 + lower + rows * site.height
    return _checked(Frame(outline, core), site)


def on_grid(box: Box, grid: int) -> Box:
    x0, y0, x1, y1 = (round(value / grid) * grid for value in box)
    return x0, y0, x1, y1


def _margins(flat: Frame, site: Site, grid: int, most: tuple[float, float]) -> Box:
    """Left, lower, right and upper. The first two change by whole sites, so that cells stay on the tracks."""
    low, high = [], []
    for axis, unit in enumerate((site.width, site.height)):
        before, after = flat.core[axis] - flat.outline[axis], flat.outline[axis + 2] - flat.core[axis + 2]
        low.append(max(before - round((before - min(before * FOLD, most[axis])) / unit) * unit, before % unit))
        # The other die's rows start there too, and may have a coarser manufacturing grid.
        low[-1] += unit * next((k for k in range(grid) if (flat.outline[axis] + low[-1] + k * unit) % grid == 0), 0)
        high.append(round(min(after * FOLD, most[axis]) / grid) * grid)
    return low[0], low[1], high[0], high[1]


def _checked(frame: Frame, site: Site) -> Frame:
    if max(map(abs, frame.outline)) > limits.MAX_COORDINATE:
        raise InputError(f"the dies' outline reaches past {limits.MAX_COORDINATE:,} database units: make it smaller")
    limits.check_size("the dies' outline", rows=(frame.core[3] - frame.core[1]) // site.height)
    return frame


def tracks_for(outline: Box, library: Library, platform: Platform) -> list[Track]:
    """The platform's tracks, and on its other layers those that the LEF's pitch gives."""
    patterns = []
    for name, *lengths in platform.routing.tracks:
        x_offset, x_pitch, y_offset, y_pitch = map(library.units, lengths)
        patterns += [(name, 0, x_offset, x_pitch), (name, 1, y_offset, y_pitch)]
    listed = {name for name, *_ in patterns}
    for layer in library.layers.values():
        if layer.name not in listed:
            patterns += [(layer.name, k, layer.offset[k] or layer.pitch[k] // 2, layer.pitch[k]) for k in range(2)]
    return filling(outline, library, patterns)


def tracks_under(frame: Frame, site: Site, library: Library, platform: Platform) -> list[Track]:
    """The same for rows of this site that start at the core's corner, wherever another technology has put that."""
    shift = [(frame.core[axis] - frame.outline[axis]) % unit for axis, unit in enumerate((site.width, site.height))]
    tracks = tracks_for(frame.outline, library, platform)
    patterns = [(t.layer, t.axis, t.start - frame.outline[t.axis] + shift[t.axis], t.step) for t in tracks]
    return filling(frame.outline, library, patterns)


def carried_tracks(floorplan: Floorplan, flat: Frame, outline: Box, library: Library) -> list[Track]:
    """The input's tracks, counted from the corner of another outline."""
    patterns = [(t.layer, t.axis, t.start - flat.outline[t.axis], t.step) for t in floorplan.tracks]
    return filling(outline, library, patterns)


def filling(outline: Box, library: Library, patterns: list[tuple[str, int, int, int]]) -> list[Track]:
    """Tracks from (layer, axis, offset, step), wherever a wire on them stays inside the outline."""
    tracks = []
    for layer, axis, offset, step in patterns:
        if step > 0 and layer in library.layers:
            half = (library.layers[layer].width + 1) // 2
            start = outline[axis] + half + (offset - half) % step
            tracks.append(Track(layer, axis, start, (outline[axis + 2] - half - start) // step + 1, step))
    return [track for track in dict.fromkeys(tracks) if track.number > 0]
