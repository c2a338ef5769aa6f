"""Results in the types that JSON has."""

import math
from typing import Any

import numpy as np


def plain_data(value: Any, *, strict: bool = False) -> Any:
    """`value` with lists for its arrays and tuples, and Python's numbers for NumPy's.

    JSON has no NaN or infinity. If `strict`, they become None.
    """
    if isinstance(value, np.ndarray):
        if strict and value.dtype.kind == "f":
            value = np.ma.masked_invalid(value)
        if value.dtype.kind != "O":
            return value.tolist()
        value = value.tolist()
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {key: plain_data(item, strict=strict) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain_data(item, strict=strict) for item in value]
    if strict and isinstance(value, float) and not math.isfinite(value):
        return None
    return value
