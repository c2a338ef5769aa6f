"""Kernel ridge regression on what the mean-square map leaves.

The kernel is Gaussian, beside an affine part that is not penalised. Its width, the ridge and the
scaling of the features are those with the least leave-one-out error, which has a closed form.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover._records import record
from cvxrecover.methods.base import RANK_OPTIONS, FitResult, Line, Method
from cvxrecover.methods.mean_square import Regression
from cvxrecover.methods.neighbourhood import (
    MOST_POINTS,
    CorrectedMap,
    Neighbourhood,
    random_rows,
    squared_distances,
)
from cvxrecover.training.data import ReducedData
from cvxrecover.training.settings import Settings

# The scalings of the features, as `Neighbourhood.of` takes them. The first is the usual best.
_POWERS = (0.5, 0.0, 0.8)
_WIDTHS = 2.0 ** np.arange(-3, 5)
_RIDGES = 10.0 ** np.arange(-12, 2.5, 0.5)
# Tuning looks at so many snapshots, and at so many principal components of their residuals.
_TUNING_ROWS = 1000
_TUNING_COMPONENTS = 40
_TIME_BLOCKS = 20


@record("kernel")
@dataclass(frozen=True, eq=False)
class KernelMap(CorrectedMap):
    """`weights` (k, r) belong to the training points, and `linear` (1 + q, r) to the features."""

    neighbourhood: Neighbourhood
    width: float
    weights: Array
    linear: Array

    def correction(self, readings: Array, features: Array, distances: Array) -> Array:
        return _kernel(distances, self.width) @ self.weights + _design(features) @ self.linear


class _Score(NamedTuple):
    """The least mean squared held-out error over the ridges, and the ridge that has it."""

    error: float
    ridge: float


@dataclass(frozen=True)
class Kernel(Method):
    """The mean-square map, corrected by a kernel if that lowers the held-out error."""

    name = "kernel"
    description = "nonlinear; for a smooth family of states"
    slow = True

    def fit(self, data: ReducedData, settings: Settings) -> FitResult:
        rng = np.random.default_rng([settings.seed, 4])
        affine = Regression(data, settings).map()
        used = data.of_rows(random_rows(len(data), MOST_POINTS, rng))
        used = used.with_noise(settings.noise, rng)
        residuals = used.truncated(settings.rank, settings.basis).coordinates
        residuals = residuals - affine(used.readings)

        rows = random_rows(len(used), _TUNING_ROWS, rng)
        left, singular_values, _ = np.linalg.svd(residuals[rows], full_matrices=False)
        targets = (left * singular_values)[:, :_TUNING_COMPONENTS]
        left_out_together = _left_out_together(used, rows, settings)
        scalings = {power: Neighbourhood.of(affine, used.readings, power) for power in _POWERS}

        @cache
        def score(power: float, width: float) -> _Score:
            settings.tell(f"kernel of width {width:g}")
            return _best_ridge(scalings[power].points[rows], targets, width, left_out_together)

        # One coordinate at a time: the width, the scaling, and the width again.
        width = min(_WIDTHS, key=lambda width: score(_POWERS[0], width))
        power = min(_POWERS, key=lambda power: score(power, width))
        width = min((width, width / 2, width * 2), key=lambda width: score(power, width))
        best = score(power, width)
        improves = best.error < np.mean(squared_rows(targets))
        if not improves or singular_values[0] <= data.rounding:
            caveat = "no kernel improved on the mean-square map, so that is used"
            return FitResult(affine, self.name, caveats=(caveat,))
        kernel_map = _kernel_map(scalings[power], residuals, float(width), best.ridge)
        details = {"width": float(width), "ridge": best.ridge}
        return FitResult(kernel_map, self.name, details=details)

    def used_options(self, sensors_known: bool) -> frozenset[str]:
        return RANK_OPTIONS

    @classmethod
    def summary_lines(cls, details: Mapping[str, Any]) -> list[Line]:
        if "width" not in details:
            return []
        text = "width {width:g} and ridge {ridge:.2g}, by leave-one-out".format(**details)
        return [("Kernel", text)]


def _kernel_map(
    neighbourhood: Neighbourhood, residuals: Array, width: float, ridge: float
) -> KernelMap:
    """Solve `(K + ridge) weights + P linear = residuals` with `Pᵀ weights = 0`.

    K is the kernel matrix of the training points, and P holds 1 and their features.
    """
    points = neighbourhood.points
    kernel = _kernel(squared_distances(points, points), width)
    design = _design(points)
    columns = design.shape[1]
    system = np.block([[kernel, design], [design.T, np.zeros((columns, columns))]])
    system[np.diag_indices(len(points))] += ridge
    solution = np.linalg.solve(system, np.pad(residuals, ((0, columns), (0, 0))))
    return KernelMap(neighbourhood, width, solution[: len(points)], solution[len(points) :])


def _left_out_together(data: ReducedData, rows: Array, settings: Settings) -> list[Array]:
    """The sets among `rows` to leave out as one: time blocks, groups, or repeated snapshots."""
    if settings.split == "block":
        return np.array_split(np.arange(len(rows)), min(_TIME_BLOCKS, len(rows)))
    labels = data.groups
    if labels is None:
        labels = np.unique(data.readings, axis=0, return_inverse=True)[1].ravel()
    sets = [np.flatnonzero(labels[rows] == label) for label in np.unique(labels[rows])]
    return [members for members in sets if len(members) > 1]


def _best_ridge(points: Array, targets: Array, width: float, sets: list[Array]) -> _Score:
    """The best ridge for one width. Each of `sets` is left out as one, and other points singly.

    With C the inverse of the kernel matrix outside the affine functions, the error on a set B
    that is left out is `C_BB⁻¹ (C targets)_B`.
    """
    design = _design(points)
    if len(points) <= design.shape[1] + 2:
        return _Score(np.inf, 1.0)
    # One eigenproblem, on the complement of the affine functions, serves all ridges.
    complement = np.linalg.qr(design, mode="complete")[0][:, design.shape[1] :]
    kernel = _kernel(squared_distances(points, points), width)
    eigenvalues, axes = np.linalg.eigh(complement.T @ kernel @ complement)
    axes = complement @ axes
    squared_axes = axes**2
    projected = axes.T @ targets

    best = _Score(np.inf, 1.0)
    for ridge in _RIDGES:
        inverse = 1 / (np.maximum(eigenvalues, 0) + ridge)
        weights = axes @ (inverse[:, None] * projected)  # C targets
        diagonal = squared_axes @ inverse  # of C
        errors = weights / np.maximum(diagonal, 1e-300)[:, None]
        for members in sets:
            block = (axes[members] * inverse) @ axes[members].T
            errors[members] = np.linalg.lstsq(block, weights[members])[0]
        best = min(best, _Score(float(np.mean(squared_rows(errors))), float(ridge)))
    return best


def _kernel(distances: Array, width: float) -> Array:
    # Less the constant, which the affine part supplies: a wide kernel keeps its digits that way.
    return np.expm1(-distances / (2 * width**2))


def _design(features: Array) -> Array:
    return np.column_stack([np.ones(len(features)), features])
