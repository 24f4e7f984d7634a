"""Random netlists come out of OpenDB with the connectivity that Yosys, which shares no code with slang, finds."""

import json
import subprocess
import sys
from collections import defaultdict

import pytest
from opendb_cases import lef, master, settings_for
from random_netlists import CELLS, random_netlist, stub

YOSYS = """
import sys
from pyosys import libyosys
for stem in sys.argv[1:]:
    design = libyosys.Design()
    for command in (
        f"read_verilog {stem}.v", f"read_verilog -lib -overwrite {stem}_cells.v", "hierarchy -check -top top",
        "flatten -noscopeinfo -separator /", f"write_json {stem}.json",
    ):
        libyosys.run_pass(command, design)
"""
LIBERTY = "library(l) {{ type(b) {{ bit_from : {}; bit_to : {}; }} cell(RAM) {{ bus(D) {{ bus_type : b; }} }} }}"


def circuit(cells, ends, floating):
    """The cell of each instance, the ends tied to 0 and to 1, and the ends of each other net that joins any.

    To Yosys all wires that are assigned z are one, so nets with only such `floating` ends are left out.
    """
    nets = defaultdict(set)
    for end, net in ends:
        nets[net].add(end.replace("\\", ""))
    tied = [nets.pop(level, set()) for level in "01"]
    joined = {frozenset(net) for net in nets.values() if len(net) > 1 and not net <= floating}
    return {name.replace("\\", ""): cell for name, cell in cells.items()}, tied, joined


def by_yosys(path, ascending):
    module, ends = json.loads(path.read_text())["modules"]["top"], []
    for name, port in module["ports"].items():
        indices = [port.get("offset", 0) + k for k in range(len(port["bits"]))][:: -1 if port.get("upto") else 1]
        is_bus = len(indices) > 1 or "single_bit_vector" in module["netnames"][name]["attributes"]
        ends += [(f"{name}[{k}]" if is_bus else name, bit) for k, bit in zip(indices, port["bits"], strict=True)]
    for name, cell in module["cells"].items():
        for pin, bits in cell["connections"].items():
            pins = [f"D[{2 - k if ascending else k}]" for k in range(3)] if pin == "D" else [pin]
            ends += [(f"{name}:{pin}", bit) for pin, bit in zip(pins, bits, strict=False)]
    ends = [(end, "0" if bit == "x" else bit) for end, bit in ends]
    floating = {end.replace("\\", "") for end, bit in ends if bit == "z"}
    return circuit({name: cell["type"] for name, cell in module["cells"].items()}, ends, floating), floating


def by_or3d(layout, floating):
    nets = [{"GROUND": "0", "POWER": "1"}.get(use, k) for k, use in enumerate(layout.nets.uses)]
    masters, names = [layout.masters[k] for k in layout.instances.master], layout.instances.names
    ends = [(port.name, nets[port.net]) for port in layout.ports]
    ends += [
        (f"{names[k]}:{masters[k].terms[term].name}", nets[net]) for net, k, term in zip(*layout.pins, strict=True)
    ]
    return circuit({name: master.name for name, master in zip(names, masters, strict=True)}, ends, floating)


# Not many more at once: OpenROAD keeps about 25 MB for each design that it has read.
@pytest.mark.parametrize("seeds", [range(12), pytest.param(range(12, 40), marks=pytest.mark.slow)], ids=str)
def test_random_hierarchies_have_the_connectivity_that_yosys_finds(openroad, tmp_path, seeds):
    ram = lef(tmp_path / "ram.lef", master("RAM", 0.54, 0.54, "BLOCK", pins=("D[1]", "D[0]", "D[2]", "Y")))
    cases = {seed: random_netlist(seed) for seed in seeds}
    for seed, (text, ascending, _) in cases.items():
        (tmp_path / f"{seed}.v").write_text(text)
        (tmp_path / f"{seed}_cells.v").write_text("".join(stub(cell, ascending, "plain") for cell in CELLS))
        (tmp_path / f"{seed}.lib").write_text(LIBERTY.format(*((0, 2) if ascending else (2, 0))))
    done = subprocess.run([sys.executable, "-c", YOSYS, *map(str, seeds)], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-1000:] + done.stderr
    instances = 0
    for seed, (_, ascending, is_stated) in cases.items():
        settings = settings_for(ram, top="top", lib=() if is_stated else [tmp_path / f"{seed}.lib"])
        layout, _ = openroad.read(tmp_path / f"{seed}.v", settings)
        expected, floating = by_yosys(tmp_path / f"{seed}.json", ascending)
        assert by_or3d(layout, floating) == expected, f"seed {seed}"
        instances += len(layout.instances.names)
    assert instances > 10 * len(seeds)
