"""Limits on the size of an input. They lie well above real designs, and are checked before allocating."""

from or3d.errors import InputError

MAX_CELLS = 20_000_000
MAX_NETS = 20_000_000
MAX_PINS = 100_000_000  # pin indices are int32
MAX_ROWS = 1_000_000
MAX_UNPACKED_BYTES = 4 << 30
#: Of groups, brackets, included files and the like, each within the other.
MAX_NESTING = 128
#: What a small file may grow by, through including the same files more than once.
MAX_REPEATED_BYTES = 64 << 20
#: The memory that parsing and elaborating Verilog may take: at any rate, and for each byte of it.
ELABORATION_BYTES, ELABORATION_BYTES_PER_BYTE = 1 << 30, 400
MAX_LEF_LENGTH = 999_999  # µm
#: The shapes that all of a LEF's arrays make, or the sites, tracks or vias of one statement in a DEF.
MAX_ARRAY = 10_000_000
#: The tracks and vias of all of a DEF's arrays.
MAX_DEF_ARRAYS = 50_000_000
#: Of one bus or range of pins in Liberty, and of all those of one file.
MAX_BUS_BITS = 65_536
MAX_LIBERTY_BITS = 2_000_000
#: In database or contest units. The area of a box within it still fits int64.
MAX_COORDINATE = 1_000_000_000


def check_size(where: object, *, cells: int = 0, nets: int = 0, pins: int = 0, rows: int = 0) -> None:
    """Refuse counts past the limits. `where` is the file, or file and line, that they come from."""
    for noun, count, limit in (
        ("cells", cells, MAX_CELLS),
        ("nets", nets, MAX_NETS),
        ("pins", pins, MAX_PINS),
        ("rows", rows, MAX_ROWS),
    ):
        if count > limit:
            raise InputError(f"{where}: {count:,} {noun} are more than the {limit:,} that or3d takes")
