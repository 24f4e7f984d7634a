"""or3d: a two-die, face-to-face 3D-IC placer for OpenROAD. The names here are its Python API; see docs/python.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from or3d.errors import InputError, InternalError

if TYPE_CHECKING:
    from or3d.api import Placement, Result, Stages, d2d_evaluate, d2d_finish, d2d_partition, d2d_place
    from or3d.settings import Settings

__all__ = [
    "InputError",
    "InternalError",
    "Placement",
    "Result",
    "Settings",
    "Stages",
    "d2d_evaluate",
    "d2d_finish",
    "d2d_partition",
    "d2d_place",
]

if not TYPE_CHECKING:  # a type checker would take any `or3d.name` for Any, the submodules too

    def __getattr__(name: str) -> Any:
        """Import on first use: the API loads torch, which takes seconds, and child processes must not."""
        if name not in __all__:
            raise AttributeError(f"module 'or3d' has no attribute {name!r}")
        return getattr(import_module("or3d.settings" if name == "Settings" else "or3d.api"), name)
