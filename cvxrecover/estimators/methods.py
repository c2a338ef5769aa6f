"""From a method's name to its map, and to that map's held-out errors."""

from importlib import import_module

import numpy as np

from cvxrecover._threads import one_thread
from cvxrecover.errors import InputError
from cvxrecover.estimators.calibration import Calibration
from cvxrecover.estimators.maps import Fit
from cvxrecover.estimators.settings import Settings
from cvxrecover.estimators.splits import Folds, noisy
from cvxrecover.estimators.training import Training


def train(training: Training, settings: Settings) -> Fit:
    """Run `fit_<method>` of the module named after the method."""
    name = settings.method.replace("-", "_")
    method = getattr(import_module(f"cvxrecover.estimators.{name}"), f"fit_{name}")
    with one_thread():
        return method(training, settings)


def calibrate(
    fit: Fit, training: Training, held_out: Training | None, settings: Settings
) -> Calibration:
    """The map's errors on `held_out`; without any, those of the whole method, cross-validated."""
    if held_out is not None:
        rng = np.random.default_rng([settings.seed, 2])
        return Calibration.of([(fit.map, noisy(held_out, settings, rng))], settings.split, True)
    if fit.calibration is not None:
        return fit.calibration
    if len(training) < 2:
        raise InputError("too few snapshots for a held-out error: there is only one")
    trials = []
    for fold in Folds.of(training, settings, repeat=False):
        trials.append((train(fold.training, settings.inner()).map, fold.held_out))
    return Calibration.of(trials, settings.split, exact=False)
