"""What the library offers: the cells that may replace each master, and the buffers and inverters.

Times are ps, loads fF, energies fJ and powers mW.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from or3d.design.fold.layout import Master
from or3d.design.fold.unlike.joined import tier_of
from or3d.formats.liberty import CellLogic, CellTables, LibertyCell
from or3d.formats.logic import truth_table
from or3d.model.arrays import Ints, Records
from or3d.model.netlist import BOTTOM, FREE
from or3d.runtime.kernels.records import record_type
from or3d.timing.fast.costs import CellCosts, cell_costs, typical_slew
from or3d.timing.fast.graph import MasterTables, master_tables
from or3d.timing.sta.pins import CellPinNames

#: A buffer or an inverter. Its delay and slew are straight lines in the load; `tables` has them exactly, by input edge.
#: Its `tier` is FREE if it may stand on either die.
REPEATER = record_type(
    master="i8",
    input="i8",
    output="i8",
    inverts="i8",
    tier="i8",
    tables="2i8",
    capacitance="f8",
    delay="f8",
    resistance="f8",
    slew="f8",
    slew_by_load="f8",
    most_load="f8",
    most_slew="f8",
    energy="f8",
    energy_by_slew="f8",
    leakage="f8",
    area="f8",
)
#: Of the buffers of one threshold voltage, and of its inverters, at most this many sizes are tried in a tree.
MOST_SIZES = 7
#: Sorted by leakage for their area, a library's repeaters fall into threshold voltages at each jump of this factor.
THRESHOLD_GAP = 2.5


class CellOptions(NamedTuple):
    """What may stand in for each master. An option is an equivalent master, and which of its pins each old pin becomes.

    A master's first option is to stay as it is.
    """

    start: Ints  # (masters + 1,)
    master: Ints  # (options,)
    swaps: Ints  # (options,) 1 if two inputs change places
    term_start: Ints  # (options,)
    terms: Ints  # for each of the old master's terms, the new one among all terms
    table_shift: Ints  # (options,) added to the number of an old table, it gives the place of the new one in `tables`
    tables: Ints


class PortDriver(NamedTuple):
    """The cell behind an input port is not known, so the library's own buffers stand in for it."""

    sizing_resistance: float  # the median of the buffers', which prices a larger gate on the port's net
    tree_resistance: float  # that of the buffer of middle strength, which drives a signal's tree
    most_load: float  # of that buffer
    clock_resistance: float  # the weakest buffer's, so that a clock port gets only a light load


class Catalogue(NamedTuple):
    masters: list[Master]
    cells: Mapping[str, LibertyCell]
    tables: MasterTables
    options: CellOptions
    costs: CellCosts
    repeaters: Records  # those that may be added: buffers and then inverters, each from the weakest up
    inverts: Ints  # (masters,) 0 for a buffer, 1 for an inverter, and -1 for anything else
    slew: float  # a typical one
    tier: Ints  # (masters,) the die that has it, or FREE for both

    @property
    def buffers(self) -> Records:
        return self.repeaters[self.repeaters["inverts"] == 0]

    def buffers_on(self, tier: int) -> Ints:
        """Which of the `repeaters` are buffers that this die has."""
        return np.flatnonzero(np.isin(self.buffers["tier"], (FREE, tier)))

    @property
    def port_driver(self) -> PortDriver:
        buffers = self.buffers[self.buffers_on(BOTTOM)]
        resistance, middle = buffers["resistance"], len(buffers) // 2
        values = np.median(resistance), resistance[middle], buffers["most_load"][middle], resistance[0]
        return PortDriver._make(map(float, values))


def make_catalogue(
    used: Sequence[Master],
    library: Collection[Master],
    liberty: CellTables,
    logic: Mapping[str, CellLogic],
    banned: Collection[str],
    row_heights: Mapping[int, int],
) -> Catalogue:
    """Its masters start with those `used`. None of the `banned` is brought in.

    `row_heights` is by tier for the joined library. Any other library has one, under FREE.
    """
    kinds, known = {_kind(master, logic) for master in used}, {master.name for master in used}
    allowed = [each for each in library if each.in_rows and each.name in logic and each.name not in banned]
    plain = {
        name
        for tier, height in row_heights.items()
        for name in _plain_repeaters([each for each in allowed if tier in (FREE, tier_of(each))], logic, height)
    }
    masters = [
        *used,
        *(each for each in allowed if each.name not in known and (each.name in plain or _kind(each, logic) in kinds)),
    ]
    terms = [[term.name for term in master.terms] for master in masters]
    names = CellPinNames([master.name for master in masters], terms, np.zeros(0, int), np.zeros(0, int))
    cells = liberty.cells(set(names.masters))
    tables, slew = master_tables(names, cells), typical_slew([cells[name] for name in plain])
    costs = cell_costs(masters, cells, liberty, slew)
    inverts = np.array([_inverts(master, logic) for master in masters], np.int64)
    inverts[[sorted(arc[2] for arc in arcs) != [0, 1] for arcs in tables.arcs]] = -1  # it lacks a table
    options = _options(masters, {master.name for master in allowed}, logic, tables)
    tiers = np.array([FREE if FREE in row_heights else tier_of(master) for master in masters])
    catalogue = Catalogue(masters, cells, tables, options, costs, None, inverts, slew, tiers)
    usable = np.flatnonzero((inverts >= 0) & [master.name in plain for master in masters])
    return catalogue._replace(repeaters=_worth_trying(describe_repeaters(catalogue, usable)))


def describe_repeaters(catalogue: Catalogue, masters: Ints) -> Records:
    records = np.zeros(len(masters), REPEATER)
    for record, index in zip(records, masters.tolist(), strict=True):
        _describe(record, catalogue, index)
    return records


def _kind(master: Master, logic: Mapping[str, CellLogic]) -> Hashable:
    """The same for two masters that can stand in for each other, pin by pin."""
    if not master.in_rows or master.name not in logic:
        return master.name
    own = logic[master.name]
    functions = [(pin, str(truth_table(text) or text)) for pin, text in sorted(own.functions.items())]
    pins = sorted((term.name, term.direction) for term in master.terms)
    return tier_of(master), master.height, master.site, own.behaviour, *functions, *pins


def _inverts(master: Master, logic: Mapping[str, CellLogic]) -> int:
    functions = list(logic[master.name].functions.values()) if master.name in logic else []
    directions = sorted(term.direction for term in master.terms if term.is_signal)
    if not master.in_rows or len(functions) != 1 or directions != ["INPUT", "OUTPUT"]:
        return -1
    found = truth_table(functions[0])
    return int(found[1][0]) if found and found[1] in ([False, True], [True, False]) else -1


def _plain_repeaters(allowed: Sequence[Master], logic: Mapping[str, CellLogic], row_height: int) -> set[str]:
    """One with other supply pins than most have is a level shifter, or is always on."""
    supplies = {
        master.name: frozenset(term.name for term in master.terms if not term.is_signal)
        for master in allowed
        if master.height == row_height and _inverts(master, logic) >= 0
    }
    commonest = [pins for pins, _ in Counter(supplies.values()).most_common(1)]
    return {name for name, pins in supplies.items() if pins in commonest}


def _describe(record: Records, catalogue: Catalogue, index: int) -> None:
    master, tables, costs, slew = catalogue.masters[index], catalogue.tables, catalogue.costs, catalogue.slew
    cell, arcs = catalogue.cells[master.name], {edge: table for _, _, edge, _, _, table in tables.arcs[index]}
    record["master"], record["inverts"], record["tier"] = index, catalogue.inverts[index], catalogue.tier[index]
    record["input"], record["output"] = tables.arcs[index][0][:2]
    record["tables"], pins = (arcs[0], arcs[1]), tables.term_start[index] + tables.arcs[index][0][:2]
    record["capacitance"], record["most_load"] = tables.capacitance[pins[0]].mean(), tables.most_load[pins[1]]
    record["most_slew"] = tables.most_slew[pins].min()
    record["energy_by_slew"] = costs.energy_by_slew[pins].sum()
    record["energy"] = costs.energy[pins].sum()
    record["leakage"], record["area"] = costs.leakage[index], master.width * master.height
    loads = cell.arcs[0].delay.loads[-1] * np.array([0.02, 0.3]) + [0, 1e-3]
    for at_none, slope, own in (
        ("delay", "resistance", [arc.delay for arc in cell.arcs]),
        ("slew", "slew_by_load", [arc.slew for arc in cell.arcs]),
    ):
        low, high = np.mean([table.on(np.array([slew]), loads)[0] for table in own], axis=0)
        record[slope] = max((high - low) / (loads[1] - loads[0]), 1e-6)
        record[at_none] = low - record[slope] * loads[0]


def thresholds(repeaters: Records) -> Ints:
    """For each, the number of its threshold voltage: 0 for those that leak least, which are the slowest."""
    density = np.maximum(repeaters["leakage"] / repeaters["area"], np.finfo(float).tiny)
    order, found = np.argsort(density), np.zeros(len(repeaters), np.int64)
    found[order[1:]] = np.cumsum(np.diff(np.log(density[order])) > np.log(THRESHOLD_GAP))
    return found


def _worth_trying(repeaters: Records) -> Records:
    """The buffers and then the inverters, each from the weakest up. Each die and threshold keeps its own sizes."""
    kept = []
    for inverts in range(2):
        own = repeaters[repeaters["inverts"] == inverts]
        dies = [own[own["tier"] == tier] for tier in np.unique(own["tier"])]
        groups = [die[thresholds(die) == each] for die in dies for each in np.unique(thresholds(die))]
        own = np.concatenate([own[:0], *map(_best_sizes, groups)])
        kept.append(own[np.argsort(-own["resistance"], kind="stable")])
    return np.concatenate(kept)


def _best_sizes(own: Records) -> Records:
    """Leave out the slow ones, those that another beats in every way, and one of two sizes that are nearly alike."""
    faults = np.column_stack([own[name] for name in ("delay", "resistance", "capacitance", "area")])
    beaten = np.asarray((faults[:, None] >= faults).all(axis=2) & (faults[:, None] > faults).any(axis=2))
    own = own[~beaten.any(axis=1) & (own["delay"] <= 3 * np.abs(own["delay"]).min(initial=np.inf) + own["slew"])]
    own = own[np.argsort(-own["resistance"], kind="stable")]
    while len(own) > MOST_SIZES:
        closest = int(np.diff(-np.log(own["resistance"])).argmin())
        own = np.delete(own, closest + int(own["area"][closest + 1] >= own["area"][closest]))
    return own


def _options(
    masters: Sequence[Master], allowed: Collection[str], logic: Mapping[str, CellLogic], tables: MasterTables
) -> CellOptions:
    families = defaultdict[Hashable, list[int]](list)
    for index, master in enumerate(masters):
        if master.name in allowed:
            families[_kind(master, logic)].append(index)
    start, rows, terms, new_tables = [0], [], list[int](), list[int]()
    for index, master in enumerate(masters):
        swaps, arcs = [{}, *_swaps(logic.get(master.name) if master.in_rows else None)], tables.arcs[index]
        for other in dict.fromkeys([index, *families[_kind(master, logic)]]):
            number = {term.name: k for k, term in enumerate(masters[other].terms)}
            table_of = {tuple(key): table for *key, table in tables.arcs[other]}
            for swap in swaps:
                moved = [number.get(swap.get(term.name, term.name), -1) for term in master.terms]
                keys = [(moved[source], moved[target], *rest) for source, target, *rest, _ in arcs]
                if min(moved, default=0) >= 0 and set(keys) == table_of.keys():
                    rows.append((other, len(swap) > 0, len(terms), len(new_tables) - (arcs[0][-1] if arcs else 0)))
                    terms += (tables.term_start[other] + term for term in moved)
                    new_tables += (table_of[key] for key in keys)
        start.append(len(rows))
    new_master, is_swap, term_start, shift = np.array(rows, np.int64).reshape(-1, 4).T.copy()
    return CellOptions(
        np.array(start), new_master, is_swap, term_start, np.array(terms, np.int64), shift, np.array(new_tables, int)
    )


def _swaps(logic: CellLogic | None) -> Iterator[dict[str, str]]:
    """The pairs of inputs of a plain gate that may change places."""
    found = [truth_table(text) for text in logic.functions.values()] if logic and not logic.behaviour else []
    tables = [each for each in found if each and found[0] and each[0] == found[0][0]]
    if not tables or len(tables) < len(found):
        return
    names = tables[0][0]
    states = np.arange(2 ** len(names))
    for one, other in combinations(range(len(names)), 2):
        differ = (states >> one ^ states >> other) & 1
        swapped = states ^ differ * (1 << one | 1 << other)
        if all(np.array_equal(np.array(table)[swapped], table) for _, table in tables):
            yield {names[one]: names[other], names[other]: names[one]}
