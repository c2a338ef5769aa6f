"""A map beside the plain affine ones, all validated on the same splits and noise."""

from dataclasses import replace

from cvxrecover._checks import Array
from cvxrecover.estimators.model import FittedModel
from cvxrecover.methods.auto import ComparisonRow
from cvxrecover.methods.mean_square import MeanSquare
from cvxrecover.methods.minimum_norm import MinimumNorm
from cvxrecover.methods.one_space import OneSpace
from cvxrecover.methods.train import calibrate, train
from cvxrecover.methods.worst_case import WorstCase
from cvxrecover.validation.cross_validation import cvar

_AFFINE = (MinimumNorm(), OneSpace(), MeanSquare(), WorstCase())


def compare_methods(model: FittedModel) -> list[ComparisonRow]:
    """A row for each plain affine method that the data allow, and last the model's own."""
    # Without the reduced model, so that no search is run.
    training = replace(model.training, reduced_model=None)
    settings = replace(model.settings, model_error=0.0).inner()
    certificate = model.fit.certificate
    searched = certificate is not None and certificate.scope == "found"
    own_label = "searched worst-case" if searched else model.fit.method

    rows = []
    for method in _AFFINE:
        if method.name == own_label or (method.needs_sensors and training.functionals is None):
            continue
        fit = train(method, training, settings)[1]
        held_out = calibrate(method, fit, training, model.held_out, settings).errors
        rows.append(_row(method.name, held_out, training.errors(fit.map), chosen=False))
    own = _row(own_label, model.held_out_errors.errors, model.training_errors.errors, chosen=True)
    return [*rows, own]


def _row(label: str, held_out: Array, training: Array, chosen: bool) -> ComparisonRow:
    return ComparisonRow(
        method=label,
        tail_error=cvar(held_out),
        max_error=float(held_out.max()),
        training_error=float(training.max()),
        chosen=chosen,
    )
