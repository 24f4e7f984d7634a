"""What tcl/or3d.tcl runs: `main(PARENT_PID, REQUEST, "NAME=VALUE", ...)`. Not a public interface."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from or3d.formats.results.designs import STACK
from or3d.formats.results.record import Metrics, is_estimate, is_finished, read_metrics, summary
from or3d.run.status import guarded
from or3d.runtime.worker import die_with_parent
from or3d.settings import LATER_SETTINGS, OPTIONS, Option, Settings

#: The figures that go to OpenROAD's own metrics.
FIGURES = ("hpwl", "hbts")
FINISHED_FIGURES = (
    *("routed_length_um", "period_ps", "worst_slack_ps", "hold_slack_ps", "hold_mismatch"),
    *("power_mw", "ir_drop_mv"),
)
#: Settings for reading a design, which OpenROAD has done already.
NOT_IN_TCL = ("lef", "top")


def describe(option: Option) -> str:
    """The option's entry in the Tcl dictionary `or3d::options`."""
    key = f"-{option.name}"
    value = "|".join(option.choices) or option.metavar.lower()
    if option.kind is bool:
        shape, usage = "flag", key
    elif option.repeatable:
        shape, usage = "list", f"{key} {{{value} ...}}"
    else:
        shape, usage = "value", f"{key} {{{value}}}" if option.count > 1 else f"{key} {value}"
    return f"{key} {{{shape} {{[{usage}]}}}}"


def answer(request: str, pairs: list[tuple[str, str]]) -> str:
    if request == "options":
        return " ".join(describe(option) for option in OPTIONS if option.name not in NOT_IN_TCL)
    values = dict(pairs)
    folder = Path(values.pop("folder"))

    def every(key: str) -> list[str]:
        return [value for name, value in pairs if name == key]

    if request in ("report", "metrics"):
        metrics = read_metrics(folder)
        return _report(metrics) if request == "report" else _figures(metrics)
    if request == "finish":
        return _finish(folder, values, every)
    if request == "evaluate":
        return _evaluate(folder, values, every)
    from or3d.run import job, loaded, progress

    design, writer, sdc = Path(values.pop("design")), values.pop("writer", None), values.pop("loaded_sdc", None)
    values.pop("loaded_lib", None)
    values.pop("not_obeyed", None)
    settings = Settings.from_values(
        values | {option.name: every(option.name) for option in OPTIONS if option.repeatable}
    )
    journal = progress.log_lines()
    for warning in every("not_obeyed"):
        journal.warn(warning)
    settings = loaded.with_loaded(settings, [*map(Path, every("loaded_lib"))], Path(sdc) if sdc else None, journal)
    only = request == "partition"
    return summary(job.run(design, folder, settings, journal, partition_only=only, keep_input=True, writer=writer))


def _report(metrics: Metrics) -> str:
    if not is_finished(metrics):
        return summary(metrics)
    from or3d.run import finishing

    return finishing.summary(metrics)


def _figures(metrics: Metrics) -> str:
    figures = {name: metrics[name] for name in FIGURES}
    if is_finished(metrics):
        prefix = "estimated_" if is_estimate(metrics) else ""
        figures |= {prefix + name: metrics["finish"][STACK].get(name) for name in FINISHED_FIGURES}
    return " ".join(f"{name} {value}" for name, value in figures.items() if value is not None)


def _finish(folder: Path, values: dict[str, str], every: Callable[[str], list[str]]) -> str:
    from or3d.finish.inputs.cells import NamedCells
    from or3d.finish.inputs.corners import parse_variation
    from or3d.finish.inputs.request import FLAGS, Request, parse_corners, parse_margins
    from or3d.run import finishing, progress
    from or3d.signoff.tapeout.masks import GdsRequest

    rules, layer_map = values.get("rcx_rules"), values.get("layer_map")
    fill = Path(values["fill_rules"]) if values.get("fill_rules") else None
    gds = GdsRequest([*map(Path, every("gds"))], Path(layer_map) if layer_map else None, every("gds_allow_empty"), fill)
    cells = NamedCells(every("filler"), values.get("diode"), values.get("tie_high"), values.get("tie_low"))
    flags: dict[str, Any] = {name: name in values for name in FLAGS}
    request = Request(
        Path(rules) if rules else None,
        every("dont_use"),
        corners=parse_corners(every("corner")),
        cells=cells,
        gds=gds,
        cdl=[*map(Path, every("cdl"))],
        margins=parse_margins(values.get("setup_margin"), values.get("hold_margin")),
        variation=parse_variation(every("mixed_corner"), values.get("die_mismatch")),
        not_obeyed=every("not_obeyed"),
        **flags,
    )
    overrides = _overrides(values, every)
    metrics = finishing.finish(Path(values["input_dir"]), folder, overrides, request, progress.log_lines())
    progress.say(finishing.summary(metrics))
    finishing.require_clean(metrics, folder)
    return f"result: {folder}"


def _evaluate(folder: Path, values: dict[str, str], every: Callable[[str], list[str]]) -> str:
    from or3d.finish.inputs.request import parse_corners
    from or3d.formats.results.store import EVALUATION
    from or3d.report.text import table
    from or3d.run import progress, retiming

    conditions = retiming.Conditions(parse_corners(every("corner")), every("mixed_corner"), values.get("die_mismatch"))
    compared = "compare_2d" in values, "compare_one_die" in values
    findings = retiming.evaluate(folder, _overrides(values, every), conditions, progress.log_lines(), *compared)
    progress.say(table(findings))
    retiming.require_no_faults(findings, folder)
    return f"findings: {folder / EVALUATION}"


def _overrides(values: dict[str, str], every: Callable[[str], list[str]]) -> dict[str, Any]:
    return {name: every(name) if name in ("lef", "lib") else values[name] for name in LATER_SETTINGS if name in values}


def main(parent: str, request: str, *words: str) -> int:
    die_with_parent(int(parent))
    return guarded(lambda: print(answer(request, [word.partition("=")[::2] for word in words])))
