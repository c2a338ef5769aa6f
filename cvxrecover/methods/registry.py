"""From a method's name to its map, and to that map's held-out errors."""

import numpy as np

from cvxrecover._threads import one_thread
from cvxrecover.errors import InputError
from cvxrecover.methods.auto import fit_auto
from cvxrecover.methods.inversion import fit_inversion
from cvxrecover.methods.kernel import fit_kernel
from cvxrecover.methods.mean_square import fit_mean_square
from cvxrecover.methods.minimum_norm import fit_minimum_norm
from cvxrecover.methods.one_space import fit_one_space
from cvxrecover.methods.piecewise import fit_piecewise
from cvxrecover.methods.worst_case import fit_worst_case
from cvxrecover.methods.worst_case_search import search_box
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import FitResult
from cvxrecover.training.settings import Settings
from cvxrecover.training.splits import Folds, noisy
from cvxrecover.validation.calibration import Calibration
from cvxrecover.validation.instability import Instability

_METHODS = {
    "auto": fit_auto,
    "worst-case": fit_worst_case,
    "mean-square": fit_mean_square,
    "one-space": fit_one_space,
    "minimum-norm": fit_minimum_norm,
    "kernel": fit_kernel,
    "piecewise": fit_piecewise,
    "inversion": fit_inversion,
}


def train(training: ReducedData, settings: Settings) -> tuple[ReducedData, FitResult]:
    """The training set, with what a search of the box has added to it, and its map."""
    with one_thread():
        if settings.method == "worst-case" and training.model is not None and training.model.known:
            return search_box(training, settings)
        return training, _METHODS[settings.method](training, settings)


def calibrate(
    fit: FitResult, training: ReducedData, held_out: ReducedData | None, settings: Settings
) -> Calibration:
    """The map's errors on `held_out`; without any, those of the whole method, cross-validated."""
    if held_out is not None:
        rng = np.random.default_rng([settings.seed, 2])
        return Calibration.of([(fit.map, noisy(held_out, settings, rng))], settings.split, True)
    if fit.calibration is not None:
        return fit.calibration
    if len(training) < 2:
        raise InputError("too few snapshots for a held-out error: there is only one")
    folds = Folds.for_calibration(training, settings).rounds[0]
    fold_maps = [train(fold.training, settings.inner())[1].map for fold in folds]
    with one_thread():
        differences = Instability(folds, settings).differences(fit.map, fold_maps)
    trials = [(fold_map, fold.held_out) for fold_map, fold in zip(fold_maps, folds, strict=True)]
    return Calibration.of(trials, settings.split, False, differences)
