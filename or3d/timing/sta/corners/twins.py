"""Twins in the projected block, where OpenROAD's optimiser needs each master's shape too. See `libraries.py`."""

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
from or3d.timing.sta.corners.libraries import TWIN


def with_twin_masters(design: Any, names: Collection[str], foreign: Sequence[Master] = ()) -> Any:
    """A design whose library also has a twin of each of these masters.

    It gets the `foreign` masters first, unless it has their names. Those are of other technologies, and have no metal.
    """
    _, odb = engine.load()
    database = design.getDb()
    for master in foreign:
        if not database.findMaster(master.name):
            _make(master, odb.dbMaster.create(database.getLibs()[0], master.name))
    for library in database.getLibs():
        for own in [each for each in library.getMasters() if each.getName() in names]:
            if not database.findMaster(TWIN + own.getName()):
                _copy(own, odb.dbMaster.create(library, TWIN + own.getName()))
    with scratch_folder() as folder:  # OpenSTA learns of masters only in reading
        files.write_odb(design, path := folder / "twins.odb")
        return files.open_database(path)


def _make(master: Master, made: Any) -> None:
    made.setType(master.type)
    made.setWidth(master.width)
    made.setHeight(master.height)
    for term in master.terms:
        engine.load()[1].dbMTerm.create(made, term.name, term.direction, term.use)
    made.setFrozen()


def _copy(master: Any, twin: Any) -> None:
    _, odb = engine.load()
    twin.setType(master.getType())
    twin.setWidth(master.getWidth())
    twin.setHeight(master.getHeight())
    twin.setOrigin(*master.getOrigin())
    if master.getSite():
        twin.setSite(master.getSite())
    for term in master.getMTerms():
        made = odb.dbMTerm.create(twin, term.getName(), term.getIoType(), term.getSigType())
        for pin in term.getMPins():
            own = odb.dbMPin.create(made)
            for box in pin.getGeometry():
                if box.getTechLayer():
                    odb.dbBox.create(own, box.getTechLayer(), *box_of(box))
    twin.setFrozen()


def with_twins(layout: Layout, on_top: Bools, names: Collection[str]) -> Layout:
    """The instances that are `on_top` get the twins of these masters."""
    twins = [each._replace(name=TWIN + each.name) if each.name in names else each for each in layout.masters]
    master = layout.instances.master + len(twins) * (on_top & layout.having([m.name in names for m in layout.masters]))
    instances = layout.instances._replace(master=master.astype(np.int32))
    ascending = layout.ascending | {(TWIN + cell, bus) for cell, bus in layout.ascending}
    return replace(layout, masters=[*layout.masters, *twins], instances=instances, ascending=ascending)


def without_twins(layout: Layout) -> Layout:
    plain = [each._replace(name=each.name.removeprefix(TWIN)) for each in layout.masters]
    masters = {each.name: each for each in plain}
    number = {name: k for k, name in enumerate(masters)}
    master = np.array([number[each.name] for each in plain], np.int32)[layout.instances.master]
    return replace(
        layout,
        masters=list(masters.values()),
        instances=layout.instances._replace(master=master),
        ascending=frozenset((cell.removeprefix(TWIN), bus) for cell, bus in layout.ascending),
    )
