"""The contest formats: cases, solutions, scores and the export."""

import gzip
import random
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from or3d.errors import InputError
from or3d.formats.contest import read_case, write_solution
from or3d.formats.contest_export import write_case
from or3d.formats.contest_score import judge, read_solution
from or3d.model.lengths import net_lengths
from or3d.model.netlist import MACRO, PORT, STANDARD
from or3d.settings import Settings

DATA = Path(__file__).parents[1] / "data"
CASE, SOLUTION = (DATA / "case.txt").read_text(), (DATA / "solution.txt").read_text()
# By hand. n1: 2 + 1. n2: 0 + 11 on top, 4 + 6 below. n3: 12 + 13. n4: 21 + 27 on top, 2 + 11 below. n5: 0.
HPWL = 3 + 21 + 25 + 61


@pytest.fixture
def load(tmp_path):
    def load(text=CASE, **settings):
        (tmp_path / "c.txt").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_case(tmp_path / "c.txt", Settings(**settings))

    return load


@pytest.fixture
def verdict(tmp_path, load):
    def verdict(solution=SOLUTION, case=CASE):
        (tmp_path / "s.txt").write_text(solution)
        return judge(load(case), tmp_path / "s.txt")

    return verdict


def edited(text, old, new):
    assert old in text
    return text.replace(old, new, 1)


def as_2022(text):
    return re.sub(r"(?<=LibCell) [YN]|TerminalCost.*| R\d+", "", text)


def test_a_case_is_read_with_both_technologies(load):
    case = load()
    netlist = case.netlist
    assert netlist.cell_names == ["u1", "u2", "core/u3", "u4", "u5", "m1", "m2"]
    assert netlist.kind.tolist() == [STANDARD] * 5 + [MACRO] * 2
    assert netlist.size[:, 1].tolist() == [[9, 8], [12, 12]]
    assert netlist.degree.tolist() == [2, 3, 2, 3, 1]
    assert netlist.pin_cell[2:5].tolist() == [1, 2, 2]
    assert netlist.pin_offset[:, 4].tolist() == [[3, 6], [5, 9]]
    assert [die.max_area for die in case.dies] == [1152, 1296]
    assert case.dies[1].rows[:, 2].tolist() == [0, 12, 24, 36]
    assert (case.bond.size, case.bond.spacing, case.bond.score_cost) == ((4, 4), 3, 7)


def test_settings_are_in_contest_units(load):
    case = load(hbt_size=6, hbt_spacing=0, hbt_cost=2.5, max_hbts=3, macro_halo=2, density=0.9)
    assert (case.bond.size, case.bond.spacing, case.bond.cost, case.hbt_limit) == ((6, 6), 0, 2.5, 3)
    assert (case.halo, case.density) == (2, 0.9)
    with pytest.raises(InputError, match=r"--hbt-size 0\.5: .* whole number of contest units"):
        load(hbt_size=0.5)


@pytest.mark.parametrize(
    "text",
    [
        "\n\n".join(reversed(CASE.split("\n\n"))),
        re.sub(r"(?m)^\w+", lambda word: word[0].upper(), CASE).replace("LIBCELL Y", "libcell y"),
        gzip.compress(CASE.replace(" ", "\t").replace("\n", " \r\n\r\n").encode("utf-16")),
    ],
    ids=["sections reversed", "letter case", "windows"],
)
def test_other_spellings_give_the_same_score(verdict, text):
    assert verdict(case=text) == ([], HPWL, 2, HPWL + 2 * 7)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("NumInstances 7", "NumInstances 8", ":45: expected `Inst name cell`, found 'NumNets'"),
        ("NumInstances 7", "NumInstances 6", ":43: this Inst is one more than the count"),
        ("Net n1 2", "Net n1 3", ":49: expected `Pin instance/pin`, found 'Net'"),
        ("NumNets 5", "NumNets 6", ":61: the file ends where `Net name pins` is due"),
        ("Inst u4 inv", "Inst u4 xor", ":40: technology 'fine' has no LibCell 'xor'"),
        ("Inst u4 inv", "Inst u1 inv", ":40: instance 'u1' is defined twice"),
        ("Inst u4 inv", "Inst #4 inv", ":40: '#4' would read as a comment"),
        ("Pin u2/a", "Pin u9/a", ":48: there is no instance 'u9'"),
        ("Pin u2/a", "Pin u2/z", ":48: LibCell 'nand' has no pin 'z' on the top die"),
        ("Pin b 5 9", "Pin c 5 9", ":52: LibCell 'nand' has no pin 'b' on the bottom die"),
        ("Pin u2/a", "Pin u2", ":48: expected `Pin instance/pin`"),
        ("Net n2", "Net n1", ":49: net 'n1' is defined twice"),
        ("LibCell Y ram 30", "LibCell N ram 30", ":42: LibCell 'ram' is a macro on one die only"),
        ("inv 6 8", "inv 0 8", ":3: '0' is out of range"),
        ("inv 6 8", "inv 6.5 8", ":3: '6.5' is not a whole number"),
        ("inv 6 8", f"inv {'9' * 5000} 8", ":3: '9999.* is out of range"),
        ("TopDieTech fine", "TopDieTech finer", ":30: there is no technology 'finer'"),
        ("DieSize 0 0 60 48", "DieSize 0 0 0 48", ":25: the die has no area"),
        ("DieSize 0 0 60 48", "DieSize 0 0 60", ":25: expected `DieSize x0 y0 x1 y1`"),
        ("TopDieMaxUtil 40", "TopDieMaxUtil 140", ":26: '140' is out of range"),
        ("TopDieRows 0 0 60 8 6", "TopDieRows 0 90 60 8 6", ":28: no row lies inside the die"),
        ("TopDieRows 0 0 60 8 6", "TopDieRows 0 0 60 0 6", ":28: the rows' length, height and count"),
        ("TerminalSpacing 3\n", "", ":60: the file ends without TerminalSpacing"),
        ("TerminalCost 7", "TerminalSize 2 2", ":34: TerminalSize was already given on line 32"),
        ("TerminalCost 7", "Cost 7", ":34: 'Cost' is not a keyword"),
        ("NumInstances 7", "NumInstances 99999999999", ":36: 99,999,999,999 cells are more than"),
        ("Net n1 2", "Net n1 99999999999", ":46: 99,999,999,999 pins are more than"),
        ("60 8 6", "60 8 999999999", ":28: 999,999,999 rows are more than"),
    ],
    ids=lambda value: value[:24],
)
def test_a_faulty_case_is_refused_with_its_line(load, old, new, message):
    with pytest.raises(InputError, match=r"c\.txt" + message):
        load(edited(CASE, old, new))


def test_a_case_or_solution_cut_at_any_line_is_refused(load, verdict):
    for text, read in (CASE, load), (SOLUTION, verdict):
        lines = text.splitlines()
        for kept in range(len(lines)):
            with pytest.raises(InputError, match=r"truncated|empty"):
                read("\n".join(lines[:kept]))


def test_a_case_may_have_no_cells(verdict):
    case = CASE[: CASE.index("NumInstances")] + "NumInstances 0\nNumNets 0"
    assert verdict("TopDiePlacement 0\nBottomDiePlacement 0\nNumTerminals 0", case) == ([], 0, 0, 0)


@pytest.mark.parametrize("year", [lambda text: text, as_2022], ids=["2023", "2022"])
def test_a_solution_is_written_in_the_form_of_its_year(load, tmp_path, year):
    case = load(year(CASE))
    (tmp_path / "in.txt").write_text(year(SOLUTION))
    write_solution(case, read_solution(case, tmp_path / "in.txt")[0], tmp_path / "out.txt")
    assert (tmp_path / "out.txt").read_text() == year(SOLUTION)


@pytest.mark.parametrize(
    ("old", "new", "violation"),
    [
        ("Inst u5", "Inst u1", "instance 'u1' is listed twice"),
        ("Inst u5", "Inst u9", "u5 is on neither die"),
        ("Terminal n2", "Terminal n9", "net 'n9' is not in the case"),
        ("Terminal n2", "Terminal n1", "n2 is cut but has no HBT"),
        ("u5 54 40 R0", "u5 54 40 R180", "u5 has an orientation that it may not take"),
    ],
)
def test_a_wrong_listing_is_a_violation(verdict, old, new, violation):
    assert any(violation in found for found in verdict(edited(SOLUTION, old, new)).violations)


def test_a_terminal_on_an_uncut_net_is_legal_and_counts(verdict):
    solution = edited(SOLUTION, "NumTerminals 2", "NumTerminals 3\nTerminal n5 50 40")
    assert verdict(solution) == ([], HPWL + 9 + 3, 3, HPWL + 12 + 3 * 7)


def test_verdicts_agree_with_the_independent_scorer(shared, tmp_path, verdict):
    scorer = {"__name__": "scorer"}
    exec((shared / "tools/score_contest.py").read_text(), scorer)
    choose, outcomes = random.Random(0), set()
    for _ in range(200):
        lines = [line.split() for line in SOLUTION.splitlines()]
        words = choose.choice([line for line in lines if len(line) > 2])
        words[choose.choice([2, 3])] = str(choose.randrange(-2, 60))
        words[4:] = [choose.choice([turn, turn, "R180", "R270"]) for turn in words[4:]]
        case = edited(CASE, "TerminalSize 4 4", f"TerminalSize {choose.choice([4, 5, 9])} 5")
        ours = verdict("\n".join(map(" ".join, lines)), case)
        theirs = scorer["score"](tmp_path / "c.txt", tmp_path / "s.txt")
        assert (not ours.violations, ours.score) == (theirs["legal"], theirs["score"])
        outcomes.add(theirs["legal"])
    assert outcomes == {True, False}


def test_the_export_keeps_every_length(load, tmp_path):
    case = load()
    write_case(case, tmp_path / "out.txt")
    again, placement = read_case(tmp_path / "out.txt", Settings()), read_solution(case, DATA / "solution.txt")[0]
    assert again.bond == case.bond
    assert [die.max_area for die in again.dies] == [die.max_area for die in case.dies]
    assert all((a.rows == b.rows).all() for a, b in zip(again.dies, case.dies, strict=True))
    assert (again.netlist.kind == case.netlist.kind).all()
    lengths = net_lengths(again.netlist, replace(placement, hbt_xy=placement.hbt_xy[:4]))  # n5 has one pin
    assert lengths.tolist() == [3, 21, 25, 61]
    assert "C3 core/u3\n" in (tmp_path / "out.txt.names").read_text()


def test_the_export_drops_io_pins(load, tmp_path):
    case = load()
    kind = np.where(np.arange(7) == 0, PORT, case.netlist.kind)
    write_case(replace(case, netlist=replace(case.netlist, kind=kind)), tmp_path / "out.txt")
    netlist = read_case(tmp_path / "out.txt", Settings()).netlist
    assert (netlist.cells, netlist.pin_cell.tolist()) == (6, [0, 1, 1, 1, 5, 4, 2])
