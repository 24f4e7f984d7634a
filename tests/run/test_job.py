"""Whole runs through job.py, on the smallest designs."""

import gzip
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

from or3d import cli
from or3d.errors import InputError, InternalError
from or3d.formats.contest import read_case
from or3d.model.stage.journal import Journal
from or3d.placer import flow
from or3d.run import job
from or3d.runtime import engine
from or3d.settings import Settings

CASE = Path(__file__).parents[1] / "data/case.txt"
QUICK = Settings(effort="fast", threads=1)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def tiers(folder):
    return dict(line.split() for line in (folder / "partition.txt").read_text().splitlines())


@pytest.fixture(scope="module")
def placed(tmp_path_factory):
    """A result of the case, made with OpenROAD out of reach."""
    folder = tmp_path_factory.mktemp("job") / "out"
    with pytest.MonkeyPatch.context() as patch:
        for name in "load", "require":
            patch.delattr(engine, name)
        assert cli.main(["place", str(CASE), "-o", str(folder), "--effort", "fast", "--threads", "1"]) == 0
    return folder


def test_the_metrics_are_those_of_the_files(placed):
    metrics = json.loads((placed / "metrics.json").read_text())
    assert metrics["files"] == sorted(contents(placed))
    assert job.check(placed) == ([], metrics["hpwl"], metrics["hbts"], metrics["score"])
    assert (metrics["legal"], metrics["score"]) == (True, metrics["hpwl"] + 7 * metrics["hbts"])
    assert metrics["flat_hpwl"] <= metrics["hpwl"] == round(metrics["milestones"][-1]["d2d_hpwl"])
    assert metrics["instances"]["top"] == list(tiers(placed).values()).count("0")
    assert 0 < metrics["utilization"]["top"] <= 0.4
    assert {"read", "write"} < metrics["stage_seconds"].keys()
    assert Settings.from_values(metrics["settings"]) == QUICK


def test_a_case_saved_otherwise_and_kept_in_the_folder_gives_the_same_bytes(placed, tmp_path):
    (folder := tmp_path / "résultat [1]").mkdir()
    saved = gzip.compress(CASE.read_text().replace("\n", "\r\n").replace("Inst", "INST").encode("utf-16"))
    (case := folder / "my case.TXT.gz").write_bytes(saved)
    job.run(case, folder, QUICK, Journal())
    for name in "solution.txt", "partition.txt":
        assert contents(folder)[name] == contents(placed)[name]
    assert case.read_bytes() == saved
    assert not job.check(folder).violations


def test_given_and_pinned_tiers_are_kept(tmp_path):
    (tmp_path / "part.2").write_text("0\n0\n0\n1\n1\n1\n0\n")
    job.run(CASE, tmp_path, replace(QUICK, partition=tmp_path / "part.2"), Journal(), partition_only=True)
    assert "".join(tiers(tmp_path).values()) == "0001110"
    (tmp_path / "pins").write_text("u1 1\nu2 0\nm1 0\nm2 1\n")
    job.run(CASE, tmp_path, replace(QUICK, pin_tiers=tmp_path / "pins"), Journal())
    assert tiers(tmp_path).items() >= {"u1": "1", "u2": "0", "m1": "0", "m2": "1"}.items()


def test_an_illegal_placement_is_never_written(placed, tmp_path, monkeypatch):
    folder = shutil.copytree(placed, tmp_path / "out")
    monkeypatch.setattr(flow, "place", lambda problem, *_: flow.start(problem))
    with pytest.raises(InternalError, match="not legal, so nothing was written"):
        job.run(CASE, folder, QUICK, Journal())
    assert contents(folder) == contents(placed)


def test_macros_that_do_not_fit_a_case_are_named(tmp_path):
    (tmp_path / "c.txt").write_text(CASE.read_text().replace("ram 24 18", "ram 61 4").replace("ram 30 20", "ram 61 5"))
    with pytest.raises(InputError, match="no room for macros m1, m2"):
        job.run(tmp_path / "c.txt", tmp_path / "out", QUICK, Journal())


def test_the_outline_grows_for_a_macro_unless_the_user_fixed_it(demo, tmp_path):
    lef = "MACRO BLOCK\nCLASS BLOCK ;\nSIZE 5.4 BY 5.4 ;\nPIN A\nDIRECTION INPUT ;\nPORT\nLAYER M4 ;\n"
    (tmp_path / "m.lef").write_text(lef + "RECT 0 1 0.1 1.1 ;\nEND\nEND A\nEND BLOCK\nEND LIBRARY\n")
    (design := tmp_path / "d.v").write_text(
        "module d(a);\ninput a;\nwire n;\nDEMO_INV i (.A(a), .Y(n));\nBLOCK big (.A(n));\nendmodule\n"
    )
    settings, journal = replace(QUICK, lef=(demo.lef, tmp_path / "m.lef"), top="d"), Journal()
    job.export(design, tmp_path / "d.txt", settings, journal)
    case = read_case(tmp_path / "d.txt", Settings())
    assert min(case.outline[2:]) >= case.netlist.size.max()
    assert any("macros big: its area was grown" in warning for warning in journal.warnings)
    with pytest.raises(InputError, match=r"no room for macros big: .*--die-area"):
        job.export(design, tmp_path / "d.txt", replace(settings, die_area=(0, 0, 5, 9)), journal)


def test_an_opendb_result_repeats_and_replaces_one_of_another_kind(demo, placed, tmp_path):
    settings = replace(QUICK, lef=(demo.lef,), top="pwm")
    first, second = shutil.copytree(placed, tmp_path / "one"), tmp_path / "two é [$x]"
    metrics = job.run(demo.netlist, first, settings, Journal())
    job.run(demo.netlist, second, settings, Journal(), keep_input=True)
    assert metrics["files"] == sorted(contents(first))
    assert contents(second).keys() - contents(first).keys() == {"input.v"}
    for name in "bottom.def", "top.def", "partition.txt":
        assert contents(first)[name] == contents(second)[name]
    assert not any(b".or3d-work" in content for content in contents(first).values())
    violations, *figures = job.check(second.rename(tmp_path / "moved"))
    assert (violations, figures) == ([], pytest.approx([metrics["hpwl"], metrics["hbts"], metrics["score"]]))


def ends(process):
    """A child that is still starting when its parent is killed notices once it has started. Nobody may reap it."""
    deadline = time.monotonic() + 60
    with suppress(psutil.NoSuchProcess):
        while process.status() != psutil.STATUS_ZOMBIE:
            if time.monotonic() > deadline:
                return False
            time.sleep(0.05)
    return True


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_a_stopped_run_leaves_the_result_and_no_process(demo, placed, tmp_path, stop, status):
    folder = shutil.copytree(placed, tmp_path / "out")
    command = [sys.executable, "-m", "or3d", "place", demo.netlist, "--lef", demo.lef, "--top", "pwm", "-o", folder]
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as run:
        while not (children := run.children()):
            assert not psutil.wait_procs([run], 0.02)[0]
        os.kill(run.pid, stop)
        assert run.communicate()[1] == ("error: interrupted\n" if status > 0 else "")
    assert run.returncode == status
    assert all(map(ends, children))
    assert contents(folder) == contents(placed)
