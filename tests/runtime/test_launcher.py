"""The `openroad` command on the wheel."""

import json
import os
import subprocess

import pytest


@pytest.fixture
def openroad(launcher, tmp_path):
    def run(*words, typed="", **files):
        for name, text in files.items():
            (tmp_path / name.replace("_", ".")).write_text(text)
        environment = os.environ | {"HOME": str(tmp_path)}
        return subprocess.run(
            [launcher, *words], input=typed, capture_output=True, text=True, cwd=tmp_path, env=environment
        )

    return run


@pytest.mark.parametrize(("ending", "status"), [("", 0), ("exit 3", 3), ("error broken", 1)])
def test_the_line_that_orfs_passes(openroad, tmp_path, ending, status):
    script = f"utl::set_metrics_stage a__{{}}\nutl::metric_integer threads [ord::thread_count]\ncd /\n{ending}\n"
    words = ["-exit", "-no_init", "-threads", "1", "-no_splash", "a.tcl", "-metrics", "m.json"]
    done = openroad(*words, a_tcl=script)
    assert done.returncode == status
    assert json.loads((tmp_path / "m.json").read_text()) == {"a__threads": 1}
    assert ("a.tcl, 4 broken" in done.stdout) == (status == 1)


def test_init_file_script_and_prompt_follow_each_other_into_the_log(openroad, tmp_path):
    typed = "nonsense\nlist $a $b {\n{c}}\n"
    done = openroad("-log", "é log", "a.tcl", typed=typed, _openroad="set a 1\n", a_tcl="set b 2\nputs hello\n")
    assert done.returncode == 0
    for text in (done.stdout, (tmp_path / "é log").read_text()):
        assert 'hello\ninvalid command name "nonsense"\n1 2 {\n{c}}\n' in text


def test_python_scripts_see_the_modules_of_a_native_binary(openroad, tmp_path):
    (tmp_path / "src").mkdir()
    (tmp_path / "src/__init__.py").write_text("mine = 7")
    script = "import sys, odb, openroad, src; print(sys.argv[1:], odb.dbBlock.__name__, src.mine); sys.exit(5)"
    done = openroad("-no_splash", "-python", "a.py", "-o", "x y", "-exit", a_py=script)
    assert (done.returncode, done.stdout) == (5, "['-o', 'x y'] dbBlock 7\n")


def test_tcl_programs_that_a_script_starts_keep_their_own_library(openroad):
    done = openroad("-no_splash", "-exit", "a.tcl", a_tcl="puts [exec env]\n")
    assert "HOME=" in done.stdout
    assert ("TCL_LIBRARY=" in done.stdout) == ("TCL_LIBRARY" in os.environ)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-gui", "needs a native OpenROAD"),
        ("-log", "needs a value"),
        ("-threads many", "give a count"),
        ("-log absent/a.log", "cannot write absent/a.log"),
        ("-nonsense", "Usage:"),
        ("-python absent.py", "cannot open"),
    ],
)
def test_a_bad_command_line_gets_one_message(openroad, words, message):
    done = openroad(*words.split())
    assert done.returncode == 2
    assert message in done.stderr
    assert "Traceback" not in done.stderr
