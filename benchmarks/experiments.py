"""Each experiment is a function from its designs to Markdown. The runs that it asks the sheet for are its plan."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import truediv

from benchmarks import chip
from benchmarks.runs import DEFAULT, Run
from benchmarks.sheet import NOT_RUN, Sheet, Value, geomean, mean, table
from or3d.settings import OPTIONS

CHOICES = {option.name: option.choices for option in OPTIONS}
OURS, MIN_CUTS = ("expected-d2d", "dual-max"), ("tritonpart", "mtkahypar")
OF_BOTH = ("overlap-weight", "local-balance", "fm", "re-place")
#: These ask what the paper's own two terms contribute.
OF_DUAL_MAX = ("positions", "cut-loss")
#: The flow's name for the stage that TritonPart's time is compared with.
PARTITION_STAGE = "partition"


def against_2d(sheet: Sheet, designs: Sequence[str]) -> str:
    lengths, times = [], []
    for design in designs:
        run, flat = Run(design), Run(design, "2d")
        hpwl, hpwl_2d = sheet.figure(run, "hpwl"), sheet.figure(flat, "hpwl")
        densities = [f"{sheet.figure(each, 'density'):.3f}" for each in (flat, run)]
        area = sheet.figure(run, "core_area_um2") / sheet.figure(flat, "core_area_um2")
        figures = f"{hpwl_2d:,.0f}", f"{hpwl:,.0f}", f"{hpwl / hpwl_2d:.3f}", f"{sheet.figure(run, 'hbts'):,}"
        lengths.append((design, *figures, *densities, f"{area:.3f}"))
        seconds, seconds_2d = sheet.seconds(run), sheet.seconds(flat, "seconds")
        memory = [f"{sheet.memory(each):,.0f}" for each in (flat, run)]
        times.append((design, f"{seconds_2d:,.1f}", f"{seconds:,.1f}", f"{seconds / seconds_2d:.2f}", *memory))
    header = "design", "2D HPWL, µm", "D2D HPWL, µm", "3D / 2D", "HBTs", "2D density", "3D density", "cores / 2D core"
    costs = "design", "2D placement, s", "`or3d place`, s", "3D / 2D", "2D peak, MB", "3D peak, MB"
    return table(header, lengths) + "\n" + table(costs, times)


def wirelength(sheet: Sheet, designs: Sequence[str]) -> str:
    def figures(name: str) -> list[list[Value]]:
        """For each design: in 3D at both pitches, in OpenROAD's 2D, and on one die."""
        stacks = [
            [
                mean([sheet.figure(Run(each, seed=seed, pitch=pitch), name) for seed in sheet.suite.seeds])
                for each in designs
            ]
            for pitch in (None, chip.COARSE_PITCH)
        ]
        return stacks + [[sheet.figure(Run(each, kind), name) for each in designs] for kind in ("2d", "one-die")]

    fine, coarse, theirs, ours = figures("hpwl")
    pairs = {
        "3D / OpenROAD's 2D": (fine, theirs),
        f"the same at a {chip.COARSE_PITCH:g} µm pitch": (coarse, theirs),
        "or3d on one die / OpenROAD's 2D": (ours, theirs),
        "3D / or3d on one die": (fine, ours),
    }
    lengths = _ratios("HPWL", designs, {name: list(map(truediv, *pair)) for name, pair in pairs.items()})
    names = "3D", f"3D at a {chip.COARSE_PITCH:g} µm pitch", "OpenROAD's 2D", "or3d on one die"
    return lengths + "\n" + _ratios("density", designs, dict(zip(names, figures("density"), strict=True)))


def partitioners(sheet: Sheet, designs: Sequence[str], with_2d: bool = True) -> str:
    means = {}
    for design in designs:
        for name in OURS + MIN_CUTS:
            runs = [Run(design, partitioner=name, seed=seed) for seed in sheet.suite.seeds]
            means[design, name] = mean([sheet.figure(run, "hpwl") for run in runs])
        if with_2d:
            means[design, "2D"] = sheet.figure(Run(design, "2d"), "hpwl")
    pairs = [(name, "2D") for name in OURS + MIN_CUTS if with_2d] + [(a, b) for a in OURS for b in MIN_CUTS]
    ratios = {f"`{a}` / {b}": [means[design, a] / means[design, b] for design in designs] for a, b in pairs}
    return _ratios("HPWL ratio", designs, ratios)


def copies(sheet: Sheet, designs: Sequence[str]) -> str:
    return partitioners(sheet, designs, with_2d=False)


def contest(sheet: Sheet, cases: Sequence[str]) -> str:
    rows = []
    for case in cases:
        records = [Value(score) for score in sheet.suite.records.get(case, ())] or [Value(missing="–")] * 2
        for effort in ("normal", "high"):
            run = Run(case, effort=effort)
            score = sheet.figure(run, "score")
            against = [f"{score / record:.3f}" if record else "–" for record in records]
            rows.append(
                (case, effort, f"{score:,}", *against, f"{sheet.figure(run, 'hbts'):,}", f"{sheet.seconds(run):,.0f}")
            )
    return table(("case", "effort", "score", "/ winner", "/ best published", "HBTs", "seconds"), rows, labels=2)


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


def operators(sheet: Sheet, designs: Sequence[str]) -> str:
    rows = []
    for design in designs:
        run = Run(design, "operators")
        for term in sheet.result(run, timed=True) or ["all"]:
            plain, fused = (sheet.seconds(run, term, form) / Value(1e-3) for form in range(2))
            rows.append((design, term, f"{plain:,.2f}", f"{fused:,.2f}", f"{plain / fused:.1f}"))
    return table(("design", "term", "torch, ms", "fused, ms", "torch / fused"), rows, labels=2)


def stage_times(sheet: Sheet, designs: Sequence[str]) -> str:
    runs = [Run(design) for design in designs]
    stages = dict.fromkeys(stage for run in runs for stage in sheet.result(run, timed=True).get("stage_seconds", ()))
    rows = [(stage, *(f"{sheet.seconds(run, 'stage_seconds', stage):,.1f}" for run in runs)) for stage in stages]
    return table(("seconds", *designs), [*rows, ("whole command", *(f"{sheet.seconds(run):,.1f}" for run in runs))])


def partition_time(sheet: Sheet, designs: Sequence[str]) -> str:
    rows = []
    for design in designs:
        ours = sheet.seconds(Run(design), "stage_seconds", PARTITION_STAGE)
        theirs = sheet.seconds(Run(design, "split", "tritonpart"), "seconds")
        rows.append((design, f"{theirs:,.1f}", f"{ours:,.2f}", f"{theirs / ours:,.1f}"))
    return table(("design", "TritonPart, s", f"`{DEFAULT.partitioner}`, s", "ratio"), rows)


def stage_lengths(sheet: Sheet, designs: Sequence[str]) -> str:
    rows: list[tuple[str, ...]] = []
    for design in designs:
        stages = sheet.result(Run(design)).get("milestones", [])
        for stage in stages:
            hpwl, flat = Value(stage["d2d_hpwl"]), Value(stage["flat_hpwl"])
            rows.append(
                (design, stage["stage"], f"{hpwl:,.0f}", f"{flat:,.0f}", f"{hpwl / flat:.3f}", f"{stage['hbts']:,}")
            )
        if not stages:
            rows.append((design, *[sheet.figure(Run(design), "hpwl").missing or NOT_RUN] * 5))
    return table(("design", "after", "D2D HPWL, µm", "flat projection, µm", "ratio", "HBTs"), rows, labels=2)


def ablation(sheet: Sheet, designs: Sequence[str]) -> str:
    tables = []
    for name, label in (("hpwl", "HPWL"), ("hbts", "HBTs")):
        ratios = {}
        for partitioner in OURS:
            whole = [Run(design, partitioner=partitioner) for design in designs]
            for skip in OF_BOTH + OF_DUAL_MAX * (partitioner == "dual-max"):
                ratios[f"`{partitioner} --skip {skip}`"] = [
                    sheet.figure(replace(run, skip=skip), name) / sheet.figure(run, name) for run in whole
                ]
        tables.append(_ratios(f"{label} / that of the whole method", designs, ratios))
    return "\n".join(tables)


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
        figures = f"{cells:,}", f"{hpwl:,.0f}", f"{each:.3f}", f"{sheet.seconds(run):,.0f}", f"{sheet.memory(run):,.0f}"
        rows.append((run.design, *figures))
    return table(("design", "instances", "D2D HPWL, µm", "over that of single copies", "seconds", "peak, MB"), rows)


def effort(sheet: Sheet, designs: Sequence[str]) -> str:
    rows = []
    for design in designs:
        for level in CHOICES["effort"]:
            run = Run(design, effort=level)
            hpwl = sheet.figure(run, "hpwl")
            figures = f"{hpwl:,.0f}", f"{hpwl / sheet.figure(Run(design), 'hpwl'):.3f}"
            rows.append((design, level, *figures, f"{sheet.figure(run, 'hbts'):,}", f"{sheet.seconds(run):,.1f}"))
    return table(("design", "effort", "D2D HPWL, µm", "/ normal", "HBTs", "seconds"), rows, labels=2)


def _ratios(title: str, designs: Sequence[str], ratios: dict[str, list[Value]]) -> str:
    rows = [(label, *(f"{value:.3f}" for value in (*values, geomean(values)))) for label, values in ratios.items()]
    return table((title, *designs, "geometric mean"), rows)


EXPERIMENTS: dict[str, Callable[[Sheet, Sequence[str]], str]] = {
    "chip": chip.speed_and_power,
    "chip-time": chip.run_time,
    "wirelength": wirelength,
    "baseline": against_2d,
    "macros": against_2d,
    "partitioners": partitioners,
    "copies": copies,
    "contest": contest,
    "cut-weight": cut_weight,
    "operators": operators,
    "stage-times": stage_times,
    "partition-time": partition_time,
    "stage-lengths": stage_lengths,
    "ablation": ablation,
    "pitch": pitch,
    "scale": scale,
    "effort": effort,
}
