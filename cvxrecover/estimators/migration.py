"""Models of format 1, with what that format lacks or has wrong."""

from dataclasses import replace

import numpy as np

from cvxrecover.estimators.model import FittedModel
from cvxrecover.training.splits import Folds, time_blocks
from cvxrecover.validation import conformal
from cvxrecover.validation.calibration import NOTICEABLE, Calibration


def from_version_1(trained: FittedModel) -> FittedModel:
    """The map stays as it is. Its bounds change only where they were too small."""
    fit = replace(trained.fit, calibration=_calibration(trained))
    if fit.certificate is not None and "largest_found" in fit.details:
        fit = replace(fit, certificate=replace(fit.certificate, scope="found"))
    return replace(trained, fit=fit)


def _calibration(trained: FittedModel) -> Calibration | None:
    """The stored cross-validation, or None if it must be done again when it is needed."""
    stored: Calibration | None = trained.fit.calibration
    if stored is None or stored.exact:  # errors on a holdout are always worked out afresh
        return None
    count, width = trained.training.readings.shape
    skipped_folds = len(stored.errors) < count
    near_interpolation = count < 2 * (width + 1)
    cut_basis = np.linalg.norm(stored.projection_errors) > NOTICEABLE * np.linalg.norm(
        stored.errors
    )
    if skipped_folds or near_interpolation or cut_basis:
        return None
    if stored.split == "block":
        independent = conformal.independent_count(stored.residuals)
        stored = replace(stored, blocks=time_blocks(count), independent=independent)
    elif stored.split == "group":
        # The errors are in the order of the folds, which the seed gives again.
        folds = Folds.of(trained.training, trained.settings, repeat=False)
        groups = [fold.held_out.groups for fold in folds if fold.held_out.groups is not None]
        stored = replace(stored, blocks=np.concatenate(groups))
    return replace(stored, sampled=np.arange(count), rounding=trained.training.rounding)
