"""A map with the data behind it, from which all else about it is worked out when first needed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array, require_finite
from cvxrecover._records import record, stored_as
from cvxrecover.errors import InputError, RowsWarning, warn
from cvxrecover.methods.inversion import InversionMap
from cvxrecover.methods.one_space import NestedSpaces
from cvxrecover.methods.registry import calibrate, train
from cvxrecover.methods.worst_case_search import covering
from cvxrecover.solvers.choice import FASTEST
from cvxrecover.spaces.reduction import Space
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import AffineMap, FitResult
from cvxrecover.training.settings import Settings
from cvxrecover.training.sources import Reduced
from cvxrecover.validation.calibration import Calibration, LinearQuantities
from cvxrecover.validation.conformal import check_level
from cvxrecover.validation.unusual import MahalanobisTest

T = TypeVar("T")
_CACHED = 256


@record("trained")
@dataclass(frozen=True, eq=False)
class FittedModel:
    """`fit` is the map of `training` under `settings`; `held_out` had no part in it.

    Coordinates are those of `space`, and `pointwise_projection_errors` (n,) bounds the entries of what it leaves out.
    If the basis was cut, `remainders` (K, n) are what it leaves of snapshots that it has not seen.
    """

    space: Space
    pointwise_projection_errors: Array = field(metadata=stored_as("slack"))
    training: ReducedData
    held_out: ReducedData | None
    settings: Settings
    fit: FitResult
    remainders: Array | None = None

    @classmethod
    def of(cls, reduced: Reduced, settings: Settings) -> "FittedModel":
        """Train the map of `settings`. It takes over the details and caveats of the reduction."""
        training, fit = train(reduced.training, settings)
        details = fit.details | reduced.details
        fit = replace(fit, details=details, caveats=(*reduced.caveats, *fit.caveats))
        held_out = reduced.held_out
        return cls(
            reduced.space,
            reduced.pointwise_projection_errors,
            training,
            held_out,
            settings,
            fit,
            reduced.remainders,
        )

    @property
    def affine(self) -> AffineMap:
        if not isinstance(self.fit.map, AffineMap):
            raise InputError(f"the {self.fit.method} map is not affine")
        return self.fit.map

    @cached_property
    def decoded(self) -> AffineMap:
        """The affine map with fields for coordinates, so that a prediction is one product."""
        matrix, value = self.affine.matrix @ self.space.basis, self.space.decode(self.affine.value)
        return AffineMap(matrix, self.affine.centre, value)

    @cached_property
    def calibration(self) -> Calibration:
        return calibrate(self.fit, self.training, self.held_out, self.settings)

    def coordinates(self, readings: Array) -> Array:
        coordinates, caveats = self.fit.map.recover(readings)
        warn_of(caveats)
        return coordinates

    def fields(self, readings: Array) -> Array:
        if isinstance(self.fit.map, AffineMap):
            return self.decoded(readings)
        return self.space.decode(self.coordinates(readings))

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

    def predictions(
        self, table: Array, level: float | None
    ) -> tuple[Array, tuple[Array, Array, str] | None]:
        """Fields (k, n), and with a `level` their bounds (k,) and (k, n) and the bounds' kind."""
        shape = (len(table), len(self.pointwise_projection_errors))
        if level is not None and np.isfinite(table).all():
            norm = np.full(len(table), self.norm_bound(level))
            pointwise = np.broadcast_to(self.pointwise_bound(level), shape)
            self.warn_of_bounds(level)
            return self.fields(table), (norm, pointwise, self.calibration.kind)
        fields = np.full(shape, np.nan)
        norm = np.full(len(table), np.nan)
        pointwise = np.full(0 if level is None else shape, np.nan)
        kind = "no readings"
        for rows, trained, present in self.by_pattern(table):
            fields[rows] = trained.fields(present)
            if level is not None:
                norm[rows] = trained.norm_bound(level)
                pointwise[rows] = trained.pointwise_bound(level)
                kind = trained.calibration.kind
                trained.warn_of_bounds(level)
        return fields, None if level is None else (norm, pointwise, kind)

    def envelope(self, kept: Array) -> MahalanobisTest:
        """Around the readings of the sensors in the mask `kept`."""
        return self._cached(
            ("envelope", kept.tobytes()), lambda: MahalanobisTest(*self._restricted(kept))
        )

    def by_pattern(self, table: Array) -> Iterator[tuple[Any, "FittedModel", Array]]:
        """For each pattern of gaps: its rows, the map for it, and the readings present."""
        for rows, kept in patterns(table):
            if kept.all():
                yield rows, self, table[rows]
            elif kept.any():
                yield rows, self._without_the_rest(kept), table[rows][:, kept]
            else:
                where = f"{len(rows)} rows, first in row {rows[0]}"
                warn(f"no reading in {where}; their results are NaN", RowsWarning)

    def stored(self) -> "FittedModel":
        """With the calibration, if it has been worked out, where a saved model keeps it."""
        known = self.__dict__.get("calibration", self.fit.calibration)
        return replace(self, fit=replace(self.fit, calibration=known))

    def restored(self, coefficients: Any, rhs: Any) -> "FittedModel":
        """After loading: checked, and with the functions that a file cannot hold."""
        training, fit = self.training, self.fit
        sample = self.space.decode(training.coordinates[:1]) + self.pointwise_projection_errors
        if not isinstance(fit.map, InversionMap):
            sample -= self.space.decode(fit.map(training.readings[:1]))
        if not np.isfinite(sample).all():
            raise ValueError("it holds NaN or infinity")
        if training.model is not None:
            training = replace(training, model=training.model.with_functions(coefficients, rhs))
        if isinstance(fit.map, InversionMap):
            fit = replace(fit, map=replace(fit.map, training=training))
        return replace(self, training=training, fit=fit)

    def _restricted(self, kept: Array) -> tuple[ReducedData, Settings]:
        numbers, noise = np.flatnonzero(kept), self.settings.noise
        settings = replace(self.settings, noise=noise and noise.of_sensors(numbers))
        return self.training.of_sensors(numbers), settings

    def _without_the_rest(self, kept: Array) -> "FittedModel":
        def retrain() -> FittedModel:
            training, settings = self._restricted(kept)
            if settings.max_gain is None:
                settings = replace(settings, solver=FASTEST)  # predicting must not need CVXPY
            if settings.dimension is not None:
                most = len(NestedSpaces(training, settings)) - 1
                settings = replace(settings, dimension=min(settings.dimension, most))
            training, fit = train(training, settings)
            held_out = self.held_out and self.held_out.of_sensors(np.flatnonzero(kept))
            fit = covering(fit, held_out, settings)
            return replace(self, training=training, held_out=held_out, settings=settings, fit=fit)

        return self._cached(kept.tobytes(), retrain)

    def _cached(self, key: Any, make: Callable[[], T]) -> T:
        """Keep the results last used, as many as a few hundred megabytes hold."""
        cache = self.__dict__.setdefault("_cache", {})
        value = cache.pop(key, None)
        cache[key] = value = make() if value is None else value
        each = (
            self.training.readings.shape[1] * len(self.pointwise_projection_errors)
            + 2 * self.training.coordinates.size
        )
        if len(cache) > np.clip(2**26 // each, 8, _CACHED):
            cache.pop(next(iter(cache)), None)
        return value


def patterns(table: Array) -> Iterator[tuple[Any, Array]]:
    """The rows of each pattern of gaps, and its mask (m,) of the sensors present."""
    present = np.isfinite(table)
    if present.all():
        yield slice(None), np.ones(table.shape[1], bool)
        return
    require_finite(np.where(np.isnan(table), 0, table), "readings")
    packed = np.ascontiguousarray(np.packbits(present, axis=1))
    _, labels, counts = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), False, True, True)
    for rows in np.split(np.argsort(labels, kind="stable"), np.cumsum(counts)[:-1]):
        yield rows, present[rows[0]]


def warn_of(caveats: dict[str, Array]) -> None:
    for text, rows in caveats.items():
        if rows.any():
            warn(f"{rows.sum()} of {len(rows)} rows of readings {text}")
