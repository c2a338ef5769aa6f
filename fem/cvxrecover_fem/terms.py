"""Linear problems as sums of fixed parts, each times a formula in the parameters."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array
from cvxrecover.parametric.formulas import Formula, Formulas
from cvxrecover.parametric.system import ParametricSystem, affine_form

Parts = dict[Formula, Any]


def times(first: Formula, second: Formula) -> Formula:
    if first == 1.0 or second == 1.0:
        return second if first == 1.0 else first
    return ("product", *sorted((first, second), key=repr))


def collect(pairs: Iterable[tuple[Formula, Any]]) -> Parts:
    """Add up the parts that share a formula."""
    parts: Parts = {}
    for formula, part in pairs:
        parts[formula] = parts[formula] + part if formula in parts else part
    return parts


@dataclass(frozen=True)
class Terms:
    """Σ θ(y)·operators[θ] @ v = Σ φ(y)·loads[φ], with the field `offset` + v.

    Spread over ranks, each holds some rows of every part.
    """

    operators: Parts
    loads: Parts
    offset: Array

    def system(self, bounds: Array, names: tuple[str, ...]) -> Any:
        """The same as a `cr.ParametricSystem`."""
        loads = {formula: load for formula, load in self.loads.items() if load.any()}
        loads = loads or {1.0: np.zeros_like(self.offset)}
        fixed = list(loads) == [1.0]
        return ParametricSystem(
            tuple(self.operators.values()),
            loads[1.0] if fixed else np.array(list(loads.values())),
            _coefficients(self.operators, bounds),
            bounds,
            rhs_coefficients=None if fixed else _coefficients(loads, bounds),
            offset=self.offset if self.offset.any() else None,
            names=names,
        )


def _coefficients(parts: Parts, bounds: Array) -> Array | Formulas:
    """The matrix C with formulas(y) = C @ [1, *y] on the box, or the formulas if there is none."""
    formulas = Formulas(tuple(parts))
    matrix = affine_form(formulas, bounds)
    return formulas if matrix is None else matrix


def without(matrix: Any, dofs: Array, rows: slice = slice(None)) -> sparse.csr_array:
    """`matrix`, some `rows` of a square one, less the rows and columns in the mask `dofs`."""
    kept = sparse.csr_array(matrix, copy=True)
    kept.data[np.repeat(dofs[rows], np.diff(kept.indptr)) | dofs[kept.indices]] = 0.0
    kept.eliminate_zeros()
    return kept


def decoupled(matrix: Any, dofs: Array, rows: slice = slice(None)) -> sparse.csr_array:
    """A Gram matrix in which `dofs` keep only their diagonal.

    Norms of fields that vanish there are unchanged, and a seminorm becomes a norm.
    """
    diagonal = matrix.diagonal(rows.start or 0) * dofs[rows]
    return without(matrix, dofs, rows) + _diagonal(diagonal, len(dofs), rows)


def _diagonal(values: Array, size: int, rows: slice) -> sparse.csr_array:
    return sparse.diags_array(
        values, offsets=rows.start or 0, shape=(len(values), size), format="csr"
    )


def constrained(
    operators: Parts,
    loads: Parts,
    dofs: Array,
    values: Parts,
    scale: float,
    rows: slice = slice(None),
) -> Terms:
    """Impose u = Σ γ(y)·values[γ] on the mask `dofs`, keeping symmetric operators symmetric.

    Those rows become `scale` times the identity's. The constant part of the data is the offset.
    """
    free = ~dofs[rows]
    lifted = [
        (times(theta, gamma), -(operator @ value) * free)
        for theta, operator in operators.items()
        for gamma, value in values.items()
    ]
    moving = [(gamma, scale * value[rows]) for gamma, value in values.items() if gamma != 1.0]
    inner = [(theta, without(operator, dofs, rows)) for theta, operator in operators.items()]
    if dofs.any():
        inner.append((1.0, _diagonal(scale * dofs[rows], len(dofs), rows)))
    return Terms(
        collect(inner),
        collect([*((phi, load * free) for phi, load in loads.items()), *lifted, *moving]),
        values.get(1.0, np.zeros(len(dofs)))[rows],
    )


def on_one_pattern(operators: Iterable[Any]) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The union of the operators' patterns, and E such that E @ θ fills it with Σ θ_q·A_q."""
    entries = [sparse.coo_array(operator) for operator in operators]
    shape = entries[0].shape
    keys = np.concatenate([part.row.astype(np.int64) * shape[1] + part.col for part in entries])
    union, places = np.unique(keys, return_inverse=True)
    owners = np.repeat(np.arange(len(entries)), [part.nnz for part in entries])
    data = np.concatenate([part.data for part in entries])
    return (
        sparse.csr_array((np.ones(len(union)), np.divmod(union, shape[1])), shape=shape),
        sparse.csr_array((data, (places, owners)), shape=(len(union), len(entries))),
    )
