"""The benchmark command."""

import math
import os
import signal
import sys
import time
from pathlib import Path
from typing import Any, get_args

import click

from benchmarks.document import write_document
from benchmarks.experiments import CHOICES, EXPERIMENTS, RETIRED
from benchmarks.measure import REPOSITORY
from benchmarks.runner import Runner
from benchmarks.runs import Kind, Run, Store
from benchmarks.sheet import Sheet
from benchmarks.suite import Data, Suite, load_suite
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
@click.option("--document", type=NEW_PATH, default=REPOSITORY / "docs/benchmarks.md", help="Where the tables go.")
@click.option("--suite", default="full", help="Each experiment's designs: full, smoke or a file.")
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
    """Run the EXPERIMENTs (by default all) on the designs in DATA, and write their tables."""
    try:
        suite, store = load_suite(options["suite"]), Store(options["work"])
        if unknown := suite.experiments.keys() - EXPERIMENTS.keys() - {*RETIRED}:
            raise InputError(f"the suite names an experiment {min(unknown)!r}; there are {', '.join(EXPERIMENTS)}")
        if retired := [name for name in suite.experiments if name in RETIRED]:
            click.echo(f"passing over experiments that or3d no longer has: {', '.join(retired)}", err=True)
        wanted = {} if options["tables"] else _plan(suite, store, experiments, options)
        runner = Runner(
            Data(data, suite, store.work / "designs"),
            store,
            suite,
            options["scorers"],
            options["threads"],
            options["jobs"],
            say=click.echo,
            redo=options["redo"],
            deadline=time.monotonic() + 60 * options["minutes"],
        )
        due = runner.due(wanted)
        if options["only_list"]:
            click.echo("".join(f"{run.name}{' (timed)' if timed else ''}\n" for run, timed in due.items()), nl=False)
            return
        click.echo(f"{len(due)} runs are due, {sum(due.values())} of them timed")
        try:
            runner.carry_out(due, wanted)
        finally:
            write_document(options["document"], suite, store, experiments, click.echo)
    except InputError as error:
        raise click.UsageError(str(error)) from None
    if failed := [run.name for run in wanted | due if "error" in (store.load(run) or {})]:
        sys.exit(f"failed (see log.txt in each one's folder under {store.work / 'runs'}): {', '.join(failed)}")


def _plan(suite: Suite, store: Store, experiments: tuple[str, ...], options: dict[str, Any]) -> dict[Run, bool]:
    """The chosen runs, and whether each one's time is reported."""
    sheet = Sheet(suite, store)
    for name in experiments or [name for name in suite.experiments if name in EXPERIMENTS]:
        if name in suite.experiments:
            EXPERIMENTS[name](sheet, suite.experiments[name])
    wanted = {
        run: timed and not options["untimed"]
        for run, timed in sheet.wanted.items()
        if all(getattr(run, name) in options[name] for name in FILTERS if options[name])
    }
    if not wanted:
        raise InputError("no run of these experiments matches the filters")
    # Every design gets its first seed before any gets a second, in case time runs out.
    return dict(sorted(wanted.items(), key=lambda item: item[0].seed))


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the runs under way are ended too
    main(prog_name="python -m benchmarks")
