"""`fit`: check the input, and hand it to the training for its kind of source."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from cvxrecover._checks import Array, column_names, finite_matrix, positive_number, readings_array
from cvxrecover._mpi import Communicator
from cvxrecover.errors import InputError, warn
from cvxrecover.estimators.black_box import train_on_black_box
from cvxrecover.estimators.model import FittedModel
from cvxrecover.estimators.recovery import Recovery
from cvxrecover.estimators.snapshots import train_on_snapshots
from cvxrecover.estimators.systems import train_on_system
from cvxrecover.geometry.layout import Layout, LayoutLike
from cvxrecover.methods.auto import Auto
from cvxrecover.methods.base import Method
from cvxrecover.methods.registry import check_settings, method_for, unused_options
from cvxrecover.methods.worst_case import WorstCase
from cvxrecover.parametric.black_box import BlackBox, ParametricProblem
from cvxrecover.parametric.system import ParametricSystem
from cvxrecover.sensors.functionals import Sensors, SensorsLike, default_names
from cvxrecover.sensors.noise import Noise, NoiseLike, as_noise
from cvxrecover.solvers.choice import solver_name
from cvxrecover.solvers.problem import Whitening
from cvxrecover.spaces.product import ProductLike
from cvxrecover.spaces.snapshots import SnapshotsLike, as_snapshots
from cvxrecover.training.data import ReducedData
from cvxrecover.training.settings import Settings
from cvxrecover.training.sources import Setup
from cvxrecover.training.splits import as_groups, check_holdout

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

# The solves of a parametric problem that calibrate its bounds, unless `holdout` says otherwise.
_HELD_OUT_SOLVES = 60


def fit(
    snapshots: SnapshotsLike | ParametricProblem,
    sensors: SensorsLike | None,
    product: ProductLike = None,
    method: str = "auto",
    noise: NoiseLike = None,
    solver: str = "auto",
    *,
    readings: ArrayLike | None = None,
    layout: LayoutLike | None = None,
    units: str | Mapping[str, str] | None = None,
    representers: ArrayLike | None = None,
    noise_radius: float | None = None,
    noise_ball: float | None = None,
    model_error: float = 0.0,
    holdout: float | None = None,
    split: Literal["random", "block", "group"] | None = None,
    groups: ArrayLike | None = None,
    seed: int = 0,
    rank: int | None = None,
    basis: Literal["pod", "greedy"] = "pod",
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    max_gain: float | None = None,
    dimension: int | None = None,
    centred: bool = True,
    power: float = 2.0,
    ridge: float = 0.0,
    regions: int | None = None,
    local: Literal["mean-square", "worst-case"] = "mean-square",
    budget: int | None = None,
    comm: "Comm | None" = None,
    progress: Callable[[str], None] | None = None,
) -> Recovery:
    """Train a map from sensor readings to whole fields.

    Args:
        snapshots: (J, n), one per row: an array, or anything that gives rows by `[a:b]`, such as
            a memory map or a store, which is streamed. Or a `ParametricSystem`, or any problem
            with `solve(y)` and `bounds`: "worst-case" and "auto" then search its box.
        sensors: Indices, an (m, n) matrix or `Sensors`; None if `readings` are given.
        product: The norm of all errors: None (Euclidean), n weights, a symmetric positive definite
            matrix, or with a `layout` "l2" or "h1".
        method: "auto", "worst-case", "mean-square", "one-space", "minimum-norm", "kernel",
            "piecewise" or "inversion". A method's own options may follow, each after a comma, as
            in "one-space, n = 3". The `method` of an earlier result is such a label.
        noise: In the readings' units: one level, one per sensor, or a covariance. Or a percentage,
            such as "1%", of each sensor's root-mean-square reading.
        solver: For the worst-case map; see `solve_minimax`.
        readings: (J, m) as recorded with the snapshots, in place of measuring them. Without
            `sensors`, a data frame's columns give the sensors their names.
        layout: A `Mesh`, or the `.layout` of `read_snapshots`. It is kept for plots and export.
        units: Those of the field, such as "K", or of each field by name. They label the summary
            and exports, in place of the layout's own; no value is converted.
        representers: (m, n), `K⁻¹ Lᵀ` as rows, to spare the factorisation of the product.
        noise_radius: ρ of the noise set `Σ (η_i/σ_i)² ≤ ρ²`; √m by default.
        noise_ball: In place of `noise`, the paper's noise: the readings of a field of this norm.
        model_error: How far the true state may be from every snapshot (worst-case and "auto").
        holdout: A fraction or a number of snapshots to keep out of training and selection. Bounds
            are then split-conformal; without it they are estimated by cross-validation.
        split: "random", or "block" for a time series. By default "random", or "group" if there
            are `groups`.
        groups: A label for each snapshot; validation then keeps each group together.
        seed: For splits, simulated noise and searches.
        rank: Keep only the sensors' representers and so many vectors of the `basis`.
        basis: "pod" or "greedy", for `rank` and for one-space.
        tol: The gap of the certificate at which a worst-case solve or search stops.
        max_iter: The most iterations of that solve, or rounds of that search.
        time_limit: The most seconds, counted from this call. With snapshots it stops only the
            worst-case solve; with a parametric problem, every step.
        max_gain: A bound on the worst-case map's gain.
        dimension: That of one-space's space; by default it is cross-validated.
        centred: False makes one-space linear, with a space through zero.
        power: Mean-square minimises this norm of the errors.
        ridge: Mean-square trains as if each sensor had further noise, of so many standard
            deviations of its readings.
        regions: The number of piecewise's regions; by default it is cross-validated.
        local: The map in each region: "mean-square" or "worst-case".
        budget: The number of solves that a problem other than a `ParametricSystem` may cost.
        comm: An mpi4py communicator whose ranks all make this call, and share its work.
        progress: Called with a line of text now and then.

    Returns:
        The trained map with its certificate and error bounds. `print` it for a summary.

    Raises:
        InputError: If the input cannot be used, or an option belongs to another method.
        SolverError: If a solver that was asked for by name breaks down.

    Warns:
        RecoveryWarning: If an option has no effect, or the result means less than it seems to.

    Example:
        Two sensors determine a straight line.

        >>> ends = np.random.default_rng(0).uniform(0, 10, (50, 2))
        >>> lines = np.linspace(ends[:, 0], ends[:, 1], 5, axis=1)
        >>> recovery = cr.fit(lines, [1, 3], method="mean-square")
        >>> recovery.predict([3.0, 5.0]).round(6)
        array([2., 3., 4., 5., 6.])
    """
    started = time.perf_counter()
    parametric = hasattr(snapshots, "bounds") and hasattr(snapshots, "solve")
    own_options = _given(
        max_gain=(max_gain, None),
        dimension=(dimension, None),
        centred=(centred, True),
        power=(power, 2.0),
        ridge=(ridge, 0.0),
        regions=(regions, None),
        local=(local, "mean-square"),
    )
    chosen = _method(method, own_options, parametric)
    if parametric:
        for_snapshots_only = (readings, groups, split)
        if sensors is None or any(argument is not None for argument in for_snapshots_only):
            raise InputError("a parametric problem takes sensors, and no readings, groups or split")
    is_system = isinstance(snapshots, ParametricSystem)
    if chosen.needs_system and not is_system:
        raise InputError(
            f"{chosen.name} needs a ParametricSystem in place of the snapshots", code="snapshots"
        )
    if budget is not None and (is_system or not parametric):
        raise InputError("budget is for a black-box problem, which has `solve` and `bounds`")
    _check_holdout(holdout, parametric)
    settings = Settings(
        model_error=model_error,
        solver=solver_name(solver),
        tol=tol,
        max_iter=max_iter,
        time_limit=time_limit,
        rank=rank,
        basis=basis,
        split=_split(split, groups is not None),
        seed=seed,
        progress=progress,
        communicator=Communicator(comm),
        started=started,
    ).checked()

    recorded = None
    if isinstance(snapshots, ParametricSystem):
        size = snapshots.size
    elif parametric:
        box = BlackBox(cast(ParametricProblem, snapshots), budget, seed)
        size = len(box.fields[0])
    else:
        rows = as_snapshots(cast(SnapshotsLike, snapshots))
        size = rows.shape[1]
    setup = Setup.checked(size, sensors, product, layout, representers)
    if units is not None:
        setup = replace(setup, layout=Layout.of(setup.layout, size).with_units(units))
    if not parametric:
        recorded = _recorded(readings, rows.shape[0], setup.sensors)
    names = _sensor_names(setup.sensors, readings, recorded)

    def settings_for(typical_readings: Array) -> Settings:
        checked_noise = _noise(noise, noise_radius, noise_ball, setup, typical_readings)
        return replace(settings, noise=checked_noise)

    def with_noise(data: ReducedData) -> Settings:
        return settings_for(data.typical_readings)

    # Refuse bad noise, and name the options without effect, before the long work.
    provisional = settings_for(np.ones(len(names)))
    check_settings(chosen, provisional)
    for message in unused_options(chosen, provisional, setup.sensors is not None, parametric):
        warn(message)
    if noise_radius is not None and provisional.noise is None:
        warn("noise_radius has no effect: the noise is zero")
    if representers is not None and setup.sensors is None:
        warn("representers has no effect without the sensors that they belong to")

    if isinstance(snapshots, ParametricSystem):
        held = int(holdout or _HELD_OUT_SOLVES)
        model = train_on_system(snapshots, setup, chosen, settings, with_noise, held)
    elif parametric:
        held = int(holdout or min(_HELD_OUT_SOLVES, (budget or 0) // 8))
        model = train_on_black_box(box, setup, chosen, settings, with_noise, held)
    else:
        model = train_on_snapshots(
            rows,
            setup,
            chosen,
            settings,
            with_noise,
            recorded=recorded,
            names=names,
            groups=None if groups is None else as_groups(groups, rows.shape[0]),
            holdout=holdout,
        )
    return Recovery(names, setup.sensors, setup.layout, _finished(model))


def _given(**values_and_defaults: tuple[object, object]) -> dict[str, object]:
    """The options that differ from their defaults."""
    return {
        name: value
        for name, (value, default) in values_and_defaults.items()
        if not np.array_equal(np.asarray(value, object), np.asarray(default, object))
    }


def _method(label: str, own_options: dict[str, object], parametric: bool) -> Method:
    # On a parametric problem the search finds the extremes, and then the worst-case map is best.
    if parametric and label == Auto.name:
        label = WorstCase.name
    return method_for(label, own_options)


def _split(split: str | None, has_groups: bool) -> str:
    if split is None:
        return "group" if has_groups else "random"
    if has_groups and split != "group":
        raise InputError(f"groups are given, so split must be 'group', not {split!r}")
    if split == "group" and not has_groups:
        raise InputError("split='group' needs `groups`: a label for each snapshot")
    return split


def _check_holdout(holdout: float | None, parametric: bool) -> None:
    if holdout is None:
        return
    if parametric and positive_number(holdout, "holdout") % 1:
        raise InputError(f"holdout is a number of solves here, not {holdout}")
    check_holdout(holdout)


def _recorded(readings: ArrayLike | None, count: int, sensors: Sensors | None) -> Array | None:
    """The readings (J, m) that were recorded with `count` snapshots, checked."""
    if readings is None:
        if sensors is None:
            raise InputError("give the sensors, or the `readings` recorded with the snapshots")
        return None
    if sensors is not None:
        readings = readings_array(readings, sensors.names)
    recorded = finite_matrix(readings, "readings").copy()
    expected = (count, recorded.shape[1] if sensors is None else len(sensors))
    if recorded.shape != expected:
        raise InputError(
            f"readings have shape {recorded.shape}, not {expected}: one row for each snapshot and "
            "one column for each sensor"
        )
    return recorded


def _sensor_names(
    sensors: Sensors | None, readings: ArrayLike | None, recorded: Array | None
) -> tuple[str, ...]:
    """Those of the sensors; else of a data frame's columns, if each has its own; else s1, s2..."""
    if sensors is not None:
        return sensors.names
    assert recorded is not None
    names = column_names(readings)
    count = recorded.shape[1]
    if len(set(names)) == len(names) == count:
        return names
    return default_names(count)


def _noise(
    noise: NoiseLike, radius: float | None, ball: float | None, setup: Setup, typical: Array
) -> Noise | None:
    """The noise that the arguments of `fit` describe, for sensors of `typical` (m,) readings."""
    if ball is None:
        if noise is None and setup.sensors is not None:
            noise = setup.sensors.noise
        return as_noise(noise, typical, radius)
    if noise is not None or radius is not None or setup.representers is None:
        raise InputError("noise_ball needs the sensors, and takes the place of `noise`")
    gram = setup.known_sensors.matrix @ setup.representers.T
    return Noise((gram + gram.T) / 2, ball=positive_number(ball, "noise_ball"))


def _finished(model: FittedModel) -> FittedModel:
    """Issue the warnings, and drop what belongs to this call."""
    caveats = (*_caveats_on_snapshots(model), *model.fit.caveats)
    for caveat in caveats:
        warn(caveat)
    fit = replace(model.fit, caveats=caveats)
    return replace(model, settings=model.settings.after_fit(), fit=fit)


def _caveats_on_snapshots(model: FittedModel) -> list[str]:
    """Whether there are too few snapshots for the method, or for the rank."""
    caveats = []
    training = model.training
    sensor_count = training.sensor_count
    if model.method.regresses:
        distinct = len(training)
        if distinct < 20 * sensor_count:  # beyond that, sorting them is not worth its time
            distinct = len(np.unique(training.readings, axis=0))
        if distinct <= sensor_count + 1 and distinct <= Whitening.of(training.readings).rank + 1:
            caveats.append(
                f"too few snapshots: {distinct} distinct ones for {sensor_count} sensors. An "
                "affine map can interpolate them, so a small training error or certificate means "
                f"nothing, and the error bounds are rough; use many more than {sensor_count + 1}"
            )
    rank = model.settings.rank
    if rank is not None:
        available = len(training.basis(model.settings.basis).vectors)
        if rank > available:
            caveats.append(f"rank {rank} is above the snapshots' own; using their {available}")
    return caveats
