"""Sweeps of a small contest case, in local processes and on a Dask cluster of two workers at 127.0.0.1."""

import json
import os
import shutil
import sys
import threading
import time
from unittest import mock
from xml.etree import ElementTree

import psutil
import pytest
from small_cases import two_rings

from or3d import cli
from or3d.errors import InputError
from or3d.formats.results import store
from or3d.model.stage.journal import Journal
from or3d.run import job
from or3d.run.sweep import trial
from or3d.run.sweep.inputs import fingerprint
from or3d.run.sweep.sweep import sweep
from or3d.runtime.disk import sha256
from or3d.settings import Settings

SETTINGS = Settings(effort="fast")
#: No HBT of pitch 1,000 fits the die, and one die cannot hold every cell: those two trials must fail.
GRID = {"seeds": (0, 1), "pitches": (1000, 4, 6)}
LEGAL = ["pitch-4_seed-0", "pitch-4_seed-1", "pitch-6_seed-0", "pitch-6_seed-1"]


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep") / "rings $1$.txt"
    path.write_text(two_rings(bridges=3))
    return path


@pytest.fixture(scope="module")
def local(case):
    """The folder of a whole sweep."""
    sweep(case, case.parent / "local", SETTINGS, Journal(), **GRID, jobs=1)
    return case.parent / "local"


def record(folder):
    return json.loads((folder / "sweep.json").read_text())


def contents(folder):
    paths = [folder / "sweep.json", folder / "sweep.svg", *folder.glob("trials/*/solution.txt")]
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def trial_processes(parent=None):
    children = psutil.Process(parent).children(recursive=True)
    return [
        child
        for child in children
        if child.status() != "zombie" and "worker import serve;" in " ".join(child.cmdline())
    ]


def test_the_best_legal_trial_is_kept_and_failures_do_not_end_the_sweep(local):
    trials = record(local)["trials"]
    assert [name for name, outcome in trials.items() if outcome["legal"]] == LEGAL
    assert "HBT" in trials["pitch-1000_seed-0"]["message"]
    verdict = job.check(local / "best")
    assert not verdict.violations and verdict.hpwl == min(trials[name]["hpwl"] for name in LEGAL)
    used = json.loads((local / "trials/pitch-6_seed-1/metrics.json").read_text())["settings"]
    assert (used["hbt_size"], used["hbt_spacing"], used["seed"], used["effort"]) == (3, 3, 1, "fast")
    assert {"rings $1$.txt", "pitch-4", "pitch-6", "best"} <= set(
        ElementTree.parse(local / "sweep.svg").getroot().itertext()
    )
    assert sorted(path.name for path in local.iterdir()) == ["best", "sweep.json", "sweep.svg", "trials"]
    assert not trial_processes()


def test_the_files_behind_a_platform_count_as_inputs(tmp_path):
    design, base, own = tmp_path / "a.def", tmp_path / "base.toml", tmp_path / "own.toml"
    design.write_text("DESIGN a ;")
    own.write_text('format_version = 1\nextends = "base.toml"\n')
    prints = []
    for density in (0.6, 0.7):
        base.write_text(f'format_version = 1\nextends = "asap7"\ndensity = {density}\n')
        prints.append(fingerprint(design, Settings(platform=str(own))))
    assert prints[0] != prints[1]


@pytest.mark.parametrize("platform", [None, "asap7", "own.toml"])
def test_a_sweep_of_the_first_release_resumes(tmp_path, monkeypatch, platform):
    monkeypatch.chdir(tmp_path)
    design, own = tmp_path / "a.def", tmp_path / "own.toml"
    design.write_text("DESIGN a ;")
    own.write_text('format_version = 1\nextends = "asap7"\n')
    inputs = {"design": f"sha256:{sha256(design)}"}
    if platform == own.name:
        asap7 = "sha256:396f633f87c8c350ea19e403e328f6e90b988425de19c0beb2fd07724daf1b4c"
        inputs |= {"platform": f"sha256:{sha256(own)}", "platform_library": [asap7]}
    trials = {"seed-0": {"seed": 0, "legal": True, "hpwl": 120.0, "hbts": 36, "score": 120.0}}
    (tmp_path / "trials/seed-0").mkdir(parents=True)
    (tmp_path / "trials/seed-0/metrics.json").touch()
    stored = {"format_version": 1, "design": design.name, "inputs": inputs, "best": "seed-0", "trials": trials}
    (tmp_path / "sweep.json").write_text(json.dumps(stored))
    for _ in range(2):  # the second time from the record as rewritten
        assert sweep(design, tmp_path, Settings(platform=platform), Journal())["trials"] == trials
    with pytest.raises(InputError, match="another platform"):
        sweep(design, tmp_path, Settings(platform="nangate45"), Journal())


def test_an_interrupted_sweep_resumes(case, local, tmp_path):
    def interrupt(event):
        if event.kind == "step":
            raise KeyboardInterrupt

    # A sweep that has two results so far, and is interrupted after one more.
    folder = shutil.copytree(local, tmp_path / "out", symlinks=True)
    for name in LEGAL[:2]:
        shutil.rmtree(folder / "trials" / name)
    with pytest.raises(KeyboardInterrupt):
        sweep(case, folder, SETTINGS, Journal(interrupt), seeds=(0, 1), pitches=(4, 6), jobs=1)
    assert not trial_processes()
    kept = {path: path.stat().st_ino for path in folder.glob("trials/*/solution.txt")}
    assert len(kept) == 3 and not job.check(folder / "best").violations

    options = ["--effort", "fast", "--seeds", "0,1", "--pitches", "1000,4,6", "--jobs", "1"]
    assert cli.main(["sweep", str(case), "-o", str(folder), *options]) == 0
    assert contents(folder) == contents(local)
    assert kept == {path: path.stat().st_ino for path in kept}


@mock.patch.dict(os.environ)  # a LocalCluster leaves its own variables there
def test_dask_gives_the_same_results_though_a_worker_dies(case, local, tmp_path):
    distributed = pytest.importorskip("distributed")
    killed = []

    def kill_a_busy_worker(workers):
        deadline = time.monotonic() + 120
        while not killed and time.monotonic() < deadline:
            if busy := [pid for pid in workers if trial_processes(pid)]:
                killed.extend(trial_processes(busy[0]))
                psutil.Process(busy[0]).kill()
            time.sleep(0.05)

    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    ) as cluster:
        killer = threading.Thread(target=kill_a_busy_worker, args=([nanny.pid for nanny in cluster.workers.values()],))
        killer.start()
        sweep(case, tmp_path / "out", SETTINGS, Journal(), **GRID, scheduler=cluster.scheduler_address)
        killer.join()
        assert not trial_processes()
    assert killed and not any(process.is_running() and process.status() != "zombie" for process in killed)
    assert contents(tmp_path / "out") == contents(local)


def test_a_trial_whose_process_dies_is_tried_again_and_then_fails_alone(case, tmp_path, monkeypatch):
    start, started = trial._start, []

    def start_and_kill(pool):
        started.append(start(pool))
        psutil.Process(started[-1].pid).kill()
        return started[-1]

    monkeypatch.setattr(trial, "_start", start_and_kill)
    with pytest.raises(InputError, match=r"no trial gave a legal result.*process died"):
        sweep(case, tmp_path, SETTINGS, Journal(), seeds=(0, 1), jobs=2)
    assert len(started) == 2 * trial.ATTEMPTS and len(record(tmp_path)["trials"]) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pitches": (0,)}, "--pitches"),
        ({"densities": (2,)}, "--density"),
        ({"seeds": (-1,)}, "--seed"),
        ({"seeds": range(200), "hbt_costs": range(200)}, "at most"),
        ({"jobs": -1}, "--jobs"),
    ],
)
def test_nonsense_is_refused_before_anything_is_written(case, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        sweep(case, tmp_path / "out", SETTINGS, Journal(), **options)
    assert not (tmp_path / "out").exists()


def test_a_missing_extra_is_named(case, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"dask\[distributed\]"):
        sweep(case, tmp_path, SETTINGS, Journal(), scheduler="unused")


def test_a_folder_takes_one_sweep_only(case, local, tmp_path):
    before = contents(local)
    (tmp_path / "other.txt").write_text(two_rings())
    with pytest.raises(InputError, match="another design"):
        sweep(tmp_path / "other.txt", local, SETTINGS, Journal())
    with pytest.raises(InputError, match="another max-hbts"):
        sweep(case, local, Settings(effort="fast", max_hbts=9), Journal())
    with store.locked(local), pytest.raises(InputError, match="another or3d run"):
        sweep(case, local, SETTINGS, Journal())
    assert contents(local) == before


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("sweep.json", '{"format_version": 3}', "newer or3d"),
        ("sweep.json", "[1", "not the record"),
        ("sweep.json", "[]", "not the record"),
        ("best", "the user's", "not from a sweep"),
    ],
)
def test_files_that_are_not_its_own_are_left_alone(case, tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        sweep(case, tmp_path, SETTINGS, Journal())
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, text)]


def test_the_trials_warnings_are_passed_on_once(case, tmp_path):
    journal = Journal()
    sweep(case, tmp_path, SETTINGS, journal, pitches=(4, 6), jobs=1)
    assert len([warning for warning in journal.warnings if "terminal rules are overridden" in warning]) == 1
