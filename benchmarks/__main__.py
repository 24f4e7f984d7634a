"""The benchmark command."""

import math
import os
import signal
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import click

from benchmarks.chip import compares_2d
from benchmarks.designs.checkout import Checkout, flow_folder
from benchmarks.designs.data import Data
from benchmarks.document import write_document, write_readme
from benchmarks.experiments import CHOICES, EXPERIMENTS, RETIRED
from benchmarks.measure import REPOSITORY
from benchmarks.runner import Runner
from benchmarks.runs import Kind, Run, Store, failure
from benchmarks.sheet import Sheet
from benchmarks.suite import Suite, load_suite
from benchmarks.taken import take
from benchmarks.tools import ToolError
from or3d.errors import InputError

FOLDER = click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path)
NEW_PATH = click.Path(resolve_path=True, path_type=Path)
#: The options that choose among the runs, named as the fields of a Run.
FILTERS = ("design", "partitioner", "seed", "effort", "kind", "name")


@click.command(context_settings={"show_default": True, "max_content_width": 120})
@click.argument("data", type=FOLDER)
@click.argument("experiments", nargs=-1, type=click.Choice(list(EXPERIMENTS)), metavar="[EXPERIMENT]...")
@click.option("--work", type=NEW_PATH, default=REPOSITORY / "build/benchmarks", help="Where the runs are kept.")
@click.option("--scorers", type=FOLDER, help="The folder of the independent scorers.")
@click.option(
    "--document", type=NEW_PATH, help="Where the tables go, if not where the suite says or in WORK/tables.md."
)
@click.option("--readme", type=NEW_PATH, help="The page that quotes them. Without --document, the suite may name one.")
@click.option("--suite", default="full", help="Each experiment's designs: full, small, smoke or a file.")
@click.option("--take", multiple=True, type=FOLDER, help="Use this result of an earlier or3d command. Repeatable.")
@click.option("--made-at", metavar="COMMIT", help="The commit whose code made the folders of --take.")
@click.option("--design", multiple=True, help="Run only this design. Each filter may be repeated.")
@click.option("--partitioner", multiple=True, type=click.Choice(CHOICES["partitioner"]), help="Run only this one.")
@click.option("--seed", multiple=True, type=int, help="Run only this seed.")
@click.option("--effort", multiple=True, type=click.Choice(CHOICES["effort"]), help="Run only this effort.")
@click.option("--kind", multiple=True, type=click.Choice(get_args(Kind)))
@click.option("--run", "name", multiple=True, help="Run only this one, as --list names it, and what it needs.")
@click.option("--threads", type=click.IntRange(1), default=len(os.sched_getaffinity(0)), help="Of a run that is alone.")
@click.option(
    "--jobs", type=click.IntRange(1), default=1, help="Runs at once, one thread each, where no time is shown."
)
@click.option("--untimed", is_flag=True, help="Let every run share the machine, and do without its time.")
@click.option("--minutes", type=click.FloatRange(0), default=math.inf, help="Start no run after this long.")
@click.option("--redo", is_flag=True, help="Run or3d again where it has run. 2D and TritonPart's tiers are kept.")
@click.option("--list", "only_list", is_flag=True, help="Print the runs that are due, and stop.")
@click.option("--tables", is_flag=True, help="Run nothing, and write the tables from what has run.")
def main(data: Path, experiments: tuple[str, ...], **options: Any) -> None:
    """Run the EXPERIMENTs (by default all) and write their tables. DATA is an ORFS checkout, or a folder of designs."""
    try:
        flow, store = flow_folder(data), Store(options["work"])
        suite = replace(load_suite(options["suite"]), has_orfs=flow is not None)
        if unknown := suite.experiments.keys() - EXPERIMENTS.keys() - {*RETIRED}:
            raise InputError(f"the suite names an experiment {min(unknown)!r}; there are {', '.join(EXPERIMENTS)}")
        if retired := [name for name in suite.experiments if name in RETIRED]:
            click.echo(f"passing over experiments that or3d no longer has: {', '.join(retired)}", err=True)
        document, readme = _pages(suite, store, options)
        designs = (Checkout if flow else Data)(flow or data, suite, store.work / "designs", click.echo)
        taken = _take(designs, store, options)
        chosen = [name for name in experiments or suite.experiments if name in EXPERIMENTS.keys() & suite.experiments]
        if isinstance(designs, Checkout) and not options["tables"]:
            chosen = _possible(chosen, designs, bool(options["scorers"]))
        wanted = {} if options["tables"] else _plan(suite, store, chosen, options)
        runner = Runner(
            designs,
            store,
            options["scorers"],
            options["threads"],
            options["jobs"],
            say=click.echo,
            redo=options["redo"],
            deadline=time.monotonic() + 60 * options["minutes"],
            compares_2d=compares_2d(suite),
        )
        due = runner.due(wanted)
        if options["only_list"]:
            click.echo("".join(f"{run.name}{' (timed)' if timed else ''}\n" for run, timed in due.items()), nl=False)
            return
        click.echo(f"{len(due)} runs are due, {sum(due.values())} of them timed")
        try:
            runner.carry_out(due, [*wanted, *taken])
        finally:
            write_document(document, suite, store, chosen, click.echo)
            if readme:
                write_readme(readme, document, click.echo)
        click.echo(f"the tables are in {document}")
    except (InputError, ToolError) as error:
        raise click.UsageError(str(error)) from None
    if failed := [run.name for run in dict.fromkeys([*wanted, *due, *taken]) if failure(store.load(run) or {})]:
        sys.exit(f"failed (see the logs in each one's folder under {store.work / 'runs'}): {', '.join(failed)}")
    if runner.unprepared:
        sys.exit(f"not prepared: {', '.join(sorted(runner.unprepared))}")


def _pages(suite: Suite, store: Store, options: dict[str, Any]) -> tuple[Path, Path | None]:
    """Where the tables go, and the page that quotes them, if there is one."""
    document, readme = options["document"], options["readme"]
    if not document:
        document = REPOSITORY / suite.document if suite.document else store.work / "tables.md"
        readme = readme or (REPOSITORY / suite.readme if suite.readme else None)
    if readme and not readme.is_file():
        raise InputError(f"there is no {readme}")
    return document, readme


def _take(designs: Data, store: Store, options: dict[str, Any]) -> list[Run]:
    if bool(options["take"]) != bool(options["made_at"]):
        raise InputError("--take and --made-at go together, since a result does not record its commit")
    if options["take"] and options["redo"]:
        raise InputError("--redo would run again what --take takes")
    wanted = _wanted(designs.suite, store, [*EXPERIMENTS.keys() & designs.suite.experiments])
    taken = take(options["take"], options["made_at"], wanted, designs, store)
    click.echo("".join(f"{run.name} is {folder}\n" for run, folder in taken.items()), nl=False, err=True)
    return [*taken]


def _possible(experiments: list[str], checkout: Checkout, has_scorers: bool) -> list[str]:
    """Those whose tables an ORFS checkout is enough for. Of each other one, say what it needs."""
    possible = []
    for name in experiments:
        if name == "contest":
            need = "the contest's cases, in a folder of designs"
        elif name == "chip" and not has_scorers:
            need = "--scorers, which time a placement"
        elif lacking := next(filter(None, map(checkout.lacks, checkout.suite.experiments[name])), None):
            need = f"{lacking}, which this one lacks"
        else:
            possible.append(name)
            continue
        click.echo(f"the table of {name} needs more than an ORFS checkout: {need}", err=True)
    if not possible:
        raise InputError("none of these experiments can be run")
    return possible


def _wanted(suite: Suite, store: Store, experiments: list[str]) -> dict[Run, bool]:
    """The runs of these experiments, and whether each one's time is reported."""
    sheet = Sheet(suite, store)
    for name in experiments:
        EXPERIMENTS[name](sheet, suite.experiments[name])
    return sheet.wanted


def _plan(suite: Suite, store: Store, experiments: list[str], options: dict[str, Any]) -> dict[Run, bool]:
    """The runs that pass the filters, and whether each one's time is reported."""
    wanted = {
        run: timed and not options["untimed"]
        for run, timed in _wanted(suite, store, experiments).items()
        if all(getattr(run, name) in options[name] for name in FILTERS if options[name])
    }
    if not wanted:
        raise InputError("no run of these experiments matches the filters")
    # Every design gets its first seed before any gets a second, in case time runs out.
    return dict(sorted(wanted.items(), key=lambda item: item[0].seed))


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the runs under way are ended too
    main(prog_name="python -m benchmarks")
