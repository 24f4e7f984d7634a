"""What tcl/or3d.tcl runs: `main(PARENT_PID, REQUEST, "NAME=VALUE", ...)`. Not a public interface."""

from pathlib import Path

from or3d.run.status import guarded
from or3d.runtime.worker import die_with_parent
from or3d.settings import OPTIONS, Option, Settings

#: The figures that go to OpenROAD's own metrics.
FIGURES = ("hpwl", "hbts")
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
    from or3d.results.record import read_metrics, summary

    values = dict(pairs)
    folder = Path(values.pop("folder"))
    if request == "report":
        return summary(read_metrics(folder))
    if request == "metrics":
        metrics = read_metrics(folder)
        return " ".join(f"{name} {metrics[name]}" for name in FIGURES)
    from or3d.run import job, loaded, progress

    def every(key: str) -> list[str]:
        return [value for name, value in pairs if name == key]

    design, writer, sdc = Path(values.pop("design")), values.pop("writer", None), values.pop("loaded_sdc", None)
    values.pop("loaded_lib", None)
    settings = Settings.from_values(
        values | {option.name: every(option.name) for option in OPTIONS if option.repeatable}
    )
    journal = progress.log_lines()
    settings = loaded.with_loaded(settings, [*map(Path, every("loaded_lib"))], Path(sdc) if sdc else None, journal)
    only = request == "partition"
    return summary(job.run(design, folder, settings, journal, partition_only=only, keep_input=True, writer=writer))


def main(parent: str, request: str, *words: str) -> int:
    die_with_parent(int(parent))
    return guarded(lambda: print(answer(request, [word.partition("=")[::2] for word in words])))
