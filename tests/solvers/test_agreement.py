"""One suite of problems for all solvers, judged from the data and against each other."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cvxrecover as cr

SOLVERS = ["clarabel", "scs", "chambolle-pock", "newton"]
TOL = 1e-6
pytestmark = pytest.mark.filterwarnings("error::cvxrecover.RecoveryWarning")


def curved(rng, count, width, columns):
    readings = rng.normal(size=(count, width))
    targets = np.tanh(readings @ rng.normal(size=(width, columns)))
    return readings, targets + 0.1 * rng.normal(size=(count, columns))


def rank_deficient(rng):
    readings, targets = curved(rng, 80, 3, 4)
    extra = [readings[:, 0], readings[:, 1] - 2 * readings[:, 2], np.full(80, 0.1), np.zeros(80)]
    return np.column_stack([readings, *extra]), targets


def ties(rng):
    readings, targets = curved(rng, 15, 2, 3)
    return np.tile(readings, (6, 1)), np.tile(targets, (6, 1))


def lattice(rng):
    return rng.integers(0, 2, (90, 3)), rng.integers(-1, 2, (90, 2))


def all_active(rng):
    readings = rng.normal(size=(40, 3))
    directions = rng.normal(size=(40, 5))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # One pair of opposite points counts twice, or least squares would be optimal already.
    readings = np.vstack([readings, readings, readings[:7]])
    return readings, np.vstack([directions, -directions, directions[:7]]) + readings[:, :1]


def outlier(rng):
    readings, targets = curved(rng, 120, 4, 3)
    targets[17] += 1e8
    return readings, targets


def outlying_reading(rng):
    readings, targets = curved(rng, 120, 4, 3)
    readings[17] *= 1e6
    return readings, targets


def column_scales(rng):
    readings, targets = curved(rng, 100, 5, 5)
    return readings * np.logspace(-8, 8, 5), targets * np.logspace(8, -8, 5)


def rare_reading(rng):
    readings, targets = curved(rng, 300, 3, 3)
    readings[3:, 0] = 0
    return readings, targets


SHAPES = {
    "m = 1": lambda rng: curved(rng, 60, 1, 4),
    "N = 1": lambda rng: curved(rng, 200, 5, 1),
    "N far above J": lambda rng: curved(rng, 20, 3, 400),
    "J = m + 2": lambda rng: curved(rng, 8, 6, 3),
    "many rows": lambda rng: curved(rng, 5000, 4, 6),
    "tiny": lambda rng: [1e-9 * part for part in curved(rng, 60, 3, 3)],
    "huge mean": lambda rng: [1e6 + part for part in curved(rng, 60, 3, 3)],
    **{
        make.__name__: make
        for make in (
            rank_deficient,
            ties,
            lattice,
            all_active,
            outlier,
            outlying_reading,
            column_scales,
            rare_reading,
        )
    },
}


def weighted_least_squares(readings, targets, weights):
    deviations = readings.std(axis=0)
    varying = deviations > 1e-12 * abs(readings).max(axis=0)
    scaled = (readings - readings.mean(axis=0))[:, varying] / deviations[varying]
    design = np.sqrt(weights)[:, None] * np.column_stack([np.ones(len(scaled)), scaled])
    goal = np.sqrt(weights)[:, None] * (targets - targets.mean(axis=0))
    return np.linalg.norm(goal - design @ np.linalg.lstsq(design, goal, rcond=1e-13)[0])


def check_all(readings, targets):
    solutions = [cr.solve_minimax(readings, targets, name, TOL) for name in SOLVERS]
    for solution in solutions:
        errors = np.linalg.norm(targets - readings @ solution.matrix - solution.offset, axis=1)
        assert solution.upper == pytest.approx(errors.max(), rel=1e-7)
        assert solution.weights.min() >= 0
        assert solution.weights.sum() == pytest.approx(1)
        proved = weighted_least_squares(readings, targets, solution.weights)
        assert solution.lower <= proved * (1 + 1e-8)
        assert solution.gap == pytest.approx(1 - solution.lower / solution.upper, abs=1e-12)
        assert solution.gap <= TOL
    assert max(s.lower for s in solutions) <= min(s.upper for s in solutions) * (1 + 1e-9)
    return solutions


@pytest.mark.parametrize("shape", SHAPES)
def test_hard_shapes(shape):
    check_all(*SHAPES[shape](np.random.default_rng(0)))


@given(
    seed=st.integers(0, 2**32 - 1),
    width=st.integers(1, 6),
    columns=st.integers(1, 12),
    spare=st.integers(2, 120),
    decades=st.integers(0, 8),
    heavy=st.booleans(),
)
def test_random_problems(seed, width, columns, spare, decades, heavy):
    rng = np.random.default_rng(seed)
    readings, targets = curved(rng, width + spare, width, columns)
    if heavy:
        targets += rng.standard_cauchy(targets.shape)
    readings *= 10.0 ** rng.uniform(-decades, decades, width)
    check_all(readings, targets * 10.0 ** rng.uniform(-decades, decades, columns))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("count", [1, 3, 50])
def test_exact_fits(solver, count):
    rng = np.random.default_rng(1)
    readings = rng.normal(size=(count, 4))
    targets = readings @ rng.normal(size=(4, 3)) + 5
    solution = cr.solve_minimax(readings, targets, solver)
    assert (solution.lower, solution.gap, solution.converged) == (0, 0, True)
    assert solution.upper < 1e-13
    np.testing.assert_allclose(readings @ solution.matrix + solution.offset, targets)


def test_points_on_a_sphere_have_its_radius():
    for solution in check_all(*all_active(np.random.default_rng(2))):
        assert solution.upper == pytest.approx(1, rel=2 * TOL)


def test_smallest_enclosing_ball():
    """Readings that say nothing leave the centre of the ball: here a triangle's circumcircle."""
    rng = np.random.default_rng(3)
    corners = np.array([[0, 0], [4, 0], [1, 3]])
    points = np.vstack([corners, rng.dirichlet([5, 1, 1], 100) @ corners])
    for solution in check_all(np.ones((103, 1)), points):
        assert solution.upper == pytest.approx(np.sqrt(5), rel=2 * TOL)
        np.testing.assert_allclose(solution.offset + solution.matrix[0], [2, 1], atol=1e-3)


def test_best_line_through_a_parabola():
    """Chebyshev: on [-1, 1] the best line for x² is the constant 1/2."""
    x = np.linspace(-1, 1, 401)[:, None]
    for solution in check_all(x, x**2):
        assert solution.upper == pytest.approx(0.5, rel=2 * TOL)


@pytest.mark.parametrize("m", [10, 40, 50])
@pytest.mark.parametrize(("solver", "tol"), [("newton", 1e-9), ("chambolle-pock", 1e-6)])
def test_known_optima(shared, m, solver, tol):
    data = np.load(shared / f"data/checkerboard/minimax_m{m}.npz")
    solution = cr.solve_minimax(data["readings"], data["targets"], solver, tol)
    assert solution.lower * (1 - 1e-10) <= data["optimum"] <= solution.upper * (1 + 1e-10)
    assert solution.gap <= tol
    assert solution.iterations <= 2000
