"""One die's power grid in OpenROAD: pdngen and the supply HBTs. These run in that die's child process."""

from collections.abc import Mapping, Sequence
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from or3d.design.fold.layout import SUPPLY_USES, Layout, Library, Shape
from or3d.design.fold.metal.faces import Face, with_passing
from or3d.design.fold.metal.landing import Landing, patch_between
from or3d.design.fold.metal.power import PowerGrid, Stripes, pdn_script, supply_net
from or3d.design.fold.way_in.pads import is_io_pad, supply_feeds, unfed_supplies
from or3d.design.fold.way_in.top_die import beyond, clipped
from or3d.design.opendb import files
from or3d.design.opendb.build import Block, add_dummies
from or3d.design.opendb.die import power_faults
from or3d.design.opendb.extract import shape_of
from or3d.errors import InputError, some
from or3d.finish.power.feeders import LOAD, STRIPE, Feeder, Feeding, Piece, moved
from or3d.finish.power.feeds import Feeds
from or3d.finish.power.shapes import other_metal, supply_metal
from or3d.finish.power.sites import BuiltGrid, Stripe, SupplyHbt
from or3d.formats.platform import RoutingRules
from or3d.model.arrays import Box, Ints
from or3d.runtime import engine, tcl
from or3d.signoff.ir_drop.conductors import PASSING, die_supplies

_COVERED = "the top die covers every stripe of {}, so it has no port: give a smaller --top-area"


class PoweredDie:
    """One die's block, held in a child process. The .odb `source` gives it only its technology and its masters."""

    def __init__(self, source: Path, library: Library, passing: str | None = None) -> None:
        """`passing` names the top die's own power net, if this die is to pass that on."""
        self.design, self.library, self._passing = files.open_database(source), library, passing
        files.drop_chip(self.design)

    def build(
        self,
        die: Layout,
        grid: PowerGrid,
        core: Box,
        landing: Landing,
        watts: Mapping[str, float],
        rules: RoutingRules,
        facing: Face | None = None,
        covered: Box | None = None,
    ) -> BuiltGrid:
        """Make the block and its grid. Raises an InputError if that does not reach every cell.

        `facing` is the other die's metal, which feeders must keep clear of as they do of this die's own. `covered` is
        the outline of a smaller top die over this one.
        """
        self.block, self.top = Block(self.design.getDb(), die).block, grid.stripes[-1].layer
        tcl.script(self.design, pdn_script(grid, die, self.library, core, landing.layers.pad, [], pins=True))
        self.nets = {use: self.block.findNet(supply_net(die, use)) for use in SUPPLY_USES}
        self._run_pdngen(grid, core, bool(die.floorplan.rows))
        passing, self.bonded = grid.passing(core), dict(self.nets)  # the nets that supply HBTs are on
        if self._passing:
            self.bonded["POWER"] = self._add_passing(
                self._passing, passing, covered and beyond(covered, die.floorplan.outline).tolist()
            )
        self._open_way_in(die, grid, core, covered)
        if power_faults(self.design):
            unfed = self._feed(die, grid, facing or {}, passing)
            if nets := power_faults(self.design):
                raise InputError(_refusal(die, nets, unfed, self.library))
        metal = supply_metal(self.nets)[0]
        stripes, in_the_way = self._top_metal(metal, grid.for_hbts.stripes[-1], core, landing)
        stripes += (Stripe("POWER", box) for _, box in passing)
        bare = {name for name, layer in self.library.layers.items() if layer.level >= landing.layers.pad.level}
        face = {
            use: [Shape(*each[:2]) for each in metal if each.use == use and each.layer in bare] for use in self.nets
        }
        face = with_passing(face, grid, core, landing.layers.pad)
        return BuiltGrid(stripes, self.top.level, in_the_way, die_supplies(self.block, watts, rules), face)

    def _add_passing(self, name: str, stripes: Sequence[Shape], rim: Sequence[Box] | None) -> Any:
        """The top die's power net. Like this die's own highest stripes, its stripes are a port for the package.

        Under a smaller top die, only their parts in the `rim` around it are.
        """
        _, odb = engine.load()
        net, layer = odb.dbNet_create(self.block, name), self.block.getTech().findLayer(self.top.name)
        net.setSigType("POWER")
        net.setSpecial()
        odb.dbBoolProperty_create(net, PASSING, True)
        wire = odb.dbSWire_create(net, "ROUTED")
        for _, box in stripes:
            odb.dbSBox_create(wire, layer, *box, "STRIPE")
        if rim:
            parts = (Shape(own, part) for own, box in stripes for area in rim for part in clipped(box, area))
            if not (
                stripes := [each for each in parts if min(np.subtract(each.box[2:], each.box[:2])) >= self.top.width]
            ):
                raise InputError(_COVERED.format(name))
        _add_port(net, name, stripes)
        return net

    def _open_way_in(self, die: Layout, grid: PowerGrid, core: Box, covered: Box | None) -> None:
        """pdngen has made ports of the highest stripes. Move those to the supply pads, or from under the top die."""
        if unfed := unfed_supplies(die, self.library):
            raise InputError(
                f"the pad ring has no supply pad for {some(unfed)}: add one, or put those pins on a net that has one"
            )
        on_pads, self._has_ring = supply_feeds(die, self.library), False
        if not (on_pads or covered):
            return
        metal, others = supply_metal(self.nets)[0], [*other_metal(self.block, die, self.library, self.nets, True)]
        feeds = Feeds(die, self.library, grid, core, covered or core, metal, others)
        joined = feeds.to_ring()
        self._has_ring = bool(joined)
        for use, net in self.nets.items():
            if (name := net.getName()) in on_pads and use not in joined:
                raise InputError(
                    f"no stripe of {die.name} can reach the pad ring's {name}: the pads need a rail that no other pin "
                    "hides from the core, and the core some space around it"
                )
            if name not in on_pads and covered:
                on_pads[name] = feeds.ports(use)
        self._add_wires(feeds.feeders, self.nets)
        for name, shapes in on_pads.items():
            if not shapes:
                raise InputError(_COVERED.format(name))
            for port in (net := self.block.findNet(name)).getBTerms():
                engine.load()[1].dbBTerm_destroy(port)
            _add_port(net, name, shapes)

    def _top_metal(
        self, metal: Sequence[Piece], top: Stripes, core: Box, landing: Landing
    ) -> tuple[list[Stripe], list[Shape]]:
        """Returns the highest stripes, and the grid's other metal on the layers that a supply HBT passes through."""
        centres, stripes, in_the_way = set(chain(*top.pairs(core))), [], []
        levels = range(min(landing.layers.landing.level, top.layer.level), landing.layers.pad.level + 1)
        passed = {name for name, layer in self.library.layers.items() if layer.level in levels}
        for layer, box, use, kind, _ in metal:
            is_on_stripe = layer == top.layer.name and sum(box[top.axis :: 2]) // 2 in centres
            if use and is_on_stripe and kind == STRIPE and self.nets[use] is self.bonded[use]:
                stripes.append(Stripe(use, box))
            elif layer in passed and (
                layer != top.layer.name or kind == STRIPE
            ):  # on the top layer, wires cover the vias
                in_the_way.append(Shape(layer, box))
        return sorted(stripes), in_the_way

    def _run_pdngen(self, grid: PowerGrid, core: Box, has_rows: bool) -> None:
        _, odb = engine.load()
        over_pins = [wire for net in self.block.getNets() if net.isSpecial() for wire in net.getSWires()]
        # pdngen adds straps of its own where rows are not fed. On the highest layer they could block the HBTs'
        # landings, so the gaps between the stripes are obstructed while it runs.
        layer = self.block.getTech().findLayer(self.top.name)
        fences = [odb.dbObstruction_create(self.block, layer, *box) for box in grid.stripes[-1].gaps(core)]
        tcl.run(self.design, "pdn::allow_repair_channels", 1)  # rows that it cannot feed are left to `_feed`
        # pdngen deletes stripes that have too few vias. On a die with no rails that would be most of them.
        tcl.run(self.design, "pdngen", *([] if has_rows else ["-skip_trim"]))
        for fence in fences:
            odb.dbObstruction_destroy(fence)
        for wire in over_pins:
            odb.dbSWire_destroy(wire)

    def _feed(self, die: Layout, grid: PowerGrid, facing: Face, passing: Sequence[Shape]) -> list[Piece]:
        """Add feeders to what pdngen has not connected. Returns the rails and macro pins that none can reach."""
        _, odb = engine.load()
        metal, parts = supply_metal(self.nets)
        metal += other_metal(self.block, die, self.library, self.nets, self._has_ring)
        metal += (Piece(*shape) for shape in passing)
        shared = [use for use, net in self.nets.items() if net is self.bonded[use]]
        opposite = [
            Piece(*shape, use, STRIPE) if use in shared else Piece(*shape)
            for use, shapes in facing.items()
            for shape in shapes
        ]
        feeding = Feeding(metal, opposite, grid, self.library)
        for part in sorted({each.part for each in feeding.idle}):
            odb.dbSBox_destroy(parts[part])
        self._add_wires(feeding.feeders, self.nets)
        return [each for island in feeding.unfed for each in island if each.kind == LOAD]

    def _add_wires(self, feeders: Sequence[Feeder], nets: Mapping[str, Any]) -> None:
        _, odb = engine.load()
        tech = self.block.getTech()
        vias = sorted((via for via in tech.getVias() if via.getBottomLayer()), key=lambda via: not via.isDefault())
        via_up = {via.getBottomLayer().getName(): via for via in reversed(vias)}  # the same choice as `Layer.via_up`
        wires = {use: odb.dbSWire_create(nets[use], "ROUTED") for use in sorted({each.use for each in feeders})}
        for feeder in feeders:
            wire, ((layer, box), *patches) = wires[feeder.use], feeder.wires
            odb.dbSBox_create(wire, tech.findLayer(layer), *box, "STRIPE")
            at = {
                (name, (x0 + x1) // 2, (y0 + y1) // 2): Shape(name, (x0, y0, x1, y1))
                for name, (x0, y0, x1, y1) in patches
            }
            for layer, x, y in feeder.vias:
                patch = at.get((layer, x, y))
                via = self._with_patch(via_up[layer], moved(patch, -x, -y)) if patch else via_up[layer]
                odb.dbSBox_create(wire, via, x, y, "STRIPE")

    def _with_patch(self, plain: Any, patch: Shape) -> Any:
        """A via of the block: a via of the technology, with the `patch` as its metal on its lower layer.

        As a wire of its own, a patch on the second or third layer would make check_placement refuse the cell below.
        """
        _, odb = engine.load()
        if not (via := self.block.findVia(name := f"or3d_{plain.getName()}_stacked")):
            via, shapes = odb.dbVia_create(self.block, name), map(shape_of, plain.getBoxes())
            for layer, box in (patch, *(each for each in shapes if each.layer != patch.layer)):
                odb.dbBox_create(via, self.block.getTech().findLayer(layer), *box)
        return via

    def remove_supply_pins(self) -> None:
        """For the top die: it is fed through its HBTs, so its stripes are not ports for the package."""
        for port in [port for net in self.nets.values() for port in net.getBTerms()]:
            engine.load()[1].dbBTerm_destroy(port)

    def add_hbts(self, sites: Sequence[SupplyHbt], prefix: str, landing: Landing, master: str) -> None:
        """Each gets a landing and a pad, as a signal's HBT does.

        A strap leads from the landing to the foot, and vias from there to the stripe.
        """
        _, odb = engine.load()
        bump, layer = self.design.getDb().findMaster(master), landing.layers.landing
        low, high = sorted((layer.level, self.top.level))
        stack = list(self.library.layers.values())[low - 1 : high - 1]
        patches, feeders = [patch_between(*pair, self.library.grid) for pair in pairwise(stack)], []
        for number, (use, x, y, foot_x, foot_y) in enumerate(sites):
            name, port = f"{prefix}{number}", landing.port(x, y)
            _add_port(self.bonded[use], name, [port])
            x0, y0, x1, y1 = zip(port.box, landing.port(foot_x, foot_y).box, strict=True)
            strap = Shape(layer.name, (min(x0), min(y0), max(x1), max(y1)))
            wires = [strap, *(moved(patch, foot_x, foot_y) for patch in patches)]
            feeders.append(Feeder(use, wires, [(each.name, foot_x, foot_y) for each in stack]))
            pad = odb.dbInst_create(self.block, bump, name)
            pad.setLocation(x - bump.getWidth() // 2, y - bump.getHeight() // 2)
            pad.setPlacementStatus("FIRM")
        self._add_wires(feeders, self.bonded)

    def write(self, path: Path, dummies: Ints) -> None:
        add_dummies(self.block, dummies)
        files.write_odb(self.design, path)


def _refusal(die: Layout, nets: list[str], unfed: list[Piece], library: Library) -> str:
    start = f"the power grid of {die.name} cannot bring {' and '.join(nets)} to"
    if others := sorted(set(nets) - {supply_net(die, use) for use in SUPPLY_USES}):
        return f"{start} its cells: or3d builds one power and one ground net, so put the pins of {others[0]} on those"
    boxes, is_macro = die.boxes(), die.having([master.name in library.macro_supplies for master in die.masters])
    for layer, (x0, y0, x1, y1), *_ in unfed:
        if (holds := is_macro & (boxes[:, :2] <= (x0, y0)).all(axis=1) & (boxes[:, 2:] >= (x1, y1)).all(axis=1)).any():
            return (
                f"{start} macro {die.instances.names[int(holds.argmax())]}: other metal shuts in its supply pins on "
                f"{layer}. Leave the layers above them free in its LEF, or give a [power] table with stripes that "
                "cross them"
            )
    if unfed:
        x, y = (edge / library.units_per_micron for edge in unfed[0].box[:2])
        return (
            f"{start} the row at ({x:g}, {y:g}) µm: no strap fits there. Place the design again with a wider "
            "--macro-halo or macro_channel, or with fewer routing obstructions over its rows"
        )
    if is_io_pad(die).any():
        return f"{start} every cell and pad: check that the pad ring's rails are closed by fillers and corners"
    return f"{start} every cell: give a platform whose [power] table has rails on the layer of the cells' supply pins"


def _add_port(net: Any, name: str, shapes: Sequence[Shape]) -> None:
    _, odb = engine.load()
    port = odb.dbBTerm_create(net, name)
    port.setIoType("INOUT")
    port.setSigType(net.getSigType())
    port.setSpecial()
    for layer, box in shapes:
        pin = odb.dbBPin_create(port)
        odb.dbBox_create(pin, net.getBlock().getTech().findLayer(layer), *box)
        pin.setPlacementStatus("FIRM")
