"""For test_results.py: replace a result many times, each time stopped at a later call to the file system.

usage: interrupted_commit.py TEMPLATE_FOLDER NEW_FILES_FOLDER OUTPUT_FOLDER SIGNAL_NUMBER
"""

import itertools
import os
import shutil
import signal
import sys
from pathlib import Path

from or3d.formats.results import store


def replace_result(folder, files, last_call, number):
    calls = itertools.count()

    def stop_in_time(event, arguments):
        if event.startswith(("open", "os.", "fcntl.")) and event != "os.kill" and next(calls) == last_call:
            os.kill(os.getpid(), number)

    sys.addaudithook(stop_in_time)
    with store.locked(folder), store.staged(folder) as new:
        for name, content in files.items():
            (new / name).write_bytes(content)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    template, source, output = map(Path, sys.argv[1:4])
    files = {path.name: path.read_bytes() for path in source.iterdir()}
    for last_call in itertools.count():
        folder = shutil.copytree(template, output / f"{last_call:03}")
        if not os.fork():
            status = 1
            try:
                replace_result(folder, files, last_call, int(sys.argv[4]))
                status = 0
            finally:
                os._exit(status)
        if os.wait()[1] == 0 or last_call > 500:
            break
