"""Whether a cell of one library does what a cell of another does, and which pin is which.

Each cell is a few truth tables over its inputs and its state. Two cells are equivalent if some order of the inputs
makes those the same. A register may also keep the inverse of the other's state.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import permutations

import numpy as np

from or3d.formats.liberty.cells import CellLogic, Register
from or3d.formats.logic import MOST_VARIABLES, WORD, truth_table
from or3d.model.arrays import Ints

#: These attributes of a register are letters, and not expressions.
_LETTERS = "clear_preset_var1", "clear_preset_var2"
#: What each attribute of a register becomes when the inverse of its state is kept.
_OPPOSITES = {"clear": "preset", "preset": "clear", _LETTERS[0]: _LETTERS[1], _LETTERS[1]: _LETTERS[0]}
_DATA = "next_state", "data_in"


def is_comparable(logic: CellLogic) -> bool:
    """Whether Liberty says all that the cell does. It does not for a macro."""
    return bool(logic.register or (logic.functions and not logic.behaviour))


def pin_map(
    cell: CellLogic, other: CellLogic, outputs: Collection[str], given: Mapping[str, str] = {}
) -> dict[str, str] | None:
    """The other's pin for each input of the cell and for these `outputs`, or None if there is no such map.

    The pins that are `given` must be mapped so. Otherwise a pin of the same name is preferred.
    """
    if not (is_comparable(cell) and is_comparable(other)):
        return None
    own, outputs = _register(cell), sorted(outputs)
    inputs = _inputs(own)
    if len(inputs) > MOST_VARIABLES or not own.outputs.keys() >= set(outputs):
        return None
    for theirs in _forms(_register(other)):
        if _summary(theirs) != _summary(own) or (due := _cases(own, outputs)) is None:
            continue
        for chosen in permutations(sorted(theirs.outputs, key=lambda pin: pin not in outputs), len(outputs)):
            pins = dict(zip(outputs, chosen, strict=True))
            if all(given.get(pin, new) == new for pin, new in pins.items()):
                found = _cases(theirs, chosen)
                if found is not None and (order := _order(due, found, inputs, _inputs(theirs), given)) is not None:
                    return dict(zip(inputs, order, strict=True)) | pins
    return None


def _register(logic: CellLogic) -> Register:
    """A plain gate is one with no state."""
    return logic.register or Register("", (), {}, logic.functions)


def _forms(register: Register) -> Iterator[Register]:
    """As it is, and described by the inverse of its state."""
    yield register
    if len(register.variables) == 2:
        controls = {
            _OPPOSITES.get(key, key): f"!({text})" if key in _DATA else text for key, text in register.controls.items()
        }
        yield register._replace(variables=register.variables[::-1], controls=controls)


def _expressions(register: Register) -> list[str]:
    return [text for key, text in sorted(register.controls.items()) if key not in _LETTERS]


def _inputs(register: Register) -> list[str]:
    words = {word for text in (*_expressions(register), *register.outputs.values()) for word in WORD.findall(text)}
    return sorted(words - {"0", "1", *register.variables})


def _summary(register: Register) -> tuple[object, ...]:
    """What must agree before the tables are worth comparing."""
    letters = [register.controls.get(key) for key in _LETTERS if {"clear", "preset"} <= register.controls.keys()]
    return register.kind, len(_inputs(register)), sorted(register.controls.keys() - set(_LETTERS)), letters


def _cases(register: Register, outputs: Sequence[str]) -> Ints | None:
    """One axis for each input and a last one for the state. Bit k of each entry is the value of the k-th expression."""
    inputs = _inputs(register)
    *bits, state = np.indices((*[2] * len(inputs), 4))
    # Only a register that can be cleared and set at once can have both its variables at one level.
    inverse = state >> 1 if {"clear", "preset"} <= register.controls.keys() else 1 - (state & 1)
    values = dict(zip([*inputs, *register.variables], [*bits, state & 1, inverse], strict=False))
    cases = np.zeros_like(state)
    for text in (*_expressions(register), *(register.outputs[pin] for pin in outputs)):
        if not (found := truth_table(text)) or not set(found[0]) <= values.keys():
            return None
        cases = 2 * cases + np.array(found[1])[sum((values[name] << k for k, name in enumerate(found[0])), 0 * state)]
    return cases


def _order(
    due: Ints, found: Ints, inputs: Sequence[str], theirs: Sequence[str], given: Mapping[str, str]
) -> list[str] | None:
    """The order of `theirs` that makes `found` equal to `due`.

    Inputs are matched one by one. A choice is dropped as soon as the sums over the inputs that are left differ.
    """
    due, found, count = (due + 1) ** 3, (found + 1) ** 3, len(inputs)  # cubed, so that fewer sums agree by chance

    def search(chosen: list[int]) -> list[int] | None:
        rest, left = [k for k in range(count) if k not in chosen], tuple(range(len(chosen), count))
        if not np.array_equal(due.sum(axis=left), found.transpose([*chosen, *rest, count]).sum(axis=left)):
            return None
        if not rest:
            return chosen
        pin = inputs[len(chosen)]
        tried = sorted((k for k in rest if given.get(pin, theirs[k]) == theirs[k]), key=lambda k: theirs[k] != pin)
        return next((order for k in tried if (order := search([*chosen, k])) is not None), None)

    order = search([])
    return None if order is None else [theirs[k] for k in order]
