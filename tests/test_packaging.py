"""An installation holds all that a checkout does, and finds it."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
BUNDLED = ("tcl", "flow_scripts", "platforms", "examples")
#: The environment of a user who has never heard of the checkout.
ELSEWHERE = {name: value for name, value in os.environ.items() if not name.startswith(("OR3D_", "PYTHON", "VIRTUAL"))}


def output_of(*command, cwd):
    done = subprocess.run(command, cwd=cwd, env=ELSEWHERE, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def files_in(folder):
    return {
        path.relative_to(folder) for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts
    }


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    copy = tmp_path_factory.mktemp("source")  # a build leaves files in its source
    for name in ("or3d", *BUNDLED):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "LICENSE", "run_3d.py"):
        shutil.copy(ROOT / name, copy)
    output_of(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=copy)
    return next(copy.glob("dist/or3d-*.whl"))


def test_the_wheel_holds_every_file_and_its_scripts_find_their_python(wheel, launcher, tmp_path):
    venv = tmp_path / "é [a] $b"
    output_of(sys.executable, "-m", "venv", "--without-pip", venv, cwd=tmp_path)
    pip = sys.executable, "-m", "pip", "--python", venv / "bin/python"
    output_of(*pip, "install", "--no-deps", "--no-index", "--no-compile", wheel, cwd=tmp_path)
    packages = next(venv.glob("lib/*/site-packages"))
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    share = Path(output_of(venv / "bin/python", "-m", "or3d", "path", cwd=tmp_path).rstrip("\n"))
    assert share == venv / "share/or3d"
    assert files_in(packages / "or3d") == files_in(ROOT / "or3d")
    for name in BUNDLED:
        assert files_in(share / name) == files_in(ROOT / name)
    assert "--hbt-size" in output_of(sys._base_executable, share / "run_3d.py", "--help", cwd=tmp_path)
    (tmp_path / "a.tcl").write_text(f"source {{{share}/tcl/or3d.tcl}}\nputs $or3d::python\n")
    assert output_of(launcher, "-no_splash", "-exit", "a.tcl", cwd=tmp_path) == f"{venv}/bin/python3\n"


@pytest.mark.skipif(not os.environ.get("OR3D_TEST_INSTALL"), reason="takes minutes: set OR3D_TEST_INSTALL=1")
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_a_clean_install_sets_itself_up_and_places(origin, wheel, tmp_path):
    output_of(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    pip, or3d, openroad = (tmp_path / "venv/bin" / name for name in ("pip", "or3d", "openroad"))
    output_of(pip, "install", wheel if origin == "wheel" else f"git+{ROOT.as_uri()}", cwd=tmp_path)
    output_of(or3d, "setup", cwd=tmp_path)
    share = tmp_path / "venv/share/or3d"
    demo = share / "examples/demo/pwm.v", "--lef", share / "examples/demo/demo.lef"
    output_of(or3d, "place", *demo, "-o", "command", cwd=tmp_path)
    output_of(openroad, "-python", share / "run_3d.py", *demo, "-o", "script", cwd=tmp_path)
    for name in ("command", "script"):
        assert json.loads(output_of(or3d, "check", name, "--json", cwd=tmp_path))["legal"]
