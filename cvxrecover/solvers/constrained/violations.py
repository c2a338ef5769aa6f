"""Whether a map keeps a user's constraints, in a measure that does not depend on the units.

The CVXPY expressions are evaluated, with no solver.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cvxrecover._checks import Array

if TYPE_CHECKING:
    from cvxpy import Constraint, Variable

RandomChange = Callable[["Variable", np.random.Generator], Array]

_CHANGES_PER_VARIABLE = 4
_STEP = 1e-3  # small, so that a nonlinear term changes in proportion


def violations(constraints: Sequence["Constraint"], random_change: RandomChange) -> Array:
    """By what fraction of its own scale each constraint is broken, at the variables' values.

    The scale of an entry is the size of its two sides, or the change in them when the variables
    change by their own size, whichever is larger. So `matrix >= 0` is measured against the matrix.
    `random_change` gives such a change of a variable.
    """
    rng = np.random.default_rng(0)
    fractions = np.zeros(len(constraints))
    with np.errstate(all="ignore"):
        for number, constraint in enumerate(constraints):
            sides = side_values(constraint)
            scales = _side_scales(constraint, sides, random_change, rng)
            fractions[number] = _broken_fraction(constraint, sides, scales)
    return fractions


def _side_scales(
    constraint: "Constraint",
    sides: list[Array],
    random_change: RandomChange,
    rng: np.random.Generator,
) -> list[Array]:
    """The scale of each entry of the constraint's `sides`, by finite differences."""
    scales = [abs(side) for side in sides]
    for variable in constraint.variables():
        for _ in range(_CHANGES_PER_VARIABLE):
            changed_value = dense(variable.value) + _STEP * random_change(variable, rng)
            with temporary_value(variable, changed_value):
                changed_sides = side_values(constraint)
            for index, side in enumerate(sides):
                change = abs(changed_sides[index] - side) / _STEP
                # `fmax` ignores the NaN of a step that leaves a function's domain.
                scales[index] = np.fmax(scales[index], change)
    return scales


def _broken_fraction(constraint: "Constraint", sides: list[Array], scales: list[Array]) -> float:
    """The largest violation in the constraint, relative to its scale. NaN counts as infinite."""
    import cvxpy as cp

    tiny = np.finfo(float).tiny
    if is_entrywise(constraint):
        fraction = dense(constraint.residual) / (sum(scales) + tiny)
    elif isinstance(constraint, cp.SOC):
        bounds, vectors = sides
        bound_scales, vector_scales = scales
        lengths = np.linalg.norm(np.atleast_1d(vectors), axis=constraint.axis)
        length_scales = np.linalg.norm(np.atleast_1d(vector_scales), axis=constraint.axis)
        fraction = (lengths - bounds) / (length_scales + bound_scales + tiny)
    elif isinstance(constraint, cp.constraints.PSD):
        # Scaled to a unit diagonal, so that a block in small units counts like the others.
        roots = np.sqrt(np.diagonal(scales[0], axis1=-2, axis2=-1))
        roots = np.where(roots > 0, roots, np.sqrt(scales[0].max()) or 1)
        scaled = sides[0] / roots[..., None] / roots[..., None, :]
        fraction = -np.linalg.eigvalsh((scaled + scaled.conj().mT) / 2)
    elif isinstance(constraint, cp.ExpCone | cp.PowCone3D):
        return _curved_cone_fraction(constraint, sides, scales)
    else:
        fraction = constraint.violation() / (max(scale.max() for scale in scales) + tiny)
    return float(np.nan_to_num(fraction, nan=np.inf).max(initial=0))


def _curved_cone_fraction(cone: "Constraint", sides: list[Array], scales: list[Array]) -> float:
    """The least power of ten by which x, y and z must move, each in its scale, to be in the cone.

    The cone is `y exp(x / y) ≤ z` or `x^α y^(1 - α) ≥ |z|`. CVXPY's own residual for these is a
    solve with absolute tolerances.
    """
    import cvxpy as cp

    x, y, z = sides
    for fraction in 10.0 ** np.arange(-14, 1):
        dx, dy, dz = (fraction * scale for scale in scales)
        if isinstance(cone, cp.ExpCone):
            left_side = (y + dy) * np.exp((x - dx) / (y + dy + 1e-300))
            inside = (y + dy >= 0) & (left_side <= z + dz)
        else:
            power = cone.alpha.value  # type: ignore[attr-defined]
            inside = (x + dx) ** power * (y + dy) ** (1 - power) >= abs(z) - dz
        if np.all(inside):
            break
    return float(fraction)


def is_entrywise(constraint: "Constraint") -> bool:
    """Whether it is an equality or an inequality, entry by entry."""
    from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

    return isinstance(constraint, Equality | Inequality | NonNeg | NonPos | Zero)


def side_values(constraint: "Constraint") -> list[Array]:
    """The present values of the constraint's arguments, such as its left and right sides."""
    return [dense(side.value) for side in constraint.args]


def dense(value: ArrayLike | sparse.sparray | None) -> Array:
    """The value of a CVXPY expression as an array, and NaN if it has none."""
    if value is None:
        return np.array(np.nan)
    return value.toarray() if hasattr(value, "toarray") else np.asarray(value)


@contextmanager
def temporary_value(variable: "Variable", value: Array) -> Iterator[None]:
    """Give the variable a value for a while, even one that its attributes exclude."""
    before = variable.value
    variable.save_value(value)
    try:
        yield
    finally:
        variable.save_value(before)
