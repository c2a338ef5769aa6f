"""The snapshot methods as scikit-learn regressors, from readings X (J, m) to fields y (J, n).

Their parameters are those of `cvxrecover.fit`. Without `sensors` they learn from the pairs alone.
"""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from cvxrecover._checks import Array, real_array
from cvxrecover.errors import InputError
from cvxrecover.estimators.fitting import fit


class _Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    _method: ClassVar[str]

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Train on readings X and snapshots y. The result is `recovery_`, a `Recovery`."""
        if y is None:
            raise InputError("fit requires y to be passed, but the target y is None")
        snapshots = y if hasattr(y, "shape") else real_array(y, "snapshots")
        self._single = len(snapshots.shape) == 1
        snapshots = np.asarray(snapshots)[:, None] if self._single else snapshots
        options = self.get_params(deep=False)
        self.recovery_ = fit(snapshots, method=self._method, readings=X, groups=groups, **options)
        self.n_features_in_ = len(self.recovery_.sensor_names)
        return self

    def predict(self, X: Any) -> Array:
        check_is_fitted(self)
        fields = self.recovery_.predict(X)
        return fields[..., 0] if self._single else fields

    def score(self, X: Any, y: Any, sample_weight: None = None) -> float:
        """Minus the largest error in the norm of `product`, so that higher is better."""
        check_is_fitted(self)
        if sample_weight is not None:
            raise InputError("the score is the largest error, which takes no sample weights")
        snapshots = real_array(y, "snapshots").reshape(len(y), -1)
        return -self.recovery_.evaluate(snapshots, X, level=None).max_error

    def _keep(self, arguments: dict[str, Any]) -> None:
        self.__dict__.update({name: arguments[name] for name in self._get_param_names()})


class WorstCaseAffine(_Regressor):
    """The affine map with the least largest training error."""

    _method = "worst-case"

    def __init__(
        self,
        sensors: Any = None,
        product: Any = None,
        *,
        noise: Any = None,
        solver: str = "auto",
        model_error: float = 0.0,
        tol: float | None = None,
        max_gain: float | None = None,
        rank: int | None = None,
    ) -> None:
        self._keep(locals())


class MeanSquareAffine(_Regressor):
    """The affine map with the least mean squared training error."""

    _method = "mean-square"

    def __init__(
        self,
        sensors: Any = None,
        product: Any = None,
        *,
        noise: Any = None,
        ridge: float = 0.0,
        power: float = 2.0,
        rank: int | None = None,
    ) -> None:
        self._keep(locals())


class OneSpace(_Regressor):
    """PBDW with a POD or greedy space. It needs `sensors`."""

    _method = "one-space"

    def __init__(
        self,
        sensors: Any = None,
        product: Any = None,
        *,
        noise: Any = None,
        dimension: int | None = None,
        basis: str = "pod",
        centred: bool = True,
    ) -> None:
        self._keep(locals())


class MinimumNorm(_Regressor):
    """The smallest field that gives the readings. It needs `sensors`."""

    _method = "minimum-norm"

    def __init__(self, sensors: Any = None, product: Any = None, *, noise: Any = None) -> None:
        self._keep(locals())


class KernelCorrected(_Regressor):
    """The mean-square map, with kernel ridge regression on what it leaves."""

    _method = "kernel"

    def __init__(self, sensors: Any = None, product: Any = None, *, noise: Any = None) -> None:
        self._keep(locals())


class PiecewiseAffine(_Regressor):
    """One affine map for each region of the readings."""

    _method = "piecewise"

    def __init__(
        self,
        sensors: Any = None,
        product: Any = None,
        *,
        noise: Any = None,
        regions: int | None = None,
        local: str = "mean-square",
    ) -> None:
        self._keep(locals())
