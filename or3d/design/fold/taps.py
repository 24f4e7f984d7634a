"""Which of the input's cells are taps and endcaps, how far apart they stand, and what each die gets for them."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from or3d.design.fold import rows as row_tools
from or3d.design.fold.layout import FIXED, UNPLACED, Layout, Library, Master, Site
from or3d.design.fold.rows import TapCells
from or3d.errors import InputError, some
from or3d.formats.platform import Platform, TapRules
from or3d.model.arrays import Bools, Ints
from or3d.model.netlist import TIER_NAMES
from or3d.model.orientation import MIRROR_X
from or3d.model.rows import table
from or3d.model.stage.journal import Journal

#: A cell whose class does not say what it is counts as an endcap if it ends this share of the rows, and as a tap if it
#: stands evenly spaced in this share of them, at least this many of its own widths apart.
_ENDS_SHARE, _ROWS_SHARE, _LEAST_WIDTHS = 0.75, 1 / 3, 4
#: `tapcell` rounds to sites, so what it made differs from the distance that it was given by up to this many.
_ROUNDING_SITES = 2


class TapSurvey(NamedTuple):
    cells: TapCells  # the input's masters; no distance if the input does not show one
    members: Bools  # (instances,) taps and endcaps, of any class
    others: list[str]  # the masters of those that have no part in `cells`


def survey(layout: Layout, site: Site) -> TapSurvey:
    instances, masters, boxes = layout.instances, layout.masters, layout.boxes()
    classed = layout.having([_is_classed(master) for master in masters])
    inert = layout.having([master.in_rows and not master.has_signals for master in masters])
    candidate = (classed | (inert & (instances.status == FIXED))) & ~layout.wired()
    standing = candidate & (instances.status != UNPLACED) & (boxes[:, 3] - boxes[:, 1] == site.height)
    rows = row_tools.joined(table([row[1:] for row in layout.floorplan.rows if row.site == site.name]))
    levels = len(np.unique(rows[:, 2]))
    at_ends = [standing & np.isin(boxes[:, 2 * k] + 1j * boxes[:, 1], rows[:, k] + 1j * rows[:, 2]) for k in range(2)]

    def by_count(chosen: Bools) -> list[tuple[Master, Bools]]:
        counts = Counter(instances.master[chosen].tolist())
        return [(masters[index], chosen & (instances.master == index)) for index, _ in counts.most_common()]

    def endcap(at_end: Bools) -> tuple[Master | None, bool]:
        for master, own in by_count(at_end):
            if "ENDCAP" in master.type or own.sum() >= _ENDS_SHARE * levels:
                return master, bool((instances.orient[own] & MIRROR_X).mean() > 0.5)
        return next((master for master, _ in by_count(candidate) if "ENDCAP" in master.type), None), False

    (left, left_mirrored), (right, right_mirrored) = map(endcap, at_ends)
    cells = TapCells(next((m for m, _ in by_count(candidate) if "WELLTAP" in m.type), None), left or right)
    if left and right and left != right:
        cells = cells._replace(right_endcap=right, mirrored=(left_mirrored, right_mirrored))
    inner = by_count(standing & ~(at_ends[0] & bool(left)) & ~(at_ends[1] & bool(right)))
    for master, own in sorted(inner, key=lambda each: "WELLTAP" not in each[0].type):
        found, is_even = _pattern(cells._replace(tap=master), boxes[own, :2], rows, site)
        in_most_rows = len(np.unique(boxes[own, 1])) >= max(_ROWS_SHARE * levels, min(levels, 2))
        is_regular = is_even and in_most_rows and found.distance >= _LEAST_WIDTHS * master.width
        if "WELLTAP" in master.type or (is_regular and "ENDCAP" not in master.type):
            cells = found
            break
    members = candidate & (classed | layout.having([master in cells.masters for master in masters]))
    return TapSurvey(cells, members, [master.name for master, _ in by_count(members) if master not in cells.masters])


def _is_classed(master: Master) -> bool:
    return master.is_physical and "SPACER" not in master.type


def _pattern(cells: TapCells, xy: Ints, rows: Ints, site: Site) -> tuple[TapCells, bool]:
    """`cells` with the pattern of the taps at `xy`, and whether most of them keep to it."""
    low, high, left, right = rows[0, 2], rows[-1, 2], rows[:, 0].min(), rows[:, 1].max()
    in_row = {y: np.unique(xy[xy[:, 1] == y, 0]) for y in np.unique(xy[:, 1]).tolist()}
    # A well lies across the edge between two rows. The outermost rows may have more taps than the rest.
    wells = _gaps([np.union1d(own, in_row.get(y + site.height, own)) for y, own in in_row.items()])
    inner = [own for y, own in in_row.items() if low < y < high] or list(in_row.values())
    first, pitches = int(xy[:, 0].min()), _gaps(inner)
    if not wells:  # one column: all that is known is how far it is from the ends
        if len(in_row) < _ENDS_SHARE * len(np.unique(rows[:, 2])):
            return cells._replace(distance=int(max(first - left, (right - first) // 2, site.width))), True
        reach = int(max(first - left, right - first)) * (1 if cells.endcap == cells.tap else 2)
        return cells._replace(distance=reach, staggered=False, column=first), True
    (well, count), pitch = wells.most_common(1)[0], pitches.most_common(1)[0][0] if pitches else 0
    if pitch != well:
        is_even = not pitches or 2 * pitches[pitch] > pitches.total()
        return cells._replace(distance=max(pitch // 2, site.width) if pitch else well), is_even
    column = Counter((xy[:, 0] % well).tolist()).most_common(1)[0][0]
    return cells._replace(distance=well, staggered=False, column=column), 2 * count > wells.total()


def _gaps(lines: list[Ints]) -> Counter[int]:
    return Counter(gap for line in lines for gap in np.diff(line).tolist())


def with_taps_of(platform: Platform, found: TapCells, library: Library, site: Site) -> Platform:
    """The input's taps go before a bundled or derived platform's. A user's own file may ask for closer ones."""
    rules = platform.taps
    asked = library.units(rules.distance or 0)
    agrees = abs(found.distance - asked) <= _ROUNDING_SITES * site.width
    if found.distance and not (asked and (agrees or (platform.is_users and asked < found.distance))):
        rules = replace(rules, distance=found.distance / library.units_per_micron)
    endcaps = rules.endcaps or (found.endcap is not None and not platform.is_users)
    return replace(platform, taps=TapRules(rules.distance, endcaps))


def tap_cells(
    found: TapSurvey, platform: Platform, tier: int, library: Library, site: Site, journal: Journal
) -> TapCells:
    """A die gets taps if the input had them, or if the platform names its masters for them.

    The input says nothing of what another technology needs, so there the die's own platform decides.
    """
    die, rules, side, before = platform.dies[tier], platform.taps, TIER_NAMES[tier], found.cells
    if die.platform:
        before, found = TapCells(), found._replace(others=[])
    is_needed = bool(die.platform and rules.distance)

    def master(named: str | None, seen: Master | None, word: str) -> Master | None:
        if named and named not in library.masters:
            raise InputError(f"the {side} die's library has no cell {named} for the platform's taps")
        alike = [name for name, each in library.masters.items() if word in each.type and each.is_physical]
        names = [named] if named else [die.master(seen.name), *alike] if seen else alike * is_needed
        choices = (library.masters[name] for name in names if name in library.masters)
        return next((each.on(site) for each in choices if each.height == site.height), None)

    tap = master(die.tap, before.tap, "WELLTAP")
    own_endcap = before.endcap if before.endcap != before.tap else None
    endcap = (master(die.endcap, own_endcap, "ENDCAP") or tap) if rules.endcaps else None
    right = master(None, before.right_endcap, "ENDCAP") if endcap and not (die.endcap or die.platform) else None
    if (before.tap or is_needed) and not tap:
        journal.warn(f"the {side} die's library has no tap cell one row high, so that die gets none")
    elif before.tap and not rules.distance and not (before.endcap == before.tap and endcap):
        journal.warn(f"the input does not show how far apart its taps stand, so the {side} die's rows get none inside")
    if before.endcap and not endcap:
        cause = "its library has none one row high" if rules.endcaps else "the platform's taps.endcaps is false"
        journal.warn(f"the input has endcaps, but the {side} die gets none: {cause}")
    if found.others:
        journal.warn(
            f"the {side} die gets one kind of tap, and one of endcap at each end of a row, "
            f"so these are not made again: {some(found.others)}"
        )
    return before._replace(tap=tap, endcap=endcap, right_endcap=right, distance=library.units(rules.distance or 0))
