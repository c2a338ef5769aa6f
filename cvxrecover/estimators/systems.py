"""Training on a `ParametricSystem`, through a reduced model that is refined for the map."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._threads import one_thread
from cvxrecover.estimators.model import FittedModel
from cvxrecover.methods.base import FitResult, Method
from cvxrecover.methods.inversion import Inversion
from cvxrecover.methods.kernel import Kernel
from cvxrecover.methods.mean_square import Regression
from cvxrecover.methods.minimax import worst_errors
from cvxrecover.methods.worst_case import WorstCase
from cvxrecover.methods.worst_case_search import covering
from cvxrecover.parametric.box import uniform
from cvxrecover.parametric.greedy import solve_until
from cvxrecover.parametric.system import ParametricSystem
from cvxrecover.training.data import ReducedData
from cvxrecover.training.refinement import Discrepancy, Refinement
from cvxrecover.training.schedule import LEAST_HELD_OUT
from cvxrecover.training.settings import Settings
from cvxrecover.training.sources import ReducedSource, Setup

SAMPLES = 1000
_SAMPLES_FOR_EACH_SENSOR = 20
# Of a search's worst points, so many are solved in full, and so many start the next search.
CONFIRMED = 8
CARRIED_OVER = 1000


@one_thread()
def train_on_system(
    system: ParametricSystem,
    setup: Setup,
    method: Method,
    settings: Settings,
    with_noise: Callable[[ReducedData], Settings],
    held: int,
) -> FittedModel:
    """Reduce the system and train on it, until the reduction is accurate beside the map's error.

    `with_noise` gives the settings with their noise, which may depend on the readings. `held` full
    solves calibrate the bounds.
    """
    least_size = max(method.least_basis_size, settings.rank or 0)
    refinement = Refinement(system, setup, settings, held, least_size=least_size)
    count = max(SAMPLES, _SAMPLES_FOR_EACH_SENSOR * len(setup.known_sensors))
    samples = uniform(system.bounds, count, np.random.default_rng([settings.seed, 9]))
    training = refinement.reduced_solves(samples)
    settings = with_noise(training)
    limits_gain = settings.model_error or method.gain_limit
    if method.slow and not limits_gain:
        training = _refined_for_least_squares(refinement, training, settings)

    schedule = refinement.schedule
    caveats: tuple[str, ...] = ()
    if isinstance(method, Kernel) and settings.time_limit is not None:
        count = _affordable_samples(method, training, settings, schedule.after(1))
    if count < len(samples):
        caveats = (
            f"{schedule.words} left time to train on {count} of {len(samples)} samples, so the "
            "map may be less accurate than it could be; allow more time",
        )
        samples = samples[:count]
        training = training.of_rows(np.arange(count))

    while True:
        started = time.perf_counter()
        source = ReducedSource(refinement.space, np.zeros(system.size), training, caveats=caveats)
        model = FittedModel.of(source, method, schedule.hurried(settings))
        worst = _worst_found(model)
        refinement.check_at(worst[:CONFIRMED], schedule.held_out_deadline())
        discrepancy = _discrepancy(refinement, model)
        # A larger reduced model is of use only if there is time to train on it.
        deadline = schedule.after(1) - (time.perf_counter() - started)
        if not refinement.refine(discrepancy, deadline):
            break
        training = refinement.reduced_solves(np.vstack([samples, worst[:CARRIED_OVER]]))
    return _calibrated(replace(model, settings=settings), refinement, discrepancy, held)


def _refined_for_least_squares(
    refinement: Refinement, training: ReducedData, settings: Settings
) -> ReducedData:
    """Before a slow method, refine for the mean-square map, whose needs are much the same.

    Returns the same samples, solved by the refined model.
    """
    samples = training.known_system()[1]
    while True:
        discrepancy = refinement.discrepancy(Regression(training, settings).map(), settings)
        if not refinement.refine(discrepancy, refinement.reduction_deadline):
            return training
        training = refinement.reduced_solves(samples)


def _affordable_samples(
    kernel: Kernel, training: ReducedData, settings: Settings, deadline: float
) -> int:
    """How many samples a kernel, which cannot be interrupted, can be trained on by `deadline`."""
    few = max(200, 3 * training.sensor_count)
    started = time.perf_counter()
    if started > deadline:
        return few
    kernel.fit(training.of_rows(np.arange(few)), settings.inner())
    now = time.perf_counter()
    # Over this range of sizes, the time grows about as the square of the number of samples.
    count = few * np.sqrt(max(deadline - now, 0) / max(now - started, 1e-9))
    return int(np.clip(count, few, len(training)))


def _worst_found(model: FittedModel) -> Array:
    """The parameters (k, d) that a search has kept, the worst first. Other methods have none."""
    points = model.training.known_system()[1]
    if not isinstance(model.method, WorstCase):
        return points[:0]
    return points[np.argsort(-worst_errors(model.affine, model.training, model.settings))]


def _discrepancy(refinement: Refinement, model: FittedModel) -> Discrepancy:
    settings = model.settings
    discrepancy = refinement.discrepancy(model.fit.map, settings)
    if not isinstance(model.method, Inversion) or settings.noise is not None:
        return discrepancy
    # Without noise, an inversion has no error but the reduced model's, so no reduced model would
    # be good enough. It is held to a fraction of the mean-square map's error instead.
    affine = refinement.discrepancy(Regression(model.training, settings).map(), settings)
    errors = np.maximum(discrepancy.errors, affine.errors)
    return replace(discrepancy, errors=errors, errors_name="the mean-square map's error")


def _calibrated(
    model: FittedModel, refinement: Refinement, discrepancy: Discrepancy, held: int
) -> FittedModel:
    """Add the held-out solves, and what all full solves say of the finished map.

    They are drawn only now, so that neither the reduced model nor the map depends on them.
    """
    system = refinement.system
    schedule = refinement.schedule
    model.settings.tell("solving for the error bounds")
    points = uniform(system.bounds, held, np.random.default_rng([model.settings.seed, 7]))
    fields = solve_until(system, points, schedule.held_out_deadline(), LEAST_HELD_OUT)
    points = points[: len(fields)]

    all_solves = refinement.full_solves(
        np.vstack([refinement.points, points]), np.vstack([refinement.fields, fields])
    )
    details = {
        "reduced_size": refinement.greedy.model.size,
        "reduced_error": float(refinement.model_errors(all_solves)[1].max()),
        "reduced_effect": float(discrepancy.changes.max()),
        "full_solves_checked": len(all_solves),
        "parameter_names": tuple(system.names),
    }
    caveats = (*refinement.caveats(discrepancy), *model.fit.caveats)
    fit = replace(model.fit, details=model.fit.details | details, caveats=caveats)
    if isinstance(model.method, WorstCase):
        fit = _confirmed(fit, all_solves, model.settings)
    return replace(
        model,
        # The bounds speak of uniform parameters, so the checks on the boundary need not widen them.
        pointwise_projection_errors=abs(refinement.space.encode(fields)[1]).max(axis=0),
        held_out=refinement.full_solves(points, fields),
        fit=replace(fit, caveats=(*fit.caveats, *schedule.caveats(len(fields), held))),
    )


def _confirmed(fit: FitResult, solves: ReducedData, settings: Settings) -> FitResult:
    """A searched fit with the largest of its errors on full `solves`, and the place of that."""
    assert solves.parameters is not None
    errors = worst_errors(fit.affine_map, solves, settings)
    details = {
        "confirmed_error": float(errors.max()),
        "worst_parameters": solves.parameters[errors.argmax()],
    }
    return covering(replace(fit, details=fit.details | details), solves, settings)
