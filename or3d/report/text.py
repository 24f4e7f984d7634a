"""The findings of `evaluate` and `finish` as a table for the terminal."""

from collections.abc import Iterator, Mapping, Sequence

from or3d.formats.results.designs import CONTROLS, ONE_DIE, SHORT_NAMES, STACK, Findings, is_one_die, short_name
from or3d.model.netlist import TIER_NAMES
from or3d.report import unbuffered
from or3d.report.sections import technologies, variation

ESTIMATED = (
    "This is an estimate from global routes, and is not signed off. Without --estimate, finishing goes on from it."
)
#: With more corners than this, each gets a row, with only these figures.
MOST_COLUMNS = 4
OF_A_CORNER = "period_ps", "worst_slack_ps", "hold_slack_ps", "clock_skew_ps", "power_mw"


def table(findings: Findings) -> str:
    """The findings as text, with a column for the stack, for each of its dies and for what it is compared with."""
    findings = unbuffered.shown(findings)
    stack = findings[STACK]
    if is_one_die(findings):
        columns = {SHORT_NAMES[ONE_DIE]: stack}
    else:
        columns = {**{name: stack[name] for name in stack if name in TIER_NAMES}, SHORT_NAMES[STACK]: stack}
    columns |= {SHORT_NAMES[name]: findings[name] for name in CONTROLS if name in findings}
    corners = findings.get("corners", {})
    lines = _aligned([name for name in stack if name not in TIER_NAMES], columns)
    if len(periods := findings.get("periods", {}).get(STACK, {})) > 1:
        by_design = {short_name(name, findings): own for name, own in findings["periods"].items()}
        lines += [
            "",
            f"period_ps is that of {findings.get('period_clock')}. By clock:",
            *_aligned(list(periods), by_design),
        ]
    if len(corners) > MOST_COLUMNS:
        by_figure = {key: {name: own.get(key) for name, own in corners.items()} for key in OF_A_CORNER}
        lines += ["", *_aligned(list(corners), by_figure)]
    elif corners:
        lines += ["", *_aligned(list(next(iter(corners.values()))), corners)]
    lines += _path_lines(findings.get("worst_paths", {}).get(STACK, []))
    if said := [*technologies.sentences(findings), *variation.sentences(findings)]:
        lines += ["", *(each.replace("`", "") for each in said)]
    if findings.get("lacks_buffers"):
        lines += ["", unbuffered.WHY]
    return "\n".join([*lines, "", ESTIMATED] if findings.get("estimate") else lines)


def _aligned(names: Sequence[str], columns: Mapping[str, Findings]) -> list[str]:
    rows = [("", *columns), *_rows(names, columns)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (row[0].ljust(widths[0]) + "".join(map(str.rjust, row[1:], (w + 3 for w in widths[1:]))) for row in rows)
    return [line.rstrip() for line in lines]


def _path_lines(paths: Sequence[Findings]) -> Iterator[str]:
    if paths:
        yield "\nslack, ps   crossings   worst paths"
    for path in paths:
        ends = f"{path['pins'][0]['pin']} -> {path['pins'][-1]['pin']}"
        yield f"{path['slack_ps']:9,.1f}   {path['crossings']:9}   {ends}"


def _rows(names: Sequence[str], columns: Mapping[str, Findings]) -> Iterator[tuple[str, ...]]:
    for name in names:
        values = (column.get(name) for column in columns.values())
        yield name, *("" if value is None else f"{value:,}" for value in values)
