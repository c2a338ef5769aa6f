"""Coefficient functions held as data, so that a file can keep them without naming any code."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import erf

from cvxrecover._checks import Array
from cvxrecover._records import record

# The keys are part of the store and model formats.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "sum": np.add,
    "product": np.multiply,
    "division": np.divide,
    "power": np.power,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "ln": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "erf": erf,
    "min_value": np.minimum,
    "max_value": np.maximum,
}
Formula = float | tuple[Any, ...]


@record("formulas")
@dataclass(frozen=True)
class Formulas:
    """A function from parameters y (d,) to Q coefficients, one formula each.

    A formula is a number, `("y", i)` for y[i], or `(operation, *formulas)`.
    """

    formulas: tuple[Formula, ...]

    def __call__(self, y: Array) -> Array:
        return np.array([_evaluate(formula, y) for formula in self.formulas], dtype=float)


def _evaluate(formula: Formula, y: Array) -> Any:
    if not isinstance(formula, tuple):
        return formula
    operation, *operands = formula
    if operation == "y":
        return y[operands[0]]
    return OPERATIONS[operation](*(_evaluate(operand, y) for operand in operands))
