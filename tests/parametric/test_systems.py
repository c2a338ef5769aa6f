import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import cvxrecover as cr

SENSORS = [14, 44]


@pytest.fixture(scope="module")
def grid(rod):
    """The rod solved densely on 21³ parameters."""
    points = np.array(list(itertools.product(np.linspace(-1, 1, 21), repeat=3)))
    operators = [operator.toarray() for operator in rod.system.operators]
    matrices = np.tensordot(np.exp(points), operators, 1)
    return np.linalg.solve(matrices, rod.system.rhs[:, None])[..., 0]


def convection(rhs_kind):
    """An unsymmetric system whose solution has its largest errors inside the box."""
    size = 80
    x, h = np.arange(1, size + 1) / (size + 1), 1 / (size + 1)
    diffusion = sparse.diags_array([-1, 2, -1.0], offsets=[-1, 0, 1], shape=(size, size)) / h**2
    transport = sparse.diags_array([-1, 1.0], offsets=[-1, 1], shape=(size, size)) / (2 * h)
    rhs = {
        "fixed": {"rhs": np.ones(size), "offset": 5 + x},
        "terms": {"rhs": np.array([x, 1 - x]), "rhs_coefficients": lambda y: [1, np.sin(3 * y[2])]},
        "function": {"rhs": lambda y: np.exp(-(((x - y[2]) / 0.2) ** 2))},
    }[rhs_kind]
    bounds = [[0.1, -2, 0], [1, 2, 1]]
    return cr.ParametricSystem(
        [diffusion, transport], coefficients=lambda y: y[:2], bounds=bounds, **rhs
    )


def test_a_dense_grid_confirms_the_search(rod, grid):
    recovery = cr.fit(rod.system, SENSORS, rod.product, "worst-case", tol=1e-3)
    proof, on_grid = (
        recovery.certificate,
        cr.fit(grid, SENSORS, rod.product, "worst-case").certificate,
    )
    assert recovery.evaluate(grid).max_error <= proof.upper * (1 + 1e-6)
    assert on_grid.lower <= proof.upper and proof.lower <= on_grid.upper * 1.005
    assert proof.gap <= 1e-3
    worst = rod.system.solve(recovery.details["worst_parameters"])
    assert recovery.evaluate(worst).max_error == pytest.approx(recovery.details["confirmed_error"])
    assert recovery.details["confirmed_error"] == pytest.approx(proof.upper)
    assert "no proof" in " ".join(str(recovery).split())


def test_the_search_with_noise(rod, grid):
    recovery = cr.fit(rod.system, SENSORS, rod.product, noise=0.003)
    on_grid = cr.fit(grid, SENSORS, rod.product, "worst-case", noise=0.003).certificate
    assert on_grid.lower <= recovery.certificate.upper <= 1.02 * on_grid.upper
    for signs in itertools.product([-1, 1], repeat=2):
        shaken = recovery.evaluate(grid, grid[:, SENSORS] + 0.003 * np.array(signs))
        assert shaken.max_error <= recovery.certificate.upper


def test_an_audit_finds_what_random_snapshots_miss(rod, grid):
    recovery = cr.fit(rod.snapshots(100), SENSORS, rod.product, "worst-case")
    on_grid, found = recovery.evaluate(grid).max_error, recovery.audit(rod.system)
    assert 1.2 * recovery.certificate.upper < on_grid <= found.error * (1 + 1e-9) <= 1.01 * on_grid
    assert recovery.evaluate(rod.system.solve(found.parameters)).max_error == pytest.approx(
        found.error
    )
    blind = recovery.audit(rod.system, budget=150)
    assert blind.tried <= 150 and 0.98 * on_grid <= blind.error <= found.error * (1 + 1e-9)


@pytest.mark.parametrize("rhs_kind", ["fixed", "terms", "function"])
def test_unsymmetric_systems_and_parametric_loads(rhs_kind):
    system = convection(rhs_kind)
    recovery = cr.fit(system, [15, 40, 65], method="worst-case")
    points = np.random.default_rng(0).uniform(*system.bounds, (300, 3))
    truth = [np.linalg.solve(system.matrix(y).toarray(), system.load(y)) for y in points]
    truth = np.array(truth) + (0 if system.offset is None else system.offset)
    assert recovery.evaluate(truth).max_error <= recovery.certificate.upper
    assert recovery.details["reduced_error"] < 1e-3 * recovery.certificate.upper
    assert recovery.details["confirmed_error"] == pytest.approx(
        recovery.certificate.upper, rel=1e-3
    )


def test_a_black_box_is_searched_within_its_budget(rod, grid):
    calls = []

    def solve(y):
        calls.append(y)
        if len(calls) == 5:
            raise cr.SolverError("diverged")
        return rod.system.solve(y)

    problem = SimpleNamespace(solve=solve, bounds=rod.system.bounds)
    with pytest.warns(cr.RecoveryWarning, match="1 solves failed"):
        recovery = cr.fit(problem, SENSORS, rod.product, budget=200)
    best = cr.fit(grid, SENSORS, rod.product, "worst-case").certificate.upper
    random = cr.fit(rod.snapshots(200), SENSORS, rod.product, "worst-case")
    assert len(calls) <= 200
    assert recovery.evaluate(grid).max_error < 1.1 * best < random.evaluate(grid).max_error
    assert "split-conformal" in recovery.held_out_errors.kind


@pytest.mark.filterwarnings("error")
def test_inversion_recovers_parameters_and_field_even_with_a_gap(rod):
    sensors = [6, 15, 25, 33, 45, 53]
    recovery = cr.fit(rod.system, sensors, rod.product, "inversion")
    truth = np.vstack([np.random.default_rng(0).uniform(-1, 1, (10, 3)), [1, -1, 1]])
    fields = np.array([rod.system.solve(y) for y in truth])
    readings = fields[:, sensors]
    readings[0, 2] = np.nan
    np.testing.assert_allclose(recovery.parameters(readings), truth, atol=1e-6)
    np.testing.assert_allclose(recovery.predict(readings), fields, atol=1e-7)
    with pytest.warns(cr.RecoveryWarning, match="did not converge"):
        recovery.predict(rod.system.solve([2.5, 0, 0])[sensors])


@pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")
def test_inversions_uncertainty_matches_its_scatter(rod):
    sensors, truth = np.arange(3, 59, 4), np.array([0.2, -0.3, 0.1])
    recovery = cr.fit(rod.system, sensors, method="inversion", noise=1e-3)
    readings = rod.system.solve(truth)[sensors] + 1e-3 * np.random.default_rng(0).normal(
        size=(200, 14)
    )
    found, deviations = recovery.parameters(readings, return_std=True)
    np.testing.assert_allclose(
        np.sqrt(np.mean((found - truth) ** 2, axis=0)), deviations.mean(axis=0), rtol=0.15
    )


def test_unidentifiable_parameters_are_named():
    with pytest.warns(cr.RecoveryWarning, match=r"the parameter y2 cannot be identified"):
        recovery = cr.fit(convection("fixed"), [10, 30, 50, 70], method="inversion")
    with pytest.warns(cr.RecoveryWarning, match="unidentified"):
        found = recovery.parameters(convection("fixed").solve([0.5, 1, 0.9])[[10, 30, 50, 70]])
    np.testing.assert_allclose(found, [0.5, 1, 0.5], atol=1e-4)


@pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")
@pytest.mark.parametrize("kind", ["rod", "fixed", "terms", "function"])
def test_a_saved_inversion_needs_only_functions_that_are_not_affine(rod, tmp_path, kind):
    system, sensors = rod.system if kind == "rod" else convection(kind), [5, 15, 25, 35, 45, 55]
    needed = {
        "rod": {"coefficients": np.exp},
        "fixed": {},
        "terms": {"rhs": system.rhs_coefficients},
        "function": {"rhs": system.rhs},
    }[kind]
    cr.fit(system, sensors, method="inversion").save(tmp_path / "model.npz")
    field = system.solve([0.5, 0.4, 0.3])
    for name in needed:
        with pytest.raises(cr.InputError, match=f"{name}=that_function"):
            cr.load(tmp_path / "model.npz").predict(field[sensors])
    np.testing.assert_allclose(
        cr.load(tmp_path / "model.npz", **needed).predict(field[sensors]), field, atol=1e-5
    )


def test_a_saved_search_copes_with_a_gap(rod, grid, tmp_path):
    cr.fit(rod.system, [14, 30, 44], rod.product).save(tmp_path / "model.npz")
    fewer, readings = cr.fit(rod.system, SENSORS, rod.product), grid[:, [14, 30, 44]]
    readings[:, 1] = np.nan
    for functions in ({"coefficients": np.exp}, {}):
        errors = cr.load(tmp_path / "model.npz", **functions).evaluate(grid, readings)
        assert errors.max_error == pytest.approx(fewer.certificate.upper, rel=0.03)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"operators": [np.eye(3), np.eye(4)]}, "one shape"),
        ({"rhs": np.ones(4)}, "rhs has shape"),
        ({"coefficients": lambda y: [1]}, "returns 1 numbers"),
        ({"coefficients": lambda y: [1, np.nan]}, "NaN"),
        ({"bounds": [[1], [0]]}, "above its upper end"),
        ({"bounds": [[0, 1]] * 3}, "transposed"),
        ({"coefficients": lambda y: [0, 0]}, "singular"),
    ],
)
def test_bad_systems(change, cause):
    good = {
        "operators": [np.eye(3)] * 2,
        "rhs": np.ones(3),
        "coefficients": lambda y: [1, y[0]],
        "bounds": [[0], [1]],
    }
    with pytest.raises(cr.InputError, match=cause):
        cr.fit(cr.ParametricSystem(**good | change), [0])
