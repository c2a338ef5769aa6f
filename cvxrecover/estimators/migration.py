"""Models of format 1, with what that format lacks or has wrong."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from cvxrecover.estimators.model import FittedModel
from cvxrecover.training.splits import time_blocks
from cvxrecover.validation import conformal
from cvxrecover.validation.calibration import NOTICEABLE, Calibration
from cvxrecover.validation.cross_validation import Folds

# Format 1 has these options of all methods among its settings.
_OWN_OPTIONS = {
    "worst-case": ("max_gain",),
    "mean-square": ("power", "ridge"),
    "one-space": ("dimension", "centred"),
    "piecewise": ("regions", "local"),
}


def tree_from_version_1(tree: dict[str, Any]) -> dict[str, Any]:
    """A stored recovery, with its method and that method's options in a record of their own."""
    tree = copy.deepcopy(tree)
    model = tree["fields"]["_trained"]["fields"]
    settings = model["settings"]["fields"]
    name = settings.pop("method")
    options = {}
    for owner, keys in _OWN_OPTIONS.items():
        for key in keys:
            value = settings.pop(key)
            if owner == name:
                options[key] = value
    model["method"] = {"record": f"method {name}", "fields": options}
    return tree


def model_from_version_1(model: FittedModel) -> FittedModel:
    """The map stays as it is. Its bounds change only where they were too small."""
    fit = replace(model.fit, calibration=_calibration(model))
    # Format 1 has no scope, and marks a searched map by this figure alone.
    if fit.certificate is not None and "largest_found" in fit.details:
        fit = replace(fit, certificate=replace(fit.certificate, scope="found"))
    return replace(model, fit=fit)


def _calibration(model: FittedModel) -> Calibration | None:
    """The stored cross-validation, or None if it must be done again when it is needed."""
    stored = model.fit.calibration
    if stored is None or stored.exact:  # errors on a holdout are always worked out afresh
        return None
    training = model.training
    count = len(training)
    skipped_folds = len(stored.errors) < count
    near_interpolation = count < 2 * (training.sensor_count + 1)
    outside_basis = np.linalg.norm(stored.projection_errors)
    cut_basis = outside_basis > NOTICEABLE * np.linalg.norm(stored.errors)
    if skipped_folds or near_interpolation or cut_basis:
        return None
    if stored.split == "block":
        independent = conformal.independent_count(stored.residuals)
        stored = replace(stored, blocks=time_blocks(count), independent=independent)
    elif stored.split == "group" and training.groups is not None:
        # The errors are in the order of the folds, which the seed gives again.
        folds = Folds.of(training, model.settings, repeat=False)
        order = np.concatenate([fold.rows for fold in folds])
        stored = replace(stored, blocks=training.groups[order])
    return replace(stored, sampled=np.arange(count), rounding=training.rounding)
