"""Telling readings that no training state could have produced."""

from dataclasses import dataclass

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.sensors.noise import Noise
from cvxrecover.training.data import ReducedData

# Readings pass through single precision and text files, so their last digits say nothing.
_RESOLUTION = 1e-6
_MARGIN = 1.25
# A lead of this much in squared distance is a likelihood ratio of about 100.
_CLEAR_LEAD = 9
NO_SUSPECT = -1


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What `Recovery.check` finds in k rows of readings.

    Attributes:
        unusual: (k,), true where no training state could have produced the row.
        score: (k,), the row's distance from the training readings; above 1 is unusual. It is
            NaN for a row with no reading.
        suspect: For each row, the name of the one sensor that would explain it, or None.
    """

    unusual: Array
    score: Array
    suspect: tuple[str | None, ...]


class MahalanobisTest:
    """An ellipsoid around the training readings, noise included.

    Its size is the largest Mahalanobis distance of a training reading from the others, and a
    margin. A new state like them falls outside with a probability of about 1/J at most.
    """

    def __init__(self, data: ReducedData, noise: Noise | None, seed: int) -> None:
        self._centre = data.readings.mean(axis=0)
        centred = data.readings - self._centre
        self._whiten = _whitening(data.readings, noise)
        # Dividing by 1 - leverage turns a row's distance from all rows into that from the others.
        leverage = (1 + squared_rows(centred @ self._whiten)) / len(data)
        noisy = data.with_noise(noise, np.random.default_rng(seed)).readings
        distances = squared_rows((noisy - self._centre) @ self._whiten)
        distances /= np.maximum(1 - leverage, 1e-12)
        self._limit = _MARGIN**2 * max(float(distances.max()), 1.0)

    def judge(self, readings: Array) -> tuple[Array, Array]:
        """The scores (k,), and the number of each row's suspect or `NO_SUSPECT`."""
        whitened = (readings - self._centre) @ self._whiten
        distances = squared_rows(whitened)
        suspects = np.full(len(readings), NO_SUSPECT)
        flagged = np.flatnonzero(distances > self._limit)
        if len(flagged) and len(self._centre) > 1:
            # With P the inverse covariance, ignoring sensor i takes (P z)_i² / P_ii off z P z.
            explained = (whitened[flagged] @ self._whiten.T) ** 2 / squared_rows(self._whiten)
            remaining = distances[flagged, None] - explained
            least, second_least = np.sort(remaining, axis=1)[:, :2].T
            leads = second_least - least > max(_CLEAR_LEAD, 0.1 * self._limit)
            clear = (least <= self._limit) & leads
            suspects[flagged[clear]] = remaining.argmin(axis=1)[clear]
        return np.sqrt(distances / self._limit), suspects


def _whitening(readings: Array, noise: Noise | None) -> Array:
    """T (m, m) such that `T Tᵀ` is the inverse covariance of noisy, rounded readings."""
    sizes = abs(readings).max(axis=0)
    # A sensor that always read zero borrows its resolution from the others.
    sizes[sizes == 0] = sizes.max() or 1.0
    deviations = readings.std(axis=0)
    # A large mean must not hide a small but real variation.
    varies = deviations > 1e-12 * sizes
    resolution = _RESOLUTION * np.where(varies, np.minimum(sizes, 1e3 * deviations), sizes)
    # The Gram matrix of these rows is the covariance, and QR gives its root without forming it.
    rows = [(readings - readings.mean(axis=0)) / np.sqrt(len(readings)), np.diag(resolution)]
    if noise is not None:
        rows.append(noise.root)
    root = np.linalg.qr(np.vstack(rows) / sizes, mode="r")
    return np.linalg.inv(root) / sizes[:, None]
