"""A recovery's figures, in JSON's types. `wording` puts them into sentences."""

from dataclasses import asdict
from typing import Any

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover.errors import InputError
from cvxrecover.estimators.advice import next_steps
from cvxrecover.estimators.model import FittedModel
from cvxrecover.geometry.layout import Layout
from cvxrecover.validation import conformal
from cvxrecover.validation.accuracy import field_accuracies

_LEVEL = 0.95


def figures(recovery: Any) -> dict[str, Any]:
    trained: FittedModel = recovery._model
    training = trained.training
    settings = trained.settings
    training_errors = recovery.training_errors
    held_out = _held_out(recovery)
    fields = []
    if "kind" in held_out:
        fields = field_accuracies(trained, Layout.of(recovery.layout, recovery.size), _LEVEL)
    bound_caveats = [] if held_out["bound"] is None else trained.bound_caveats(_LEVEL)
    squared_norms = (
        squared_rows(training.coordinates - training.zero) + training.projection_errors**2
    )
    report = {
        "method": recovery.method,
        "asked": settings.method,
        "fields": [asdict(accuracy) for accuracy in fields],
        "norm": recovery.norm,
        "snapshots": len(training),
        "sensors": len(recovery.sensor_names),
        "values": recovery.size,
        "typical_norm": np.sqrt(squared_norms.mean()),
        "basis_size": len(training.zero),
        "rank": settings.rank,
        "truncation_error": max(
            training.truncated(settings.rank, settings.basis).projection_errors.max(),
            training.reduced_error,
        ),
        "noise": None if settings.noise is None else np.sqrt(squared_rows(settings.noise.root.T)),
        "model_error": settings.model_error,
        "training": {
            "max_error": training_errors.max_error,
            "rms_error": training_errors.rms_error,
            "count": len(training_errors.errors),
        },
        "certificate": recovery.certificate and asdict(recovery.certificate),
        "held_out": held_out,
        "sensitivity": asdict(recovery.sensitivity),
        "details": recovery.details,
        "caveats": [*trained.fit.caveats, *bound_caveats],
    }
    return _plain(report | {"next_steps": next_steps(report, trained)})


def _held_out(recovery: Any) -> dict[str, Any]:
    trained: FittedModel = recovery._model
    found: dict[str, Any] = {"level": _LEVEL, "bound": None, "split": trained.settings.split}
    try:
        errors = recovery.held_out_errors
        found |= {"max_error": errors.max_error, "rms_error": errors.rms_error, "kind": errors.kind}
        found["bound"] = trained.norm_bound(_LEVEL)
    except InputError as error:
        return found | {"problem": str(error)}
    calibration = trained.calibration
    if calibration.blocks is not None:
        covered = calibration.errors <= found["bound"]
        found["coverage_by_block"] = conformal.coverage_by_block(covered, calibration.blocks)
    return found


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
