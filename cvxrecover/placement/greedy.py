"""Rules that choose one sensor at a time. Each is a score for the candidates, given the chosen."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from cvxrecover._blocks import blocks, squared_rows
from cvxrecover._checks import Array
from cvxrecover.placement.constraints import Constraints
from cvxrecover.placement.posterior import Moments, Posterior
from cvxrecover.spaces.product import Product

# From the sensors chosen so far to a score (c,) for each candidate. The highest is the best.
Score: TypeAlias = Callable[[Array], Array]

# Exact dual norms take a solve for each candidate. This bounds c times n.
_MOST_SOLVED = 50_000_000
# A squared distance below this fraction of the largest at the start is rounding.
_IN_SPAN = 1e-13
# The eigenvalues of a Gram matrix of representers count as zero below this fraction of the largest.
_DEPENDENT = 1e-12


def grow(constraints: Constraints, chosen: Array, count: int, score: Score) -> Array | None:
    """Add the best allowed candidate to `chosen` until there are `count`; None at a dead end."""
    while len(chosen) < count:
        allowed = np.flatnonzero(constraints.allowed_additions(chosen, count))
        if not len(allowed):
            return None
        best = allowed[score(chosen)[allowed].argmax()]
        chosen = np.append(chosen, best)
    return chosen if constraints.allow(chosen) else None


def error_gain(moments: Moments) -> Score:
    """The score that is the fall in the mean-square error."""
    return lambda chosen: Posterior(moments, chosen).gains()


class PivotedQR:
    """The score of QR with column pivoting, on the readings of the leading POD `modes`.

    It is the squared distance of a candidate's readings from the span of those of the chosen.
    Once the chosen span all these modes, the pivots say nothing, and `error_gain` takes over.
    An instance serves one growing set, since each call continues the work of the last.
    """

    def __init__(self, moments: Moments, modes: int) -> None:
        self._moments = moments
        self._values = moments.mode_values(modes)
        self._squared_distances = squared_rows(self._values)
        self._rounding = _IN_SPAN * self._squared_distances.max()
        self._span = self._values[:0]
        self._sensors_done = 0
        variances = squared_rows(moments.responses)
        self._relative_variances = variances / (variances.max() or 1)

    def __call__(self, chosen: Array) -> Array:
        for sensor in chosen[self._sensors_done :]:
            self._extend_span(self._values[sensor])
        self._sensors_done = len(chosen)
        adds_to_span = self._squared_distances > self._rounding
        if not adds_to_span.any():
            return Posterior(self._moments, chosen).gains()
        # The constraints may bar all that add to the span. Then the strongest signal wins.
        tie_breakers = self._rounding * self._relative_variances
        return np.where(adds_to_span, self._squared_distances, tie_breakers)

    def _extend_span(self, row: Array) -> None:
        for _ in range(2):  # Gram-Schmidt needs a second pass to be orthogonal to rounding
            row = row - (self._span @ row) @ self._span
        if row @ row > self._rounding:
            direction = row / np.linalg.norm(row)
            self._span = np.vstack([self._span, direction])
            self._squared_distances -= (self._values @ direction) ** 2


class InfSup:
    """The score that raises the inf-sup constant of one-space recovery.

    V is the span of the leading POD modes. It grows with the sensors, up to `modes` dimensions.
    W is the span of the representers so far. Let v be the field of norm 1 in V that is farthest
    from W. The score of a candidate ℓ, a row of `matrix` (c, n), is `|ℓ(v - P_W v)| / ‖ℓ‖`.
    An instance serves one growing set, since each call continues the work of the last.
    """

    def __init__(
        self, matrix: sparse.csr_array, product: Product, moments: Moments, modes: int
    ) -> None:
        candidate_count, size = matrix.shape
        self._matrix = matrix
        self._product = product
        self._norms = dual_norms(matrix, product, exact=candidate_count * size <= _MOST_SOLVED)
        # From here on, functionals and their representers ω are scaled to norm 1.
        self._values = moments.mode_values(modes) / self._norms[:, None]
        self._gram_rows = np.empty((0, candidate_count))  # ⟨ω_k, ω_i⟩ of sensor k and candidate i

    def __call__(self, chosen: Array) -> Array:
        on_modes = self._values[:, : len(chosen) + 1]
        if not len(chosen):
            return abs(on_modes[:, 0])
        self._add_gram_rows(chosen[len(self._gram_rows) :])
        # Column j holds P_W of mode j, as a combination of the sensors' representers.
        inverse_gram = np.linalg.pinv(self._gram_rows[:, chosen], _DEPENDENT, hermitian=True)
        projections = inverse_gram @ on_modes[chosen]
        # This is the quadratic form |P_W v|² on V, so v belongs to its least eigenvalue.
        _, eigenvectors = np.linalg.eigh(on_modes[chosen].T @ projections)
        farthest = eigenvectors[:, 0]
        return abs(on_modes @ farthest - (projections @ farthest) @ self._gram_rows)

    def _add_gram_rows(self, sensors: Array) -> None:
        if len(sensors):
            representers = self._product.representers(self._matrix[sensors])
            rows = (self._matrix @ representers.T).T / self._norms / self._norms[sensors, None]
            self._gram_rows = np.vstack([self._gram_rows, rows])


def dual_norms(matrix: sparse.csr_array, product: Product, exact: bool) -> Array:
    """The norm `(ℓ K⁻¹ ℓᵀ)^(1/2)` of each row ℓ of `matrix` (c, n), or 1 for a row of zeros.

    Unless `exact`, the diagonal of the product stands for K.
    """
    gram = np.ones(matrix.shape[1]) if product.gram is None else product.gram
    if gram.ndim == 2 and exact:
        by_block = []
        for rows in blocks(matrix.shape[0], 256):
            functionals = matrix[rows]
            by_block.append(functionals.multiply(product.representers(functionals)).sum(axis=1))
        squares = np.concatenate(by_block)
    else:
        diagonal = gram if gram.ndim == 1 else gram.diagonal()
        squares = matrix.multiply(matrix) @ (1 / diagonal)
    return np.sqrt(np.where(squares > 0, squares, 1))
