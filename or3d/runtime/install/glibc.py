"""Make the wheel's libraries load on a glibc older than the 2.38 that they were linked against.

They use only two things from it: a faster `fmod`, and the C23 forms of the strtol and scanf families, which differ from
the old ones in accepting "0b". So the version that they ask for is lowered, and the C23 prefix is skipped in each name.
"""

import mmap
import struct
from pathlib import Path
from typing import NamedTuple

LINKED_AGAINST = (2, 38)
#: The newest version that the libraries need once patched.
OLDEST = (2, 35)

_TOO_NEW = b"GLIBC_2.38\0"
_BASE = b"GLIBC_2.2.5\0"  # the first version on x86-64, which each of these functions has
_C23_PREFIX = b"__isoc23_"

# Little-endian ELF64, as in <elf.h>.
_SHT_DYNSYM, _SHT_GNU_VERNEED = 11, 0x6FFFFFFE
_SECTION_TABLE = struct.Struct("<40xQ10xHH")  # e_shoff, e_shentsize, e_shnum
_SECTION = struct.Struct("<4xI16xQQII")  # sh_type, sh_offset, sh_size, sh_link, sh_info
_SYMBOL = struct.Struct("<I2xH16x")  # st_name, st_shndx
_NEED = struct.Struct("<2xH4xII")  # vn_cnt, vn_aux, vn_next
_VERSION = struct.Struct("<IHHII")  # vna_hash, vna_flags, vna_other, vna_name, vna_next


class _Section(NamedTuple):
    kind: int
    offset: int
    size: int
    link: int
    entries: int


def patch(library: Path) -> None:
    """Rewrite a shared library in place. Only ever given a private copy whose hash was checked."""
    with library.open("r+b") as file, mmap.mmap(file.fileno(), 0) as image:
        table, stride, count = _SECTION_TABLE.unpack_from(image)
        sections = [_Section(*_SECTION.unpack_from(image, table + k * stride)) for k in range(count)]
        for section in sections:
            if section.kind == _SHT_DYNSYM:
                _rename_imports(image, section, sections[section.link].offset)
            elif section.kind == _SHT_GNU_VERNEED:
                _lower_versions(image, section, sections[section.link].offset)


def _says(image: mmap.mmap, at: int, text: bytes) -> bool:
    return image[at : at + len(text)] == text


def _rename_imports(image: mmap.mmap, symbols: _Section, strings: int) -> None:
    for at in range(symbols.offset, symbols.offset + symbols.size, _SYMBOL.size):
        name, defined_in = _SYMBOL.unpack_from(image, at)
        if not defined_in and _says(image, strings + name, _C23_PREFIX):
            struct.pack_into("<I", image, at, name + len(_C23_PREFIX))


def _lower_versions(image: mmap.mmap, needs: _Section, strings: int) -> None:
    versions, need = {}, needs.offset
    for _ in range(needs.entries):
        count, first, next_need = _NEED.unpack_from(image, need)
        at = need + first
        for _ in range(count):
            versions[at] = _VERSION.unpack_from(image, at)
            at += versions[at][-1]
        need += next_need
    base_hash, _, _, base_name, _ = next(v for v in versions.values() if _says(image, strings + v[3], _BASE))
    for at, (_, flags, index, name, following) in versions.items():
        if _says(image, strings + name, _TOO_NEW):
            _VERSION.pack_into(image, at, base_hash, flags, index, base_name, following)
