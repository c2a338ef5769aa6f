"""A model's figures, in JSON's types. `wording` puts them into sentences."""

from dataclasses import asdict
from typing import Any

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._json import plain_data
from cvxrecover.errors import InputError
from cvxrecover.estimators.advice import next_steps
from cvxrecover.estimators.model import FittedModel
from cvxrecover.geometry.layout import Layout
from cvxrecover.validation import conformal
from cvxrecover.validation.accuracy import field_accuracies

_LEVEL = 0.95


def figures(model: FittedModel, layout: Layout) -> dict[str, Any]:
    """What `Recovery.summary` returns."""
    training = model.training
    settings = model.settings
    certificate = model.fit.certificate
    held_out = _held_out(model)
    has_bound = held_out["bound"] is not None
    fields = []
    if "kind" in held_out:
        pointwise = model.pointwise_bound(_LEVEL) if has_bound else None
        fields = field_accuracies(
            model.calibration, layout, model.entries, model.entry_variances, pointwise, _LEVEL
        )
    squared_norms = squared_rows(training.coordinates - training.zero)
    squared_norms += training.projection_errors**2
    variation = np.linalg.norm(training.coordinates.std(axis=0))
    truncated = training.truncated(settings.rank, settings.basis)

    report = {
        "method": model.fit.method,
        "asked": model.method.name,
        "fields": [asdict(accuracy) for accuracy in fields],
        "norm": model.space.product.norm_name,
        "snapshots": len(training),
        "sensors": training.sensor_count,
        "values": model.size,
        "typical_norm": np.sqrt(squared_norms.mean()),
        "variation": variation if variation > training.rounding else 0.0,
        "readings": {
            "least": training.readings.min(axis=0),
            "greatest": training.readings.max(axis=0),
        },
        "basis_size": len(training.zero),
        "rank": settings.rank,
        "truncation_error": max(truncated.projection_errors.max(), training.reduced_error),
        "noise": None if settings.noise is None else np.linalg.norm(settings.noise.root, axis=0),
        "model_error": settings.model_error,
        "training": {
            "max_error": model.training_errors.max_error,
            "rms_error": model.training_errors.rms_error,
            "count": len(model.training_errors.errors),
        },
        "certificate": None if certificate is None else asdict(certificate),
        "held_out": held_out,
        "sensitivity": asdict(model.sensitivity),
        "details": model.fit.details,
        "caveats": [*model.fit.caveats, *(model.bound_caveats(_LEVEL) if has_bound else [])],
    }
    return plain_data(report | {"next_steps": next_steps(report, model)})


def _held_out(model: FittedModel) -> dict[str, Any]:
    """The held-out errors and their bound, as far as there are enough snapshots for them."""
    found: dict[str, Any] = {"level": _LEVEL, "bound": None, "split": model.settings.split}
    try:
        errors = model.held_out_errors
        found |= {"max_error": errors.max_error, "rms_error": errors.rms_error, "kind": errors.kind}
        found["bound"] = model.norm_bound(_LEVEL)
    except InputError as error:
        return found | {"problem": str(error)}
    blocks = model.calibration.blocks
    if blocks is not None:
        covered = errors.errors <= found["bound"]
        found["coverage_by_block"] = conformal.coverage_by_block(covered, blocks)
    return found
