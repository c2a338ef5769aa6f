"""Minimum norm: the smallest field that gives the readings, `A(w) = w`. It learns nothing."""

import numpy as np

from cvxrecover.methods.one_space import one_space_map
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import AffineMap, FitResult
from cvxrecover.training.settings import Settings


def fit_minimum_norm(training: ReducedData, settings: Settings) -> FitResult:
    """It is one-space recovery with the space {0}; with noise, its regularised form."""
    nothing = np.empty((0, len(training.zero)))
    recover: AffineMap = one_space_map(training, nothing, training.zero, settings.noise)
    return FitResult(recover, "minimum-norm")
