"""A trained recovery: readings in, fields and their error bounds out."""

import os
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, overload

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array, finite_sparse, readings_array
from cvxrecover._records import record, stored_as
from cvxrecover.errors import InputError, RowsWarning, warn
from cvxrecover.estimators import archive, summary, wording
from cvxrecover.estimators.audit import audit
from cvxrecover.estimators.migration import from_version_1
from cvxrecover.estimators.model import FittedModel, patterns, warn_of
from cvxrecover.geometry.layout import Layout
from cvxrecover.methods.inversion import InversionMap
from cvxrecover.methods.worst_case_search import Audit
from cvxrecover.sensors.functionals import Sensors
from cvxrecover.solvers.certificate import Certificate
from cvxrecover.validation.calibration import Bounds
from cvxrecover.validation.evaluation import Evaluation, evaluate
from cvxrecover.validation.sensitivity import Sensitivity, sensitivity
from cvxrecover.validation.unusual import Diagnosis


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
    _model: FittedModel = field(repr=False, metadata=stored_as("_trained"))

    @property
    def size(self) -> int:
        """n, the number of values in a field."""
        return len(self._model.pointwise_projection_errors)

    @property
    def method(self) -> str:
        """The map in use; after `method="auto"`, the one chosen."""
        return self._model.fit.method

    @property
    def norm(self) -> str:
        """The name of the norm in which errors are measured, such as "L² norm"."""
        return self._model.space.product.norm_name

    @property
    def certificate(self) -> Certificate | None:
        """Worst-case and "auto" fits have one. Its `scope` says how far it is proved."""
        return self._model.fit.certificate

    @property
    def details(self) -> dict[str, Any]:
        """The method's own figures, such as the `comparison` of "auto" or one-space's `mu`."""
        return self._model.fit.details

    @cached_property
    def training_errors(self) -> Evaluation:
        """The errors on the training snapshots, from noise-free readings."""
        training, recover = self._model.training, self._model.fit.map
        if isinstance(recover, InversionMap):  # slow, and it learns nothing from them
            return Evaluation(training.of_rows(np.arange(20)).errors(recover), "on 20 snapshots")
        return Evaluation(training.errors(recover), "on the training set")

    @cached_property
    def held_out_errors(self) -> Evaluation:
        """The errors on snapshots kept out of training, with simulated noise if any was given."""
        return Evaluation(self._model.calibration.errors, self._model.calibration.kind)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """The noise gain, and the noise at which the error doubles."""
        trained = self._model
        return sensitivity(trained.fit.map, trained.training, self.training_errors.rms_error)

    @overload
    def predict(self, readings: Any, return_bounds: Literal[False] = False) -> Array: ...
    @overload
    def predict(
        self, readings: Any, return_bounds: Literal[True], level: float = 0.95
    ) -> tuple[Array, Bounds]: ...
    def predict(self, readings: Any, return_bounds: bool = False, level: float = 0.95) -> Any:
        """Fields (k, n) from readings (k, m), or one (n,) from (m,), and their `Bounds` if asked.

        NaN means that the sensor is out: the map is trained again without it, once for each
        pattern of gaps. A row with no reading at all gives NaN and a warning. A data frame's
        columns are matched to `sensor_names`; if it has none of them, they are taken in order.

        With `return_bounds`, a warning names the rows that `check` flags: no bound holds there.
        """
        table, pick = self._table(readings)
        if not return_bounds and level != 0.95:
            warn("level has no effect without return_bounds=True")
        if not return_bounds and np.isfinite(table).all():
            return self._model.fields(table)[pick]
        fields, bounds = self._model.predictions(table, level if return_bounds else None)
        if bounds is None:
            return fields[pick]
        norm, pointwise, kind = bounds
        unusual = self._warn_of_unusual(table)
        return fields[pick], Bounds(norm[pick], pointwise[pick], level, kind, unusual[pick])

    def error_bound(self, level: float = 0.95) -> float:
        """The norm that the error on a new state stays under, with probability `level`."""
        bound = self._model.norm_bound(level)
        self._model.warn_of_bounds(level)
        return bound

    def quantity(self, readings: Any, weights: Any, level: float = 0.95) -> tuple[Array, Array]:
        """The linear quantity `field @ weights`, such as a mean or a flux, and its error bound.

        `weights` is (n,), or (q, n) for several quantities.
        """
        one = not sparse.issparse(weights) and np.ndim(weights) == 1
        matrix = finite_sparse([weights] if one else weights, "weights")
        if matrix.shape[1] != self.size:
            raise InputError(f"weights have {matrix.shape[1]} entries, a field {self.size}")
        table, pick = self._table(readings)
        quantities = self._model.quantities(matrix)
        at_origin = matrix @ self._model.space.origin
        found = np.full((2, len(table), matrix.shape[0]), np.nan)
        for rows, trained, present in self._model.by_pattern(table):
            found[0, rows] = trained.coordinates(present) @ quantities.on_coordinates + at_origin
            found[1, rows] = trained.calibration.quantity_bounds(quantities, level)
            trained.warn_of_bounds(level)
        self._warn_of_unusual(table)
        values, bounds = found[:, pick, 0 if one else slice(None)]
        return values, bounds

    def check(self, readings: Any) -> Diagnosis:
        """Flag the rows that no training state could have produced; bounds do not hold there."""
        table, _ = self._table(readings)
        scores, suspects = np.full(len(table), np.nan), np.full(len(table), None)
        names = np.array([*self.sensor_names, None])
        for rows, kept in patterns(table):
            if kept.any():
                scores[rows], numbers = self._model.envelope(kept).judge(table[rows][:, kept])
                suspects[rows] = names[np.append(kept, True)][numbers]
        return Diagnosis(scores > 1, scores, tuple(suspects))

    def evaluate(
        self, snapshots: Any, readings: Any = None, level: float | None = 0.95
    ) -> Evaluation:
        """The errors on `snapshots` (k, n), from their noise-free readings or from `readings`.

        They are compared with the bounds at `level`, with a warning if far too few are within
        them. None skips that, and the cross-validation that it may need.
        """
        return evaluate(self, snapshots, readings, level)

    def parameters(self, readings: Any, return_std: bool = False) -> Any:
        """The parameters (k, d) or (d,) of an inversion, and if asked their standard deviations."""
        if not isinstance(self._model.fit.map, InversionMap):
            raise InputError(f"parameters come from method='inversion', not from {self.method}")
        table, pick = self._table(readings)
        found = np.full((2, len(table), self._model.training.model.bounds.shape[1]), np.nan)
        for rows, trained, present in self._model.by_pattern(table):
            estimates = trained.fit.map.estimate(present)  # type: ignore[attr-defined]
            found[:, rows] = estimates.parameters, estimates.deviations
            warn_of(estimates.caveats)
        values, deviations = found[:, pick]
        return (values, deviations) if return_std else values

    def audit(self, problem: Any, budget: int | None = None) -> Audit:
        """Search a problem's parameter box for this recovery's largest error.

        An affine map on a `ParametricSystem` is searched through the reduced model, under the
        worst noise of its fit. Given a `budget` of solves, any map on any problem with `solve`
        and `bounds` is searched without derivatives, on noise-free readings.
        """
        if self.sensors is None:
            raise InputError("an audit needs the sensors themselves, not only their readings")
        return audit(self._model, self.sensors, problem, budget)

    def worst_case(self) -> tuple[Array, Array]:
        """The held-out snapshot (n,) of the largest error, and the field recovered for it."""
        calibration = self._model.calibration
        decode = self._model.space.decode
        return decode(calibration.worst_truth), decode(calibration.worst_recovered)

    def affine_map(self) -> tuple[Array, Array]:
        """`matrix` (m, n) and `offset` (n,) with `fields = readings @ matrix + offset`."""
        decoded = self._model.decoded
        return decoded.matrix.copy(), decoded.value - decoded.centre @ decoded.matrix

    def reduced_space(self) -> tuple[Array, Array, float]:
        """An offset (n,), orthonormal vectors (k, n) and their μ: the space for which one-space
        recovery is this very map. For the worst-case map it is the optimal reduced space."""
        trained = self._model
        functionals, settings = trained.training.functionals, trained.settings
        if functionals is None or settings.perturbed or settings.max_gain:
            raise InputError("only a map that reproduces known sensors has a reduced space")
        vectors, cosines = trained.affine.reduced_space(functionals)
        offset = trained.decoded.value.copy()
        return offset, vectors @ trained.space.basis, 1 / cosines.min(initial=1)

    def basis_decay(self, kind: str = "pod") -> Array:
        """ε_n from n = 0: the snapshots' largest distance from n "pod" or "greedy" vectors."""
        return self._model.training.basis(kind).decay

    def summary(self) -> dict[str, Any]:
        """All figures of the fit, in JSON's types. `str(recovery)` puts them in words."""
        return summary.figures(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, without pickle. It appears whole or not at all."""
        archive.write(replace(self, _model=self._model.stored()), path)

    def __repr__(self) -> str:
        return f"Recovery({self.method}: {len(self.sensor_names)} sensors to {self.size} values)"

    def __str__(self) -> str:
        return wording.as_text(self.summary())

    def _repr_html_(self) -> str:
        return wording.as_html(self.summary())

    def _warn_of_unusual(self, table: Array) -> Array:
        """The mask (k,) of the rows that `check` flags."""
        diagnosis = self.check(table)
        rows = np.flatnonzero(diagnosis.unusual)
        if len(rows):
            suspects = Counter(filter(None, diagnosis.suspect)).most_common(1)
            remedy = f"check {suspects[0][0]}" if suspects else "check their units and order"
            warn(
                f"{len(rows)} of {len(table)} rows of readings, first row {rows[0]}, are unlike "
                f"any training state, so the error bounds do not hold for them; {remedy}",
                RowsWarning,
            )
        return diagnosis.unusual

    def _table(self, readings: Any) -> tuple[Array, Any]:
        """The readings as (k, m), and the index that gives results the caller's shape."""
        table, count = readings_array(readings, self.sensor_names), len(self.sensor_names)
        if table.ndim not in (1, 2) or table.shape[-1] != count:
            hint = "; are they transposed?" if table.ndim == 2 and len(table) == count else ""
            raise InputError(
                f"readings have shape {table.shape}, but there are {count} sensors: "
                f"give ({count},) or one row of {count} for each state{hint}"
            )
        return table.reshape(-1, count), 0 if table.ndim == 1 else slice(None)


def load(path: str | os.PathLike[str], coefficients: Any = None, rhs: Any = None) -> Recovery:
    """Read a model that `Recovery.save` wrote.

    A file holds no code. An inversion whose system had `coefficients`, or a right-hand side
    (`rhs`, or its `rhs_coefficients`), as a function that is not affine needs that function again.
    """
    with archive.opened(path) as (stored, version):
        trained = from_version_1(stored._model) if version == 1 else stored._model
        recovery = replace(stored, _model=trained.restored(coefficients, rhs))
    if trained.training.model is None and not (coefficients is None and rhs is None):
        warn(f"coefficients and rhs have no effect: {path} was not trained on a parametric system")
    return recovery
