"""The trials that a sweep's axes ask for, and their names."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from or3d.errors import InputError
from or3d.settings import Option, Settings

#: Far more than a farm would be asked for: a larger product is a slip of the hand.
MAX_TRIALS = 10_000
#: In ps, up to a millisecond.
PERIODS = Option(float, "", high=1_000_000_000, above_low=True, name="periods")
#: The axes on which a one-die control depends. It has no bond.
CONTROL_AXES = "period", "density", "seed"

#: By axis, one trial's value. A control also has `one_die`.
Values = dict[str, Any]


def parse_periods(text: str | None) -> tuple[float, ...]:
    return () if text is None else tuple(PERIODS.parse(word.strip()) for word in text.split(","))


def plan(settings: Settings, axes: Mapping[str, Sequence[float]], compare_one_die: bool) -> dict[str, Values]:
    """By name. Each control comes right after the first stack that needs it."""
    axes = {name: values for name, values in {**axes, "seed": axes["seed"] or [settings.seed]}.items() if values}
    if math.prod(map(len, axes.values())) > MAX_TRIALS:
        raise InputError(f"a sweep has at most {MAX_TRIALS:,} trials: give fewer values")
    if compare_one_die and settings.one_die:
        raise InputError("with --one-die every trial is on one die already: leave out that, or --compare-one-die")
    planned = {}
    for combination in itertools.product(*axes.values()):
        values: Values = {name: float(value) for name, value in zip(axes, combination, strict=True)}
        # This also refuses a nonsense value before anything is written.
        values["seed"] = settings_for(settings, values).seed
        for each in (values, control_of(values)) if compare_one_die else (values,):
            planned[name_of(each)] = each
    return planned


def control_of(values: Mapping[str, Any]) -> Values:
    return {"one_die": True} | {axis: values[axis] for axis in CONTROL_AXES if axis in values}


def name_of(values: Values) -> str:
    words = (axis if value is True else f"{axis}-{value:.12g}" for axis, value in values.items())
    return "_".join(word.replace("_", "-") for word in words)


def settings_for(settings: Settings, values: Values) -> Settings:
    """All but the period, which takes constraints of its own."""
    changes = dict(values)
    PERIODS.parse(changes.pop("period", None))
    if (pitch := changes.pop("pitch", None)) is not None:
        if not 0 < pitch < math.inf:
            raise InputError(f"--pitches {pitch}: give lengths above 0")
        changes |= {"hbt_size": pitch / 2, "hbt_spacing": pitch / 2}
    return replace(settings.for_one_die() if changes.pop("one_die", False) else settings, **changes)
