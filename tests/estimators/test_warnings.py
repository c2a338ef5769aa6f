"""Bounds that do not apply and options without effect are warned of; ordinary use is not."""

import numpy as np
import pytest

import cvxrecover as cr

pytestmark = pytest.mark.filterwarnings("error::cvxrecover.RecoveryWarning")
SENSORS = np.array([8, 19, 30, 41, 52])


@pytest.fixture(scope="module")
def kelvins(bumps):
    return lambda count, seed=0: 300 + 10 * bumps(count, seed)


@pytest.fixture(scope="module")
def recovery(kelvins):
    return cr.fit(kelvins(400), SENSORS, method="mean-square", noise=0.05)


def test_bounds_on_unusual_rows_come_with_a_warning_and_a_mask(recovery, kelvins):
    readings = kelvins(4, seed=1)[:, SENSORS]
    assert not recovery.predict(readings, return_bounds=True)[1].unusual.any()
    readings[2:] -= 273.15
    readings[3, 0] = np.nan
    recovery.predict(readings)
    with pytest.warns(cr.RecoveryWarning, match="2 of 4 rows of readings, first row 2"):
        bounds = recovery.predict(readings, return_bounds=True)[1]
    assert bounds.unusual.tolist() == [False, False, True, True]
    with pytest.warns(cr.RecoveryWarning, match="bounds do not hold"):
        recovery.quantity(readings[2], np.ones(60))


def test_evaluate_warns_when_far_too_few_errors_are_within_the_bound(recovery, kelvins):
    truth, rng = kelvins(500, seed=1), np.random.default_rng(0)
    found = recovery.evaluate(truth)
    assert found.coverage == np.mean(found.errors <= recovery.error_bound()) > 0.9
    shaken = truth[:, SENSORS] + 1.5 * rng.normal(size=(500, 5))
    with pytest.warns(cr.RecoveryWarning, match=r"only \d+% of these 500 errors"):
        assert recovery.evaluate(truth, shaken).coverage < 0.8
    assert recovery.evaluate(truth, shaken, level=None).coverage is None
    # One miss says nothing of a 95% bound.
    assert recovery.evaluate(truth[:1], shaken[:1] + 20).coverage == 0


def test_evaluate_takes_the_bound_of_each_rows_gaps(recovery, kelvins):
    truth = kelvins(500, seed=1)
    readings = truth[:, SENSORS]
    readings[100:, 2] = np.nan
    found = recovery.evaluate(truth, readings)
    assert found.bounds[0] == recovery.error_bound() < 0.7 * found.bounds[100]
    assert found.coverage > 0.9


@pytest.mark.parametrize("method", ["one-space", "minimum-norm", "mean-square"])
@pytest.mark.parametrize(
    "change",
    [lambda r: r - 273.15, lambda r: r[:, ::-1], lambda r: r * [1, 1, 1.002, 1, 1]],
    ids=["celsius", "order", "gain"],
)
def test_recorded_readings_that_the_sensors_do_not_read(kelvins, method, change):
    snapshots = kelvins(200)
    readings = snapshots[:, SENSORS] + 0.05 * np.random.default_rng(0).normal(size=(200, 5))
    cr.fit(snapshots, SENSORS, method=method, readings=readings, noise=0.05)
    cr.fit(snapshots, SENSORS, method=method, readings=snapshots[:, SENSORS].astype("f4"))
    with pytest.warns(cr.RecoveryWarning, match="not what the given sensors read"):
        cr.fit(snapshots, SENSORS, method=method, readings=change(readings), noise=0.05)


@pytest.mark.parametrize(
    ("method", "option"),
    [
        ("mean-square", {"noise_radius": 5}),
        ("mean-square", {"solver": "scs"}),
        ("mean-square", {"basis": "greedy"}),
        ("one-space", {"tol": 0.5}),
        ("minimum-norm", {"rank": 1}),
        ("kernel", {"time_limit": 1e-6}),
        ("piecewise", {"max_iter": 1}),
    ],
)
def test_an_option_without_effect(kelvins, method, option):
    with pytest.warns(cr.RecoveryWarning) as caught:
        plain, found = (cr.fit(kelvins(40), SENSORS, None, method, 0.05, **o) for o in ({}, option))
    warned = [str(w.message) for w in caught if "no effect" in str(w.message)]
    assert len(warned) == 1 and f"{next(iter(option))} has no effect on {method}" in warned[0]
    np.testing.assert_array_equal(found.training_errors.errors, plain.training_errors.errors)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "mean-square", "rank": 3, "basis": "greedy"},
        {"method": "one-space", "basis": "greedy"},
        {"method": "piecewise", "local": "worst-case", "regions": 1, "tol": 1e-3},
        {"method": "worst-case", "noise": 0.05, "noise_radius": 3, "tol": 0.02},
        {"method": "mean-square", "solver": "auto", "tol": None},
    ],
)
def test_an_option_with_effect_or_at_its_default(kelvins, options):
    assert cr.fit(kelvins(40), SENSORS, **options).summary()["caveats"] == []


def test_other_arguments_without_effect(recovery, kelvins, tmp_path):
    readings = kelvins(40)[:, SENSORS]
    recovery.save(tmp_path / "model.npz")
    calls = [
        lambda: recovery.predict(readings, level=0.9),
        lambda: cr.load(tmp_path / "model.npz", coefficients=np.exp),
        lambda: cr.fit(kelvins(40), SENSORS, method="worst-case", noise=0, noise_radius=2),
        lambda: cr.fit(kelvins(40), None, readings=readings, representers=np.eye(60)[SENSORS]),
    ]
    for call in calls:
        with pytest.warns(cr.RecoveryWarning, match="no effect"):
            call()


def test_every_label_of_auto_is_a_method_that_gives_that_map(kelvins):
    snapshots = kelvins(60)
    auto = cr.fit(snapshots, SENSORS, solver="newton")
    for row in auto.details["comparison"]:
        again = cr.fit(snapshots, SENSORS, method=row["method"])
        assert again.training_errors.max_error == pytest.approx(row["training_error"], rel=1e-5)
    same = cr.fit(snapshots, SENSORS, method=auto.method)
    np.testing.assert_allclose(same.affine_map()[0], auto.affine_map()[0], atol=1e-4)


def test_a_label_stands_for_its_options(kelvins):
    by_label = cr.fit(kelvins(60), SENSORS, method="4-norm, ridge 0.0001")
    by_options = cr.fit(kelvins(60), SENSORS, method="mean-square", power=4, ridge=1e-4)
    assert by_label.method == by_options.method == "4-norm, ridge 0.0001"
    np.testing.assert_array_equal(by_label.affine_map()[0], by_options.affine_map()[0])
    with pytest.raises(cr.InputError, match="has power 4, but power=8"):
        cr.fit(kelvins(60), SENSORS, method="4-norm", power=8)
