"""Files as people save them, and files that must be refused."""

import gzip
import os
import tracemalloc

import pytest

from or3d.errors import InputError
from or3d.formats import text
from or3d.model import limits

CLEAN = "Inst größe 1\n\n# a remark\nNet b\n"
RECORDS = [(1, ["Inst", "größe", "1"]), (4, ["Net", "b"])]
SAVED = {
    "plain": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16-be with a mark": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf-16-le without one": CLEAN.encode("utf-16-le"),
    "utf-16-be without one": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(" ", "\t\t").encode(),
    "no-break spaces": CLEAN.replace(" ", "\xa0").encode(),
    "no last newline": CLEAN.rstrip().encode(),
    "dos end of file": CLEAN.encode() + b"\x1a",
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
}


@pytest.mark.parametrize("chunk", [3, text.CHUNK])
@pytest.mark.parametrize("form", SAVED)
def test_every_form_reads_as_the_clean_file(tmp_path, monkeypatch, form, chunk):
    monkeypatch.setattr(text, "CHUNK", chunk)
    path = tmp_path / "café au lait.txt"
    path.write_bytes(SAVED[form])
    assert list(text.records(path)) == RECORDS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a\nb\ngröße\n".encode("cp1252"), r"f\.txt:3: this is not UTF-8"),
        (b"abcd\nb\0c", r"f\.txt:2: this is not UTF-8"),
        (CLEAN.encode("utf-16")[:-1], "truncated UTF-16"),
        (gzip.compress(CLEAN.encode())[:-9], "truncated gzip"),
        (text.GZIP_MAGIC + b"junk" * 9, "damaged or truncated gzip"),
        (b"ok\n" + b"x" * (2 * text.MAX_LINE), r"f\.txt:2: the line is longer"),
    ],
    ids=["code page", "binary", "half a character", "cut gzip", "false gzip", "no line ends"],
)
def test_unreadable_text_is_refused(tmp_path, content, message):
    (tmp_path / "f.txt").write_bytes(content)
    with pytest.raises(InputError, match=message):
        list(text.records(tmp_path / "f.txt"))


def test_what_is_not_a_file_is_refused_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, message in ("pipe", "not a regular file"), (".", "is a folder"), ("absent", "No such file"):
        with pytest.raises(InputError, match=message):
            text.read_text(tmp_path / name)


@pytest.mark.parametrize("packed", [True, False])
def test_an_oversized_file_is_refused_before_it_is_held(tmp_path, monkeypatch, packed):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 16 << 20)
    block = b"\n" * (1 << 20)
    (tmp_path / "big").write_bytes(gzip.compress(block) * 1000 if packed else block * 17)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="holds more than the 16,777,216 bytes"):
            text.read_text(tmp_path / "big")
        assert tracemalloc.get_traced_memory()[1] < 8 << 20
    finally:
        tracemalloc.stop()
