"""Gates wired at random, so that the tracks limit them, and a platform with few tracks."""

import numpy as np
from opendb_cases import Def

from or3d.settings import Settings


def tangle(cells=1500, rows=95, sites=470):
    """By default they fill a ninth of their core."""
    design, random = Def(rows=rows, sites=sites), np.random.default_rng(0)
    for k in range(cells):
        design.components.append(f"g{k} DEMO_NAND2")
        design.connect(f"n{k}", f"g{k} Y")
        for pin in "AB":
            design.connect(f"n{(k + random.integers(1, cells)) % cells}", f"g{k} {pin}")
    return design


def with_few_tracks(demo, folder, adjustment=0.65, **values):
    (platform := folder / "few_tracks.toml").write_text(
        f'format_version = 1\nextends = "asap7"\n[routing]\nadjustment = {adjustment}\n'
    )
    return Settings(lef=[demo.lef], platform=str(platform), effort="fast", threads=1, no_handoff=True, **values)


def clocked_tangle(folder, cells=900, registers=30):
    """A netlist with no loop of gates, and its constraints."""
    random, lines = np.random.default_rng(0), ["module tangle (input clk);"]
    lines += [f"wire n{k};" for k in range(cells)]
    lines += [f"DEMO_DFF g{k} (.CLK(clk), .D(n{cells - 1 - k}), .Y(n{k}));" for k in range(registers)]
    for k in range(registers, cells):
        a, b, c = random.integers(0, k, 3)
        lines.append(f"DEMO_NAND3 g{k} (.A(n{a}), .B(n{b}), .C(n{c}), .Y(n{k}));")
    (folder / "tangle.v").write_text("\n".join([*lines, "endmodule\n"]))
    (folder / "tangle.sdc").write_text("create_clock -period 3000 [get_ports clk]\n")
    return folder / "tangle.v", folder / "tangle.sdc"
