"""Wall time, CPU time and peak memory of a command with all its children, and what it ran on."""

import os
import platform
import re
import resource
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

REPOSITORY = Path(__file__).resolve().parents[1]
#: Reading a few processes' memory is cheap. Finding the children reads every process, so it is done less often.
SAMPLE_SECONDS, SAMPLES_PER_SEARCH = 0.05, 5
MEGABYTE = 10**6


class Cost(NamedTuple):
    status: int
    seconds: float
    cpu_seconds: float  # user and system time, with that of its children
    peak_mb: float  # resident memory, summed over the processes: pages that they share count for each
    other_cores: float  # how many cores the rest of the machine kept busy meanwhile


def measure(command: Sequence[object], log: Path, stop: threading.Event) -> Cost:
    """Run a command to its end, or until `stop` is set."""
    busy, start = _busy_seconds(), time.perf_counter()
    with log.open("wb") as file:
        process = subprocess.Popen(
            list(map(str, command)), stdin=subprocess.DEVNULL, stdout=file, stderr=subprocess.STDOUT, cwd=REPOSITORY
        )
    root = psutil.Process(process.pid)
    tree, peak, samples = [root], 0, 0
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        if stop.wait(SAMPLE_SECONDS):
            root.kill()
        if (samples := samples + 1) % SAMPLES_PER_SEARCH == 0:
            with suppress(psutil.Error):
                tree = [root, *root.children(recursive=True)]
        peak = max(peak, sum(map(_resident, tree)))
    seconds, usage = time.perf_counter() - start, ended[2]
    process.returncode = os.waitstatus_to_exitcode(ended[1])
    cpu_seconds = usage.ru_utime + usage.ru_stime
    others = max(_busy_seconds() - busy - cpu_seconds, 0) / seconds
    # A peak between two samples is not lost if it is one process's own: the kernel keeps that, in KiB.
    # It starts from this process's peak, though, so only a higher one is the command's.
    if usage.ru_maxrss > resource.getrusage(resource.RUSAGE_SELF).ru_maxrss:
        peak = max(peak, usage.ru_maxrss * 1024)
    return Cost(process.returncode, seconds, cpu_seconds, peak / MEGABYTE, others)


def _resident(process: psutil.Process) -> int:
    try:
        return process.memory_info().rss
    except psutil.Error:
        return 0


def _busy_seconds() -> float:
    times = psutil.cpu_times()
    return times.user + times.nice + times.system + times.steal  # a virtual machine's neighbours count too


def commit() -> str:
    """The checkout's commit, marked if or3d's source differs from it."""

    def git(*words: str) -> str:
        return subprocess.run(["git", *words], cwd=REPOSITORY, capture_output=True, text=True).stdout.strip()

    changed = git("--no-optional-locks", "status", "--porcelain", "or3d")
    return (git("rev-parse", "--short", "HEAD") or "unknown") + (" with changes" if changed else "")


def machine() -> str:
    model = re.search(r"model name\s*:\s*(.*)", Path("/proc/cpuinfo").read_text())
    return (
        f"{model[1] if model else platform.machine()}, {len(os.sched_getaffinity(0))} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, Python {sys.version_info.major}.{sys.version_info.minor}"
    )
