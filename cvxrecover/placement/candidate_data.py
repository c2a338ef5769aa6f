"""The snapshots in reduced coordinates, with every candidate as a sensor."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from cvxrecover._blocks import blocks, squared_rows, triangular_factor
from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.placement.greedy import dual_norms
from cvxrecover.placement.posterior import Moments
from cvxrecover.spaces.product import Product
from cvxrecover.spaces.reduction import reduce_snapshots
from cvxrecover.spaces.snapshots import SnapshotRows
from cvxrecover.training.data import ReducedData

# No sensor is trusted to resolve less than this fraction of the strongest signal. Sensors beyond
# the snapshots' rank therefore go where they best damp a small noise.
_RESOLUTION = 1e-9
# Relative errors of stored values; that for double precision allows for some arithmetic.
_SINGLE_ROUNDING = 6e-8
_DOUBLE_ROUNDING = 1e-15
# The largest of many errors is about so many standard deviations.
_DEVIATIONS_IN_LARGEST = 3
# A POD mode below this fraction of the first is rounding.
_NEGLIGIBLE_MODE = 1e-12
# A standard deviation that is above zero, and whose square still is.
_TINY = 1e-150
_FOLDS = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class CandidateData(ReducedData):
    """`ReducedData` whose sensors are c candidates.

    Their readings (J, c) could be as large as the snapshots themselves, so they are never formed:
    `readings` has no columns. `with_readings` gives the data of one set of sensors.

    Attributes:
        noise: (c,), the standard deviation of each candidate's noise.
        unresolved_variance: (c,), the variance of what each reads and the basis does not explain:
            projection errors and rounding. It is above zero, and counts as further noise.
        storage_errors: (c,), the rounding error with which the snapshots store each reading.
    """

    functionals: Array
    baseline: Array
    noise: Array
    unresolved_variance: Array
    storage_errors: Array

    @classmethod
    def of(
        cls,
        snapshots: SnapshotRows,
        product: Product,
        matrix: sparse.csr_array,
        noise_levels: Array,
        noise_fractions: Array,
    ) -> Self:
        """Reduce the snapshots (J, n), for the candidates that are the rows of `matrix` (c, n).

        The noise of a candidate is its level, plus its fraction of its root-mean-square reading.
        """
        precision = _Precision(snapshots.shape[1])
        reduction = reduce_snapshots(snapshots, product, measure=precision.inspect)
        coordinates = reduction.coordinates
        space = reduction.space
        if not coordinates.any():
            raise InputError(
                "the snapshots are all alike, so no place is better than another", code="snapshots"
            )

        # The origin of the space is the snapshots' mean, so the coordinates are centred.
        functionals = matrix @ space.basis.T
        means = matrix @ space.origin
        variances = squared_rows(functionals @ _triangle(coordinates).T) / len(coordinates)

        # Signals are compared for functionals of norm 1, since each may have its own units.
        squared_norms = dual_norms(matrix, product, exact=False) ** 2
        strongest_signal = (variances / squared_norms).max() or 1.0
        from_resolution = _RESOLUTION**2 * squared_norms * strongest_signal
        from_rounding = (_DOUBLE_ROUNDING * means) ** 2
        pointwise_deviations = reduction.pointwise_projection_errors / _DEVIATIONS_IN_LARGEST
        from_projection = matrix.multiply(matrix) @ pointwise_deviations**2

        zero, _ = space.encode(np.zeros_like(space.origin)[None])
        return cls(
            readings=np.empty((len(coordinates), 0)),
            coordinates=coordinates,
            projection_errors=reduction.projection_errors,
            zero=zero[0],
            functionals=functionals,
            baseline=means,
            noise=noise_levels + noise_fractions * np.sqrt(variances + means**2),
            unresolved_variance=from_resolution + from_rounding + from_projection,
            storage_errors=abs(matrix) @ (precision.relative_errors * abs(space.origin)),
        )

    @property
    def error_variances(self) -> Array:
        """(c,): the variance of each candidate's noise, with its unresolved variance."""
        return self.noise**2 + self.unresolved_variance

    def of_sensors(self, kept: Array) -> Self:
        """The same snapshots, with only the candidates that have the numbers `kept`."""
        return replace(
            self,
            functionals=self.functionals[kept],
            baseline=self.baseline[kept],
            noise=self.noise[kept],
            unresolved_variance=self.unresolved_variance[kept],
            storage_errors=self.storage_errors[kept],
        )

    def with_readings(self, readings: Array) -> ReducedData:
        """The snapshots with the `readings` (J, m) of one set, for a method to train on.

        The basis need not hold that set's representers, so the result has no functionals.
        """
        return ReducedData(readings, self.coordinates, self.projection_errors, self.zero)

    def moments(self, weights: Array | None = None) -> Moments:
        """The second moments in the POD basis, under `weights` (J,) of sum 1, or equal ones."""
        if weights is None:
            weights = np.full(len(self), 1 / len(self))
        used = np.flatnonzero(weights)
        mean = weights @ self.coordinates
        weighted = (self.coordinates[used] - mean) * np.sqrt(weights[used, None])

        # `weightedᵀ weighted` is the covariance, so the singular values are standard deviations.
        _, deviations, modes = np.linalg.svd(_triangle(weighted), full_matrices=False)
        rank = max(1, (deviations > _NEGLIGIBLE_MODE * deviations[0]).sum())
        deviations = np.maximum(deviations[:rank], _TINY)
        return Moments(
            deviations=deviations,
            responses=self.functionals @ (modes[:rank].T * deviations),
            error_variances=self.error_variances,
            outside_variance=float(weights @ self.projection_errors**2),
        )

    def for_new_states(self) -> Self:
        """With the further unresolved variance that states other than the snapshots will have.

        With few snapshots, some of many candidates look good by chance. A new state has a part
        outside the span of the snapshots, and to a map trained on them that part is noise.
        Cross-validation measures how much of it each candidate reads.
        """
        count, rank = self.coordinates.shape
        differences_in_fold = count - count // _FOLDS - 1
        if rank < differences_in_fold or count < 3:  # the others span the space, or are too few
            return self
        outside_span = np.empty_like(self.coordinates)
        for fold in range(min(_FOLDS, count)):
            is_held_out = np.arange(count) % _FOLDS == fold
            others = self.coordinates[~is_held_out]
            span, _ = np.linalg.qr((others[1:] - others[0]).T)
            held_out = self.coordinates[is_held_out] - others[0]
            outside_span[is_held_out] = held_out - held_out @ span @ span.T
        # Here J is close to r, so this product (c, J) is about as large as `functionals`.
        further_variance = squared_rows(self.functionals @ outside_span.T) / count
        return replace(self, unresolved_variance=self.unresolved_variance + further_variance)


class _Precision:
    """Finds the columns that were once stored in single precision, from their digits."""

    def __init__(self, size: int) -> None:
        self._is_single = np.ones(size, bool)

    def inspect(self, block: Array) -> None:
        """Look at some more snapshots."""
        for rows in (block[:1], block):  # the first row alone rules out most columns
            columns = np.flatnonzero(self._is_single)
            values = rows[:, columns]
            with np.errstate(over="ignore"):
                self._is_single[columns] = (values.astype(np.float32) == values).all(axis=0)

    @property
    def relative_errors(self) -> Array:
        """(n,): the relative rounding error of each column."""
        return np.where(self._is_single, _SINGLE_ROUNDING, _DOUBLE_ROUNDING)


def _triangle(rows: Array) -> Array:
    """R with `Rᵀ R = rowsᵀ rows`, which has no more rows than columns."""
    return triangular_factor(rows[part] for part in blocks(len(rows), 4096))
