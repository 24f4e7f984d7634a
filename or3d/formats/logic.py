"""Liberty's Boolean expressions."""

import re

import numpy as np

from or3d.model.arrays import Bools

WORD = re.compile(r"[\w.\[\]]+")
_OPERATORS = (("|", "+"), np.logical_or), (("&", "*"), np.logical_and), (("^",), np.logical_xor)
#: A larger function is a macro's, and is not worked out.
MOST_VARIABLES = 10


def truth_table(function: str) -> tuple[list[str], list[bool]] | None:
    """An expression's variables, and its value for each number whose bit k is variable k. None if it is malformed."""
    names = sorted(set(WORD.findall(function)) - {"0", "1"})
    if len(names) > MOST_VARIABLES:
        return None
    numbers = np.arange(2 ** len(names))
    values = {name: numbers >> k & 1 == 1 for k, name in enumerate(names)} | {"0": numbers < 0, "1": numbers >= 0}
    tokens = [")", *re.findall(rf"{WORD.pattern}|[^\s\\]", function)[::-1]]

    def expression(level: int) -> Bools:
        """From the loosest operator: or, and (which a space is too), exclusive or."""
        if level == len(_OPERATORS):
            return term()
        signs, operator = _OPERATORS[level]
        value = expression(level + 1)
        while tokens[-1] in signs or ("&" in signs and tokens[-1] not in ")|+"):
            if tokens[-1] in signs:
                tokens.pop()
            value = operator(value, expression(level + 1))
        return value

    def term() -> Bools:
        if (token := tokens.pop()) == "!":
            return ~term()
        value = expression(0) if token == "(" else values[token]
        if token == "(":
            tokens.pop()
        while tokens[-1] == "'":
            value = ~value
            tokens.pop()
        return value

    try:
        return names, expression(0).tolist()
    except LookupError:
        return None
