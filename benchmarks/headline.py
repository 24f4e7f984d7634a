"""The README's two tables. They quote the tables of the benchmark page, so the two pages cannot disagree."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from benchmarks.sheet import UNCONFIRMED, table

Row = dict[str, str]  # by the heading of each column
FIGURES = "silicon", "period", "power", "routed length"
OVER_ONE_DIE, OVER_2D = "stack / one die", "stack / 2D flow"


def parts(page: str) -> dict[str, str]:
    """The Markdown of each, by the name in its markers."""
    return {"headline": _against_one_die(page), "results": _results(page)}


def _rows(page: str, name: str) -> list[Row]:
    """Of the first table between the markers."""
    part = re.search(rf"(?s)<!-- begin {name} -->\n(.*?)\n\n.*?<!-- end {name} -->", page)
    if not part or not part[1].startswith("|"):
        return []
    header, _, *rows = ([cell.strip() for cell in line[1:-1].split("|")] for line in part[1].splitlines())
    return [dict(zip(header, row, strict=True)) for row in rows]


def _number(cell: str) -> float:
    """It raises ValueError if the cell has none."""
    return float(cell.strip("\\*†").replace(",", ""))


def _short(cell: str) -> str:
    """A ratio to two places, with its mark."""
    return f"{_number(cell):.2f}" + (UNCONFIRMED if UNCONFIRMED in cell else "")


def _ratios(rows: Sequence[Row], column: str) -> list[str]:
    """Of the FIGURES."""
    found = dict.fromkeys(FIGURES, "–")
    for row in rows:
        with suppress(ValueError):
            found[row["figure"].partition(",")[0]] = _short(row[column])
    return [found[figure] for figure in FIGURES]


def _against_one_die(page: str) -> str:
    lines, decoders, cores = [], _rows(page, "decoders"), _rows(page, "cores")
    for design, clock, stage in dict.fromkeys((row["design"], row["clock, ps"], row["stage"]) for row in decoders):
        own = [row for row in decoders if (row["design"], row["clock, ps"], row["stage"]) == (design, clock, stage)]
        placed = [row for row in decoders if row["design"] == design and not row["clock, ps"]]
        with suppress(ValueError, StopIteration):
            period = next(row for row in own if row["figure"].startswith("period"))
            meeting = sum(_number(period[column]) <= _number(clock) for column in ("one die", "stack"))
            label = f"{design} at {clock} ps, which {('neither meets', 'one meets', 'both meet')[meeting]}"
            lines.append((label, stage, *_ratios(placed + own, OVER_ONE_DIE)))
    for design in dict.fromkeys(row["design"] for row in cores if row["design"] != "geometric mean"):
        lines.append((design, "finished", *_ratios([row for row in cores if row["design"] == design], OVER_ONE_DIE)))
    return table(("the stack over one die", "both are", *FIGURES), lines, labels=2)


def _results(page: str) -> str:
    return table(("measure", "result"), list(_known(page)), labels=2)


def _known(page: str) -> Iterator[tuple[str, str]]:
    """A line is left out while the page lacks its figures."""

    def chips(name: str, column: str, what: str) -> tuple[str, str]:
        rows = _rows(page, name)
        *designs, last = dict.fromkeys(row["design"] for row in rows)
        _, period, power, length = _ratios([row for row in rows if row["design"] == last], column)
        _number(period)
        return (
            f"{_listed(designs or [last])}, {what}",
            f"{period} of the period, {power} of the power and {length} of the routed length",
        )

    def wirelength() -> tuple[str, str]:
        means = {row["HPWL"]: _short(row["geometric mean"]) for row in _rows(page, "wirelength")}
        result = f"{means['stack / 2D']} of OpenROAD's in 2D, and {means[OVER_ONE_DIE]} of or3d's on one die"
        return "HPWL, when placing for that alone", result

    def contest() -> tuple[str, str]:
        cases, scores = zip(
            *((row["case"], _short(row["/ best published"])) for row in _rows(page, "contest")), strict=True
        )
        return f"ICCAD cases {_listed(cases)}", f"{_listed(scores)} of the best published scores known to us"

    def speed() -> tuple[str, str]:
        row = _rows(page, "baseline")[-1]
        ours, theirs = (_number(row[column]) for column in ("or3d, s", "2D, s"))
        return f"Placing {row['design']} on two cores", f"{ours:.0f} s, and {theirs:.0f} s for OpenROAD's 2D placement"

    def scale() -> tuple[str, str]:
        row = _rows(page, "scale")[-1]
        return f"Placing {row['instances']} cells", f"legal in {_number(row['peak, MB']) / 1000:.1f} GB"

    lines: list[Callable[[], tuple[str, str]]] = [
        lambda: chips("cores", OVER_2D, "finished, against stock ORFS in 2D"),
        *(wirelength, contest, speed, scale),
    ]
    for line in lines:
        with suppress(LookupError, ValueError):
            yield line()


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
