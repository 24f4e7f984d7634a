"""What is shown of a netlist that lacks its buffers. A few overloaded nets decide its timing, wherever they lie."""

from or3d.formats.results.designs import SHORT_NAMES, Findings
from or3d.model.netlist import TIER_NAMES

WHY = (
    "The netlist lacks its buffers, so a few overloaded nets decide its slack, period and power. "
    "`or3d finish --estimate` adds the buffers, and then gives those figures."
)
#: The figures that rest on delays and slews end so.
_TIMED_FIGURES = "_ps", "_mw", "_violations", "temperature_c"
_TIMED_FINDINGS = "periods", "worst_paths", "worst_hold_paths", "slack_histogram", "maps"


def shown(findings: Findings) -> Findings:
    """The findings, without those that mean nothing if the netlist lacks its buffers."""
    if not findings.get("lacks_buffers"):
        return findings
    kept = {key: value for key, value in findings.items() if key not in _TIMED_FINDINGS}
    return kept | {design: _untimed(findings[design]) for design in SHORT_NAMES if design in findings}


def _untimed(figures: Findings) -> Findings:
    return {
        name: _untimed(value) if name in TIER_NAMES else value
        for name, value in figures.items()
        if not name.endswith(_TIMED_FIGURES)
    }
