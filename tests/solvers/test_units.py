"""Constraints and penalties in any units, against plain CVXPY in units where all is of size 1."""

from functools import cache
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxrecover as cr
from cvxrecover.solvers.constrained import solve as constrained

pytestmark = pytest.mark.filterwarnings("error::cvxrecover.RecoveryWarning")

RNG = np.random.default_rng(0)
READINGS = RNG.normal(size=(30, 3)) + 0.5
TARGETS = np.tanh(READINGS @ RNG.normal(size=(3, 3))) + 0.3
MIXED = np.array([1e-9, 1.0, 1e9])
UNITS = [(1e9, 1e-9), (1e-9, 1e9), (MIXED, 1e-6)]


def split_in_signs(m, b, s, t):
    plus = cp.Variable(m.shape, nonneg=True)
    minus = cp.Variable(m.shape, nonneg=True)
    return [m == plus - minus, cp.sum(plus + minus) <= s]


def idle_slack(m, b, s, t):
    slack = cp.Variable()
    return [m >= slack, slack >= 0]


def nuclear_norm(m, b, s, t):
    left = cp.Variable((3, 3), symmetric=True)
    right = cp.Variable((3, 3), symmetric=True)
    return [cp.bmat([[left, m], [m.T, right]]) >> 0, cp.trace(left) + cp.trace(right) <= s]


def squares_of_a_copy(m, b, s, t):
    copy = cp.Variable(m.shape)
    return [copy == m, cp.sum_squares(copy) <= 0.1 * s**2]


# Functions of the matrix and the offset, and of the units s and t in which those two come.
CONSTRAINTS = {
    "sign": lambda m, b, s, t: [m >= 0],
    "equality": lambda m, b, s, t: [cp.sum(m, axis=0) == s, m[0, 1] == 0],
    "box": lambda m, b, s, t: [cp.abs(m) <= 0.1 * s],
    "loose": lambda m, b, s, t: [m >= 0, m <= 1e12 * s, cp.norm1(m) <= 1e12 * s],
    "norm": lambda m, b, s, t: [cp.norm(m, "fro") <= 0.3 * s],
    "3-norm": lambda m, b, s, t: [cp.pnorm(m[:, 0], 3) <= 0.1 * s, cp.norm1(m) <= s],
    "squares": lambda m, b, s, t: [cp.sum_squares(m) <= 0.1 * s**2],
    "cubes": lambda m, b, s, t: [cp.sum(cp.abs(m) ** 3) <= 0.02 * s**3],
    "logarithm": lambda m, b, s, t: [cp.sum(cp.log(m)) >= 9 * np.log(0.1 * s)],
    "mean": lambda m, b, s, t: [cp.geo_mean(m[:, 0]) >= 0.2 * s],
    "cone": lambda m, b, s, t: [cp.SOC(m[0, 0], m[1])],
    "power cone": lambda m, b, s, t: [cp.PowCone3D(m[0], m[1], m[2] + 0.1 * s, 0.3)],
    "exponential cone": lambda m, b, s, t: [cp.ExpCone(m[0, 0], cp.Constant(s), m[1, 1])],
    "semidefinite": lambda m, b, s, t: [m + m.T >> 0.1 * s * np.eye(3)],
    "spectral": lambda m, b, s, t: [cp.sigma_max(m) <= 0.2 * s],
    "offset": lambda m, b, s, t: [b[0] == 0, b[1:] >= t],
    "idle slack": idle_slack,
    "signs": split_in_signs,
    "nuclear": nuclear_norm,
    "copy": squares_of_a_copy,
}
PENALTIES = {
    "lasso": lambda m, b, s, t: 0.3 * t / s * cp.norm1(m),
    "ridge": lambda m, b, s, t: t / s**2 * cp.sum_squares(m) + cp.sum_squares(b) / t,
    "huber": lambda m, b, s, t: t / s**2 * cp.sum(cp.huber(m, 0.1 * s)),
}


def plain(constraints=None, penalty=None, readings=READINGS, targets=TARGETS):
    matrix = cp.Variable((readings.shape[1], 3))
    offset = cp.Variable(3)
    residuals = targets - readings @ matrix - cp.vstack([offset] * len(targets))
    objective = cp.max(cp.norm(residuals, axis=1))
    if penalty is not None:
        objective += penalty(matrix, offset, 1.0, 1.0)
    own = [] if constraints is None else constraints(matrix, offset, 1.0, 1.0)
    return cp.Problem(cp.Minimize(objective), own).solve(solver="CLARABEL")


@cache
def optimum(name):
    name = "sign" if name == "loose" else name  # bounds of 1e12 mislead plain CVXPY too
    return plain(CONSTRAINTS.get(name), PENALTIES.get(name))


def in_units(function, reading, target):
    """With a unit for each sensor, the user has to bring the matrix's rows to a common one."""
    if np.ndim(reading):
        return lambda m, b: function(np.diag(reading) @ m, b, target, target)
    return lambda m, b: function(m, b, target / reading, target)


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints_give_the_same_optimum_in_any_units(name, solver):
    assert optimum(name) > 1.001 * optimum(None)
    for reading, target in UNITS:
        own = in_units(CONSTRAINTS[name], reading, target)
        found = cr.solve_minimax(READINGS * reading, TARGETS * target, solver, constraints=own)
        assert found.converged
        assert found.upper / target == pytest.approx(optimum(name), rel=1e-5)


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
@pytest.mark.parametrize("name", PENALTIES)
def test_penalties_give_the_same_optimum_in_any_units(name, solver):
    for reading, target in UNITS:
        own = in_units(PENALTIES[name], reading, target)
        found = cr.solve_minimax(READINGS * reading, TARGETS * target, solver, penalty=own)
        total = found.upper + own(cp.Constant(found.matrix), cp.Constant(found.offset)).value
        assert found.converged
        assert total / target == pytest.approx(optimum(name), rel=1e-5)


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
@pytest.mark.parametrize(("reading", "target"), UNITS[:2])
def test_max_gain_in_any_units(reading, target, solver):
    gain = 0.2 * target / reading
    found = cr.solve_minimax(READINGS * reading, TARGETS * target, solver, max_gain=gain)
    assert found.upper / target == pytest.approx(optimum("spectral"), rel=1e-5)


@pytest.mark.parametrize(
    ("name", "solver"),
    [("max_gain", "auto"), *product(["box", "squares", "lasso", "ridge"], ["clarabel", "scs"])],
)
def test_one_bound_on_sensors_of_different_units(name, solver):
    """The first sensor would need entries of 1e9, and is useless. The last costs nothing."""
    function = (CONSTRAINTS | PENALTIES).get(name, CONSTRAINTS["spectral"])
    kind = "penalty" if name in PENALTIES else "constraints"
    expected = plain(**{kind: lambda m, *rest: function(m[:1], *rest)}, readings=READINGS[:, 1:])
    options = {"max_gain": 0.2} if name == "max_gain" else {kind: in_units(function, 1.0, 1.0)}
    found = cr.solve_minimax(READINGS * MIXED, TARGETS, solver, **options)
    total = found.upper
    if name in PENALTIES:
        total += function(cp.Constant(found.matrix), cp.Constant(found.offset), 1, 1).value
    assert found.converged
    assert total == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_large_offsets(solver):
    found = cr.solve_minimax(
        READINGS + 1e8, TARGETS - 1e8, solver, constraints=lambda m, b: [m >= 0]
    )
    assert found.upper == pytest.approx(optimum("sign"), rel=1e-5)

    # With readings near 1e7, an offset of size 1 means that each column of the matrix sums to 1.
    expected = plain(lambda m, b, s, t: [cp.sum(m, axis=0) == 1])
    differences = READINGS[:, 1:] - READINGS[:, :1]
    assert expected == pytest.approx(plain(None, None, differences, TARGETS - READINGS[:, :1]))
    for own in (lambda m, b: [b == 0], lambda m, b: [cp.sum_squares(b) <= 1]):
        found = cr.solve_minimax(READINGS + 1e7, TARGETS + 1e7, solver, constraints=own)
        assert found.upper == pytest.approx(expected, rel=1e-5)
        assert own(found.matrix, cp.Constant(found.offset))[0].violation().max() < 1e-5


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_a_constraint_may_force_a_map_far_larger_than_the_data_asks(solver):
    own = CONSTRAINTS["equality"]
    found = cr.solve_minimax(READINGS, TARGETS * 1e-11, solver, constraints=in_units(own, 1, 1))
    assert found.upper == pytest.approx(plain(own, targets=0 * TARGETS), rel=1e-5)


@pytest.mark.parametrize("name", ["sign", "squares", "ridge"])
def test_nearly_dependent_readings(name):
    centres = np.random.default_rng(0).uniform(size=(40, 1))
    states = np.exp(-((np.linspace(0, 1, 13) - centres) ** 2))
    readings = np.column_stack([states[:, :10], np.zeros(40)])
    targets = states[:, 10:] + 0.01 * np.sin(100 * centres)
    kind = "penalty" if name in PENALTIES else "constraints"
    function = (CONSTRAINTS | PENALTIES)[name]
    own = in_units(function, 1e7, 1e-8)
    found = cr.solve_minimax(readings * 1e7, targets * 1e-8, **{kind: own})
    total = found.upper
    if name in PENALTIES:
        total += own(cp.Constant(found.matrix), cp.Constant(found.offset)).value
    expected = plain(**{kind: function}, readings=readings, targets=targets)
    assert total / 1e-8 == pytest.approx(expected, rel=1e-5)


def test_constant_targets():
    readings = np.random.default_rng(0).normal(size=(100, 2))
    found = cr.solve_minimax(readings, np.ones((100, 2)), constraints=lambda m, b: [m >= 0])
    assert found.converged and found.upper < 1e-7


def test_a_users_variables_and_duals_come_back_in_their_units():
    results = []
    for unit in (1.0, 1e-9):
        level = cp.Variable()
        limit = level <= 0.1 * unit
        cr.solve_minimax(
            READINGS / unit, TARGETS, constraints=lambda m, b, v=level, c=limit: [cp.abs(m) <= v, c]
        )
        results.append([level.value / unit, limit.dual_value * unit])
    assert results[0][0] == pytest.approx(0.1, rel=1e-5)
    assert results[1] == pytest.approx(results[0], rel=1e-4)


@pytest.mark.parametrize("name", ["sign", "equality", "norm", "cone", "semidefinite", "power cone"])
def test_a_lost_constraint_is_reported(monkeypatch, name):
    run = constrained.run_scaled
    monkeypatch.setattr(constrained, "run_scaled", lambda *given: run(*given[:-1], known=()))
    own = in_units(CONSTRAINTS[name], 1e9, 1e-9)
    with pytest.warns(cr.RecoveryWarning, match="breaks your constraint"):
        found = cr.solve_minimax(READINGS * 1e9, TARGETS * 1e-9, "scs", constraints=own)
    assert not found.converged and "breaks your constraint" in found.note


def test_a_bound_that_cannot_be_resolved_is_reported():
    with pytest.warns(cr.RecoveryWarning, match="did not converge"):
        found = cr.solve_minimax(
            READINGS * MIXED, TARGETS, constraints=in_units(split_in_signs, 1, 1)
        )
    assert not found.converged


def test_a_problem_built_on_the_program_is_scaled_and_checked():
    program = cr.cone_program(READINGS * 1e9, TARGETS * 1e-9)
    program.problem.solve(solver="CLARABEL")
    assert program.solution().converged

    constraints = [*program.problem.constraints, program.matrix >= 0]
    problem = cp.Problem(program.problem.objective, constraints)
    problem.solve(solver="SCS")
    with pytest.warns(cr.RecoveryWarning, match="not checked"):
        assert not program.solution().converged
    with pytest.warns(cr.RecoveryWarning, match="breaks your constraint 0"):
        assert not program.solution(problem).converged
    for objective in (program.problem.objective, cp.Minimize(program.error)):
        found = program.solve(cp.Problem(objective, constraints))
        assert found.upper / 1e-9 == pytest.approx(optimum("sign"), rel=1e-5)


@pytest.mark.parametrize("addition", [{"max_gain": 0.2}, {"constraints": lambda m, b: [m >= 0]}])
def test_a_start_that_is_not_used_is_warned_of(addition):
    start = cr.solve_minimax(READINGS, TARGETS)
    with pytest.warns(cr.RecoveryWarning, match="`start` has no effect"):
        cr.solve_minimax(READINGS, TARGETS, start=start, **addition)
