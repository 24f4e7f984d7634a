"""Cells that compute what a plain gate or register does, but are there for another reason. No repair may touch them."""

import re
from collections.abc import Mapping, Sequence

from or3d.formats.liberty.groups import LibertyGroup

DELAY_CELL = "a delay cell"
#: By an attribute that is true of the cell, or of one of its pins.
_FLAGS = {
    "is_level_shifter": "a level shifter",
    "level_shifter_data_pin": "a level shifter",
    "is_isolation_cell": "an isolation cell",
    "is_clock_isolation_cell": "an isolation cell",
    "isolation_cell_enable_pin": "an isolation cell",
    "always_on": "always on",
    "is_analog": "an analog cell",
    "pad_cell": "an IO pad",
    "dont_touch": "dont-touch in Liberty",
}
#: By an attribute that the cell has, with any value.
_KINDS = {
    "level_shifter_type": "a level shifter",
    "retention_cell": "a retention register",
    "switch_cell_type": "a power switch",
    "user_function_class": "of a function class of its own",
}
#: Liberty has no attribute for a delay cell. Libraries say it in the footprint or in the name.
_DELAY = re.compile(r"(?i)dly|delay|(?<![a-z])del(?![a-z])")


def is_true(group: LibertyGroup, attribute: str) -> bool:
    return group.word(attribute).lower() == "true"


def special_role(cell: LibertyGroup, pins: Sequence[LibertyGroup], functions: Mapping[str, str]) -> str:
    """In words. Empty for an ordinary cell. `functions` are those of a plain gate."""
    directions = sorted(pin.word("direction") for pin in pins)
    if "input" not in directions or "output" not in directions:
        return ""  # libraries mark ties, diodes and fillers dont-touch, and finishing must add those
    roles = [role for name, role in _FLAGS.items() if any(is_true(each, name) for each in (cell, *pins))]
    roles += [role for name, role in _KINDS.items() if cell.word(name)]
    if any(pin.word("pg_type").startswith("backup_") for pin in cell.each("pg_pin")):
        roles.append(_FLAGS["always_on"])
    if functions and len(pins) == 2 and _DELAY.search(f"{cell.word('cell_footprint')} {cell.name}"):
        roles.append(DELAY_CELL)
    return next(iter(roles), "")
