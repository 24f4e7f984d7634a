"""Which folder is named when there is no room."""

import errno
import os
import shutil
import subprocess
import sys
import tempfile

import pytest

from or3d.errors import InputError
from or3d.formats.results import store
from or3d.runtime import disk, paths
from or3d.runtime.tcl import quote

#: Runs a command with a file system of 8 kB on the folder $0, which no other process sees.
WITH_SMALL_DISK = "unshare", "--map-root-user", "--mount", "sh", "-c", 'mount -t tmpfs -o size=8k small "$0" && "$@"'
COMMANDS = """
import sys
from or3d import cli
print("statuses", [cli.main(line.split("\\n")) for line in sys.argv[1:]])
"""


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def message_for(error, output):
    with pytest.raises(InputError) as found, store.locked(output), store.staged(output):
        raise error
    return str(found.value)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EDQUOT])
def test_a_failed_write_is_blamed_on_the_folder_of_its_file(temporary, tmp_path, code):
    out, reason = tmp_path / "out", os.strerror(code)
    scratch, result = str(temporary / "a/copy.def"), str(out / "top.def")
    in_temporary = f"cannot write to the temporary folder {temporary}: {reason}; make room there, or set TMPDIR"
    assert message_for(OSError(code, reason, scratch), out).startswith(in_temporary)
    assert message_for(OSError(code, reason, result, None, scratch), out).startswith(in_temporary)
    assert message_for(OSError(code, reason, result), out).startswith(f"cannot write to {out}: {reason}")
    assert f"{out} or the temporary folder {temporary}, which TMPDIR" in message_for(OSError(code, reason), out)


def test_another_failure_names_the_temporary_folder_only_if_that_has_little_room(temporary, tmp_path, monkeypatch):
    assert message_for(InputError("a file is cut short"), tmp_path / "out") == "a file is cut short"
    monkeypatch.setattr(disk, "LITTLE_ROOM", 2**70)
    said = message_for(InputError("a file is cut short"), tmp_path / "out")
    assert said.startswith(f"the temporary folder {temporary} has only") and said.count("TMPDIR") == 1
    assert said.endswith("a file is cut short")


def test_each_command_names_a_temporary_folder_that_is_really_full(done, demo, launcher, tmp_path):
    (small := tmp_path / "small").mkdir()
    try:
        subprocess.run([*WITH_SMALL_DISK, small, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this machine lets no process mount a file system of its own")
    placed, one = shutil.copytree(done.placed, tmp_path / "placed"), ("--threads", "1")
    commands = [
        ["place", demo.netlist, "--lef", demo.lef, "-o", tmp_path / "out", "--effort", "fast", *one],
        ["evaluate", placed, *one],
        ["finish", placed, "-o", tmp_path / "out", "--rcx-rules", demo.folder / "demo.rules", *one],
        ["check", placed],
    ]
    words = [*WITH_SMALL_DISK, small, sys.executable, "-c", COMMANDS, *("\n".join(map(str, each)) for each in commands)]
    environment = os.environ | {"TMPDIR": str(small), "OR3D_PYTHON": sys.executable}
    found = subprocess.run(words, env=environment, capture_output=True, text=True)
    assert "statuses [2, 2, 2, 2]" in found.stdout, found.stderr
    named = [f"the temporary folder {small}" in line and "TMPDIR" in line for line in found.stderr.splitlines()]
    assert named == [True] * len(commands), found.stderr

    (script := tmp_path / "place.tcl").write_text(f"""
        source {quote(paths.bundled("tcl", "or3d.tcl"))}
        read_db {quote(placed / "bottom.odb")}
        catch {{d2d_place -output_dir {quote(tmp_path / "out")}}} message; puts "caught: $message"
    """)
    found = subprocess.run([*WITH_SMALL_DISK, small, launcher, "-exit", script], env=environment, capture_output=True)
    assert f"caught: cannot write to the temporary folder {small}" in found.stdout.decode()


def test_a_scratch_folder_goes_though_a_child_still_writes_into_it_and_the_error_stays(temporary):
    writer = "import sys\nfor k in range(10**6): open(f'{sys.argv[1]}/{k}', 'w'); k == 500 and print(flush=True)"
    with pytest.raises(InputError, match="the first die failed"), disk.scratch_folder() as scratch:
        child = subprocess.Popen(
            [sys.executable, "-c", writer, scratch], stdout=subprocess.PIPE, stderr=subprocess.PIPE
        )
        child.stdout.readline()
        raise InputError("the first die failed")
    assert b"FileNotFoundError" in child.communicate(timeout=60)[1]
    assert list(temporary.iterdir()) == []
