"""The space that cells keep free at their sides: the user's padding, and what the LEF's edge-spacing rules ask for.

The placer is given cells that are wider by that much, and they are shifted on the way out.
"""

from collections import Counter
from collections.abc import Sequence

from or3d.design.fold.layout import Library, Master, Site
from or3d.errors import InputError
from or3d.formats.lef import DEFAULT_EDGE


def paddings(masters: Sequence[Master], library: Library, site: Site, padding: int) -> dict[str, int]:
    """By the name of each master in rows, the length on each side of it. `padding` is in sites."""
    rules, names = library.edges, [master.name for master in masters if master.in_rows]
    sides = {DEFAULT_EDGE}.union(*(rules.sides.get(name, ()) for name in names))
    ends = {kind: name for name in names for kind in rules.ends.get(name, ())}
    need = Counter[str]()  # sites, by type of edge
    for first, second, spacing, exact in rules.table:
        pair, length = {first, second}, library.units(spacing) + exact
        if length and pair & ends.keys() and pair <= {DEFAULT_EDGE, *ends}:
            raise InputError(
                f"the top or bottom edge of {ends[min(pair & ends.keys())]} must keep {spacing:g} µm from other cells "
                f"(EDGETYPE {first} {second}), and or3d can keep space only at the sides of a cell"
            )
        if pair <= sides:
            # Against cells of no type, the typed edge keeps the whole distance, so that the others need none.
            keepers = pair - {DEFAULT_EDGE} or pair
            share = -(-length // (site.width * (2 if keepers == pair else 1)))
            need |= Counter(dict.fromkeys(keepers, share))
    sites = {name: max(padding, *(need[kind] for kind in (DEFAULT_EDGE, *rules.sides.get(name, ())))) for name in names}
    if not (padding or library.fills_one_site(site)):  # a gap of one site beside an unpadded cell is forbidden
        sites = {name: count + (count == 1) for name, count in sites.items()}
    return {name: count * site.width for name, count in sites.items()}
