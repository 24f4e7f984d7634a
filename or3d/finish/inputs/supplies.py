"""Refuse a design whose supplies or3d cannot feed, and find the voltage of one that it can."""

from collections.abc import Sequence

from or3d.design.fold.layout import SUPPLY_USES, Layout, Library
from or3d.design.fold.metal.power import supply_net
from or3d.errors import InputError
from or3d.formats.liberty import Liberty
from or3d.model.stage.journal import Journal


def _check_nets(dies: Sequence[Layout]) -> None:
    for use in SUPPLY_USES:
        top, bottom = (supply_net(die, use) for die in dies)
        if top != bottom and all(die.wired().any() for die in dies):
            raise InputError(
                f"the top die runs on {top} and the bottom die on {bottom}, and or3d "
                "can feed the top die only the bottom die's supply"
            )


def supply_voltage(dies: Sequence[Layout], library: Library, liberty: Liberty, journal: Journal) -> float:
    _check_nets(dies)
    if not (voltage := liberty.voltage()):
        raise InputError(f"no Liberty file has a nom_voltage, which the IR drop needs: add it to {liberty.paths[0]}")
    return voltage
