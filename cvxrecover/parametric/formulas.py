"""Coefficient functions held as data, so that a file can keep them without naming any code."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import erf

from cvxrecover._checks import Array
from cvxrecover._records import needs_upgrade, record

# The keys are part of the store and model formats.
OPERATIONS: dict[str, Callable[..., float]] = {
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
# A number, `("y", i)` for the parameter y[i], or `(operation, *formulas)`.
Formula = float | tuple[Any, ...]


@record("formulas")
@dataclass(frozen=True)
class Formulas:
    """A function from parameters y (d,) to Q coefficients, one formula each.

    Raises:
        InputError: With the code "upgrade", if an operation is not among `OPERATIONS`. So a file
            of a later release is refused when it is opened, not when a formula is first used.

    Example:
        >>> coefficients = Formulas((1.0, ("power", ("y", 0), 2.0)))
        >>> coefficients(np.array([3.0]))
        array([1., 9.])
    """

    formulas: tuple[Formula, ...]

    def __post_init__(self) -> None:
        for formula in self.formulas:
            _require_known_operations(formula)

    def __call__(self, y: Array) -> Array:
        return np.array([_evaluate(formula, y) for formula in self.formulas], dtype=float)


def _require_known_operations(formula: Formula) -> None:
    if not isinstance(formula, tuple):
        return
    operation, *operands = formula
    if operation != "y" and operation not in OPERATIONS:
        raise needs_upgrade(f"a formula with the operation {operation!r}")
    for operand in operands:
        _require_known_operations(operand)


def _evaluate(formula: Formula, y: Array) -> float:
    if not isinstance(formula, tuple):
        return formula
    operation, *operands = formula
    if operation == "y":
        index: int = operands[0]
        return y[index]
    values = [_evaluate(operand, y) for operand in operands]
    return OPERATIONS[operation](*values)
