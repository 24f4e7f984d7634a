"""Liberty's tables and Boolean expressions."""

import numpy as np
import pytest

from or3d.formats.liberty import FALL, RISE, read_cells
from or3d.formats.logic import truth_table

LIBRARY = r"""
library (other) { /* in ns and pF, with the load first */
  time_unit : "1ns" ; capacitive_load_unit (1, pf); default_max_transition : 0.5;
  lu_table_template (t) { variable_1 : total_output_net_capacitance; variable_2 : input_net_transition;
    index_1 ("0.001, 0.003"); index_2 ("0.01, 0.02"); }
  cell (unused) { pin (A) { capacitance : 1; } }
  cell ("inv") {
    leakage_power () { value : 1; }
    bus (A) { capacitance : 0.002; pin (A[1:0]) { rise_capacitance : 0.003; capacitance : 0.002; } }
    pin (Y) { function : "A[0]'"; max_capacitance : 0.04;
      timing () { related_pin : "A[0]"; timing_sense : negative_unate;
        cell_rise (t) { values ("0.1, 0.2", \
                                "0.3, 0.4"); }
        rise_transition (scalar) { values ("0.05"); } }
      timing () { related_pin : "A[1]"; timing_type : setup_rising; } } }
}
"""


def test_tables_come_in_ps_and_ff_with_the_slew_first(tmp_path):
    (path := tmp_path / "other.lib").write_text(LIBRARY)
    ((name, cell),) = read_cells(path, {"inv", "absent"}).items()
    (arc,) = cell.arcs
    assert (name, *arc[:5]) == ("inv", "A[0]", FALL, "Y", RISE, False)
    assert arc.delay.on(np.array([10.0, 30]), np.array([1.0, 2])) == pytest.approx(np.array([[100, 200], [300, 400]]))
    assert arc.slew.on(np.array([7.0]), np.array([9.0])).item() == 50
    assert (cell.pins["A[1]"].capacitance, cell.pins["Y"][1:]) == ((3, 2), (500, 40))
    assert cell.functions == {"Y": "A[0]'"}


def test_a_registers_output_is_what_it_will_hold(demo):
    cell = read_cells(demo.lib, {"DEMO_DFF"})["DEMO_DFF"]
    assert cell.is_register and truth_table(cell.functions["Y"]) == (["D"], [False, True])


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("A B + !C", lambda a, b, c: (a and b) or not c),
        ("(A|B)' * C", lambda a, b, c: not (a or b) and c),
        ("A ^ B & C", lambda a, b, c: (a != b) and c),
        ("!(A&1) + 0 + (B C)", lambda a, b, c: not a or (b and c)),
    ],
)
def test_expressions(text, function):
    assert truth_table(text) == (["A", "B", "C"], [bool(function(n & 1, n >> 1 & 1, n >> 2)) for n in range(8)])


@pytest.mark.parametrize("text", ["A +", "(A", ""])
def test_a_malformed_expression_has_no_table(text):
    assert truth_table(text) is None
