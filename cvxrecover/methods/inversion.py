"""Inversion: the parameters that explain the readings best, and their field.

Bounded Gauss-Newton on the reduced model minimises the misfit, weighted by the noise and the
model's own error, plus a prior as wide as the box. The prior only settles what the readings leave
open. The inverse of the final normal matrix gives the parameters' uncertainty.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, ClassVar

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover._records import record
from cvxrecover._threads import one_thread
from cvxrecover.methods.base import FitResult, Line, Method
from cvxrecover.methods.mean_square import Regression
from cvxrecover.parametric.reduced import ReducedModel
from cvxrecover.parametric.system import in_words, parameter_names
from cvxrecover.training.data import NEGLIGIBLE, ReducedData, observation_basis
from cvxrecover.training.maps import AffineMap, Map, RowCaveats
from cvxrecover.training.settings import Settings

_PRIOR = 1 / np.sqrt(12)  # the standard deviation of a uniform number between 0 and 1
_RESTARTS = 4
_UNEXPLAINED = (
    "did not converge to parameters that explain them within the noise; the state may lie "
    "outside the box, or the noise be larger than given"
)
_UNIDENTIFIED = "leave some parameters unidentified ({names}); see their standard deviations"


@dataclass(frozen=True, eq=False)
class Estimates:
    """`parameters` and their standard `deviations` (k, d), and the `coordinates` (k, r) there."""

    parameters: Array
    deviations: Array
    coordinates: Array
    caveats: RowCaveats


@dataclass(frozen=True, eq=False)
class _Minimum:
    """Where one descent ended: its squared `misfit`, and the reduced `solution` (N,) there."""

    misfit: float
    parameters: Array
    deviations: Array
    solution: Array


@record("inversion")
@dataclass(frozen=True, eq=False)
class InversionMap(Map):
    """Inverts the reduced model of `training`.

    Attributes:
        guess: From readings to the parameters to start from.
        whiten: (m, q), from a misfit of the readings to q numbers of unit noise.
        tolerated: A squared misfit above this starts the descent again from training states.
    """

    slow: ClassVar[bool] = True

    guess: AffineMap
    whiten: Array
    tolerated: float
    training: ReducedData = field(repr=False)

    def recover(self, readings: Array) -> tuple[Array, RowCaveats]:
        found = self.estimate(readings)
        # A parameter that the readings leave open need not matter to the field.
        return found.coordinates, {_UNEXPLAINED: found.caveats[_UNEXPLAINED]}

    def with_data(self, data: ReducedData) -> "InversionMap":
        return replace(self, training=data)

    def estimate(self, readings: Array) -> Estimates:
        model = self.training.known_system()[0]
        with one_thread():
            pairs = zip(readings, self.guess(readings), strict=True)
            minima = [self._best_minimum(reading, guess) for reading, guess in pairs]
        shape = (len(readings), model.bounds.shape[1])
        parameters = np.reshape([minimum.parameters for minimum in minima], shape)
        deviations = np.reshape([minimum.deviations for minimum in minima], shape)
        solutions = np.reshape([minimum.solution for minimum in minima], (-1, model.size))
        misfits = np.array([minimum.misfit for minimum in minima])

        unidentified = _unidentified(deviations, model)
        names = _names(model, unidentified.any(axis=0))
        caveats = {
            _UNEXPLAINED: misfits > self.tolerated,
            _UNIDENTIFIED.format(names=names): unidentified.any(axis=1),
        }
        coordinates = self.training.of_solutions(parameters, solutions).coordinates
        return Estimates(parameters, deviations, coordinates, caveats)

    def _best_minimum(self, reading: Array, guess: Array) -> _Minimum:
        """Descend from the guess, and if that explains too little, from the nearest states."""
        best = self._descend(reading, guess)
        if best.misfit <= self.tolerated:
            return best
        distances = squared_rows((self.training.readings - reading) @ self.whiten)
        starts = self.training.known_system()[1][np.argsort(distances)[:_RESTARTS]]
        for start in starts:
            found = self._descend(reading, start)
            if found.misfit < best.misfit:
                best = found
            if best.misfit <= self.tolerated:
                break
        return best

    def _descend(self, reading: Array, start: Array) -> _Minimum:
        from scipy.optimize import least_squares

        misfit = _Misfit(self.training, self.whiten, reading)
        # The method needs a start strictly inside the box.
        first = np.clip(misfit.to_unit_box(start), 0.01, 0.99)
        found = least_squares(
            misfit.residuals,
            first,
            misfit.jacobian,
            bounds=(0, 1),
            ftol=1e-4,
            xtol=1e-9,
            gtol=None,
            max_nfev=60,
        )
        # With J = QR, the covariance (JᵀJ)⁻¹ is R⁻¹ R⁻ᵀ.
        triangle = np.linalg.qr(misfit.jacobian(found.x), mode="r")
        deviations = np.sqrt(squared_rows(np.linalg.inv(triangle))) * misfit.widths
        of_readings = found.fun[: self.whiten.shape[1]]
        parameters = misfit.from_unit_box(found.x)
        return _Minimum(of_readings @ of_readings, parameters, deviations, misfit.solution)


class _Misfit:
    """The whitened misfit of one reading and then the prior, as functions on the unit box.

    One factorisation gives both a `solution` and its derivatives, so the last of them is kept.
    """

    def __init__(self, data: ReducedData, whiten: Array, reading: Array) -> None:
        self._model = data.known_system()[0]
        functionals, baseline = data.known_sensors()
        self._low, self._high = self._model.bounds
        self.widths = self._high - self._low
        self._sensing = functionals[:, : self._model.size].T @ whiten
        self._goal = (reading - baseline) @ whiten
        self._point = np.empty(0)
        self._slopes = np.empty(0)
        self.solution = np.empty(0)

    def to_unit_box(self, parameters: Array) -> Array:
        return (parameters - self._low) / np.where(self.widths > 0, self.widths, 1)

    def from_unit_box(self, point: Array) -> Array:
        return np.minimum(self._low + point * self.widths, self._high)

    def residuals(self, point: Array) -> Array:
        self._move_to(point)
        return np.concatenate([self.solution @ self._sensing - self._goal, (point - 0.5) / _PRIOR])

    def jacobian(self, point: Array) -> Array:
        self._move_to(point)
        of_readings = (self._slopes @ self._sensing).T * self.widths
        return np.vstack([of_readings, np.eye(len(point)) / _PRIOR])

    def _move_to(self, point: Array) -> None:
        if not np.array_equal(point, self._point):
            self.solution, self._slopes = self._model.linearise(self.from_unit_box(point))
            self._point = point.copy()


@dataclass(frozen=True)
class Inversion(Method):
    """It learns only its first guess from the samples of the reduced model."""

    name = "inversion"
    description = "finds the parameters of a system"
    needs_sensors = True
    needs_system = True
    regresses = False
    slow = True

    def fit(self, data: ReducedData, settings: Settings) -> FitResult:
        model, parameters = data.known_system()
        whiten, tolerated = _weighting(data, settings)
        to_parameters = replace(data, coordinates=parameters, functionals=None)
        guess = Regression(to_parameters, Settings(noise=settings.noise)).map()
        inversion = InversionMap(guess, whiten, tolerated, data)

        deviations = np.median(inversion.estimate(data.readings[:5]).deviations, axis=0)
        unidentified = _unidentified(deviations, model)
        caveats: tuple[str, ...] = ()
        if unidentified.any():
            noun = "the parameter" if unidentified.sum() == 1 else "the parameters"
            caveats = (
                f"{noun} {_names(model, unidentified)} cannot be identified "
                f"from these {data.sensor_count} sensors: the readings do not halve their "
                "uncertainty, so their estimates lean toward the middle of the box",
            )
        details = {"parameter_deviations": deviations}
        return FitResult(inversion, self.name, details=details, caveats=caveats)

    @classmethod
    def summary_lines(cls, details: Mapping[str, Any]) -> list[Line]:
        deviations = details["parameter_deviations"]
        names = parameter_names(details.get("parameter_names", ()), len(deviations))
        return [("Parameters", f"typical standard deviations {in_words(names, deviations)}")]


def _weighting(data: ReducedData, settings: Settings) -> tuple[Array, float]:
    """`whiten` and `tolerated` of an `InversionMap`."""
    functionals = data.known_sensors()[0]
    assert data.model_misfits is not None
    # The reduced model's error is taken for a random field, of the size that the sensors see.
    axes = observation_basis(functionals)[0]
    model_noise = np.sqrt(np.mean((data.model_misfits @ axes.T) ** 2)) + NEGLIGIBLE * data.rounding
    causes = model_noise * functionals
    if settings.noise is not None:
        causes = np.hstack([causes, settings.noise.root.T])
    whiten = observation_basis(causes)[1]

    # Six standard deviations above the mean of a chi-squared variable, and a margin for few terms.
    terms = whiten.shape[1]
    tolerated = terms + 6 * np.sqrt(2 * terms) + 10
    if settings.noise is None:  # any misfit that the reduced model's whole error could cause
        whole_error = data.reduced_error**2 + 1e-12 * squared_rows(data.coordinates).max()
        tolerated = max(100 * tolerated, whole_error / model_noise**2)
    return whiten, float(tolerated)


def _unidentified(deviations: Array, model: ReducedModel) -> Array:
    """Where the readings do not halve the standard deviation of the prior."""
    low, high = model.bounds
    return deviations > 0.5 * _PRIOR * (high - low)


def _names(model: ReducedModel, chosen: Array) -> str:
    """The names of the parameters in the mask `chosen` (d,), as one text."""
    return ", ".join(compress(model.parameter_names, chosen))
