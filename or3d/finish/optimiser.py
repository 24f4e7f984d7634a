"""What physical synthesis and OpenROAD's optimiser have in common."""

from typing import Protocol

from or3d.finish.circuit.chip import Chip


class NotApplicable(Exception):
    """An optimiser cannot work on this design. The text says why."""


class Optimiser(Protocol):
    name: str  # as the metrics give it

    def optimise(self, chip: Chip) -> Chip:
        """From a placed chip to a legal one with clock trees, repaired for setup and power. Hold is left.

        It may raise NotApplicable.
        """
