"""A forked child is what a new process would be, and its server leaves nothing behind. Children import this module."""

import os
import signal
import sys
from pathlib import Path

import psutil
import pytest

from or3d.errors import InternalError
from or3d.formats.results.record import costs
from or3d.model.stage.journal import Journal
from or3d.run import job
from or3d.runtime import starting
from or3d.runtime.child import Child


@pytest.fixture(autouse=True)
def own_server(openroad_ready, monkeypatch):
    monkeypatch.setenv("OR3D_TEST", "apart from the server that all tests share")


def is_fork(child):
    return child.call(os.getppid) != os.getpid()


def loaded():
    return set(sys.modules)


def fill(megabytes):
    return len(b"x" * (megabytes << 20))


def test_forks_have_the_modules_and_logs_of_their_own_and_the_server_has_no_thread():
    with job.many_children(), Child("testing") as one, Child("testing") as other:
        assert one.call(os.getppid) == other.call(os.getppid) != os.getpid()
        assert psutil.Process(one.call(os.getppid)).num_threads() == 1
        assert one.call(loaded) & {"scipy.sparse", "torch", "numba"} == {"scipy.sparse"}
        one.call(os.write, 1, b"one")
        other.call(os.write, 2, b"other")
        assert (one.log(), other.log()) == ("one", "other")


def test_a_child_starts_anew_once_it_would_inherit_something_else(monkeypatch, tmp_path):
    with starting.forking():
        with Child("testing") as child:
            assert is_fork(child)
        with monkeypatch.context() as changed:
            changed.setenv("OR3D_TEST", "changed")
            with Child("testing") as child:
                assert child.call(os.getenv, "OR3D_TEST") == "changed"
        before = os.umask(0o123)
        try:
            with Child("testing") as child:
                assert child.call(os.umask, 0) == 0o123
        finally:
            os.umask(before)
        monkeypatch.chdir(tmp_path)
        with Child("testing") as child:
            assert child.call(Path.cwd) == tmp_path


def test_the_server_ends_with_its_last_user():
    with starting.forking():
        child = Child("testing")
    with child:
        server = child.call(os.getppid)
        assert server != os.getpid()
    assert not psutil.pid_exists(server) and not psutil.pid_exists(child.pid)


def test_a_killed_server_is_one_error_and_later_children_start_anew():
    with starting.forking(), Child("reading a.def") as child:
        os.kill(child.call(os.getppid), signal.SIGKILL)
        with pytest.raises(InternalError, match=r"was killed .* while reading a\.def"):
            child.call(signal.pause)
        with Child("testing") as later:
            assert not is_fork(later)


def test_a_forks_memory_is_in_the_metrics_while_its_server_lives():
    megabytes = costs(Journal())["peak_child_memory_mb"] + 1
    with starting.forking():
        with Child("testing") as child:
            assert is_fork(child) and child.call(fill, megabytes)
        assert costs(Journal())["peak_child_memory_mb"] >= megabytes
