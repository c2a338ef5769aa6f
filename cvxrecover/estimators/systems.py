"""A `ParametricSystem` as the source of snapshots, through its reduced model."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._threads import one_thread
from cvxrecover.errors import warn
from cvxrecover.estimators.model import FittedModel
from cvxrecover.methods.kernel import fit_kernel
from cvxrecover.methods.mean_square import Regression
from cvxrecover.methods.worst_case import worst_errors
from cvxrecover.methods.worst_case_search import Audit, covering, worst_parameters
from cvxrecover.parametric.box import uniform
from cvxrecover.parametric.greedy import solve_until
from cvxrecover.parametric.system import ParametricSystem
from cvxrecover.spaces.reduction import Space
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import AffineMap, FitResult
from cvxrecover.training.refinement import Discrepancy, Refinement
from cvxrecover.training.schedule import LEAST_HELD_OUT
from cvxrecover.training.settings import Settings
from cvxrecover.training.sources import Reduced, Setup

HELD_OUT = 60
_SAMPLES = 1000
# Of a search's worst points, so many are solved in full, and so many start the next search.
_CONFIRMED = 8
_CARRIED_OVER = 1000
_SLOW_METHODS = ("worst-case", "kernel", "piecewise", "inversion")


@one_thread()
def train_on_system(
    system: ParametricSystem,
    setup: Setup,
    settle: Callable[[ReducedData], Settings],
    settings: Settings,
    held: int,
) -> FittedModel:
    """Reduce the system and train on it, until the model is accurate beside the map's error.

    `settle` adds the noise, which may depend on readings. `held` full solves calibrate the bounds.
    """
    refinement = Refinement(system, setup, settings, held)
    rng = np.random.default_rng([settings.seed, 9])
    samples = uniform(system.bounds, max(_SAMPLES, 20 * len(setup.sensors)), rng)
    training = refinement.reduced_solves(samples)
    settings = settle(training)
    if _refined_for_least_squares(refinement, training, settings):
        training = refinement.reduced_solves(samples)

    schedule = refinement.schedule
    caveats: tuple[str, ...] = ()
    count = _affordable_samples(training, settings, schedule.after(1))
    if count < len(samples):
        caveats = (
            f"{schedule.words} left time to train on {count} of {len(samples)} samples, so the "
            "map may be less accurate than it could be; allow more time",
        )
        samples = samples[:count]
        training = training.of_rows(np.arange(count))

    while True:
        started = time.perf_counter()
        reduced = Reduced(refinement.space, np.zeros(system.size), training, caveats=caveats)
        trained = FittedModel.of(reduced, schedule.hurried(settings))
        worst = _worst_found(trained)
        refinement.check_at(worst[:_CONFIRMED], schedule.held_out_deadline())
        discrepancy = _discrepancy(refinement, trained)
        # A larger model is of use only if there is time to train on it.
        deadline = schedule.after(1) - (time.perf_counter() - started)
        if not refinement.refine(discrepancy, deadline):
            break
        training = refinement.reduced_solves(np.vstack([samples, worst[:_CARRIED_OVER]]))
    trained = replace(trained, settings=replace(trained.settings, started=settings.started))
    return _calibrated(trained, refinement, discrepancy, held)


def _refined_for_least_squares(
    refinement: Refinement, training: ReducedData, settings: Settings
) -> bool:
    """Before a slow method, refine for the mean-square map, whose needs are much the same.

    Returns whether the model has changed.
    """
    limited_gain = settings.model_error or settings.max_gain
    if settings.method not in _SLOW_METHODS or limited_gain:
        return False
    assert training.parameters is not None
    changed = False
    while True:
        recover = Regression(training, settings).map()
        discrepancy = refinement.discrepancy(recover, settings)
        if not refinement.refine(discrepancy, refinement.reduction_deadline):
            return changed
        changed = True
        training = refinement.reduced_solves(training.parameters)


def _affordable_samples(training: ReducedData, settings: Settings, deadline: float) -> int:
    """How many samples a kernel, which cannot be interrupted, can be trained on by `deadline`."""
    few = max(200, 3 * training.readings.shape[1])
    if settings.method != "kernel" or settings.time_limit is None:
        return len(training)
    started = time.perf_counter()
    if started > deadline:
        return few
    fit_kernel(training.of_rows(np.arange(few)), settings.inner())
    now = time.perf_counter()
    # Over this range of sizes, the time grows about as the square of the number of samples.
    count = few * np.sqrt(max(deadline - now, 0) / max(now - started, 1e-9))
    return int(np.clip(count, few, len(training)))


def _worst_found(trained: FittedModel) -> Array:
    """The parameters (k, d) that a search has kept, the worst first. Other methods have none."""
    points = trained.training.parameters
    assert points is not None
    if trained.settings.method != "worst-case":
        return points[:0]
    return points[np.argsort(-worst_errors(trained.affine, trained.training, trained.settings))]


def _discrepancy(refinement: Refinement, trained: FittedModel) -> Discrepancy:
    settings = trained.settings
    discrepancy = refinement.discrepancy(trained.fit.map, settings)
    if settings.method != "inversion" or settings.noise is not None:
        return discrepancy
    # Without noise, an inversion can have no error but the model's, and no model would be good
    # enough. It is held to a fraction of the mean-square map's error instead.
    affine = refinement.discrepancy(Regression(trained.training, settings).map(), settings)
    errors = np.maximum(discrepancy.errors, affine.errors)
    return replace(discrepancy, errors=errors, yardstick="the mean-square map's error")


def _calibrated(
    trained: FittedModel, refinement: Refinement, discrepancy: Discrepancy, held: int
) -> FittedModel:
    """Add the held-out solves, and what all full solves say of the finished map.

    They are drawn only now, so that neither the model nor the map depends on them.
    """
    system = refinement.system
    schedule = refinement.schedule
    trained.settings.tell("solving for the error bounds")
    points = uniform(system.bounds, held, np.random.default_rng([trained.settings.seed, 7]))
    fields = solve_until(system, points, schedule.held_out_deadline(), LEAST_HELD_OUT)
    points = points[: len(fields)]
    held_out = refinement.full_solves(points, fields)
    # The bounds speak of uniform parameters, so the checks on the boundary need not widen them.
    pointwise_projection_errors = abs(refinement.space.encode(fields)[1]).max(axis=0)

    solves = refinement.full_solves(
        np.vstack([refinement.points, points]), np.vstack([refinement.fields, fields])
    )
    details = {
        "reduced_size": refinement.greedy.model.size,
        "reduced_error": float(refinement.model_errors(solves)[1].max()),
        "reduced_effect": float(discrepancy.changes.max()),
        "full_solves_checked": len(solves),
        "parameter_names": tuple(system.names),
    }
    fit = trained.fit
    caveats = (*refinement.caveats(discrepancy), *fit.caveats)
    fit = replace(fit, details=fit.details | details, caveats=caveats)
    if trained.settings.method == "worst-case":
        fit = _confirmed(fit, solves, trained.settings)
    fit = replace(fit, caveats=(*fit.caveats, *schedule.caveats(len(fields), held)))
    return replace(
        trained, pointwise_projection_errors=pointwise_projection_errors, held_out=held_out, fit=fit
    )


def _confirmed(fit: FitResult, solves: ReducedData, settings: Settings) -> FitResult:
    """A searched fit with the largest of its errors on full `solves`, and the place of that."""
    assert isinstance(fit.map, AffineMap) and solves.parameters is not None
    errors = worst_errors(fit.map, solves, settings)
    details = {
        "confirmed_error": float(errors.max()),
        "worst_parameters": solves.parameters[errors.argmax()],
    }
    return covering(replace(fit, details=fit.details | details), solves, settings)


@one_thread()
def audit_system(
    system: ParametricSystem, setup: Setup, settings: Settings, decoded: AffineMap, suspects: Array
) -> Audit:
    """Search the box for the largest error of a map from readings to whole fields.

    The result is the largest error on any full solve made here, those at `suspects` (k, d) too.
    """
    settings = replace(settings, time_limit=None)  # that was the limit of the fit
    spanned = np.vstack([decoded.matrix, decoded.value])
    refinement = Refinement(system, setup, settings, extra=spanned)
    samples = uniform(system.bounds, _SAMPLES, np.random.default_rng([settings.seed, 9]))
    worst = suspects
    while True:
        recover = _encoded(decoded, refinement.space)
        # A search is slow, so it waits for a model that passes the other checks.
        if refinement.refine(refinement.discrepancy(recover, settings)):
            continue
        starts = refinement.reduced_solves(np.vstack([samples, worst[:_CARRIED_OVER]]))
        worst = worst_parameters(recover, starts, settings)
        refinement.check_at(np.vstack([worst[:_CONFIRMED], suspects]))
        discrepancy = refinement.discrepancy(recover, settings)
        if not refinement.refine(discrepancy):
            break
    for caveat in refinement.caveats(discrepancy):
        warn(f"the audit may have missed larger errors, since {caveat}")
    solves = refinement.full_solves(refinement.points, refinement.fields)
    errors = worst_errors(recover, solves, settings)
    return Audit(float(errors.max()), refinement.points[errors.argmax()], len(worst))


def _encoded(decoded: AffineMap, space: Space) -> AffineMap:
    """A map to whole fields as a map to coordinates, in a space that holds all its results."""
    matrix = space.product.apply(decoded.matrix) @ space.basis.T
    return AffineMap(matrix, decoded.centre, space.encode(decoded.value[None])[0][0])
