"""The steps that a run has finished, kept in its output folder so that the next run can go on from them."""

import hashlib
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from or3d.runtime.disk import sha256

FOLDER = ".or3d-finish"


class Steps:
    """A step is a folder, which gets its name only once it is whole. Those of other inputs lie beside these.

    They stay until a result is written, so a run that is refused, say for a slip in the SDC, costs no routes.
    """

    def __init__(self, output: Path, files: Iterable[Path], words: Iterable[str]) -> None:
        key = hashlib.sha256("\0".join([*map(sha256, files), *words]).encode(errors="replace")).hexdigest()[:16]
        self.folder = output.absolute() / FOLDER / key

    @property
    def times(self) -> Path:
        """The file for the stages' times, over all runs."""
        return self.folder / "seconds.json"

    def __getitem__(self, step: str) -> Path:
        return self.folder / step

    def has(self, step: str) -> bool:
        return self[step].is_dir()

    def draft(self, step: str) -> Path:
        return self[f"{step}.part"]

    def forget(self, step: str) -> None:
        self[step].rename(self.begin(step))

    def begin(self, step: str) -> Path:
        """An empty folder for the step's files."""
        draft = self.draft(step)
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        return draft

    def end(self, step: str) -> None:
        self.draft(step).rename(self[step])

    @contextmanager
    def making(self, step: str) -> Iterator[Path]:
        yield self.begin(step)
        self.end(step)

    def remove(self) -> None:
        shutil.rmtree(self.folder.parent, ignore_errors=True)

    def remove_if_none(self) -> None:
        """A run that finished no step leaves nothing of its own."""
        if all(path.suffix == ".part" for path in self.folder.glob("*") if path != self.times):
            shutil.rmtree(self.folder, ignore_errors=True)
            with suppress(OSError):  # it holds the steps of other inputs
                self.folder.parent.rmdir()
