"""Numbers in a LEF or a DEF that OpenROAD would let overflow, or would expand."""

import pytest

from or3d.errors import InputError
from or3d.formats.def_lists import check_arrays
from or3d.formats.lef import Lef, edge_rules, without_origins

EDGES = 'LIBRARY LEF58_CELLEDGESPACINGTABLE STRING "CELLEDGESPACINGTABLE EDGETYPE a b {} ;" ;'


def check(folder, text):
    (path := folder / "x.lef").write_text(f"VERSION 5.8 ;\n{text}\n")
    lef = Lef(path)
    lef.check_numbers()
    return edge_rules([lef])


@pytest.mark.parametrize(
    "text",
    [
        *map(EDGES.format, ("1e30", "1e9", "nan", "-inf", "-1")),
        "MACRO m SIZE 1 BY 3000000 ;",
        "PORT RECT MASK 1 0 0 -1e7 1 ;",
        "LAYER M1 PITCH 1e999 ;",
        "RESISTANCE RPERSQ 1e30 ;",
        'PROPERTY LEF58_SPACING "SPACING nan ENDOFLINE 1 WITHIN 1 ;" ;',
    ],
)
def test_a_number_out_of_range_is_refused(tmp_path, text):
    with pytest.raises(InputError, match=r"x\.lef.* is out of range"):
        check(tmp_path, text)


def test_arrays_of_shapes_are_limited_in_total(tmp_path):
    with pytest.raises(InputError, match="10,000,000 shapes"):
        check(tmp_path, "RECT ITERATE 0 0 1 1 DO 2000 BY 2000 STEP 1 1 ;" * 3)


def test_large_numbers_that_mean_no_limit_and_names_like_numbers_pass(tmp_path):
    text = """MAXWIDTH 2147483.647 ; SPACING 0.5 RANGE 3 10000000 ; ANTENNAAREARATIO 1e30 ; FREQUENCY 1e9 ;
    MACRO size REAL RANGE -1e30 1e30 ; PROPERTY serial 12345678901234567890 ; PIN INF USE SIGNAL ; END INF
    RECT 0.0000001 0 99999.9999999 1 ; # SIZE 1e30 BY 1 ;
    """
    assert check(tmp_path, text + EDGES.format("0.1")).table[0].spacing == 0.1


def test_a_defs_arrays_are_limited_each_and_in_total(tmp_path):
    row, tracks = b"ROW r site 0 0 N DO %d BY 1 STEP 1 0 ;\n", b"TRACKS X 0 DO 9000000 STEP 1 LAYER M1 ;\n"
    check_arrays(tmp_path, row % 9_000_000 * 100 + tracks * 5)
    for text in (row % 2**31, tracks * 6, b"( 0 0 ) v DO 9999 BY 9999 STEP 1 1 ;", b"- v + ROWCOL 9999 9999 ;"):
        with pytest.raises(InputError, match="that or3d takes"):
            check_arrays(tmp_path, text)


def test_an_origin_is_added_to_every_kind_of_shape():
    text = """VIA v LAYER M1 ; RECT 0 0 1 1 ; END v
MACRO A SIZE 2 BY 2 ; # ORIGIN 9 9 ;
PIN p PORT LAYER M1 ; WIDTH 1 ; PATH 0 0 0 1e0 ; rect MASK 2 ( 0 0 ) ( .1 1 ) ; VIA 0 0 12 ; END END p
OBS LAYER M1 ; POLYGON 0 0 0 1 1 1 ; RECT ITERATE 0 0 1 1 DO 2 BY 2 STEP 3 3 ; VIA ITERATE MASK 1 0 0 v ; END
DENSITY LAYER M1 ; RECT 0 0 1 1 50 ; END PROPERTY n "RECT 0 0 1 1 ;" ; ORIGIN 0.2 -1 ;
END A
MACRO B ORIGIN 0 0 ; OBS LAYER M1 ; RECT 0 0 1 1 ; END END B
"""
    moved = """VIA v LAYER M1 ; RECT 0 0 1 1 ; END v
MACRO A SIZE 2 BY 2 ;
PIN p PORT LAYER M1 ; WIDTH 1 ; PATH 0.2 -1 0.2 0 ; rect MASK 2 ( 0.2 -1 ) ( 0.3 0 ) ; VIA 0.2 -1 12 ; END END p
OBS LAYER M1 ; POLYGON 0.2 -1 0.2 0 1.2 0 ; RECT ITERATE 0.2 -1 1.2 0 DO 2 BY 2 STEP 3 3 ;
VIA ITERATE MASK 1 0.2 -1 v ; END DENSITY LAYER M1 ; RECT 0.2 -1 1.2 0 50 ; END PROPERTY n "RECT 0 0 1 1 ;" ;
END A
MACRO B ORIGIN 0 0 ; OBS LAYER M1 ; RECT 0 0 1 1 ; END END B
"""
    found, origins = without_origins(text)
    assert (found.split(), origins) == (moved.split(), {"A": (0.2, -1)})
