"""Cells of two libraries, compared by what they do."""

import random

import pytest

from or3d.formats.liberty import CellLogic
from or3d.formats.liberty.cells import Register
from or3d.formats.liberty.equivalent import pin_map
from or3d.formats.logic import WORD, truth_table


def gate(**functions):
    return CellLogic(functions, "")


def flop(outputs, kind="ff", **controls):
    return CellLogic({}, "text", register=Register(kind, ("S", "SN"), controls, outputs))


def test_pins_are_matched_by_function_and_not_by_name():
    aoi, other = gate(ZN="!(A | (B1 & B2))"), gate(Y="(!A1 * !B) + (!A2 * !B)")
    assert pin_map(aoi, other, ["ZN"]) == {"A": "B", "B1": "A1", "B2": "A2", "ZN": "Y"}
    assert pin_map(aoi, gate(Y="!(A & (B1 | B2))"), ["ZN"]) is None
    assert pin_map(gate(Z="1"), gate(H="1"), ["Z"]) == {"Z": "H"} and pin_map(gate(Z="1"), gate(L="0"), ["Z"]) is None


def test_an_adder_with_inverted_outputs_is_no_adder():
    adder = gate(S="A ^ B ^ CI", CO="(A & B) | (CI & (A | B))")
    inverted = gate(SN="!(A ^ B ^ CI)", CON="!((A & B) | (CI & (A | B)))")
    assert pin_map(adder, inverted, ["S", "CO"]) is None
    found = pin_map(adder, gate(X="(P & Q) | (P & R) | (Q & R)", Y="P ^ Q ^ R"), ["S", "CO"])
    assert (found["S"], found["CO"]) == ("Y", "X")


def test_a_given_map_of_pins_must_hold():
    mux, other = gate(Z="(A & !S) | (B & S)"), gate(Y="(I0 & !SEL) | (I1 & SEL)")
    assert pin_map(mux, other, ["Z"], {"A": "I0"})["B"] == "I1"
    assert pin_map(mux, other, ["Z"], {"A": "I1", "B": "I0"}) is None


@pytest.mark.parametrize("seed", range(20))
def test_a_map_is_found_for_any_order_of_inputs_and_gives_the_same_table(seed):
    draw, names = random.Random(seed), list("abcde")
    terms = [" & ".join(draw.choice(["", "!"]) + name for name in draw.sample(names, 3)) for _ in range(4)]
    function = " | ".join(f"({term})" for term in [*terms, " & ".join(names)])
    hidden = dict(zip(names, draw.sample("vwxyz", 5), strict=True))
    other = WORD.sub(lambda word: hidden[word[0]], function)
    found = pin_map(gate(o=function), gate(p=other), ["o"])
    assert truth_table(WORD.sub(lambda word: found[word[0]], function)) == truth_table(other)


def test_a_register_may_keep_the_inverse_state_but_must_give_the_same_outputs():
    both = flop({"Q": "S", "QN": "SN"}, clocked_on="CK", next_state="D")
    inverting = flop({"QN": "S"}, clocked_on="CLK", next_state="!D")
    assert pin_map(inverting, both, ["QN"]) == {"CLK": "CK", "D": "D", "QN": "QN"}
    assert pin_map(both, inverting, ["QN"]) and pin_map(both, inverting, ["Q"]) is None
    assert pin_map(both, flop({"Q": "S"}, clocked_on="!CK", next_state="D"), ["Q"]) is None
    assert pin_map(both, flop({"Q": "S"}, "latch", enable="CK", data_in="D"), ["Q"]) is None


def test_a_clear_is_the_preset_of_the_inverse_state():
    cleared = flop({"Q": "S"}, clocked_on="CK", next_state="D", clear="!RN")
    assert pin_map(cleared, flop({"Q": "SN"}, clocked_on="C", next_state="!I", preset="!R"), ["Q"])["RN"] == "R"
    assert pin_map(cleared, flop({"Q": "S"}, clocked_on="C", next_state="I", preset="!R"), ["Q"]) is None


def test_a_macro_is_like_nothing():
    assert pin_map(CellLogic({}, "ram"), CellLogic({}, "ram"), []) is None
