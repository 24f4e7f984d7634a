"""Put each experiment's tables between its markers in a Markdown file, and change nothing else there."""

import os
from collections.abc import Callable, Collection
from pathlib import Path

from benchmarks import headline
from benchmarks.experiments import EXPERIMENTS
from benchmarks.runs import Store
from benchmarks.sheet import NOT_RUN, Sheet
from benchmarks.suite import Suite


def write_document(path: Path, suite: Suite, store: Store, chosen: Collection[str], say: Callable[[str], None]) -> None:
    """Write the `chosen` experiments, but leave the table of one that has no run in the store.

    A whole table stays until all its runs are there again. One whose markers are missing gets a section at the end.
    """
    text = path.read_text(encoding="utf-8") if path.exists() else "# Benchmarks\n"
    for name, designs in suite.experiments.items():
        sheet = Sheet(suite, store, path.parent / "images")
        if name not in chosen:
            continue
        if not (part := EXPERIMENTS[name](sheet, designs)) or not sheet.records:
            continue
        start, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
        before, _, rest = text.partition(start)
        old, found, after = rest.partition(end)
        if found and NOT_RUN in part and "|" in old and NOT_RUN not in old:
            say(f"the table of {name} is kept, as only some of its runs are in {store.work}")
            continue
        if not found:
            before, after = f"{text.replace(start, '')}\n## {name}\n\n", "\n"
        text = f"{before}{start}\n{part}\n{_provenance(sheet)}\n{end}{after}"
    _write(path, text)


def write_readme(path: Path, document: Path, say: Callable[[str], None]) -> None:
    """Quote the document's tables between the markers that the README has for them."""
    text = path.read_text(encoding="utf-8")
    for name, part in headline.parts(document.read_text(encoding="utf-8")).items():
        start, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
        before, _, rest = text.partition(start)
        if end in rest:
            text = f"{before}{start}\n{part}\n{end}{rest.partition(end)[2]}"
        else:
            say(f"{path} has no {start} and {end}, so that table is not written")
    _write(path, text)


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)


def _provenance(sheet: Sheet) -> str:
    commits, machines = (sorted({each[key] for each in sheet.records.values()}) for key in ("commit", "machine"))
    given = {run.design for run, record in sheet.records.items() if not record.get("input", {}).get("is_own", True)}
    note = f" These inputs were given as files, and not made by the command: {', '.join(sorted(given))}."
    return f"At commit {', '.join(commits)}, on {'; '.join(machines)}.{note if given else ''}"
