"""What each die of two technologies is made of, and what is assumed of the signals between them, in words."""

from or3d.formats.results.designs import ONE_DIE, Findings

HEADING = "Two technologies"
INPUT = "the input's library"


def sentences(findings: Findings) -> list[str]:
    """None for like dies."""
    said = [
        f"The {side} die has {die['instances']:,} instances of {die['library'] or INPUT}, at {die['volts']:g} V."
        for side, die in findings.get("technologies", {}).items()
    ]
    if (delay := findings.get("level_shift_ps")) is not None:
        said.append(
            "Each die has its own supply. No level shifter is added: the platform vouches that signals may cross, "
            f"and each is delayed by {delay:g} ps there."
        )
    if said and ONE_DIE in findings:
        said.append("The design on one die has the bottom die's technology.")
    return said
