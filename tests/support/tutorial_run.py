"""The `tutorial` fixture: the commands of docs/tutorial.md that need no ORFS, run in one shell."""

import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

ROOT = Path(__file__).resolve().parents[2]
TEXT = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")


def commands():
    return "".join(re.findall(r"(?s)```sh\n(.*?)```", TEXT.partition("## From an ORFS design")[0]))


def make(scratch):
    activated = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    # The estimate is replaced by the next command, so the tests get a copy.
    script = re.sub(r"(?m)^or3d finish .* --estimate$", r"\g<0>\ncp -a finished estimate", commands())
    ran = subprocess.run(["sh", "-ec", script], cwd=scratch, env=activated, capture_output=True, encoding="utf-8")
    assert ran.returncode == 0, ran.stdout + ran.stderr
    return SimpleNamespace(folder=scratch / "out/tutorial", output=ran.stdout)
