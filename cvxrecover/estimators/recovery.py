"""A trained recovery: readings in, fields and their error bounds out."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, overload

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array, finite_sparse, real_array, require_finite
from cvxrecover._records import record
from cvxrecover.errors import InputError, warn
from cvxrecover.estimators import archive, summary
from cvxrecover.estimators.calibration import Bounds, Calibration
from cvxrecover.estimators.diagnosis import Diagnosis, Envelope
from cvxrecover.estimators.evaluation import Evaluation, evaluate
from cvxrecover.estimators.maps import AffineMap, Fit
from cvxrecover.estimators.methods import calibrate, train
from cvxrecover.estimators.sensitivity import Sensitivity, sensitivity
from cvxrecover.estimators.settings import Settings
from cvxrecover.estimators.training import Training
from cvxrecover.estimators.black_box import BlackBox, audit_black_box
from cvxrecover.estimators.inversion import InversionMap
from cvxrecover.estimators.sources import Setup
from cvxrecover.estimators.systems import audit_system
from cvxrecover.estimators.whole_box import Audit
from cvxrecover.parametric.system import ParametricSystem
from cvxrecover.sensors.functionals import Sensors
from cvxrecover.solvers.certificate import Certificate
from cvxrecover.spaces.layout import Layout
from cvxrecover.spaces.reduction import Space

_CACHED_PATTERNS = 256


@record("recovery")
@dataclass(frozen=True, eq=False, repr=False)
class Recovery:
    """What `fit` and `load` return.

    It keeps the training set in reduced coordinates, from which it works out held-out errors and
    the maps for missing sensors when they are first needed.
    """

    sensor_names: tuple[str, ...]
    sensors: Sensors | None
    layout: Layout | None
    _space: Space
    _slack: Array
    _training: Training
    _held_out: Training | None
    _settings: Settings
    _fit: Fit

    @property
    def size(self) -> int:
        """n, the number of values in a field."""
        return len(self._space.origin)

    @property
    def method(self) -> str:
        """The map in use; after `method="auto"`, the one chosen."""
        return self._fit.method

    @property
    def certificate(self) -> Certificate | None:
        """Proved on the training set. Worst-case and "auto" fits have one."""
        return self._fit.certificate

    @property
    def details(self) -> dict[str, Any]:
        """The method's own figures, such as the `comparison` of "auto" or one-space's `mu`."""
        return self._fit.details

    @cached_property
    def training_errors(self) -> Evaluation:
        """The errors on the training snapshots, from noise-free readings."""
        training = self._training
        if isinstance(self._fit.map, InversionMap):  # slow, and it learns nothing from them
            training = training.of_rows(np.arange(20))
        return Evaluation(training.errors(self._fit.map), "on the training set")

    @cached_property
    def held_out_errors(self) -> Evaluation:
        """The errors on snapshots kept out of training, with simulated noise if any was given."""
        return Evaluation(self._calibration.errors, self._calibration.kind)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return sensitivity(self._fit.map, self._training, self.training_errors.rms_error)

    @overload
    def predict(self, readings: Any, return_bounds: Literal[False] = False) -> Array: ...
    @overload
    def predict(
        self, readings: Any, return_bounds: Literal[True], level: float = 0.95
    ) -> tuple[Array, Bounds]: ...
    def predict(self, readings: Any, return_bounds: bool = False, level: float = 0.95) -> Any:
        """Fields (k, n) from readings (k, m), or one (n,) from (m,), and their `Bounds` if asked.

        NaN means that the sensor is out: the map is trained again without it, once for each
        pattern of gaps. A row with no reading at all gives NaN and a warning.
        """
        table, single = self._table(readings)
        parts = list(self._by_pattern(table))
        if len(parts) == 1 and parts[0][1] is self and isinstance(parts[0][0], slice):
            fields = self._fields(table)
        else:
            fields = np.full((len(table), self.size), np.nan)
            for rows, recovery, present in parts:
                fields[rows] = recovery._fields(present)
        if not return_bounds:
            return fields[0] if single else fields
        norm, pointwise = np.full(len(table), np.nan), np.full(self.size, np.nan)
        if not (len(parts) == 1 and len(parts[0][2]) == len(table)):
            pointwise = np.full(fields.shape, np.nan)
        kind = "no readings"
        for rows, recovery, _ in parts:
            norm[rows], kind = recovery.error_bound(level), recovery._calibration.kind
            pointwise[rows if pointwise.ndim == 2 else ...] = recovery._pointwise(level)
        pointwise = np.broadcast_to(pointwise, fields.shape)
        if single:
            return fields[0], Bounds(norm[0], pointwise[0], level, kind)
        return fields, Bounds(norm, pointwise, level, kind)

    def error_bound(self, level: float = 0.95) -> float:
        """The norm that the error on a new state stays under, with probability `level`."""
        return self._calibration.norm_bound(level)

    def quantity(self, readings: Any, weights: Any, level: float = 0.95) -> tuple[Array, Array]:
        """The linear quantity `field @ weights`, such as a mean or a flux, and its error bound.

        `weights` is (n,), or (q, n) for several quantities.
        """
        one = not sparse.issparse(weights) and np.ndim(weights) == 1
        matrix = finite_sparse([weights] if one else weights, "weights")
        if matrix.shape[1] != self.size:
            raise InputError(f"weights have {matrix.shape[1]} entries, a field {self.size}")
        table, single = self._table(readings)
        reduced = (matrix @ self._space.basis.T).T
        values, bounds = np.full((2, len(table), matrix.shape[0]), np.nan)
        for rows, recovery, present in self._by_pattern(table):
            values[rows] = recovery._coordinates(present) @ reduced + matrix @ self._space.origin
            inside = recovery._calibration.linear_bounds(reduced, level)
            bounds[rows] = inside + abs(matrix) @ self._slack
        pick = (0 if single else slice(None), 0 if one else slice(None))
        return values[pick], bounds[pick]

    def check(self, readings: Any) -> Diagnosis:
        """Flag the rows that no training state could have produced; bounds do not hold there."""
        table, _ = self._table(readings)
        scores, suspects = np.full(len(table), np.nan), np.full(len(table), None)
        for rows, kept in _patterns(table):
            if kept.any():
                training, settings = self._restricted(np.flatnonzero(kept))
                envelope = self._cached(("envelope", kept.tobytes()), Envelope, training, settings)
                scores[rows], numbers = envelope.judge(table[rows][:, kept])
                suspects[rows] = np.array([*self.sensor_names, None])[np.append(kept, True)][
                    numbers
                ]
        return Diagnosis(scores > 1, scores, tuple(suspects))

    def evaluate(self, snapshots: Any, readings: Any = None) -> Evaluation:
        """The errors on `snapshots` (k, n), from their noise-free readings or from `readings`."""
        return evaluate(self, snapshots, readings)

    def parameters(self, readings: Any, return_std: bool = False) -> Any:
        """The parameters (k, d) or (d,) of an inversion, and if asked their standard deviations."""
        if not isinstance(self._fit.map, InversionMap):
            raise InputError(f"parameters come from method='inversion', not from {self.method}")
        table, single = self._table(readings)
        found = np.full((2, len(table), self._training.model.bounds.shape[1]), np.nan)
        for rows, recovery, present in self._by_pattern(table):
            estimates = recovery._fit.map.estimate(present)  # type: ignore[attr-defined]
            found[:, rows] = estimates.parameters, estimates.deviations
            _warn_of(estimates.caveats)
        values, deviations = found[:, 0] if single else found
        return (values, deviations) if return_std else values

    def audit(self, problem: Any, budget: int | None = None) -> Audit:
        """Search a problem's parameter box for this recovery's largest error.

        An affine map on a `ParametricSystem` is searched through the reduced model, under the
        worst noise of its fit. Given a `budget` of solves, any map on any problem with `solve`
        and `bounds` is searched without derivatives, on noise-free readings.
        """
        if self.sensors is None:
            raise InputError("an audit needs the sensors themselves, not only their readings")
        if budget is not None or not isinstance(problem, ParametricSystem):
            box = BlackBox(problem, budget, self._settings.seed)
            return audit_black_box(box, lambda fields: self.evaluate(fields).errors)
        setup = Setup.checked(problem.size, self.sensors, self._space.product, None, None)
        matrix, value = self._decoded
        return audit_system(problem, setup, self._settings, matrix, self._affine.centre, value)

    def worst_case(self) -> tuple[Array, Array]:
        """The held-out snapshot (n,) of the largest error, and the field recovered for it."""
        truth, worst = self._calibration.worst_truth, self._calibration.errors.argmax()
        recovered = truth + self._calibration.residuals[worst]
        return self._space.decode(truth), self._space.decode(recovered)

    def affine_map(self) -> tuple[Array, Array]:
        """`matrix` (m, n) and `offset` (n,) with `fields = readings @ matrix + offset`."""
        matrix, value = self._decoded
        return matrix.copy(), value - self._affine.centre @ matrix

    def reduced_space(self) -> tuple[Array, Array, float]:
        """An offset (n,), orthonormal vectors (k, n) and their μ: the space for which one-space
        recovery is this very map. For the worst-case map it is the optimal reduced space."""
        functionals = self._training.functionals
        if functionals is None or self._settings.perturbed or self._settings.max_gain:
            raise InputError("only a map that reproduces known sensors has a reduced space")
        vectors, cosines = self._affine.reduced_space(functionals)
        return self._decoded[1].copy(), vectors @ self._space.basis, 1 / cosines.min(initial=1)

    def basis_decay(self, kind: str = "pod") -> Array:
        """ε_n from n = 0: the snapshots' largest distance from n "pod" or "greedy" vectors."""
        return self._training.basis(kind).decay

    def summary(self) -> dict[str, Any]:
        """All figures of the fit, in JSON's types. `str(recovery)` puts them in words."""
        return summary.figures(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, without pickle. It appears whole or not at all."""
        known = self.__dict__.get("_calibration", self._fit.calibration)
        archive.write(replace(self, _fit=replace(self._fit, calibration=known)), path)

    def __repr__(self) -> str:
        return f"Recovery({self.method}: {len(self.sensor_names)} sensors to {self.size} values)"

    def __str__(self) -> str:
        return summary.as_text(self.summary())

    def _repr_html_(self) -> str:
        return summary.as_html(self.summary())

    def _verify(self) -> None:
        """Raise if the parts of a loaded model do not fit together."""
        reading = self._training.readings[:1]
        field = self._space.decode(self._training.coordinates[:1])
        if isinstance(self._fit.map, AffineMap):
            field = field - self._space.decode(self._fit.map(reading))
        if reading.shape != (1, len(self.sensor_names)) or not np.isfinite(field).all():
            raise ValueError("its arrays do not fit together")

    @property
    def _affine(self) -> AffineMap:
        if not isinstance(self._fit.map, AffineMap):
            raise InputError(f"the {self.method} map is not affine")
        return self._fit.map

    @cached_property
    def _decoded(self) -> tuple[Array, Array]:
        return self._affine.matrix @ self._space.basis, self._space.decode(self._affine.value)

    @cached_property
    def _calibration(self) -> Calibration:
        return calibrate(self._fit, self._training, self._held_out, self._settings)

    @cached_property
    def _cache(self) -> dict[Any, Any]:
        return {}

    def _cached(self, key: Any, make: Any, *arguments: Any) -> Any:
        """Keep the results last used, and no more."""
        value = self._cache.pop(key) if key in self._cache else make(*arguments)
        self._cache[key] = value
        if len(self._cache) > _CACHED_PATTERNS:
            del self._cache[next(iter(self._cache))]
        return value

    def _pointwise(self, level: float) -> Array:
        bounds = self._calibration.linear_bounds
        return self._cached(("pointwise", level), bounds, self._space.basis, level) + self._slack

    def _table(self, readings: Any) -> tuple[Array, bool]:
        table, count = real_array(readings, "readings"), len(self.sensor_names)
        if table.ndim not in (1, 2) or table.shape[-1] != count:
            hint = "; are they transposed?" if table.ndim == 2 and len(table) == count else ""
            raise InputError(
                f"readings have shape {table.shape}, but there are {count} sensors: "
                f"give ({count},) or one row of {count} for each state{hint}"
            )
        if np.isinf(table).any():
            require_finite(np.where(np.isnan(table), 0, table), "readings")
        return table.reshape(-1, count), table.ndim == 1

    def _coordinates(self, table: Array) -> Array:
        coordinates, caveats = self._fit.map.recover(table)
        _warn_of(caveats)
        return coordinates

    def _fields(self, table: Array) -> Array:
        if not isinstance(self._fit.map, AffineMap):
            return self._space.decode(self._coordinates(table))
        matrix, value = self._decoded
        fields = (table - self._fit.map.centre) @ matrix
        fields += value
        return fields

    def _by_pattern(self, table: Array) -> Iterator[tuple[Any, "Recovery", Array]]:
        """For each pattern of gaps: its rows, the recovery for it, and the readings present."""
        for rows, kept in _patterns(table):
            if kept.all():
                yield rows, self, table[rows]
            elif kept.any():
                recovery = self._cached(kept.tobytes(), self._without, np.flatnonzero(kept))
                yield rows, recovery, table[rows][:, kept]
            else:
                warn(
                    f"no reading in {len(rows)} rows, first in row {rows[0]}; their results are NaN"
                )

    def _restricted(self, kept: Array) -> tuple[Training, Settings]:
        noise = self._settings.noise and self._settings.noise.of_sensors(kept)
        return self._training.of_sensors(kept), replace(self._settings, noise=noise)

    def _without(self, kept: Array) -> "Recovery":
        training, settings = self._restricted(kept)
        if settings.solver == "auto" and settings.max_gain is None and not settings.perturbed:
            settings = replace(settings, solver="newton")  # predicting must not need CVXPY
        if settings.dimension is not None:
            settings = replace(settings, dimension=min(settings.dimension, len(kept)))
        training, fit = train(training, settings)
        return replace(
            self,
            sensor_names=tuple(self.sensor_names[i] for i in kept),
            sensors=None,
            _training=training,
            _held_out=self._held_out and self._held_out.of_sensors(kept),
            _settings=settings,
            _fit=fit,
        )


def _warn_of(caveats: dict[str, Array]) -> None:
    for text, rows in caveats.items():
        if rows.any():
            warn(f"{rows.sum()} of {len(rows)} rows of readings {text}")


def _patterns(table: Array) -> Iterator[tuple[Any, Array]]:
    """The rows of each pattern of gaps, and its mask (m,) of the sensors present."""
    present = ~np.isnan(table)
    if present.all():
        yield slice(None), np.ones(table.shape[1], bool)
        return
    packed = np.ascontiguousarray(np.packbits(present, axis=1))
    _, labels, counts = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), False, True, True)
    for rows in np.split(np.argsort(labels, kind="stable"), np.cumsum(counts)[:-1]):
        yield rows, present[rows[0]]


def load(path: str | os.PathLike[str], coefficients: Any = None, rhs: Any = None) -> Recovery:
    """Read a model that `Recovery.save` wrote.

    A file holds no code. An inversion whose system had `coefficients`, or a right-hand side
    (`rhs`, or its `rhs_coefficients`), as a function that is not affine needs that function again.
    """
    recovery = archive.read(path, Recovery)
    if recovery._training.model is None:
        return recovery
    model = recovery._training.model.with_functions(coefficients, rhs)
    training, fit = replace(recovery._training, model=model), recovery._fit
    if isinstance(fit.map, InversionMap):
        fit = replace(fit, map=replace(fit.map, training=training))
    return replace(recovery, _training=training, _fit=fit)
