"""The experiments on designs that a 2D flow has placed and buffered: that flow, or3d on one die, and the stack."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from benchmarks.runs import Kind, Run
from benchmarks.sheet import NONE, Sheet, Value, geomean, mean, table
from benchmarks.suite import UNBUFFERED

HEADER = "design", "figure", "2D flow", "one die", "stack", "stack / 2D flow", "stack / one die"
#: By the scorer's name: the label, and the format.
COMPARED = {
    "period_ps": ("period, ps", ",.1f"),
    "power_mw": ("power, mW", ",.4g"),
    "routed_um": ("routed length, µm", ",.0f"),
}
PLACED = {"density": ("density", ".3f"), "overflow": ("overflow", ",.0f"), "hbts": ("HBTs", ",.0f")}
SCORED = {"hold_slack_ps": ("hold slack, ps", ",.1f"), "slew_violations": ("slew violations", ",.0f")}
#: What only or3d measures.
OWN = {
    "ir_drop_mv": ("IR drop, mV", ",.1f"),
    "temperature_c": ("temperature, °C", ".1f"),
    "hbts": ("HBTs", ",.0f"),
    "faults": ("faults", ",.0f"),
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

    return _side_by_side(designs, columns, PLACED | CPU)


def finished(sheet: Sheet, designs: Sequence[str]) -> str:
    """The 2D flow's figures are the suite's, if it quotes them. If not, the stack's run has `--compare-2d`."""

    def columns(design: str, name: str) -> list[Value]:
        stack, quoted = Run(design, "finish"), sheet.suite.quoted.get(design)
        runs = replace(stack, kind="finish-one-die"), stack
        if name in CPU:
            ours = [sheet.cpu(run, *filter(None, [run.needs])) / MINUTE for run in runs]
            ours[1] = NONE if quoted is None else ours[1]  # it would count the 2D design's too
        elif name in OWN:
            ours = [sheet.own(run, "finish", "3d", name) for run in runs]
        else:
            ours = [sheet.figure(run, name) for run in runs]
        if quoted is not None:
            return [Value(quoted[name]) if name in quoted else NONE, *ours]
        return [sheet.own(stack, "finish", "2d", name) if name in OWN else sheet.figure(stack, f"2d_{name}"), *ours]

    return _side_by_side(designs, columns, SCORED | OWN | CPU)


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


def _side_by_side(designs: Sequence[str], columns: Columns, more: dict[str, tuple[str, str]]) -> str:
    rows, ratios = [], {name: list[list[Value]]() for name in COMPARED}
    for design in designs:
        for name, (label, style) in (COMPARED | more).items():
            flat, one_die, stack = values = columns(design, name)
            shares = [stack / flat, stack / one_die] if name in COMPARED else []
            ratios.get(name, []).append(shares)
            texts = [f"{share:.3f}" for share in shares] or ["", ""]
            rows.append((design, label, *(format(value, style) for value in values), *texts))
    if len(designs) > 1:
        for name, (label, _) in COMPARED.items():
            means = (f"**{geomean(column):.3f}**" for column in zip(*ratios[name], strict=True))
            rows.append(("geometric mean", label.partition(",")[0], "", "", "", *means))
    return table(HEADER, rows, labels=2)
