"""A Liberty file's plain text: with its included files in place, and with no comments."""

import re
from contextlib import suppress
from pathlib import Path

from or3d.errors import InputError
from or3d.formats.text import plain_bytes
from or3d.model import limits

_COMMENT = re.compile(rb"/[*/]")
#: Ten times slower to search for, so it is used only where a file has the word.
_COMMENT_OR_INCLUDE = re.compile(rb'/[*/]|\binclude_file\s*\(\s*"?([^")\n]*?)"?[ \t]*\)(?:[ \t]*;)?')
#: OpenSTA does not take blanks between a backslash and the end of its line.
_LOOSE_CONTINUATION = re.compile(rb"\\[ \t]+\n")


def plain_text(path: Path) -> bytes:
    """Lines keep their numbers, up to the first include_file."""
    return _LOOSE_CONTINUATION.sub(rb"\\\n", _Includer().text(path, ()))


def blanked(text: bytes) -> bytes:
    return b" " + b"\n" * text.count(b"\n")


class _Includer:
    def __init__(self) -> None:
        self.texts: dict[Path, bytes] = {}
        self.repeated = 0  # bytes, of files that are included once more

    def text(self, path: Path, above: tuple[Path, ...]) -> bytes:
        if (real := path.resolve()) in above:
            raise InputError(f"{path} includes itself: remove that include_file")
        if len(above) > limits.MAX_NESTING:
            raise InputError(f"{above[0]}: include_file goes more than {limits.MAX_NESTING} files deep")
        if real in self.texts:
            self.repeated += len(self.texts[real])
            if self.repeated > limits.MAX_REPEATED_BYTES:
                most = f"{limits.MAX_REPEATED_BYTES:,} bytes that or3d takes"
                raise InputError(f"{above[0]} includes the same files again and again, for more than the {most}")
        else:
            self.texts[real] = self._expanded(path, (*above, real))
        return self.texts[real]

    def _expanded(self, path: Path, above: tuple[Path, ...]) -> bytes:
        text = b"".join(plain_bytes(path))
        pattern = _COMMENT_OR_INCLUDE if b"include_file" in text else _COMMENT
        parts, copied, at, quotes = list[bytes](), 0, 0, 0
        while found := pattern.search(text, at):
            start, end = found.span()
            quotes += text.count(b'"', at, start) - text.count(b'\\"', at, start)
            if quotes % 2:  # within a string
                at = start + 1
                continue
            if found.lastindex:
                replacement = self.text(_find(found[1], path), above) + b"\n"
            else:
                closing = b"*/" if found[0] == b"/*" else b"\n"
                end = stop + len(closing) if (stop := text.find(closing, end)) >= 0 else len(text)
                replacement = blanked(text[start:end])
            parts += text[copied:start], replacement
            copied = at = end
        parts.append(text[copied:])
        if sum(map(len, parts)) > limits.MAX_UNPACKED_BYTES:
            raise InputError(f"{path} includes more than the {limits.MAX_UNPACKED_BYTES:,} bytes that or3d reads")
        return b"".join(parts)


def _find(written: bytes, including: Path) -> Path:
    name = written.decode(errors="surrogateescape")
    for folder in (including.parent, including.resolve().parent, Path()):
        with suppress(OSError):
            if (folder / name).exists():
                return folder / name
    raise InputError(f"{including} includes {name}, which is neither beside it nor in the working directory")
