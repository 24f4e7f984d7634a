"""OpenROAD in this process and in children: quoting, errors, crashes and lifetimes. Children import this module."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest

from or3d.errors import InputError, InternalError
from or3d.runtime import engine, patience, tcl, worker
from or3d.runtime.child import Child

pytestmark = pytest.mark.usefixtures("openroad_ready")

AWKWARD = [
    "",
    " ",
    "a b",
    "[exit]",
    "$x",
    "{",
    "}",
    '"',
    "\\",
    "a\\\nb",
    "a;b",
    "#",
    "{*}x",
    "\t\r",
    "é漢😀",
    "x\\[3\\]",
]
remembered = []


def remember(value):
    remembered.append(value)
    return remembered


def echo_through_tcl(words):
    design = engine.new_design()
    return [tcl.run(design, "set", "word", word) for word in words]


def run_tcl(*commands):
    design = engine.new_design()
    for command in commands:
        tcl.run(design, *command)
    return design.getBlock() and len(design.getBlock().getRows())


def throw(error):
    raise error


def imported():
    return {name.partition(".")[0] for name in sys.modules}


def ends(pid):
    try:
        process = psutil.Process(pid)
        for _ in range(600):
            if process.status() == psutil.STATUS_ZOMBIE:
                return True
            time.sleep(0.05)
    except psutil.NoSuchProcess:
        return True
    return False


@pytest.fixture(scope="module")
def child(openroad_ready):
    with Child("testing") as running:
        yield running


@pytest.fixture
def anew(monkeypatch):
    monkeypatch.setenv("OR3D_TEST", "not what the server of forks has")


@pytest.fixture(params=["forked", "anew"])
def either_start(request):
    if request.param == "anew":
        request.getfixturevalue("anew")


def test_any_word_stays_text(child):
    assert child.call(echo_through_tcl, AWKWARD) == AWKWARD


def test_calls_run_in_order_and_share_state(child):
    first, second = child.submit(remember, 1), child.submit(remember, 2)
    assert (second.result(), first.result()) == ([1, 2], [1])


def test_a_child_is_light_and_keeps_the_wheels_src_to_itself(anew):
    with Child("testing") as child:
        assert not child.call(imported) & {"torch", "numba", "src"}


def test_floorplanning_works_from_tcl_and_from_an_awkward_folder(child, demo, tmp_path):
    lef = tmp_path / "é [a] $b {c" / "demo.lef"
    lef.parent.mkdir()
    lef.write_bytes(demo.lef.read_bytes())
    floorplan = "initialize_floorplan", "-utilization", 50, "-core_space", 1, "-site", "asap7sc7p5t"
    assert child.call(run_tcl, ("read_lef", lef), ("read_verilog", demo.netlist), ("link_design", "pwm"), floorplan)
    assert "rows of" in child.log()


def test_an_openroad_error_names_the_task_and_the_cause(child, tmp_path):
    with pytest.raises(InputError, match=r"failed while reading it: .*ORD-0001.*absent\.lef"):
        child.call(run_tcl, ("read_lef", tmp_path / "absent.lef"), doing="reading it", blame=InputError)
    # A later error must not be explained by that one.
    with pytest.raises(InternalError, match=r"failed while testing: invalid command name \"nonsense\"$"):
        child.call(run_tcl, ("nonsense",))


def test_a_syntax_error_names_its_line(child, demo, tmp_path):
    broken = tmp_path / "broken.def"
    broken.write_text("VERSION 5.8 ;\nDESIGN a ;\nNONSENSE ;\nEND DESIGN\n")
    with pytest.raises(InternalError, match=r"broken\.def at line 3"):
        child.call(run_tcl, ("read_lef", demo.lef), ("read_def", broken))


def test_exceptions_keep_their_blame(child):
    with pytest.raises(InputError, match=r"^mend it$"):
        child.call(throw, InputError("mend it"))
    with pytest.raises(OSError, match="No space"):
        child.call(throw, OSError(28, "No space left on device"))
    with pytest.raises(InternalError, match="KeyError"):
        child.call(throw, KeyError("a"), blame=InputError)


@pytest.mark.parametrize(
    ("death", "message"), [((os.abort,), "crashed .Aborted."), ((os._exit, 3), "stopped with status 3")]
)
def test_a_death_is_one_exception_for_every_call(either_start, death, message):
    with Child("reading a.def", InputError) as doomed:
        handles = doomed.submit(*death), doomed.submit(remember, 1)
        for handle in handles:
            with pytest.raises(InputError, match=f"^OpenROAD {message} while reading a.def$"):
                handle.result()


def test_a_hung_child_is_ended(either_start, monkeypatch):
    with Child("thinking") as hung:
        monkeypatch.setenv(patience.VARIABLE, "0.0002")
        with patience.for_files([]), pytest.raises(InternalError, match="did not finish thinking"):
            hung.call(time.sleep, 600)
        assert ends(hung.pid)


def test_closing_ends_a_busy_child(either_start):
    with Child("thinking") as busy:
        busy.submit(time.sleep, 600)
    assert not psutil.pid_exists(busy.pid)


def test_a_child_outlives_the_thread_that_made_it(either_start):
    made = []

    def make():
        made.append(Child("testing"))
        made[0].call(os.getpid)

    thread = threading.Thread(target=make)
    thread.start()
    thread.join()
    with made[0] as survivor:
        assert survivor.call(os.getpid) == survivor.pid


@pytest.mark.parametrize("first", ["pass", "(forks := starting.forking()).__enter__()"])
def test_a_busy_child_dies_with_a_killed_parent(first):
    code = (
        f"import os, time; from or3d.runtime import starting; {first};"
        "from or3d.runtime.child import Child; child = Child('waiting');"
        "pid = child.call(os.getpid); busy = child.submit(time.sleep, 600); time.sleep(0.2);"
        "print(pid, flush=True); busy.result()"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as parent:
        pid = int(parent.stdout.readline())
        assert psutil.pid_exists(pid)
        parent.send_signal(signal.SIGKILL)
    assert ends(pid)


def test_a_named_executable_runs_the_children(monkeypatch, launcher):
    monkeypatch.setenv(engine.NATIVE_VARIABLE, str(launcher))
    with Child("testing") as named:
        assert named.call(echo_through_tcl, ["a b"]) == ["a b"]
        assert "-python" in psutil.Process(named.pid).cmdline()
    monkeypatch.setenv(engine.NATIVE_VARIABLE, "/absent/openroad")
    with pytest.raises(InputError, match="cannot start OpenROAD as /absent/openroad"):
        Child("testing")


def test_a_wrapper_script_may_stand_for_the_executable(monkeypatch, launcher, tmp_path):
    wrapper = tmp_path / "openroad"
    wrapper.write_text(f'#!/bin/sh\n"{launcher}" "$@"\nexit $?\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv(engine.NATIVE_VARIABLE, str(wrapper))
    with Child("testing") as wrapped:
        pid = wrapped.call(os.getpid)
        assert pid != wrapped.pid
        wrapped.submit(time.sleep, 600)
    assert ends(pid)


def test_without_openroad_the_message_says_what_to_do(monkeypatch):
    monkeypatch.setattr(engine, "wheel_folder", lambda: None)
    with pytest.raises(InputError, match="or3d setup"):
        Child("testing")


def test_importing_or3d_loads_nothing_heavy():
    code = "import sys, or3d; print(*{'torch', 'numba', 'numpy', 'openroad'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent).strip() == b""


def _remember(word):
    worker._resident[word] = None
    return [each for each in worker._resident if isinstance(each, str)]


def test_a_child_returns_to_its_checkpoint_and_dies_with_its_fork():
    with Child("testing", with_openroad=False) as child:
        child.call(_remember, "before")
        for word in ("first", "second"):
            child.call(worker.checkpoint)
            assert child.call(_remember, word) == ["before", word]
            child.call(worker.roll_back)
        child.call(worker.checkpoint)
        with pytest.raises(InternalError, match=r"crashed \(Aborted\) while testing"):
            child.call(os.abort)
