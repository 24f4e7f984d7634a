"""What all trials of one folder share, in the form that sweep.json keeps.

The user's files count by their content, so they may move. Bundled platforms count by name, so or3d may be upgraded.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from or3d.errors import InputError
from or3d.formats.platform import files_behind
from or3d.run.prepare import is_contest
from or3d.runtime import paths
from or3d.runtime.disk import sha256
from or3d.settings import Settings

if TYPE_CHECKING:
    from or3d.finish.inputs.request import Request


def fingerprint(design: Path, settings: Settings) -> dict[str, Any]:
    behind = [] if is_contest(design) else files_behind(settings.platform)
    digests = {str(path): _digest(path) for path in (design, *settings.files(), *behind)}
    digests |= {str(file.resolve()): name for name, file in paths.bundled_platforms().items()}

    def content(value: Any) -> Any:
        return list(map(content, value)) if isinstance(value, list) else digests.get(value, value)

    changed = {option.name for option in settings.changed()} - {"seed", "threads"}
    if settings.platform == paths.RESERVED_PLATFORM:  # records never list it, named or not
        changed.remove("platform")
    values = {"design": str(design)} | {name: value for name, value in settings.values().items() if name in changed}
    values |= {"platform_library": list(map(str, behind))} if behind else {}
    return {name: content(value) for name, value in values.items()}


def estimate_fingerprint(request: "Request") -> dict[str, Any]:
    """By the names of the flags. What has its default is left out."""
    values = {
        "rcx_rules": request.rcx_rules and _digest(request.rcx_rules),
        "dont_use": sorted(request.dont_use),
        "corner": {name: list(map(_digest, own)) for name, own in request.corners.items()},
        "mixed_corner": sorted(request.variation.mixed_corners),
        "die_mismatch": request.variation.die_mismatch,
        "tie_high": request.cells.tie_high,
        "tie_low": request.cells.tie_low,
        "setup_margin": request.margins.setup,
        "hold_margin": request.margins.hold,
    }
    return {name: value for name, value in values.items() if value}


def _digest(path: Path) -> str:
    try:
        return "sha256:" + sha256(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
