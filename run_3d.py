"""openroad -python run_3d.py DESIGN -o DIR [the options of `or3d place`]

Where OpenROAD has no -python, as in a Bazel build, run `or3d place` with the same arguments.

A native OpenROAD has a Python of its own, which sees no venv. This file must say something useful in any Python 3.
"""

import importlib.util
import json
import os
import site
import subprocess
import sys
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

DESCRIBE = "import json, site, sys; print(json.dumps([sys.prefix, site.getsitepackages() + [site.USER_SITE]]))"


class SetupError(Exception):
    pass


def output_of(*command: str) -> str:
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)  # noqa: UP022 (Python 3.6)
    if done.returncode:
        raise SetupError(done.stderr.decode(errors="replace").strip())
    return os.fsdecode(done.stdout).rstrip("\n")


def activate_environment() -> None:
    """Put the packages of or3d's environment before this Python's own."""
    python = output_of("sh", str(Path(__file__).resolve().parent / "flow_scripts" / "find_python.sh"))
    prefix, folders = json.loads(output_of(python, "-c", DESCRIBE))
    own = list(sys.path)
    for folder in folders:
        site.addsitedir(folder)
    sys.path[:] = [folder for folder in sys.path if folder not in own] + own
    sys.prefix, sys.executable = prefix, python


def check_torch() -> None:
    spec = importlib.util.find_spec("torch")
    if spec is None or spec.origin is None:
        raise SetupError(f"torch is not installed for {sys.executable}: install or3d there with pip")
    folder = Path(spec.origin).parent
    if not any((folder / f"_C{suffix}").exists() for suffix in EXTENSION_SUFFIXES):
        version = "{}.{}".format(*sys.version_info)
        raise SetupError(
            f"OpenROAD has Python {version}, and the torch in {folder} was built for another version. Install or3d in "
            f"a venv made by python{version} (3.10 or newer) and set OR3D_PYTHON to its python; or use `or3d place` "
            "or tcl/or3d.tcl, which need no match"
        )


def main() -> int:
    try:
        if os.environ.get("OR3D_PYTHON") or not all(map(importlib.util.find_spec, ("or3d", "torch", "numba"))):
            activate_environment()
        check_torch()
    except (SetupError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    from or3d.__main__ import run

    return run(["place", *sys.argv[1:]])


if __name__ == "__main__":
    status = main()
    if sys.flags.inspect:  # a native OpenROAD without -exit, where sys.exit() gives a traceback and status 1
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)
