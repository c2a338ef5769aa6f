"""Users' constraints and penalties, noise and model error, each against plain CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

import cvxrecover as cr
from cvxrecover.solvers.perturbation import worst_noise


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    readings = rng.normal(size=(120, 3)) * [1, 0.1, 5] + 2
    return readings, np.tanh(readings @ rng.normal(size=(3, 4)))


def plain(readings, targets, constraints=lambda m, b: [], penalty=lambda m, b: 0):
    matrix = cp.Variable((readings.shape[1], targets.shape[1]))
    offset = cp.Variable(targets.shape[1])
    errors = [cp.norm(u - w @ matrix - offset) for w, u in zip(readings, targets, strict=True)]
    objective = cp.Minimize(cp.max(cp.hstack(errors)) + penalty(matrix, offset))
    return cp.Problem(objective, constraints(matrix, offset)).solve(solver="CLARABEL")


def test_constraints(data):
    def own(matrix, offset):
        return [matrix >= 0, offset == 0]

    solution = cr.solve_minimax(*data, constraints=own)
    assert solution.upper == pytest.approx(plain(*data, own), rel=1e-6)
    assert solution.matrix.min() > -1e-7 and abs(solution.offset).max() < 1e-7
    assert solution.lower <= plain(*data)
    assert "no lower bound" in solution.note


def test_penalty(data):
    def sparse_rows(matrix, offset):
        return 0.3 * cp.sum(cp.norm(matrix, axis=1))

    solution = cr.solve_minimax(*data, penalty=sparse_rows)
    total = solution.upper + 0.3 * np.linalg.norm(solution.matrix, axis=1).sum()
    assert total == pytest.approx(plain(*data, penalty=sparse_rows), rel=1e-6)


@pytest.mark.parametrize("solver", ["auto", "scs"])
@pytest.mark.parametrize("duplicate", [False, True])
def test_bound_on_the_gain_keeps_a_tight_certificate(data, solver, duplicate):
    readings, targets = data
    readings = np.column_stack([readings, readings[:, 0]]) if duplicate else readings
    solution = cr.solve_minimax(readings, targets, solver, max_gain=0.1)
    optimum = plain(readings, targets, lambda matrix, offset: [cp.sigma_max(matrix) <= 0.1])
    assert optimum > 1.01 * plain(readings, targets)
    assert np.linalg.norm(solution.matrix, 2) <= 0.1 * (1 + 1e-12)
    assert solution.lower * (1 - 1e-7) <= optimum <= solution.upper * (1 + 1e-7)
    assert solution.gap <= 1e-6


def test_the_program_can_be_taken_and_extended(data):
    program = cr.cone_program(*data)
    program.problem.solve(solver="CLARABEL")
    assert program.solution().gap < 1e-6
    assert program.error.value == pytest.approx(plain(*data), rel=1e-6)
    cp.Problem(
        program.problem.objective, [*program.problem.constraints, program.matrix[0] == 0]
    ).solve()
    assert program.solution().upper == pytest.approx(plain(data[0][:, 1:], data[1]), rel=1e-5)


@pytest.mark.parametrize(
    ("addition", "cause"),
    [
        ({"constraints": lambda m, b: [b >= 1, b <= 0]}, "infeasible"),
        ({"penalty": lambda m, b: -cp.norm(b)}, "not convex"),
        ({"constraints": lambda m, b: [True]}, "must return"),
        ({"constraints": []}, "function"),
    ],
)
def test_bad_additions(data, addition, cause):
    with pytest.raises(cr.InputError, match=cause):
        cr.solve_minimax(*data, **addition)


def robust_sdp(snapshots, functionals, noise, model_error=0.0):
    """By the S-lemma, `|r - η G| ≤ t` for all `|η| ≤ 1` is one matrix inequality."""
    count, size = functionals.shape
    k = len(noise)
    matrix = cp.Variable((count, size))
    offset = cp.Variable((1, size))
    level = cp.Variable()
    response = noise @ matrix
    constraints = []
    for u in snapshots:
        multiplier = cp.Variable()
        residual = u[None] - (functionals @ u)[None] @ matrix - offset
        block = [
            [(level - multiplier) * np.eye(1), np.zeros((1, k)), residual],
            [np.zeros((k, 1)), multiplier * np.eye(k), response],
            [residual.T, response.T, level * np.eye(size)],
        ]
        constraints.append(cp.bmat(block) >> 0)
    misfit = cp.sigma_max(np.eye(size) - functionals.T @ matrix)
    return cp.Problem(cp.Minimize(level + model_error * misfit), constraints).solve(
        solver="CLARABEL"
    )


@pytest.mark.parametrize(
    ("seed", "noise", "model_error"),
    [
        (0, 0.05, 0),
        (1, 1.0, 0),
        (2, [0.3, 0, 0.01], 0),
        (3, [[0.04, 0.03, 0], [0.03, 0.04, 0], [0, 0, 0.01]], 0),
        (4, 0.1, 0.2),
        (5, 0, 0.3),
    ],
)
def test_robust_optimum_matches_the_sdp(seed, noise, model_error):
    rng = np.random.default_rng(seed)
    snapshots = np.tanh(rng.normal(size=(25, 2)) @ rng.normal(size=(2, 6)))
    functionals = rng.normal(size=(3, 6))
    root = (
        np.linalg.cholesky(noise).T if np.ndim(noise) == 2 else np.diag(np.broadcast_to(noise, 3))
    )
    recovery = cr.fit(
        snapshots, functionals, method="worst-case", noise=noise, model_error=model_error
    )
    optimum = robust_sdp(snapshots, functionals, np.sqrt(3) * root, model_error)
    proof = recovery.certificate
    assert proof.lower * (1 - 1e-6) <= optimum <= proof.upper * (1 + 1e-6)
    assert proof.upper == pytest.approx(optimum, rel=1e-3)

    # Climb on the spheres of noises and model errors, from random starts, through `predict` alone.
    states = np.repeat(snapshots, 20, axis=0)
    eta = rng.normal(size=(len(states), 3))
    bias = rng.normal(size=states.shape)
    matrix = recovery.affine_map()[0]
    for _ in range(100):
        eta, bias = (v / (np.linalg.norm(v, axis=1, keepdims=True) + 1e-300) for v in (eta, bias))
        truth = states + model_error * bias
        errors = recovery.predict(truth @ functionals.T + np.sqrt(3) * eta @ root) - truth
        assert np.linalg.norm(errors, axis=1).max() <= proof.upper * (1 + 1e-12)
        eta = errors @ (root @ matrix).T
        bias = errors @ (functionals.T @ matrix - np.eye(6)).T
    if not model_error:
        assert np.linalg.norm(errors, axis=1).max() == pytest.approx(proof.upper, rel=1e-4)


def test_the_papers_ball_is_noise_of_the_representers_covariance():
    rng = np.random.default_rng(6)
    snapshots = np.sin(rng.normal(size=(20, 2)) @ rng.normal(size=(2, 5)))
    functionals = rng.normal(size=(2, 5))
    in_w = np.linalg.qr(functionals.T)[0].T
    proof = cr.fit(snapshots, functionals, method="worst-case", noise_ball=0.2).certificate
    assert proof.upper == pytest.approx(
        robust_sdp(snapshots, functionals, 0.2 * in_w @ functionals.T), rel=1e-3
    )


def test_worst_noise_in_the_hard_case():
    """A residual orthogonal to the response's strongest direction: `max (1 - x)² + 4 (1 - x²)`."""
    found = worst_noise(np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([2.0, 1.0]))
    np.testing.assert_allclose(found.squared_errors, [16 / 3, 4], rtol=1e-10)


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_an_unbounded_penalty_is_the_users_mistake(data, solver):
    with pytest.raises(cr.InputError, match="unbounded"):
        cr.solve_minimax(*data, solver, penalty=lambda matrix, offset: -100 * cp.sum(offset))


@pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")
def test_a_round_that_is_cut_off_does_not_spoil_the_bounded_map(data):
    whole = cr.solve_minimax(*data, "clarabel", max_gain=0.05)
    first = whole.history[0]
    assert first.iterations < whole.iterations
    cut = cr.solve_minimax(*data, "clarabel", max_gain=0.05, max_iter=first.iterations + 1)
    assert cut.upper <= first.upper * (1 + 1e-9)
    assert np.linalg.norm(cut.matrix, 2) <= 0.05 * (1 + 1e-9)


def test_a_map_found_without_the_cones_is_still_certified(data):
    readings, targets = data
    program = cr.cone_program(readings, targets)
    misfit = targets - readings @ program.matrix - cp.vstack([program.offset] * len(targets))
    cp.Problem(cp.Minimize(cp.sum_squares(misfit))).solve(solver="CLARABEL")
    solution = program.solution()
    errors = np.linalg.norm(misfit.value, axis=1)
    assert solution.upper == pytest.approx(errors.max())
    assert solution.lower == pytest.approx(np.sqrt(np.mean(errors**2)))


def test_model_error_counts_where_no_sensor_and_no_snapshot_reaches():
    snapshots = np.pad(np.random.default_rng(0).normal(size=(20, 2)), ((0, 0), (0, 3)))
    proof = cr.fit(snapshots, [0, 1], method="worst-case", model_error=0.3).certificate
    assert proof.upper == pytest.approx(0.3, rel=1e-3)
