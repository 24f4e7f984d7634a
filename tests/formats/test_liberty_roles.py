"""Cells that only look like plain gates, and what Liberty says of leakage."""

import re

import numpy as np
import pytest

from or3d.formats.liberty import Liberty
from or3d.formats.liberty.delay_cells import with_delay_cells
from or3d.runtime import paths

DEMO = paths.bundled("examples", "demo", "demo.lib").read_text()


def library(folder, cell, text):
    """The demo's, with more at the start of one cell."""
    (folder / "t.lib").write_text(DEMO.replace(f"cell ({cell}) {{", f"cell ({cell}) {{ {text}"))
    return Liberty([folder / "t.lib"])


def roles(liberty):
    logic = with_delay_cells(liberty.logic(liberty.names()), liberty)
    return {name: own.special for name, own in logic.items() if own.special}


@pytest.mark.parametrize(
    ("cell", "text", "role"),
    [
        ("DEMO_BUF", "is_level_shifter : true;", "a level shifter"),
        ("DEMO_AND2", 'is_isolation_cell : "true";', "an isolation cell"),
        ("DEMO_INV", "always_on : true;", "always on"),
        ("DEMO_INV", "pg_pin (VDDB) { pg_type : backup_power; }", "always on"),
        ("DEMO_DFF", "user_function_class : sync;", "of a function class of its own"),
        ("DEMO_DFF", "retention_cell : slave;", "a retention register"),
        ("DEMO_BUF", 'cell_footprint : "DLY1";', "a delay cell"),
        ("DEMO_NAND2", "dont_touch : true;", "dont-touch in Liberty"),
        ("DEMO_NAND2", "dont_touch : false; always_on : false;", None),
        ("DEMO_TIEHI", "dont_touch : true;", None),
    ],
)
def test_a_special_cell_is_known_by_its_attributes(tmp_path, cell, text, role):
    assert roles(library(tmp_path, cell, text)) == ({cell: role} if role else {})


def test_a_buffer_that_is_far_slower_than_the_others_is_a_delay_cell(tmp_path):
    start, end = DEMO.index("cell (DEMO_BUF)"), DEMO.index("cell (DEMO_NAND2)")
    slow = re.sub(
        r"values \([^)]*\)", lambda t: re.sub(r"[\d.]+", lambda n: f"{5 * float(n[0])}", t[0]), DEMO[start:end]
    )
    (tmp_path / "t.lib").write_text(DEMO[:start] + slow + DEMO[start:])
    assert roles(Liberty([tmp_path / "t.lib"])) == {"DEMO_BUF": "a delay cell"}


def test_leakage_is_summed_over_the_supplies_and_then_averaged_over_the_states(tmp_path):
    groups = "".join(
        f'leakage_power () {{ when : "{when}"; related_pg_pin : {pin}; value : {value}; }}'
        for when, pin, value in (("A", "VDD", 30), ("A", "VSS", 0), ("!A", "VDD", 10), ("!A", "VSS", 0))
    )
    (tmp_path / "t.lib").write_text(re.sub(r"cell_leakage_power : \d+;", groups, DEMO))
    found = Liberty([tmp_path / "t.lib"]).powers({"DEMO_INV"}, np.array([10.0, 20.0]), {"DEMO_INV": 1.0})
    assert found["DEMO_INV"].leakage_mw == pytest.approx(20e-9)
