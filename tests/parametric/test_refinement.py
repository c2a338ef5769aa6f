"""Fits through a reduced model, checked against maps and errors from full solves alone."""

import itertools
import re
import time
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import cvxrecover as cr
from cvxrecover.methods.worst_case_search import covering
from cvxrecover.parametric.greedy import reduce_system
from cvxrecover.spaces.product import Product
from cvxrecover.training import refinement

pytestmark = pytest.mark.filterwarnings(
    "error::cvxrecover.RecoveryWarning", "ignore:.*outside the training data"
)


def solved(system, points):
    """Full solves, which share nothing with the reduced model."""
    fields = [spsolve(system.matrix(y).tocsc(), system.rhs) for y in points]
    return np.array(fields)


def on_the_boundary(system, count, seed=1):
    """Mostly extreme parameters. The 95% bound is not for these, so tests pass `level=None`."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(*system.bounds, (count, system.bounds.shape[1]))
    ends = np.where(rng.random(points.shape) < 0.5, *system.bounds)
    return np.where(rng.random(points.shape) < 0.7, ends, points)


def some_sensors(system, count):
    return np.random.default_rng(0).choice(system.size, count, replace=False)


@pytest.fixture(scope="module")
def crowded(problems):
    """More sensors than the first reduced model has vectors."""
    system = problems.diffusion(20)
    assert reduce_system(system, Product(), np.random.default_rng(0), len)[0].size < 70
    fields = solved(system, on_the_boundary(system, 200))
    return SimpleNamespace(system=system, sensors=some_sensors(system, 70), fields=fields)


@pytest.mark.parametrize(
    ("method", "noise"),
    [("mean-square", None), ("mean-square", 1e-7), ("one-space", None), ("piecewise", None)],
)
def test_many_sensors_do_as_well_as_on_full_solves(crowded, method, noise):
    weights = np.linspace(1, 9, crowded.system.size)
    options = {"regions": 2} if method == "piecewise" else {}
    recovery = cr.fit(crowded.system, crowded.sensors, weights, method, noise, **options)
    snapshots = solved(crowded.system, recovery._model.training.parameters)
    direct = cr.fit(snapshots, crowded.sensors, weights, method, noise, **options)
    errors = recovery.evaluate(crowded.fields, level=None)
    assert errors.max_error <= 1.2 * direct.evaluate(crowded.fields, level=None).max_error
    assert recovery.evaluate(snapshots, level=None).rms_error == pytest.approx(
        recovery.training_errors.rms_error, rel=0.1
    )
    trained = recovery._model
    assert trained.pointwise_projection_errors.sum() < 0.25 * trained.pointwise_bound(0.95).sum()


def test_an_audit_of_a_map_of_high_gain(crowded):
    points = np.random.default_rng(2).uniform(*crowded.system.bounds, (300, 9))
    recovery = cr.fit(solved(crowded.system, points), crowded.sensors, method="mean-square")
    found = recovery.audit(crowded.system)
    assert found.error >= (1 - 1e-3) * recovery.evaluate(crowded.fields, level=None).max_error
    field = solved(crowded.system, found.parameters[None])
    assert recovery.evaluate(field, level=None).max_error == pytest.approx(found.error, rel=1e-3)


@pytest.mark.parametrize("name", ["stokes", "mixed_poisson", "helmholtz", "convection"])
def test_the_model_of_a_system_that_is_not_definite_is_that_of_minimum_residual(problems, name):
    system = getattr(problems, name)()
    model, basis = reduce_system(system, Product(), np.random.default_rng(0), len)
    points = on_the_boundary(system, 60)
    fields = solved(system, points)
    middle = system.bounds.mean(axis=0)
    inverse = np.linalg.inv(system.matrix(middle).toarray())
    exact = [
        np.linalg.lstsq(inverse @ (system.matrix(y) @ basis.vectors.T), inverse @ system.rhs)[0]
        for y in points
    ]
    best = np.linalg.norm(fields - exact @ basis.vectors, axis=1).max()
    error = np.linalg.norm(fields - model.solve(points) @ basis.vectors, axis=1).max()
    assert error <= 3 * best + 1e-11 * abs(fields).max()
    assert error <= 1e-3 * np.linalg.norm(fields, axis=1).max()

    steps = 1e-5 * np.eye(len(middle))
    slopes = (solved(system, middle + steps) - solved(system, middle - steps)) / 2e-5
    found = model.linearise(middle)[1] @ basis.vectors
    assert np.linalg.norm(found - slopes) <= 1e-2 * np.linalg.norm(slopes)


def test_the_search_on_a_saddle_point_system(problems):
    system = problems.mixed_poisson(6)
    sensors = system.size - np.array([3, 11, 20, 26, 35])
    recovery = cr.fit(system, sensors)
    ticks = [0.2, 0.4, 1, 2.2, 5]
    grid = solved(system, np.array(list(itertools.product(ticks, repeat=4))))
    best = cr.fit(grid, sensors, method="worst-case").certificate
    assert recovery.evaluate(grid, level=None).max_error <= 1.02 * recovery.certificate.upper
    assert best.lower <= recovery.certificate.upper <= 1.1 * best.upper


def test_a_saved_inversion_of_a_saddle_point_system_keeps_its_names(problems, tmp_path):
    given = problems.mixed_poisson(6)
    names = ("clay", "sand", "silt", "rock", "unused")
    coefficients = np.pad(given.coefficients, ((0, 0), (0, 1)))
    bounds = np.column_stack([given.bounds, [0, 1]])
    system = cr.ParametricSystem(given.operators, given.rhs, coefficients, bounds, names=names)
    sensors = some_sensors(system, 20)
    with pytest.warns(cr.RecoveryWarning, match="the parameter unused cannot be identified"):
        cr.fit(system, sensors, method="inversion").save(tmp_path / "model.npz")
    loaded = cr.load(tmp_path / "model.npz")
    assert loaded.details["parameter_names"] == names
    truth = np.array([[0.5, 3, 1, 2, 0.5]])
    with pytest.warns(cr.RecoveryWarning, match=r"unidentified \(unused\)"):
        found = loaded.parameters(solved(system, truth)[:, sensors])
    np.testing.assert_allclose(found, truth, atol=1e-4)


def test_a_limit_of_size_is_warned_of_and_full_solves_raise_the_certificate(problems, monkeypatch):
    monkeypatch.setattr(refinement, "USUAL_SIZE_LIMIT", 10)
    monkeypatch.setattr(refinement, "_LARGEST_SIZE_LIMIT", 10)
    system = problems.diffusion(9)
    with pytest.warns(cr.RecoveryWarning) as caught:
        recovery = cr.fit(system, some_sensors(system, 20))
    effect = recovery.details["reduced_effect"]
    assert "limit of size" in str(caught[0].message)
    assert f"by up to {effect:.2g}" in str(caught[0].message)
    assert recovery.certificate.upper >= recovery.held_out_errors.max_error > 1e-4
    assert recovery.certificate.gap > 0.9
    with pytest.warns(cr.RecoveryWarning, match="the audit may have missed"):
        assert recovery.audit(system).error >= (1 - 1e-6) * recovery.certificate.upper

    # The search for a missing sensor sees the same poor model.
    fewer = recovery._model.with_sensors(np.arange(20) > 0)
    upper = covering(fewer.fit, fewer.held_out, fewer.settings).certificate.upper
    assert upper >= fewer.calibration.errors.max() > 1e-4


def test_held_out_solves_have_no_part_in_the_map(crowded):
    few, many = (
        cr.fit(crowded.system, crowded.sensors, method="mean-square", holdout=count)
        for count in (20, 90)
    )
    np.testing.assert_array_equal(few.affine_map()[0], many.affine_map()[0])


def test_a_held_out_solve_raises_the_certificate_of_a_black_box(rod):
    calls = []

    def solve(y):
        calls.append(y)
        return rod.system.solve(y) * (3 if len(calls) == 40 else 1)

    problem = SimpleNamespace(solve=solve, bounds=rod.system.bounds, names=["a", "b", "c"])
    with pytest.warns(cr.RecoveryWarning, match="a full solve errs by"):
        recovery = cr.fit(problem, [14, 44], budget=40)
    assert recovery.certificate.upper == pytest.approx(recovery.held_out_errors.max_error)
    np.testing.assert_array_equal(recovery.details["worst_parameters"], calls[-1])
    assert recovery.details["parameter_names"] == ("a", "b", "c")


def test_a_resonance_in_the_box_is_warned_of(problems):
    stiffness = sum(problems.stiffness_parts(5, 1))
    operators = [stiffness, -np.eye(25)]
    source = np.arange(25.0)
    system = cr.ParametricSystem(operators, source, np.eye(2), [[0], [60]], names=["k2"])
    with pytest.warns(cr.RecoveryWarning) as caught:
        cr.fit(system, [3], max_iter=4)
    place = re.search(r"the solution at k2 = (\S+) is", " ".join(str(w.message) for w in caught))
    assert abs(np.linalg.eigvalsh(stiffness.toarray()) - float(place[1])).min() < 0.01


@pytest.fixture
def clock(monkeypatch):
    """A clock on which each full solve takes one second, and nothing else takes any time."""
    clock = SimpleNamespace(now=0.0)
    solve = cr.ParametricSystem.solve

    def slow_solve(system, y):
        clock.now += 1
        return solve(system, y)

    monkeypatch.setattr(cr.ParametricSystem, "solve", slow_solve)
    monkeypatch.setattr(time, "perf_counter", lambda: clock.now)
    return clock


@pytest.mark.parametrize("method", ["mean-square", "worst-case", "inversion", "black box"])
def test_the_time_limit_counts_every_solve(problems, clock, method):
    system = problems.diffusion(20)
    sensors = some_sensors(system, 30)
    options = {"method": method}
    if method == "worst-case":
        options["max_iter"] = 2
    if method == "black box":
        system = SimpleNamespace(solve=system.solve, bounds=system.bounds)
        options = {"budget": 1000, "max_iter": 2}
    with pytest.warns(cr.RecoveryWarning) as caught:
        recovery = cr.fit(system, sensors, time_limit=90, **options)
    assert clock.now <= 1.2 * 90
    assert "time_limit=90 cut the" in str(caught[0].message)
    assert any("of 60 held-out solves" in str(warning.message) for warning in caught)
    assert recovery.error_bound(0.95) > 0
    assert recovery.held_out_errors.kind.startswith("split-conformal")
