"""Kernel ridge regression on what the mean-square map leaves.

The kernel is Gaussian, beside an affine part that is not penalised. Its width, the ridge and the
scaling of the features are those with the least leave-one-out error, which has a closed form.
"""

from dataclasses import dataclass

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover._records import record
from cvxrecover.methods.mean_square import Regression
from cvxrecover.methods.neighbourhood import (
    MOST_POINTS,
    Corrected,
    Neighbourhood,
    some_rows,
    squared_distances,
)
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import FitResult
from cvxrecover.training.settings import Settings
from cvxrecover.training.splits import noisy

_POWERS = (0.5, 0.0, 0.8)
_WIDTHS = 2.0 ** np.arange(-3, 5)
_RIDGES = 10.0 ** np.arange(-12, 2.5, 0.5)
_TUNED_ON = 1000


@record("kernel")
@dataclass(frozen=True, eq=False)
class KernelMap(Corrected):
    neighbourhood: Neighbourhood
    width: float
    weights: Array
    linear: Array

    def correction(self, readings: Array, features: Array, distances: Array) -> Array:
        return _kernel(distances, self.width) @ self.weights + _affine(features) @ self.linear


def fit_kernel(training: ReducedData, settings: Settings) -> FitResult:
    rng = np.random.default_rng([settings.seed, 4])
    affine = Regression(training, settings).map()
    used = noisy(training.of_rows(some_rows(len(training), MOST_POINTS, rng)), settings, rng)
    residuals = used.truncated(settings.rank, settings.basis).coordinates - affine(used.readings)
    rows = some_rows(len(used), _TUNED_ON, rng)
    left, spread, _ = np.linalg.svd(residuals[rows], full_matrices=False)
    goals, blocks = (left * spread)[:, :40], _held_together(used, rows, settings)
    around = {power: Neighbourhood.of(affine, used.readings, power) for power in _POWERS}
    scores: dict[tuple[float, float], tuple[float, float]] = {}

    def score(power: float, width: float) -> tuple[float, float]:
        if (power, width) not in scores:
            settings.tell(f"kernel of width {width:g}")
            scores[power, width] = _best_ridge(around[power].points[rows], goals, width, blocks)
        return scores[power, width]

    width = min(_WIDTHS, key=lambda width: score(_POWERS[0], width))
    power = min(_POWERS, key=lambda power: score(power, width))
    width = min((width, width / 2, width * 2), key=lambda width: score(power, width))
    error, ridge = score(power, width)
    if not error < np.mean(squared_rows(goals)) or spread[0] <= training.rounding:
        return FitResult(
            affine,
            "kernel",
            caveats=("no kernel improved on the mean-square map, so that is used",),
        )

    points = around[power].points
    kernel, design = _kernel(squared_distances(points, points), width), _affine(points)
    system = np.block([[kernel, design], [design.T, np.zeros((design.shape[1],) * 2)]])
    system[np.diag_indices(len(kernel))] += ridge
    solution = np.linalg.solve(system, np.pad(residuals, ((0, design.shape[1]), (0, 0))))
    recover = KernelMap(around[power], float(width), *np.split(solution, [len(kernel)]))
    return FitResult(recover, "kernel", details={"width": float(width), "ridge": ridge})


def _held_together(training: ReducedData, rows: Array, settings: Settings) -> list[Array]:
    """For a time series or grouped runs, the sets of `rows` to leave out as one."""
    if settings.split == "block":
        return np.array_split(np.arange(len(rows)), min(20, len(rows)))
    labels = training.groups
    if labels is None:
        labels = np.unique(training.readings, axis=0, return_inverse=True)[1].ravel()
    sets = [np.flatnonzero(labels[rows] == label) for label in np.unique(labels[rows])]
    return [members for members in sets if len(members) > 1]


def _best_ridge(
    points: Array, goals: Array, width: float, blocks: list[Array]
) -> tuple[float, float]:
    """The least mean squared held-out error over the ridges, and that ridge.

    With C the inverse of the kernel matrix outside the affine functions, the error on a set B
    that is left out is `C_BB⁻¹ (C goals)_B`.
    """
    design = _affine(points)
    if len(points) <= design.shape[1] + 2:
        return np.inf, 1.0
    free = np.linalg.qr(design, mode="complete")[0][:, design.shape[1] :]
    values, axes = np.linalg.eigh(free.T @ _kernel(squared_distances(points, points), width) @ free)
    axes = free @ axes
    squares, projected, best = axes**2, axes.T @ goals, (np.inf, 1.0)
    for ridge in _RIDGES:
        inverse = 1 / (np.maximum(values, 0) + ridge)
        weights = axes @ (inverse[:, None] * projected)
        errors = weights / np.maximum(squares @ inverse, 1e-300)[:, None]
        for block in blocks:
            errors[block] = np.linalg.lstsq(
                (axes[block] * inverse) @ axes[block].T, weights[block]
            )[0]
        best = min(best, (float(np.mean(squared_rows(errors))), float(ridge)))
    return best


def _kernel(distances: Array, width: float) -> Array:
    # Less the constant, which the affine part supplies: a wide kernel keeps its digits that way.
    return np.expm1(-distances / (2 * width**2))


def _affine(features: Array) -> Array:
    return np.column_stack([np.ones(len(features)), features])
