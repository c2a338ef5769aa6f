"""Minimum norm: the smallest field that gives the readings, `A(w) = w`. It learns nothing."""

import numpy as np

from cvxrecover.estimators.maps import AffineMap, Fit
from cvxrecover.estimators.one_space import one_space_map
from cvxrecover.estimators.settings import Settings
from cvxrecover.estimators.training import Training


def fit_minimum_norm(training: Training, settings: Settings) -> Fit:
    """It is one-space recovery with the space {0}; with noise, its regularised form."""
    nothing = np.empty((0, len(training.zero)))
    recover: AffineMap = one_space_map(training, nothing, training.zero, settings.noise)
    return Fit(recover, "minimum-norm")
