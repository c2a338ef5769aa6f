"""A trained recovery: readings in, fields and their error bounds out."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cvxrecover._checks import Array, finite_sparse, readings_array, real_array
from cvxrecover._records import decode, record, stored_as
from cvxrecover.errors import InputError, warn
from cvxrecover.estimators import archive, migration, rows, summary, wording
from cvxrecover.estimators.audit import Audit, audit
from cvxrecover.estimators.comparison import compare_methods
from cvxrecover.estimators.model import FittedModel
from cvxrecover.geometry.layout import Layout
from cvxrecover.methods.auto import ComparisonRow
from cvxrecover.parametric.black_box import ParametricProblem
from cvxrecover.sensors.functionals import Sensors
from cvxrecover.solvers.certificate import Certificate
from cvxrecover.spaces.snapshots import SnapshotRows, SnapshotsLike, as_snapshots, read_blocks
from cvxrecover.validation.calibration import Bounds
from cvxrecover.validation.conformal import check_level
from cvxrecover.validation.evaluation import Evaluation, measured, with_bounds
from cvxrecover.validation.sensitivity import Sensitivity, noise_response
from cvxrecover.validation.unusual import Diagnosis


@record("recovery")
@dataclass(frozen=True, eq=False, repr=False)
class Recovery:
    """A trained map from m readings to fields of n values. `fit` and `load` return one.

    It keeps the training set in reduced coordinates. From that it works out held-out errors, and
    the maps for missing sensors, when they are first needed.

    Every method that takes `readings` takes (k, m), or (m,) for one state, and then leaves the k
    out of its results. NaN means that the sensor is out. A data frame's columns are matched to
    `sensor_names`; if it has none of them, they are taken in order.

    Attributes:
        sensor_names: The m names, in the order of the readings.
        sensors: Their functionals, or None after a fit on recorded readings alone.
        layout: What the n values are, or None if the fit was not told.

    Example:
        The examples of its methods use this recovery of three independent values of variance 1,
        from readings of the first two.

        >>> snapshots = np.random.default_rng(0).normal(size=(2000, 3))
        >>> cr.fit(snapshots, [0, 1], method="mean-square")
        Recovery(mean-square: 2 sensors to 3 values)
    """

    sensor_names: tuple[str, ...]
    sensors: Sensors | None
    layout: Layout | None
    _model: FittedModel = field(repr=False, metadata=stored_as("_trained"))

    @property
    def size(self) -> int:
        """n, the number of values in a field."""
        return self._model.size

    @property
    def method(self) -> str:
        """The map in use; after `method="auto"`, the one chosen. `fit` accepts it as a method."""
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

    @property
    def mean_field(self) -> Array:
        """The mean (n,) of the training snapshots: the best guess without any sensor."""
        return self._model.space.decode(self._model.training.coordinates.mean(axis=0))

    @property
    def training_errors(self) -> Evaluation:
        """The errors on the training snapshots, from noise-free readings."""
        return self._model.training_errors

    @property
    def held_out_errors(self) -> Evaluation:
        """The errors on snapshots kept out of training, with simulated noise if any was given."""
        return self._model.held_out_errors

    @property
    def sensitivity(self) -> Sensitivity:
        """The noise gain, and the noise at which the error doubles."""
        return self._model.sensitivity

    @overload
    def predict(self, readings: ArrayLike, return_bounds: Literal[False] = False) -> Array: ...
    @overload
    def predict(
        self, readings: ArrayLike, return_bounds: Literal[True], level: float = 0.95
    ) -> tuple[Array, Bounds]: ...
    def predict(
        self, readings: ArrayLike, return_bounds: bool = False, level: float = 0.95
    ) -> Array | tuple[Array, Bounds]:
        """Rebuild whole fields from readings.

        For each new pattern of gaps, the map is trained again without the missing sensors.

        Args:
            readings: (k, m), or (m,) for one state.
            return_bounds: Whether to return error bounds too.
            level: The probability with which each bound is to hold.

        Returns:
            The fields (k, n), and with `return_bounds` their `Bounds`. A row with no reading at
            all gives NaN.

        Raises:
            InputError: If the readings have another shape or are infinite, or there are too few
                snapshots for bounds at this level.

        Warns:
            RecoveryWarning: Of empty rows; and with `return_bounds`, of rows that `check` flags.

        Example:
            >>> snapshots = np.random.default_rng(0).normal(size=(2000, 3))
            >>> recovery = cr.fit(snapshots, [0, 1], method="mean-square")
            >>> field, bounds = recovery.predict([1.0, 2.0], return_bounds=True)
            >>> field[:2].round(6), bounds.pointwise.round()
            (array([1., 2.]), array([0., 0., 2.]))
        """
        table, asked = self._table(readings)
        if not return_bounds:
            if level != 0.95:
                warn("level has no effect without return_bounds=True")
            return rows.fields(self._model, table)[asked]
        bounds = rows.bounds(self._model, table, level, self.sensor_names)
        bounds = replace(
            bounds,
            norm=bounds.norm[asked],
            pointwise=bounds.pointwise[asked],
            unusual=bounds.unusual[asked],
        )
        return rows.fields(self._model, table)[asked], bounds

    def error_bound(self, level: float = 0.95) -> float:
        """The norm that the error on a new state stays under.

        Args:
            level: The probability with which it does.

        Returns:
            The bound, in the norm of the fit, for readings without gaps.

        Raises:
            InputError: If there are too few snapshots for this level. 0.95 needs 19.

        Warns:
            RecoveryWarning: If the snapshots give reason to think that it is too small.

        Example:
            The unread value is standard normal, so 68% of the errors are below 1.

            >>> snapshots = np.random.default_rng(0).normal(size=(2000, 3))
            >>> round(cr.fit(snapshots, [0, 1], method="mean-square").error_bound(0.68), 1)
            1.0
        """
        bound = self._model.norm_bound(level)
        self._model.warn_of_bounds(level)
        return bound

    def quantity(
        self, readings: ArrayLike, weights: ArrayLike | sparse.sparray, level: float = 0.95
    ) -> tuple[Array, Array]:
        """The linear quantity `field @ weights`, such as a mean or a flux, and its error bound.

        Args:
            readings: (k, m), or (m,) for one state.
            weights: (n,), or (q, n) for several quantities, each with a bound of its own.
            level: The probability with which each bound is to hold.

        Returns:
            The values and their bounds, each (k, q), less the axes that the arguments lack.

        Raises:
            InputError: As `predict` does, or if the weights do not have n entries.

        Example:
            >>> snapshots = np.random.default_rng(0).normal(size=(2000, 3))
            >>> recovery = cr.fit(snapshots, [0, 1], method="mean-square")
            >>> total, bound = recovery.quantity([1.0, 2.0], np.ones(3))
            >>> print(f"{total:.0f} ± {bound:.0f}")
            3 ± 2
        """
        single = not sparse.issparse(weights) and np.ndim(weights) == 1
        matrix = finite_sparse([weights] if single else weights, "weights")
        if matrix.shape[1] != self.size:
            raise InputError(f"weights have {matrix.shape[1]} entries, a field {self.size}")
        table, asked = self._table(readings)
        values, bounds = rows.quantities(self._model, table, matrix, level, self.sensor_names)
        columns = 0 if single else slice(None)
        return values[asked, columns], bounds[asked, columns]

    def check(self, readings: ArrayLike) -> Diagnosis:
        """Flag the rows that no training state could have produced. No bound holds there.

        Args:
            readings: (k, m), or (m,), which counts as one row.

        Returns:
            For each row: whether it is unusual, its score, and the sensor that would explain it.

        Raises:
            InputError: If the readings have another shape or are infinite.

        Example:
            >>> snapshots = np.random.default_rng(0).normal(size=(2000, 3))
            >>> found = cr.fit(snapshots, [0, 1], method="mean-square").check([[0, 1], [0, 50]])
            >>> found.unusual.tolist(), found.suspect
            ([False, True], (None, 's2'))
        """
        return rows.diagnosis(self._model, self._table(readings)[0], self.sensor_names)

    def evaluate(
        self,
        snapshots: SnapshotsLike,
        readings: ArrayLike | None = None,
        level: float | None = 0.95,
    ) -> Evaluation:
        """Measure the errors on fields whose truth is known, and compare them with the bounds.

        Args:
            snapshots: (k, n), or (n,) for one field.
            readings: (k, m), as recorded with them. By default their noise-free readings.
            level: That of the bounds to compare with. None skips the comparison, and the
                cross-validation that it may need.

        Returns:
            The errors, and the fraction of them that are within their bounds.

        Raises:
            InputError: If the shapes do not fit, a row has no reading, or there are neither
                readings nor sensors.

        Warns:
            RecoveryWarning: If far too few errors are within their bounds.

        Example:
            >>> snapshots = np.random.default_rng(0).normal(size=(2000, 3))
            >>> recovery = cr.fit(snapshots, [0, 1], method="mean-square")
            >>> found = recovery.evaluate([[0, 0, 1], [0, 0, 3]])
            >>> found.errors.round(), found.coverage
            (array([1., 3.]), 0.5)
        """
        truth = self._snapshots(snapshots)
        count = truth.shape[0]
        table = self._readings_of_snapshots(readings, count)
        if level is not None:
            check_level(level)

        def error_blocks() -> Iterator[Array]:
            """Predict and subtract; nothing is taken from the reduced coordinates."""
            start = 0
            for block in read_blocks(truth):
                part = slice(start, start + len(block))
                if self.sensors is not None and readings is None:
                    table[part] = self.sensors.measure(block)
                yield self.predict(table[part]) - block
                start = part.stop

        source = "their noise-free readings" if readings is None else "the readings given"
        kind = f"measured on {count} snapshots, from {source}"
        layout = Layout.of(self.layout, self.size)
        evaluation = measured(error_blocks(), self._model.space.product, layout, kind)
        if level is None:
            return evaluation
        try:
            bounds = rows.norm_bounds(self._model, table, level)
        except InputError:  # the model has too few snapshots for a bound, so it claims none
            return evaluation
        return with_bounds(evaluation, bounds, level, self._model.settings.split)

    @overload
    def parameters(self, readings: ArrayLike, return_std: Literal[False] = False) -> Array: ...
    @overload
    def parameters(self, readings: ArrayLike, return_std: Literal[True]) -> tuple[Array, Array]: ...
    def parameters(
        self, readings: ArrayLike, return_std: bool = False
    ) -> Array | tuple[Array, Array]:
        """The parameters that an inversion finds for the readings.

        Args:
            readings: (k, m), or (m,) for one state.
            return_std: Whether to return their standard deviations too.

        Returns:
            The parameters (k, d), and with `return_std` their standard deviations.

        Raises:
            InputError: If the method is not "inversion".

        Warns:
            RecoveryWarning: Of readings that no parameters explain, or that leave some open.

        Example:
            The solution of `y u = (1, 2)` reads 0.5 where y is 2.

            >>> system = cr.ParametricSystem([np.eye(2)], [1, 2], [[0, 1]], [[1], [3]])
            >>> cr.fit(system, [0], method="inversion").parameters([0.5]).round(3)
            array([2.])
        """
        table, asked = self._table(readings)
        values, deviations = rows.parameters(self._model, table)
        return (values[asked], deviations[asked]) if return_std else values[asked]

    def audit(self, problem: ParametricProblem, budget: int | None = None) -> Audit:
        """Search a problem's parameter box for this recovery's largest error.

        Args:
            problem: A `ParametricSystem`, which is searched through its reduced model and under
                the worst noise of the fit; this needs an affine map. Or, with a `budget`, any
                problem with `solve` and `bounds`, which is searched on noise-free readings.
            budget: The number of solves to spend on a search without derivatives.

        Returns:
            The largest error found, and where. It is no proof that nothing is worse.

        Raises:
            InputError: If the sensors are not known, or a budget is needed and not given.

        Example:
            The sensor reads the first value, 1, and so misses the second, 1/y, most at an end.

            >>> parts = [np.diag([1.0, 0]), np.diag([0, 1.0])]
            >>> system = cr.ParametricSystem(parts, [1, 1], np.eye(2), [[1], [2]])
            >>> snapshots = [system.solve([y]) for y in np.linspace(1.5, 2, 20)]
            >>> cr.fit(snapshots, [0], method="mean-square").audit(system).parameters
            array([1.])
        """
        if self.sensors is None:
            raise InputError("an audit needs the sensors themselves, not only their readings")
        return audit(self._model, self.sensors, problem, budget)

    def worst_case(self) -> tuple[Array, Array]:
        """The held-out snapshot of the largest error.

        Returns:
            That snapshot (n,), and the field recovered for it, both as the basis holds them.

        Raises:
            InputError: If there is only one snapshot.

        Example:
            >>> snapshots = [[0.0, 0], [1, 1], [2, 2], [3, 3], [4, 4], [2, 9]]
            >>> truth, recovered = cr.fit(snapshots, [0], method="mean-square").worst_case()
            >>> truth.round(6), recovered.round(6)
            (array([2., 9.]), array([2., 2.]))
        """
        calibration = self._model.calibration
        space = self._model.space
        return space.decode(calibration.worst_truth), space.decode(calibration.worst_recovered)

    def compare_methods(self) -> list[ComparisonRow]:
        """Train the plain affine maps on the same snapshots, and validate them in the same way.

        Returns:
            For each map, its `method`; the mean of its largest 5% of held-out errors,
            `tail_error`; the largest of them, `max_error`; and its largest `training_error`,
            without noise. This recovery's own row is the last, and the only one that is `chosen`.

        Raises:
            InputError: If there is only one snapshot.

        Example:
            >>> snapshots = np.random.default_rng(0).normal(size=(100, 3))
            >>> recovery = cr.fit(snapshots, [0, 1], method="mean-square")
            >>> [row["method"] for row in recovery.compare_methods()]
            ['minimum-norm', 'one-space', 'worst-case', 'mean-square']
        """
        return compare_methods(self._model)

    def noise_response(self, fractions: ArrayLike) -> tuple[Array, Array]:
        """The errors on a sample of the training snapshots, as the noise grows.

        Args:
            fractions: (k,). Each sensor gets Gaussian noise of that fraction of its
                root-mean-square reading.

        Returns:
            The largest and the root-mean-square error, each (k,).

        Raises:
            InputError: If the fractions are not numbers.

        Example:
            Noise of 2 on both sensors adds 8 to a mean squared error of 1.

            >>> snapshots = np.random.default_rng(0).normal(size=(2000, 3))
            >>> recovery = cr.fit(snapshots, [0, 1], method="mean-square")
            >>> recovery.noise_response([0, 2])[1].round()
            array([1., 3.])
        """
        model = self._model
        sizes = np.ravel(real_array(fractions, "fractions"))
        return noise_response(model.fit.map, model.training, sizes, model.settings.seed)

    def affine_map(self) -> tuple[Array, Array]:
        """The map as plain arrays, to predict without this package.

        Returns:
            `matrix` (m, n) and `offset` (n,), with `fields = readings @ matrix + offset`.

        Raises:
            InputError: If the map is not affine.

        Example:
            >>> snapshots = [[0.0, 1], [1, 3], [2, 5]]
            >>> matrix, offset = cr.fit(snapshots, [0], method="mean-square").affine_map()
            >>> matrix.round(6), abs(offset).round(6)
            (array([[1., 2.]]), array([0., 1.]))
        """
        decoded = self._model.decoded
        return decoded.matrix.copy(), decoded.value - decoded.centre @ decoded.matrix

    def reduced_space(self) -> tuple[Array, Array, float]:
        """The space for which one-space recovery is this very map.

        For the worst-case map it is the optimal reduced space.

        Returns:
            An offset (n,), orthonormal vectors (k, n), and their stability constant μ.

        Raises:
            InputError: Unless the map is affine and gives the readings of known sensors back.

        Example:
            >>> snapshots = [[0.0, 0], [3, 4], [6, 8]]
            >>> _, vectors, mu = cr.fit(snapshots, [0], method="mean-square").reduced_space()
            >>> abs(vectors).round(6), round(float(mu), 3)
            (array([[0.6, 0.8]]), 1.667)
        """
        model = self._model
        functionals = model.training.functionals
        limits_gain = model.method.gain_limit is not None
        if functionals is None or model.settings.perturbed or limits_gain:
            raise InputError("only a map that reproduces known sensors has a reduced space")
        vectors, cosines = model.affine.reduced_space(functionals)
        return model.decoded.value.copy(), vectors @ model.space.basis, 1 / cosines.min(initial=1)

    def basis_decay(self, kind: Literal["pod", "greedy"] = "pod") -> Array:
        """How well a few basis vectors hold the training snapshots.

        Args:
            kind: "pod" for modes about the mean, or "greedy" for snapshots themselves.

        Returns:
            ε_n from n = 0: the snapshots' largest distance from the span of the first n vectors.

        Raises:
            InputError: If `kind` is neither.

        Example:
            >>> snapshots = [[0.0, 0], [3, 4], [6, 8]]
            >>> cr.fit(snapshots, [0], method="mean-square").basis_decay().round(6)
            array([5., 0.])
        """
        return self._model.training.basis(kind).decay

    def summary(self) -> dict[str, Any]:
        """All figures of the fit. `print(recovery)` puts them in words.

        Returns:
            A dictionary of JSON's types. Its `fields` have the errors in each field's own units.

        Example:
            >>> snapshots = np.random.default_rng(0).normal(size=(2000, 3))
            >>> summary = cr.fit(snapshots, [0, 1], method="mean-square", units="K").summary()
            >>> field = summary["fields"][0]
            >>> round(field["worst_point_bound"]), field["units"]
            (2, 'K')
        """
        return summary.figures(self._model, Layout.of(self.layout, self.size))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the recovery to one file, without pickle. It appears whole or not at all.

        Args:
            path: The file, best named .npz. One that exists is replaced.

        Raises:
            InputError: If it is a folder, or its own folder does not exist.

        Example:
            >>> cr.fit([[0.0, 1], [1, 3], [2, 5]], [0], method="mean-square").save("model.npz")
            >>> cr.load("model.npz").predict([4.0]).round(6)
            array([4., 9.])
        """
        archive.write(replace(self, _model=self._model.for_saving()), path)

    def __repr__(self) -> str:
        return f"Recovery({self.method}: {len(self.sensor_names)} sensors to {self.size} values)"

    def __str__(self) -> str:
        return wording.as_text(self.summary())

    def _repr_html_(self) -> str:
        return wording.as_html(self.summary())

    def _table(self, readings: ArrayLike) -> tuple[Array, int | slice]:
        """The readings as (k, m), and the index that gives results the caller's shape."""
        table = readings_array(readings, self.sensor_names)
        count = len(self.sensor_names)
        if table.ndim not in (1, 2) or table.shape[-1] != count:
            hint = "; are they transposed?" if table.ndim == 2 and len(table) == count else ""
            raise InputError(
                f"readings have shape {table.shape}, but there are {count} sensors: "
                f"give ({count},) or one row of {count} for each state{hint}"
            )
        return table.reshape(-1, count), 0 if table.ndim == 1 else slice(None)

    def _snapshots(self, snapshots: SnapshotsLike) -> SnapshotRows:
        """Rows of n values each, also from a single field."""
        if isinstance(snapshots, list | tuple):
            snapshots = real_array(snapshots, "snapshots")
        if getattr(snapshots, "shape", None) == (self.size,):
            snapshots = np.asarray(snapshots)[None]
        checked = as_snapshots(snapshots)
        count, size = checked.shape
        if size != self.size:
            hint = "; are they transposed? Each must be a row" if count == self.size else ""
            raise InputError(
                f"the snapshots have {size} values each, but the model's fields have "
                f"{self.size}{hint}",
                code="snapshots",
            )
        return checked

    def _readings_of_snapshots(self, readings: ArrayLike | None, count: int) -> Array:
        """The readings (k, m) of `count` snapshots; if none are given, an array to hold them."""
        if readings is None:
            if self.sensors is None:
                raise InputError("this model knows no sensors, so give the snapshots' readings too")
            return np.empty((count, len(self.sensors)))
        table = np.atleast_2d(readings_array(readings, self.sensor_names))
        if len(table) != count:
            raise InputError(
                f"there are {len(table)} rows of readings for {count} snapshots", code="snapshots"
            )
        empty = np.isnan(table).all(axis=-1)
        if empty.any():
            reason = f"row {empty.argmax()} has no reading, so it has no error; leave it out"
            raise InputError(reason, subject="readings")
        return table


def load(
    path: str | os.PathLike[str],
    coefficients: Callable[[Array], ArrayLike] | None = None,
    rhs: Callable[[Array], ArrayLike] | None = None,
) -> Recovery:
    """Read a model that `Recovery.save` or `cvxrecover fit` wrote.

    A file holds no code. An inversion whose system was given by a Python function that is not
    affine needs that function again.

    Args:
        path: The file.
        coefficients: The system's `coefficients`, if they were such a function.
        rhs: Its `rhs` or its `rhs_coefficients`, if they were such a function.

    Returns:
        The recovery, as it was saved.

    Raises:
        InputError: If the file is missing (code "not-found"), is damaged ("damaged"), or comes
            from a later release ("upgrade").

    Example:
        >>> cr.fit([[0.0, 1], [1, 3], [2, 5]], [0], method="mean-square").save("model.npz")
        >>> cr.load("model.npz")
        Recovery(mean-square: 1 sensors to 2 values)
    """
    with archive.opened(path) as stored:
        is_version_1 = stored.version == 1
        tree = migration.tree_from_version_1(stored.tree) if is_version_1 else stored.tree
        recovery: Recovery = decode(tree, stored.arrays)
        model = recovery._model
        if is_version_1:
            model = migration.model_from_version_1(model)
        model = model.after_loading(coefficients, rhs)
    if model.training.reduced_model is None and (coefficients is not None or rhs is not None):
        warn(f"coefficients and rhs have no effect: {path} was not trained on a parametric system")
    return replace(recovery, _model=model)
