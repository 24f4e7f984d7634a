"""or3d for a design that is open in `openroad -python`. See docs/python.md.

The design is saved to a scratch file and read again in child processes, so the caller's database is never touched.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from or3d.errors import InputError
from or3d.formats.results import store
from or3d.model.check import violations
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.stage.journal import Journal
from or3d.placer import flow
from or3d.run import job, loaded, prepare, progress
from or3d.run.fitting import Fitting
from or3d.run.least_area import find_least_area
from or3d.runtime import choice, disk, engine, paths, patience, tcl
from or3d.settings import LATER_SETTINGS, Settings

#: SWIG's classes have no type information.
Design = Any  # openroad.Design
Block = Any  # odb.dbBlock
Folder = str | os.PathLike[str]
Log = Callable[[str], None]
#: The partitioner can always keep the cut below this share of the nets.
SURE_CUT = 0.3


@dataclass(frozen=True)
class Result:
    """A legal stack. Each block is in a database of its own, which lives as long as the process."""

    bottom: Block
    top: Block
    metrics: dict[str, Any]
    folder: Path


def d2d_place(design: Design, folder: Folder, settings: Settings | None = None, *, log: Log = progress.say) -> Result:
    """Run the whole flow on a loaded `openroad.Design`, and write the result to `folder`."""
    return _run(design, Path(folder), settings or Settings(), log, partition_only=False)


def d2d_partition(
    design: Design, folder: Folder, settings: Settings | None = None, *, log: Log = progress.say
) -> Result:
    """Stop after the tier split: two legal blocks with their HBTs, not yet optimised."""
    return _run(design, Path(folder), settings or Settings(), log, partition_only=True)


def d2d_finish(
    input_dir: Folder,
    output_dir: Folder,
    settings: Settings | None = None,
    *,
    rcx_rules: str | os.PathLike[str] | None = None,
    dont_use: Iterable[str] = (),
    compare_2d: bool = False,
    corners: Mapping[str, Iterable[Folder] | Folder] | None = None,
    fillers: Iterable[str] = (),
    diode: str | None = None,
    tie_high: str | None = None,
    tie_low: str | None = None,
    gds: Iterable[Folder] | Folder = (),
    layer_map: str | os.PathLike[str] | None = None,
    gds_allow_empty: Iterable[str] = (),
    fill_rules: str | os.PathLike[str] | None = None,
    keep_placement: bool = False,
    compare_one_die: bool = False,
    log: Log = progress.say,
    setup_margin: float = 0.0,
    hold_margin: float = 0.0,
    estimate: bool = False,
    mixed_corners: Iterable[str] = (),
    die_mismatch: float = 0.0,
    cdl: Iterable[Folder] | Folder = (),
) -> Result:
    """Clock, repair, power, route and sign off the placed result in `input_dir`.

    It takes the `settings` that `or3d finish` has. The margins are in ps. With violations left, it keeps the files and
    raises InputError. An `estimate` stops before the detailed route.
    """
    from or3d.finish.inputs.cells import NamedCells
    from or3d.finish.inputs.corners import parse_variation
    from or3d.finish.inputs.request import Request, parse_margins
    from or3d.run import finishing
    from or3d.signoff.tapeout.masks import GdsRequest

    overrides, by_corner = _overrides(settings, "finishing"), _by_corner(corners)
    cells, folder = NamedCells(_listed(fillers), diode, tie_high, tie_low), Path(output_dir)
    rules, layers, fill = (Path(path) if path else None for path in (rcx_rules, layer_map, fill_rules))
    masks = GdsRequest([*map(Path, _listed(gds))], layers, _listed(gds_allow_empty), fill)
    margins = parse_margins(setup_margin, hold_margin)
    request = Request(
        rules, _listed(dont_use), compare_2d, by_corner, cells, masks, keep_placement, compare_one_die, margins
    )
    variation = parse_variation(_listed(mixed_corners), die_mismatch)
    request = replace(request, estimate=estimate, variation=variation, cdl=[*map(Path, _listed(cdl))])
    metrics = finishing.finish(Path(input_dir), folder, overrides, request, progress.log_lines(log))
    finishing.require_clean(metrics, folder)
    return _result(folder, metrics)


def d2d_evaluate(
    folder: Folder,
    settings: Settings | None = None,
    *,
    corners: Mapping[str, Iterable[Folder] | Folder] | None = None,
    mixed_corners: Iterable[str] = (),
    die_mismatch: float | None = None,
    compare_2d: bool = False,
    compare_one_die: bool = False,
    log: Log = progress.say,
) -> dict[str, Any]:
    """Time a finished result again, or route and time a placed one. Returns what it writes to evaluation.json.

    What is left out is as in the run that made the result. If a finished result misses hold, it raises InputError.
    """
    from or3d.run import retiming

    conditions = retiming.Conditions(_by_corner(corners), _listed(mixed_corners), die_mismatch)
    overrides, journal = _overrides(settings, "evaluating"), progress.log_lines(log)
    findings = retiming.evaluate(Path(folder), overrides, conditions, journal, compare_2d, compare_one_die)
    retiming.require_no_faults(findings, Path(folder))
    return dict(findings)


def _overrides(settings: Settings | None, work: str) -> dict[str, Any]:
    overrides = {option.name: getattr(settings, option.name) for option in (settings or Settings()).changed()}
    if idle := [name for name in overrides if name not in LATER_SETTINGS]:
        raise InputError(f"{work} takes no setting {idle[0]}, only {', '.join(LATER_SETTINGS)}")
    return overrides


def _by_corner(corners: Mapping[str, Iterable[Folder] | Folder] | None) -> dict[str, list[Path]]:
    return {name: [Path(path) for path in _listed(own)] for name, own in (corners or {}).items()}


def _listed(values: Iterable[Any] | os.PathLike[str]) -> list[Any]:
    """One name or path stands for a list of it."""
    return [values] if isinstance(values, str | os.PathLike) else list(values)


class Stages:
    """The flow's stages, one at a time, on a loaded design. Each takes a Placement and returns a new one.

    A context manager: it holds child processes, which `close()` ends.
    """

    def __init__(self, design: Design, settings: Settings | None = None, *, log: Log = progress.say) -> None:
        self._journal = progress.log_lines(log)
        self._assigned: list[int] = []  # the tiers that `assign_tiers` gave last
        with ExitStack() as stack, self._journal.stage("read"):
            self._input, self.settings = stack.enter_context(_saved(design, settings or Settings(), self._journal))
            self._journal.info(choice.describe(choice.choose()))
            prepare.check_files(self._input, self.settings)
            prepare.check_tools(self.settings)
            self._source = stack.enter_context(prepare.opened(self._input, self.settings, self._journal))
            fitting = Fitting(self._source, self.settings)
            self._timing = self._source.timing()
            find_least_area(fitting, Journal(), prepare.given_tiers(fitting.problem, self.settings), self._timing)
            fitting.solve(self._try_cut, self._journal)
            #: The folded design: netlist, dies and bond rules.
            self.problem: Problem = fitting.problem
            self._open: ExitStack | None = stack.pop_all()

    def __enter__(self) -> "Stages":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._open:
            self._open.close()
        self._open = None

    def start(self) -> Placement:
        """The state before any stage."""
        return flow.start(self.problem)

    def place_flat(self, placement: Placement) -> Placement:
        """Place all cells in one outline, with no regard to tiers."""
        return self._stage(flow.place_flat, placement)

    def assign_tiers(self, placement: Placement) -> Placement:
        """Give each cell a die, from the partitioner or the partition file that the settings name."""
        given = prepare.given_tiers(self.problem, self.settings)
        placement = self._stage(partial(flow.assign_tiers, tiers=given), placement)
        self._assigned = placement.tier.tolist()
        return placement

    def co_place(self, placement: Placement) -> Placement:
        """Place both dies and the HBTs together."""
        return self._stage(flow.co_place, placement)

    def refine_tiers(self, placement: Placement) -> Placement:
        """Move cells between the dies where that shortens wires, then spread them where wires would overflow."""
        refine = partial(flow.refine_tiers, foreign=placement.tier.tolist() != self._assigned)
        return self._stage(flow.relieve_congestion, self._stage(refine, placement))

    def legalise(self, placement: Placement) -> Placement:
        """Put macros, cells and HBTs on legal sites."""
        return self._stage(flow.legalise, placement)

    def place_detailed(self, placement: Placement) -> Placement:
        """Shorten the wires of a legal placement, and keep it legal."""
        self._require_legal(placement)
        return self._stage(flow.place_detailed, placement)

    def write(self, placement: Placement, folder: Folder) -> Result:
        """Check a placement and write it as a result."""
        if self._open is None:
            raise InputError("these Stages are closed: write the result inside their `with` block")
        self._require_legal(placement)
        folder = Path(folder)
        with store.locked(folder):
            state = self._input, self._source, self.problem, placement
            metrics = job.save(*state, folder, self.settings, self._journal, keep_input=True, timing=self._timing)
        return _result(folder, metrics)

    def _try_cut(self, problem: Problem) -> None:
        """The outline cannot grow between stages. So where HBT sites may run short, the first two are tried now."""
        if not self._source.outline_is_fixed and problem.hbt_limit < SURE_CUT * problem.netlist.nets:
            flat = flow.place_flat(problem, flow.start(problem), self.settings, Journal())
            flow.assign_tiers(problem, flat, self.settings, Journal(), prepare.given_tiers(problem, self.settings))

    def _require_legal(self, placement: Placement) -> None:
        if found := violations(self.problem, placement):
            raise InputError(f"this placement is not legal ({found[0]}): call legalise on it first")

    def _stage(self, stage: Callable[..., Placement], start: Placement) -> Placement:
        if self._timing and self._open is None:
            raise InputError("these Stages are closed, and OpenSTA with them: run the stages inside their `with` block")
        return stage(self.problem, start, self.settings, self._journal, timing=self._timing)


def _run(design: Design, folder: Path, settings: Settings, log: Log, *, partition_only: bool) -> Result:
    journal = progress.log_lines(log)
    with _saved(design, settings, journal) as (path, settings):
        metrics = job.run(path, folder, settings, journal, partition_only=partition_only, keep_input=True)
    return _result(folder, metrics)


@contextmanager
def _saved(design: Design, settings: Settings, journal: Journal) -> Iterator[tuple[Path, Settings]]:
    """A copy of the design, and the settings with its Liberty and constraints. Children get the caller's OpenROAD."""
    openroad, _ = engine.load()
    if not isinstance(design, openroad.Design):
        raise InputError(f"expected an openroad.Design, not a {type(design).__name__}; for a file, use `or3d place`")
    if design.getBlock() is None:
        raise InputError("the design is empty: call readDb, readDef or link first")
    with disk.naming_full_disk(), disk.scratch_folder() as scratch:
        path = scratch / "input.odb"
        path.write_bytes(os.urandom(disk.PROBE_BYTES))  # a writeDb that runs out of room aborts the caller's process
        try:
            design.writeDb(str(path))
        except RuntimeError as error:
            raise InputError(f"cannot save the design to {path}: {error}") from None
        with engine.using(choice.own()), patience.for_files([path]):
            yield path, _with_timing(design, path.with_name(job.CONSTRAINTS), settings, journal)


def _with_timing(design: Design, sdc: Path, settings: Settings, journal: Journal) -> Settings:
    try:
        tcl.script(design, paths.bundled("tcl", "timing_inputs.tcl").read_text(encoding="utf-8"))
        liberty = [Path(name) for name in tcl.script(design, "join [or3d::loaded_liberty] \\n").splitlines()]
        constrained = settings.sdc is None and tcl.run(design, "or3d::save_constraints", sdc) == "1"
    except tcl.TclError as error:
        raise InputError(f"cannot save the loaded constraints ({error}): give the setting `sdc`") from None
    return loaded.with_loaded(settings, liberty, sdc if constrained else None, journal)


def _result(folder: Path, metrics: dict[str, Any]) -> Result:
    return Result(_read_block(folder / "bottom.odb"), _read_block(folder / "top.odb"), metrics, folder)


def _read_block(path: Path) -> Block:
    _, odb = engine.load()
    database = engine.detached_database()
    odb.read_db(database, str(path))
    return database.getChip().getBlock()
