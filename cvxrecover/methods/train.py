"""Training a method's map, and finding the errors of that map on snapshots that it has not seen."""

from dataclasses import replace

import numpy as np

from cvxrecover._threads import one_thread
from cvxrecover.errors import InputError
from cvxrecover.methods.base import FitResult, Method
from cvxrecover.training.data import ReducedData
from cvxrecover.training.settings import Settings
from cvxrecover.validation.calibration import Calibration
from cvxrecover.validation.cross_validation import Folds


def train(method: Method, data: ReducedData, settings: Settings) -> tuple[ReducedData, FitResult]:
    """The training set, with what the method has added to it, and its map."""
    if method.needs_sensors:
        data.known_sensors()
    with one_thread():
        return method.train(data, settings)


def calibrate(
    method: Method,
    fit: FitResult,
    training: ReducedData,
    held_out: ReducedData | None,
    settings: Settings,
) -> Calibration:
    """The map's errors on `held_out`; without any, those of the whole method, cross-validated."""
    if held_out is not None:
        if training.reduced_model is not None:  # the basis was complete before these were solved
            held_out = replace(held_out, unseen=np.ones(len(held_out), bool))
        noisy = held_out.with_noise(settings.noise, np.random.default_rng([settings.seed, 2]))
        return Calibration.of([(fit.map, noisy)], settings.split, exact=True)
    if fit.calibration is not None:
        return fit.calibration
    if len(training) < 2:
        raise InputError(
            "too few snapshots for a held-out error: there is only one", code="snapshots"
        )
    if method.regresses:
        folds = Folds.above_interpolation(training, settings).rounds[0]
    else:
        folds = Folds.of(training, settings, repeat=False).rounds[0]
    fold_maps = [train(method, fold.training, settings.inner())[1].map for fold in folds]
    with one_thread():
        return Calibration.of_folds(folds, fold_maps, fit.map, settings)
