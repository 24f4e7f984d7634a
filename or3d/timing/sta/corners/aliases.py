"""Aliases in the projected block, where OpenROAD's optimiser needs each master's shape too. See `libraries.py`."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from or3d.design.fold.layout import Layout, Master
from or3d.design.opendb import files
from or3d.design.opendb.extract import box_of
from or3d.model.arrays import Bools
from or3d.runtime import engine
from or3d.runtime.disk import scratch_folder
from or3d.timing.sta.corners.libraries import ALIAS


def with_alias_masters(design: Any, names: Collection[str], foreign: Sequence[Master] = ()) -> Any:
    """A design whose library also has an alias of each of these masters.

    It gets the `foreign` masters first, unless it has their names. Those are of other technologies, so a pin
    of theirs is only a dot.
    """
    _, odb = engine.load()
    database = design.getDb()
    for master in foreign:
        if not database.findMaster(master.name):
            _make(master, odb.dbMaster.create(database.getLibs()[0], master.name))
    for library in database.getLibs():
        for own in [each for each in library.getMasters() if each.getName() in names]:
            if not database.findMaster(ALIAS + own.getName()):
                _copy(own, odb.dbMaster.create(library, ALIAS + own.getName()))
    with scratch_folder() as folder:  # OpenSTA learns of masters only in reading
        files.write_odb(design, path := folder / "aliases.odb")
        return files.open_database(path)


def _make(master: Master, made: Any) -> None:
    _, odb = engine.load()
    made.setType(master.type)
    made.setWidth(master.width)
    made.setHeight(master.height)
    for term in master.terms:
        # TritonCTS passes over a pin that has no shape.
        pin, x, y = odb.dbMPin.create(odb.dbMTerm.create(made, term.name, term.direction, term.use)), term.x, term.y
        odb.dbBox.create(pin, made.getLib().getTech().findRoutingLayer(1), int(x), int(y), int(x) + 2, int(y) + 2)
    made.setFrozen()


def _copy(master: Any, alias: Any) -> None:
    _, odb = engine.load()
    alias.setType(master.getType())
    alias.setWidth(master.getWidth())
    alias.setHeight(master.getHeight())
    alias.setOrigin(*master.getOrigin())
    if master.getSite():
        alias.setSite(master.getSite())
    for term in master.getMTerms():
        made = odb.dbMTerm.create(alias, term.getName(), term.getIoType(), term.getSigType())
        for pin in term.getMPins():
            own = odb.dbMPin.create(made)
            for box in pin.getGeometry():
                if box.getTechLayer():
                    odb.dbBox.create(own, box.getTechLayer(), *box_of(box))
    alias.setFrozen()


def with_aliases(layout: Layout, on_top: Bools, names: Collection[str]) -> Layout:
    """The instances that are `on_top` get the aliases of these masters."""
    aliases = [each._replace(name=ALIAS + each.name) if each.name in names else each for each in layout.masters]
    master = layout.instances.master + len(aliases) * (
        on_top & layout.having([m.name in names for m in layout.masters])
    )
    instances = layout.instances._replace(master=master.astype(np.int32))
    ascending = layout.ascending | {(ALIAS + cell, bus) for cell, bus in layout.ascending}
    return replace(layout, masters=[*layout.masters, *aliases], instances=instances, ascending=ascending)


def without_aliases(layout: Layout) -> Layout:
    plain = [each._replace(name=each.name.removeprefix(ALIAS)) for each in layout.masters]
    masters = {each.name: each for each in plain}
    number = {name: k for k, name in enumerate(masters)}
    master = np.array([number[each.name] for each in plain], np.int32)[layout.instances.master]
    return replace(
        layout,
        masters=list(masters.values()),
        instances=layout.instances._replace(master=master),
        ascending=frozenset((cell.removeprefix(ALIAS), bus) for cell, bus in layout.ascending),
    )
