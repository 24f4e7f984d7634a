"""The experiments on designs that a 2D flow has placed and buffered: the chip's speed and power, and their price."""

from collections.abc import Sequence
from dataclasses import replace

from benchmarks.runs import Run
from benchmarks.sheet import Sheet, geomean, mean, table

COARSE_PITCH = 1.0
RATIOS = {"period": "period_ps", "power": "power_mw", "routed length": "routed_um"}
FAULTS = "overflow", "slew_violations"


def speed_and_power(sheet: Sheet, designs: Sequence[str]) -> str:
    """The first design is left out of the geometric mean, as one too small to gain."""
    seeds, rows = sheet.suite.seeds, []
    groups = {
        "timing-driven": [Run("", "chip", seed=seed) for seed in seeds],
        f"timing-driven, {COARSE_PITCH:g} µm pitch": [Run("", "chip", seed=seed, pitch=COARSE_PITCH) for seed in seeds],
        "wirelength only": [Run("", "wires")],
    }
    for label, group in groups.items():
        means = []
        for design in designs:
            runs, flat = [replace(run, design=design) for run in group], Run(design, "given")
            ratios = [[sheet.figure(run, key) / sheet.figure(flat, key) for run in runs] for key in RATIOS.values()]
            means.append([mean(each) for each in ratios])
            slowest = max(filter(None, ratios[0]), key=lambda value: value.number, default=means[-1][0])
            counts = (mean([sheet.figure(run, key) for run in runs]) for key in ("hbts", *FAULTS))
            density = mean([sheet.figure(run, "density") for run in runs])
            figures = (
                *(f"{value:.3f}" for value in (*means[-1], slowest, density)),
                *(f"{count:,.0f}" for count in counts),
            )
            rows.append((label, design, *figures, f"{sum(map(bool, ratios[0]))} of {len(runs)}"))
        if len(designs) > 2:
            overall = (f"**{geomean(column):.3f}**" for column in zip(*means[1:], strict=True))
            rows.append((label, f"mean without {designs[0]}", *overall, *[""] * 6))
    header = "placement", "design", *RATIOS, "slowest seed", "density", "HBTs", "overflow", "slew violations", "seeds"
    given = [
        (design, *(f"{sheet.figure(Run(design, 'given'), key):,}" for key in (*RATIOS.values(), *FAULTS)))
        for design in designs
    ]
    units = "2D design", "period, ps", "power, mW", "routed length, µm", "overflow", "slew violations"
    return table(header, rows, labels=2) + "\n" + table(units, given)


def run_time(sheet: Sheet, designs: Sequence[str]) -> str:
    rows = []
    for design in designs:
        plain, timed = (sheet.seconds(Run(design, kind)) for kind in ("wires", "chip"))
        memory = sheet.memory(Run(design, "chip"))
        rows.append((design, f"{plain:,.1f}", f"{timed:,.1f}", f"{timed / plain:.2f}", f"{memory:,.0f}"))
    return table(("design", "wirelength only, s", "timing-driven, s", "ratio", "its peak, MB"), rows)
