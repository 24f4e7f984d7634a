"""VCD and SAIF files, against counts made by hand."""

import gzip

import pytest

from or3d.errors import InputError
from or3d.formats.activity.saif import read_saif
from or3d.formats.activity.vcd import read_vcd

HEAD = r"""$date today $end $timescale
  10 ns
$end
$scope module tb $end $var reg 1 ! clk $end $var real 64 r level $end
$scope module \u.1 $end $var wire 1 ! \c[0] $end $var wire 3 # down [5:3] $end $var logic 2 $ up[0:1] $end
$var wire 70 w wide $end $var wire 1 % bit [7] $end $var wire 1 x lost $end
$upscope $end $upscope $end $enddefinitions $end
"""
#: 10 units are dumped, from 100 to 106 and from 200 to 204.
CHANGES = f"""#100 $dumpvars 0! bx # b1 $ b0 w 1% xx r0.5 r $end
#102 1! b10 # b1{"0" * 69} w
#104 0! b110 # $comment 1! $end
#106 $dumpoff x! bx # bx $ bx w x% $end
#200 $dumpon 1! b0 # b01 $ b0 w 1% $end
#201 0! bz1 $
#204
"""
SAIF = r"""// a comment (
(SAIFILE (SAIFVERSION "2.0") (DESIGN "a (b") (DIVIDER . ) (TIMESCALE 10 ns) (DURATION 200.0)
  (INSTANCE tb /* ) */ (INSTANCE "top" dut
    (PORT (d\[3\] (T0 150) (T1 50) (TX 0) (TC 8) (IG 0)))
    (NET (a\(b (T0 0) (T1 200) (TC 0)) (lost (T0 0) (T1 0) (TX 200) (TC 0)))
    (INSTANCE u1 (NET (Y (T0 100) (T1 100) (TC 40) (COND A (RISE) (TC 3))))))))
"""


def test_a_vcd_gives_each_bits_switches_and_duty(tmp_path):
    (path := tmp_path / "t.vcd.gz").write_bytes(gzip.compress((HEAD + CHANGES).encode()))
    found = {name: (round(density * 1e-7, 9), round(duty, 9)) for name, (density, duty) in read_vcd(path).items()}
    inner = {"c[0]": (3, 0.3), "down[5]": (1.5, 0.2), "down[4]": (0.5, 0.4), "down[3]": (0.5, 0), "bit[7]": (0, 1)}
    inner |= {"up[0]": (0.5, 0), "up[1]": (0, 1), **{f"wide[{k}]": (0, 0) for k in range(69)}, "wide[69]": (1, 0.4)}
    assert found == {"tb/clk": (3, 0.3), **{f"tb/u/1/{name}": each for name, each in inner.items()}}


def test_a_saif_gives_those_of_nets_and_ports(tmp_path):
    (path := tmp_path / "t.saif").write_text(SAIF)
    expected = {"tb/dut/d[3]": (4e6, 0.25), "tb/dut/a(b": (0, 1), "tb/dut/u1/Y": (2e7, 0.5)}
    assert read_saif(path) == {name: pytest.approx(each) for name, each in expected.items()}


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_vcd, "", "is empty"),
        (read_vcd, SAIF, "not a sound VCD file: it has '//' where a keyword"),
        (read_vcd, HEAD[:150], "truncated"),
        (read_vcd, HEAD + "#1 b10", "truncated"),
        (read_vcd, HEAD + "#5 0!", "covers no time"),
        (read_vcd, HEAD + "#5 #4", "runs back from 5 to 4"),
        (read_vcd, HEAD + "#5 1?", "'1\\?' after #5 is no value"),
        (read_vcd, HEAD + "#5 b12 #", "'b12' after #5 is no value"),
        (read_vcd, HEAD + "#1e3", "'1e3' where a whole number"),
        (read_vcd, HEAD.replace("10 ns", "1 day"), "'1day' is no timescale"),
        (read_vcd, HEAD.replace("$timescale", "$comment"), "no \\$timescale"),
        (read_vcd, HEAD.replace("wire 70", "wire 9999999999"), "9,999,999,999 bits"),
        (read_vcd, HEAD.replace("wire 70", "wire -70"), "'-70' where a whole number"),
        (read_vcd, "$var wire 1000000 ! w $end " * 999 + HEAD, "variables have 999,000,143 bits"),
        (read_vcd, HEAD + "#0 0! #1" + "0" * 400, "where a whole number from 0 to 2"),
        (read_vcd, HEAD + "#0 0! #" + "9" * 5000, "where a whole number from 0 to 2"),
        (read_vcd, HEAD + "#-5", "'-5' where a whole number"),
        (read_vcd, HEAD.replace("10 ns", "999999 s"), "'999999s' is no timescale"),
        (read_vcd, HEAD.replace("10 ns", "0 ns"), "'0ns' is no timescale"),
        (read_vcd, HEAD.replace("10 ns", "1 fs") + CHANGES, "'tb/clk' switches 300 times in each ps"),
        (read_saif, SAIF.replace("TC 8", "TC 1e300"), "'1e300' where a number"),
        (read_saif, SAIF.replace("TC 8", "TC 1e12"), "switches 5e\\+05 times in each ps"),
        (read_saif, SAIF.replace("TC 8", "TC nan"), "'nan' where a number"),
        (read_saif, SAIF.replace("T1 50", "T1 5000"), "keeps a level for 5000, in a DURATION of 200"),
        (read_saif, SAIF.replace("200.0", "1e-320"), "covers no time"),
        (read_saif, SAIF.replace("200.0", "1e300"), "'1e300' where a number"),
        (read_saif, SAIF.replace("200.0", "-200"), "'-200' where a number"),
        (read_saif, SAIF.replace("10 ns", "1e99 s"), "is no timescale"),
        (read_saif, HEAD, "does not start with"),
        (read_saif, SAIF[:-4], "truncated"),
        (read_saif, SAIF.replace("200.0", "0"), "covers no time"),
        (read_saif, SAIF.replace("DURATION", "DATE"), "no DURATION"),
        (read_saif, SAIF.replace("TC 8", "TC -8"), "'-8' where a number"),
        (read_saif, "(SAIFILE " + "(INSTANCE a " * 200, "more than 128 levels"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else None,
)
def test_a_broken_file_is_refused_by_name(tmp_path, read, text, message):
    (path := tmp_path / "broken").write_text(text)
    with pytest.raises(InputError, match=f"broken.*{message}"):
        read(path)
