"""Keep the names of new cells and nets clear of the SDC's patterns, so that the SDC means the same on `joined.v`."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import count, product

from or3d.design.fold.layout import Layout
from or3d.finish.circuit.chip import Chip
from or3d.timing.sdc.binding import SdcPattern

#: A name that a pattern would find becomes a start, a number and an end, with the first pair that no pattern finds.
_STARTS, _ENDS = ("added_", "or3d_", "X", "Z"), ("", "_", "z")


def with_safe_names(chip: Chip, known: Layout, patterns: Sequence[SdcPattern]) -> Chip:
    """What the `known` circuit lacks is new. A name stays if every other would be found too, as by `*`."""
    layout = chip.layout
    taken = {*layout.instances.names, *layout.nets.names, *(port.name for port in layout.ports)}
    for_nets, for_cells = ([each for each in patterns if (each.kind == "net") == is_net] for is_net in (True, False))
    cells = _renamed(layout.instances.names, set(known.instances.names), for_cells, taken)
    supplies = (name for name, is_supply in zip(layout.nets.names, layout.nets.is_supply, strict=True) if is_supply)
    nets = _renamed(layout.nets.names, {*known.nets.names, *supplies}, for_nets, taken)
    if (cells, nets) == (layout.instances.names, layout.nets.names):
        return chip
    return chip.with_layout(
        replace(layout, instances=layout.instances._replace(names=cells), nets=layout.nets._replace(names=nets))
    )


def _renamed(
    names: Sequence[str], known: Collection[str], patterns: Sequence[SdcPattern], taken: set[str]
) -> list[str]:
    """The new names are added to those `taken`."""
    numbers, result = count(), list(names)

    def is_found(name: str) -> bool:
        return any(pattern.matches(name) for pattern in patterns)

    for index, name in enumerate(names):
        if name not in known and is_found(name):
            number = next(k for k in numbers if not taken.intersection(_forms(k)))
            result[index] = next((each for each in _forms(number) if not is_found(each)), name)
            taken.add(result[index])
    return result


def _forms(number: int) -> list[str]:
    return [f"{start}{number}{end}" for end, start in product(_ENDS, _STARTS)]
