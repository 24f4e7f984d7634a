"""The command: refusals, statuses, progress, and results of earlier releases. Whole runs are in test_job.py."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from or3d import cli
from or3d.errors import InternalError
from or3d.formats.results.record import read_metrics, summary
from or3d.run import progress
from or3d.run.status import TRACEBACK_VARIABLE
from or3d.settings import Settings

DATA = Path(__file__).parent / "data"
#: Written by the first release. Never write them again: every later release must open them as they are.
STORED = DATA / "result_v1"


@pytest.fixture
def or3d(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds case.txt and solution.txt, and gives (status, output, errors)."""
    monkeypatch.chdir(tmp_path)
    for name in "case.txt", "solution.txt":
        shutil.copy(DATA / name, name)
    return lambda line: (cli.main(line.split()), *capsys.readouterr())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plaec", "No such command"),
        ("place case.txt", "Missing option '-o'"),
        ("place case.txt -o out --densty 1", "No such option"),
        ("place case.txt -o out --density nan", "--density nan: give a number"),
        ("place case.txt -o out --hbt-cost inf", "--hbt-cost inf: give a number"),
        ("place case.txt -o out --die-area 0 0 50000 50000", "--die-area has 2,500 mm²"),
        ("place case.txt -o out --threads -1", "--threads -1: give a whole number"),
        ("place case.txt -o out --device cuda:99", "--device cuda:99 is not available"),
        ("place case.txt -o out --device abacus", "--device abacus is not available"),
        ("place case.txt -o out --device meta", "--device meta is not available"),
        ("place absent.def -o out", "cannot read absent.def: No such file"),
        ("place case.txt -o out --lef absent.lef", "cannot read absent.lef"),
        ("place . -o out", "is a folder"),
        (f"place {DATA.parent / 'conftest.py'} -o out", "cannot tell what"),
        ("place solution.txt -o out", "solution.txt:1: 'TopDiePlacement' is not a keyword"),
        ("place case.txt -o solution.txt", "solution.txt is a file"),
        ("place case.txt -o solution.txt/out", "cannot write to solution.txt/out"),
        (f"place case.txt -o {'x' * 300}", "File name too long"),
        (f"place case.txt -o out --platform {'x' * 300} --hbt-size 0.5", "whole number of contest units"),
        ("place case.txt -o .", "solution.txt is in the way"),
        ("place solution.txt -o .", "the input solution.txt would be replaced"),
        ("partition case.txt -o out --partition solution.txt", "solution.txt:1: '4' is not a tier"),
        ("partition case.txt -o out --pin-tiers case.txt", "case.txt:1: '2' is not a tier"),
        ("check out", "there is no folder out"),
        ("check .", "it has no metrics.json"),
        ("check case.txt", "a contest case and then its solution"),
        ("check case.txt case.txt", "case.txt:1: expected `TopDiePlacement count`"),
        (f"evaluate {STORED / 'contest'}", "no layers to route"),
        ("finish in -o out --hold-margin 1e300", "--hold-margin 1e300: give a number from -1000000 up to"),
        ("finish in -o out --setup-margin 5ps", "--setup-margin 5ps: give a number"),
        ("sweep case.txt -o out --seeds 1,x", "--seeds x: give a whole number"),
        ("export case.txt -o out.csv", "cannot tell what to write"),
        ("export case.txt -o ./case.txt", "the input case.txt would be replaced"),
        ("path nothing", "or3d has no file nothing"),
    ],
    ids=lambda text: text[:50],
)
def test_bad_input_gets_one_line_and_status_2_and_changes_nothing(or3d, line, message):
    status, _, errors = or3d(line)
    assert (status, errors.count("\n")) == (2, 1)
    assert errors.startswith("error: ")
    assert message in errors
    assert {path.name: path.read_bytes() for path in Path().iterdir()} == {
        name: (DATA / name).read_bytes() for name in ("case.txt", "solution.txt")
    }


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (InternalError("a cell got lost"), 1, "a cell got lost (this is a fault of or3d's"),
        (ValueError("two\nlines"), 1, "ValueError at test_cli.py:"),
        (MemoryError(), 2, "out of memory"),
        (OSError(errno.ENOSPC, "No space left on device", "x"), 2, "cannot write x: No space"),
        (signal.SIGINT, 130, "interrupted"),
        (signal.SIGTERM, 143, "interrupted"),
    ],
)
def test_no_failure_shows_a_traceback(capsys, monkeypatch, error, status, message):
    def fail():
        if isinstance(error, BaseException):
            raise error
        try:
            signal.raise_signal(error)
        except KeyboardInterrupt:
            raise SystemError("as a kernel reports it") from None

    monkeypatch.delenv(TRACEBACK_VARIABLE, raising=False)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    try:
        assert cli.guarded(fail) == status
    finally:
        signal.signal(signal.SIGINT, before)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_check_scores_a_solution_and_lists_its_violations(or3d):
    status, output, _ = or3d("check case.txt solution.txt --json")
    assert (status, json.loads(output)) == (0, {"legal": True, "violations": [], "hpwl": 110, "hbts": 2, "score": 124})
    Path("solution.txt").write_text(Path("solution.txt").read_text().replace("u2 6 0", "u2 5 0"))
    status, output, errors = or3d("check case.txt solution.txt")
    assert status == 2
    assert "u1 overlaps u2 on the top die" in output
    assert errors.startswith("error: solution.txt is not legal")


def test_export_path_and_version(or3d):
    assert or3d("export case.txt -o to/case.hgr")[0] == 0
    assert Path("to/case.hgr").read_text().startswith("4 7 11\n")
    assert sorted(path.name for path in Path("to").iterdir()) == ["case.hgr", "case.hgr.fix"]
    assert Path(or3d("path tcl/or3d.tcl")[1].strip()).is_file()
    assert or3d("--version")[1].startswith("or3d 0.")


@pytest.mark.parametrize("kind", ["contest", "opendb"])
def test_a_result_of_format_1_still_opens(or3d, openroad_ready, kind):
    shutil.copytree(STORED / "contest", "contest")
    with tarfile.open(STORED / "opendb.tar.xz") as archive:
        archive.extractall(filter="data")
    metrics = read_metrics(Path(kind))
    status, output, _ = or3d(f"check {kind} --json")
    verdict = json.loads(output)
    assert (status, metrics["format_version"], verdict["hbts"]) == (0, 1, metrics["hbts"])
    assert (verdict["hpwl"], verdict["score"]) == pytest.approx((metrics["hpwl"], metrics["score"]))
    assert Settings.from_values(metrics["settings"]).effort == "fast"
    assert metrics["design"] in summary(metrics)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("metrics.json", '"format_version": 1', '"format_version": 99', "upgrade or3d"),
        ("metrics.json", "{", "", "metrics.json is damaged"),
        # The next three were found by fuzz_parsers.py.
        ("metrics.json", '"score"', '"scor"', "metrics.json is damaged"),
        ("metrics.json", '"stage_seconds": {', '"stage_seconds": {"x": null,', "metrics.json is damaged"),
        ("metrics.json", '"hbt_limit":', '"hbt_limit": [], "x":', "metrics.json is damaged"),
        ("metrics.json", '"report.html"', '"gone.html"', "it lacks gone.html"),
        ("partition.txt", "u1 ", "#", "partition.txt and the placement differ on the die of u1"),
        ("solution.txt", "Inst u1 ", "Inst u1 99", "u1 is outside the core"),
    ],
)
def test_check_refuses_a_changed_result(or3d, name, old, new, message):
    path = shutil.copytree(STORED / "contest", Path("out")) / name
    path.write_text(path.read_text().replace(old, new, 1))
    status, _, errors = or3d("check out")
    assert status == 2
    assert message in errors


def test_a_log_gets_few_lines():
    lines, now = [], 0.0
    journal = progress.log_lines(lines.append, lambda: now)
    with journal.stage("fm"):
        for step in range(1, 49):
            now = step * progress.LOG_SECONDS / 20
            journal.step(step / 50, gain=step)
        journal.warn("odd")
    assert lines[:4] == ["[fm] started", "[fm] 40% gain 20", "[fm] 80% gain 40", "warning: odd"]
    assert [line[:12] for line in lines[4:]] == ["[fm] done in"]


SHOW = """
from or3d.run import progress
with progress.display() as journal, journal.stage("legalise"):
    journal.step(0.5, overflow=0.25)
    journal.warn("[/bold] r\\xe9g[0]")
"""


def test_a_terminal_gets_a_bar_and_names_stay_text():
    near, far = os.openpty()
    subprocess.run([sys.executable, "-c", SHOW], stdout=far, env={"TERM": "xterm", "PYTHONUTF8": "1"}, check=True)
    os.close(far)
    shown = b""
    with pytest.raises(OSError, match="Input/output"), os.fdopen(near, "rb", buffering=0) as terminal:
        while True:
            shown += terminal.read(4096)
    assert "━" in shown.decode()
    assert "warning: [/bold] rég[0]" in shown.decode()


def test_a_run_outlives_a_closed_pipe_and_an_ascii_locale():
    reading, writing = os.pipe()
    os.close(reading)
    environment = {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([sys.executable, "-c", SHOW], stdout=writing, stderr=subprocess.PIPE, env=environment)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize(
    "line",
    [
        "t.v --lef a.lef b.tlef --lib a.lib b.lib.gz -o out",
        "--lef a.lef b.tlef t.v --lib a.lib b.lib.gz -o out",
        "-o out --lib a.lib b.lib.gz --lef=a.lef b.tlef t.v",
        "--lef a.lef t.v b.tlef --die-area 0 0 9 9 --lib a.lib --lib b.lib.gz -oout",
        "--lef a.lef b.tlef --keep-outline t.v --lib *.lib* -o out",
        "-o out --lef *lef --lib a.lib b.lib.gz -- t.v",
    ],
)
def test_a_library_flag_takes_all_the_files_of_a_glob(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a.lef", "b.tlef", "a.lib", "b.lib.gz"):
        (tmp_path / name).touch()
    found = cli.place.make_context("place", line.split()).params
    assert (str(found["design"]), found["lef"], found["lib"]) == ("t.v", ("a.lef", "b.tlef"), ("a.lib", "b.lib.gz"))


def test_a_glob_is_not_taken_for_the_design(capsys):
    assert cli.main(["place", "--lef", "a.lef", "b.lef", "-o", "out"]) == 2
    assert "DESIGN" in capsys.readouterr().err
    assert str(cli.evaluate.make_context("evaluate", ["--lib", "a.lib", "b.lib", "out"]).params["folder"]) == "out"
