"""The demo library has what the tests of finishing rely on, as plain OpenROAD sees it."""

import shutil
import subprocess
import sys

import pytest
from opendb_cases import Def
from sessions import run_tcl

from or3d.runtime.tcl import quote


def test_its_files_are_what_the_script_writes(demo, tmp_path):
    subprocess.run([sys.executable, shutil.copy(demo.folder / "make_library.py", tmp_path)], check=True)
    for name in ("demo.lef", "demo.lib", "demo_fast.lib", "demo.rules", "demo.gds", "demo.map"):
        assert (tmp_path / name).read_bytes() == (demo.folder / name).read_bytes(), name


@pytest.mark.parametrize(("liberty", "holds"), [("demo.lib", True), ("demo_fast.lib", False)])
def test_the_scratchpad_misses_hold_only_in_the_fast_corner(demo, launcher, tmp_path, liberty, holds):
    script = f"""
        cd {quote(demo.folder)}
        read_lef demo.lef; read_liberty {liberty}; read_verilog scratchpad.v; link_design scratchpad
        read_sdc scratchpad.sdc
        puts "[check_setup] [llength [all_registers -edge_triggered -cells]] [worst_slack -max] [worst_slack -min]"
    """
    said = run_tcl(launcher, tmp_path, script)
    is_constrained, registers, setup, hold = map(float, said.splitlines()[-1].split())
    assert "warning" not in said.lower() and is_constrained and registers >= 24
    assert setup > 0 and (hold > 0) == holds


@pytest.mark.parametrize(("length", "diode", "violations"), [(15_000, False, 0), (18_000, False, 1), (18_000, True, 0)])
def test_a_long_wire_needs_the_diode(demo, launcher, tmp_path, length, diode, violations):
    design = Def(sites=400)
    design.components = [f"u DEMO_INV {design.fixed(0, 0)}", f"d DEMO_DIODE {design.fixed(4, 0)}"]
    x, y = (int(word) for word in design.fixed(0, 0).split()[3:5])
    wire = f"+ ROUTED M1 ( {x + 27} {y + 117} ) VIA12 NEW M2 ( {x + 27} {y + 117} ) ( {x + length} * )"
    if diode:
        wire += f" NEW M1 ( {x + 243} {y + 117} ) VIA12"
    design.connect("n", "u A", *["d A"] if diode else []).nets["n"].append(wire)
    design.write(tmp_path)
    script = f"read_lef {quote(demo.lef)}; read_def small.def; puts [check_antennas]"
    assert int(run_tcl(launcher, tmp_path, script).split()[-1]) == violations
