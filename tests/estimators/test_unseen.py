"""Noise, bounds on new states, gaps and unusual readings."""

import numpy as np
import pytest

import cvxrecover as cr

SENSORS = np.array([8, 19, 30, 41, 52])


@pytest.mark.parametrize(
    ("method", "holdout", "noise"),
    [
        ("mean-square", 40, 0.02),
        ("mean-square", None, 0.02),
        ("worst-case", None, None),
        ("auto", None, None),
    ],
)
def test_bounds_cover_new_states(bumps, method, holdout, noise):
    """The slower methods get their 200 repetitions in `benchmarks/bounds.py`."""
    shares = []
    for seed in range(200 if method == "mean-square" else 12):
        options = {"holdout": holdout, "seed": seed, "noise": noise, "solver": "newton"}
        recovery = cr.fit(bumps(210, [seed, 0]), SENSORS, method=method, **options)
        truth, rng = bumps(300, [seed, 1]), np.random.default_rng([seed, 2])
        readings = truth[:, SENSORS] + (noise or 0) * rng.normal(size=(300, 5))
        fields, bounds = recovery.predict(readings, return_bounds=True)
        mean, limit = recovery.quantity(readings, np.full(60, 1 / 60))
        np.testing.assert_allclose(mean, fields.mean(axis=1))
        unread = np.delete(np.arange(60), SENSORS)
        shares.append(
            [
                np.mean(np.linalg.norm(fields - truth, axis=1) <= bounds.norm),
                np.mean((abs(fields - truth) <= bounds.pointwise)[:, unread]),
                np.mean(abs(mean - truth.mean(axis=1)) <= limit),
            ]
        )
    margin = 0.01 if len(shares) == 200 else 0.025
    np.testing.assert_allclose(np.mean(shares, axis=0), 0.95, atol=margin)
    assert ("split-conformal" if holdout else "cross-validation") in bounds.kind


def test_the_conformal_bound_is_an_order_statistic_of_the_last_block(bumps):
    snapshots = bumps(139)
    recovery = cr.fit(snapshots, SENSORS, method="mean-square", holdout=39, split="block")
    errors = cr.fit(snapshots[:100], SENSORS, method="mean-square").evaluate(snapshots[100:]).errors
    assert recovery.error_bound(0.95) == pytest.approx(np.sort(errors)[37])
    truth, recovered = recovery.worst_case()
    np.testing.assert_allclose(truth, snapshots[100 + errors.argmax()], atol=1e-9)
    assert np.linalg.norm(recovered - truth) == pytest.approx(errors.max())
    with pytest.raises(cr.InputError, match="needs 99 held-out errors and there are 39"):
        recovery.predict(np.ones(5), return_bounds=True, level=0.99)


@pytest.mark.parametrize(
    "how", [{"split": "block"}, {"groups": np.repeat(list("abcdefghijkl"), 10)}]
)
def test_splitting_by_run_does_not_flatter(bumps, how):
    runs = np.repeat(bumps(12), 10, axis=0) + 1e-4 * np.random.default_rng(0).normal(size=(120, 60))
    by_run, leaky = (cr.fit(runs, SENSORS, method="mean-square", **o) for o in (how, {}))
    assert by_run.held_out_errors.rms_error > 1.5 * leaky.held_out_errors.rms_error


def test_noise_of_the_doubling_level_doubles_the_error(bumps):
    snapshots, rng = bumps(3000), np.random.default_rng(0)
    recovery, readings = cr.fit(snapshots, SENSORS, method="mean-square"), snapshots[:, SENSORS]
    found = recovery.sensitivity
    assert found.gain == pytest.approx(np.linalg.norm(recovery.affine_map()[0], 2))
    for level in (
        found.doubling_noise,
        found.doubling_share * np.sqrt(np.mean(readings**2, axis=0)),
    ):
        shaken = recovery.evaluate(snapshots, readings + level * rng.normal(size=readings.shape))
        assert shaken.rms_error == pytest.approx(2 * recovery.training_errors.rms_error, rel=0.03)


@pytest.mark.parametrize(
    "method", ["mean-square", "one-space", "worst-case", "auto", "kernel", "piecewise"]
)
@pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")
def test_knowing_the_noise_pays(bumps, method):
    sensors, truth = np.arange(20, 40, 2), bumps(300, seed=1)
    readings = truth[:, sensors] + 0.01 * np.random.default_rng(0).normal(size=(300, 10))
    aware, blind = (cr.fit(bumps(200), sensors, method=method, noise=n) for n in (0.01, None))
    assert (
        aware.evaluate(truth, readings).rms_error < 0.5 * blind.evaluate(truth, readings).rms_error
    )


def test_noise_can_come_with_the_sensors_or_as_a_share(bumps):
    levels = 0.02 * np.sqrt(np.mean(bumps(80)[:, SENSORS] ** 2, axis=0))
    ways = [
        (SENSORS, levels),
        (SENSORS, "2%"),
        (cr.Sensors(np.eye(60)[SENSORS], noise=levels), None),
    ]
    first, *others = (cr.fit(bumps(80), s, None, "mean-square", n).affine_map()[0] for s, n in ways)
    np.testing.assert_allclose(others, [first, first], atol=1e-10)


def test_auto_shows_its_comparison_and_keeps_the_certificate(bumps):
    recovery, worst = cr.fit(bumps(150), SENSORS), cr.fit(bumps(150), SENSORS, method="worst-case")
    rows = {row["method"]: row for row in recovery.details["comparison"]}
    assert rows["worst-case"]["training_error"] == pytest.approx(worst.certificate.upper)
    assert [name for name, row in rows.items() if row["chosen"]] == [recovery.method]
    assert rows[recovery.method]["tail_error"] <= 1.011 * min(
        r["tail_error"] for r in rows.values()
    )
    assert recovery.certificate.lower == pytest.approx(worst.certificate.lower)
    assert recovery.certificate.upper == pytest.approx(recovery.evaluate(bumps(150)).max_error)


@pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")
@pytest.mark.parametrize("noise", [None, np.linspace(0.01, 0.03, 5)], ids=["exact", "noisy"])
@pytest.mark.parametrize(
    "method",
    ["auto", "worst-case", "mean-square", "one-space", "minimum-norm", "kernel", "piecewise"],
)
def test_a_gap_gives_the_field_of_training_without_that_sensor(bumps, tmp_path, method, noise):
    kept, weights = [0, 1, 3, 4], np.linspace(1, 2, 60)
    cr.fit(bumps(120), SENSORS, weights, method, noise).save(tmp_path / "model.npz")
    fewer = cr.fit(
        bumps(120), SENSORS[kept], weights, method, None if noise is None else noise[kept]
    )
    recovery, readings = cr.load(tmp_path / "model.npz"), bumps(4, seed=1)[:, SENSORS]
    whole = recovery.predict(readings[0])
    readings[1:, 2] = np.nan
    fields, bounds = recovery.predict(readings, return_bounds=True)
    expected, its_bounds = fewer.predict(readings[1:, kept], return_bounds=True)
    # A robust map is settled only as far as its gap of 5e-4 settles it.
    close = 2e-3 if noise is not None and method in ("auto", "worst-case") else 1e-5
    np.testing.assert_allclose(fields, [whole, *expected], atol=close)
    np.testing.assert_allclose(bounds.norm[1:], its_bounds.norm, rtol=10 * close)
    np.testing.assert_allclose(bounds.pointwise[1:], its_bounds.pointwise, atol=10 * close)


def test_a_row_without_readings_is_reported(bumps):
    recovery = cr.fit(bumps(50), SENSORS, method="mean-square")
    with pytest.warns(cr.RecoveryWarning, match="no reading in 1 rows, first in row 1"):
        fields, bounds = recovery.predict([np.ones(5), np.full(5, np.nan)], return_bounds=True)
    assert np.isnan(fields).all(axis=1).tolist() == np.isnan(bounds.norm).tolist() == [False, True]
    assert recovery.predict(np.empty((0, 5))).shape == (0, 60)


def test_a_drifting_sensor_is_named_and_a_new_regime_is_not_blamed_on_one(rod):
    sensors, rng = np.arange(3, 59, 5), np.random.default_rng(0)
    recovery = cr.fit(rod.snapshots(500), sensors, method="mean-square", noise=1e-4)
    readings = rod.snapshots(400, seed=1)[:, sensors] + 1e-4 * rng.normal(size=(400, 12))
    assert recovery.check(readings).unusual.mean() <= 0.005
    readings[0, 6] += 0.005
    readings[1] += 0.005 * rng.normal(size=12)
    readings[2, [0, 6]] += np.nan, 0.005
    readings[3] = np.nan
    found = recovery.check(readings[:4])
    assert found.unusual.tolist() == [True, True, True, False]
    assert found.suspect == ("s7", None, "s7", None)


def test_auto_heeds_the_model_error(bumps):
    close = np.arange(24, 36, 2)
    auto, worst = (
        cr.fit(bumps(150), close, method=m, model_error=0.1) for m in ("auto", "worst-case")
    )
    assert auto.certificate.upper < 1.2 * worst.certificate.upper
    assert auto.sensitivity.gain < 0.1 * cr.fit(bumps(150), close).sensitivity.gain
