"""What the report measures beyond a recovery's own summary."""

from dataclasses import replace
from typing import Any

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.estimators.recovery import Recovery
from cvxrecover.methods.registry import calibrate, train
from cvxrecover.training.maps import AffineMap
from cvxrecover.training.settings import Settings
from cvxrecover.training.splits import cvar

_AFFINE = ("minimum-norm", "one-space", "mean-square", "worst-case")


def comparison(recovery: Recovery) -> list[tuple[Any, ...]]:
    """The map in use beside the plain affine ones, all validated on the same splits and noise.

    Rows are as those of `wording.comparison_rows`, but the training errors are free of noise.
    """
    # Without its parametric model, so that no search is run.
    training, own = replace(recovery._model.training, model=None), recovery._model.settings
    searched = recovery.certificate is not None and recovery.certificate.scope == "found"
    label = "searched worst-case" if searched else recovery.method
    common = Settings(
        noise=own.noise, rank=own.rank, basis=own.basis, split=own.split, seed=own.seed
    )

    def row(name: str, held_out: Array, trained: Array, remark: str) -> tuple[Any, ...]:
        return name, cvar(held_out), float(held_out.max()), float(trained.max()), remark

    rows = []
    for method in _AFFINE if training.functionals is not None else _AFFINE[2:]:
        if method != label:
            settings = common.inner(method=method)
            fit = train(training, settings)[1]
            held_out = calibrate(fit, training, recovery._model.held_out, settings).errors
            rows.append(row(method, held_out, training.errors(fit.map), ""))
    mine = recovery.held_out_errors.errors, recovery.training_errors.errors
    return [*rows, row(label, *mine, "in use")]


def noise_response(recovery: Recovery, shares: Array) -> tuple[Array, Array]:
    """The largest and the root-mean-square error on some training snapshots, for each share.

    Each sensor gets Gaussian noise of that share of its root-mean-square reading.
    """
    recover, training = recovery._model.fit.map, recovery._model.training
    rng = np.random.default_rng(recovery._model.settings.seed)
    typical = np.sqrt(np.mean(training.readings**2, axis=0))
    count = 500 if isinstance(recover, AffineMap) else 30  # a nonlinear map may be slow
    some = training.of_rows(np.resize(rng.permutation(len(training)), count))
    draws = typical * rng.standard_normal(some.readings.shape)
    errors = np.array(
        [some.errors(lambda readings, s=share: recover(readings + s * draws)) for share in shares]
    )
    return errors.max(axis=1), np.sqrt(np.mean(errors**2, axis=1))
