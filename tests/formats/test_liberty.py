"""Liberty's files, tables and Boolean expressions."""

import numpy as np
import pytest

from or3d.errors import InputError
from or3d.formats.liberty import FALL, RISE, Liberty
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
    ((name, cell),) = Liberty([path]).cells({"inv", "absent"}).items()
    (arc,) = cell.arcs
    assert (name, *arc[:5]) == ("inv", "A[0]", FALL, "Y", RISE, False)
    assert arc.delay.on(np.array([10.0, 30]), np.array([1.0, 2])) == pytest.approx(np.array([[100, 200], [300, 400]]))
    assert arc.slew.on(np.array([7.0]), np.array([9.0])).item() == 50
    assert (cell.pins["A[1]"].capacitance, cell.pins["Y"][1:3]) == ((3, 2), (500, 40))
    assert cell.functions == {"Y": "A[0]'"}


def test_a_registers_output_is_what_it_will_hold(demo):
    cell = Liberty([demo.lib]).cells({"DEMO_DFF"})["DEMO_DFF"]
    assert cell.is_register and truth_table(cell.functions["Y"]) == (["D"], [False, True])


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("A B + !C", lambda a, b, c: (a and b) or not c),
        ("(A|B)' * C", lambda a, b, c: not (a or b) and c),
        ("A ^ B & C", lambda a, b, c: (a != b) and c),
        pytest.param("(" * 5000 + "!!A" + ")" * 5000 + "B'!C", lambda a, b, c: a and not b and not c, id="deep"),
        ("!(A&1) + 0 + (B C)", lambda a, b, c: not a or (b and c)),
    ],
)
def test_expressions(text, function):
    assert truth_table(text) == (["A", "B", "C"], [bool(function(n & 1, n >> 1 & 1, n >> 2)) for n in range(8)])


@pytest.mark.parametrize("text", ["A +", "(A", "A)", "A) (B", "()", "'A", ""])
def test_a_malformed_expression_has_no_table(text):
    assert truth_table(text) is None


def write(folder, name, body, units='time_unit : "1ps"; capacitive_load_unit (1, ff);'):
    (path := folder / name).write_text(f"library (any) {{ {units}\n{body}\n}}\n")
    return path


def timing(related, delay=1, more=""):
    tables = " ".join(f'{kind} (scalar) {{ values ("{delay}"); }}' for kind in ("cell_rise", "rise_transition"))
    return f"timing () {{ {related}; timing_sense : positive_unate; {more} {tables} }}"


def gate(name, delay=1, function='"A"'):
    output = f"pin (Y) {{ direction : output; function : {function};\n{timing('related_pin : A', delay)} }}"
    return f"cell ({name}) {{ pin (A) {{ direction : input; capacitance : 2; }}\n{output} }}"


def delays(liberty):
    return {name: cell.arcs[0].delay.values.item() for name, cell in liberty.cells(liberty.names()).items()}


def test_the_first_definition_counts_for_us_and_in_the_texts(tmp_path):
    slow = write(tmp_path, "slow.lib", f"{gate('a', 30)} {gate('b', 31)} {gate('b', 32)}")
    fast = write(tmp_path, "fast.lib", f"{gate('a', 10)};\n{gate('c', 11)} scaled_cell (a, hot) {{ }}")
    liberty = Liberty([slow, fast])
    assert delays(liberty) == {"a": 30, "b": 31, "c": 11}
    twice, both = liberty.warnings()
    assert f"{slow} defines b twice" in twice and f"both define a: the first, {slow}, counts" in both
    copies = []
    for path, text in liberty.texts("top_"):
        assert text.count(b"\n") == path.read_bytes().count(b"\n") and b"scaled" not in text
        assert b"\n;" not in text
        copies.append(path.with_suffix(".copy"))
        copies[-1].write_bytes(text)
    assert delays(Liberty(copies[::-1])) == {"top_a": 30, "top_b": 31, "top_c": 11}
    assert Liberty(copies).warnings() == []


def test_a_file_that_is_given_twice_counts_once_and_needs_no_warning(tmp_path):
    liberty = Liberty([write(tmp_path, name, gate('"a"')) for name in ("one.lib", "one.lib", "two.lib")])
    assert [b'cell ("x_a")' in text for _, text in liberty.texts("x_")] == [True, False, False]
    assert liberty.warnings() == []


def test_each_file_has_its_own_units(tmp_path):
    first = write(tmp_path, "ns.lib", gate("a", 2), 'time_unit : "1ns"; capacitive_load_unit (1, pf);')
    second = write(tmp_path, "ps.lib", f'{gate("b", 2)} voltage_unit : "1mV"; nom_voltage : 800;')
    liberty = Liberty([first, second])
    assert delays(liberty) == {"a": 2000, "b": 2} and liberty.voltage(liberty.names()) == 0.8
    assert [cell.pins["A"].capacitance[RISE] for cell in liberty.cells("ab").values()] == [2000, 2]
    (warning,) = liberty.warnings()
    assert "1 ns and 1 pF" in warning and "1 ps and 1 fF" in warning and warning.endswith(f"the first, {first}")


def test_comments_strings_and_continued_lines(tmp_path):
    body = f"""// {gate("gone").replace(chr(10), " ")} " {{
      /* cell (gone) {{ " // */ comment : "see http://a/* }} cell (no) {{ \\" include_file (none);";
      {gate("a", 5, "A & B")} {gate("b", 6, '''FUNC''')}""".replace("FUNC", '\\  \n "A \\\n+ B"')
    liberty = Liberty([path := write(tmp_path, "odd.lib", body.replace("cell (b) {", "cell \\\n (b) \\\n {"))])
    assert delays(liberty) == {"a": 5, "b": 6}
    assert [each.functions for each in liberty.logic("ab").values()] == [{"Y": "A & B"}, {"Y": "A + B"}]
    ((_, text),) = liberty.texts()
    assert text.count(b"\n") == path.read_bytes().count(b"\n") and b"gone" not in text and b"http://a/*" in text


def test_included_files_are_found_beside_their_includer_or_in_the_working_directory(tmp_path, monkeypatch):
    (parts := tmp_path / "lib" / "parts").mkdir(parents=True)
    (parts / "outer.inc").write_text(f'{gate("a", 1)}\ninclude_file ("inner.inc")')
    (parts / "inner.inc").write_text(gate("b", 2) + " // with no end of line")
    (tmp_path / "here.inc").write_text(gate("c", 3))
    monkeypatch.chdir(tmp_path)
    body = "include_file (parts//outer.inc); include_file(here.inc) ; /* include_file (none); */"
    liberty = Liberty([write(parts.parent, "top.lib", body)])
    assert delays(liberty) == {"a": 1, "b": 2, "c": 3}
    assert b"include_file" not in next(liberty.texts())[1]


def test_included_files_cannot_grow_without_end(tmp_path):
    (tmp_path / "0").write_text("a : 1;" * 1000)
    for level in range(1, 40):
        (tmp_path / str(level)).write_text(f"include_file ({level - 1});\n" * 2)
    with pytest.raises(InputError, match="again and again"):
        Liberty([write(tmp_path, "top.lib", "include_file (39);")]).names()


def test_a_bundle_stands_for_its_members(tmp_path):
    bank = f"""cell (bank) {{ ff_bank (IQ, IQN, 2) {{ clocked_on : CK; next_state : D; }} pin (CK) {{ }}
      bundle (D) {{ members (D0, D1); direction : input; capacitance : 2; pin (D1) {{ capacitance : 3; }} }}
      bundle (Q) {{ members ("Q0", "Q1"); direction : output; function : IQN;
        {timing("related_pin : CK", more="timing_type : rising_edge;")} }} }}"""
    gates = f"""cell (gates) {{ bundle (A) {{ members (A0, A1); }} bundle (B) {{ members (B0, B1); }} pin (S) {{ }}
      bundle (Y) {{ members (Y0, Y1); direction : output; function : "A * S";
        {timing("related_pin : A")} {timing("related_bus_pins : B")}
        pin (Y1) {{ function : "A + S"; {timing("related_pin : S")} }} }} }}"""
    liberty = Liberty([write(tmp_path, "bundles.lib", bank + gates)])
    bank, gates = liberty.cells(["bank", "gates"]).values()
    assert [(arc.source, arc.target, arc.is_launch) for arc in bank.arcs] == [("CK", "Q0", True), ("CK", "Q1", True)]
    assert (bank.pins["D0"].capacitance, bank.pins["D1"].capacitance) == ((2, 2), (3, 3))
    assert bank.is_register and truth_table(bank.functions["Q1"]) == (["D1"], [True, False])
    assert sorted(arc.source + arc.target for arc in gates.arcs) == [
        "A0Y0",
        "A1Y1",
        "B0Y0",
        "B0Y1",
        "B1Y0",
        "B1Y1",
        "SY1",
    ]
    assert gates.functions == liberty.logic(["gates"])["gates"].functions == {"Y0": "A0 * S", "Y1": "A1 + S"}


def test_buses_have_an_order_and_are_related_bit_by_bit(tmp_path):
    body = f"""type (up) {{ bit_from : 0; bit_to : 1; }} cell (m) {{ type (down) {{ bit_from : 1; bit_to : 0; }}
      bus (A) {{ bus_type : up; }} bus (Y) {{ bus_type : "down"; {timing("related_pin : A")} }} }}"""
    liberty = Liberty([write(tmp_path, "buses.lib", body)])
    assert liberty.bus_orders() == {("m", "A"): True, ("m", "Y"): False}
    assert {(arc.source, arc.target) for arc in liberty.cells("m")["m"].arcs} == {("A[0]", "Y[1]"), ("A[1]", "Y[0]")}


BUS = "type (t) {{ bit_from : {}; bit_to : 0; }} cell (m) {{ {} }}"
BROKEN = {
    "includes itself": "include_file (bad.lib);",
    "includes none.inc, which is neither": "include_file (none.inc);",
    "truncated": "cell (a) {",
    "bad.lib:3: a string has no end": '\na : "b;\nc : "d";',
    "more than 128 deep": "a () {" * 2000 + "}" * 2000,
    r"pin T\[0:999999999\] has more": "cell (a) { pin (T[0:999999999]) { } }",
    "pin T<9+ has more": f"cell (a) {{ pin (T<{'9' * 5000}:{'9' * 5000}>) {{ }} }}",
    "bus b of m has more": BUS.format(999999999, "bus (b) { bus_type : t; }"),
    "bus b of m are out of range": BUS.format("nan", "bus (b) { bus_type : t; }"),
    "2,400,040 bits": BUS.format(60000, "".join(f"bus (b{k}) {{ bus_type : t; }}" for k in range(40))),
    "table of a/Y is out of range": gate("a", "1e30"),
    "table of b/Y is out of range, or not a number": gate("b", "nan"),
    "capacitance of a/A": gate("a").replace(": 2", ": inf"),
    "limit of a/A": gate("a") + "default_max_transition : nan;",
    "nominal voltage": "nom_voltage : 1e999;",
    "voltage_unit": 'voltage_unit : "0V";',
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_broken_or_boundless_file_is_refused(tmp_path, message):
    liberty = Liberty([write(tmp_path, "bad.lib", BROKEN[message])])
    with pytest.raises(InputError, match=message):
        liberty.cells(liberty.names()), liberty.voltage()
