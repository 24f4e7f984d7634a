"""The `or3d` command. Modules are imported as each command needs them, so that help and refusals come at once."""

import glob
import json
import os
import re
import sys
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from or3d.errors import InputError
from or3d.formats.text import VERILOG_SUFFIXES, suffix
from or3d.run.status import guarded
from or3d.runtime.disk import naming_full_disk
from or3d.settings import LATER_SETTINGS, MAX_THREADS, OPTIONS, Option, Settings

BUNDLED = ("tcl", "flow_scripts", "platforms", "examples", "run_3d.py")
#: Settings of the optimisation, which an export does not run.
NOT_EXPORTED = (
    "sdc",
    "one_die",
    "partitioner",
    "partition",
    "max_hbts",
    "skip",
    "effort",
    "no_handoff",
    "seed",
    "threads",
    "device",
)
#: Flags that take all the files that a shell makes of a pattern.
LIBRARY_FLAGS = ("--lef", "--lib")
DESIGN_SUFFIXES = (".odb", ".def", ".txt", *VERILOG_SUFFIXES)
Decorator = Callable[[Any], Any]


def _path(text: str) -> Path:
    """An empty word, as from an unset shell variable, must not be taken for the working directory."""
    if not text:
        raise ValueError("it is empty.")
    return Path(text)


def _help(option: Option) -> str:
    default = option.unset or (option.default if option.kind is not bool else None)
    notes = [
        option.allowed if option.choices else "",
        "um" if option.unit else "",
        "repeatable" if option.repeatable else "",
    ]
    notes.append("" if default in (None, ()) else f"default: {default}")
    return option.help.replace("`", "") + (f"  [{'; '.join(filter(None, notes))}]" if any(notes) else "")


def setting_flags(names: Collection[str] | None = None) -> Decorator:
    """Flags for these settings, or for all. Values arrive as text, or as None: Settings converts and checks them."""

    def decorate(command: Any) -> Any:
        for option in reversed([option for option in OPTIONS if names is None or option.name in names]):
            shape: dict[str, Any] = {"multiple": option.repeatable, "nargs": option.count}
            shape = {"is_flag": True} if option.kind is bool else shape | {"metavar": option.metavar or "NAME"}
            command = click.option(option.flag, help=_help(option), **shape)(command)
        return command

    return decorate


def design_and_output(metavar: str = "DIR", help: str = "The result folder.") -> Decorator:
    output = click.option("-o", "--output", type=_path, required=True, metavar=metavar, help=help)
    return lambda command: click.argument("design", type=_path)(output(command))


class _Command(click.Command):
    """Reads `--lef a.lef b.lef` as `--lef a.lef --lef b.lef`, wherever the command's own argument stands."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        options = [option for option in self.params if isinstance(option, click.Option)]
        counts = {flag: 0 if option.is_flag else option.nargs for option in options for flag in option.opts}
        flags: dict[int, str | None] = {}  # for each word that is no option's, the library flag that it follows
        values: dict[int, str] = {}  # the library flags' own values
        index, latest = 0, None
        while index < len(args) and args[index] != "--":
            flag, joined, _ = args[index].partition("=")
            if flag.startswith("-"):
                latest = flag if flag in LIBRARY_FLAGS and flag in counts else None
                index += max(counts.get(flag, 0) - bool(joined), 0)
                if latest and not joined:
                    values[index] = latest
            else:
                flags[index] = latest
            index += 1
        if None not in flags.values() and not args[index + 1 :]:
            flags.pop(_own_argument({index: args[index] for index in flags}), None)
        words: list[str] = []
        for index, word in enumerate(args):
            if library := flags.get(index) or values.get(index):
                # A pattern in quotes, or from a makefile, has met no shell.
                found = [word] if os.path.lexists(word) else sorted(glob.glob(word)) or [word]  # noqa: PTH207
                words += [each for path in found for each in (library, path)][index in values :]
            else:
                words.append(word)
        return super().parse_args(ctx, words)


def _own_argument(words: dict[int, str]) -> int:
    """Which of the words after library flags is the design or the result folder; -1 if none is."""
    others = [index for index, word in words.items() if not re.search("lef|lib", suffix(Path(word)))]
    likely = [i for i in others if suffix(Path(words[i])) in DESIGN_SUFFIXES or os.path.isdir(words[i])]  # noqa: PTH112
    return (likely or others or [-1])[-1]


class _Group(click.Group):
    command_class = _Command


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(package_name="or3d", message="or3d %(version)s")
def commands() -> None:
    """Place a design on two face-to-face dies, joined by hybrid bonding terminals (HBTs).

    DESIGN is an .odb, a .def, gate-level Verilog or an ICCAD 2022/2023 case (.txt); the text forms may be gzipped.
    The exit status is 0 only with a legal result, 2 for bad input or an impossible request, 1 for a fault of or3d's.
    """


@commands.command()
def setup() -> None:
    """Find or install OpenROAD, and compile the kernels."""
    from or3d.run.progress import say
    from or3d.runtime.install.finishing import compile_finishing
    from or3d.runtime.install.setup import compile_package, provide_openroad
    from or3d.runtime.paths import bundled

    provide_openroad(say)
    say("Compiling the kernels (slow only the first time)")
    from or3d.placer import flow

    flow.warm_up()
    compile_package()
    compile_finishing(say)
    say(f"Ready. run_3d.py, tcl/, flow_scripts/, platforms/ and examples/ are in {bundled()}")


def _run(design: Path, folder: Path, values: dict[str, Any], partition_only: bool) -> None:
    settings = Settings(**values)
    from or3d.formats.results.record import summary
    from or3d.run import job, progress

    with progress.display() as journal:
        metrics = job.run(design, folder, settings, journal, partition_only=partition_only)
    progress.say(f"{summary(metrics)}\n{'result':<12}{folder}")


@commands.command()
@design_and_output()
@setting_flags()
def place(design: Path, output: Path, **values: Any) -> None:
    """Run the whole flow."""
    _run(design, output, values, partition_only=False)


@commands.command()
@design_and_output()
@setting_flags()
def partition(design: Path, output: Path, **values: Any) -> None:
    """Stop after the tier split: two legal blocks, not yet optimised."""
    _run(design, output, values, partition_only=True)


@commands.command()
@click.argument("result", type=_path, metavar="DIR|CASE")
@click.argument("solution", type=_path, required=False)
@click.option("--json", "as_json", is_flag=True, help="Print the verdict as one JSON object.")
def check(result: Path, solution: Path | None, as_json: bool) -> None:
    """Check a result folder again, or score anybody's SOLUTION of a contest CASE."""
    from or3d.run import job
    from or3d.run.progress import say

    if solution is None and result.is_file():
        raise InputError(f"{result} is a file: give a result folder, or a contest case and then its solution")
    with naming_full_disk():
        verdict = job.check(result) if solution is None else job.check_solution(result, solution)
    found = verdict.violations
    if as_json:
        say(json.dumps({"legal": not found, **verdict._asdict()}))
    else:
        figures = {"D2D HPWL": verdict.hpwl, "HBTs": verdict.hbts, "score": verdict.score}
        lines = [*(f"{'violation':<12}{text}" for text in found), f"{'legal':<12}{'no' if found else 'yes'}"]
        say("\n".join(lines + [f"{name:<12}{round(n, 3):,}" for name, n in figures.items() if n is not None]))
    if found:
        raise InputError(f"{solution or result} is not legal: {found[0]}")


def corner_flags(command: Any) -> Any:
    """The options that say in which corners a design with its clock trees is timed."""
    mixed = "Also with each die in its own --corner; `all` for every pair.  [repeatable]"
    mismatch = "Also with each die in turn slower by this share, such as 0.1."
    for flag in (
        click.option("--die-mismatch", metavar="SHARE", help=mismatch),
        click.option("--mixed-corner", multiple=True, metavar="BOTTOM/TOP", help=mixed),
        click.option("--corner", multiple=True, metavar="NAME=A.lib,B.lib", help="A corner's files.  [repeatable]"),
    ):
        command = flag(command)
    return command


@commands.command()
@click.argument("folder", type=_path, metavar="DIR")
@click.option("--compare-2d", is_flag=True, help="Do the same for OpenROAD's 2D placement of the design.")
@click.option("--compare-one-die", is_flag=True, help="Do the same for the design as `place --one-die` places it.")
@corner_flags
@setting_flags(LATER_SETTINGS)
def evaluate(folder: Path, compare_2d: bool, compare_one_die: bool, **values: Any) -> None:
    """Route both dies and, given Liberty and SDC, time the stack.

    A finished result is timed again with its own wires and clock trees, and in the corners that are given. No file
    that was signed off changes. If hold is then missed, the status is 2.

    Settings that are left out are those of the run that made the result.
    """
    from or3d.finish.inputs.request import parse_corners
    from or3d.report.text import table
    from or3d.run import progress, retiming

    corners = parse_corners(values.pop("corner"))
    conditions = retiming.Conditions(corners, values.pop("mixed_corner"), values.pop("die_mismatch"))
    with progress.display() as journal:
        findings = retiming.evaluate(folder, _given(values), conditions, journal, compare_2d, compare_one_die)
    progress.say(table(findings))
    retiming.require_no_faults(findings, folder)


@commands.command()
@click.argument("folder", type=_path, metavar="DIR")
@click.option(
    "-o", "--output", type=_path, required=True, metavar="OUT", help="The finished result. Run again to resume."
)
@click.option("--rcx-rules", type=_path, metavar="FILE", help="OpenRCX's rules.  [default: the platform's]")
@click.option("--dont-use", multiple=True, metavar="PATTERN", help="Cells that no repair may bring in.  [repeatable]")
@corner_flags
@click.option(
    "--filler", multiple=True, metavar="PATTERN", help="Fills the rows.  [repeatable; default: the platform's]"
)
@click.option("--diode", metavar="CELL", help="Repairs antennas.  [default: the platform's]")
@click.option("--tie-high", metavar="CELL[/PIN]", help="Drives a constant 1.  [default: the platform's]")
@click.option("--tie-low", metavar="CELL[/PIN]", help="Drives a constant 0.  [default: the platform's]")
@click.option(
    "--gds",
    type=_path,
    multiple=True,
    metavar="FILE",
    help="Write the dies as GDS, with the cells in this file; `platform` for the platform's.  [repeatable]",
)
@click.option("--layer-map", type=_path, metavar="FILE", help="For --gds: a .lyt or a .map.  [default: the platform's]")
@click.option("--fill-rules", type=_path, metavar="FILE", help="For --gds: add metal fill, by density_fill's rules.")
@click.option("--gds-allow-empty", multiple=True, metavar="PATTERN", help="Cells that need no GDS.  [repeatable]")
@click.option("--cdl", type=_path, multiple=True, metavar="FILE", help="More cells for the dies' SPICE.  [repeatable]")
@click.option("--setup-margin", metavar="PS", help="Further setup slack for repairs to aim for.  [default: 0]")
@click.option("--hold-margin", metavar="PS", help="Further hold slack for repairs to aim for.  [default: 0]")
@click.option("--estimate", is_flag=True, help="Stop before the detailed route, and time the global routes.")
@click.option("--keep-placement", is_flag=True, help="Move cells only to make room for new ones.")
@click.option("--compare-2d", is_flag=True, help="Take the 2D design through the same steps.")
@click.option("--compare-one-die", is_flag=True, help="Place the design on one die, and take it through them too.")
@setting_flags(LATER_SETTINGS)
def finish(folder: Path, output: Path, **values: Any) -> None:
    """Clock, repair, power, route and sign off a placed result.

    Settings that are left out are those of the run that placed it. With violations left, the files are kept and the
    status is 2.
    """
    from or3d.finish.inputs.cells import NamedCells
    from or3d.finish.inputs.corners import parse_variation
    from or3d.finish.inputs.request import FLAGS, Request, parse_corners, parse_margins
    from or3d.run import finishing, progress
    from or3d.signoff.tapeout.masks import GdsRequest

    gds = GdsRequest(*(values.pop(name) for name in ("gds", "layer_map", "gds_allow_empty", "fill_rules")))
    cells = NamedCells(*(values.pop(name) for name in ("filler", "diode", "tie_high", "tie_low")))
    plain = {name: values.pop(name) for name in ("rcx_rules", "dont_use", "cdl", *FLAGS)}
    margins = parse_margins(values.pop("setup_margin"), values.pop("hold_margin"))
    plain["variation"] = parse_variation(values.pop("mixed_corner"), values.pop("die_mismatch"))
    request = Request(corners=parse_corners(values.pop("corner")), cells=cells, gds=gds, margins=margins, **plain)
    with progress.display() as journal:
        metrics = finishing.finish(folder, output, _given(values), request, journal)
    progress.say(f"{finishing.summary(metrics)}\n\nresult: {output}")
    finishing.require_clean(metrics, output)


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value not in (None, ())}


def _list_flag(flag: str, like: str, help: str) -> Decorator:
    """A comma-separated list, each of whose values is checked as the setting `like` is."""
    (option,) = (replace(option, name=flag) for option in OPTIONS if option.name == like)

    def parse(context: click.Context, parameter: click.Parameter, text: str | None) -> tuple[Any, ...]:
        return () if text is None else tuple(option.parse(word.strip()) for word in text.split(","))

    return click.option(option.flag, metavar="LIST", callback=parse, help=help)


@commands.command()
@design_and_output(help="The sweep folder. Run again to resume.")
@_list_flag("seeds", "seed", "Seeds, such as 0,1,2.")
@_list_flag("hbt_costs", "hbt_cost", "Values of --hbt-cost.")
@_list_flag("pitches", "hbt_size", "Bond pitches: half is the HBT, half its spacing.")
@_list_flag("densities", "density", "Values of --density.")
@click.option("--periods", metavar="LIST", help="Periods of the shortest clock, in ps. The others keep in proportion.")
@click.option("--estimate", is_flag=True, help="Take each trial through `finish --estimate`.")
@click.option("--compare-one-die", is_flag=True, help="Estimate the design on one die too, for each clock.")
@click.option(
    "--rank",
    type=click.Choice(["period", "power", "hpwl"], case_sensitive=False),
    help="The best trial has the least of this.  [default: period with estimates, else hpwl]",
)
@click.option("--jobs", type=click.IntRange(0, MAX_THREADS), default=0, metavar="N", help="Trials to run at once.")
@click.option("--scheduler", metavar="ADDRESS", help="Run the trials on this Dask cluster.")
@setting_flags()
def sweep(design: Path, output: Path, **values: Any) -> None:
    """Try every combination of some settings, and keep the best legal result.

    --periods, --compare-one-die, --rank period or power, and the options of `finish` each imply --estimate.
    """
    settings = Settings(**{option.name: values.pop(option.name) for option in OPTIONS})
    from or3d.finish.inputs.cells import NamedCells
    from or3d.finish.inputs.corners import parse_variation
    from or3d.finish.inputs.request import Request, parse_corners, parse_margins
    from or3d.run import prepare, progress
    from or3d.run.sweep.plan import parse_periods
    from or3d.run.sweep.sweep import sweep

    values["periods"] = parse_periods(values["periods"])
    values["request"] = Request(
        corners=parse_corners(values.pop("corner")),
        cells=NamedCells(tie_high=values.pop("tie_high"), tie_low=values.pop("tie_low")),
        margins=parse_margins(values.pop("setup_margin"), values.pop("hold_margin")),
        variation=parse_variation(values.pop("mixed_corner"), values.pop("die_mismatch")),
        **{name: values.pop(name) for name in ("rcx_rules", "dont_use", "compare_one_die", "estimate")},
    )
    prepare.check_files(design, settings)
    if not values["scheduler"]:  # a cluster's workers may have what this machine lacks
        prepare.check_tools(settings)
    with progress.display() as journal:
        sweep(design, output, settings, journal, **values)


#: The options of `finish` on which an estimate depends.
_OF_AN_ESTIMATE = (
    *("rcx_rules", "dont_use", "corner", "mixed_corner", "die_mismatch"),
    *("tie_high", "tie_low", "setup_margin", "hold_margin"),
)
sweep.params += [option for option in finish.params if option.name in _OF_AN_ESTIMATE]


@commands.command()
@design_and_output("FILE", "NAME.txt for an ICCAD case, or NAME.hgr for an hMETIS hypergraph.")
@setting_flags([option.name for option in OPTIONS if option.name not in NOT_EXPORTED])
def export(design: Path, output: Path, **values: Any) -> None:
    """Write the folded design for another placer or partitioner."""
    settings = Settings(**values)
    from or3d.run import job, progress

    with progress.display() as journal, naming_full_disk():
        job.export(design, output, settings, journal)
    progress.say(f"wrote {output}")


@commands.command()
@click.argument("design", type=_path)
@setting_flags(("lef", "lib", "top", "platform"))
def platform(design: Path, **values: Any) -> None:
    """Print the platform that DESIGN gets, as a file to edit and give to --platform."""
    settings = Settings(**values)
    from or3d.run import prepare
    from or3d.run.progress import say

    with naming_full_disk():
        say(prepare.platform_file(design, settings).rstrip("\n"))


@commands.command()
@click.argument("name", required=False)
def path(name: str | None) -> None:
    """Print where the bundled files are: all of them, or NAME, such as tcl/or3d.tcl or flow_scripts."""
    from or3d.run.progress import say
    from or3d.runtime.paths import bundled

    if name is not None and not bundled(name).exists():
        raise InputError(f"or3d has no file {name}: its bundled files are under {', '.join(BUNDLED)}")
    say(str(bundled(name) if name else bundled()))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default the process's own, and return its exit status."""

    def run() -> None:
        # Not commands.main, which has its own answers to Ctrl-C and EOFError. Exit comes from --help and --version.
        words = list(sys.argv[1:] if arguments is None else arguments)
        with suppress(click.exceptions.Exit), commands.make_context("or3d", words) as context:
            commands.invoke(context)

    return guarded(run)
