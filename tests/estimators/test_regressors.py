import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import cvxrecover as cr

SENSORS = np.array([10, 23, 36, 49])
REGRESSORS = {
    "worst-case": cr.WorstCaseAffine,
    "mean-square": cr.MeanSquareAffine,
    "one-space": cr.OneSpace,
    "minimum-norm": cr.MinimumNorm,
    "kernel": cr.KernelCorrected,
    "piecewise": cr.PiecewiseAffine,
}


@pytest.mark.parametrize("method", REGRESSORS)
def test_a_cloned_regressor_is_the_map_of_fit(bumps, rod, method):
    snapshots = bumps(90, size=59)
    readings, regressor = snapshots[:, SENSORS], clone(REGRESSORS[method](SENSORS, rod.product))
    with pytest.raises(NotFittedError):
        regressor.predict(readings)
    regressor = pickle.loads(pickle.dumps(regressor.fit(readings, snapshots)))
    recovery = cr.fit(snapshots, SENSORS, rod.product, method)
    np.testing.assert_allclose(regressor.predict(readings), recovery.predict(readings), atol=1e-10)
    assert regressor.score(readings, snapshots) == pytest.approx(
        -recovery.evaluate(snapshots).max_error
    )


def test_pairs_alone_are_enough_and_scaling_changes_nothing(bumps):
    snapshots = bumps(90)
    pipeline = make_pipeline(StandardScaler(), cr.WorstCaseAffine()).fit(
        snapshots[:, SENSORS], snapshots
    )
    proof = cr.fit(snapshots, SENSORS, method="worst-case").certificate
    assert -pipeline.score(snapshots[:, SENSORS], snapshots) == pytest.approx(proof.upper, rel=1e-6)
    with pytest.raises(cr.InputError, match="needs the sensors"):
        cr.OneSpace().fit(snapshots[:, SENSORS], snapshots)


@pytest.mark.parametrize("columns", [slice(None), 7])
def test_recorded_readings_are_regressed_on_as_they_are(bumps, columns):
    readings = bumps(90)[:, SENSORS] + 0.1 * np.random.default_rng(0).normal(size=(90, 4))
    fields = bumps(90)[:, columns]
    ours = cr.MeanSquareAffine(SENSORS if fields.ndim == 2 else None).fit(readings, fields)
    theirs = LinearRegression().fit(readings, fields)
    np.testing.assert_allclose(ours.predict(readings), theirs.predict(readings), atol=1e-10)


def test_grid_search(bumps):
    search = GridSearchCV(cr.OneSpace(SENSORS), {"dimension": [0, 3]}, cv=3)
    assert search.fit(bumps(90)[:, SENSORS], bumps(90)).best_params_ == {"dimension": 3}
