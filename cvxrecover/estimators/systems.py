"""A `ParametricSystem` as the source of snapshots, through its reduced model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._threads import one_thread
from cvxrecover.estimators.maps import AffineMap, Fit
from cvxrecover.estimators.settings import Settings
from cvxrecover.estimators.sources import Reduced, Setup
from cvxrecover.estimators.trained import Trained
from cvxrecover.estimators.training import Training
from cvxrecover.estimators.whole_box import Audit, worst_parameters
from cvxrecover.estimators.worst_case import worst_errors
from cvxrecover.parametric.box import corners_and_interior, uniform
from cvxrecover.parametric.reduced import reduce_system
from cvxrecover.parametric.system import ParametricSystem
from cvxrecover.solvers.certificate import relative_gap
from cvxrecover.spaces.reduction import Space

_SAMPLES = 1000
_CHECKS = 12
HELD_OUT = 60


def train_on_system(
    system: ParametricSystem,
    setup: Setup,
    settle: Callable[[Training], Settings],
    settings: Settings,
    held: int,
) -> Trained:
    """Reduce the system and train on it. `settle` adds the noise, which may depend on readings."""
    reduced = from_system(system, setup, settings, held)
    trained = Trained.of(reduced, settle(reduced.training))
    if settings.method != "worst-case":
        return trained
    fit = confirmed(trained.fit, system, setup, trained.space, trained.settings)
    return replace(trained, fit=fit)


@one_thread()
def from_system(
    system: ParametricSystem,
    setup: Setup,
    settings: Settings,
    held: int,
    extra: Array | None = None,
) -> Reduced:
    """Uniform samples of the reduced model to train on, and `held` full solves to calibrate on.

    The first vectors of the space are the reduced model's; it also holds the rows of `extra`.
    """
    rng = np.random.default_rng([settings.seed, 5])
    model, basis = reduce_system(system, setup.product, rng, settings.tell)
    origin = np.zeros(system.size) if system.offset is None else system.offset
    basis.include(np.vstack([setup.spanned(settings), origin, *([] if extra is None else extra)]))
    space = Space(origin, np.ascontiguousarray(basis.vectors), setup.product)

    settings.tell("checking the reduced model against full solves")
    points = np.vstack(
        [corners_and_interior(model.bounds, _CHECKS, rng), uniform(model.bounds, held, rng)]
    )
    full, slack = _solved(system, points, setup, space)
    misfits = full.coordinates - full.of_solutions(points, model.solve(points)).coordinates
    errors = np.hypot(np.linalg.norm(misfits, axis=1), full.tails)
    samples = uniform(model.bounds, max(_SAMPLES, 20 * len(setup.sensors)), rng)
    training = replace(
        full,
        model=model,
        model_misfits=misfits[:_CHECKS],
        reduced_error=float(errors[:_CHECKS].max()),
    )
    training = training.of_solutions(samples, model.solve(samples))
    details = {
        "reduced_size": model.size,
        "reduced_error": float(errors.max()),
        "full_solves_checked": len(points),
    }
    spread = np.linalg.norm(training.coordinates.std(axis=0))
    caveats: tuple[str, ...] = ()
    if errors.max() > 1e-2 * spread + training.rounding:
        caveats = (
            f"the reduced model of {model.size} vectors errs by {errors.max():.2g}, where the "
            f"solutions vary by {spread:.2g}; what is said of the box holds only up to that",
        )
    held_out = full.of_rows(np.arange(_CHECKS, len(points))) if held else None
    return Reduced(space, slack, training, held_out, details, caveats)


def confirmed(
    fit: Fit, system: ParametricSystem, setup: Setup, space: Space, settings: Settings
) -> Fit:
    """A searched map, with its error at the worst parameters worked out by a full solve."""
    assert isinstance(fit.map, AffineMap) and fit.certificate is not None
    worst = _solved(system, fit.details["worst_parameters"][None], setup, space)[0]
    error = float(worst_errors(fit.map, worst, settings)[0])
    upper = max(error, fit.certificate.upper)
    gap = fit.certificate.gap and relative_gap(upper, fit.certificate.lower)
    details = fit.details | {"confirmed_error": error}
    return replace(fit, certificate=replace(fit.certificate, upper=upper, gap=gap), details=details)


@one_thread()
def audit_system(
    system: ParametricSystem, setup: Setup, settings: Settings, decoded: AffineMap
) -> Audit:
    """Search the box for the largest error of a map from readings to whole fields."""
    reduced = from_system(system, setup, settings, 0, np.vstack([decoded.matrix, decoded.value]))
    space = reduced.space
    matrix = setup.product.apply(decoded.matrix) @ space.basis.T
    recover = AffineMap(matrix, decoded.centre, space.encode(decoded.value[None])[0][0])
    parameters, tried = worst_parameters(recover, reduced.training, settings)
    worst = _solved(system, parameters[None], setup, space)[0]
    return Audit(float(worst_errors(recover, worst, settings)[0]), parameters, tried)


def _solved(
    system: ParametricSystem, points: Array, setup: Setup, space: Space
) -> tuple[Training, Array]:
    """Full solves in coordinates, and the largest entries (n,) of what the space leaves of them."""
    fields = np.array([system.solve(y) for y in points])
    coordinates, rest = space.encode(fields)
    tails = np.sqrt(setup.product.squared_norms(rest))
    return setup.training(space, setup.sensors.measure(fields), coordinates, tails), abs(rest).max(
        axis=0
    )
