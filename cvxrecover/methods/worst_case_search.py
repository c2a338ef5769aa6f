"""The worst case over a whole parameter box: search, add the worst points, and fit again."""

from dataclasses import replace

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.methods.base import FitResult
from cvxrecover.methods.minimax import certify, fit_minimax, perturbation_of, worst_errors
from cvxrecover.parametric.search import Objective, Search
from cvxrecover.parametric.system import in_words
from cvxrecover.solvers.certificate import relative_gap
from cvxrecover.solvers.perturbation import worst_noise
from cvxrecover.training.data import NEGLIGIBLE, ReducedData
from cvxrecover.training.maps import AffineMap
from cvxrecover.training.settings import Settings

_TOLERANCE = 2e-2
_MOST_ROUNDS = 100
# A map is final when this many searches in a row find nothing worse than the tolerance allows.
# Each of them looks harder than the last.
_QUIET_ROUNDS = 4
# The model keeps so many of the worst points, beside its samples.
_KEPT = 2000
# A solution this many times the typical size suggests a singular system.
_RESONANCE = 1e4
# A full solve that errs this many times more than the search found is worth a warning.
_MISSED = 1.2


def search_box(
    data: ReducedData, settings: Settings, max_gain: float | None
) -> tuple[ReducedData, FitResult]:
    """The worst-case map over the box of `data.reduced_model`, and the snapshots that decide it."""
    settings = replace(settings, started=settings.clock_start)
    tol = settings.tol or _TOLERANCE
    refit_settings = replace(
        settings.inner(),
        tol=tol / 3 if settings.perturbed else min(tol / 3, 1e-5),
        time_limit=settings.time_limit,
        fastest=settings.fastest or settings.solver == "auto",
    )
    search = _search_from(data, settings)
    tried = data.of_solutions(search.points, search.solutions)
    fit = fit_minimax(tried, refit_settings, max_gain)
    quiet_rounds = 0
    most_rounds = settings.max_iter or _MOST_ROUNDS
    for rounds in range(1, most_rounds + 1):
        search.explore(_objective(fit.affine_map, data, settings), 1 + quiet_rounds)
        tried = data.of_solutions(search.points, search.solutions)
        assert fit.certificate is not None
        certificate = certify(fit.affine_map, tried, settings, fit.certificate)
        closed = certificate.gap <= tol or certificate.upper <= 10 * data.rounding
        quiet_rounds = quiet_rounds + 1 if closed else 0
        settings.tell(
            f"search {rounds}: found {certificate.upper:.4g}, bound {certificate.lower:.4g}"
        )
        out_of_time = search.out_of_time
        if out_of_time or rounds == most_rounds or quiet_rounds == _QUIET_ROUNDS:
            break
        if not closed:
            refitted = fit_minimax(tried, refit_settings, max_gain)
            out_of_time = search.out_of_time
            if out_of_time:  # an unfinished map that no search has tried is of no use
                break
            fit = refitted

    # The gap of the last refit matters only to a user who named its solver.
    caveats = fit.caveats if settings.solver != "auto" else ()
    if out_of_time:
        caveats += (
            f"the search stopped at its limit, time_limit={settings.time_limit:g}, after {rounds} "
            f"rounds and with a gap of {certificate.gap:.2g}. The box may hold larger errors than "
            "it found; allow more time",
        )
    elif not closed:
        caveats += (
            f"the search stopped at its limit after {rounds} rounds, with a gap of "
            f"{certificate.gap:.2g} between the largest error found and the lower bound",
        )
    caveats += _near_singular(search, data)
    worst_first = np.argsort(-worst_errors(fit.affine_map, tried, settings))
    details = {
        "largest_found": certificate.upper,
        "worst_parameters": search.points[worst_first[0]],
        "tried": len(tried),
        "rounds": rounds,
    }
    kept = tried.of_rows(np.union1d(np.arange(len(data)), worst_first[:_KEPT]))
    certificate = replace(certificate, scope="found")
    return kept, FitResult(fit.map, fit.method, certificate, details, caveats=caveats)


def covering(fit: FitResult, solves: ReducedData | None, settings: Settings) -> FitResult:
    """A searched fit whose `upper` is not below its error on any of the full `solves`.

    The map stays as it is, so the solves may be held-out ones. Other fits are returned unchanged.
    """
    certificate = fit.certificate
    if solves is None or certificate is None or certificate.scope != "found":
        return fit
    errors = worst_errors(fit.affine_map, solves, settings)
    upper = float(errors.max())
    if upper <= certificate.upper:
        return fit
    details = fit.details | {"largest_found": upper}
    if solves.parameters is not None:
        details["worst_parameters"] = solves.parameters[errors.argmax()]
    negligible = upper <= NEGLIGIBLE * solves.rounding
    caveats = fit.caveats
    if upper > _MISSED * certificate.upper and not negligible:
        caveats += (
            f"a full solve errs by {upper:.3g}, where the search had found at most "
            f"{certificate.upper:.3g}. The certificate gives the larger figure, and the box may "
            "hold still larger errors; an audit with a `budget` of solves looks for them",
        )
    gap = certificate.gap if negligible else relative_gap(upper, certificate.lower)
    certificate = replace(certificate, upper=upper, gap=gap)
    return replace(fit, certificate=certificate, details=details, caveats=caveats)


def worst_parameters(affine: AffineMap, data: ReducedData, settings: Settings) -> Array:
    """Search a fixed map until its largest error stops rising. Returns all points, worst first."""
    search = _search_from(data, settings)
    objective = _objective(affine, data, settings)
    largest = 0.0
    quiet_rounds = 0
    while quiet_rounds < _QUIET_ROUNDS:
        squares = search.explore(objective, 1 + quiet_rounds)
        unchanged = squares.max() <= largest * (1 + 1e-3) + data.rounding**2
        quiet_rounds = quiet_rounds + 1 if unchanged else 0
        largest = squares.max()
    return search.points[np.argsort(-squares)]


def _search_from(data: ReducedData, settings: Settings) -> Search:
    """A search that starts from the snapshots."""
    model, parameters = data.known_system()
    solutions = data.coordinates[:, : model.size]
    rng = np.random.default_rng([settings.seed, 3])
    deadline = settings.clock_start + (settings.time_limit or np.inf)
    return Search(model, parameters, solutions, rng, deadline)


def _objective(affine: AffineMap, data: ReducedData, settings: Settings) -> Objective:
    """The squared error under the worst noise, and its gradient in the reduced solution."""
    size = data.known_system()[0].size
    functionals, baseline = data.known_sensors()
    # The residual of a reduced solution c is `c @ linear + constant`.
    linear = np.eye(size, len(data.zero)) - functionals[:, :size].T @ affine.matrix
    constant = -affine(baseline[None])
    response = perturbation_of(data, settings).noise @ affine.matrix

    def objective(solutions: Array) -> tuple[Array, Array]:
        residuals = solutions @ linear + constant
        if not len(response) or not len(residuals):
            return squared_rows(residuals), 2 * residuals @ linear.T
        # The gradient of a maximum is that at its maximiser.
        worst = worst_noise(residuals, response)
        return worst.squared_errors, 2 * (residuals - worst.noise @ response) @ linear.T

    return objective


def _near_singular(search: Search, data: ReducedData) -> tuple[str, ...]:
    """A warning if the search has run into a resonance, where no error is the largest."""
    norms = np.sqrt(squared_rows(search.solutions))
    typical = np.sqrt(np.quantile(squared_rows(data.coordinates), 0.25))
    if not 0 < _RESONANCE * typical < norms.max():
        return ()
    place = in_words(search.model.parameter_names, search.points[norms.argmax()])
    return (
        f"the solution at {place} is {norms.max() / typical:.1g} times the typical size. If the "
        "system is singular near there, the error has no bound over the box; narrow the bounds",
    )
