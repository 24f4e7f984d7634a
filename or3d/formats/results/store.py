"""Result folders. At every instant one reads as the whole old result or the whole new one, beside the user's files.

The folder itself is never renamed: it may be the working directory or a mount point. Files change together like this:

1. The new files are written in WORK/new, and the old ones are hard-linked into WORK/old. WORK/view links to old.
2. Each name in the folder becomes a link to view/NAME, which changes no content.
3. One rename turns view to new. This is the commit.
4. The files behind view take the place of their links.

After a kill, the next run does step 4 from whichever side view shows.
"""

import errno
import fcntl
import json
import os
import resource
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from or3d.errors import InputError
from or3d.formats.results import record
from or3d.formats.results.designs import STACK
from or3d.formats.text import read_text
from or3d.runtime.disk import cannot_write, naming_full_disk, noticing_full_disk, remove_folder

PARTITION, REPORT = "partition.txt", "report.html"
WORK = ".or3d-work"
#: `or3d evaluate` adds this to a result. It describes that placement, and goes when the placement does.
EVALUATION = "evaluation.json"
#: What file systems without links or locks answer.
UNSUPPORTED = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS, errno.ENOLCK, errno.EBADF, errno.EINVAL)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise cannot_write(path, error) from None


@contextmanager
def _lock(folder: Path, path: Path, flags: int) -> Iterator[None]:
    """The kernel frees the lock when its holder dies, so none is ever stale."""
    with _writing(folder):
        descriptor = os.open(path, flags, 0o666)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in UNSUPPORTED:
                raise InputError(f"another or3d run is using {folder}: wait for it, or choose another folder") from None
        yield
    finally:
        os.close(descriptor)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make `folder` if need be, and keep other runs out. Folders made here are removed again if they stay empty."""
    with _writing(folder):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file: give a folder for the result")
        made = [path for path in (folder, *folder.parents) if not path.exists()]
        folder.mkdir(parents=True, exist_ok=True)
    with _lock(folder, folder, os.O_RDONLY | os.O_DIRECTORY):
        try:
            with _workspace(folder):  # proves that the folder can be written, and finishes what a killed run left
                pass
            with naming_full_disk(folder):
                yield
        finally:
            with suppress(OSError):
                for path in made:
                    path.rmdir()


@contextmanager
def _workspace(folder: Path) -> Iterator[Path]:
    work = folder / WORK
    with _writing(folder):
        work.mkdir(exist_ok=True)
    with ExitStack() as stack:
        stack.callback(_remove_if_empty, work)
        # Over NFS a lock on a folder holds on one host only. One on a file holds on all.
        with _lock(folder, work / "lock", os.O_RDWR | os.O_CREAT):
            try:
                with _writing(folder):
                    _settle(folder)
                yield work
            finally:
                with _writing(folder):
                    _settle(folder)
                    stack.callback((work / "lock").unlink, missing_ok=True)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _settle(folder: Path) -> None:
    """Step 4, and clearing up. It can be cut short and done again."""
    work = folder / WORK
    for path in list(folder.iterdir()):
        if path.is_symlink() and path.readlink() == Path(WORK, "view", path.name):
            if path.exists():
                (work / "view" / path.name).replace(path)
            else:
                path.unlink()
    for name in ("view", "link"):
        (work / name).unlink(missing_ok=True)
    for name in ("old", "new"):
        remove_folder(work / name)


def _owned(folder: Path) -> set[str]:
    if not (found := record.find_metrics(folder)):
        return set()
    return {*found["files"], record.FILE, *([EVALUATION] if _is_evaluation(folder / EVALUATION) else [])}


def _is_evaluation(path: Path) -> bool:
    """Whether `or3d evaluate` wrote it. The metrics are older than it is, so only its content can tell."""
    try:
        findings = json.loads(read_text(path))
    except (InputError, ValueError, RecursionError):
        return False
    stack = findings.get(STACK) if isinstance(findings, dict) and "format_version" in findings else None
    return isinstance(stack, dict) and "routed_length_um" in stack


def refuse_foreign_evaluation(folder: Path) -> None:
    if os.path.lexists(path := folder / EVALUATION) and not _is_evaluation(path):
        raise InputError(f"{path} is in the way, and `or3d evaluate` did not write it: move or remove it")


def refuse_inputs(outputs: Iterable[Path], inputs: Collection[Path]) -> None:
    """Refuse to replace or remove an input, under whichever path it was given."""
    for output in outputs:
        for path in inputs:
            if os.path.realpath(path) == os.path.realpath(output):
                raise InputError(f"the input {path} would be replaced by the result: copy it, or write elsewhere")


def refuse_clashes(folder: Path, names: Iterable[str], inputs: Collection[Path]) -> None:
    """Refuse if a result with these files would cost an input, or a file that or3d did not write."""
    owned = _owned(folder)
    paths = [folder / name for name in sorted({*names, *owned, record.FILE, EVALUATION})]
    refuse_inputs(paths, inputs)
    for path in paths:
        if os.path.lexists(path) and (path.name not in owned or path.is_dir()):
            raise InputError(
                f"{path} is in the way, and no {record.FILE} of or3d's there lists it: "
                "move or remove it, or choose another folder"
            )


@contextmanager
def staged(folder: Path, inputs: Collection[Path] = ()) -> Iterator[Path]:
    """An empty folder, whose files replace the result in the `locked` folder if the block ends without an error."""
    with _workspace(folder) as work:
        new = work / "new"
        with _writing(folder):
            new.mkdir()
        with naming_full_disk(folder), noticing_full_disk(new):
            yield new
        with _writing(folder):
            names = {path.name for path in new.iterdir()}
            refuse_clashes(folder, names, inputs)
            largest_file, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
            for name in names:
                _sync(new / name)
                if (new / name).stat().st_size == largest_file:  # cut off by `ulimit -f`
                    raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
            _commit(folder, names, {name for name in _owned(folder) if os.path.lexists(folder / name)})


def _sync(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())


def _commit(folder: Path, names: set[str], old_names: set[str]) -> None:
    work = folder / WORK

    def link(path: Path, target: Path) -> None:
        (work / "link").symlink_to(target)
        (work / "link").replace(path)

    try:
        (work / "old").mkdir()
        for name in old_names:
            if (folder / name).exists():
                (work / "old" / name).hardlink_to((folder / name).resolve())
        link(work / "view", Path("old"))
    except OSError as error:
        if error.errno not in (*UNSUPPORTED, errno.EXDEV):
            raise
        _commit_without_links(folder, names, old_names)
        return
    for name in sorted(names | old_names):
        link(folder / name, Path(WORK, "view", name))
    link(work / "view", Path("new"))


def _commit_without_links(folder: Path, names: set[str], old_names: set[str]) -> None:
    """A kill within these few renames leaves no record.json, so the mixture is never taken for a result."""
    for name in sorted(old_names, key=lambda name: name != record.FILE):
        (folder / name).unlink()
    for name in sorted(names, key=lambda name: name == record.FILE):
        (folder / WORK / "new" / name).replace(folder / name)


@contextmanager
def replacing(path: Path, inputs: Collection[Path] = ()) -> Iterator[Path]:
    """A scratch path for one file. It, and what else is written beside it, move next to `path` once whole."""
    with _writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=f"{WORK}-", dir=path.parent) as scratch:
            yield Path(scratch, path.name)
            moves = {file: path.with_name(file.name) for file in Path(scratch).iterdir()}
            refuse_inputs(moves.values(), inputs)
            for file, target in moves.items():
                _sync(file)
                file.replace(target)
