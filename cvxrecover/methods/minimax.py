"""The affine map whose largest error on given snapshots is least, and the certificate of a map."""

from dataclasses import replace

import numpy as np

from cvxrecover._blocks import blocks
from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.methods.base import FitResult
from cvxrecover.solvers.certificate import Certificate, relative_gap
from cvxrecover.solvers.choice import FASTEST
from cvxrecover.solvers.constrained.additions import Additions
from cvxrecover.solvers.minimax import open_gap_warning, solve
from cvxrecover.solvers.perturbation import Perturbation
from cvxrecover.solvers.robust import solve_robust
from cvxrecover.solvers.solution import Solution
from cvxrecover.solvers.state import Progress, SolverState
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import AffineMap
from cvxrecover.training.settings import Settings

_TOLERANCE = 1e-6
_TOLERANCE_WITH_NOISE = 5e-4
# The solver gets this fraction of the tolerance. The rest is for the projection errors.
_SOLVERS_PART = 0.9


def fit_minimax(data: ReducedData, settings: Settings, max_gain: float | None = None) -> FitResult:
    """The worst-case map of these snapshots, with a gain of at most `max_gain`."""

    def show(progress: Progress) -> None:
        gap = relative_gap(progress.upper, progress.lower)
        settings.tell(f"worst case at most {progress.upper:.4g}, gap {gap:.1e}")

    # A bound on the gain needs a cone solver.
    solver = FASTEST if settings.fastest and max_gain is None else settings.solver
    tol = settings.tol or (_TOLERANCE_WITH_NOISE if settings.perturbed else _TOLERANCE)
    state = SolverState(_SOLVERS_PART * tol, settings.max_iter, settings.time_limit, show)
    state.started = settings.clock_start
    solution = _solve(data, settings, solver, max_gain, state)
    state.tol = tol

    centre = data.readings.mean(axis=0)
    affine = AffineMap(solution.matrix, centre, solution.offset + centre @ solution.matrix)
    if not settings.perturbed and max_gain is None:
        affine = affine.reproducing(data)
    proof = Certificate(0, solution.lower, 0, solution.solver, solution.iterations)
    certificate = certify(affine, data, settings, proof)

    notes = [solution.note] if solution.note else []
    if settings.noise is not None:
        notes.append("both bounds cover every noise in the noise set")
    if settings.model_error:
        notes.append("both bound the sum of that error and the most that the model error can add")
    caveats = []
    if certificate.gap > tol and not solution.converged:
        caveats.append(open_gap_warning(solution.solver, certificate.gap, state))
    elif certificate.gap > tol:
        notes.append("the gap is mostly what lies outside the reduced space, or rounding")
    if settings.perturbed and solver not in ("auto", FASTEST):
        caveats.append(f"with noise or model error the solver is {solution.solver}, not {solver}")
    certificate = replace(certificate, note="; ".join(notes))
    return FitResult(affine, "worst-case", certificate, caveats=tuple(caveats))


def certify(
    affine: AffineMap, data: ReducedData, settings: Settings, proof: Certificate
) -> Certificate:
    """The lower bound of `proof`, beside the largest error of `affine`, worked out afresh."""
    upper = float(worst_errors(affine, data, settings).max())
    if upper <= data.rounding:
        return replace(proof, upper=upper, lower=0.0, gap=0.0)
    lower = min(proof.lower, upper)
    return replace(proof, upper=upper, lower=lower, gap=relative_gap(upper, lower))


def worst_errors(affine: AffineMap, data: ReducedData, settings: Settings) -> Array:
    """Each snapshot's error (J,) under the worst noise and model error."""
    if not settings.perturbed:
        return data.errors(affine)
    perturbation = perturbation_of(data, settings)
    inside_basis = []
    for rows in blocks(len(data), 4096):
        residuals = data.coordinates[rows] - affine(data.readings[rows])
        inside_basis.append(perturbation.errors(residuals, affine.matrix))
    with_noise = np.hypot(np.concatenate(inside_basis), data.projection_errors)
    return with_noise + perturbation.model_error_term(affine.matrix)


def perturbation_of(data: ReducedData, settings: Settings) -> Perturbation:
    """The noise set and the model error, as the solvers take them."""
    if settings.model_error and data.functionals is None:
        raise InputError("model_error needs the sensors themselves, not only their readings")
    noise = np.empty((0, data.sensor_count)) if settings.noise is None else settings.noise.extreme
    return Perturbation(noise, settings.model_error, data.functionals)


def _solve(
    data: ReducedData, settings: Settings, solver: str, max_gain: float | None, state: SolverState
) -> Solution:
    targets = data.truncated(settings.rank, settings.basis).coordinates
    communicator = settings.communicator
    if settings.perturbed:
        perturbation = perturbation_of(data, settings)
        return communicator.lead(lambda: solve_robust(data.readings, targets, perturbation, state))
    if max_gain is None:
        return solve(data.readings, targets, solver, state, communicator=communicator)
    # The matrix cone is costly, so leave out the directions that hold next to nothing.
    mean = targets.mean(axis=0)
    _, singular_values, axes = np.linalg.svd(targets - mean, full_matrices=False)
    axes = axes[singular_values >= 1e-6 * singular_values[0]]
    components = (targets - mean) @ axes.T
    bound = Additions(max_gain=max_gain)
    solution = communicator.lead(lambda: solve(data.readings, components, solver, state, bound))
    return replace(solution, matrix=solution.matrix @ axes, offset=solution.offset @ axes + mean)
