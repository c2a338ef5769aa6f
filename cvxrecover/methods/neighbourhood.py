"""What the nonlinear maps share: features of the readings, and the fall back to an affine map."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from cvxrecover._blocks import blocks, squared_rows
from cvxrecover._checks import Array
from cvxrecover._records import record
from cvxrecover.training.maps import AffineMap, Map, RowCaveats

OUTSIDE = "lie outside the training data, so their fields fall back toward the affine map"
MOST_POINTS = 4000
# Readings along a curve are dense, and a small step off it is no reason to give up.
_LEAST_REACH = 0.05
# A correction fades out between these multiples of the reach from the nearest training point.
_FADE_START = 1.2
_FADE_END = 2.0


@record("neighbourhood")
@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """An affine map, and features: the principal components of the fields that it predicts.

    These do not depend on the sensors' units, and noise is already damped in them.

    Attributes:
        affine: The map.
        transform: (m, q), from centred readings to features.
        points: (k, q), the features of the training readings. Their mean square norm is 1.
        reach: No point is farther than this from the nearest other.
    """

    affine: AffineMap
    transform: Array
    points: Array
    reach: float

    @classmethod
    def of(cls, affine: AffineMap, readings: Array, power: float) -> "Neighbourhood":
        """Each component is divided by this `power` of its singular value, so weak ones count."""
        centred = readings - affine.centre
        # The triangular factor has the readings' covariance, in m rows and not k.
        predictions = np.linalg.qr(centred, mode="r") @ affine.matrix
        _, singular_values, axes = np.linalg.svd(predictions, full_matrices=False)
        kept = singular_values > 1e-9 * singular_values[0]
        transform = affine.matrix @ axes[kept].T / singular_values[kept] ** power
        transform /= np.sqrt(squared_rows(centred @ transform).mean()) or 1.0
        points = centred @ transform

        distinct = np.unique(points, axis=0)
        distances = squared_distances(distinct, distinct)
        np.fill_diagonal(distances, np.inf)
        reach = float(np.sqrt(distances.min(axis=1).max()))
        return cls(affine, transform, points, max(reach, _LEAST_REACH))

    def features(self, readings: Array) -> Array:
        return (readings - self.affine.centre) @ self.transform


class CorrectedMap(Map):
    """An affine map plus a correction, which fades out away from the training data."""

    neighbourhood: Neighbourhood

    @abstractmethod
    def correction(self, readings: Array, features: Array, distances: Array) -> Array:
        """What to add (k, r), given also the squared `distances` from the training points."""

    def recover(self, readings: Array) -> tuple[Array, RowCaveats]:
        neighbourhood = self.neighbourhood
        coordinates = neighbourhood.affine(readings)
        weights = np.empty(len(readings))
        for rows in blocks(len(readings), 1024):
            features = neighbourhood.features(readings[rows])
            distances = squared_distances(features, neighbourhood.points)
            reaches = np.sqrt(distances.min(axis=1)) / neighbourhood.reach
            weights[rows] = np.clip((_FADE_END - reaches) / (_FADE_END - _FADE_START), 0, 1)
            correction = self.correction(readings[rows], features, distances)
            coordinates[rows] += weights[rows, None] * correction
        return coordinates, {OUTSIDE: weights < 1}


def squared_distances(first: Array, second: Array) -> Array:
    """(k, l), between the rows of `first` (k, q) and those of `second` (l, q)."""
    products = first @ second.T
    return np.maximum(squared_rows(first)[:, None] + squared_rows(second) - 2 * products, 0)


def random_rows(count: int, most: int, rng: np.random.Generator) -> Array:
    """At most `most` of `count` rows, in their order."""
    return np.sort(rng.permutation(count)[:most])
