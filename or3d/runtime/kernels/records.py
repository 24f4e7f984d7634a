"""Structured arrays, whose fields a kernel reads by name."""

import numpy as np


def record_type(**fields: str) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)
