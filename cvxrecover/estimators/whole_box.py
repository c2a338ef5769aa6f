"""The worst case over a whole parameter box: search, add, refit. An audit only searches."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.estimators.maps import AffineMap, Fit
from cvxrecover.estimators.settings import Settings
from cvxrecover.estimators.training import Training
from cvxrecover.estimators.worst_case import certify, fit_worst_case, perturbation_of, worst_errors
from cvxrecover.parametric.search import Objective, Search
from cvxrecover.solvers.perturbation import worst_noise

_MOST_ROUNDS = 100
# A map stands when this many searches in a row find nothing worse than the tolerance allows.
# Each of them looks harder than the last.
_QUIET_ROUNDS = 4
_KEPT = 2000


@dataclass(frozen=True, eq=False)
class Audit:
    """The largest `error` that a search found, by a full solve, and its `parameters`.

    It is no proof that nothing is worse. `tried` counts the parameters visited.
    """

    error: float
    parameters: Array
    tried: int


def search_box(training: Training, settings: Settings) -> tuple[Training, Fit]:
    """The worst-case map over the box of `training.model`, and the snapshots that decide it."""
    search, tol = _search(training, settings), settings.tol or 2e-2
    inner = settings.inner(tol=tol / 3 if settings.perturbed else min(tol / 3, 1e-5))
    inner = inner if settings.solver == "auto" else replace(inner, solver=settings.solver)
    deadline = settings.clock_start + (settings.time_limit or np.inf)
    pool, quiet, rounds = _pool(training, search), 0, 0
    while quiet < _QUIET_ROUNDS and rounds < (settings.max_iter or _MOST_ROUNDS):
        if not quiet:
            fit: Any = fit_worst_case(pool, inner)
        search.explore(_objective(fit.map, training, settings), 1 + quiet)
        pool, rounds = _pool(training, search), rounds + 1
        certificate = certify(fit.map, pool, settings, fit.certificate)
        quiet = quiet + 1 if certificate.gap <= tol else 0
        settings.tell(
            f"search {rounds}: found {certificate.upper:.4g}, bound {certificate.lower:.4g}"
        )
        if time.perf_counter() > deadline:
            break
    order = np.argsort(-worst_errors(fit.map, pool, settings))
    caveats = fit.caveats if settings.solver != "auto" else ()
    if not quiet:
        caveats += (
            f"the search stopped at its limit after {rounds} rounds, with a gap of "
            f"{certificate.gap:.2g} between the largest error found and the lower bound",
        )
    details = {
        "largest_found": certificate.upper,
        "worst_parameters": search.points[order[0]],
        "tried": len(pool),
        "rounds": rounds,
    }
    kept = pool.of_rows(np.union1d(np.arange(len(training)), order[:_KEPT]))
    certificate = replace(certificate, scope="found")
    return kept, Fit(fit.map, "worst-case", certificate, details, caveats=caveats)


def worst_parameters(
    recover: AffineMap, training: Training, settings: Settings
) -> tuple[Array, int]:
    """Search a fixed map until its largest error stands, and count the parameters tried."""
    search, objective = _search(training, settings), _objective(recover, training, settings)
    largest, quiet = 0.0, 0
    while quiet < _QUIET_ROUNDS:
        errors = search.explore(objective, 1 + quiet)
        quiet = quiet + 1 if errors.max() <= largest * (1 + 1e-3) + training.rounding**2 else 0
        largest = errors.max()
    return search.points[errors.argmax()], len(errors)


def _search(training: Training, settings: Settings) -> Search:
    assert training.parameters is not None
    return Search(training.model, training.parameters, np.random.default_rng([settings.seed, 3]))


def _pool(training: Training, search: Search) -> Training:
    return training.of_solutions(search.points, search.solutions)


def _objective(recover: AffineMap, training: Training, settings: Settings) -> Objective:
    """The squared error under the worst noise. The residual is affine in the reduced solution."""
    size = training.model.size
    assert training.functionals is not None and training.baseline is not None
    linear = np.eye(size, len(training.zero)) - training.functionals[:, :size].T @ recover.matrix
    constant = -recover(training.baseline[None])
    response = perturbation_of(training, settings).noise @ recover.matrix

    def objective(solutions: Array) -> tuple[Array, Array]:
        residuals = solutions @ linear + constant
        if not len(response) or not len(residuals):
            return squared_rows(residuals), 2 * residuals @ linear.T
        worst = worst_noise(residuals, response)
        return worst.squared_errors, 2 * (residuals - worst.noise @ response) @ linear.T

    return objective
