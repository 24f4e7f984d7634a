"""Fixtures that every test file may use."""

import fcntl
import json
import os
import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest

from or3d.errors import InputError
from or3d.run import job
from or3d.runtime import engine, paths, starting
from or3d.runtime.install import setup

#: Benchmark designs, ASAP7 and the independent scorers. They cannot be shipped, so their tests skip without them.
SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the tests that are marked slow too")


def pytest_collection_modifyitems(config, items):
    # It takes longest, and a worker that needs its result would wait idle.
    items.sort(key=lambda item: item.path.name != "test_tutorial.py")
    for item in items:
        if item.get_closest_marker("slow") and not config.getoption("slow"):
            item.add_marker(pytest.mark.skip(reason="slow: runs with --slow"))


class SteadyEnvironment:
    """A child is forked only while the environment is what its server had, and pytest changes it for each test."""

    @pytest.hookimpl(tryfirst=True)
    def pytest_pyfunc_call(self):
        os.environ.pop("PYTEST_CURRENT_TEST", None)

    pytest_fixture_setup = pytest_pyfunc_call


def pytest_configure(config):
    config.pluginmanager.register(SteadyEnvironment())  # this file's own hooks do not see a session's fixtures


@pytest.fixture(scope="session", autouse=True)
def forked_children():
    """Commands that the tests start, and tests that change the environment, have children that start anew."""
    with job.many_children(), starting.forking("pytest", "numba", "or3d.run.source"):
        yield


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the benchmark data and scorers in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def asap7_lefs(shared):
    """The technology LEF, then the standard cells."""
    folder = shared / "data/asap7/lef"
    return folder / "asap7_tech_1x_201209.lef", folder / "asap7sc7p5t_28_R_1x_220121a.lef"


@pytest.fixture(scope="session")
def openroad_ready():
    """A failure, not a skip: a run without OpenROAD must not pass."""
    try:
        engine.require()
    except InputError as error:
        pytest.fail(str(error), pytrace=False)


@pytest.fixture(scope="session")
def openroad(openroad_ready):
    from opendb_cases import Reader

    return Reader()


@pytest.fixture(scope="session")
def launcher(openroad_ready, tmp_path_factory):
    """An `openroad` command on the wheel, whether or not this machine has a native one too."""
    path = tmp_path_factory.mktemp("bin") / "openroad"
    setup.write_launcher(path)
    return path


@pytest.fixture(scope="session")
def demo(openroad_ready):
    """The bundled library, with its small circuit under a clock that it misses (`netlist`, `sdc`), and a larger one."""
    folder = paths.bundled("examples", "demo")
    return SimpleNamespace(
        folder=folder,
        lef=folder / "demo.lef",
        lib=folder / "demo.lib",
        netlist=folder / "pwm.v",
        sdc=Path(__file__).with_name("data") / "pwm_tight.sdc",
        large_netlist=folder / "cordic.v",
    )


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """made_once(name, make) -> what `make(an empty folder)` returned in the first worker that asked for that name."""
    own = tmp_path_factory.getbasetemp()
    common = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own

    def once(name, make):
        with (common / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (kept := common / f"{name}.pickle").exists():
                kept.write_bytes(pickle.dumps(make(tmp_path_factory.mktemp(name))))
        return pickle.loads(kept.read_bytes())

    return once


@pytest.fixture(scope="session")
def done(demo, made_once):
    """A finished stack, with its 2D design. It is costly and shared: copy a folder before changing it."""
    import finished_stack

    return made_once("finished", partial(finished_stack.make, demo))


@pytest.fixture(scope="session")
def tutorial(openroad_ready, made_once):
    """The tutorial's `folder`, with `placed` and `finished` beside their 2D and one-die designs. It is shared too."""
    import tutorial_run

    return made_once("tutorial", tutorial_run.make)


def _score(script, *arguments):
    done = subprocess.run([sys.executable, "-B", script, *map(str, arguments)], capture_output=True, text=True)
    assert done.stdout, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="session")
def score_def(shared):
    """score_def(lefs, input DEF, result folder) -> the independent scorer's findings, with "legal" and "hpwl_um"."""

    def score(lefs, design, folder):
        options = [f"--lef={lef}" for lef in (*lefs, folder / "hbt.lef")]
        return _score(shared / "tools/score_def.py", *options, design, folder / "bottom.def", folder / "top.def")

    return score


@pytest.fixture(scope="session")
def score_contest(shared):
    """score_contest(case, solution) -> the independent scorer's findings."""
    return lambda case, solution: _score(shared / "tools/score_contest.py", case, solution)
