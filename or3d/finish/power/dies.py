"""From a repaired chip to each die's block, with its power grid and the supply HBTs between the two."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from or3d.design.fold.assemble import unused_prefix
from or3d.design.fold.layout import SUPPLY_USES, Shape
from or3d.design.fold.metal.array import below_pads, dummy_corners, hbt_centres
from or3d.design.fold.metal.faces import Face, Short, check_stripes, find_short, seen_from
from or3d.design.fold.metal.landing import pad_masters
from or3d.design.fold.metal.power import PowerGrid, supply_net
from or3d.design.fold.unlike.grids import meeting
from or3d.design.fold.way_in.top_die import face_fault, overlaps
from or3d.errors import InputError
from or3d.finish.circuit.chip import Chip
from or3d.finish.circuit.tracks import tracked
from or3d.finish.inputs.gather import FinishInputs
from or3d.finish.power.grid import PoweredDie
from or3d.finish.power.sites import LEAST_LANDINGS, BuiltGrid, SupplyHbt
from or3d.finish.power.sizing import Sized, sized
from or3d.finish.timer import Demand
from or3d.formats.results.record import BLOCK
from or3d.model.netlist import BOTTOM, TOP
from or3d.model.stage.journal import Journal
from or3d.placer.tracks.picture import ROUTABLE, Picture, picture
from or3d.runtime.child import Child
from or3d.runtime.remote import Remote

#: To lower the IR drop, the lowest stripes are made denser, until they cover this share of their layer.
MOST_COVER = 0.25
#: Denser stripes cost tracks, so they are kept only if they lower the die's IR drop by this share.
LEAST_GAIN = 0.05
#: A direction that the stripes do not touch can still change by this factor, as wires take other shapes.
NOISE = 1.005
#: Supply HBTs may take this share of the tracks that the wires leave free.
HBT_SHARE = 0.25
#: Even a full die counts as having this share of its tracks free, since it needs some supply in any case.
LEAST_FREE = 0.02


def check_grids(chip: Chip, inputs: FinishInputs, journal: Journal) -> None:
    """Build the grids and discard them, so that a grid that cannot be built is refused before the long repairs.

    The answer still holds after those, as they move no macro and no row.
    """
    with _Powering(chip, Demand({}, inputs.volts(None)), inputs, journal) as powering:
        powering.power()
    if TOP in chip.empty_dies.tiers and not chip.problem.bond.area:
        journal.info(BLOCK)


def write_powered(
    chip: Chip, paths: Mapping[int, Path], demand: Demand, inputs: FinishInputs, journal: Journal
) -> tuple[int, Picture]:
    """Write each die with its grid to `paths[tier]`, as an .odb.

    Returns the number of supply HBTs, and the wires' use of the tracks that the grids leave.
    """
    with _Powering(chip, demand, inputs, journal) as powering:
        dies, hbts = powering.power()
        taken = np.vstack([hbt_centres(powering.layouts[BOTTOM]), *(site[1:3] for site in hbts)])
        dummies = dummy_corners(chip.problem.bond, chip.problem.outline, taken)
        for handle in [die.child.submit(PoweredDie.write, paths[tier], dummies) for tier, die in dies.items()]:
            handle.result()
    return len(hbts), powering.tracks


class _Built(NamedTuple):
    child: Remote[PoweredDie]
    grid: BuiltGrid
    process: ExitStack


class _Powering(ExitStack):
    """Builds and sizes the grids. Each die is held by a child process, which ends when this context does."""

    def __init__(self, chip: Chip, demand: Demand, inputs: FinishInputs, journal: Journal) -> None:
        super().__init__()
        self.chip, self.demand, self.inputs, self.journal, self.layouts = chip, demand, inputs, journal, chip.dies()
        self.cores, self.landings = chip.problem.cores, chip.folded.bonding.landings
        self.plans = {tier: self._plan(tier) for tier in self.layouts}
        if bare := [die.name for tier, die in self.layouts.items() if not self.plans[tier].stripes]:
            raise InputError(f"platform {inputs.platform.name} has no stripes for {bare[0]}: give its [power] table")
        if TOP in self.plans:
            pads, micron = [each.layers.pad for each in self.landings], inputs.common.library.units_per_micron
            if inputs.has_joined_library:
                self.plans = dict(
                    enumerate(meeting([*self.plans.values()], self.cores, self._unit, pads, inputs.platform))
                )
            check_stripes(list(self.plans.values()), self.cores, pads, inputs.platform.name, micron)
            self._check_faces()

    def _plan(self, tier: int) -> PowerGrid:
        own, bond = self.inputs.dies[tier], self.chip.problem.bond
        return below_pads(own.grid, bond, self.landings[tier].layers.pad).on_die(self.cores, tier, self._unit)

    def _check_faces(self) -> None:
        bond, top = self.chip.problem.bond, self.chip.problem.outlines[TOP]
        for tier, die in self.layouts.items():
            is_faced, pad = ~die.is_bump() & overlaps(top, die.boxes()), self.landings[tier].layers.pad
            if fault := face_fault(die, is_faced, self.inputs.dies[tier].library, pad, bond.is_array):
                raise InputError(f"{fault}, and place the design again")

    @property
    def _unit(self) -> int:
        return math.lcm(*(die.library.grid for die in self.inputs.dies))

    def _facing(self, tier: int, dies: Mapping[int, _Built]) -> Face | None:
        """The other die's face, as this one sees it."""
        pads = self.landings[1 - tier].layers.pad, self.landings[tier].layers.pad
        return seen_from(dies[1 - tier].grid.face, *pads) if 1 - tier in dies else None

    def _short(self, dies: Mapping[int, _Built]) -> Short | None:
        return find_short(self._facing(BOTTOM, dies) or {}, dies[BOTTOM].grid.face)

    @cached_property
    def tracks(self) -> Picture:
        return self._tracks_under(self.plans)

    def _tracks_under(self, plans: Mapping[int, PowerGrid]) -> Picture:
        return picture(tracked(self.chip, plans), self.chip.placement)

    def power(self) -> tuple[dict[int, _Built], list[SupplyHbt]]:
        """Returns the dies by tier, each with its grid and its half of the supply HBTs, and then those HBTs."""
        building = {tier: self._start(tier, plan) for tier, plan in self.plans.items()}
        dies = {tier: finish() for tier, finish in building.items()}
        if TOP in dies:
            dies = self._without_short(dies)
        best = self._sized(dies)
        for tier in list(best.loads):
            for plan in self._closer(tier):
                if best.loads[tier] <= 1:
                    break
                tracks = self._tracks_under(self.plans | {tier: plan})
                if (tracks.needs > np.maximum(ROUTABLE, NOISE * self.tracks.needs)).any():
                    self.journal.info(
                        f"{self.layouts[tier].name} gets no more stripes, since its wires need the tracks"
                    )
                    break
                try:
                    trial = dies | {tier: self._start(tier, plan, self._facing(tier, dies))()}
                except InputError:  # the denser stripes leave no way to some supply pin, so the last grid stays
                    break
                found = self._sized(trial)
                if found.loads.get(tier, math.inf) > (1 - LEAST_GAIN) * best.loads[tier]:
                    break
                dies[tier].process.close()
                dies, best, lowest = trial, found, plan.stripes[0]
                self.plans[tier], self.tracks = plan, tracks
                self.journal.info(
                    f"for its IR drop, {self.layouts[tier].name} gets stripes on {lowest.layer.name} every "
                    f"{lowest.pitch / self.inputs.dies[tier].library.units_per_micron:g} µm"
                )
        if TOP in dies:
            self._add_hbts(dies, best.hbts)
        return dies, best.hbts

    def _without_short(self, dies: dict[int, _Built]) -> dict[int, _Built]:
        """The dies were built side by side, so a feeder on one face may meet the other supply on the other face.

        Each die in turn is then built again, with the other's face as an obstacle.
        """
        for tier in (TOP, BOTTOM):
            if self._short(dies):
                dies[tier].process.close()
                dies = dies | {tier: self._start(tier, self.plans[tier], self._facing(tier, dies))()}
        if short := self._short(dies):
            x, y = (each / self.inputs.common.library.units_per_micron for each in (short.x, short.y))
            raise InputError(
                f"one die's power would face the other's ground on {short.layer}, at ({x:g}, {y:g}) µm: give a "
                "platform whose power stripes are below the pads' layer"
            )
        return dies

    def _start(self, tier: int, plan: PowerGrid, facing: Face | None = None) -> Callable[[], _Built]:
        """Start to build a die in a child. The function that is returned waits for it."""
        die, own, process = self.layouts[tier], self.inputs.dies[tier], self.enter_context(ExitStack())
        if self.chip.problem.bond.is_array:  # no feeder may use the pads' layer
            facing = {
                use: [Shape(self.landings[tier].layers.pad.name, self.chip.problem.outlines[TOP])]
                for use in SUPPLY_USES
            }
        host = process.enter_context(Child(f"building the power grid of {die.name}", InputError))
        child = Remote(host, PoweredDie, own.database, own.library, self.chip.top_power if plan.passes_power else None)
        covered = self.chip.problem.bond.area if tier == BOTTOM else None
        building = child.submit(
            PoweredDie.build,
            die,
            plan,
            self.cores[tier],
            self.landings[tier],
            self.demand.watts,
            own.routing,
            facing,
            covered,
        )
        return lambda: _Built(child, building.result(), process)

    def _sized(self, dies: Mapping[int, _Built]) -> Sized:
        grids, volts = {tier: die.grid for tier, die in dies.items()}, self.demand.volts
        return sized(self.chip, grids, self.inputs.platform, volts, self._most_hbts() if self.demand.watts else 0)

    def _most_hbts(self) -> int:
        """How many supply HBTs may be added. Each cuts a track on both dies, so the fuller die decides."""
        free = max(ROUTABLE - self.tracks.need, LEAST_FREE) * float(self.tracks.supply.sum(axis=(2, 3)).min())
        return int(HBT_SHARE * free / (LEAST_LANDINGS * max(*self.chip.problem.bond.escape, 1)))

    def _closer(self, tier: int) -> Iterator[PowerGrid]:
        """A die's grid with twice as many of the lowest stripes, then three times as many, and so on.

        There are none if those stripes are on a layer that HBTs use, since placing kept no room there for more.
        """
        plan = self.plans[tier]
        lowest, *others = plan.stripes
        if TOP in self.plans and (not others or lowest.layer.level >= self.landings[tier].layers.below.level):
            return
        taken = 2 * (lowest.width + lowest.layer.spacing_from(lowest.width))
        for times in range(2, int(MOST_COVER * lowest.pitch / taken) + 1):
            yield plan._replace(stripes=(lowest.closer(times, self.inputs.dies[tier].library.grid), *others))

    def _add_hbts(self, dies: Mapping[int, _Built], hbts: list[SupplyHbt]) -> None:
        layouts = self.layouts
        if missing := [use for use in SUPPLY_USES if all(site.use != use for site in hbts)]:
            raise InputError(
                f"no supply HBT can bring {supply_net(layouts[TOP], missing[0])} to the top die, since the dies have "
                "no free site over their highest stripes: place the design again with more area (--die-area, or a "
                "lower --utilization), or with a finer bond"
            )
        names = chain(*(die.instances.names for die in layouts.values()), (each.name for each in layouts[BOTTOM].ports))
        prefix = unused_prefix("hbt_supply_", "\n".join(["", *names]))
        dies[TOP].child.call(PoweredDie.remove_supply_pins)
        for tier, die in dies.items():
            die.child.call(PoweredDie.add_hbts, hbts, prefix, self.landings[tier], pad_masters(self.landings)[tier])
