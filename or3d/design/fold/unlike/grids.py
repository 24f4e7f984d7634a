"""Make two technologies' power grids meet, so that a supply HBT finds a stripe of its supply on both dies.

One die *leads*. The other's highest stripes get a pitch that divides the leader's, and then lie under or over those.
If the top die has a supply of its own, the bottom die gets a third stripe for it beside each such pair.
"""

from collections.abc import Iterator, Sequence

from or3d.design.fold.layout import Layer
from or3d.design.fold.metal.faces import planned_short
from or3d.design.fold.metal.power import PowerGrid, Stripes
from or3d.errors import InputError
from or3d.formats.platform import Platform
from or3d.model.arrays import Box
from or3d.model.netlist import BOTTOM, TOP


def meeting(
    grids: Sequence[PowerGrid], cores: Sequence[Box], unit: int, pads: Sequence[Layer], platform: Platform
) -> tuple[PowerGrid, PowerGrid]:
    """All are by tier, and each grid is on its die. `unit` is on both dies' manufacturing grids."""
    under_top = grids[TOP], grids[BOTTOM].carried(cores[BOTTOM], cores[TOP])
    top, bottom = _meeting(under_top, cores[TOP], unit, pads, platform)
    return top, bottom.carried(cores[TOP], cores[BOTTOM])


def _meeting(
    grids: Sequence[PowerGrid], core: Box, unit: int, pads: Sequence[Layer], platform: Platform
) -> tuple[PowerGrid, PowerGrid]:
    is_apart = platform.bond.level_shift is not None
    if not all(grid.stripes for grid in grids):
        return grids[TOP], grids[BOTTOM]
    grids = _in_one_direction(grids)
    top, bottom = (grid.stripes[-1] for grid in grids)
    if not is_apart and (top.axis, top.pairs(core)) == (bottom.axis, bottom.pairs(core)):
        return grids[TOP], grids[BOTTOM]
    top, bottom = (_on_grid(each, unit) for each in (top, bottom))
    choices = _choices(top, bottom, unit, is_apart) if top.axis == bottom.axis else ()
    for upper, lower, shared in sorted(choices, key=lambda choice: not _has_pair(choice[2], core)):
        found = (
            grids[TOP]._replace(stripes=(*grids[TOP].stripes[:-1], upper)),
            grids[BOTTOM]._replace(stripes=(*grids[BOTTOM].stripes[:-1], lower), shared=shared, passes_power=is_apart),
        )
        if not planned_short(found, (core, core), pads):
            return found
    raise InputError(
        f"the dies' highest power stripes, on {top.layer.name} and {bottom.layer.name}, cannot be made to meet at the "
        "supply HBTs: give [top.power] or [bottom.power] highest stripes that run the same way as the other die's, "
        "and leave room between them"
    )


def _has_pair(stripes: Stripes, core: Box) -> bool:
    """A core may be narrower than the pitch, and then ends before a second stripe that is far from the first."""
    return any(second + stripes.width // 2 <= core[stripes.axis + 2] for _, second in stripes.pairs(core))


def _in_one_direction(grids: Sequence[PowerGrid]) -> Sequence[PowerGrid]:
    """If the highest stripes cross, one die does without its highest layer. The top die carries less current."""
    for tier in (TOP, BOTTOM):
        axes, wanted = [each.axis for each in grids[tier].stripes[-2:]], grids[1 - tier].stripes[-1].axis
        if axes == [wanted, 1 - wanted]:
            lower = grids[tier]._replace(stripes=grids[tier].stripes[:-1])
            return (lower, grids[BOTTOM]) if tier == TOP else (grids[TOP], lower)
    return grids


def _choices(top: Stripes, bottom: Stripes, unit: int, is_apart: bool) -> Iterator[tuple[Stripes, Stripes, Stripes]]:
    """Each die's stripes, and the pairs that both have. The die with the wider pitch leads, if it can."""
    for leader in sorted((BOTTOM, TOP), key=lambda tier: -(top, bottom)[tier].pitch):
        lead = (top, bottom)[leader]
        places = [lead.apart]
        if is_apart and leader == BOTTOM:  # the third stripe goes into a gap, and the wider one is tried first
            places = [lead.apart // 2, lead.pitch // 2, (lead.apart + lead.pitch) // 2]
            places = sorted((each // unit * unit for each in places), key=lambda each: -_clearance(bottom, each))
        for apart in places:
            shared = _spaced(bottom._replace(pitch=lead.pitch, offset=lead.offset), apart)
            followers = list(_dividing((bottom, top)[leader], shared, unit))
            if is_apart and leader == TOP:  # only the ground stripes need meet, so the bottom die's power may move
                gaps = [(each, gap) for each in followers for gap in (bottom.apart, each.pitch // 2, each.pitch // 4)]
                followers = [_spaced(each, gap // unit * unit) for each, gap in gaps]
            for follower in filter(_is_buildable, followers):
                upper, lower = (top, follower) if leader == TOP else (follower, bottom)
                if not is_apart or _clearance(lower, apart) >= lower.width + lower.layer.spacing_from(lower.width):
                    yield upper, lower, shared


def _dividing(own: Stripes, shared: Stripes, unit: int) -> Iterator[Stripes]:
    """With stripes at all of the `shared` places. The pitch that is nearest to its own comes first."""
    most = 2 * shared.pitch // own.pitch + 1
    pitches = [shared.pitch // times for times in range(1, most + 1) if shared.pitch % (times * unit) == 0]
    for pitch in sorted(pitches, key=lambda pitch: max(pitch / own.pitch, own.pitch / pitch)):
        offset = shared.offset - max(shared.offset - own.width, 0) // pitch * pitch
        yield _spaced(own._replace(pitch=pitch, offset=offset), shared.apart % pitch)


def _on_grid(stripes: Stripes, unit: int) -> Stripes:
    """With their centres on both dies' manufacturing grids, since both dies will have stripes there."""
    apart, offset = (-(-length // unit) * unit for length in (stripes.apart, stripes.offset))
    return _spaced(stripes._replace(pitch=max(stripes.pitch // unit * unit, 2 * apart), offset=offset), apart)


def _spaced(stripes: Stripes, apart: int) -> Stripes:
    return stripes._replace(spacing=apart - stripes.width)


def _is_buildable(stripes: Stripes) -> bool:
    """pdngen wants the second stripe of a pair no further than half the pitch from the first."""
    return stripes.spacing >= stripes.layer.spacing_from(stripes.width) and 2 * stripes.apart <= stripes.pitch


def _clearance(stripes: Stripes, at: int) -> int:
    """The distance from a third stripe to the nearest of these. `at` is its distance from a ground stripe."""
    return min(abs(at % stripes.pitch - centre) for centre in (0, stripes.apart, stripes.pitch))
