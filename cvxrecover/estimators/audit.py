"""Search a problem's parameter box for the largest error of a map that is already trained."""

from typing import Any

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.estimators.black_box import BlackBox, audit_black_box
from cvxrecover.estimators.model import FittedModel
from cvxrecover.estimators.systems import audit_system
from cvxrecover.methods.worst_case import worst_errors
from cvxrecover.methods.worst_case_search import Audit
from cvxrecover.parametric.system import ParametricSystem
from cvxrecover.sensors.functionals import Sensors
from cvxrecover.training.maps import AffineMap
from cvxrecover.training.sources import Setup


def audit(trained: FittedModel, sensors: Sensors, problem: Any, budget: int | None) -> Audit:
    """Through the reduced model of a system; with a `budget`, by full solves alone."""
    product = trained.space.product
    if budget is None and isinstance(problem, ParametricSystem):
        setup = Setup.checked(problem.size, sensors, product, None, None)
        suspects = _suspects(trained, problem.bounds, with_noise=True)
        return audit_system(problem, setup, trained.settings, trained.decoded, suspects)

    def errors_of(fields: Array) -> Array:
        recovered = trained.fields(sensors.measure(fields))
        return np.sqrt(product.squared_norms(recovered - fields))

    box = BlackBox(problem, budget, trained.settings.seed)
    return audit_black_box(box, errors_of, _suspects(trained, box.bounds, with_noise=False))


def _suspects(trained: FittedModel, bounds: Array, with_noise: bool) -> Array:
    """The parameters (k, d) inside `bounds` at which the fit itself saw its largest errors.

    An audit solves there too, so that it never reports less than what was already known.
    """
    recover = trained.fit.map
    points = []
    if "worst_parameters" in trained.fit.details:
        points.append(trained.fit.details["worst_parameters"])
    # An inversion is slow, and learns nothing from its training set.
    training = None if trained.fit.method == "inversion" else trained.training
    for solves in (trained.held_out, training):
        if solves is None or solves.parameters is None:
            continue
        if with_noise and isinstance(recover, AffineMap):
            errors = worst_errors(recover, solves, trained.settings)
        else:
            errors = solves.errors(recover)
        points.append(solves.parameters[errors.argmax()])
    low, high = bounds
    inside = [y for y in points if y.shape == low.shape and ((low <= y) & (y <= high)).all()]
    return np.reshape(inside, (len(inside), len(low)))
