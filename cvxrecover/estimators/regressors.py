"""The snapshot methods as scikit-learn regressors, from readings X (J, m) to fields y (J, n)."""

from typing import ClassVar, Literal, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from cvxrecover._checks import Array, column_names, readings_array, real_array
from cvxrecover.errors import InputError, warn
from cvxrecover.estimators.fitting import fit
from cvxrecover.sensors.functionals import SensorsLike
from cvxrecover.sensors.noise import NoiseLike
from cvxrecover.spaces.product import ProductLike
from cvxrecover.spaces.snapshots import SnapshotRows, SnapshotsLike


class _InputTypeError(InputError, TypeError):
    """An entry is not a number. scikit-learn's protocol asks for a `TypeError` then."""


class _Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A subclass names a method of `cvxrecover.fit`. Its parameters are options of that call."""

    _method: ClassVar[str]

    def fit(self, X: ArrayLike, y: SnapshotsLike, groups: ArrayLike | None = None) -> Self:
        """Train the map from readings to fields.

        Args:
            X: The readings (J, m). A data frame's columns are matched to the sensors' names.
            y: The snapshots (J, n), or (J,) for a single value.
            groups: A label for each snapshot; validation then keeps each group together.

        Returns:
            This regressor. Its `recovery_` has the certificate and the error bounds.

        Raises:
            InputError: If the data or a parameter cannot be used. Every reading must be finite.

        Example:
            >>> regressor = cr.MeanSquareAffine().fit([[0], [1], [2]], [[0, 1], [1, 3], [2, 5]])
            >>> regressor.n_features_in_, regressor.recovery_.size
            (1, 2)
        """
        if y is None:
            raise InputError("fit requires y to be passed, but the target y is None")
        # What has a shape may lie on disk, and is not read here.
        snapshots = cast(SnapshotRows, y) if hasattr(y, "shape") else real_array(y, "snapshots")
        is_single_value = len(snapshots.shape) == 1
        if is_single_value:
            snapshots = np.asarray(snapshots)[:, None]
        options = self.get_params(deep=False)
        try:
            recovery = fit(snapshots, method=self._method, readings=X, groups=groups, **options)
        except InputError as error:
            self._raise_in_standard_form(error, X, feature_count=None)
            raise

        self.recovery_ = recovery
        self.n_features_in_ = len(recovery.sensor_names)
        self._single = is_single_value
        names = _feature_names(X, recovery.sensor_names)
        if names:
            self.feature_names_in_ = np.array(names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def predict(self, X: ArrayLike) -> Array:
        """Rebuild whole fields from readings.

        Args:
            X: The readings (k, m), or (m,) for one state. NaN means that the sensor is out. A
                data frame's columns are matched by name.

        Returns:
            The fields (k, n), less the axes that `X` and the `y` of `fit` lack.

        Raises:
            NotFittedError: Before `fit`.
            InputError: If the readings have another shape or are infinite.

        Example:
            >>> regressor = cr.MeanSquareAffine().fit([[0], [1], [2]], [[0, 1], [1, 3], [2, 5]])
            >>> regressor.predict([[3]]).round(6)
            array([[3., 7.]])
        """
        check_is_fitted(self)
        try:
            fields = self.recovery_.predict(self._matched_by_name(X))
        except InputError as error:
            self._raise_in_standard_form(error, X, self.n_features_in_)
            raise
        return fields[..., 0] if self._single else fields

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: None = None) -> float:
        """Minus the largest error, so that higher is better. It is not R².

        Args:
            X: The readings (k, m).
            y: The true fields (k, n), or (k,) for a single value.
            sample_weight: Must be None, since the largest error has no weights.

        Returns:
            Minus the largest of the k errors, each in the norm of `product`.

        Raises:
            NotFittedError: Before `fit`.
            InputError: If the shapes do not fit, or there are sample weights.

        Example:
            >>> regressor = cr.MeanSquareAffine().fit([[0], [1], [2]], [0, 2, 4])
            >>> round(regressor.score([[3], [4]], [6, 8.5]), 6)
            -0.5
        """
        check_is_fitted(self)
        if sample_weight is not None:
            raise InputError("the score is the largest error, which takes no sample weights")
        snapshots = real_array(y, "snapshots")
        snapshots = snapshots.reshape(len(snapshots), -1)
        try:
            errors = self.recovery_.evaluate(snapshots, self._matched_by_name(X), level=None)
        except InputError as error:
            self._raise_in_standard_form(error, X, self.n_features_in_)
            raise
        return -errors.max_error

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True  # sparse readings are made dense
        return tags

    def _matched_by_name(self, X: ArrayLike) -> ArrayLike:
        """The readings, with a data frame's columns in the order of `feature_names_in_`.

        `Recovery` matches columns to the sensors' names, but those in `fit` may have had others.
        """
        if not hasattr(self, "feature_names_in_"):
            return X
        given = column_names(X)
        expected = tuple(self.feature_names_in_)
        if not given or given == expected or set(given) >= set(self.recovery_.sensor_names):
            return X
        are_distinct = len(set(expected)) == len(expected)
        if are_distinct and set(given) >= set(expected):
            return readings_array(X, expected)
        if set(given).isdisjoint(self.recovery_.sensor_names):  # otherwise `Recovery` refuses them
            warn(
                "the columns of the readings have other names than in fit, so they are taken in "
                "order; name them as in feature_names_in_"
            )
        return X

    def _raise_in_standard_form(
        self, error: InputError, X: ArrayLike, feature_count: int | None
    ) -> None:
        """If scikit-learn prescribes a type or words for this `error`, raise it with those.

        `feature_count` is the number of columns that `X` must have, where that is known.
        """
        if isinstance(error.__context__, TypeError):
            raise _InputTypeError(str(error), code=error.code) from None
        shape: tuple[int, ...] = getattr(X, "shape", ())
        columns = shape[1] if len(shape) == 2 else None
        if isinstance(X, np.ndarray) and np.iscomplexobj(X):
            words = "Complex data not supported"
        elif columns == 0:
            words = f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required"
        elif columns is not None and feature_count not in (None, columns) and not column_names(X):
            # Named columns may be more than the sensors, so their number is not the cause.
            words = (
                f"X has {columns} features, but {type(self).__name__} is expecting "
                f"{feature_count} features as input"
            )
        else:
            return
        raise InputError(f"{error}. {words}.", code=error.code) from None


def _feature_names(X: ArrayLike, sensor_names: tuple[str, ...]) -> tuple[str, ...]:
    """The names of the columns that were used, in the sensors' order; () unless all are text."""
    names = column_names(X)
    if not names or len(names) != np.shape(X)[1]:
        return ()
    were_matched_by_name = set(names) >= set(sensor_names)
    return sensor_names if were_matched_by_name else names


class WorstCaseAffine(_Regressor):
    """The affine map with the least largest training error.

    A scikit-learn regressor for `cvxrecover.fit(..., method="worst-case")`.

    Args:
        sensors: Indices, an (m, n) matrix or `Sensors`. None learns from X and y alone.
        product: The norm of the errors: None (Euclidean), n weights or a matrix.
        noise: One level, one per sensor, a covariance, or a percentage such as "1%".
        solver: See `solve_minimax`.
        model_error: How far the true state may be from every snapshot. It needs `sensors`.
        tol: The gap of the certificate at which the solve stops.
        max_gain: A bound on the map's gain, in place of `noise` and `model_error`.
        rank: Keep only the sensors' representers and so many POD modes.

    Attributes:
        recovery_: The `Recovery` that `fit` has trained.
        n_features_in_: The number of sensors.
        feature_names_in_: Their columns' names, if X was a data frame with text for its names.

    Example:
        The best line for the parabola x² on [-1, 1] is the constant 1/2.

        >>> x = np.linspace(-1, 1, 21)
        >>> cr.WorstCaseAffine().fit(x[:, None], x**2).predict([[0.3]]).round(3)
        array([0.5])
    """

    _method = "worst-case"

    def __init__(
        self,
        sensors: SensorsLike | None = None,
        product: ProductLike = None,
        *,
        noise: NoiseLike = None,
        solver: str = "auto",
        model_error: float = 0.0,
        tol: float | None = None,
        max_gain: float | None = None,
        rank: int | None = None,
    ) -> None:
        self.sensors = sensors
        self.product = product
        self.noise = noise
        self.solver = solver
        self.model_error = model_error
        self.tol = tol
        self.max_gain = max_gain
        self.rank = rank


class MeanSquareAffine(_Regressor):
    """The affine map with the least mean squared training error.

    A scikit-learn regressor for `cvxrecover.fit(..., method="mean-square")`.

    Args:
        sensors: Indices, an (m, n) matrix or `Sensors`. None learns from X and y alone.
        product: The norm of the errors: None (Euclidean), n weights or a matrix.
        noise: One level, one per sensor, a covariance, or a percentage such as "1%".
        ridge: Train as if each sensor had further noise, of so many standard deviations of its
            readings.
        power: Minimise this norm of the errors. A large one comes close to the worst case.
        rank: Keep only the sensors' representers and so many POD modes.

    Attributes:
        recovery_: The `Recovery` that `fit` has trained.
        n_features_in_: The number of sensors.
        feature_names_in_: Their columns' names, if X was a data frame with text for its names.

    Example:
        The least-squares line for the parabola x² on [-1, 1] is the constant 1/3.

        >>> x = np.linspace(-1, 1, 1001)
        >>> cr.MeanSquareAffine().fit(x[:, None], x**2).predict([[0.3]]).round(2)
        array([0.33])
    """

    _method = "mean-square"

    def __init__(
        self,
        sensors: SensorsLike | None = None,
        product: ProductLike = None,
        *,
        noise: NoiseLike = None,
        ridge: float = 0.0,
        power: float = 2.0,
        rank: int | None = None,
    ) -> None:
        self.sensors = sensors
        self.product = product
        self.noise = noise
        self.ridge = ridge
        self.power = power
        self.rank = rank


class OneSpace(_Regressor):
    """One-space recovery (PBDW): the field that gives the readings and is nearest to a space.

    A scikit-learn regressor for `cvxrecover.fit(..., method="one-space")`.

    Args:
        sensors: Indices, an (m, n) matrix or `Sensors`. `fit` raises `InputError` without them.
        product: The norm of the errors: None (Euclidean), n weights or a matrix.
        noise: One level, one per sensor, a covariance, or a percentage such as "1%".
        dimension: That of the space; by default it is cross-validated.
        basis: "pod" or "greedy".
        centred: False makes the map linear, with a space through zero.

    Attributes:
        recovery_: The `Recovery` that `fit` has trained.
        n_features_in_: The number of sensors.
        feature_names_in_: Their columns' names, if X was a data frame with text for its names.

    Example:
        Straight lines form a space of two dimensions.

        >>> ends = np.random.default_rng(0).uniform(0, 10, (50, 2))
        >>> lines = np.linspace(ends[:, 0], ends[:, 1], 5, axis=1)
        >>> regressor = cr.OneSpace([1, 3], dimension=2).fit(lines[:, [1, 3]], lines)
        >>> regressor.predict([[3, 5]]).round(6)
        array([[2., 3., 4., 5., 6.]])
    """

    _method = "one-space"

    def __init__(
        self,
        sensors: SensorsLike | None = None,
        product: ProductLike = None,
        *,
        noise: NoiseLike = None,
        dimension: int | None = None,
        basis: Literal["pod", "greedy"] = "pod",
        centred: bool = True,
    ) -> None:
        self.sensors = sensors
        self.product = product
        self.noise = noise
        self.dimension = dimension
        self.basis = basis
        self.centred = centred


class MinimumNorm(_Regressor):
    """The field of least norm that gives the readings. It learns nothing from the snapshots.

    A scikit-learn regressor for `cvxrecover.fit(..., method="minimum-norm")`.

    Args:
        sensors: Indices, an (m, n) matrix or `Sensors`. `fit` raises `InputError` without them.
        product: The norm of the errors: None (Euclidean), n weights or a matrix.
        noise: One level, one per sensor, a covariance, or a percentage such as "1%".

    Attributes:
        recovery_: The `Recovery` that `fit` has trained.
        n_features_in_: The number of sensors.
        feature_names_in_: Their columns' names, if X was a data frame with text for its names.

    Example:
        One sensor reads the sum of two values.

        >>> snapshots = np.random.default_rng(0).normal(size=(20, 2))
        >>> sums = snapshots.sum(axis=1, keepdims=True)
        >>> cr.MinimumNorm([[1, 1]]).fit(sums, snapshots).predict([[6]]).round(6)
        array([[3., 3.]])
    """

    _method = "minimum-norm"

    def __init__(
        self,
        sensors: SensorsLike | None = None,
        product: ProductLike = None,
        *,
        noise: NoiseLike = None,
    ) -> None:
        self.sensors = sensors
        self.product = product
        self.noise = noise


class KernelCorrected(_Regressor):
    """The mean-square map, with kernel ridge regression on its residuals.

    A scikit-learn regressor for `cvxrecover.fit(..., method="kernel")`.

    Args:
        sensors: Indices, an (m, n) matrix or `Sensors`. None learns from X and y alone.
        product: The norm of the errors: None (Euclidean), n weights or a matrix.
        noise: One level, one per sensor, a covariance, or a percentage such as "1%".

    Attributes:
        recovery_: The `Recovery` that `fit` has trained.
        n_features_in_: The number of sensors.
        feature_names_in_: Their columns' names, if X was a data frame with text for its names.

    Example:
        It follows the parabola x², which no affine map can.

        >>> x = np.linspace(-1, 1, 60)
        >>> cr.KernelCorrected().fit(x[:, None], x**2).predict([[0.5]]).round(2)
        array([0.25])
    """

    _method = "kernel"

    def __init__(
        self,
        sensors: SensorsLike | None = None,
        product: ProductLike = None,
        *,
        noise: NoiseLike = None,
    ) -> None:
        self.sensors = sensors
        self.product = product
        self.noise = noise


class PiecewiseAffine(_Regressor):
    """One affine map for each region of the readings.

    A scikit-learn regressor for `cvxrecover.fit(..., method="piecewise")`.

    Args:
        sensors: Indices, an (m, n) matrix or `Sensors`. None learns from X and y alone.
        product: The norm of the errors: None (Euclidean), n weights or a matrix.
        noise: One level, one per sensor, a covariance, or a percentage such as "1%".
        regions: Their number; by default it is cross-validated.
        local: The map in each region: "mean-square" or "worst-case".

    Attributes:
        recovery_: The `Recovery` that `fit` has trained.
        n_features_in_: The number of sensors.
        feature_names_in_: Their columns' names, if X was a data frame with text for its names.

    Example:
        Two regions follow the two branches of |x|.

        >>> x = np.concatenate([np.linspace(-3, -1, 30), np.linspace(1, 3, 30)])
        >>> regressor = cr.PiecewiseAffine(regions=2).fit(x[:, None], abs(x))
        >>> regressor.predict([[-2.5], [1.5]]).round(1)
        array([2.5, 1.5])
    """

    _method = "piecewise"

    def __init__(
        self,
        sensors: SensorsLike | None = None,
        product: ProductLike = None,
        *,
        noise: NoiseLike = None,
        regions: int | None = None,
        local: Literal["mean-square", "worst-case"] = "mean-square",
    ) -> None:
        self.sensors = sensors
        self.product = product
        self.noise = noise
        self.regions = regions
        self.local = local
