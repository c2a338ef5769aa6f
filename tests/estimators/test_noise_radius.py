"""`noise_radius` is ρ of the noise set `η Σ⁻¹ ηᵀ ≤ ρ²`, over which the worst case is taken."""

import numpy as np
import pytest

import cvxrecover as cr

pytestmark = pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")

SENSORS = [20, 40]
COVARIANCE = np.array([[4e-3, 1e-3], [1e-3, 2e-3]])


@pytest.mark.parametrize("radius", [0.5, 3.0, 8.0, 20.0])
def test_the_optimum_on_a_segment(radius):
    """The states are t·v with |t| ≤ 1, and one sensor reads t + η with |η| ≤ ρσ.

    The map a·v·reading has the worst error |v| (|1 − a| + |a| ρσ). That is least at a = 1 while
    ρσ < 1, and at a = 0 beyond, so the optimum is |v| min(ρσ, 1).
    """
    direction = np.array([1.0, 2.0, -2.0])
    snapshots = np.outer(np.linspace(-1, 1, 41), direction)
    recovery = cr.fit(snapshots, [0], method="worst-case", noise=0.1, noise_radius=radius)

    optimum = 3 * min(0.1 * radius, 1)
    assert recovery.certificate.lower <= optimum * (1 + 1e-9)
    assert recovery.certificate.upper == pytest.approx(optimum, rel=1e-3)
    slope = 1 if 0.1 * radius < 1 else 0
    np.testing.assert_allclose(recovery.predict([1.0]), slope * direction, atol=0.01)


@pytest.mark.parametrize("radius", [0.5, 3.0])
def test_the_certificate_is_the_largest_error_on_the_rim_of_the_noise_set(bumps, radius):
    snapshots = bumps(40)
    recovery = cr.fit(snapshots, SENSORS, None, "worst-case", COVARIANCE, noise_radius=radius)

    angles = np.linspace(0, 2 * np.pi, 720)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    rim = radius * circle @ np.linalg.cholesky(COVARIANCE).T
    errors = [recovery.predict(field[SENSORS] + rim) - field for field in snapshots]
    largest = np.linalg.norm(errors, axis=-1).max()
    assert recovery.certificate.upper == pytest.approx(largest, rel=1e-4)


def test_the_default_is_the_root_of_the_number_of_sensors(bumps):
    default = cr.fit(bumps(40), SENSORS, None, "worst-case", 0.05)
    given = cr.fit(bumps(40), SENSORS, None, "worst-case", 0.05, noise_radius=np.sqrt(2))
    assert given.certificate.upper == pytest.approx(default.certificate.upper, rel=1e-9)


def test_the_radius_outlives_saving_and_a_missing_sensor(bumps, tmp_path):
    snapshots = bumps(40)
    options = {"method": "worst-case", "noise": 0.05, "noise_radius": 6.0}
    cr.fit(snapshots, [20, 30, 40], **options).save(tmp_path / "model.npz")
    with_gap = cr.load(tmp_path / "model.npz").predict([1.0, np.nan, 0.5])
    direct = cr.fit(snapshots, SENSORS, **options).predict([1.0, 0.5])
    np.testing.assert_allclose(with_gap, direct, atol=0.01)


def test_the_radius_leaves_the_typical_noise_alone(bumps):
    """The mean-square map and the held-out errors use Σ itself."""
    default = cr.fit(bumps(40), SENSORS, None, "mean-square", 0.05)
    given = cr.fit(bumps(40), SENSORS, None, "mean-square", 0.05, noise_radius=6.0)
    np.testing.assert_allclose(given.predict([1.0, 0.5]), default.predict([1.0, 0.5]))
    assert given.error_bound() == pytest.approx(default.error_bound())
    assert given.summary()["noise"] == pytest.approx([0.05, 0.05])


@pytest.mark.parametrize(
    "options",
    [
        {"noise_radius": 2.0},
        {"noise_radius": 2.0, "noise_ball": 0.1},
        {"noise_radius": 0.0, "noise": 0.1},
        {"noise_radius": -1.0, "noise": 0.1},
        {"noise_radius": np.nan, "noise": 0.1},
    ],
)
def test_a_radius_that_means_nothing_is_refused(bumps, options):
    with pytest.raises(cr.InputError, match=r"noise_radius|noise_ball"):
        cr.fit(bumps(40), SENSORS, method="worst-case", **options)
