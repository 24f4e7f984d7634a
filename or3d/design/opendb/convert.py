"""Have a native OpenROAD, by Tcl, turn a database that the wheel cannot read into text that it can."""

import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from or3d.design.opendb.modules import LISTING_SCRIPT
from or3d.errors import InputError
from or3d.runtime import binaries, tcl
from or3d.runtime.disk import noticing_full_disk
from or3d.runtime.worker import die_with_parent

_SCRIPT = Path(__file__).with_suffix(".tcl")
_ERROR = re.compile(r"^(?:\[(?:ERROR|CRITICAL) |Error: ).*", re.MULTILINE)


class Converted(NamedTuple):
    lefs: list[Path]  # the technology comes first
    layout: Path | None  # the DEF, unless the database has no block
    rest: Path  # a Tcl script that puts back what LEF and DEF leave out
    modules: Path | None  # the listing of modules.tcl, if the block has modules


@contextmanager
def converted(executable: str, database: str, name: Path) -> Iterator[Converted]:
    """`database` is a plain copy of the user's file `name`."""
    with tempfile.TemporaryDirectory(prefix="or3d-") as scratch:
        folder = Path(scratch)
        with noticing_full_disk(folder):
            parts = "\n".join(each.read_text(encoding="utf-8") for each in (LISTING_SCRIPT, _SCRIPT))
            script = f"encoding system utf-8\nread_db -hier {tcl.quote(database)}\n{parts}"
            (folder / "convert.tcl").write_text(script, encoding="utf-8")
            done = subprocess.run(
                [executable, *binaries.QUIET, "convert.tcl"],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                cwd=folder,
                preexec_fn=partial(die_with_parent, os.getpid()),
            )
            if done.returncode or not (folder / "rest.tcl").is_file():
                said = done.stdout.decode(errors="replace").replace(database, str(name))
                cause = next(iter(_ERROR.findall(said)), f"it stopped with status {done.returncode}")
                raise InputError(f"{executable} cannot convert {name}, which may be damaged: {cause[:400]}")
        layout, modules = (path if path.is_file() else None for path in (folder / "design.def", folder / "modules.txt"))
        yield Converted(sorted(folder.glob("*/*.lef")), layout, folder / "rest.tcl", modules)
