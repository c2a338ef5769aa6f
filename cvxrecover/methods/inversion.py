"""Inversion: the parameters that explain the readings best, and their field.

Bounded Gauss-Newton on the reduced model minimises the misfit, weighted by the noise and the
model's own error, plus a prior as wide as the box. The prior only settles what the readings leave
open. The inverse of the final normal matrix gives the parameters' uncertainty.
"""

from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover._records import record
from cvxrecover._threads import one_thread
from cvxrecover.errors import InputError
from cvxrecover.methods.mean_square import Regression
from cvxrecover.parametric.reduced import ReducedModel
from cvxrecover.training.data import ReducedData, observation_basis
from cvxrecover.training.maps import AffineMap, FitResult, Map
from cvxrecover.training.settings import Settings

_PRIOR = 1 / np.sqrt(12)  # the standard deviation of a uniform number between 0 and 1
_RESTARTS = 4
UNEXPLAINED = (
    "did not converge to parameters that explain them within the noise; the state may lie "
    "outside the box, or the noise be larger than given"
)
UNIDENTIFIED = "leave some parameters unidentified ({names}); see their standard deviations"


@dataclass(frozen=True, eq=False)
class Estimates:
    parameters: Array
    deviations: Array
    coordinates: Array
    caveats: dict[str, Array]


@record("inversion")
@dataclass(frozen=True, eq=False)
class InversionMap(Map):
    """`guess` takes readings to parameters; `whiten` (m, q) makes the misfit's entries unit noise.

    A squared misfit above `tolerated` starts the descent again from other training states.
    """

    guess: AffineMap
    whiten: Array
    tolerated: float
    training: Any = field(repr=False)

    def recover(self, readings: Array) -> tuple[Array, dict[str, Array]]:
        found = self.estimate(readings)
        return found.coordinates, {UNEXPLAINED: found.caveats[UNEXPLAINED]}

    def estimate(self, readings: Array) -> Estimates:
        training, (low, high) = self.training, self.training.model.bounds
        parameters, deviations = np.empty((2, len(readings), len(low)))
        solutions, misfits = np.empty((len(readings), training.model.size)), np.empty(len(readings))
        with one_thread():
            for row, (reading, guess) in enumerate(
                zip(readings, self.guess(readings), strict=True)
            ):
                best = self._descend(reading, guess)
                if best[0] > self.tolerated:
                    distances = squared_rows((training.readings - reading) @ self.whiten)
                    for start in training.parameters[np.argsort(distances)[:_RESTARTS]]:
                        best = min(best, self._descend(reading, start), key=lambda found: found[0])
                        if best[0] <= self.tolerated:
                            break
                misfits[row], parameters[row], deviations[row], solutions[row] = best
        unidentified = _unidentified(deviations, low, high)
        names = _named(training.model, unidentified.any(axis=0))
        caveats = {
            UNEXPLAINED: misfits > self.tolerated,
            UNIDENTIFIED.format(names=names): unidentified.any(axis=1),
        }
        coordinates = training.of_solutions(parameters, solutions).coordinates
        return Estimates(parameters, deviations, coordinates, caveats)

    def _descend(self, reading: Array, start: Array) -> tuple[float, Array, Array, Array]:
        """The squared misfit, parameters, standard deviations and reduced solution at a minimum."""
        from scipy.optimize import least_squares

        model, (low, high) = self.training.model, self.training.model.bounds
        sensing = self.training.functionals[:, : model.size].T @ self.whiten
        goal, width = (reading - self.training.baseline) @ self.whiten, high - low
        last: dict[str, Any] = {}

        def residuals(unit: Array) -> Array:
            solution, slopes = model.linearise(np.minimum(low + unit * width, high))
            last.update(unit=unit.copy(), solution=solution, slopes=slopes)
            return np.concatenate([solution @ sensing - goal, (unit - 0.5) / _PRIOR])

        def jacobian(unit: Array) -> Array:
            if not np.array_equal(unit, last["unit"]):
                residuals(unit)
            return np.vstack([(last["slopes"] @ sensing).T * width, np.eye(len(unit)) / _PRIOR])

        unit = np.clip((start - low) / np.where(width > 0, width, 1), 0.01, 0.99)
        found = least_squares(
            residuals, unit, jacobian, (0, 1), ftol=1e-4, xtol=1e-9, gtol=None, max_nfev=60
        )
        spread = np.sqrt(squared_rows(np.linalg.inv(np.linalg.qr(jacobian(found.x), mode="r"))))
        misfit = found.fun[: len(goal)]
        return (
            misfit @ misfit,
            np.minimum(low + found.x * width, high),
            spread * width,
            last["solution"],
        )


def fit_inversion(training: ReducedData, settings: Settings) -> FitResult:
    if training.model is None or training.parameters is None or training.functionals is None:
        raise InputError("inversion needs a ParametricSystem in place of the snapshots")
    assert training.model_misfits is not None
    axes, _ = observation_basis(training.functionals)
    unseen = np.sqrt(np.mean((training.model_misfits @ axes.T) ** 2)) + 1e3 * training.rounding
    sources = unseen * training.functionals
    if settings.noise is not None:
        sources = np.hstack([sources, settings.noise.root.T])
    whiten = observation_basis(sources)[1]
    count = whiten.shape[1]
    tolerated = count + 6 * np.sqrt(2 * count) + 10
    if settings.noise is None:  # any misfit that the reduced model's whole error could cause
        whole = training.reduced_error**2 + 1e-12 * squared_rows(training.coordinates).max()
        tolerated = max(100 * tolerated, whole / unseen**2)

    towards = replace(training, coordinates=training.parameters, functionals=None)
    guess = Regression(towards, Settings(noise=settings.noise)).map()
    recover = InversionMap(guess, whiten, float(tolerated), training)
    deviations = np.median(recover.estimate(training.readings[:5]).deviations, axis=0)
    unidentified = _unidentified(deviations, *training.model.bounds)
    caveats: tuple[str, ...] = ()
    if unidentified.any():
        caveats = (
            f"parameters {_named(training.model, unidentified)} cannot be identified "
            f"from these {training.readings.shape[1]} sensors: the readings do not halve their "
            "uncertainty, so their estimates lean toward the middle of the box",
        )
    return FitResult(
        recover, "inversion", details={"parameter_deviations": deviations}, caveats=caveats
    )


def _unidentified(deviations: Array, low: Array, high: Array) -> Array:
    return deviations > 0.5 * _PRIOR * (high - low)


def _named(model: ReducedModel, chosen: Array) -> str:
    """The names of the parameters in the mask `chosen` (d,), as one text."""
    return ", ".join(compress(model.parameter_names, chosen))
