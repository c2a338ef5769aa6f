"""Mean-square: least squares of the fields on the readings, and the path from it to worst-case."""

import re
from dataclasses import dataclass

import numpy as np

from cvxrecover._blocks import blocks, squared_rows
from cvxrecover._checks import Array, positive_number
from cvxrecover.errors import InputError
from cvxrecover.methods.base import RANK_OPTIONS, FitResult, Method
from cvxrecover.solvers.problem import Whitening
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import AffineMap
from cvxrecover.training.settings import Settings

_MOST_REWEIGHTINGS = 200
# Reweighting ends when the p-norm changes by less than this fraction.
_SETTLED = 1e-5


@dataclass(frozen=True)
class MeanSquare(Method):
    """The affine map with the least `power`-norm of the training errors.

    `ridge` acts as further noise on each sensor: that many standard deviations of its readings.
    """

    name = "mean-square"
    description = "least squares; the quickest"

    power: float = 2.0
    ridge: float = 0.0

    def __post_init__(self) -> None:
        positive_number(self.ridge, "ridge", or_zero=True)
        if positive_number(self.power, "power") < 2:
            raise InputError(f"power must be at least 2, not {self.power}")

    @property
    def label(self) -> str:
        name = self.name if self.power == 2 else f"{self.power:g}-norm"
        return f"{name}, ridge {self.ridge:g}" if self.ridge else name

    def fit(self, data: ReducedData, settings: Settings) -> FitResult:
        return FitResult(Regression(data, settings).map(self.power, self.ridge), self.label)

    def used_options(self, sensors_known: bool) -> frozenset[str]:
        return RANK_OPTIONS

    @classmethod
    def implied_options(cls, word: str) -> dict[str, object] | None:
        norm = re.fullmatch(r"(\d+\.?\d*(?:e[-+]?\d+)?)-norm", word)
        if norm is None:
            return super().implied_options(word)
        return {"power": int(norm[1]) if norm[1].isdigit() else float(norm[1])}


class Regression:
    """`min_X Σ_j (|u_j - a_j X|² + E|η X|²)^(p/2)`, for any p and ridge on one set of snapshots.

    The u_j are the coordinates (r,), the a_j are 1 and the readings, and η is the noise plus the
    ridge. The work that does not depend on p or the ridge is done once.
    """

    def __init__(self, data: ReducedData, settings: Settings) -> None:
        self._data = data
        self._noise = settings.noise
        self._targets = data.truncated(settings.rank, settings.basis).coordinates
        self._whitening = Whitening.of(data.readings)
        self._design = self._whitening.design(data.readings)
        # `design[:, 1:] @ colouring` gives the centred readings back, without their rounding.
        centred = data.readings - self._whitening.centre
        self._colouring = self._design[:, 1:].T @ centred / len(data)
        self._deviations = np.sqrt(squared_rows(self._colouring.T))
        self._unweighted = self._compressed(np.full(len(data), 1 / len(data)))

    def map(self, power: float = 2.0, ridge: float = 0.0) -> AffineMap:
        # The Gram matrix of these rows is the covariance of η.
        noise_rows = np.empty((0, len(self._deviations)))
        if ridge:
            noise_rows = np.diag(ridge * self._deviations)
        if self._noise is not None:
            noise_rows = np.vstack([noise_rows, self._noise.root])
        affine = self._solve(*self._unweighted, noise_rows)
        if power > 2:
            affine = self._reweighted(affine, power, noise_rows)
        return affine if self._noise is not None else affine.reproducing(self._data)

    def _reweighted(self, affine: AffineMap, power: float, noise_rows: Array) -> AffineMap:
        """Iteratively reweighted least squares for the `power`-norm, from the map `affine`."""
        weights = np.ones(len(self._design))
        previous = np.inf
        for _ in range(_MOST_REWEIGHTINGS):
            squares = self._data.errors(affine) ** 2 + ((noise_rows @ affine.matrix) ** 2).sum()
            largest = squares.max()
            if largest <= self._data.rounding**2:
                break
            # The squared p-norm, with the largest error factored out so that nothing overflows.
            objective = largest * np.mean((squares / largest) ** (power / 2)) ** (2 / power)
            if abs(objective - previous) <= _SETTLED * objective:
                break
            previous = objective
            # Lawson's update for the p-norm. Its fixed point is `weights = squares^(p/2 - 1)`.
            weights = (weights * squares / largest + 1e-12) ** (1 - 2 / power)
            weights /= weights.max()
            affine = self._solve(*self._compressed(weights / weights.sum()), noise_rows)
        return affine

    def _compressed(self, weights: Array) -> tuple[Array, Array]:
        """A triangular design and targets that have the weighted problem's normal equations.

        The design is whitened, so forming those equations loses no digits.
        """
        columns = self._design.shape[1]
        gram = np.zeros((columns, columns))
        cross = np.zeros((columns, self._targets.shape[1]))
        for rows in blocks(len(weights), 4096):
            weighted = self._design[rows].T * weights[rows]
            gram += weighted @ self._design[rows]
            cross += weighted @ self._targets[rows]
        lower = np.linalg.cholesky(gram)
        return lower.T, np.linalg.solve(lower, cross)

    def _solve(self, triangle: Array, targets: Array, noise_rows: Array) -> AffineMap:
        """The map of a `_compressed` problem."""
        centre = self._whitening.centre
        if not len(noise_rows):
            solution = np.linalg.solve(triangle, targets)
            return AffineMap(self._whitening.transform @ solution[1:], centre, solution[0])
        # Noise makes every sensor count, a duplicate too, so solve in the readings themselves.
        # The noise rows have zero targets, and the first row only fixes the offset.
        stacked = np.vstack([triangle[1:, 1:] @ self._colouring, noise_rows])
        sizes = np.sqrt(squared_rows(stacked.T))
        sizes[sizes == 0] = 1
        inverse = np.linalg.pinv(stacked / sizes, rcond=1e-13)[:, : len(triangle) - 1]
        matrix = inverse / sizes[:, None] @ targets[1:]
        value = (targets[0] - triangle[0, 1:] @ self._colouring @ matrix) / triangle[0, 0]
        return AffineMap(matrix, centre, value)
