"""What every candidate reads of the snapshots, in reduced coordinates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxrecover._blocks import blocks, squared_rows
from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.placement.greedy import dual_norms
from cvxrecover.placement.posterior import Moments
from cvxrecover.spaces.product import Product
from cvxrecover.spaces.reduction import reduce_snapshots

# No sensor is trusted beyond this share of the strongest signal. Sensors beyond the snapshots'
# rank therefore go where they best damp a small noise.
_RESOLUTION = 1e-9
_FOLDS = 10
# Relative errors of stored values; that for double precision allows for some arithmetic.
_SINGLE_ROUNDING = 6e-8
_DOUBLE_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class CandidateData:
    """Snapshot j has `coordinates[j]` (r,) and an orthogonal part of norm `projection_errors[j]`.

    Up to a constant, the c candidates read `coordinates[j] @ functionals.T`, plus the sensors'
    `noise` (c,), plus an error of variance `unresolved_variance` (c,) that stands for tails and rounding.
    `rounding` (c,) is the error with which the snapshots store each reading. `norm` names
    the norm of the coordinates.
    """

    coordinates: Array
    projection_errors: Array
    functionals: Array
    noise: Array
    unresolved_variance: Array
    rounding: Array
    norm: str

    @classmethod
    def of(
        cls, snapshots: Any, product: Product, matrix: Any, levels: Array, shares: Array
    ) -> "CandidateData":
        """For the rows of `matrix`, with noise of `levels` plus `shares` of a typical reading."""
        # Values that were once stored in single precision are known by their digits.
        is_single = np.ones(snapshots.shape[1], bool)

        def note_precision(block: Array) -> None:
            columns = np.flatnonzero(is_single)
            with np.errstate(over="ignore"):
                for rows in (block[:1], block):  # the first row rules out most columns
                    values = rows[:, columns]
                    is_single[columns] = (values.astype(np.float32) == values).all(axis=0)
                    columns = np.flatnonzero(is_single)

        reduction = reduce_snapshots(snapshots, product, measure=note_precision)
        coordinates, space = reduction.coordinates, reduction.space
        if not coordinates.any():
            raise InputError("the snapshots are all alike, so no place is better than another")
        functionals, means = matrix @ space.basis.T, matrix @ space.origin
        variances = squared_rows(functionals @ _factor(coordinates).T) / len(coordinates)
        norms = dual_norms(matrix, product, exact=False) ** 2
        floor = _RESOLUTION**2 * norms * ((variances / norms).max() or 1.0)
        # The slack is the largest of many errors, so some three standard deviations.
        unresolved_variance = (
            floor
            + (1e-15 * means) ** 2
            + matrix.multiply(matrix) @ (reduction.pointwise_projection_errors / 3) ** 2
        )
        noise = levels + shares * np.sqrt(variances + means**2)
        precision = np.where(is_single, _SINGLE_ROUNDING, _DOUBLE_ROUNDING)
        rounding = abs(matrix) @ (precision * abs(space.origin))
        return cls(
            coordinates,
            reduction.projection_errors,
            functionals,
            noise,
            unresolved_variance,
            rounding,
            product.norm_name,
        )

    def of_rows(self, rows: Array) -> "CandidateData":
        return replace(
            self, coordinates=self.coordinates[rows], projection_errors=self.projection_errors[rows]
        )

    def of_candidates(self, which: Array) -> "CandidateData":
        parts = (
            self.functionals[which],
            self.noise[which],
            self.unresolved_variance[which],
            self.rounding[which],
        )
        return CandidateData(self.coordinates, self.projection_errors, *parts, self.norm)

    def moments(self, weights: Array | None = None) -> Moments:
        """In the POD basis of the snapshots, which `weights` (J,) of sum 1 may weigh unequally."""
        weights = (
            np.full(len(self.projection_errors), 1 / len(self.projection_errors))
            if weights is None
            else weights
        )
        used = np.flatnonzero(weights)
        centred = (self.coordinates[used] - weights @ self.coordinates) * weights[used, None] ** 0.5
        _, spread, axes = np.linalg.svd(_factor(centred), full_matrices=False)
        rank = max(1, (spread > 1e-12 * spread[0]).sum())
        spread = np.maximum(spread[:rank], 1e-150)
        vectors = self.functionals @ (axes[:rank].T * spread)
        return Moments(
            spread,
            vectors,
            self.noise**2 + self.unresolved_variance,
            float(weights @ self.projection_errors**2),
        )

    def wary(self) -> "CandidateData":
        """With what each candidate reads of a new snapshot outside the span of the others as doubt.

        Few snapshots make some of many candidates look good by chance. A new state has a part that
        no snapshot shows, and to a map trained on them it is noise. Cross-validation measures it.
        """
        count, rank = self.coordinates.shape
        if rank < count - count // _FOLDS - 1 or count < 3:
            return self
        novel = np.empty_like(self.coordinates)
        for fold in range(min(_FOLDS, count)):
            held = np.arange(count) % _FOLDS == fold
            known = self.coordinates[~held]
            axes = np.linalg.qr((known[1:] - known[0]).T)[0]
            rest = self.coordinates[held] - known[0]
            novel[held] = rest - rest @ axes @ axes.T
        return replace(
            self,
            unresolved_variance=self.unresolved_variance
            + squared_rows(self.functionals @ novel.T) / count,
        )


def _factor(rows: Array) -> Array:
    """R with `RᵀR = rowsᵀ rows`."""
    factor = rows[:0]
    for part in blocks(len(rows), 4096):
        factor = np.linalg.qr(np.vstack([factor, rows[part]]), mode="r")
    return factor
