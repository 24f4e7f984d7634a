"""The proof accepts what repairs do, catches each kind of fault, and agrees with simulation."""

import itertools
import random

import numpy as np
import pytest

from or3d.design.fold.layout import Floorplan, Instances, Layout, Master, MasterPin, Nets, Pins, Port
from or3d.formats.liberty import CellLogic
from or3d.signoff.verify.equivalence import differences

#: By cell: its inputs, and the function of its output Y or its behaviour.
GATES = {
    "BUF": ("A", "A"),
    "INV": ("A", "!A"),
    "INV2": ("A", "A'"),
    "NAND": ("A B", "!(A*B)"),
    "NAND2": ("A B", "!A+!B"),
    "NOR": ("A B", "!(A+B)"),
    "AOI": ("A B C", "!((A*B)+C)"),
    "HIGH": ("", "1"),
    "LOW": ("", "0"),
}
BOXES = {"DFF": ("CLK D", "rising"), "DFF2": ("CLK D", "rising"), "FALLING": ("CLK D", "falling"), "TRI": ("A E", "z")}
BOXES |= {"ICG": ("CLK E", "gating"), "ICG2": ("CLK E", "gating"), "ICG_LOW": ("CLK E", "gating low")}
LOGIC = {name: CellLogic({"Y": text}, "") for name, (_, text) in GATES.items()} | {
    name: CellLogic({}, text) for name, (_, text) in BOXES.items()
}
ORIGINAL = {
    "gate": "NAND clk en gated",
    "clock": "INV gated ck",
    "g": "AOI a b q x",
    "h": "NAND x one y",
    "r": "DFF ck y q",
    "o": "NOR q x out",
    "set": "NAND a held_not held",
    "reset": "NAND b held held_not",
    "s": "DFF clk held kept",
    "t0": "TRI a en bus",
    "t1": "TRI b kept bus",
}


def circuit(cells, outputs=("out", "bus")):
    """By instance: its cell, the nets on its inputs, and the net on its output. `-` is no net."""
    kinds = GATES | BOXES
    masters = [
        Master(
            name,
            "CORE",
            1,
            1,
            "",
            None,
            tuple(MasterPin(pin, 0, 0, "OUTPUT" if pin == "Y" else "INPUT", "SIGNAL") for pin in [*pins.split(), "Y"]),
        )
        for name, (pins, _) in kinds.items()
    ]
    rows = {name: text.split() for name, text in cells.items() if text}
    nets = sorted({"clk", "en", "a", "b", *outputs, *(net for row in rows.values() for net in row[1:])} - {"-"})
    pins = [
        (nets.index(net), k, term)
        for k, row in enumerate(rows.values())
        for term, net in enumerate(row[1:])
        if net != "-"
    ]
    master, count = np.array([list(kinds).index(row[0]) for row in rows.values()]), len(rows)
    instances = Instances(list(rows), master, np.zeros((count, 2), int), *np.zeros((3, count), int))
    uses = ["POWER" if net == "one" else "SIGNAL" for net in nets]
    ports = [
        Port(net, nets.index(net), "OUTPUT" if net in outputs else "INPUT", "SIGNAL", ())
        for net in ("clk", "en", "a", "b", *outputs)
    ]
    return Layout(
        "c",
        Floorplan((0, 0, 1, 1), [], []),
        masters,
        instances,
        Nets(nets, uses, np.ones(len(nets), int), np.zeros(len(nets), bool)),
        Pins(*np.array(pins).T),
        ports,
    )


def found(changes):
    return list(differences(circuit(ORIGINAL), circuit(ORIGINAL | changes), LOGIC))


REPAIRS = {
    "nothing": {},
    "a buffer": {"new": "BUF x x2", "o": "NOR q x2 out"},
    "two inverters": {"i": "INV x x1", "j": "INV2 x1 x2", "o": "NOR q x2 out"},
    "a clock tree": {"root": "BUF clk c1", "leaf": "BUF ck c2", "gate": "NAND c1 en gated", "r": "DFF c2 y q"},
    "a dummy load": {"load": "INV ck -"},
    "other sizes": {"h": "NAND2 x one y", "r": "DFF2 ck y q", "clock": "INV2 gated ck"},
    "swapped pins": {"g": "AOI b a q x", "set": "NAND held_not a held"},
    "a clone": {"twin": "AOI a b q x2", "o": "NOR q x2 out"},
    "a tie cell": {"tie": "HIGH tied", "h": "NAND x tied y"},
    "a buffer in a loop": {"new": "BUF held held2", "reset": "NAND b held2 held_not"},
}
FAULTS = {
    "an inverter for a buffer": ({"new": "INV x x2", "o": "NOR q x2 out"}, "port out"),
    "another function": ({"h": "NOR x one y"}, "r/D"),
    "pins that are not alike": ({"g": "AOI a q b x"}, "port out"),
    "a register with no clock": ({"r": "DFF - y q"}, "r/CLK"),
    "a register on the wrong clock": ({"r": "DFF clk y q"}, "r/CLK"),
    "an inverted clock": ({"clock": "BUF gated ck"}, "r/CLK"),
    "another kind of register": ({"r": "FALLING ck y q"}, "r does not"),
    "a lost register": ({"r": ""}, "r of the input is gone"),
    "a new register": ({"extra": "DFF ck y -"}, "extra is not in the input"),
    "the wrong constant": ({"tie": "LOW tied", "h": "NAND x tied y"}, "r/D"),
    "a buffer with no input": ({"new": "BUF - x2", "o": "NOR q x2 out"}, "port out"),
    "a short": ({"new": "BUF a x"}, "port out"),
    "a new loop": ({"new": "BUF x2 x2", "o": "NOR q x2 out"}, "port out"),
    "a changed loop": ({"set": "NOR a held_not held"}, "set/Y"),
    "a driver off its bus": ({"t1": "TRI b kept -"}, "port bus"),
}


@pytest.mark.parametrize("changes", REPAIRS.values(), ids=REPAIRS)
def test_a_repair_is_accepted(changes):
    assert found(changes) == []


@pytest.mark.parametrize(("changes", "culprit"), FAULTS.values(), ids=FAULTS)
def test_a_fault_is_caught(changes, culprit):
    assert any(text.startswith(culprit) for text in found(changes)), found(changes)


#: Two clock gates in series, and a twin of the first.
GATED = {
    "first": "ICG clk en c1",
    "twin": "ICG clk en c2",
    "second": "ICG c2 a c3",
    "r": "DFF c1 b q",
    "s": "DFF c2 q p",
    "t": "DFF c3 p out",
}
CLONES = {
    "behind a buffer": {"new": "BUF clk k", "clone": "ICG2 k en k1", "r": "DFF k1 b q"},
    "of a twin": {"clone": "ICG clk en k2", "s": "DFF k2 q p"},
    "of a gate behind a clone": {"clone": "ICG clk en k2", "next": "ICG k2 a k3", "t": "DFF k3 p out"},
}
WRONG_CLONES = {
    "another enable": {"clone": "ICG clk a k1", "r": "DFF k1 b q"},
    "an inverted clock": {"new": "INV clk k", "clone": "ICG k en k1", "r": "DFF k1 b q"},
    "swapped pins": {"clone": "ICG en clk k1", "r": "DFF k1 b q"},
    "no enable": {"clone": "ICG clk - k1", "r": "DFF k1 b q"},
    "another kind": {"clone": "ICG_LOW clk en k1", "r": "DFF k1 b q"},
    "of the wrong gate": {"clone": "ICG c2 a k1", "r": "DFF k1 b q"},
    "in a loop": {"clone": "ICG k1 en k1", "r": "DFF k1 b q"},
}


@pytest.mark.parametrize("changes", CLONES.values(), ids=CLONES)
def test_a_cloned_clock_gate_is_the_same_cell(changes):
    assert list(differences(circuit(GATED), circuit(GATED | changes), LOGIC)) == []


@pytest.mark.parametrize("changes", WRONG_CLONES.values(), ids=WRONG_CLONES)
def test_a_wrong_clone_is_refused(changes):
    assert "r/CLK does not compute what it does in the input" in differences(
        circuit(GATED), circuit(GATED | changes), LOGIC
    )


def simulate(cells, inputs):
    values = dict(zip(("clk", "en", "a", "b"), inputs, strict=True))
    functions = {"BUF": lambda a: a, "INV": lambda a: not a, "NAND": lambda a, b: not (a and b)}
    functions |= {"NOR": lambda a, b: not (a or b), "AOI": lambda a, b, c: not ((a and b) or c)}
    for kind, *nets, output in map(str.split, cells.values()):
        values[output] = functions[kind](*map(values.get, nets))
    return values["out"]


def test_whatever_is_accepted_simulates_alike():
    chance, verdicts = random.Random(0), set()

    def gate(nets, output):
        kind = chance.choice(["BUF", "INV", "NAND", "NOR", "AOI"])
        return " ".join([kind, *chance.choices(nets, k=len(GATES[kind][0].split())), output])

    for _ in range(400):
        nets = ["clk", "en", "a", "b", "n0", "n1", "n2", "n3", "out"]
        before = {f"g{k}": gate(nets[:k], nets[k]) for k in range(4, len(nets))}
        k = chance.randrange(4, len(nets))
        after = before | {f"g{k}": gate(nets[:k], nets[k])}
        accepted = not list(differences(circuit(before, ["out"]), circuit(after, ["out"]), LOGIC))
        verdicts.add(accepted)
        if accepted:
            assert all(
                simulate(before, case) == simulate(after, case) for case in itertools.product((False, True), repeat=4)
            )
    assert verdicts == {False, True}


SPECIAL = LOGIC | {"INV2": LOGIC["INV2"]._replace(special="a level shifter")}
SHIFTED = {"s": "INV2 a x", "t": "INV x out", "g": "NAND a b bus"}


@pytest.mark.parametrize(
    ("repaired", "fault"),
    [
        ({"s": "", "t": "BUF a out"}, "s of the input is gone"),
        ({"s": "INV a x"}, "s, which is a level shifter, was a INV2 and has become a INV"),
        ({"t": "BUF a out"}, "port out does not compute what it does in the input"),  # it is there, but passed by
        ({"t": "INV2 x out"}, "t has been brought in as a INV2, which is a level shifter"),
    ],
)
def test_a_special_cell_stays_in_its_path_and_is_not_brought_in(repaired, fault):
    before, after = circuit(SHIFTED), circuit(SHIFTED | repaired)
    assert list(differences(before, after, LOGIC)) == []
    assert fault in differences(before, after, SPECIAL)


def test_an_analog_net_gets_no_buffer():
    analog = LOGIC | {"NAND": LOGIC["NAND"]._replace(analog_pins=("B",))}
    before, after = circuit(SHIFTED), circuit(SHIFTED | {"g": "NAND a late bus", "new": "BUF b late"})
    assert list(differences(before, after, analog)) == ["net b, which is analog or dont-touch, has other pins"]
    assert list(differences(before, after, LOGIC)) == []
