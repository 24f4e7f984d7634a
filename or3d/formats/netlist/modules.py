"""What flattening would lose: the pins of modules, and the wires on both sides of each. All names are OpenDB's."""

import base64
import json
import zlib
from dataclasses import dataclass, field

from or3d.errors import InputError
from or3d.model import limits

#: In place of a wire, on a side of a module pin that nothing is connected to.
NO_WIRE = -1
#: The first word of the text, which results store.
_FORMAT = "1"


@dataclass
class ModuleWiring:
    """Only of the wires that are on a module pin or in an `assign`. Wires and modules go by their numbers."""

    modules: list[str] = field(default_factory=list)  # full names; the top's is empty
    wires: list[tuple[int, str]] = field(default_factory=list)  # module, name
    assigns: list[tuple[int, int]] = field(default_factory=list)
    pins: list[tuple[int, str, str, int, int]] = field(default_factory=list)  # module, name, direction, inner, outer
    #: Wire, instance (None for a port), pin or port, direction, flat net.
    terminals: list[tuple[int, str | None, str, str, str]] = field(default_factory=list)

    def text(self) -> str:
        """One line of ASCII."""
        tables = [self.modules, self.wires, self.assigns, self.pins, self.terminals]
        packed = zlib.compress(json.dumps(tables, separators=(",", ":"), check_circular=False).encode(), 1)
        return f"{_FORMAT} {base64.b64encode(packed).decode()}"

    @classmethod
    def from_text(cls, text: str) -> "ModuleWiring":
        version, _, packed = text.partition(" ")
        if version != _FORMAT:
            raise InputError("the design's list of module pins is from a newer or3d: use that one")
        try:
            return cls(
                *json.loads(zlib.decompressobj().decompress(base64.b64decode(packed), limits.MAX_UNPACKED_BYTES))
            )
        except (ValueError, TypeError, zlib.error):
            raise InputError("the design's list of module pins is damaged: place the design again") from None
