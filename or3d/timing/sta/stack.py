"""OpenSTA on one die or on a whole stack. The dies are joined into one flat block, so that the input's SDC applies."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import starmap
from pathlib import Path
from typing import Any, NamedTuple

from or3d.design.opendb import files
from or3d.design.opendb.connectivity import LEVELS, design_name, hbts, read_module
from or3d.design.opendb.hierarchy import hierarchy_of, set_hierarchy
from or3d.errors import InputError, InternalError, some
from or3d.formats import spef
from or3d.formats.platform import BondRules
from or3d.formats.verilog import Interface, Module
from or3d.runtime import engine
from or3d.runtime.disk import scratch_folder
from or3d.timing.sta import figures
from or3d.timing.sta.corners.libraries import ALIAS, StackCorner
from or3d.timing.sta.corners.slowing import Slowing, largest_share
from or3d.timing.sta.opensta import CornerLibraries, Crossing, TimingInputs
from or3d.timing.sta.pins import NumberedSta
from or3d.timing.sta.power import DiePower, die_power, find_power
from or3d.timing.sta.untimed import find_untimed

NAMES_SHOWN = 5


class TimedDie(NamedTuple):
    database: Path
    own_liberty: Sequence[Path] = ()  # overrides the common files, on this die alone


class StackTimer(NumberedSta):
    """The first die has the ports, and counts as the bottom one."""

    def __init__(self, dies: Sequence[TimedDie], inputs: TimingInputs) -> None:
        self._dies = {die.database.stem: files.open_database(die.database).getBlock() for die in dies}
        blocks = list(self._dies.values())
        #: By cut net, the port of its HBT.
        self._hbts = {
            port.getNet().getName(): name for name, (_, port) in hbts(blocks[0]).items() if not port.isSpecial()
        }
        by_die = StackCorner(dies[0].own_liberty, dies[-1].own_liberty).before(inputs.by_die)
        libraries = CornerLibraries(inputs._replace(by_die=by_die))
        cell_names = [{}, {name: ALIAS + name for name in libraries.aliases}][: len(dies)]
        design = _joined(blocks, cell_names, set(self._hbts.values()))
        self._read_libraries(design, libraries)
        self._constrain(inputs)
        self._knows_dies, self._crossings, self._watts = False, list[Crossing](), dict[str, float]()
        # OpenSTA would take a cell without Liberty for a black box, and silently drop every path through it.
        masters = design.getDb().findLib("netlist").getMasters()
        names = [master.getName() for master in masters if master.getMTermCount() > 1]  # no path leads through one pin
        if missing := sorted(name for name in names if self.run("sta::find_liberty_cell", name) == "NULL"):
            raise InputError(f"no Liberty file has {some(missing, NAMES_SHOWN)}: give each file with --lib")

    def measure(
        self, spefs: Sequence[Path], bond: BondRules, has_trees: bool = False, has_true_names: bool = False
    ) -> figures.Timed:
        """With the parasitics of each die. The clocks are ideal unless the design `has_trees`."""
        if has_trees:
            self.propagate_clocks()
        lacking = self.wire(spefs, bond, has_true_names)
        untimed = find_untimed(self) | {"nets_without_parasitics": lacking}
        power, self._watts = find_power(self)
        timed = figures.measure(self, self._locate, power, has_trees)
        return timed._replace(untimed=untimed, crossings=self._crossings)

    def measure_slowed(self, slowing: Slowing, unslowed: figures.Timed) -> figures.Timed:
        """After `measure`, which gave `unslowed`."""
        self.slow(slowing)
        timed = figures.measure(self, self._locate, unslowed.figures.power, unslowed.figures.trees is not None)
        return timed._replace(untimed=unslowed.untimed, crossings=unslowed.crossings)

    def hold_mismatch(self, unslowed: float, most: float) -> float:
        """The largest share, up to `most`, by which each die in turn can be slower while hold is met.

        `unslowed` is the worst hold slack that `measure` has found.
        """

        def slack_at(die: str, share: float) -> float:
            self.slow(Slowing(**{die: share}))
            return self.slacks("min").worst

        for die in Slowing._fields[: len(self._dies)]:
            most = largest_share(partial(slack_at, die), unslowed, most)
        return most

    def slow(self, slowing: Slowing) -> None:
        if any(slowing) and not self._knows_dies:
            first, names = next(iter(self._dies.values())), [inst.getName() for inst in self.block.getInsts()]
            bottom = {name for name in names if first.findInst(name)}
            self.take_dies(list(bottom), [name for name in names if name not in bottom])
            self._knows_dies = True
        super().slow(slowing)

    def wire(self, spefs: Sequence[Path], bond: BondRules, has_true_names: bool = False) -> list[str]:
        """Give the nets each die's parasitics. Returns those that are left without.

        The files of a finished folder have the objects' true names. Those made on the way there have `spef.alias`.
        """
        lacking, find = self.signal_nets(), None
        if has_true_names:
            blocks = self._dies.values()
            every = (each for block in blocks for each in (*block.getInsts(), *block.getNets(), *block.getBTerms()))
            find = spef.finder(each.getName() for each in every)

        def noted(name: str, network: spef.Network) -> tuple[str, spef.Network]:
            if len(network.terminals) >= lacking.get(name, 0):
                lacking.pop(name, None)
            return name, network

        if complaints := self.annotate(
            starmap(noted, spef.stacked(spefs, self._hbts, bond.resistance, bond.capacitance, find))
        ):
            raise InternalError(f"OpenSTA did not take all the wires: {complaints[0]}")
        if bond.level_shift and len(self._dies) > 1:
            on_top = [inst.getName() for inst in list(self._dies.values())[1].getInsts()]
            self._crossings = self.shift_levels(bond.level_shift, list(self._hbts), on_top)
        # A special net, such as that from a port to its IO pad, needs no wire.
        first = next(iter(self._dies.values()))
        return sorted(name for name in lacking if not ((net := first.findNet(name)) and net.isSpecial()))

    def powers(self) -> tuple[dict[str, float], dict[str, DiePower]]:
        """After `measure`: the watts of each instance, and where each die spends them."""
        return self._watts, {die: die_power(block, self._watts) for die, block in self._dies.items()}

    def _locate(self, instance: str, pin: str) -> dict[str, Any]:
        """Ports are on the first die."""
        die, block = next((die, block) for die, block in self._dies.items() if not instance or block.findInst(instance))

        def microns(found: Sequence[int]) -> list[float]:
            return [value / block.getDbUnitsPerMicron() for value in found[1:]]

        terminal = block.findInst(instance).findITerm(pin) if instance else block.findBTerm(pin)
        place = {"die": die, "xy_um": microns(terminal.getAvgXY() if instance else terminal.getFirstPinLocation())}
        if instance:
            place["cell"] = terminal.getInst().getMaster().getName()
        if terminal.getNet() and (port := self._hbts.get(terminal.getNet().getName())):
            place["hbt_um"] = microns(block.findBTerm(port).getFirstPinLocation())
        return place


def _joined(blocks: Sequence[Any], cell_names: Sequence[Mapping[str, str]], bonds: set[str]) -> Any:
    """A design with nothing but the netlist. Nets of one name on two dies are one net."""
    _, odb = engine.load()
    design = engine.new_design()
    database = design.getDb()
    tech = odb.dbTech.create(database, "netlist")
    library = odb.dbLib.create(database, "netlist", tech, "/")
    name = design_name(blocks[0].getName()) if len(blocks) > 1 else blocks[0].getName()
    flat = odb.dbBlock.create(odb.dbChip.create(database, tech), name)
    flat.setBusDelimiters("[", "]")
    set_hierarchy(flat, hierarchy_of(blocks[0]).text)
    for block, names in zip(blocks, cell_names, strict=True):
        _add(read_module(block, hbts(block)), names, bonds, library, flat)
    with scratch_folder() as folder:  # OpenSTA finds ports and constants only in reading
        files.write_odb(design, path := folder / "joined.odb")
        return files.open_database(path)


def _add(die: Module, cell_names: Mapping[str, str], bonds: set[str], library: Any, block: Any) -> None:
    _, odb = engine.load()
    kinds = {level: kind for kind, level in LEVELS.items()}

    def find(name: str) -> Any:
        net = block.findNet(name)
        if not net:
            net = odb.dbNet.create(block, name)
            if name in die.constants:
                net.setSigType(kinds[die.constants[name]])
        return net

    for port, port_net in zip(die.interface.ports, die.port_nets, strict=True):
        if port.name not in bonds:
            odb.dbBTerm.create(find(port_net), port.name).setIoType(port.direction.upper())
    for name, cell, nets in die.instances:
        instance = odb.dbInst.create(block, _master(cell, cell_names.get(cell.name, cell.name), library), name)
        for pin, net in zip(cell.ports, nets, strict=True):
            if net is not None:
                instance.findITerm(pin.name).connect(find(net))


def _master(cell: Interface, name: str, library: Any) -> Any:
    _, odb = engine.load()
    master = library.findMaster(name)
    if not master:
        master = odb.dbMaster.create(library, name)
        for pin in cell.ports:
            odb.dbMTerm.create(master, pin.name, pin.direction.upper(), "SIGNAL")
        master.setFrozen()
    return master
