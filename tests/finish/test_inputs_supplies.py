"""Each supply pin gets its own voltage or a refusal, and the grid has the standard cells' voltage."""

import re

import pytest
from opendb_cases import Def, lef, master, recording, settings_for

from or3d.errors import InputError
from or3d.finish.inputs.supplies import check_supply_nets, supply_voltage
from or3d.formats.liberty import Liberty

#: The RAM's supply pins in the LEF. One has the "!" of a global net, as IHP's SRAMs do.
PINS = {"VDD": "POWER", "VARRAY!": "POWER", "VSS": "GROUND"}


@pytest.fixture(scope="module")
def designs(openroad, tmp_path_factory):
    """By the net that the RAM's second power pin is on: the design and its library."""
    folder, found = tmp_path_factory.mktemp("supplies"), {}
    pins = "".join(
        f"PIN {pin}\nUSE {use} ;\nPORT\nLAYER M4 ;\nRECT 0 0.{k + 3} 1 0.{k + 3}5 ;\nEND\nEND {pin}\n"
        for k, (pin, use) in enumerate(PINS.items())
    )
    ram = lef(folder / "ram.lef", master("RAM", 1, 1, "BLOCK").replace("END RAM", f"{pins}END RAM"))
    for net in ("VDD", "VAUX"):
        nets = {"VDD": "( u0 VDD ) ( u1 VDD )"}
        nets[net] = nets.get(net, "") + " ( u1 VARRAY! )"
        special = "".join(f"- {name} {own} + USE POWER ;\n" for name, own in nets.items())
        design = Def(more=f"SPECIALNETS {len(nets)} ;\n{special}END SPECIALNETS").chain(["DEMO_INV", "RAM"])
        found[net] = openroad.read(design.write(folder), settings_for(ram))
    return found


def ram_liberty(folder, nominal, unit="1V", **volts):
    maps = "".join(f'voltage_map ("{name}", {own});\n' for name, own in volts.items())
    pins = "".join(f"pg_pin ({name}) {{ voltage_name : {name}; }}\n" for name in volts)
    head = f'voltage_unit : "{unit}"; nom_voltage : {nominal};\n{maps}'
    (path := folder / "ram.lib").write_text(f"library (ram) {{ {head} cell (RAM) {{ {pins} }} }}")
    return path


def voltage(design, *files):
    (layout, library), (journal, said) = design, recording()
    check_supply_nets([layout, layout])
    return supply_voltage([layout, layout], library, Liberty(files), journal), said


@pytest.mark.parametrize(("unit", "volts"), [("1V", 0.7), ("1mV", 700)])
def test_pins_of_the_cells_voltage_pass_in_silence(designs, demo, tmp_path, unit, volts):
    ram = ram_liberty(tmp_path, volts, unit, VDD=volts, VARRAY=volts, VSS=0)
    assert voltage(designs["VDD"], ram, demo.lib) == (0.7, [])


@pytest.mark.parametrize(
    ("volts", "message"),
    [
        ({"VDD": 0.7, "VARRAY": 1.8}, "pin VARRAY! of RAM at 1.8 V, but it would get 0.7 V"),
        ({"VDD": 0.7, "VARRAY": 0.8}, "pin VARRAY! of RAM at 0.8 V"),
        ({"VDD": 1.2, "VARRAY": 1.2}, "pin VDD of RAM at 1.2 V"),
        ({"VDD": 0.7, "VSS": -0.3}, "pin VSS of RAM at -0.3 V, but it would get 0 V"),
    ],
)
def test_a_pin_that_needs_another_voltage_is_refused(designs, demo, tmp_path, volts, message):
    with pytest.raises(InputError, match=re.escape(message)):
        voltage(designs["VDD"], demo.lib, ram_liberty(tmp_path, 0.7, **volts))


@pytest.mark.parametrize("volts", [{}, {"VDD": 0.77, "VARRAY": 0.77}])
def test_a_macro_of_another_corner_gets_a_warning_and_does_not_set_the_voltage(designs, demo, tmp_path, volts):
    found, (warning,) = voltage(designs["VDD"], ram_liberty(tmp_path, 0.77, **volts), demo.lib)
    assert found == 0.7 and "RAM at 0.77 V" in warning


def test_a_second_power_net_is_refused_with_its_pin(designs, demo):
    with pytest.raises(InputError, match=r"VAUX \(pin VARRAY! of u1\).*only one supply"):
        voltage(designs["VAUX"], demo.lib)


def test_a_corner_has_the_voltage_of_its_standard_cells(demo, tmp_path):
    pads = "".join(f'cell (IO{k}) {{ pad_cell : true; pin (P) {{ function : "A"; }} }}\n' for k in range(50))
    rams = "".join(f'cell (R{k}) {{ pin (Q) {{ power_down_function : "!VDD"; }} }}\n' for k in range(50))
    (others := tmp_path / "others.lib").write_text(f"library (others) {{ nom_voltage : 3.3;\n{pads}{rams} }}")
    assert Liberty([others, demo.folder / "demo_fast.lib"]).voltage() == 0.77
    assert Liberty([others]).voltage() is None  # the voltage of --lib then serves
