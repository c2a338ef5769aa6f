"""Search a problem's parameter box for the largest error of a map that is already trained."""

from typing import Any

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.estimators.black_box import BlackBox, audit_black_box
from cvxrecover.estimators.sources import Setup
from cvxrecover.estimators.systems import audit_system
from cvxrecover.estimators.trained import Trained
from cvxrecover.estimators.whole_box import Audit
from cvxrecover.parametric.system import ParametricSystem
from cvxrecover.sensors.functionals import Sensors


def audit(trained: Trained, sensors: Sensors, problem: Any, budget: int | None) -> Audit:
    """Through the reduced model of a system; with a `budget`, by full solves alone."""
    product = trained.space.product
    if budget is None and isinstance(problem, ParametricSystem):
        setup = Setup.checked(problem.size, sensors, product, None, None)
        return audit_system(problem, setup, trained.settings, trained.decoded)

    def errors_of(fields: Array) -> Array:
        recovered = trained.fields(sensors.measure(fields))
        return np.sqrt(product.squared_norms(recovered - fields))

    return audit_black_box(BlackBox(problem, budget, trained.settings.seed), errors_of)
