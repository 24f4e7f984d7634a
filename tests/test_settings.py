"""Settings check themselves, and the flags and the reference page follow their declarations."""

import json
import os
import re
from pathlib import Path

import pytest

from or3d import cli
from or3d.errors import InputError
from or3d.settings import OPTIONS, Settings, reference_table

PAGE = Path(__file__).parents[1] / "docs/settings.md"


def test_text_is_converted():
    given = {"--lef": "a b.lef", "die-area": "0 0 3,4.5", "seed": "7", "effort": "HIGH", "keep_outline": "false"}
    assert Settings.from_values(given) == Settings(
        lef=(Path("a b.lef"),), die_area=(0.0, 0.0, 3.0, 4.5), seed=7, effort="high"
    )


def test_values_survive_json():
    settings = Settings(lef=["a", "b"], sdc="c", die_area=(0, 0, 1, 1), skip=["fm"], hbt_size=0.5).absolute()
    assert settings.files() == [Path.cwd() / name for name in "abc"]
    assert Settings.from_values(json.loads(json.dumps(settings.values()))) == settings


@pytest.mark.parametrize("option", [option for option in OPTIONS if option.kind in (int, float)], ids=lambda o: o.name)
def test_every_number_refuses_nonsense(option):
    for value in "nan", "inf", "-inf", float("nan"), "1e400", 10**400, "", "1,5", "x", -1e9, True, [], object():
        with pytest.raises(InputError, match=option.flag):
            Settings(**{option.name: [value] * option.count if option.count > 1 else value})


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"density": 75}, "--density 75: give a number from 0.01 up to 1"),
        ({"hbt_size": 0}, "--hbt-size 0: give a number above 0"),
        ({"seed": 1.5}, "--seed 1.5: give a whole number"),
        ({"effort": "max"}, "--effort max: choose from fast, normal, high"),
        ({"skip": ["fm", "all"]}, "--skip all: choose from"),
        ({"sdc": ""}, "--sdc '': give a file"),
        ({"keep_outline": "perhaps"}, "give true or false"),
        ({"die_area": "0 0 5"}, "--die-area takes 4 numbers"),
        ({"die_area": "5 0 5 5"}, "--die-area has no area"),
        ({"die_area": "0 0 5 5", "keep_outline": True}, "give one of them"),
        ({"densty": 1}, "there is no setting 'densty'"),
    ],
)
def test_a_refusal_names_the_flag_and_what_it_takes(values, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Settings.from_values(values)


def test_flags_left_out_give_the_defaults():
    values = cli.place.make_context("place", ["design.def", "-o", "out"]).params
    assert Settings(**{option.name: values[option.name] for option in OPTIONS}) == Settings()


def test_the_reference_page_is_current():
    page = PAGE.read_text()
    current = re.sub(r"(?m)^\| flag \|.*\n(\|.*\n)*", lambda _: reference_table(), page, count=1)
    if os.environ.get("OR3D_UPDATE_DOCS"):
        PAGE.write_text(page := current)
    assert reference_table() in page, "refresh it with: OR3D_UPDATE_DOCS=1 pytest tests/test_settings.py"
