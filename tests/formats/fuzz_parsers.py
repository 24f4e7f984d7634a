"""Feed or3d's own parsers damaged files. Any outcome but a value or an InputError is a finding. Not run in CI.

usage: python tests/formats/fuzz_parsers.py [SECONDS [SEED]]

Each new kind of failure is printed, and its input is kept. Turn it into a test beside those of the parser.
"""

import gzip
import itertools
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

from or3d.errors import InputError
from or3d.formats import contest, contest_export, contest_score, hgr, partition_file, platform
from or3d.formats.results import record
from or3d.runtime import paths
from or3d.settings import Settings

DATA = Path(__file__).parents[1] / "data"
NUMBERS = b"0 -1 1 2 7 100 1000000000 -1000000000 2147483648 9223372036854775808 1.5 1e3 1e400 nan inf + -"
SYMBOLS = b'/ \\ # = [] [[]] {} null true "" "x" Y R90 \x00 \xff \xc2\xb2 \xef\xbb\xbf'
WORDS = [*NUMBERS.split(), *SYMBOLS.split(), b"", b"9" * 5000]


def damage(data, choose):
    for _ in range(choose.choice([1, 1, 1, 2, 3, 6])):
        unit = choose.choice([rb"[^\n]*\n", rb"[^\s,]+", rb"\d+", rb"\d+", rb"(?s)."])
        if parts := list(re.finditer(unit, data)):
            part, other = choose.choice(parts), choose.choice(parts)[0]
            new = choose.choice([b"", other, other, part[0] + other, choose.choice(WORDS), choose.choice(WORDS)])
            data = data[: part.start()] + new + data[part.end() :]
    if choose.random() < 0.05:
        data = choose.choice([gzip.compress(data), data.decode("latin-1").encode("utf-16")])
    return data[: choose.randrange(len(data) + 1)] if choose.random() < 0.05 else data


def targets():
    """name -> (a sound file, what reads it)"""
    case = contest.read_case(DATA / "case.txt", Settings())
    named = "".join(f"{name} 0\n" for name in case.netlist.cell_names).encode()

    def use_case(path):
        read = contest.read_case(path, Settings())
        hgr.write_hgr(read, path.with_name("export.hgr"))
        contest_export.write_case(read, path.with_name("export.txt"))
        contest_score.judge(read, DATA / "solution.txt")

    def read_partition(path):
        partition_file.read_partition(path, case.netlist)

    def use_metrics(path):
        found = record.read_metrics(path.parent)
        record.summary(found)
        Settings.from_values(found["settings"])

    return {
        "case.txt": ((DATA / "case.txt").read_bytes(), use_case),
        "solution.txt": ((DATA / "solution.txt").read_bytes(), lambda path: contest_score.judge(case, path)),
        "partition.txt": (named, read_partition),
        "design.hgr.part.2": (b"1\n" * case.netlist.cells, read_partition),
        "platform.toml": (
            next(paths.bundled("platforms", "asap7").glob("*.toml")).read_bytes(),
            lambda path: platform.load_platform(str(path)),
        ),
        "metrics.json": ((DATA / "result_v1/contest/metrics.json").read_bytes(), use_metrics),
    }


def fuzz(seconds=60, seed=0):
    warnings.simplefilter("error")  # NumPy only warns of an overflow
    folder, choose, end = Path(tempfile.mkdtemp(prefix="or3d-fuzz.")), random.Random(seed), time.time() + seconds
    findings, accepted, runs = set(), 0, 0
    for name, (sound, read) in itertools.cycle(targets().items()):
        if time.time() > end:
            break
        runs += 1
        (folder / name).write_bytes(data := damage(sound, choose))
        try:
            read(folder / name)
            accepted += 1
        except InputError:
            pass
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            if (kind := f"{type(error).__name__} at {frame.filename}:{frame.lineno}") not in findings:
                findings.add(kind)
                (kept := folder / f"finding{len(findings)}-{name}").write_bytes(data)
                print(f"{kept}: {kind}: {str(error)[:200]}")
    print(f"{runs} files, {accepted} accepted, {len(findings)} findings")
    return bool(findings)


if __name__ == "__main__":
    sys.exit(fuzz(*map(int, sys.argv[1:])))
