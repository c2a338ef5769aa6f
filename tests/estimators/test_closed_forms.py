"""The four maps against formulas worked out on the full arrays."""

import numpy as np
import pytest
from scipy import linalg

import cvxrecover as cr

AFFINE = ["worst-case", "mean-square", "one-space", "minimum-norm", "auto"]


@pytest.fixture
def case(bumps, rod):
    functionals = np.exp(-(((rod.x - np.linspace(0.1, 0.9, 5)[:, None]) / 0.05) ** 2))
    return bumps(150, size=59), functionals, rod.product.toarray()


def saddle_point(functionals, gram, space, offset, readings, noise=0.0):
    """PBDW as Maday, Patera, Penn and Yano pose it."""
    representers = linalg.solve(gram, functionals.T).T
    cross, count = functionals @ space.T, len(space)
    top = functionals @ representers.T + noise * np.eye(len(functionals))
    system = np.block([[top, cross], [cross.T, np.zeros((count, count))]])
    goals = np.pad(readings - functionals @ offset, ((0, 0), (0, count)))
    return offset + linalg.solve(system, goals.T).T @ np.vstack([representers, space])


def pod(snapshots, gram, count):
    root = linalg.cholesky(gram)
    return linalg.solve(root, np.linalg.svd(snapshots @ root.T)[2][:count].T).T


def test_minimum_norm(case):
    _, functionals, gram = case
    readings = np.random.default_rng(0).normal(size=(4, 5))
    expected = saddle_point(functionals, gram, np.empty((0, 59)), np.zeros(59), readings)
    np.testing.assert_allclose(
        cr.fit(*case, "minimum-norm").predict(readings), expected, atol=1e-10
    )


def test_mean_square_is_least_squares(case):
    snapshots, functionals, _ = case
    design = np.column_stack([snapshots @ functionals.T, np.ones(150)])
    matrix, offset = cr.fit(*case, "mean-square").affine_map()
    np.testing.assert_allclose(
        np.vstack([matrix, offset]), np.linalg.lstsq(design, snapshots)[0], atol=1e-9
    )


def test_mean_square_adds_the_noise_covariance(case):
    snapshots, functionals, _ = case
    covariance = 0.01 * (np.eye(5) + 0.5)
    centred = snapshots - snapshots.mean(axis=0)
    cross = functionals @ centred.T @ centred / 150
    expected = linalg.solve(cross @ functionals.T + covariance, cross)
    matrix = cr.fit(*case, "mean-square", noise=covariance).affine_map()[0]
    np.testing.assert_allclose(matrix, expected, atol=1e-10)


def test_the_p_norm_path_is_optimal_in_its_norm(case):
    import cvxpy as cp

    snapshots, functionals = case[0][:40, ::6], case[1][:3, ::6]
    design = np.column_stack([snapshots @ functionals.T, np.ones(40)])
    errors = cp.norm(snapshots - design @ cp.Variable((4, 10)), axis=1)
    best = cp.Problem(cp.Minimize(cp.sum(errors**8))).solve(solver="CLARABEL") ** (1 / 8)
    found = cr.fit(snapshots, functionals, method="mean-square", power=8).training_errors.errors
    assert np.linalg.norm(found, 8) == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("centred", [True, False])
def test_one_space_solves_its_saddle_point_system(case, centred):
    snapshots, functionals, gram = case
    offset = snapshots.mean(axis=0) * centred
    space, readings = pod(snapshots - offset, gram, 3), snapshots @ functionals.T
    recovery = cr.fit(*case, "one-space", dimension=3, centred=centred)
    expected = saddle_point(functionals, gram, space, offset, readings)
    np.testing.assert_allclose(recovery.predict(readings), expected, atol=1e-9)

    root = linalg.cholesky(gram)
    angle = linalg.subspace_angles(root @ space.T, root @ linalg.solve(gram, functionals.T)).max()
    assert recovery.details["mu"] == pytest.approx(1 / np.cos(angle))
    assert recovery.evaluate(snapshots).max_error <= recovery.details["bound"]


def test_one_space_with_noise_is_the_regularised_system(case):
    snapshots, functionals, gram = case
    offset, readings = snapshots.mean(axis=0), snapshots @ functionals.T
    space = pod(snapshots - offset, gram, 2)
    rest = (snapshots - offset) @ (np.eye(59) - gram @ space.T @ space) @ functionals.T
    variance = (
        np.mean(
            np.sum(
                rest * linalg.solve(functionals @ linalg.solve(gram, functionals.T), rest.T).T, 1
            )
        )
        / 5
    )
    expected = saddle_point(functionals, gram, space, offset, readings, 0.3**2 / variance)
    recovery = cr.fit(*case, "one-space", noise=0.3, dimension=2)
    np.testing.assert_allclose(recovery.predict(readings), expected, atol=1e-9)


def test_one_space_finds_the_dimension_of_the_data():
    rng = np.random.default_rng(0)
    snapshots = rng.normal(size=(300, 3)) @ rng.normal(size=(3, 200)) + 0.01 * rng.normal(
        size=(300, 200)
    )
    assert cr.fit(snapshots, np.arange(8), method="one-space").details["dimension"] == 3


@pytest.mark.parametrize("method", AFFINE)
def test_any_affine_map_is_one_space_recovery_in_its_reduced_space(case, method):
    _, functionals, gram = case
    recovery = cr.fit(*case, method)
    offset, space, mu = recovery.reduced_space()
    np.testing.assert_allclose(space @ gram @ space.T, np.eye(len(space)), atol=1e-9)
    readings = np.random.default_rng(1).normal(size=(6, 5))
    expected = saddle_point(functionals, gram, space, offset, readings)
    np.testing.assert_allclose(recovery.predict(readings), expected, atol=1e-8)
    root = linalg.cholesky(gram)
    lifting = root @ (functionals.T @ recovery.affine_map()[0]).T @ linalg.inv(root)
    assert mu == pytest.approx(np.linalg.norm(lifting, 2))


@pytest.mark.parametrize("method", AFFINE)
@pytest.mark.parametrize("rank", [None, 2])
def test_recovered_fields_give_the_readings_back(case, rod, method, rank):
    """P_W A(w) = w, also for readings that the low-rank snapshots of the rod never gave."""
    functionals = np.vstack([case[1], np.eye(59)[::9]])
    recovery = cr.fit(rod.snapshots(80), functionals, case[2], method, rank=rank)
    readings = np.random.default_rng(2).normal(size=(5, len(functionals)))
    np.testing.assert_allclose(recovery.predict(readings) @ functionals.T, readings, atol=1e-7)


def test_on_an_ellipsoid_worst_case_and_mean_square_agree():
    angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    shape = np.array([[2.0, 1.0, 0.5], [-0.5, 1.0, 1.5]])
    snapshots = np.column_stack([np.cos(angles), np.sin(angles)]) @ shape + [1, 2, 3]
    worst, mean = (cr.fit(snapshots, [0], method=name) for name in ("worst-case", "mean-square"))
    unseen = linalg.null_space(shape[:, :1].T)[:, 0]
    assert worst.certificate.upper == pytest.approx(np.linalg.norm(unseen @ shape), rel=1e-4)
    for ours, theirs in zip(worst.affine_map(), mean.affine_map(), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=0.02)


@pytest.mark.parametrize("basis", ["pod", "greedy"])
def test_truncation_costs_at_most_its_epsilon_and_the_bounds_include_it(case, basis):
    whole = cr.fit(*case, "worst-case").certificate
    recovery = cr.fit(*case, "worst-case", rank=4, basis=basis)
    cut, epsilon = recovery.certificate, recovery.summary()["truncation_error"]
    assert cut.upper == pytest.approx(recovery.evaluate(case[0]).max_error, rel=1e-10)
    assert cut.lower <= whole.lower < cut.upper <= whole.upper + epsilon
    assert 0 < epsilon <= 2 * recovery.basis_decay(basis)[4]


def test_max_gain(case):
    free = cr.fit(*case, "worst-case")
    bound = free.sensitivity.gain / 2
    tamed = cr.fit(*case, "worst-case", max_gain=bound, rank=6, tol=1e-4)
    assert np.linalg.norm(tamed.affine_map()[0] @ linalg.cholesky(case[2]).T, 2) <= bound * (
        1 + 1e-9
    )
    assert tamed.certificate.lower > free.certificate.upper
