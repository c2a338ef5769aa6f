"""A map with the data behind it, from which all else about it is worked out when first needed."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from cvxrecover._blocks import blocks, squared_rows
from cvxrecover._checks import Array
from cvxrecover._records import record, stored_as
from cvxrecover.errors import InputError, warn
from cvxrecover.methods.base import FitResult, Method
from cvxrecover.methods.train import calibrate, train
from cvxrecover.methods.worst_case_search import covering
from cvxrecover.parametric.system import ParameterFunction
from cvxrecover.spaces.space import Space
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import AffineMap, RowCaveats
from cvxrecover.training.settings import Settings
from cvxrecover.training.sources import ReducedSource
from cvxrecover.validation.calibration import Calibration, LinearQuantities
from cvxrecover.validation.conformal import check_level
from cvxrecover.validation.evaluation import Evaluation
from cvxrecover.validation.sensitivity import Sensitivity, sensitivity
from cvxrecover.validation.unusual import MahalanobisTest

T = TypeVar("T")

# The cache keeps between so many results, as far as so many numbers allow.
_CACHE_LENGTHS = (8, 256)
_CACHE_NUMBERS = 2**26
_ROWS_FOR_A_SLOW_MAP = 20


@record("trained")
@dataclass(frozen=True, eq=False)
class FittedModel:
    """`fit` is the map of `method` on `training` under `settings`; `held_out` had no part in it.

    Attributes:
        space: The basis that all coordinates refer to.
        pointwise_projection_errors: (n,), the most that it leaves out of each entry.
        remainders: (K, n), what a cut basis leaves of snapshots that it has not seen.
    """

    space: Space
    pointwise_projection_errors: Array = field(metadata=stored_as("slack"))
    training: ReducedData
    held_out: ReducedData | None
    method: Method
    settings: Settings
    fit: FitResult
    remainders: Array | None = None
    _cache: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, source: ReducedSource, method: Method, settings: Settings) -> "FittedModel":
        """Train. The result takes over the details and caveats of the source."""
        training, fit = train(method, source.training, settings)
        details = fit.details | source.details
        fit = replace(fit, details=details, caveats=(*source.caveats, *fit.caveats))
        return cls(
            source.space,
            source.pointwise_projection_errors,
            training,
            source.held_out,
            method,
            settings,
            fit,
            source.remainders,
        )

    @property
    def size(self) -> int:
        """n, the number of values in a field."""
        return len(self.space.origin)

    # The map

    @property
    def affine(self) -> AffineMap:
        if not isinstance(self.fit.map, AffineMap):
            raise InputError(f"the {self.fit.method} map is not affine")
        return self.fit.map

    @cached_property
    def decoded(self) -> AffineMap:
        """The affine map with fields for coordinates, so that a prediction is one product."""
        matrix = self.affine.matrix @ self.space.basis
        return AffineMap(matrix, self.affine.centre, self.space.decode(self.affine.value))

    def coordinates(self, readings: Array) -> Array:
        """(k, r), from readings (k, m) without gaps."""
        coordinates, caveats = self.fit.map.recover(readings)
        warn_of_rows(caveats)
        return coordinates

    def fields(self, readings: Array) -> Array:
        """(k, n), from readings (k, m) without gaps."""
        if isinstance(self.fit.map, AffineMap):
            return self.decoded(readings)
        return self.space.decode(self.coordinates(readings))

    # Its errors

    @cached_property
    def training_errors(self) -> Evaluation:
        if self.fit.map.slow:
            first = self.training.of_rows(np.arange(min(_ROWS_FOR_A_SLOW_MAP, len(self.training))))
            return Evaluation(first.errors(self.fit.map), f"on {len(first)} snapshots")
        return Evaluation(self.training.errors(self.fit.map), "on the training set")

    @cached_property
    def calibration(self) -> Calibration:
        return calibrate(self.method, self.fit, self.training, self.held_out, self.settings)

    @cached_property
    def held_out_errors(self) -> Evaluation:
        return Evaluation(self.calibration.errors, self.calibration.kind)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return sensitivity(self.fit.map, self.training, self.training_errors.rms_error)

    @cached_property
    def entry_variances(self) -> Array:
        """The variance (n,) of each entry over the training snapshots."""
        coordinates = self.training.coordinates
        mean = coordinates.mean(axis=0)
        covariance = np.zeros((len(mean), len(mean)))
        for rows in blocks(len(coordinates), 4096):
            centred = coordinates[rows] - mean
            covariance += centred.T @ centred / len(coordinates)
        variances = np.empty(self.size)
        for columns in blocks(self.size, 4096):
            vectors = self.space.basis[:, columns]
            variances[columns] = np.einsum("ri,ri->i", covariance @ vectors, vectors)
        if self.remainders is not None:
            # The stored remainders show where the projection errors lie, but not how large they
            # are: the basis leaves less of the snapshots that it has seen.
            stored = self.space.product.squared_norms(self.remainders).mean()
            pattern = squared_rows(self.remainders.T) / len(self.remainders)
            variances += pattern * np.mean(self.training.projection_errors**2) / (stored or 1)
        return np.maximum(variances, 0)

    # Its bounds

    @property
    def entries(self) -> LinearQuantities:
        """The n values of a field, as linear quantities."""
        return LinearQuantities(self.space.basis, self.pointwise_projection_errors, self.remainders)

    def quantities(self, weights: sparse.csr_array) -> LinearQuantities:
        """The q quantities `field @ weights.T`."""
        return LinearQuantities(
            (weights @ self.space.basis.T).T,
            abs(weights) @ self.pointwise_projection_errors,
            None if self.remainders is None else (weights @ self.remainders.T).T,
        )

    def norm_bound(self, level: float) -> float:
        key = ("norm", check_level(level))
        return self._cached(key, lambda: self.calibration.norm_bound(level))

    def pointwise_bound(self, level: float) -> Array:
        key = ("pointwise", check_level(level))
        return self._cached(key, lambda: self.calibration.pointwise_bounds(self.entries, level))

    def bound_caveats(self, level: float) -> list[str]:
        """Why the bounds at this level may be too small."""
        key = ("caveats", check_level(level))
        return self._cached(key, lambda: self.calibration.caveats(level))

    def warn_of_bounds(self, level: float) -> None:
        for caveat in self.bound_caveats(level):
            warn(caveat)

    # Without some sensors

    def with_sensors(self, kept: Array) -> "FittedModel":
        """The model trained again on the sensors in the mask `kept` (m,)."""
        if kept.all():
            return self
        return self._cached(("model", kept.tobytes()), lambda: self._retrained(kept))

    def mahalanobis_test(self, kept: Array) -> MahalanobisTest:
        """For readings of the sensors in the mask `kept` (m,)."""

        def make() -> MahalanobisTest:
            training, settings = self._restricted(kept)
            return MahalanobisTest(training, settings.noise, settings.seed)

        return self._cached(("test", kept.tobytes()), make)

    def _restricted(self, kept: Array) -> tuple[ReducedData, Settings]:
        numbers = np.flatnonzero(kept)
        noise = None if self.settings.noise is None else self.settings.noise.of_sensors(numbers)
        return self.training.of_sensors(numbers), replace(self.settings, noise=noise)

    def _retrained(self, kept: Array) -> "FittedModel":
        training, settings = self._restricted(kept)
        settings = replace(settings, fastest=True)  # predicting must not need CVXPY
        method = self.method.for_fewer_sensors(training, settings)
        training, fit = train(method, training, settings)
        held_out = None
        if self.held_out is not None:
            held_out = self.held_out.of_sensors(np.flatnonzero(kept))
        fit = covering(fit, held_out, settings)
        return replace(
            self, training=training, held_out=held_out, method=method, settings=settings, fit=fit
        )

    # Saving and loading

    def for_saving(self) -> "FittedModel":
        """With the calibration, if it has been worked out, where a saved model keeps it."""
        calibration = vars(self).get("calibration", self.fit.calibration)
        return replace(self, fit=replace(self.fit, calibration=calibration))

    def after_loading(
        self, coefficients: ParameterFunction | None, rhs: ParameterFunction | None
    ) -> "FittedModel":
        """Checked, and with the functions of a system that a file cannot hold.

        Raises:
            ValueError: If its arrays do not fit together, or are not finite.
        """
        training = self.training
        sample = self.space.decode(training.coordinates[:1]) + self.pointwise_projection_errors
        if not self.fit.map.slow:
            sample -= self.space.decode(self.fit.map(training.readings[:1]))
        if not np.isfinite(sample).all():
            raise ValueError("it holds NaN or infinity")
        if training.reduced_model is not None:
            reduced_model = training.reduced_model.with_functions(coefficients, rhs)
            training = replace(training, reduced_model=reduced_model)
        fit = replace(self.fit, map=self.fit.map.with_data(training))
        return replace(self, training=training, fit=fit)

    def _cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """Keep the results last used, as many as a few hundred megabytes hold."""
        # A dictionary keeps its order, so taking an entry out and in makes it the newest.
        value = self._cache.pop(key, None)
        if value is None:
            value = make()
        self._cache[key] = value
        # The largest results are models without some sensors.
        numbers_each = self.training.sensor_count * self.size + 2 * self.training.coordinates.size
        if len(self._cache) > np.clip(_CACHE_NUMBERS // numbers_each, *_CACHE_LENGTHS):
            self._cache.pop(next(iter(self._cache)), None)
        return value


def warn_of_rows(caveats: RowCaveats) -> None:
    for text, rows in caveats.items():
        if rows.any():
            warn(f"{rows.sum()} of {len(rows)} rows of readings {text}")
