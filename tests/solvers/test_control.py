"""Limits, history, warm starts, the choice of solver, and the paper's two iterations."""

import tracemalloc

import numpy as np
import pytest
from scipy.optimize import minimize

import cvxrecover as cr
from cvxrecover.solvers.chambolle_pock import project_epigraph
from cvxrecover.solvers.cone import solver as cone

ALL = ["clarabel", "scs", "chambolle-pock", "newton", "subgradient"]


def problem(count=300, width=4, columns=6, seed=0):
    rng = np.random.default_rng(seed)
    readings = rng.normal(size=(count, width))
    return readings, np.sin(readings @ rng.normal(size=(width, columns)))


def largest(solution, readings, targets):
    return np.linalg.norm(targets - readings @ solution.matrix - solution.offset, axis=1).max()


@pytest.fixture(scope="module")
def optimum():
    return cr.solve_minimax(*problem(), "newton", 1e-10).upper


@pytest.mark.parametrize("solver", ALL)
@pytest.mark.parametrize("limit", [{"max_iter": 2}, {"time_limit": 1e-9}])
def test_a_limit_gives_a_true_bracket_and_a_warning(solver, limit, optimum):
    with pytest.warns(cr.RecoveryWarning, match="limit of"):
        solution = cr.solve_minimax(*problem(), solver, **limit)
    assert not solution.converged
    assert solution.iterations <= 2
    assert solution.lower <= optimum <= solution.upper
    assert solution.upper == pytest.approx(largest(solution, *problem()))
    assert solution.gap == pytest.approx(1 - solution.lower / solution.upper)


@pytest.mark.parametrize("solver", ALL[:4])
@pytest.mark.parametrize("working_set", [True, False])
def test_history_closes_on_the_optimum(solver, working_set, optimum):
    seen = []
    solution = cr.solve_minimax(*problem(), solver, progress=seen.append, working_set=working_set)
    assert tuple(seen) == solution.history
    uppers, lowers = np.array([(entry.upper, entry.lower) for entry in seen]).T
    assert (np.diff(uppers) <= 0).all() and (np.diff(lowers) >= -1e-12).all()
    assert lowers.max() <= optimum * (1 + 1e-9) and uppers.min() >= optimum * (1 - 1e-9)
    assert (seen[-1].upper, seen[-1].iterations) == (solution.upper, solution.iterations)


def test_warm_starts_save_iterations():
    cold = cr.solve_minimax(*problem(), "chambolle-pock", 1e-7)
    rough = cr.solve_minimax(*problem(), "chambolle-pock", 1e-4)
    assert (
        cr.solve_minimax(*problem(), "chambolle-pock", 1e-7, start=rough).iterations
        < cold.iterations
    )
    assert cr.solve_minimax(*problem(), "chambolle-pock", 1e-6, start=cold).iterations == 0


@pytest.mark.parametrize(
    ("solver", "precondition"),
    [("subgradient", True), ("subgradient", False), ("chambolle-pock", False)],
)
def test_the_papers_iterations_approach_the_optimum(solver, precondition, optimum):
    with pytest.warns(cr.RecoveryWarning):
        solution = cr.solve_minimax(
            *problem(), solver, 1e-9, max_iter=4000, precondition=precondition
        )
    assert solution.lower <= optimum <= solution.upper <= 1.03 * optimum
    assert solution.upper == pytest.approx(largest(solution, *problem()))


def test_auto_takes_clarabel_for_small_programs_and_newton_for_large():
    assert cr.solve_minimax(*problem()).solver == "clarabel"
    assert cr.solve_minimax(*problem(600, 50, 150)).solver == "newton"


def test_auto_goes_on_when_the_cone_solver_fails(monkeypatch, optimum):
    def broken(*arguments):
        raise cr.SolverError("clarabel failed: out of order")

    monkeypatch.setattr(cone, "run", broken)
    with pytest.warns(cr.RecoveryWarning, match="out of order; going on with newton"):
        solution = cr.solve_minimax(*problem())
    assert solution.solver == "clarabel, then newton"
    assert solution.upper == pytest.approx(optimum, rel=1e-6)
    with pytest.raises(cr.SolverError):
        cr.solve_minimax(*problem(), "clarabel")


def test_memory_stays_under_half_the_input():
    readings, targets = problem(60_000, 10, 40)
    tracemalloc.start()
    solution = cr.solve_minimax(readings, targets, "newton")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * (readings.nbytes + targets.nbytes)
    assert solution.upper == pytest.approx(largest(solution, readings, targets))


@pytest.mark.parametrize(("norm", "level"), [(2.0, 1.0), (0.1, -3.0), (40.0, 900.0), (0.5, 1.0)])
def test_projection_on_the_epigraph(norm, level):
    nearest = minimize(
        lambda p: (p[0] - norm) ** 2 + (p[1] - level) ** 2,
        [norm, norm**2],
        constraints={"type": "ineq", "fun": lambda p: p[1] - p[0] ** 2},
        tol=1e-13,
    ).x
    factor, height = project_epigraph(np.array([norm**2]), np.array([level]))
    np.testing.assert_allclose([factor[0] * norm, height[0]], nearest, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"readings": np.full((300, 4), np.nan)}, "NaN"),
        ({"targets": np.ones((6, 300))}, "transposed"),
        ({"targets": np.ones((300, 2), complex)}, "complex"),
        ({"solver": "simplex"}, "unknown solver"),
        ({"tol": -1}, "tol"),
        ({"max_iter": 0}, "max_iter"),
        ({"start": (np.eye(2), np.ones(2))}, "start"),
        ({"solver": "newton", "max_gain": 1}, "cone solver"),
        ({"solver": "newton", "precondition": False}, "precondition"),
    ],
)
def test_bad_input(change, cause):
    with pytest.raises(cr.InputError, match=cause):
        cr.solve_minimax(**dict(zip(("readings", "targets"), problem(), strict=True)) | change)


def test_a_huge_iteration_limit_is_no_limit(optimum):
    solution = cr.solve_minimax(*problem(), "clarabel", max_iter=10**12)
    assert solution.upper == pytest.approx(optimum, rel=1e-6)


def test_an_interrupt_that_scs_catches_stops_the_program(monkeypatch):
    import scs

    def interrupted(*arguments, solve=scs.solve, **options):
        result = solve(*arguments, **options)
        result["info"]["status_val"] = scs.SIGINT
        return result

    monkeypatch.setattr(scs, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        cr.solve_minimax(*problem(), "scs")


def test_a_refinement_gets_only_the_time_that_is_left(monkeypatch):
    given = []

    def roughly(program, name, accuracy, iterations, seconds, run=cone.run):
        given.append(seconds)
        return run(program, name, 0.1, iterations, seconds)

    monkeypatch.setattr(cone, "run", roughly)
    with pytest.warns(cr.RecoveryWarning):
        cr.solve_minimax(*problem(), "clarabel", time_limit=100, working_set=False)
    assert given[0] > given[1] > given[2]
