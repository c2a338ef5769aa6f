"""Search a problem's parameter box for the largest error of a map that is already trained."""

from dataclasses import dataclass, replace

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._threads import one_thread
from cvxrecover.errors import warn
from cvxrecover.estimators.model import FittedModel
from cvxrecover.estimators.systems import CARRIED_OVER, CONFIRMED, SAMPLES
from cvxrecover.methods.minimax import worst_errors
from cvxrecover.methods.worst_case_search import worst_parameters
from cvxrecover.parametric.black_box import BlackBox, ParametricProblem
from cvxrecover.parametric.box import uniform
from cvxrecover.parametric.system import ParametricSystem
from cvxrecover.sensors.functionals import Sensors
from cvxrecover.spaces.space import Space
from cvxrecover.training.maps import AffineMap
from cvxrecover.training.refinement import Refinement
from cvxrecover.training.sources import Setup

# The map is fixed, so a round costs nothing but its solves, and there can be many.
_BLACK_BOX_ROUNDS = 40


@dataclass(frozen=True, eq=False)
class Audit:
    """What `Recovery.audit` found. It is no proof that nothing is worse.

    Attributes:
        error: The largest error found, by a full solve.
        parameters: (d,), where it was found.
        tried: The number of parameters visited.
    """

    error: float
    parameters: Array
    tried: int


def audit(
    model: FittedModel, sensors: Sensors, problem: ParametricProblem, budget: int | None
) -> Audit:
    """Through the reduced model of a system; with a `budget`, by full solves alone."""
    if budget is None and isinstance(problem, ParametricSystem):
        return _audit_system(model, sensors, problem)
    return _audit_black_box(model, sensors, BlackBox(problem, budget, model.settings.seed))


@one_thread()
def _audit_system(model: FittedModel, sensors: Sensors, system: ParametricSystem) -> Audit:
    """The largest error on any full solve that the search and its checks make."""
    setup = Setup.checked(system.size, sensors, model.space.product)
    settings = replace(model.settings, time_limit=None)  # that was the limit of the fit
    decoded = model.decoded
    results = np.vstack([decoded.matrix, decoded.value])  # they span all that the map can give
    least_size = max(model.method.least_basis_size, settings.rank or 0)
    refinement = Refinement(system, setup, settings, extra=results, least_size=least_size)
    samples = uniform(system.bounds, SAMPLES, np.random.default_rng([settings.seed, 9]))
    suspects = _suspects(model, system.bounds, with_noise=True)
    worst = suspects
    while True:
        affine = _encoded(decoded, refinement.space)
        # A search is slow, so it waits for a reduced model that passes the other checks.
        if refinement.refine(refinement.discrepancy(affine, settings)):
            continue
        starts = refinement.reduced_solves(np.vstack([samples, worst[:CARRIED_OVER]]))
        worst = worst_parameters(affine, starts, settings)
        refinement.check_at(np.vstack([worst[:CONFIRMED], suspects]))
        discrepancy = refinement.discrepancy(affine, settings)
        if not refinement.refine(discrepancy):
            break
    for caveat in refinement.caveats(discrepancy):
        warn(f"the audit may have missed larger errors, since {caveat}")
    solves = refinement.full_solves(refinement.points, refinement.fields)
    errors = worst_errors(affine, solves, settings)
    return Audit(float(errors.max()), refinement.points[errors.argmax()], len(worst))


def _audit_black_box(model: FittedModel, sensors: Sensors, box: BlackBox) -> Audit:
    known: list[float] = []

    def errors_of(fields: list[Array]) -> Array:
        if len(fields) > len(known):
            new = np.array(fields[len(known) :])
            recovered = model.fields(sensors.measure(new))
            known.extend(np.sqrt(model.space.product.squared_norms(recovered - new)))
        return np.array(known)

    box.solve(_suspects(model, box.bounds, with_noise=False))
    box.search(errors_of, _BLACK_BOX_ROUNDS)
    worst = int(errors_of(box.fields).argmax())
    return Audit(float(known[worst]), box.points[worst], len(known))


def _suspects(model: FittedModel, bounds: Array, with_noise: bool) -> Array:
    """The parameters (k, d) inside `bounds` at which the fit itself saw its largest errors.

    An audit solves there too, so that it never reports less than what was already known.
    """
    recover = model.fit.map
    points = []
    if "worst_parameters" in model.fit.details:
        points.append(model.fit.details["worst_parameters"])
    training = None if recover.slow else model.training
    for solves in (model.held_out, training):
        if solves is None or solves.parameters is None:
            continue
        if with_noise and isinstance(recover, AffineMap):
            errors = worst_errors(recover, solves, model.settings)
        else:
            errors = solves.errors(recover)
        points.append(solves.parameters[errors.argmax()])
    low, high = bounds
    inside = [y for y in points if y.shape == low.shape and ((low <= y) & (y <= high)).all()]
    return np.reshape(inside, (len(inside), len(low)))


def _encoded(decoded: AffineMap, space: Space) -> AffineMap:
    """A map to whole fields as a map to coordinates, in a space that holds all its results."""
    matrix = space.product.apply(decoded.matrix) @ space.basis.T
    value = space.encode(decoded.value[None])[0][0]
    return AffineMap(matrix, decoded.centre, value)
