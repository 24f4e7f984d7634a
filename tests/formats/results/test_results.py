"""A result folder is whole, or as it was."""

import errno
import json
import os
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from or3d.errors import InputError, InternalError
from or3d.formats.results import store


def result(**files):
    metrics = {"format_version": 1, "or3d_version": "0", "kind": "contest", "settings": {}, "files": list(files)}
    return files | {"metrics.json": json.dumps(metrics)}


EVALUATED = {"evaluation.json": json.dumps({"format_version": 1, "3d": {"routed_length_um": 1.0}})}
OLD, NEW = result(both="old", stale="old") | EVALUATED, result(both="new", fresh="new")
FOREIGN = {"notes.txt": "mine", "logs/run.log": "mine too"}


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def contents(folder):
    """What a reader finds."""
    paths = [path for path in folder.rglob("*") if path.is_file() and store.WORK not in path.parts]
    return {str(path.relative_to(folder)): path.read_text() for path in paths}


def tidy(folder):
    return not any(path.is_symlink() or path.name.startswith(".") for path in folder.iterdir())


def commit(folder, files=NEW, inputs=()):
    with store.locked(folder), store.staged(folder, inputs) as new:
        fill(new, files)


def test_ours_are_replaced_and_the_user_s_are_left(tmp_path, monkeypatch):
    monkeypatch.chdir(fill(tmp_path, OLD | FOREIGN))
    commit(Path())
    assert contents(tmp_path) == NEW | FOREIGN
    assert tidy(Path())


@pytest.mark.parametrize("text", ["mine", "[]", '{"format_version": 1, "3d": "mine"}'])
def test_the_user_s_own_evaluation_is_in_the_way(tmp_path, text):
    before = contents(fill(tmp_path, OLD | {"evaluation.json": text}))
    for replace in (commit, store.refuse_foreign_evaluation):
        with pytest.raises(InputError, match=r"evaluation\.json is in the way"):
            replace(tmp_path)
    assert contents(tmp_path) == before


def test_a_file_system_without_links_still_gets_the_result(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "no links here")

    monkeypatch.setattr(Path, "symlink_to", refuse)
    commit(fill(tmp_path, OLD | FOREIGN))
    assert contents(tmp_path) == NEW | FOREIGN
    assert tidy(tmp_path)


@pytest.mark.parametrize(("stop", "old"), [(signal.SIGKILL, OLD), (signal.SIGKILL, {}), (signal.SIGINT, OLD)])
def test_a_signal_at_any_point_leaves_the_old_result_or_the_new(tmp_path, stop, old):
    folders = fill(tmp_path / "old", old | FOREIGN), fill(tmp_path / "new", NEW), tmp_path / "runs"
    script = Path(__file__).with_name("interrupted_commit.py")
    subprocess.run([sys.executable, script, *folders, str(int(stop))], check=True)
    runs = sorted(folders[2].iterdir())
    found = [contents(folder) for folder in runs]
    before = found.count(old | FOREIGN)
    assert 10 < before < len(found) - 10
    assert found == [old | FOREIGN] * before + [NEW | FOREIGN] * (len(found) - before)
    for folder, files in zip(runs, found, strict=True):
        with store.locked(folder):
            assert contents(folder) == files
            assert tidy(folder)


def test_a_failed_run_leaves_no_folder_behind(tmp_path):
    with pytest.raises(InternalError), store.locked(tmp_path / "a/b"), store.staged(tmp_path / "a/b") as new:
        fill(new, NEW)
        raise InternalError
    assert not list(tmp_path.iterdir())


@contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("noticed_by", ["the writer", "the check", "nobody"])
def test_lack_of_room_is_named_and_costs_nothing(tmp_path, noticed_by):
    fill(tmp_path, OLD)
    with (
        pytest.raises(InputError, match=r"cannot write to .*make room"),
        files_of_at_most(4096),
        store.locked(tmp_path),
        store.staged(tmp_path) as new,
    ):
        fill(new, {"both": "x" * (9999 if noticed_by == "the writer" else 4096)})
        if noticed_by == "the check":
            raise InternalError("top.def is truncated")
    assert contents(tmp_path) == OLD
    assert tidy(tmp_path)


def test_a_second_run_is_refused_and_the_first_goes_on(tmp_path):
    with store.locked(tmp_path), store.staged(tmp_path) as new:
        fill(new, NEW)
        with pytest.raises(InputError, match="another or3d run is using"):
            commit(tmp_path, OLD)
    assert contents(tmp_path) == NEW


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (OLD | {"fresh": "mine"}, "fresh is in the way"),
        ({"metrics.json": '{"format_version": 1}'}, "metrics.json is in the way"),
        ({"metrics.json": OLD["metrics.json"].replace("stale", "../outside")}, "metrics.json is in the way"),
        ({"metrics.json": OLD["metrics.json"].replace(": 1", ": 99")}, "format 99.*upgrade or3d"),
    ],
)
def test_what_is_not_ours_is_never_replaced(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        commit(fill(tmp_path, files))
    assert contents(tmp_path) == files


@pytest.mark.parametrize("name", ["both", "stale"])
def test_an_input_in_the_folder_is_neither_replaced_nor_removed(tmp_path, name):
    folder = fill(tmp_path / "out", OLD)
    (tmp_path / "alias").symlink_to(folder / name)
    with pytest.raises(InputError, match=r"the input .*alias would be replaced"):
        commit(folder, inputs=[tmp_path / "alias"])
    assert contents(folder) == OLD


def test_a_hard_link_to_an_old_result_keeps_its_content(tmp_path):
    os.link(fill(tmp_path, OLD) / "both", tmp_path / "backup")
    commit(tmp_path)
    assert contents(tmp_path) == NEW | {"backup": "old"}


def test_a_single_file_is_replaced_only_when_whole(tmp_path):
    path = fill(tmp_path, {"d.hgr": "old"}) / "d.hgr"
    with pytest.raises(KeyboardInterrupt), store.replacing(path) as scratch:
        scratch.write_text("ne")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"d.hgr": "old"}
    with store.replacing(path) as scratch:
        fill(scratch.parent, {"d.hgr": "new", "d.hgr.fix": "new"})
    assert contents(tmp_path) == {"d.hgr": "new", "d.hgr.fix": "new"}
