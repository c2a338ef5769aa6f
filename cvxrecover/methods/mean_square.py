"""Mean-square: least squares of the fields on the readings, and the path from it to worst-case."""

import numpy as np

from cvxrecover._blocks import blocks, squared_rows
from cvxrecover._checks import Array
from cvxrecover.solvers.problem import Whitening
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import AffineMap, FitResult
from cvxrecover.training.settings import Settings


def fit_mean_square(training: ReducedData, settings: Settings) -> FitResult:
    recover = Regression(training, settings).map(settings.power, settings.ridge)
    return FitResult(recover, method_label(settings.power, settings.ridge))


def method_label(power: float, ridge: float) -> str:
    name = "mean-square" if power == 2 else f"{power:g}-norm"
    return f"{name}, ridge {ridge:g}" if ridge else name


class Regression:
    """`min_X Σ_j (|u_j - a_j X|² + E|η X|²)^(p/2)`, where η is the noise plus a ridge.

    The ridge acts as further noise on each sensor, of `ridge` times the spread of its readings.
    """

    def __init__(self, training: ReducedData, settings: Settings) -> None:
        self.training, self.noise = training, settings.noise
        self.targets = training.truncated(settings.rank, settings.basis).coordinates
        self.whitening = Whitening.of(training.readings)
        self.design = self.whitening.design(training.readings)
        # `design @ colour` gives the centred readings back, without their rounding noise.
        centred = training.readings - self.whitening.centre
        self.colour = self.design[:, 1:].T @ centred / len(training)
        self.spread = np.sqrt(squared_rows(self.colour.T))
        self.uniform = self._moments(np.full(len(training), 1 / len(training)))

    def map(self, power: float = 2.0, ridge: float = 0.0) -> AffineMap:
        noise = np.diag(ridge * self.spread) if ridge else np.empty((0, len(self.spread)))
        if self.noise is not None:
            noise = np.vstack([noise, self.noise.root])
        recover = self._solve(*self.uniform, noise)
        weights, previous = np.ones(len(self.design)), np.inf
        for _ in range(200 if power > 2 else 0):
            errors = self.training.errors(recover) ** 2 + ((noise @ recover.matrix) ** 2).sum()
            if errors.max() <= self.training.rounding**2:
                break
            size = errors.max() * np.mean((errors / errors.max()) ** (power / 2)) ** (2 / power)
            if abs(size - previous) <= 1e-5 * size:
                break
            # Lawson's update for the p-norm; its fixed point is `λ = e^(p/2 - 1)`.
            weights, previous = (weights * errors / errors.max() + 1e-12) ** (1 - 2 / power), size
            weights /= weights.max()
            recover = self._solve(*self._moments(weights / weights.sum()), noise)
        return recover if self.noise is not None else recover.reproducing(self.training)

    def _moments(self, weights: Array) -> tuple[Array, Array]:
        """The weighted problem squeezed to one row for each column of the design."""
        gram = np.zeros((self.design.shape[1],) * 2)
        cross = np.zeros((len(gram), self.targets.shape[1]))
        for rows in blocks(len(weights), 4096):
            weighted = self.design[rows].T * weights[rows]
            gram += weighted @ self.design[rows]
            cross += weighted @ self.targets[rows]
        factor = np.linalg.cholesky(gram)
        return factor.T, np.linalg.solve(factor, cross)

    def _solve(self, factor: Array, goals: Array, noise: Array) -> AffineMap:
        centre = self.whitening.centre
        if not len(noise):
            solution = np.linalg.solve(factor, goals)
            return AffineMap(self.whitening.transform @ solution[1:], centre, solution[0])
        # Noise makes every sensor count, a duplicate too, so solve in the readings themselves.
        stacked = np.vstack([factor[1:, 1:] @ self.colour, noise])
        sizes = np.sqrt(squared_rows(stacked.T))
        sizes[sizes == 0] = 1
        inverse = np.linalg.pinv(stacked / sizes, rcond=1e-13)[:, : len(factor) - 1]
        matrix = inverse / sizes[:, None] @ goals[1:]
        value = (goals[0] - factor[0, 1:] @ self.colour @ matrix) / factor[0, 0]
        return AffineMap(matrix, centre, value)
