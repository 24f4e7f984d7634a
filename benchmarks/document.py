"""Put each experiment's tables between its markers in a Markdown file, and change nothing else there."""

from collections import Counter
from pathlib import Path

from benchmarks.experiments import EXPERIMENTS
from benchmarks.runs import Store
from benchmarks.sheet import Sheet, table
from benchmarks.suite import Suite


def write_document(path: Path, suite: Suite, store: Store) -> None:
    """An experiment whose markers are missing gets a section at the end."""
    sheet = Sheet(suite, store, path.parent / "images")
    parts = {name: EXPERIMENTS[name](sheet, designs) for name, designs in suite.experiments.items()}
    text = path.read_text(encoding="utf-8") if path.exists() else "# Benchmarks\n"
    for name, part in (parts | {"runs": _provenance(sheet)}).items():
        start, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
        before, _, rest = text.partition(start)
        _, found, after = rest.partition(end)
        if not found:
            before, after = f"{text.replace(start, '')}\n## {name}\n\n", "\n"
        text = f"{before}{start}\n{part}{end}{after}"
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.part")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)


def _provenance(sheet: Sheet) -> str:
    records = sheet.records.values()
    groups = Counter((each["commit"], each["machine"], each["alone"], each["threads"]) for each in records)
    rows = [
        (commit, machine, "alone" if alone else "beside others", str(threads), str(count))
        for (commit, machine, alone, threads), count in sorted(groups.items())
    ]
    failures = "".join(f"- `{run.name}` failed.\n" for run, each in sheet.records.items() if "error" in each)
    return table(("commit", "machine", "run", "threads", "runs"), rows, labels=3) + (failures and f"\n{failures}")
