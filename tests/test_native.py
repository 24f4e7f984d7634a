"""or3d beside a native OpenROAD that is newer than the wheel. Runs if OR3D_OPENROAD names one, with or without Python.

or3d itself gets no variable here: it must find the binary.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from sessions import convert, run_tcl, what_the_placer_sees, write_tree

from or3d import cli
from or3d.runtime import binaries, engine, paths
from or3d.runtime.child import Child
from or3d.runtime.tcl import quote

NATIVE = shutil.which(os.environ.get(engine.NATIVE_VARIABLE, ""))
pytestmark = pytest.mark.skipif(not NATIVE, reason=f"needs a native openroad in {engine.NATIVE_VARIABLE}")
QUICK = "--effort", "fast", "--threads", "1"


def environment(on_path):
    kept = {name: value for name, value in os.environ.items() if name not in (engine.NATIVE_VARIABLE, "OPENROAD_EXE")}
    folders = [folder for folder in os.get_exec_path() if not shutil.which("openroad", path=folder)]
    return kept | {"PATH": os.pathsep.join([*map(str, on_path), *folders]), "OR3D_PYTHON": sys.executable}


def or3d(work, *words, on_path=True, status=0):
    command = sys.executable, "-m", "or3d", *map(str, words)
    done = subprocess.run(command, cwd=work, env=environment([work / "bin"] * on_path), capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def read_json(path):
    return json.loads(path.read_text())


@pytest.fixture(scope="module")
def serves():
    return not binaries.unfit(binaries.examine(NATIVE))


@pytest.fixture(scope="module")
def work(demo, tmp_path_factory):
    folder = write_tree(NATIVE, demo, tmp_path_factory.mktemp("native")).parent
    (folder / "bin").mkdir()
    (folder / "bin/openroad").symlink_to(Path(NATIVE).absolute())
    return folder


@pytest.fixture(scope="module")
def placed(work, demo):
    """The log of the run that made work/out."""
    return or3d(work, "place", "tree.odb", "-o", "out", "--lib", demo.lib, "--sdc", "tree.sdc", *QUICK)


def test_the_log_and_the_metrics_name_the_engine(work, placed, serves):
    recorded = read_json(work / "out/metrics.json")["engine"]
    assert recorded["kind"] == ("native" if serves else "wheel")
    assert (recorded if serves else recorded["converter"])["executable"] == str(work / "bin/openroad")
    assert str(work / "bin/openroad") in placed
    assert ("read_3dbx stack.3dbx" in placed) != serves


def test_the_small_demo_is_finished_clean(work, demo, serves):
    if not serves:
        pytest.skip("this binary has no Python that or3d can use, so it only converts")
    files = "--lef", demo.lef, "--lib", demo.lib, "--sdc", demo.sdc
    assert cli.main([*map(str, ("place", demo.netlist, *files, "-o", work / "pwm", *QUICK))]) == 0
    corners = f"--corner=typical={demo.lib}", f"--corner=fast={demo.folder / 'demo_fast.lib'}"
    words = "finish", work / "pwm", "-o", work / "finished", "--rcx-rules", demo.folder / "demo.rules", *corners
    assert cli.main([*map(str, words)]) == cli.main(["check", str(work / "finished")]) == 0
    metrics = read_json(work / "finished/metrics.json")
    stack, by_corner = metrics["finish"]["3d"], metrics["finish"]["corners"]
    assert metrics["engine"]["kind"] == "native"
    assert stack["violations"] == stack["open_nets"] == 0 < min(stack["ir_drop_mv"], stack["clock_latency_ps"])
    assert by_corner["fast"]["period_ps"] < 0.9 * by_corner["typical"]["period_ps"]


@pytest.mark.parametrize("on_path", [True, False])
def test_the_result_is_legal_whether_or_not_the_binary_is_still_on_the_path(work, placed, on_path):
    assert json.loads(or3d(work, "check", "out", "--json", on_path=on_path))["legal"]


def test_a_hierarchical_design_is_timed(work, placed):
    or3d(work, "evaluate", "out", "--compare-2d")
    findings = read_json(work / "out/evaluation.json")
    assert findings["3d"]["wns_ps"] == pytest.approx(findings["2d"]["wns_ps"], abs=10)
    assert not [warning for warning in findings["warnings"] if "not found" in warning]


def test_each_die_writes_the_verilog_of_its_own_cells(work, placed):
    cells = []
    for die in ("top", "bottom"):
        run_tcl(NATIVE, work, f"read_db out/{die}.odb; check_placement; write_verilog {die}.v")
        cells += re.findall(r"DEMO_(?!TAP)\w+ \\?(\S+)", (work / f"{die}.v").read_text())
    assert sorted(cells) == sorted(f"{u}/{cell}" for u in ("u0", "u1", "u2", "u3", "v0", "v1", "w") for cell in "gir")


def test_3dblox_is_read_without_a_warning(work, placed):
    assert read_json(work / "out/metrics.json")["hbts"] > 0
    assert not re.findall(r"\[(?:WARNING|ERROR).*", run_tcl(NATIVE, work, "read_3dbx out/stack.3dbx; check_3dblox"))


def test_a_native_stack_odb_opens_as_the_stack(work, placed, serves):
    if not serves:
        pytest.skip("the wheel wrote it")
    said = run_tcl(NATIVE, work, 'read_db out/stack.odb; check_3dblox; puts "top [[[ord::get_db] getChip] getName]."')
    assert "top tree." in said
    assert not re.findall(r"\[(?:WARNING|ERROR).*", said)


def test_with_no_binary_in_reach_the_message_says_what_to_do(work):
    assert engine.NATIVE_VARIABLE in or3d(work, "place", "tree.odb", "-o", "never", on_path=False, status=2)


def test_converting_loses_nothing_that_the_placer_sees(work, serves):
    if not serves:
        pytest.skip("only a binary with Python can say what it sees")
    with engine.using(engine.Engine()), Child("converting") as wheel:
        wheel.call(convert, NATIVE, work / "tree.odb", work / "converted.odb")
        after = wheel.call(what_the_placer_sees, work / "converted.odb")
    with Child("reading") as native:
        assert native.call(what_the_placer_sees, work / "tree.odb") == after


def test_tcl_hands_over_the_design_its_liberty_and_its_constraints(work, demo):
    script = f"""
        source {quote(paths.bundled("tcl", "or3d.tcl"))}
        read_liberty {quote(demo.lib)}; read_db tree.odb; read_sdc tree.sdc
        d2d_place -output_dir tcl -effort fast -threads 1
    """
    run_tcl(NATIVE, work, script, env=environment([]))
    or3d(work, "evaluate", "tcl", on_path=False)
    findings = read_json(work / "tcl/evaluation.json")
    assert findings["3d"]["wns_ps"] is not None
    assert not [warning for warning in findings["warnings"] if "not found" in warning]


def test_the_api_hands_them_over_too(work, demo, serves):
    if not serves:
        pytest.skip("needs `openroad -python`")
    code = f"""if True:
        import sys; sys.path[:] = {[*sys.path, str(paths.PACKAGE.parent)]!r}
        import openroad, or3d
        tech = openroad.Tech(); tech.readLiberty({str(demo.lib)!r})
        design = openroad.Design(tech); design.readDb("tree.odb"); design.evalTclString("read_sdc tree.sdc")
        assert or3d.d2d_partition(design, "api", or3d.Settings(effort="fast", threads=1)).top.getInsts()
    """
    subprocess.run([NATIVE, *binaries.QUIET, "-python", "-c", code], cwd=work, env=environment([]), check=True)
    assert read_json(work / "api/metrics.json")["settings"]["lib"] == [str(demo.lib)]
    assert "create_clock" in (work / "api/input.sdc").read_text()
