"""Linear problems as sums of fixed parts, each times a formula in the parameters.

On several ranks, each holds only the rows `rows` of every matrix and load, but all columns.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array
from cvxrecover.parametric.formulas import Formula, Formulas
from cvxrecover.parametric.system import ParametricSystem, affine_form

# A matrix, a vector or a UFL expression.
Part = TypeVar("Part", bound=Any)
# The sum Σ θ(y)·parts[θ] over the formulas θ.
Parts = dict[Formula, Part]

CONSTANT = 1.0  # the formula of the part that no parameter multiplies
_ALL_ROWS = slice(None)


def times(first: Formula, second: Formula) -> Formula:
    """The product of two formulas. It is the same formula in either order."""
    if first == CONSTANT:
        return second
    if second == CONSTANT:
        return first
    return ("product", *sorted((first, second), key=repr))


def collect(pairs: Iterable[tuple[Formula, Part]]) -> Parts[Part]:
    """Add up the parts that have the same formula."""
    parts: Parts[Part] = {}
    for formula, part in pairs:
        parts[formula] = parts[formula] + part if formula in parts else part
    return parts


@dataclass(frozen=True)
class Terms:
    """Σ θ(y)·operators[θ] @ v = Σ φ(y)·loads[φ], with the field `offset` + v."""

    operators: Parts[sparse.csr_array]
    loads: Parts[Array]
    offset: Array

    def system(self, bounds: Array, names: tuple[str, ...]) -> ParametricSystem:
        """The same problem as a `ParametricSystem`. The terms must hold all rows."""
        loads = {formula: load for formula, load in self.loads.items() if load.any()}
        if not loads:
            loads = {CONSTANT: np.zeros_like(self.offset)}
        if list(loads) == [CONSTANT]:
            rhs = loads[CONSTANT]
            rhs_coefficients = None
        else:
            rhs = np.array(list(loads.values()))
            rhs_coefficients = _coefficients(loads.keys(), bounds)
        return ParametricSystem(
            operators=tuple(self.operators.values()),
            rhs=rhs,
            coefficients=_coefficients(self.operators.keys(), bounds),
            bounds=bounds,
            rhs_coefficients=rhs_coefficients,
            offset=self.offset if self.offset.any() else None,
            names=names,
        )


def _coefficients(formulas: Iterable[Formula], bounds: Array) -> Array | Formulas:
    """The matrix C with formulas(y) = C @ [1, *y] on the box, or the formulas if there is none."""
    function = Formulas(tuple(formulas))
    matrix = affine_form(function, bounds)
    return function if matrix is None else matrix


def constrained(
    operators: Parts[sparse.csr_array],
    loads: Parts[Array],
    mask: Array,
    values: Parts[Array],
    scale: float,
    rows: slice = _ALL_ROWS,
) -> Terms:
    """Impose Dirichlet conditions, and keep symmetric operators symmetric.

    Args:
        operators, loads: The problem without the conditions.
        mask: (n,), true for the values that are constrained.
        values: The data g(y) = Σ γ(y)·values[γ]. Each part (n,) is zero outside the mask. The
            constant part becomes the offset.
        scale: The constrained rows become this number times those of the identity.
        rows: Those that this rank holds.
    """
    is_free = ~mask[rows]

    new_operators = [
        (theta, _without(operator, mask, rows)) for theta, operator in operators.items()
    ]
    if mask.any():
        new_operators.append((CONSTANT, _diagonal(scale * mask[rows], len(mask), rows)))

    new_loads = [(phi, load * is_free) for phi, load in loads.items()]
    # In the free rows, the known values move to the right-hand side as −A(y) g(y).
    for theta, operator in operators.items():
        for gamma, value in values.items():
            new_loads.append((times(theta, gamma), -(operator @ value) * is_free))
    # The constrained rows say scale·v = scale·(g(y) − offset).
    for gamma, value in values.items():
        if gamma != CONSTANT:
            new_loads.append((gamma, scale * value[rows]))

    offset = values.get(CONSTANT, np.zeros(len(mask)))
    return Terms(collect(new_operators), collect(new_loads), offset[rows])


def decoupled(matrix: sparse.csr_array, mask: Array, rows: slice = _ALL_ROWS) -> sparse.csr_array:
    """A Gram matrix in which the values in `mask` (n,) keep only their diagonal entries.

    Norms of fields that vanish there are unchanged, and a seminorm becomes a norm.
    """
    kept_diagonal = matrix.diagonal(_first(rows)) * mask[rows]
    return _without(matrix, mask, rows) + _diagonal(kept_diagonal, len(mask), rows)


def on_one_pattern(
    operators: Iterable[sparse.csr_array],
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Prepare Q operators A_q, so that a combination of them takes one matrix-vector product.

    Returns:
        A matrix with the union of their patterns, and the matrix E (entries, Q) for which E @ θ is
        the `data` of Σ θ_q·A_q on that pattern.
    """
    parts = [sparse.coo_array(operator) for operator in operators]
    shape = parts[0].shape
    # Number the places row by row. Sorted, they are then in the order of a CSR matrix's data.
    places = np.concatenate([part.row.astype(np.int64) * shape[1] + part.col for part in parts])
    union, place_in_union = np.unique(places, return_inverse=True)
    rows, columns = np.divmod(union, shape[1])
    pattern = sparse.csr_array((np.ones(len(union)), (rows, columns)), shape=shape)

    values = np.concatenate([part.data for part in parts])
    operator_numbers = np.repeat(np.arange(len(parts)), [part.nnz for part in parts])
    entries = sparse.csr_array(
        (values, (place_in_union, operator_numbers)), shape=(len(union), len(parts))
    )
    return pattern, entries


def _without(matrix: sparse.csr_array, mask: Array, rows: slice) -> sparse.csr_array:
    """`matrix` with zeros in the rows and the columns of `mask` (n,)."""
    result = sparse.csr_array(matrix, copy=True)
    in_masked_row = np.repeat(mask[rows], np.diff(result.indptr))
    in_masked_column = mask[result.indices]
    result.data[in_masked_row | in_masked_column] = 0.0
    result.eliminate_zeros()
    return result


def _diagonal(values: Array, size: int, rows: slice) -> sparse.csr_array:
    """The `rows` of a diagonal matrix (size, size) that has `values` in them."""
    shape = (len(values), size)
    return sparse.diags_array(values, offsets=_first(rows), shape=shape, format="csr")


def _first(rows: slice) -> int:
    """The first of the rows, which is also the column in which their diagonal starts."""
    return rows.start or 0
