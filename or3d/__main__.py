"""The `or3d` command, which `python -m or3d` is too."""

import gc
import sys
from collections.abc import Sequence

from or3d.cli import main

#: A run makes millions of objects and hardly a cycle, and each full collection would walk all of torch's too.
YOUNG_OBJECTS = 200_000


def run(arguments: Sequence[str] | None = None) -> int:
    gc.set_threshold(YOUNG_OBJECTS)
    status = main(arguments)
    gc.freeze()  # or the interpreter's end collects once more
    return status


if __name__ == "__main__":
    sys.exit(run())
