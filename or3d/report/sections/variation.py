"""What a sign-off has assumed about the two dies, and how much mismatch its hold survives, in words."""

from or3d.formats.results.designs import STACK, Findings, is_one_die
from or3d.timing.sta.corners.slowing import MOST_MISMATCH


def heading(findings: Findings) -> str:
    share = findings.get("die_mismatch")
    kinds = ["mixed corners"] * bool(findings.get("mixed_corners")) + [f"{_percent(share or 0)} mismatch"] * bool(share)
    return f"Timed with {' and '.join(kinds)}" if kinds else "One corner for both dies"


def sentences(findings: Findings) -> list[str]:
    """No sentences for a design on one die that was not slowed, or for findings that have no clock trees."""
    mixed, share = findings.get("mixed_corners"), findings.get("die_mismatch")
    if "faults" not in findings:
        return []
    if is_one_die(findings):
        return [f"The die is also timed {_percent(share)} slower."] if share else []
    said = [f"Each die is also timed in a corner of its own (bottom/top): {', '.join(mixed)}."] if mixed else []
    if share:
        said.append(f"In every corner, each die in turn is also timed {_percent(share)} slower.")
    if not said:
        said.append("Both dies are always timed in the same corner, though their wafers may differ.")
        said.append("To allow for that, give `--mixed-corner` or `--die-mismatch`.")
    if (survived := findings[STACK].get("hold_mismatch")) is None:
        return said
    if not survived:
        return [*said, "Hold survives no mismatch between the dies."]
    bound = "at least" if survived >= MOST_MISMATCH else "up to"
    return [*said, f"Hold is met with either die {bound} {_percent(survived)} slower than its corner."]


def _percent(share: float) -> str:
    return f"{100 * share:g}%"
