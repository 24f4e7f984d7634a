"""The one place that opens users' text files: gzip, byte-order marks, UTF-16, any line ending, size limits."""

import codecs
import gzip
import io
import re
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from or3d.errors import InputError
from or3d.model import limits

CHUNK = 1 << 20
#: No record of any format that we parse comes near this; it keeps a file without line ends out of memory.
MAX_LINE = 1 << 20
GZIP_MAGIC = b"\x1f\x8b"
#: UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: NUL, or what the "surrogateescape" handler makes of a byte that does not decode.
NOT_TEXT = re.compile("[\0\udc80-\udcff]")
VERILOG_SUFFIXES = (".v", ".sv", ".vg", ".gv", ".vm")
#: A byte-order mark inside joined files, and the end-of-file character of DOS editors.
INVISIBLE = "\ufeff\x1a"
_HIGH, _DISGUISED = re.compile(rb"[\x80-\xff]"), re.compile(rb"\?#([0-9a-f]{2})#\?")


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """The bytes of a file, unpacked if it is gzipped. A file past the size limit is refused before it is kept."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is {'a folder' if stat.S_ISDIR(status.st_mode) else 'not a regular file'}")
        raw = path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    with raw:
        packed = raw.peek(2)[:2] == GZIP_MAGIC
        stream = cast(IO[bytes], gzip.GzipFile(fileobj=raw)) if packed else raw
        size = _unpacked_size(path, stream) if packed else status.st_size
        if size > limits.MAX_UNPACKED_BYTES:
            raise InputError(f"{path} holds more than the {limits.MAX_UNPACKED_BYTES:,} bytes that or3d reads")
        stream.seek(0)
        yield stream


def _unpacked_size(path: Path, stream: IO[bytes]) -> int:
    size = 0
    try:
        while size <= limits.MAX_UNPACKED_BYTES and (chunk := stream.read(CHUNK)):
            size += len(chunk)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged or truncated gzip file ({error}); copy it again") from None
    return size


def _encoding(head: bytes) -> str:
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, ASCII in UTF-16 shows by a zero in every other byte.
    if len(head) == 4 and all(head[::2]) and not any(head[1::2]):
        return "utf-16-le"
    if len(head) == 4 and all(head[1::2]) and not any(head[::2]):
        return "utf-16-be"
    return "utf-8"


def chunks(path: Path) -> Iterator[str]:
    """The text of a file in pieces, with "\\n" for every line ending."""
    with open_bytes(path) as stream:
        encoding = _encoding(stream.read(4))
        stream.seek(0)
        line = 1
        with io.TextIOWrapper(stream, encoding, "surrogateescape" if encoding == "utf-8" else "strict") as text:
            try:
                while chunk := text.read(CHUNK):
                    if ("\0" in chunk or not chunk.isascii()) and (bad := NOT_TEXT.search(chunk)):
                        line += chunk.count("\n", 0, bad.start())
                        raise InputError(f"{path}:{line}: this is not UTF-8 or UTF-16 text; save the file as UTF-8")
                    line += chunk.count("\n")
                    for character in INVISIBLE:
                        chunk = chunk.replace(character, "")
                    yield chunk
            except UnicodeError:
                raise InputError(f"{path} is damaged or truncated {encoding.upper()} text; save it as UTF-8") from None


def plain_bytes(path: Path) -> Iterator[bytes]:
    """A text file in pieces, for another program's parser: unpacked, with no byte-order mark, and not in UTF-16."""
    with open_bytes(path) as stream:
        head = stream.read(4)
        if not head:
            raise InputError(f"{path} is empty")
        if 0 in head:  # UTF-16 has a zero by then
            yield from (chunk.encode() for chunk in chunks(path))
            return
        stream.seek(0)
        # Latin-1 keeps bytes as they are: vendors' comments are not always UTF-8.
        with io.TextIOWrapper(stream, "latin-1") as text:
            while chunk := text.read(CHUNK) + text.readline(MAX_LINE):
                yield chunk.encode("latin-1").replace(codecs.BOM_UTF8, b"").replace(b"\x1a", b"")


def disguised(content: bytes) -> bytes:
    """In ASCII, for a parser that takes nothing else."""
    return _HIGH.sub(lambda byte: b"?#%02x#?" % byte[0][0], content)


def undisguised(name: str) -> str:
    if "?#" not in name:
        return name
    written = name.encode(errors="surrogateescape")
    return _DISGUISED.sub(lambda match: bytes([int(match[1], 16)]), written).decode(errors="surrogateescape")


def read_text(path: Path) -> str:
    return "".join(chunks(path))


def records(path: Path) -> Iterator[tuple[int, list[str]]]:
    """(line number, words) of every line that is neither blank nor a `#` comment."""
    first, rest = 1, ""
    for chunk in chunks(path):
        *lines, rest = (rest + chunk).split("\n")
        yield from _words(lines, first)
        first += len(lines)
        if len(rest) > MAX_LINE:
            raise InputError(f"{path}:{first}: the line is longer than {MAX_LINE:,} characters")
    yield from _words([rest], first)


def _words(lines: list[str], first: int) -> Iterator[tuple[int, list[str]]]:
    for number, words in enumerate(map(str.split, lines), first):
        if words and words[0][0] != "#":
            yield number, words


def shown(word: str) -> str:
    """A word of a file, fit for a one-line message."""
    return repr(word if len(word) <= 60 else word[:57] + "...")


class Reader:
    """Steps through the records of a keyword format, and knows the line for messages."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.line = 0
        self._records = records(path)

    def next(self) -> list[str]:
        """The words of the next record; none at the end of the file."""
        self.line, words = next(self._records, (self.line, []))
        return words

    @property
    def where(self) -> str:
        return f"{self.path}:{self.line}" if self.line else str(self.path)

    def error(self, text: str) -> InputError:
        return InputError(f"{self.where}: {text}")

    def expect(self, keyword: str, form: str, *lengths: int) -> list[str]:
        """The words after `keyword` in the next record, which has one of `lengths` of them. `form` shows them."""
        words = self.next()
        if not words:
            raise self.error(f"the file ends where `{keyword} {form}` is due; it is truncated, or a count is too high")
        if words[0] != keyword and words[0].lower() != keyword.lower():
            raise self.error(f"expected `{keyword} {form}`, found {shown(words[0])}; check the counts above this line")
        if len(words) - 1 not in lengths:
            raise self.error(f"expected `{keyword} {form}`, found {shown(' '.join(words))}")
        return words[1:]

    def integer(self, word: str, low: int = -limits.MAX_COORDINATE, high: int = limits.MAX_COORDINATE) -> int:
        digits = word[1:] if word[0] in "+-" else word
        if not (digits.isascii() and digits.isdigit()):
            raise self.error(f"{shown(word)} is not a whole number")
        if len(digits) > 20 or not low <= (value := int(word)) <= high:
            raise self.error(f"{shown(word)} is out of range: it must be from {low:,} to {high:,}")
        return value


def suffix(path: Path) -> str:
    """In lower case, and looking through .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix
