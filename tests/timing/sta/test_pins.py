"""What is read for all pins and cells at once, against OpenSTA's answer about each."""

import numpy as np
import pytest
from timers import asked_both_ways, written

#: Two clocks, one with a tree that its registers share in part. It has an inout, a constant and awkward names.
DESIGN = r"""
module t (clk, other, a, io, y, z, idle);
  input clk, other, idle; input [1:0] a; inout io; output y, z;
  DEMO_BUF trunk (.A(clk), .Y(c0));
  DEMO_BUF left (.A(c0), .Y(c1));
  DEMO_INV right (.A(c0), .Y(c2));
  DEMO_DFF \r[0] (.CLK(c1), .D(n2), .Y(y));
  DEMO_DFF \r{$1 (.CLK(c2), .D(n1), .Y(q));
  DEMO_DFF r2 (.CLK(other), .D(n2), .Y(z));
  DEMO_NAND2 u0 (.A(y), .B(a[0]), .Y(n0));
  DEMO_XOR2 u1 (.A(n0), .B(io), .Y(n1));
  DEMO_XOR2 u2 (.A(n1), .B(n3), .Y(n2));
  DEMO_NAND2 u3 (.A(q), .B(a[1]), .Y(n3));
endmodule
"""
SDC = """
create_clock -period 200 clk
create_clock -period 300 other
set_propagated_clock [all_clocks]
set_timing_derate -early 0.8
set_input_delay 20 -clock clk {a[0] io}
set_output_delay 30 -clock other {y z io}
set_case_analysis 1 {a[1]}
set_multicycle_path 2 -through u0/Y -to r2/D
"""


@pytest.mark.parametrize(("crpr", "corners"), [("1", 0), ("0", 0), ("1", 2)])
def test_with_propagated_clocks_all_is_as_opensta_says_of_each(openroad, demo, tmp_path, crpr, corners):
    (slow := tmp_path / "slow.lib").write_text(demo.lib.read_text().replace('time_unit : "1ps"', 'time_unit : "10ps"'))
    assert slow.read_text() != demo.lib.read_text()
    files = written(tmp_path, DESIGN, f"{SDC}set ::sta_crpr_enabled {crpr}\n")
    libraries = {"fast": [demo.lib], "slow": [slow]} if corners else None
    found, due, crpr_after = openroad.call(asked_both_ways, demo.lef, [demo.lib], *files, libraries)
    assert 0 < np.isinf(due[0]).mean() < 0.5
    for own, plain in zip(found, due, strict=True):
        np.testing.assert_allclose(own, plain, rtol=1e-6)
    assert crpr_after == crpr
