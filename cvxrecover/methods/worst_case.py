"""Worst-case: the affine map whose largest training error is least, with its certificate."""

from dataclasses import replace

import numpy as np

from cvxrecover._blocks import blocks
from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.solvers.certificate import Certificate, relative_gap
from cvxrecover.solvers.choice import FASTEST
from cvxrecover.solvers.constrained.additions import Additions
from cvxrecover.solvers.minimax import shortfall, solve
from cvxrecover.solvers.robust import Perturbation, solve_robust
from cvxrecover.solvers.solution import Solution
from cvxrecover.solvers.state import Progress, SolverState
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import AffineMap, FitResult
from cvxrecover.training.settings import Settings


def fit_worst_case(training: ReducedData, settings: Settings) -> FitResult:
    def show(progress: Progress) -> None:
        gap = relative_gap(progress.upper, progress.lower)
        settings.tell(f"worst case at most {progress.upper:.4g}, gap {gap:.1e}")

    tol = settings.tol or (5e-4 if settings.perturbed else 1e-6)
    # Leave a little of the tolerance for the tails.
    state = SolverState(0.9 * tol, settings.max_iter, settings.time_limit, show)
    state.started = settings.clock_start
    targets = training.truncated(settings.rank, settings.basis).coordinates
    solution = _solve(training, targets, settings, state)
    state.tol = tol
    centre = training.readings.mean(axis=0)
    recover = AffineMap(solution.matrix, centre, solution.offset + centre @ solution.matrix)
    if not settings.perturbed and settings.max_gain is None:
        recover = recover.reproducing(training)

    notes = [solution.note] if solution.note else []
    if settings.noise is not None:
        notes.append("both bounds cover every noise in the noise set")
    if settings.model_error:
        notes.append("both bound the sum of that error and the most that the model error can add")
    certificate = Certificate(0, solution.lower, 0, solution.solver, solution.iterations)
    certificate = certify(recover, training, settings, certificate)
    caveats = []
    if certificate.gap > tol and not solution.converged:
        caveats.append(shortfall(solution.solver, certificate.gap, state))
    elif certificate.gap > tol:
        notes.append("the gap is mostly what lies outside the reduced space, or rounding")
    if settings.perturbed and settings.solver not in ("auto", FASTEST):
        caveats.append(
            f"with noise or model error the solver is {solution.solver}, not {settings.solver}"
        )
    certificate = replace(certificate, note="; ".join(notes))
    return FitResult(recover, "worst-case", certificate, caveats=tuple(caveats))


def certify(
    recover: AffineMap, training: ReducedData, settings: Settings, proof: Certificate
) -> Certificate:
    """The lower bound of `proof` beside the largest error of `recover`, worked out afresh."""
    upper = float(worst_errors(recover, training, settings).max())
    if upper <= training.rounding:
        return replace(proof, upper=upper, lower=0.0, gap=0.0)
    lower = min(proof.lower, upper)
    return replace(proof, upper=upper, lower=lower, gap=relative_gap(upper, lower))


def worst_errors(recover: AffineMap, training: ReducedData, settings: Settings) -> Array:
    """Each snapshot's error (J,), tail included, under the worst noise and model error."""
    if not settings.perturbed:
        return training.errors(recover)
    perturbation = perturbation_of(training, settings)
    inside = [
        perturbation.errors(
            training.coordinates[rows] - recover(training.readings[rows]), recover.matrix
        )
        for rows in blocks(len(training), 4096)
    ]
    return np.hypot(np.concatenate(inside), training.projection_errors) + perturbation.addition(
        recover.matrix
    )


def perturbation_of(training: ReducedData, settings: Settings) -> Perturbation:
    if settings.model_error and training.functionals is None:
        raise InputError("model_error needs the sensors themselves, not only their readings")
    quiet = np.empty((0, training.readings.shape[1]))
    noise = quiet if settings.noise is None else settings.noise.extreme
    return Perturbation(noise, settings.model_error, training.functionals)


def _solve(
    training: ReducedData, targets: Array, settings: Settings, state: SolverState
) -> Solution:
    readings, communicator = training.readings, settings.communicator
    if settings.perturbed:
        perturbation = perturbation_of(training, settings)
        return communicator.lead(lambda: solve_robust(readings, targets, perturbation, state))
    if settings.max_gain is None:
        return solve(readings, targets, settings.solver, state, communicator=communicator)
    # The matrix cone is costly, so leave out the directions that hold next to nothing.
    mean = targets.mean(axis=0)
    _, spread, axes = np.linalg.svd(targets - mean, full_matrices=False)
    axes = axes[spread >= 1e-6 * spread[0]]
    bound = Additions(max_gain=settings.max_gain)
    small = communicator.lead(
        lambda: solve(readings, (targets - mean) @ axes.T, settings.solver, state, bound)
    )
    return replace(small, matrix=small.matrix @ axes, offset=small.offset @ axes + mean)
