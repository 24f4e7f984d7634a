"""Tcl, `openroad -python run_3d.py` and the Python API, each on the real engine."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from types import SimpleNamespace

import psutil
import pytest

from or3d.model.stage.journal import Journal
from or3d.run import job
from or3d.run.tcl_bridge import NOT_IN_TCL
from or3d.runtime import paths
from or3d.runtime.tcl import quote
from or3d.settings import OPTIONS

AWKWARD = "é [exit] $x"
RUN_3D = paths.bundled("run_3d.py")
#: The Python that the venv was made from. Like a native OpenROAD's, it does not see the venv.
FOREIGN_PYTHON = sys._base_executable


def run(*command, cwd, **variables):
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    return subprocess.run(command, cwd=cwd, env=environment, input="", capture_output=True, text=True)


def write_script(folder, text):
    path = folder / "script.tcl"
    path.write_text(f"source {quote(paths.bundled('tcl', 'or3d.tcl'))}\n{text}")
    return path


def metrics_of(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.fixture(scope="module", autouse=True)
def this_python():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OR3D_PYTHON", sys.executable)
        yield


@pytest.fixture(scope="module")
def work(launcher, demo, tmp_path_factory):
    """A folder with the small demo circuit, floorplanned, as input.def and input.odb."""
    folder = tmp_path_factory.mktemp("entry") / AWKWARD
    (folder / "scratch").mkdir(parents=True)
    (folder / "floorplan.tcl").write_text(f"""
        read_lef {quote(demo.lef)}; read_verilog {quote(demo.netlist)}; link_design pwm
        initialize_floorplan -utilization 50 -core_space 1 -site asap7sc7p5t
        make_tracks; place_pins -hor_layers M4 -ver_layers M5
        write_def input.def; write_db input.odb
    """)
    done = run(launcher, "-exit", "floorplan.tcl", cwd=folder)
    assert done.returncode == 0, done.stdout
    return folder


@pytest.fixture(scope="module")
def tcl(launcher, work, demo):
    script = f"""
        proc refused {{args}} {{ puts "refused: [catch $args message] $message" }}
        proc save_tags {{name}} {{
          set file [open $name w]
          foreach inst [[ord::get_db_block] getInsts] {{
            puts $file "[$inst getName] [[odb::dbStringProperty_find $inst or3d_tier] getValue]"
          }}
          close $file
        }}
        help d2d_place
        refused d2d_place -output_dir out
        refused report_d2d
        read_db input.odb
        refused d2d_place
        refused d2d_place -output_dir out -nonsense 1
        refused d2d_place -output_dir out -density {{> file}}

        read_liberty {quote(demo.lib)}
        d2d_partition -output_dir tcl_partition -effort fast -threads 1 -die_area {{0 0 6.48 6.48}} -hbt_size 0.2
        save_tags partition.tags

        read_sdc {quote(demo.sdc)}
        set_cmd_units -time ns
        set or3d::not_obeyed {{{{the flow's X=1 is not obeyed}}}}
        d2d_place -output_dir {quote(f"> {AWKWARD}")} -effort fast -threads 1 \\
          -skip {{fm re-place}} -skip overlap-weight
        save_tags place.tags
        puts "the report:"
        report_d2d
        write_def after_tcl.def
    """
    words = "-exit", write_script(work, script), "-log", "tcl.log", "-metrics", "tcl.json"
    done = run(launcher, *words, cwd=work, TMPDIR=work / "scratch")
    assert done.returncode == 0, done.stdout + done.stderr
    log = (work / "tcl.log").read_text()
    return SimpleNamespace(log=log, place=work / f"> {AWKWARD}", partition=work / "tcl_partition")


@pytest.fixture(scope="module")
def python(launcher, work, demo):
    """One `openroad -python` session: the API on an open design, and then run_3d.py."""
    (work / "session.py").write_text(f"""if True:
        import json, runpy, sys
        from unittest import mock
        import openroad, or3d

        tech = openroad.Tech()
        design = openroad.Design(tech)
        seen, lines = {{}}, []
        for name, wrong in ("empty", design), ("file", "input.odb"):
            try:
                or3d.d2d_place(wrong, "out")
            except or3d.InputError as error:
                seen[name] = str(error)

        tech.readLiberty({str(demo.lib)!r})
        design.readDb("input.odb")
        design.evalTclString({f"read_sdc {quote(demo.sdc)}"!r})
        settings = or3d.Settings(effort="fast", threads=1)
        result = or3d.d2d_place(design, "api", settings, log=lines.append)
        with or3d.Stages(design, settings) as stages:
            placement = stages.co_place(stages.assign_tiers(stages.place_flat(stages.start())))
            try:
                stages.write(placement, "stages")
            except or3d.InputError as error:
                seen["not legal"] = str(error)
            from or3d.placer import flow
            with mock.patch.object(flow, "relieve_congestion", wraps=flow.relieve_congestion) as relieve:
                placement = stages.refine_tiers(placement)
            assert relieve.call_args.kwargs["timing"], "congestion was relieved without timing"
            stages.write(stages.place_detailed(stages.legalise(placement)), "stages")

        with or3d.Stages(design, or3d.Settings(effort="fast", partition="api/partition.txt")) as stages:
            names, tiers = stages.problem.netlist.cell_names, stages.assign_tiers(stages.start()).tier
            on_top = {{inst.getName() for inst in result.top.getInsts()}}
            assert [tier == 0 for tier in tiers] == [name in on_top for name in names], "the file's tiers were not used"

        said = []
        with or3d.Stages(design, or3d.Settings(effort="fast", no_timing_driven=True), log=said.append) as stages:
            placement = stages.co_place(stages.assign_tiers(stages.place_flat(stages.start())))
            stages.refine_tiers(placement)
            assert "[fm] started" not in said
            placement.tier[0] = 1 - placement.tier[0]
            stages.refine_tiers(placement)
            assert "[fm] started" in said, "tiers that the user changed were not refined"

        design.evalTclString("write_def after_api.def")
        blocks = {{"bottom": result.bottom, "top": result.top, "input": design.getBlock()}}
        seen |= {{name: [inst.getName() for inst in block.getInsts()] for name, block in blocks.items()}}
        with open("seen.json", "w") as file:
            json.dump(seen | {{"metrics": result.metrics, "lines": lines}}, file)

        sys.argv = ["run_3d.py", "input.odb", "-o", "run_3d", "--effort", "fast", "--threads", "1"]
        sys.argv += ["--lib", {str(demo.lib)!r}, "--sdc", {str(demo.sdc)!r}]
        runpy.run_path({str(RUN_3D)!r}, run_name="__main__")
    """)
    done = run(launcher, "-python", "session.py", cwd=work, TMPDIR=work / "scratch")
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads((work / "seen.json").read_text())


@pytest.fixture(scope="module")
def folders(tcl, python, work):
    return [tcl.place, tcl.partition, work / "api", work / "stages", work / "run_3d"]


def test_every_entry_point_gives_a_legal_stack_and_leaves_no_scratch(folders, work):
    assert all(metrics_of(folder)["legal"] for folder in folders)
    assert job.check(folders[0]).violations == []  # without the scratch copy of the design that it came from
    assert list((work / "scratch").iterdir()) == []


def test_the_scorer_confirms_every_entry_point(score_def, folders, demo, work):
    for folder in folders:
        found = score_def([demo.lef], work / "input.def", folder)
        assert found["legal"], (folder, found)
        assert found["hpwl_um"] == pytest.approx(metrics_of(folder)["hpwl"], rel=0.01)


def test_the_entry_points_run_the_same_flow(python, work):
    for name in ("bottom.def", "top.def", "partition.txt"):
        assert (work / "api" / name).read_bytes() == (work / "run_3d" / name).read_bytes()


def test_the_stages_follow_the_loaded_constraints_as_the_whole_flow_does(python, work):
    assert (work / "stages/top.def").read_bytes() == (work / "api/top.def").read_bytes()


def test_the_loaded_design_is_not_changed(tcl, python, work):
    def without_tags(name):
        return [line for line in (work / name).read_text().splitlines() if "or3d_tier" not in line]

    assert (work / "after_api.def").read_text() == (work / "input.def").read_text()
    assert without_tags("after_tcl.def") == without_tags("input.def")


def test_what_is_loaded_for_timing_is_handed_over(folders, tcl, demo):
    for folder in folders[:4]:
        settings, constrained = metrics_of(folder)["settings"], folder != tcl.partition
        assert settings["lib"] == [str(demo.lib)]
        assert settings["sdc"] == (str(folder / "input.sdc") if constrained else None)
        assert (folder / "input.sdc").exists() == constrained


def test_the_kept_constraints_mean_the_same_in_other_units_and_in_another_folder(tcl, demo, tmp_path):
    moved = shutil.copytree(tcl.place, tmp_path / "moved")
    kept, given = (job.evaluate(moved, overrides, Journal()) for overrides in ({}, {"sdc": demo.sdc}))
    assert kept["inputs"][0] == str(moved / "input.sdc")
    assert kept["3d"]["worst_slack_ps"] == pytest.approx(given["3d"]["worst_slack_ps"], abs=0.02)


def test_constraints_that_would_crash_the_wheel_are_not_saved(launcher, demo, tmp_path):
    (tmp_path / "e.v").write_text(r"module e (input \a[3] , output y); DEMO_INV g (.A(\a[3] ), .Y(y)); endmodule")
    script = f"""read_lef {quote(demo.lef)}; read_liberty {quote(demo.lib)}; read_verilog e.v; link_design e
        create_clock -name c -period 100; set_input_delay 1 -clock c [all_inputs]
        puts "saved: [or3d::save_constraints e.sdc]"
    """
    done = run(launcher, "-exit", write_script(tmp_path, script), cwd=tmp_path)
    assert "give or3d the SDC file" in done.stdout and "saved: 0" in done.stdout


def test_the_log_and_the_metrics_name_the_engine(tcl):
    assert metrics_of(tcl.place)["engine"] == {"kind": "wheel", "version": "0.0.1"}
    assert "OpenROAD: the PyPI wheel" in tcl.log
    assert "read_3dbx stack.3dbx" in tcl.log


def test_tcl_help_lists_every_setting(tcl):
    for option in OPTIONS:
        assert bool(re.search(rf"\[-{option.name}\b", tcl.log)) == (option.name not in NOT_IN_TCL)


def test_tcl_errors_name_the_cause(tcl, work):
    refusals = [line for line in tcl.log.splitlines() if line.startswith("refused: ")]
    causes = "needs a loaded design", "no result yet", "needs -output_dir", "-nonsense is not a known", "density > file"
    for line, cause in zip(refusals, causes, strict=True):
        assert line.startswith("refused: 1 ")
        assert cause in line
    assert not (work / "out").exists()
    assert not (work / "file").exists()


def test_tcl_options_arrive(tcl):
    assert metrics_of(tcl.place)["settings"]["skip"] == ["fm", "re-place", "overlap-weight"]
    assert "DIEAREA ( 0 0 ) ( 6480 6480 )" in (tcl.partition / "top.def").read_text()
    assert metrics_of(tcl.partition)["settings"]["hbt_size"] == 0.2


@pytest.mark.parametrize("command", ["partition", "place"])
def test_tcl_tags_each_instance_with_its_die(tcl, work, command):
    tags = dict(line.split() for line in (work / f"{command}.tags").read_text().splitlines())
    assert set(tags.values()) == {"top", "bottom"}
    dies = {die: (getattr(tcl, command) / f"{die}.def").read_text() for die in ("top", "bottom")}
    for name, die in tags.items():
        assert f"- {name} DEMO_" in dies[die]


def test_tcl_reports_to_openroads_log_and_metrics(tcl, work):
    metrics = metrics_of(tcl.place)
    progress, report = tcl.log.split("the report:")
    assert "[read] started" in progress
    assert f"{metrics['hbts']}" in report
    assert "HPWL" in report
    assert "the flow's X=1 is not obeyed" in metrics["warnings"]
    recorded = json.loads((work / "tcl.json").read_text())
    assert recorded == {"d2d__hbts": metrics["hbts"], "d2d__hpwl": pytest.approx(metrics["hpwl"], rel=1e-4)}


def test_a_killed_openroad_takes_or3d_with_it(launcher, work, tmp_path):
    script = write_script(tmp_path, f"read_db {quote(work / 'input.odb')}\nd2d_place -output_dir out -threads 1\n")
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with psutil.Popen([launcher, "-exit", script], cwd=tmp_path, stdout=subprocess.PIPE, env=environment) as openroad:
        assert any(b"[read] started" in line for line in openroad.stdout)
        while len(family := openroad.children(recursive=True)) < 3:  # the sweeper, or3d and its OpenROAD
            assert openroad.poll() is None
            time.sleep(0.01)
        openroad.kill()
    _, left = psutil.wait_procs(family, timeout=10)
    assert [process for process in left if process.status() != psutil.STATUS_ZOMBIE] == []
    assert not (tmp_path / "out/metrics.json").exists()
    assert list(tmp_path.glob("or3d.*/input.odb")) == []


def test_the_api_returns_both_blocks_and_the_metrics(python, work):
    bottom, top, cells = (set(python[name]) for name in ("bottom", "top", "input"))
    bumps = bottom & top
    assert bottom ^ top == cells
    assert len(bumps) == python["metrics"]["hbts"] > 0
    assert python["metrics"]["hpwl"] == metrics_of(work / "api")["hpwl"]
    assert "[read] started" in python["lines"]


def test_the_api_refuses_what_it_cannot_take(python):
    assert "the design is empty" in python["empty"]
    assert "expected an openroad.Design" in python["file"]
    assert "call legalise" in python["not legal"]


@pytest.mark.parametrize(("argument", "status"), [("--help", 0), ("absent.odb", 2)])
def test_run_3d_finds_the_venv_and_gives_true_statuses_in_inspect_mode(tmp_path, argument, status):
    done = run(FOREIGN_PYTHON, "-i", RUN_3D, argument, "-o", "out", cwd=tmp_path)
    assert done.returncode == status
    assert ("--hbt-size" in done.stdout) if status == 0 else ("absent.odb" in done.stderr)
    assert "Traceback" not in done.stderr


def test_run_3d_says_what_to_do_about_a_torch_for_another_python(tmp_path):
    subprocess.run([FOREIGN_PYTHON, "-m", "venv", "--without-pip", tmp_path / "venv"], check=True)
    torch = next(tmp_path.glob("venv/lib/*/site-packages")) / "torch"
    torch.mkdir()
    for name in ("__init__.py", "_C.cpython-39-x86_64-linux-gnu.so"):
        (torch / name).touch()
    done = run(FOREIGN_PYTHON, "-i", RUN_3D, "--help", cwd=tmp_path, OR3D_PYTHON=tmp_path / "venv/bin/python")
    assert done.returncode == 2
    assert "built for another version" in done.stderr
    assert "OR3D_PYTHON" in done.stderr


@pytest.mark.parametrize(("copy", "prefix"), [(AWKWARD, f"{AWKWARD}/.venv"), (f"{AWKWARD}/share/or3d", AWKWARD)])
def test_the_scripts_find_the_python_of_a_checkout_or_an_installation(tmp_path, copy, prefix):
    script = tmp_path / copy / "flow_scripts/find_python.sh"
    script.parent.mkdir(parents=True)
    shutil.copy(paths.bundled("flow_scripts", script.name), script)
    unset = {"OR3D_PYTHON": "", "VIRTUAL_ENV": "", "PATH": "/usr/bin:/bin"}
    assert "set OR3D_PYTHON" in run("sh", script, cwd=tmp_path, **unset).stderr

    (tmp_path / prefix / "bin").mkdir(parents=True)
    for name in ("or3d", "python3"):
        (tmp_path / prefix / "bin" / name).touch(mode=0o755)
    assert run("sh", script, cwd=tmp_path, **unset).stdout == f"{tmp_path / prefix}/bin/python3\n"
