"""The designs that findings hold, their dies, and what they are called."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from or3d.model.netlist import BOTTOM, TIER_NAMES

Findings: TypeAlias = Mapping[str, Any]
STACK, ONE_DIE, FLAT = "3d", "one_die", "2d"
#: What the stack is compared with. The one die of each has the design's own name.
CONTROLS = ONE_DIE, FLAT
SHORT_NAMES = {STACK: "3D", ONE_DIE: "one die", FLAT: "2D"}
DIE_NAMES = {**{die: f"{die} die" for die in TIER_NAMES}, ONE_DIE: "or3d on one die", FLAT: "2D design"}


def is_one_die(findings: Findings) -> bool:
    """Whether the result itself was placed with --one-die. Its figures are still under `3d`."""
    return findings.get("dies") == 1


def own_dies(findings: Findings) -> tuple[str, ...]:
    return (TIER_NAMES[BOTTOM],) if is_one_die(findings) else TIER_NAMES


def short_name(design: str, findings: Findings) -> str:
    return SHORT_NAMES[ONE_DIE if design == STACK and is_one_die(findings) else design]
