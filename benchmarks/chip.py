"""The experiments with constraints: a 2D flow, or3d on one die, and the stack."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from benchmarks.runs import Kind, Run
from benchmarks.sheet import NONE, Sheet, Value, geomean, mean, table
from benchmarks.suite import STAGES, UNBUFFERED, Suite

HEADER = "design", "figure", "2D flow", "one die", "stack", "stack / 2D flow", "stack / one die"
#: By the checks' name: the label, and the format.
COMPARED = {
    "period_ps": ("period, ps", ",.1f"),
    "power_mw": ("power, mW", ",.4g"),
    "routed_um": ("routed length, µm", ",.0f"),
}
SILICON = {"silicon_um2": ("silicon, µm²", ",.0f")}
PLACED = {"density": ("density", ".3f"), "overflow": ("overflow", ",.0f"), "hbts": ("HBTs", ",.0f")}
SCORED = {"hold_slack_ps": ("hold slack, ps", ",.1f"), "slew_violations": ("slew violations", ",.0f")}
#: What only or3d measures.
OWN = {
    "ir_drop_mv": ("IR drop, mV", ",.1f"),
    "temperature_c": ("temperature, °C", ".1f"),
    "hbts": ("HBTs", ",.0f"),
    "faults": ("faults", ",.0f"),
}
#: By stage: the kinds of run on one die and as a stack, its word in the table, and the figures that get no ratio.
DECODER_STAGES: dict[str, tuple[tuple[Kind, Kind], str, dict[str, tuple[str, str]]]] = {
    "place": (("chip-one-die", "chip"), "placed", {"hbts": OWN["hbts"]}),
    "estimate": (
        ("estimate-one-die", "estimate"),
        "estimated",
        {
            "3d.overflow": PLACED["overflow"],
            "3d.bottom.usage_percent": ("bottom die's tracks used, %", ".1f"),
            "3d.top.usage_percent": ("top die's tracks used, %", ".1f"),
        },
    ),
    "finish": (("finish-one-die", "finish"), "finished", {"3d.faults": OWN["faults"]}),
}
CPU = {"cpu_minutes": ("CPU minutes", ",.1f")}
MINUTE = Value(60)

Columns = Callable[[str, str], Sequence[Value]]  # of a design and a figure: the 2D flow's, one die's and the stack's


def placed(sheet: Sheet, designs: Sequence[str]) -> str:
    """Placed and globally routed. or3d's figures are means over the seeds."""

    def columns(design: str, name: str) -> list[Value]:
        kinds: tuple[Kind, ...] = "chip-one-die", "chip"
        groups = [[Run(design, kind, seed=seed) for seed in sheet.suite.seeds] for kind in kinds]
        if name in CPU:
            return [NONE, *(mean([sheet.cpu(run) for run in runs]) / MINUTE for runs in groups)]
        ours = (mean([sheet.figure(run, name) for run in runs]) for runs in groups)
        return [sheet.figure(Run(design, "given"), name), *ours]

    return _side_by_side(designs, columns, COMPARED, PLACED | CPU)


def compares_2d(suite: Suite) -> frozenset[Run]:
    """The stacks whose 2D flow is `finish --compare-2d`. The cores have stock ORFS in its place, if that is known."""
    cores = [name for name in suite.experiments.get("cores", ()) if not (suite.has_orfs or name in suite.quoted)]
    return frozenset(Run(design, "finish") for design in (*suite.experiments.get("finished", ()), *cores))


def finished(sheet: Sheet, designs: Sequence[str]) -> str:
    """The 2D flow is the stack's `--compare-2d`, or stock ORFS: run here, or else as the suite quotes it."""

    def columns(design: str, name: str) -> list[Value]:
        stack, flow = Run(design, "finish"), Run(design, "flow")
        runs, is_compared = (replace(stack, kind="finish-one-die"), stack), stack in compares_2d(sheet.suite)
        if name in CPU:
            ours = [sheet.cpu(run, *filter(None, [run.needs])) / MINUTE for run in runs]
            ours[1] = NONE if is_compared else ours[1]  # it would count the 2D design's too
        elif name in OWN:
            ours = [sheet.own(run, "finish", "3d", name) for run in runs]
        else:
            ours = [sheet.figure(run, name) for run in runs]
        if is_compared:
            flat = sheet.own(stack, "finish", "2d", name) if name in OWN else sheet.figure(stack, f"2d_{name}")
        elif not sheet.suite.has_orfs:
            flat = Value(quoted[name]) if name in (quoted := sheet.suite.quoted[design]) else NONE
        elif name in CPU:
            flat = sheet.cpu(flow) / MINUTE
        else:
            flat = sheet.own(flow, name) if name in OWN else sheet.figure(flow, name)
        return [flat, *ours]

    return _side_by_side(designs, columns, COMPARED | SILICON, SCORED | OWN | CPU)


def decoders(sheet: Sheet, designs: Sequence[str]) -> str:
    """Each at its own least area. A ratio is only of two runs that went equally far."""
    rows = list[Sequence[str]]()
    for design in designs:
        plan = sheet.suite.decoders[design]
        steps = [("place", plan.clocks[0]), *(("estimate", clock) for clock in plan.clocks), ("finish", plan.clocks[0])]
        for stage, clock in steps:
            kinds, word, more = DECODER_STAGES[stage]
            runs = [
                Run(design, kind, clock=None if clock == plan.clocks[0] else clock)
                if STAGES.index(stage) <= STAGES.index(last)
                else None
                for kind, last in zip(kinds, (plan.one_die, plan.stack), strict=True)
            ]
            if not any(runs):
                continue
            compared = SILICON if stage == "place" else COMPARED
            for name, (label, style) in (compared | more).items():
                values = [_decoder_figure(sheet, run, name) if run else NONE for run in runs]
                ratio = f"{values[1] / values[0]:.3f}" if name in compared else ""
                shown = "" if stage == "place" else f"{clock:,g}"
                rows.append((design, shown, word, label, *(format(value, style) for value in values), ratio))
    return table(("design", "clock, ps", "stage", "figure", "one die", "stack", "stack / one die"), rows, labels=4)


def _decoder_figure(sheet: Sheet, run: Run, name: str) -> Value:
    """A `name` with dots is a path into the stack's findings."""
    return sheet.own(run, "finish", *name.split(".")) if "." in name else sheet.figure(run, name)


def estimate(sheet: Sheet, designs: Sequence[str]) -> str:
    """`finish --estimate` against the sign-off of the same placement."""
    rows = list[Sequence[str]]()
    for design in designs:
        runs = Run(design, "estimate"), Run(design, "finish")
        for name, (label, style) in (COMPARED | CPU).items():
            quick, full = (sheet.cpu(run) / MINUTE if name in CPU else sheet.figure(run, name) for run in runs)
            if name in CPU and runs[1] in compares_2d(sheet.suite):
                full = NONE
            if name in COMPARED or quick:
                rows.append((design, label, format(quick, style), format(full, style), f"{quick / full:.3f}"))
    return table(("design", "figure", "estimated", "finished", "ratio"), rows, labels=2)


def unbuffered(sheet: Sheet, designs: Sequence[str]) -> str:
    """The finished stack, from the 2D flow's placement and from its netlist alone."""
    rows = list[Sequence[str]]()
    for design in designs:
        runs = Run(design, "finish"), Run(design + UNBUFFERED, "finish")
        for name, (label, style) in COMPARED.items():
            usual, bare = (sheet.figure(run, name) for run in runs)
            rows.append((design, label, format(usual, style), format(bare, style), f"{bare / usual:.3f}"))
        rows.append((design, "faults", *(f"{sheet.own(run, 'finish', '3d', 'faults'):,}" for run in runs), ""))
    return table(("design", "figure", "from the 2D placement", "unbuffered", "ratio"), rows, labels=2)


def _side_by_side(
    designs: Sequence[str], columns: Columns, compared: dict[str, tuple[str, str]], more: dict[str, tuple[str, str]]
) -> str:
    rows, ratios = [], {name: list[list[Value]]() for name in compared}
    for design in designs:
        for name, (label, style) in (compared | more).items():
            flat, one_die, stack = values = columns(design, name)
            shares = [stack / flat, stack / one_die] if name in compared else []
            ratios.get(name, []).append(shares)
            texts = [f"{share:.3f}" for share in shares] or ["", ""]
            rows.append((design, label, *(format(value, style) for value in values), *texts))
    if len(designs) > 1:
        for name, (label, _) in compared.items():
            means = (f"**{geomean(column):.3f}**" for column in zip(*ratios[name], strict=True))
            rows.append(("geometric mean", label.partition(",")[0], "", "", "", *means))
    return table(HEADER, rows, labels=2)
