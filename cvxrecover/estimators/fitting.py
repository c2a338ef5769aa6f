"""`fit`: check the input, reduce the snapshots, train a map."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cvxrecover._checks import Array, column_names, finite_matrix, positive_number, readings_array
from cvxrecover._mpi import ALONE, Communicator
from cvxrecover.errors import InputError, warn
from cvxrecover.estimators.black_box import BlackBox, train_on_black_box
from cvxrecover.estimators.model import FittedModel
from cvxrecover.estimators.options import resolve_label, unused_options
from cvxrecover.estimators.recovery import Recovery
from cvxrecover.estimators.systems import HELD_OUT, train_on_system
from cvxrecover.geometry.layout import Layout
from cvxrecover.parametric.system import ParametricSystem
from cvxrecover.sensors.functionals import Sensors
from cvxrecover.sensors.noise import Noise, as_noise
from cvxrecover.solvers.choice import solver_name
from cvxrecover.solvers.problem import Whitening
from cvxrecover.spaces.reduction import as_snapshots
from cvxrecover.training.data import ReducedData
from cvxrecover.training.recorded import mismatch_warnings
from cvxrecover.training.settings import Settings
from cvxrecover.training.sources import Reduced, Setup, from_snapshots
from cvxrecover.training.splits import as_groups, held_out_mask, unseen_mask


def fit(
    snapshots: Any,
    sensors: Any,
    product: Any = None,
    method: str = "auto",
    noise: Any = None,
    solver: str = "auto",
    *,
    readings: Any = None,
    layout: Any = None,
    units: str | Mapping[str, str] | None = None,
    representers: Any = None,
    noise_radius: float | None = None,
    noise_ball: float | None = None,
    holdout: float | None = None,
    groups: Any = None,
    budget: int | None = None,
    comm: Any = None,
    **options: Any,
) -> Recovery:
    """Train a map from sensor readings to whole fields.

    Args:
        snapshots: (J, n), one per row: an array, or anything that gives rows by `[a:b]`, such as
            a memory map or a store, which is streamed. Or a `ParametricSystem`, or any
            problem with `solve(y)` and `bounds`: "worst-case" and "auto" then search its box.
        sensors: Indices, an (m, n) matrix or `Sensors`; None if `readings` are given.
        product: The norm of all errors: None (Euclidean), n weights, a symmetric positive definite
            matrix, or with a `layout` "l2" or "h1".
        method: "auto", "worst-case", "mean-square", "one-space", "minimum-norm", "kernel",
            "piecewise" or "inversion". Or the `method` of an earlier result, such as "4-norm".
        noise: In the readings' units: one level, one per sensor, or a covariance. Or a share,
            such as "1%", of each sensor's root-mean-square reading.
        solver: For the worst-case map; see `solve_minimax`.
        readings: (J, m) as recorded with the snapshots, in place of measuring them. Without
            `sensors`, a data frame's columns give the sensors their names.
        layout: A `Mesh` or the `.layout` of `read_snapshots`, kept for plots and export.
        units: Those of the field, such as "K", or of each field by name. They label the summary
            and exports, in place of the layout's own; no value is converted.
        representers: (m, n), `K⁻¹ Lᵀ` as rows, to spare the factorisation of the product.
        noise_radius: ρ of the noise set `Σ (η_i/σ_i)² ≤ ρ²`; √m by default.
        noise_ball: In place of `noise`, the paper's noise: a field of at most this norm, read too.
        holdout: A share or a number of snapshots to keep out of training and selection. Bounds
            are then split-conformal; without it they are estimated by cross-validation.
        groups: A label for each snapshot; validation then keeps each group together.
        budget: The number of solves that a problem other than a `ParametricSystem` may cost.
        comm: An mpi4py communicator whose ranks all make this call, and share its work.

    Further options:
        model_error: The true state may be this far from every snapshot (worst-case).
        split: "random", or "block" for a time series.
        rank, basis: Keep only W and `rank` vectors of the "pod" or "greedy" basis.
        tol, max_iter, time_limit, max_gain: For the worst-case map; see `solve_minimax`.
        dimension, centred: One-space's n, by default cross-validated; False makes it linear.
        power, ridge: Mean-square minimises the `power`-norm of the errors, as if each sensor had
            further noise of `ridge` times the spread of its readings.
        regions, local: Piecewise's number of regions, by default cross-validated, and their maps:
            "mean-square" or "worst-case".
        seed: For splits and simulated noise.
        progress: Called with a line of text now and then.
    """
    source, parametric = snapshots, hasattr(snapshots, "bounds") and hasattr(snapshots, "solve")
    system = source if isinstance(source, ParametricSystem) else None
    if parametric and (sensors is None or not (readings is groups is None) or "split" in options):
        raise InputError("a parametric problem takes sensors, and no readings, groups or split")
    if method == "inversion" and system is None:
        raise InputError("inversion needs a ParametricSystem in place of the snapshots")
    if budget is not None and (system or not parametric):
        raise InputError("budget is for a black-box problem, which has `solve` and `bounds`")
    _check_splits(holdout, groups, options, parametric)
    method, options = resolve_label(method, options)
    method = "worst-case" if parametric and method == "auto" else method
    settings = Settings.checked(
        method=method,
        solver=solver_name(solver),
        communicator=Communicator(comm),
        started=time.perf_counter(),
        **options,
    )
    if system is not None:
        size = system.size
    elif parametric:
        source = BlackBox(source, budget, settings.seed)
        size = len(source.fields[0])
    else:
        source = as_snapshots(source)
        size = source.shape[1]
    setup = Setup.checked(size, sensors, product, layout, representers)
    if units is not None:
        setup = replace(setup, layout=Layout.of(setup.layout, size).with_units(units))
    names = column_names(readings) if setup.sensors is None else setup.sensors.names
    readings = None if parametric else _recorded(readings, source.shape[0], setup.sensors)
    width = len(setup.sensors) if readings is None else readings.shape[1]
    if not len(set(names)) == len(names) == width:
        names = tuple(f"s{i + 1}" for i in range(width))

    def settled(typical: Array) -> Settings:
        return settings.with_noise(_noise(noise, noise_radius, noise_ball, setup, typical))

    def settle(training: ReducedData) -> Settings:
        return settled(np.sqrt(np.mean(training.readings**2, axis=0)))

    # Refuse bad noise, and name useless options, before the long work.
    checked = settled(np.ones(width))
    for message in unused_options(checked, parametric, setup.sensors is not None):
        warn(message)
    if noise_radius is not None and checked.noise is None:
        warn("noise_radius has no effect: the noise is zero")
    if representers is not None and setup.sensors is None:
        warn("representers has no effect without the sensors that they belong to")

    if system is not None:
        trained = train_on_system(system, setup, settle, settings, int(holdout or HELD_OUT))
    elif parametric:
        held = int(holdout or min(HELD_OUT, (budget or 0) // 8))
        trained = train_on_black_box(source, setup, settle, settings, held)
    else:
        labels = None if groups is None else as_groups(groups, source.shape[0])
        reduced = _split_and_reduced(source, setup, settings, readings, labels, holdout)
        settings = settle(reduced.training)
        if reduced.measured is not None:
            relies = reduced.training.functionals is not None
            mismatch = mismatch_warnings(readings, reduced.measured, names, settings.noise, relies)
            reduced = replace(reduced, caveats=(*reduced.caveats, *mismatch))
        trained = FittedModel.of(reduced, settings)
    return _recovery(trained, setup, names)


def _split_and_reduced(
    snapshots: Any,
    setup: Setup,
    settings: Settings,
    readings: Array | None,
    groups: Array | None,
    holdout: float | None,
) -> Reduced:
    """The split comes first, since a basis that has to be cut must not see the held-out rows."""
    count = snapshots.shape[0]
    if holdout is None:
        unseen = unseen_mask(count, groups, settings)
    else:
        unseen = held_out_mask(count, groups, settings, holdout)
    reduced = from_snapshots(snapshots, setup, settings, readings, unseen)
    whole = replace(reduced.training, groups=groups)
    if holdout is None:
        return replace(reduced, training=whole)
    training = whole.of_rows(np.flatnonzero(~unseen))
    return replace(reduced, training=training, held_out=whole.of_rows(np.flatnonzero(unseen)))


def _recovery(trained: FittedModel, setup: Setup, names: tuple[str, ...]) -> Recovery:
    caveats = (*_doubts(trained.training, trained.settings), *trained.fit.caveats)
    for caveat in caveats:
        warn(caveat)
    settings = replace(trained.settings, progress=None, communicator=ALONE, started=None)
    trained = replace(trained, settings=settings, fit=replace(trained.fit, caveats=caveats))
    return Recovery(names, setup.sensors, setup.layout, trained)


def _check_splits(holdout: Any, groups: Any, options: dict[str, Any], parametric: bool) -> None:
    if groups is not None and options.setdefault("split", "group") != "group":
        raise InputError(f"groups are given, so split must be 'group', not {options['split']!r}")
    if groups is None and options.get("split") == "group":
        raise InputError("split='group' needs `groups`: a label for each snapshot")
    if holdout is not None and positive_number(holdout, "holdout") % 1:
        if parametric:
            raise InputError(f"holdout is a number of solves here, not {holdout}")
        if holdout > 1:
            raise InputError(f"holdout must be a share below 1 or a whole number, not {holdout}")


def _noise(noise: Any, radius: Any, ball: Any, setup: Setup, typical: Array) -> Noise | None:
    if ball is None:
        own = None if setup.sensors is None else setup.sensors.noise
        return as_noise(own if noise is None else noise, typical, radius)
    if noise is not None or radius is not None or setup.sensors is None:
        raise InputError("noise_ball needs the sensors, and takes the place of `noise`")
    gram = setup.sensors.matrix @ setup.representers.T
    return Noise((gram + gram.T) / 2, ball=positive_number(ball, "noise_ball"))


def _recorded(readings: Any, count: int, sensors: Sensors | None) -> Any:
    if readings is None:
        if sensors is None:
            raise InputError("give the sensors, or the `readings` recorded with the snapshots")
        return None
    if sensors is not None:
        readings = readings_array(readings, sensors.names)
    readings = finite_matrix(readings, "readings").copy()
    wanted = count, readings.shape[1] if sensors is None else len(sensors)
    if readings.shape != wanted:
        raise InputError(
            f"readings have shape {readings.shape}, not {wanted}: one row for each snapshot and "
            "one column for each sensor"
        )
    return readings


def _doubts(training: ReducedData, settings: Settings) -> list[str]:
    doubts, (count, width) = [], training.readings.shape
    if settings.method not in ("one-space", "minimum-norm", "inversion"):
        distinct = len(np.unique(training.readings, axis=0)) if count < 20 * width else count
        if distinct <= width + 1 and distinct <= Whitening.of(training.readings).rank + 1:
            doubts.append(
                f"too few snapshots: {distinct} distinct ones for {width} sensors. An affine map "
                "can interpolate them, so a small training error or certificate means nothing, "
                "and the error bounds are rough; "
                f"use many more than {width + 1}"
            )
    if settings.rank is not None:
        available = len(training.basis(settings.basis).vectors)
        if settings.rank > available:
            doubts.append(
                f"rank {settings.rank} is above the snapshots' own; using their {available}"
            )
    return doubts
