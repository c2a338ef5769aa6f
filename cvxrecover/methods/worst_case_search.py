"""The worst case over a whole parameter box: search, add, refit. An audit only searches."""

from dataclasses import dataclass, replace

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.methods.worst_case import certify, fit_worst_case, perturbation_of, worst_errors
from cvxrecover.parametric.search import Objective, Search
from cvxrecover.parametric.system import in_words
from cvxrecover.solvers.certificate import relative_gap
from cvxrecover.solvers.perturbation import worst_noise
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import AffineMap, FitResult
from cvxrecover.training.settings import Settings

_MOST_ROUNDS = 100
# A map stands when this many searches in a row find nothing worse than the tolerance allows.
# Each of them looks harder than the last.
_QUIET_ROUNDS = 4
_KEPT = 2000
# A solution this many times the typical size suggests a singular system.
_RESONANCE = 1e4
# Errors below this many times `ReducedData.rounding` are not worth a warning.
NEGLIGIBLE = 1e3


@dataclass(frozen=True, eq=False)
class Audit:
    """The largest `error` that a search found, by a full solve, and its `parameters`.

    It is no proof that nothing is worse. `tried` counts the parameters visited.
    """

    error: float
    parameters: Array
    tried: int


def search_box(training: ReducedData, settings: Settings) -> tuple[ReducedData, FitResult]:
    """The worst-case map over the box of `training.model`, and the snapshots that decide it."""
    settings = replace(settings, started=settings.clock_start)
    search = _search(training, settings)
    tol = settings.tol or 2e-2
    inner_tol = tol / 3 if settings.perturbed else min(tol / 3, 1e-5)
    inner = settings.inner(tol=inner_tol, time_limit=settings.time_limit)
    inner = inner if settings.solver == "auto" else replace(inner, solver=settings.solver)
    pool = _pool(training, search)
    fit = fit_worst_case(pool, inner)
    quiet = 0
    rounds = 0
    while True:
        search.explore(_objective(_affine(fit), training, settings), 1 + quiet)
        pool = _pool(training, search)
        rounds += 1
        assert fit.certificate is not None
        certificate = certify(_affine(fit), pool, settings, fit.certificate)
        closed = certificate.gap <= tol or certificate.upper <= 10 * training.rounding
        quiet = quiet + 1 if closed else 0
        settings.tell(
            f"search {rounds}: found {certificate.upper:.4g}, bound {certificate.lower:.4g}"
        )
        out_of_time = search.out_of_time
        if out_of_time or quiet == _QUIET_ROUNDS or rounds == (settings.max_iter or _MOST_ROUNDS):
            break
        if not quiet:
            refitted = fit_worst_case(pool, inner)
            out_of_time = search.out_of_time
            if out_of_time:  # an unfinished map that no search has tried is of no use
                break
            fit = refitted
    order = np.argsort(-worst_errors(_affine(fit), pool, settings))
    caveats = fit.caveats if settings.solver != "auto" else ()
    if out_of_time:
        caveats += (
            f"the search stopped at its limit, time_limit={settings.time_limit:g}, after {rounds} "
            f"rounds and with a gap of {certificate.gap:.2g}. The box may hold larger errors than "
            "it found; allow more time",
        )
    elif not quiet:
        caveats += (
            f"the search stopped at its limit after {rounds} rounds, with a gap of "
            f"{certificate.gap:.2g} between the largest error found and the lower bound",
        )
    caveats += _near_singular(search, training)
    details = {
        "largest_found": certificate.upper,
        "worst_parameters": search.points[order[0]],
        "tried": len(pool),
        "rounds": rounds,
    }
    kept = pool.of_rows(np.union1d(np.arange(len(training)), order[:_KEPT]))
    certificate = replace(certificate, scope="found")
    return kept, FitResult(fit.map, "worst-case", certificate, details, caveats=caveats)


def covering(fit: FitResult, solves: ReducedData | None, settings: Settings) -> FitResult:
    """A searched fit whose `upper` is not below its error on any of the full `solves`.

    The map stays as it is, so the solves may be held-out ones. Other fits are returned unchanged.
    """
    certificate = fit.certificate
    if solves is None or certificate is None or certificate.scope != "found":
        return fit
    errors = worst_errors(_affine(fit), solves, settings)
    upper = float(errors.max())
    if upper <= certificate.upper:
        return fit
    details = fit.details | {"largest_found": upper}
    if solves.parameters is not None:
        details["worst_parameters"] = solves.parameters[errors.argmax()]
    negligible = upper <= NEGLIGIBLE * solves.rounding
    caveats = fit.caveats
    if upper > 1.2 * certificate.upper and not negligible:
        caveats += (
            f"a full solve errs by {upper:.3g}, where the search had found at most "
            f"{certificate.upper:.3g}. The certificate gives the larger figure, and the box may "
            "hold still larger errors; an audit with a `budget` of solves looks for them",
        )
    gap = certificate.gap if negligible else relative_gap(upper, certificate.lower)
    certificate = replace(certificate, upper=upper, gap=gap)
    return replace(fit, certificate=certificate, details=details, caveats=caveats)


def worst_parameters(recover: AffineMap, training: ReducedData, settings: Settings) -> Array:
    """Search a fixed map until its largest error stands. Returns all points, the worst first."""
    search = _search(training, settings)
    objective = _objective(recover, training, settings)
    largest = 0.0
    quiet = 0
    while quiet < _QUIET_ROUNDS:
        errors = search.explore(objective, 1 + quiet)
        quiet = quiet + 1 if errors.max() <= largest * (1 + 1e-3) + training.rounding**2 else 0
        largest = errors.max()
    return search.points[np.argsort(-errors)]


def _near_singular(search: Search, training: ReducedData) -> tuple[str, ...]:
    """A warning if the search has run into a resonance, where no error is the largest."""
    norms = np.sqrt(squared_rows(search.solutions))
    typical = np.sqrt(np.quantile(squared_rows(training.coordinates), 0.25))
    if not 0 < _RESONANCE * typical < norms.max():
        return ()
    place = in_words(search.model.parameter_names, search.points[norms.argmax()])
    return (
        f"the solution at {place} is {norms.max() / typical:.1g} times the typical size. If the "
        "system is singular near there, the error has no bound over the box; narrow the bounds",
    )


def _affine(fit: FitResult) -> AffineMap:
    assert isinstance(fit.map, AffineMap)
    return fit.map


def _search(training: ReducedData, settings: Settings) -> Search:
    assert training.parameters is not None
    solutions = training.coordinates[:, : training.model.size]
    rng = np.random.default_rng([settings.seed, 3])
    deadline = settings.clock_start + (settings.time_limit or np.inf)
    return Search(training.model, training.parameters, solutions, rng, deadline)


def _pool(training: ReducedData, search: Search) -> ReducedData:
    return training.of_solutions(search.points, search.solutions)


def _objective(recover: AffineMap, training: ReducedData, settings: Settings) -> Objective:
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
