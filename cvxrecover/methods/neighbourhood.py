"""What the nonlinear maps share: features of the readings, and the fall back to an affine map."""

from dataclasses import dataclass

import numpy as np

from cvxrecover._blocks import blocks, squared_rows
from cvxrecover._checks import Array
from cvxrecover._records import record
from cvxrecover.training.maps import AffineMap, Map

OUTSIDE = "lie outside the training data, so their fields fall back toward the affine map"
MOST_POINTS = 4000


@record("neighbourhood")
@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The `affine` map, and features: the principal components of the fields that it predicts.

    These do not depend on the sensors' units, and noise is already damped in them. Each is divided
    by a power of its singular value, so that weak ones count too. No training reading's features,
    the `points`, are farther than `reach` from the nearest other.
    """

    affine: AffineMap
    transform: Array
    points: Array
    reach: float

    @classmethod
    def of(cls, affine: AffineMap, readings: Array, power: float) -> "Neighbourhood":
        centred = readings - affine.centre
        _, spread, axes = np.linalg.svd(np.linalg.qr(centred, mode="r") @ affine.matrix, False)
        kept = spread > 1e-9 * spread[0]
        transform = affine.matrix @ axes[kept].T / spread[kept] ** power
        transform /= np.sqrt(squared_rows(centred @ transform).mean()) or 1.0
        points = centred @ transform
        distinct = np.unique(points, axis=0)
        distances = squared_distances(distinct, distinct)
        np.fill_diagonal(distances, np.inf)
        # Readings along a curve are dense, and a small step off it is no reason to give up.
        reach = max(float(np.sqrt(distances.min(axis=1).max())), 0.05)
        return cls(affine, transform, points, reach)

    def features(self, readings: Array) -> Array:
        return (readings - self.affine.centre) @ self.transform


class Corrected(Map):
    """An affine map plus a correction, which fades out between 1.2 and 2 times the reach."""

    neighbourhood: Neighbourhood

    def correction(self, readings: Array, features: Array, distances: Array) -> Array:
        """What to add, given also the squared `distances` (k, points)."""
        raise NotImplementedError

    def recover(self, readings: Array) -> tuple[Array, dict[str, Array]]:
        around = self.neighbourhood
        coordinates, trust = around.affine(readings), np.empty(len(readings))
        for rows in blocks(len(readings), 1024):
            features = around.features(readings[rows])
            distances = squared_distances(features, around.points)
            trust[rows] = np.clip((2 - np.sqrt(distances.min(axis=1)) / around.reach) / 0.8, 0, 1)
            correction = self.correction(readings[rows], features, distances)
            coordinates[rows] += trust[rows, None] * correction
        return coordinates, {OUTSIDE: trust < 1}


def squared_distances(first: Array, second: Array) -> Array:
    products = first @ second.T
    return np.maximum(squared_rows(first)[:, None] + squared_rows(second) - 2 * products, 0)


def some_rows(count: int, most: int, rng: np.random.Generator) -> Array:
    return np.sort(rng.permutation(count)[:most])
