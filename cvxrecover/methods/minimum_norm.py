"""Minimum norm: the smallest field that gives the readings, `A(w) = w`."""

from dataclasses import dataclass

import numpy as np

from cvxrecover.methods.base import FitResult, Method
from cvxrecover.methods.one_space import Pbdw
from cvxrecover.training.data import ReducedData
from cvxrecover.training.settings import Settings


@dataclass(frozen=True)
class MinimumNorm(Method):
    """One-space recovery with the space {0}; with noise, its regularised form."""

    name = "minimum-norm"
    description = "the smallest field that gives the readings; a baseline"
    needs_sensors = True
    regresses = False

    def fit(self, data: ReducedData, settings: Settings) -> FitResult:
        no_vectors = np.empty((0, len(data.zero)))
        return FitResult(Pbdw(data, settings.noise).map(data.zero, no_vectors), self.name)
