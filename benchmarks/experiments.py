"""Each experiment is a function from its designs to Markdown. The runs that it asks the sheet for are its plan."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import truediv

from benchmarks import chip
from benchmarks.runs import Kind, Run
from benchmarks.sheet import NONE, Sheet, Value, geomean, mean, table
from or3d.settings import OPTIONS

CHOICES = {option.name: option.choices for option in OPTIONS}
OURS, MIN_CUTS = ("expected-d2d", "dual-max"), ("tritonpart", "mtkahypar")
#: What the ablation leaves out. With wirelength alone, `expected-d2d` has no FM and no re-placement to leave out.
SKIPS = {
    "expected-d2d": ("overlap-weight", "local-balance"),
    "dual-max": ("overlap-weight", "local-balance", "fm", "re-place", "positions", "cut-loss"),
}


def against_2d(sheet: Sheet, designs: Sequence[str]) -> str:
    rows = []
    for design in designs:
        run, flat = Run(design), Run(design, "2d")
        area = sheet.figure(run, "core_area_um2") / sheet.figure(flat, "core_area_um2")
        lengths = [f"{sheet.figure(each, 'hpwl'):,.0f}" for each in (flat, run)]
        times = f"{sheet.seconds(flat, 'seconds'):,.1f}", f"{sheet.seconds(run):,.1f}"
        memory = [f"{sheet.memory(each):,.0f}" for each in (flat, run)]
        rows.append((design, *lengths, f"{sheet.figure(run, 'hbts'):,}", f"{area:.3f}", *times, *memory))
    costs = "2D, s", "or3d, s", "2D peak, MB", "or3d peak, MB"
    return table(("design", "2D HPWL, µm", "D2D HPWL, µm", "HBTs", "cores / 2D core", *costs), rows)


def wirelength(sheet: Sheet, designs: Sequence[str]) -> str:
    def figures(name: str) -> list[list[Value]]:
        """For each design: in OpenROAD's 2D placement, on one die, and as a stack."""
        kinds: tuple[Kind, ...] = "one-die", "place"
        ours = [
            [mean([sheet.figure(Run(each, kind, seed=seed), name) for seed in sheet.suite.seeds]) for each in designs]
            for kind in kinds
        ]
        return [[sheet.figure(Run(each, "2d"), name) for each in designs], *ours]

    flat, one_die, stack = figures("hpwl")
    pairs = {"stack / 2D": (stack, flat), "one die / 2D": (one_die, flat), "stack / one die": (stack, one_die)}
    lengths = _ratios("HPWL", designs, {name: list(map(truediv, *pair)) for name, pair in pairs.items()})
    densities = dict(zip(("2D", "one die", "stack"), figures("density"), strict=True))
    is_scored = any(any(column) for column in densities.values())  # only the scorers measure a density
    return lengths + ("\n" + _ratios("density", designs, densities) if is_scored else "")


def partitioners(sheet: Sheet, designs: Sequence[str]) -> str:
    means = {}
    for design in designs:
        for name in OURS + MIN_CUTS:
            runs = [Run(design, partitioner=name, seed=seed) for seed in sheet.suite.seeds]
            means[design, name] = mean([sheet.figure(run, "hpwl") for run in runs])
        means[design, "2D"] = sheet.figure(Run(design, "2d"), "hpwl")
    pairs = [(name, "2D") for name in OURS + MIN_CUTS] + [(a, b) for a in OURS for b in MIN_CUTS]
    ratios = {f"`{a}` / {b}": [means[design, a] / means[design, b] for design in designs] for a, b in pairs}
    return _ratios("HPWL ratio", designs, ratios)


def contest(sheet: Sheet, cases: Sequence[str]) -> str:
    rows = []
    for case in cases:
        records = [Value(score) for score in sheet.suite.records.get(case, ())] or [NONE] * 2
        run = Run(case)
        score = sheet.figure(run, "score")
        against = [f"{score / record:.3f}" if record else "–" for record in records]
        rows.append((case, f"{score:,}", *against, f"{sheet.figure(run, 'hbts'):,}", f"{sheet.cpu(run):,.0f}"))
    return table(("case", "score", "/ winner", "/ best published", "HBTs", "CPU seconds"), rows)


def cut_weight(sheet: Sheet, designs: Sequence[str]) -> str:
    def point(run: Run) -> tuple[Value, Value]:
        return sheet.figure(run, "hbts"), sheet.figure(run, "hpwl")

    rows, plots = [], ""
    for design in designs:
        for cost in (None, *sheet.suite.hbt_costs):
            points = [point(Run(design, partitioner=name, hbt_cost=cost)) for name in OURS]
            rows.append((design, "derived" if cost is None else f"{cost:g}", *(f"{v:,.0f}" for p in points for v in p)))
        lines = {
            name: [point(Run(design, partitioner=name, hbt_cost=c)) for c in sheet.suite.hbt_costs] for name in OURS
        }
        plots += sheet.plot(f"cut-weight-{design}", lines, title=design, xlabel="HBTs", ylabel="D2D HPWL, µm")
    header = "design", "`--hbt-cost`, µm", *(f"`{name}` {what}" for name in OURS for what in ("HBTs", "HPWL, µm"))
    return table(header, rows) + plots


def ablation(sheet: Sheet, designs: Sequence[str]) -> str:
    def ratios(partitioner: str, skip: str, name: str) -> list[Value]:
        whole = [Run(design, partitioner=partitioner) for design in designs]
        return [sheet.figure(replace(run, skip=skip), name) / sheet.figure(run, name) for run in whole]

    rows = []
    for partitioner in OURS:
        for skip in SKIPS[partitioner]:
            lengths, hbts = (ratios(partitioner, skip, name) for name in ("hpwl", "hbts"))
            values = *lengths, geomean(lengths), geomean(hbts)
            rows.append((f"`{partitioner} --skip {skip}`", *(f"{value:.3f}" for value in values)))
    return table(("HPWL / that of the whole method", *designs, "geometric mean", "the same for HBTs"), rows)


def pitch(sheet: Sheet, designs: Sequence[str]) -> str:
    rows: list[tuple[str, ...]] = []
    lengths: dict[str, list[tuple[Value, Value]]] = {}
    counts: dict[str, list[tuple[Value, Value]]] = {}
    for design in designs:
        for size in sheet.suite.pitches:
            run = Run(design, pitch=size)
            hpwl, hbts = sheet.figure(run, "hpwl"), sheet.figure(run, "hbts")
            ratio, sites = hpwl / sheet.figure(Run(design, "2d"), "hpwl"), sheet.own(run, "hbt_limit")
            area = sheet.figure(run, "core_area_um2") / sheet.figure(Run(design, "2d"), "core_area_um2")
            rows.append((design, f"{size:g}", f"{hpwl:,.0f}", f"{ratio:.3f}", f"{hbts:,}", f"{sites:,}", f"{area:.2f}"))
            lengths.setdefault(design, []).append((Value(size), ratio))
            counts.setdefault(design, []).append((Value(size), hbts))
    return (
        table(("design", "pitch, µm", "D2D HPWL, µm", "3D / 2D", "HBTs", "HBT sites", "cores / 2D core"), rows)
        + sheet.plot("pitch-hpwl", lengths, xlabel="bond pitch, µm", ylabel="D2D HPWL / 2D HPWL")
        + sheet.plot("pitch-hbts", counts, xlabel="bond pitch, µm", ylabel="HBTs", yscale="log")
    )


def scale(sheet: Sheet, designs: Sequence[str]) -> str:
    """The others are copies of the first design."""
    rows, first = [], Run(designs[0])
    for run in map(Run, designs):
        cells, hpwl = sheet.own(run, "cells"), sheet.figure(run, "hpwl")
        each = hpwl / cells / (sheet.figure(first, "hpwl") / sheet.own(first, "cells"))
        figures = f"{cells:,}", f"{hpwl:,.0f}", f"{each:.3f}", f"{sheet.cpu(run):,.0f}", f"{sheet.memory(run):,.0f}"
        rows.append((run.design, *figures))
    return table(("design", "instances", "D2D HPWL, µm", "over that of single copies", "CPU seconds", "peak, MB"), rows)


def _ratios(title: str, designs: Sequence[str], ratios: dict[str, list[Value]]) -> str:
    rows = [(label, *(f"{value:.3f}" for value in (*values, geomean(values)))) for label, values in ratios.items()]
    return table((title, *designs, "geometric mean"), rows)


EXPERIMENTS: dict[str, Callable[[Sheet, Sequence[str]], str]] = {
    "decoders": chip.decoders,
    "estimate": chip.estimate,
    "cores": chip.finished,
    "unbuffered": chip.unbuffered,
    "finished": chip.finished,
    "chip": chip.placed,
    "wirelength": wirelength,
    "baseline": against_2d,
    "pitch": pitch,
    "contest": contest,
    "scale": scale,
    "partitioners": partitioners,
    "ablation": ablation,
    "cut-weight": cut_weight,
}
#: A suite file from an earlier release may name these, and they are passed over.
RETIRED = ("chip-time", "macros", "copies", "operators", "stage-times", "partition-time", "stage-lengths", "effort")
