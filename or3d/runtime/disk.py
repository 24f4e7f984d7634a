"""Files on disk. OpenROAD does not report a failed write: a full disk shows only as a crash, or a file cut short."""

import errno
import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
#: More than a block of any file system, so that writing it needs fresh space.
PROBE_BYTES = 1 << 20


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
                raise error from None
        raise


def sha256(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()
