"""Files on disk. OpenROAD does not report a failed write: a full disk shows only as a crash, or a file cut short."""

import errno
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from or3d.errors import InputError

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
#: More than a block of any file system, so that writing it needs fresh space.
PROBE_BYTES = 1 << 20
#: A temporary folder with less room than this may have been full before a failing step removed its files.
LITTLE_ROOM = 32 << 20


class DiskFull(InputError):
    """The message names the folder that has no room."""


def cannot_write(path: Path, error: OSError) -> InputError:
    if error.errno in NO_ROOM:
        return DiskFull(f"cannot write to {path}: {error.strerror}; make room and run again")
    return InputError(f"cannot write to {path}: {error.strerror}")


@contextmanager
def noticing_full_disk(scratch: Path) -> Iterator[None]:
    """After any failure, raise the system's own error if `scratch` has no room. The probe spoils a file there."""
    try:
        yield
    except Exception:
        try:
            # The largest file, since a limit on the size of files shows only there.
            files = [path for path in scratch.iterdir() if path.is_file()]
            with max(files, key=os.path.getsize, default=scratch / "probe").open("ab") as file:
                file.write(os.urandom(PROBE_BYTES))
                os.fsync(file.fileno())
        except OSError as error:
            if error.errno in NO_ROOM:
                raise OSError(error.errno, error.strerror, str(scratch)) from None
        raise


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder. After a failure it is probed for room before its files are removed."""
    folder = Path(tempfile.mkdtemp(prefix="or3d-"))
    try:
        with noticing_full_disk(folder):
            yield folder
    finally:
        with suppress(OSError):
            remove_folder(folder)


def remove_folder(folder: Path) -> None:
    """After a failure, a child process may still be writing into the folder. So it is moved out of reach first."""
    doomed = folder.with_name(f"{folder.name}.gone")
    shutil.rmtree(doomed, ignore_errors=True)  # a run that was killed may have left it
    if folder.exists():
        folder.rename(doomed)
        shutil.rmtree(doomed, ignore_errors=True)  # a file that was being opened at that moment may still appear
    if doomed.exists():
        shutil.rmtree(doomed)


@contextmanager
def naming_full_disk(output: Path | None = None) -> Iterator[None]:
    """Around a job: if it fails for lack of room, say whether that is in its `output` folder or the temporary one."""
    try:
        yield
    except DiskFull:
        raise
    except Exception as error:
        if found := _lack_of_room(error, output):
            raise found from error
        raise


def _lack_of_room(error: Exception, output: Path | None) -> InputError | None:
    temporary = Path(tempfile.gettempdir())
    free, advice = _free_bytes(temporary), "make room there, or set TMPDIR to another folder"
    if not (isinstance(error, OSError) and error.errno in NO_ROOM):
        if free >= LITTLE_ROOM:
            return None
        cause = " ".join(str(error).split()) or type(error).__name__
        return DiskFull(
            f"the temporary folder {temporary} has only {free // 1000:,} kB free: {advice}. That may be why: {cause}"
        )
    # A failed write seldom names its file. A failed copy names its source first, and then its target.
    name = error.filename2 or error.filename
    file = Path(name).resolve() if isinstance(name, str | Path) else None
    if error.errno == errno.EFBIG:  # `ulimit -f` holds in every folder
        return cannot_write(output, error) if output else None
    if output and (file.is_relative_to(output.resolve()) if file else _free_bytes(output) <= min(free, LITTLE_ROOM)):
        return cannot_write(output, error)
    if file.is_relative_to(temporary.resolve()) if file else free < LITTLE_ROOM:
        return DiskFull(f"cannot write to the temporary folder {temporary}: {error.strerror}; {advice}")
    if file:
        return None
    folders = f"{f'{output} or ' if output else ''}the temporary folder {temporary}, which TMPDIR sets"
    return DiskFull(f"cannot write a file: {error.strerror}; see whether there is room in {folders}")


def _free_bytes(folder: Path) -> int:
    """A file system that does not tell its size counts as having room."""
    try:
        usage = shutil.disk_usage(folder)
    except OSError:
        return LITTLE_ROOM
    return usage.free if usage.total else LITTLE_ROOM


def sha256(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()
