"""What cross-validation misses when the fold maps do not resemble the final map.

The error of least squares peaks where there are just enough snapshots to interpolate: one more
than there are independent sensors. A fold has fewer snapshots, so it can be far from that peak
while the final map is on it. The final map's error at a new reading w is a fold map's error plus
`final(w) - fold(w)`. That difference needs no true field, only readings that neither map has
seen, and those are simulated.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.training.maps import AffineMap, Map
from cvxrecover.training.settings import Settings
from cvxrecover.validation.cross_validation import Fold, interpolation_size

# A final map with this much more gain than the typical fold map is examined too.
_SUSPICIOUS_GAIN = 1.5
# Differences above this fraction of the fold maps' errors make the bounds rough.
UNSTABLE = 0.5


class Instability:
    """Compares final maps with their fold maps, on the `folds` of a cross-validation."""

    def __init__(self, folds: Sequence[Fold], settings: Settings) -> None:
        self._folds = folds
        self._settings = settings
        self._readings = folds[0].whole.readings
        self._deviations = self._readings.std(axis=0)
        peak = interpolation_size(self._readings)
        smallest_fold = len(self._readings) - max(len(fold.rows) for fold in folds)
        self._folds_interpolate = smallest_fold <= peak
        # Runs whose snapshots are much alike count as one snapshot each.
        groups = folds[0].whole.groups
        self._runs_near_peak = groups is not None and peak / 2 < len(np.unique(groups)) < 1.2 * peak

    def differences(self, final: Map, fold_maps: Sequence[Map]) -> list[Array] | None:
        """For each fold, `final(w) - fold(w)` (k, r) at as many new readings as it holds out.

        None if the fold maps resemble the final map, so that their errors can stand for its own.
        """
        suspect = self._folds_interpolate or self._runs_near_peak
        if not suspect and not self._has_more_gain(final, fold_maps):
            return None
        differences = []
        squared_errors = 0.0
        for fold, fold_map in zip(self._folds, fold_maps, strict=True):
            readings = self._new_readings[fold.rows]
            differences.append(final(readings) - fold_map(readings))
            squared_errors += (fold.held_out.errors(fold_map) ** 2).sum()
        # Away from the peak the final map is the better one, and a difference up to the size of
        # the fold maps' own errors is no sign of trouble.
        ratio = np.sqrt(
            sum(squared_rows(part).sum() for part in differences) / (squared_errors or 1)
        )
        least = UNSTABLE if self._runs_near_peak else 1.0
        return differences if self._folds_interpolate or ratio > least else None

    def errors(self, final: Map, fold_maps: Sequence[Map]) -> Array:
        """The fold maps' held-out errors, widened to stand for those of `final`."""
        pairs = zip(self._folds, fold_maps, strict=True)
        errors = np.concatenate([fold.held_out.errors(fold_map) for fold, fold_map in pairs])
        differences = self.differences(final, fold_maps)
        if differences is None:
            return errors
        return np.sqrt(errors**2 + squared_rows(np.vstack(differences)))

    def _has_more_gain(self, final: Map, fold_maps: Sequence[Map]) -> bool:
        """A slow time series has the same peak, which shows in the gain."""
        gains = []
        for candidate in (final, *fold_maps):
            if not isinstance(candidate, AffineMap):
                return False
            gains.append(np.linalg.norm(self._deviations[:, None] * candidate.matrix))
        return bool(gains[0] > _SUSPICIOUS_GAIN * np.median(gains[1:]))

    @cached_property
    def _new_readings(self) -> Array:
        """Gaussian readings (J, m) that vary as new ones do, noise included.

        The training readings hardly vary along their last principal axes, and new readings vary
        much more there. That is what an interpolating map amplifies. So the variance along the
        i-th axis is taken from held-out readings, along the i-th axis of their fold.
        """
        from scipy.optimize import isotonic_regression

        count, width = self._readings.shape
        centre = self._readings.mean(axis=0)
        standardised = (self._readings - centre) / np.where(self._deviations, self._deviations, 1)
        sums = np.zeros(width)
        for fold in self._folds:
            seen = np.delete(standardised, fold.rows, axis=0)
            held_out = standardised[fold.rows] - seen.mean(axis=0)
            along_axes = squared_rows(_principal_axes(seen) @ held_out.T)
            rank = len(seen) - 1
            if rank < width:  # the axes beyond the rank are arbitrary, so they share equally
                along_axes[rank:] = along_axes[rank:].mean()
            sums += along_axes
        variances = sums / sum(len(fold.rows) for fold in self._folds)
        variances = isotonic_regression(variances, increasing=False).x

        rng = np.random.default_rng([self._settings.seed, 7])
        components = rng.standard_normal((count, width)) * np.sqrt(variances)
        readings = centre + components @ _principal_axes(standardised) * self._deviations
        if self._settings.noise is not None:
            readings += self._settings.noise.sample(count, rng)
        return readings


def _principal_axes(points: Array) -> Array:
    """A whole orthonormal basis (m, m), in order of falling variance of `points` (J, m)."""
    triangle = np.linalg.qr(points - points.mean(axis=0), mode="r")
    return np.linalg.svd(triangle)[2]
