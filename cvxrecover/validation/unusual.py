"""Telling readings that no training state could have produced."""

from dataclasses import dataclass

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.training.data import ReducedData
from cvxrecover.training.settings import Settings
from cvxrecover.training.splits import noisy

# Readings pass through single precision and text files, so their last digits say nothing.
_RESOLUTION = 1e-6
_MARGIN = 1.25


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """For each row of readings: is it `unusual`, which is a `score` above 1, and the name of
    the one sensor that would explain it, or None."""

    unusual: Array
    score: Array
    suspect: tuple[str | None, ...]


class MahalanobisTest:
    """An ellipsoid around the training readings, noise included.

    Its size is the largest Mahalanobis distance of a training reading from the others, and a
    margin. A new state like them falls outside with a probability of about 1/J at most.
    """

    def __init__(self, training: ReducedData, settings: Settings) -> None:
        readings, count = training.readings, len(training)
        self.centre = readings.mean(axis=0)
        size = abs(readings).max(axis=0)
        # A sensor that always read zero borrows its resolution from the others.
        size[size == 0] = size.max() or 1.0
        spread = readings.std(axis=0)
        floor = _RESOLUTION * np.where(spread > 1e-12 * size, np.minimum(size, 1e3 * spread), size)
        parts = [(readings - self.centre) / np.sqrt(count), np.diag(floor)]
        if settings.noise is not None:
            parts.append(settings.noise.root)
        self.whiten = np.linalg.inv(np.linalg.qr(np.vstack(parts) / size, mode="r")) / size[:, None]
        leverage = (1 + squared_rows((readings - self.centre) @ self.whiten)) / count
        seen = noisy(training, settings, np.random.default_rng(settings.seed)).readings
        distances = squared_rows((seen - self.centre) @ self.whiten) / np.maximum(
            1 - leverage, 1e-12
        )
        self.limit = _MARGIN**2 * max(float(distances.max()), 1.0)

    def judge(self, readings: Array) -> tuple[Array, Array]:
        """The scores (k,), and the number of each row's suspect or -1."""
        whitened = (readings - self.centre) @ self.whiten
        distances, suspects = squared_rows(whitened), np.full(len(readings), -1)
        flagged = np.flatnonzero(distances > self.limit)
        if len(flagged) and len(self.centre) > 1:
            # The distance that is left when one sensor is ignored, for each sensor.
            explained = (whitened[flagged] @ self.whiten.T) ** 2 / squared_rows(self.whiten)
            left = distances[flagged, None] - explained
            best, second = np.sort(left, axis=1)[:, :2].T
            # A lead of 9 is a likelihood ratio of about 100.
            clear = (best <= self.limit) & (second - best > max(9, 0.1 * self.limit))
            suspects[flagged[clear]] = left.argmin(axis=1)[clear]
        return np.sqrt(distances / self.limit), suspects
