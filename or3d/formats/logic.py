"""Liberty's Boolean expressions."""

import re

import numpy as np

from or3d.model.arrays import Bools

WORD = re.compile(r"[\w.\[\]]+")
_OPERATORS = {"|": np.logical_or, "+": np.logical_or, "&": np.logical_and, "*": np.logical_and, "^": np.logical_xor}
_BINDING = {"(": 0, "|": 1, "+": 1, "&": 2, "*": 2, "^": 3, "!": 4}
#: A larger function is a macro's, and is not worked out.
MOST_VARIABLES = 10


def truth_table(function: str) -> tuple[list[str], list[bool]] | None:
    """An expression's variables, and its value for each number whose bit k is variable k. None if it is malformed."""
    names = sorted(set(WORD.findall(function)) - {"0", "1"})
    if len(names) > MOST_VARIABLES:
        return None
    numbers = np.arange(2 ** len(names))
    values = {name: numbers >> k & 1 == 1 for k, name in enumerate(names)} | {"0": numbers < 0, "1": numbers >= 0}
    try:
        return names, _evaluate(re.findall(rf"{WORD.pattern}|[^\s\\]", function), values).tolist()
    except LookupError:
        return None


def _evaluate(tokens: list[str], values: dict[str, Bools]) -> Bools:
    """By two stacks, so that no depth of brackets is too much. A malformed expression raises a LookupError."""
    operands: list[Bools] = []
    waiting = ["("]  # operators and open brackets

    def apply(least: int) -> None:
        while _BINDING[waiting[-1]] >= least:
            sign, last = waiting.pop(), operands.pop()
            operands.append(~last if sign == "!" else _OPERATORS[sign](operands.pop(), last))

    after_operand = False
    for token in (*tokens, ")"):
        if after_operand and token == "'":
            operands[-1] = ~operands[-1]
        elif after_operand and token == ")":
            apply(1)
            waiting.pop()
        elif after_operand and token in _OPERATORS:
            apply(_BINDING[token])
            waiting.append(token)
            after_operand = False
        else:
            if after_operand:  # two operands side by side are ANDed
                apply(_BINDING["&"])
                waiting.append("&")
            after_operand = token not in ("!", "(")
            if after_operand:
                operands.append(values[token])
            else:
                waiting.append(token)
    if waiting:
        raise LookupError("a bracket is open")
    return operands[0]
