"""The Verilog writer, judged by what OpenROAD's reader makes of its text."""

import pytest

from or3d.formats.verilog import Instance, Interface, Module, ModulePort, identifier, write_verilog
from or3d.runtime import engine, tcl
from or3d.runtime.child import Child

RAM = "MACRO RAM CLASS BLOCK ; SIZE 1 BY 1 ;\n{}\nEND RAM\nEND LIBRARY\n".format(
    "\n".join(f"PIN d[{bit}] DIRECTION INPUT ; END d[{bit}]" for bit in range(3))
)
INVERTER = Interface("DEMO_INV", [ModulePort("A", "input"), ModulePort("Y", "output")])


def linked(lefs, path):
    """Each connected pin and each port -> its net."""
    design = engine.new_design()
    for lef in lefs:
        tcl.run(design, "read_lef", lef)
    tcl.run(design, "read_verilog", path)
    tcl.run(design, "link_design", "m")
    block = design.getBlock()
    ends = (*block.getITerms(), *block.getBTerms())
    return {end.getName().replace("\\", ""): end.getNet().getName() for end in ends if end.getNet()}


@pytest.fixture(scope="module")
def read_back(demo, tmp_path_factory):
    folder = tmp_path_factory.mktemp("verilog")
    (folder / "ram.lef").write_text(RAM)

    def read(ports, instances):
        write_verilog([Module(Interface("m", list(ports)), list(ports.values()), instances, {})], folder / "m.v")
        return child.call(linked, [demo.lef, folder / "ram.lef"], folder / "m.v")

    with Child("reading Verilog") as child:
        yield read


@pytest.mark.parametrize(
    ("name", "text"),
    [("a$1", "a$1"), ("wire", "\\wire "), ("1a", "\\1a "), (r"a\[0\]", "\\a[0] "), (r"a\/b", "\\a/b "), ("a b", "a_b")],
)
def test_identifiers(name, text):
    assert identifier(name) == text


def test_a_bus_pin_keeps_its_order_and_its_open_bit(read_back):
    ram = Interface("RAM", [ModulePort(f"d[{bit}]", "input") for bit in (1, 0, 2)])
    nets = read_back(
        {ModulePort("a", "input"): "a", ModulePort("b", "input"): "b"}, [Instance("r", ram, [None, "a", "b"])]
    )
    assert (nets["r/d[0]"], nets["r/d[2]"]) == ("a", "b")
    assert nets.get("r/d[1]") not in ("a", "b")


def test_names_that_only_opendb_keeps_apart_stay_different_nets(read_back):
    names = ["n", "n[0]", r"n\[0\]", "u/v", r"u\/v", "p", "p[1]", "i0", "i0_1"]
    chain = [Instance(f"i{k}", INVERTER, names[k : k + 2]) for k in range(len(names) - 1)]
    nets = read_back({ModulePort("p", "input"): "n"}, chain)
    assert nets["p"] == nets["i0/A"]
    assert all(nets[f"i{k}/Y"] == nets[f"i{k + 1}/A"] for k in range(len(chain) - 1))
    assert len(set(nets.values())) == len(names)


def test_bits_that_make_no_bus_stay_ports_of_their_own(read_back):
    ports = [
        ModulePort("gap[0]", "input"),
        ModulePort("gap[2]", "input"),
        ModulePort("mixed[0]", "input"),
        ModulePort("mixed[1]", "output"),
    ]
    ports += [ModulePort("both", "input"), ModulePort("both[0]", "inout")]
    nets = read_back({port: port.name for port in ports}, [Instance("i", INVERTER, ["gap[2]", "mixed[1]"])])
    assert len({nets[port.name] for port in ports}) == len(ports)
    assert (nets["i/A"], nets["i/Y"]) == (nets["gap[2]"], nets["mixed[1]"])
