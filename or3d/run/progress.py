"""Shows a run's journal: a bar on a terminal, and plain lines, never too many, in a log."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

from or3d.model.stage.journal import Event, Journal

#: A log gets a line this often within a stage: enough to see that a run is alive.
LOG_SECONDS = 5.0


def say(text: str, stream: TextIO | None = None) -> None:
    """Print a line at once. A run outlives the reader of its output, and any name in any locale."""
    stream = stream or sys.stdout
    if stream is None:
        return
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError:
        with open(os.devnull, "w") as void:  # noqa: PTH123
            os.dup2(void.fileno(), stream.fileno())


def _line(event: Event) -> str:
    if event.kind == "warning":
        return f"warning: {event.text}"
    text = {"start": "started", "end": f"done in {event.text}", "step": f"{event.done:.0%} {event.text}"}
    return (f"[{event.stage}] " if event.stage else "") + text.get(event.kind, event.text).rstrip()


def log_lines(write: Callable[[str], None] = say, clock: Callable[[], float] = time.monotonic) -> Journal:
    last = clock()

    def listen(event: Event) -> None:
        nonlocal last
        if event.kind != "step" or clock() - last >= LOG_SECONDS:
            last = clock()
            write(_line(event))

    return Journal(listen)


@contextmanager
def display() -> Iterator[Journal]:
    """A journal that shows itself on standard output."""
    if sys.stdout is None or not sys.stdout.isatty() or os.environ.get("TERM") == "dumb":
        yield log_lines()
        return
    from rich import progress

    bar = progress.Progress(
        progress.TextColumn("{task.description}", style="bold", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[text]}", markup=False),
        transient=True,
        refresh_per_second=4,
    )

    def listen(event: Event) -> None:
        if event.kind == "step":
            for task in bar.task_ids:
                bar.update(task, total=1.0, completed=event.done, text=event.text)
            return
        if event.kind in ("start", "end"):
            for task in bar.task_ids:
                bar.remove_task(task)
        if event.kind == "start":
            bar.add_task(event.stage, total=None, text="")
        else:
            bar.console.out(_line(event), style="yellow" if event.kind == "warning" else None, highlight=False)

    with bar:
        yield Journal(listen)
