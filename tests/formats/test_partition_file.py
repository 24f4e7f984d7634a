"""Partition files of both forms, and the hypergraph that hMETIS's form answers."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from or3d.errors import InputError
from or3d.formats import hgr
from or3d.formats.contest import read_case
from or3d.formats.partition_file import disagreements, read_partition, read_pins, write_partition
from or3d.model.netlist import BOTTOM, FREE, PORT, TOP
from or3d.settings import Settings

NAMES = ["a", "r\\[0\\]", "top/b", "c", "d", "fixed", "a"]  # the last is an IO pin that is named like an instance
TIERS = [0, 1, 1, 0, 1, 0, 1]
CLEAN = "a 0\nr\\[0\\] 1\ntop/b 1\nc 0\nd 1\nfixed 0\n"


@pytest.fixture
def problem():
    case = read_case(Path(__file__).parents[1] / "data/case.txt", Settings())
    kind, pinned = np.append(case.netlist.kind[:-1], PORT), np.array([FREE] * 5 + [TOP, BOTTOM], np.int8)
    return replace(case, netlist=replace(case.netlist, cell_names=NAMES, kind=kind, pinned_tier=pinned))


def saved(tmp_path, text, encoding="utf-8"):
    (tmp_path / "p.txt").write_bytes(text.encode(encoding))
    return tmp_path / "p.txt"


def test_instances_are_written_and_io_pins_are_not(problem, tmp_path):
    write_partition(problem.netlist, np.array(TIERS), tmp_path / "p.txt")
    assert (tmp_path / "p.txt").read_text() == CLEAN
    assert disagreements(tmp_path / "p.txt", NAMES[:6], np.array(TIERS[:6])) == []
    assert "the die of top/b" in disagreements(tmp_path / "p.txt", NAMES[:6], np.array([0, 1, 0, 0, 1, 0]))[0]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\\", "").replace(" 0", "\tTop").replace("\n", "\r\n\r\n"),
        CLEAN.replace("fixed 0", "a 0"),
        "0\n1\n1\n0\n1\n0\n1\n",
        "0\n1\n1\n0\n1\n0\n0\n",
    ],
    ids=["clean", "typed", "fixed left out", "hMETIS", "hMETIS moved an IO pin"],
)
def test_both_forms_give_the_same_tiers(problem, tmp_path, text):
    assert read_partition(saved(tmp_path, text, "utf-16"), problem.netlist).tolist() == TIERS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n", "is empty"),
        (CLEAN.replace("c 0\nd 1\n", ""), "gives no tier to 2 of the instances, such as 'c'"),
        (CLEAN + "e 1", ":7: the design has no instance 'e'"),
        (CLEAN + "c 1", ":7: an earlier line puts 'c' on the other die"),
        (CLEAN.replace("c 0", "c 2"), ":4: '2' is not a tier"),
        (CLEAN.replace("c 0", "c"), ":4: expected `instance 0|1`"),
        (CLEAN.replace("fixed 0", "fixed 1"), "puts 'fixed' on the bottom die, but it is fixed or pinned on the top"),
        ("0\n" * 6, ":6: the file ends after 6 tiers, but the design's .hgr export has 7"),
        ("0\n" * 8, ":8: one line too many"),
        ("0\n3\n", ":2: '3' is not a tier"),
    ],
)
def test_a_faulty_file_is_refused(problem, tmp_path, text, message):
    with pytest.raises(InputError) as refusal:
        read_partition(saved(tmp_path, text), problem.netlist)
    assert message in str(refusal.value)


def test_pins_may_cover_only_some_instances(problem, tmp_path):
    assert read_pins(saved(tmp_path, "c 1"), problem.netlist).tolist() == [FREE, FREE, FREE, 1, FREE, TOP, BOTTOM]


def test_the_hypergraph_has_each_cell_once_on_a_net(problem, tmp_path):
    weighted = replace(problem, netlist=replace(problem.netlist, net_weight=np.array([1.0, 3, 1, 1, 1])))
    hgr.write_hgr(weighted, tmp_path / "d.hgr")
    lines = (tmp_path / "d.hgr").read_text().splitlines()
    assert lines[:5] == ["4 7 11", "1 1 2", "3 2 3", "1 3 7", "1 1 4 6"]
    weights = np.array(lines[5:], float)
    assert weights == pytest.approx(weights[0] / 32 * np.array([32, 48, 48, 32, 32, 251.16, 251.16]), rel=0.01)
    assert (tmp_path / "d.hgr.fix").read_text().split() == ["-1"] * 5 + ["0", "1"]
