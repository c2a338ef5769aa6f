"""The scikit-learn regressors, against `fit` and against scikit-learn's own checks."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import cvxrecover as cr
from cvxrecover.estimators import regressors

SENSORS = np.array([10, 23, 36, 49])
REGRESSORS = {
    "worst-case": cr.WorstCaseAffine,
    "mean-square": cr.MeanSquareAffine,
    "one-space": cr.OneSpace,
    "minimum-norm": cr.MinimumNorm,
    "kernel": cr.KernelCorrected,
    "piecewise": cr.PiecewiseAffine,
}
# docs/methods.md lists these too.
DEVIATIONS = {
    "check_regressors_train": "score is minus the largest error, not R², so it is never above 0.5",
    "check_estimators_nan_inf": "predict takes NaN for a sensor that is out, though fit refuses it",
    "check_fit2d_predict1d": "predict takes the readings of one state as an array (m,)",
}


def fit_with_any_sensors(snapshots, *, sensors, readings, **options):
    """`cr.fit`, with sensors that suit the shapes of the data."""
    shape = readings.shape if hasattr(readings, "shape") else np.asarray(readings).shape
    count = max(1, shape[-1])
    sensors = np.random.default_rng(0).normal(size=(count, snapshots.shape[1]))
    return cr.fit(snapshots, sensors, readings=readings, **options)


@pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")
@parametrize_with_checks(
    [regressor() for regressor in REGRESSORS.values()],
    expected_failed_checks=lambda regressor: DEVIATIONS,
)
def test_the_protocol_of_scikit_learn(estimator, check, monkeypatch):
    # These two need sensors, and no one set fits the data of every check.
    if isinstance(estimator, cr.OneSpace | cr.MinimumNorm):
        monkeypatch.setattr(regressors, "fit", fit_with_any_sensors)
    check(estimator)


def test_one_row_and_gaps_are_predicted_but_infinity_is_refused(bumps):
    snapshots = bumps(90)
    readings = snapshots[:, SENSORS]
    regressor = cr.MeanSquareAffine().fit(readings, snapshots)
    np.testing.assert_allclose(regressor.predict(readings[0]), regressor.predict(readings)[0])

    with_gap = np.append(readings[0, :3], np.nan)
    expected = LinearRegression().fit(readings[:, :3], snapshots).predict(readings[:1, :3])
    np.testing.assert_allclose(regressor.predict([with_gap]), expected, atol=1e-8)
    with pytest.raises(cr.InputError, match="infinity"):
        regressor.predict([np.append(readings[0, :3], np.inf)])
    with pytest.raises(cr.InputError, match="NaN"):
        regressor.fit(np.vstack([with_gap, readings[1:]]), snapshots)


@pytest.mark.parametrize("bad", [np.ones((9, 0)), np.full((9, 2), 1j), np.full((9, 2), {})])
def test_errors_in_the_form_of_scikit_learn_are_still_input_errors(bad):
    with pytest.raises(cr.InputError, match="readings"):
        cr.MeanSquareAffine().fit(bad, np.arange(9.0))


@pytest.fixture
def frame(bumps):
    pd = pytest.importorskip("pandas")
    return pd.DataFrame(bumps(90)[:, SENSORS], columns=list("abcd"))


def test_feature_names_are_those_of_the_latest_fit(bumps, frame):
    snapshots = bumps(90)
    expected = LinearRegression().fit(frame, snapshots).feature_names_in_
    regressor = cr.MeanSquareAffine()
    numbered = frame.set_axis(range(4), axis=1)
    mixed = frame.set_axis(["a", "b", 2, 3], axis=1)
    for unnamed in (frame.to_numpy(), numbered, mixed):
        names = regressor.fit(frame, snapshots).feature_names_in_
        np.testing.assert_array_equal(names, expected, strict=True)
        assert not hasattr(regressor.fit(unnamed, snapshots), "feature_names_in_")


@pytest.mark.filterwarnings("error::cvxrecover.RecoveryWarning")
@pytest.mark.parametrize("sensors", [None, SENSORS])
def test_columns_in_another_order_are_matched_by_name(bumps, frame, sensors):
    snapshots = bumps(90)
    regressor = cr.MeanSquareAffine(sensors).fit(frame, snapshots)
    expected = regressor.predict(frame.to_numpy())
    shuffled = frame[list("cadb")]
    np.testing.assert_allclose(regressor.predict(shuffled), expected, atol=1e-12)
    np.testing.assert_allclose(regressor.predict(shuffled.iloc[0]), expected[0], atol=1e-12)
    assert regressor.score(shuffled, snapshots) == pytest.approx(regressor.score(frame, snapshots))
    with pytest.warns(cr.RecoveryWarning, match="taken in order"):
        renamed = regressor.predict(frame.set_axis(list("wxyz"), axis=1))
    np.testing.assert_allclose(renamed, expected, atol=1e-12)


def test_feature_names_have_the_order_in_which_an_array_is_read(bumps, frame):
    snapshots = bumps(90)
    sensors = cr.Sensors.at_indices(SENSORS, snapshots.shape[1], names=tuple("abcd"))
    regressor = cr.MeanSquareAffine(sensors).fit(frame[list("cadb")].assign(other=1), snapshots)
    assert regressor.feature_names_in_.tolist() == list("abcd")


@pytest.mark.parametrize("method", REGRESSORS)
def test_a_cloned_regressor_is_the_map_of_fit(bumps, rod, method):
    snapshots = bumps(90, size=59)
    readings = snapshots[:, SENSORS]
    regressor = clone(REGRESSORS[method](SENSORS, rod.product))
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
