"""`fit`: check the input, reduce the snapshots, train a map."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxrecover._blocks import ALONE, Team
from cvxrecover._checks import Array, finite_matrix, positive_number
from cvxrecover.errors import InputError, warn
from cvxrecover.estimators.methods import train
from cvxrecover.estimators.recovery import Recovery
from cvxrecover.estimators.settings import Settings
from cvxrecover.estimators.splits import as_groups, hold_out
from cvxrecover.estimators.training import Training
from cvxrecover.sensors.functionals import Sensors, as_sensors
from cvxrecover.sensors.noise import Noise, as_noise
from cvxrecover.solvers.minimax import solver_name
from cvxrecover.solvers.problem import Whitening
from cvxrecover.spaces.layout import Layout
from cvxrecover.spaces.product import Product, as_product
from cvxrecover.spaces.reduction import Reduction, as_snapshots, reduce_snapshots

_MOST_SENSORS = 5000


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
    representers: Any = None,
    noise_radius: float | None = None,
    noise_ball: float | None = None,
    holdout: float | None = None,
    groups: Any = None,
    comm: Any = None,
    **options: Any,
) -> Recovery:
    """Train a map from sensor readings to whole fields.

    Args:
        snapshots: (J, n), one per row: an array, or anything that gives rows by `[a:b]`, such as
            a memory map or a store, which is streamed. Or a `ParametricSystem`.
        sensors: Indices, an (m, n) matrix or `Sensors`; None if `readings` are given.
        product: The norm of all errors: None (Euclidean), n weights, a symmetric positive definite
            matrix, or with a `layout` "l2" or "h1".
        method: "auto", "worst-case", "mean-square", "one-space", "minimum-norm", "kernel",
            "piecewise" or "inversion".
        noise: In the readings' units: one level, one per sensor, or a covariance. Or a share,
            such as "1%", of each sensor's root-mean-square reading.
        solver: For the worst-case map; see `solve_minimax`.
        readings: (J, m) as recorded with the snapshots, in place of measuring them.
        layout: A `Mesh` or the `.layout` of `read_snapshots`, kept for plots and export.
        representers: (m, n), `K⁻¹ Lᵀ` as rows, to spare the factorisation of the product.
        noise_radius: ρ of the noise set `Σ (η_i/σ_i)² ≤ ρ²`; √m by default.
        noise_ball: In place of `noise`, the paper's noise: a field of at most this norm, read too.
        holdout: A share or a number of snapshots to keep out of training and selection. Bounds
            are then split-conformal; without it they are estimated by cross-validation.
        groups: A label for each snapshot; validation then keeps each group together.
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
    if groups is not None and options.setdefault("split", "group") != "group":
        raise InputError(f"groups are given, so split must be 'group', not {options['split']!r}")
    if groups is None and options.get("split") == "group":
        raise InputError("split='group' needs `groups`: a label for each snapshot")
    if holdout is not None and positive_number(holdout, "holdout") > 1 and holdout % 1:
        raise InputError(f"holdout must be a share below 1 or a whole number, not {holdout}")
    if noise_ball is not None and (
        noise is not None or noise_radius is not None or sensors is None
    ):
        raise InputError("noise_ball needs the sensors, and takes the place of `noise`")

    snapshots = as_snapshots(snapshots)
    count, size = snapshots.shape
    setup = _Setup.checked(size, sensors, product, layout, representers)
    readings = _recorded(readings, count, setup.sensors)
    width = readings.shape[1] if setup.sensors is None else len(setup.sensors)
    if noise is None and noise_ball is None and setup.sensors is not None:
        noise = setup.sensors.noise
    asked, noise = noise, as_noise(noise, np.ones(width), noise_radius)
    if noise_ball is not None:
        gram = setup.sensors.matrix @ setup.representers.T
        noise = Noise((gram + gram.T) / 2, ball=positive_number(noise_ball, "noise_ball"))
    settings = Settings.checked(
        method=method, noise=noise, solver=solver_name(solver), team=Team(comm), **options
    )
    labels = None if groups is None else as_groups(groups, count)

    reduction, training = _reduce(snapshots, readings, setup, settings)
    if isinstance(asked, str):
        typical = np.sqrt(np.mean(training.readings**2, axis=0))
        settings = replace(settings, noise=as_noise(asked, typical, noise_radius))
    training, held_out = replace(training, groups=labels), None
    if holdout is not None:
        training, held_out = hold_out(training, settings, holdout)
    trained = train(training, settings)
    caveats = (*_doubts(training, settings), *trained.caveats)
    for caveat in caveats:
        warn(caveat)
    return Recovery(
        setup.sensors.names if setup.sensors else tuple(f"s{i + 1}" for i in range(width)),
        setup.sensors,
        setup.layout,
        reduction.space,
        reduction.slack,
        training,
        held_out,
        replace(settings, progress=None, team=ALONE),
        replace(trained, caveats=caveats),
    )


@dataclass(frozen=True, eq=False)
class _Setup:
    """What is known of the fields before any snapshot is read."""

    sensors: Any
    product: Product
    layout: Layout | None
    representers: Any

    @classmethod
    def checked(
        cls, size: int, sensors: Any, product: Any, layout: Any, representers: Any
    ) -> "_Setup":
        layout = None if layout is None else Layout.of(layout, size)
        if isinstance(product, str) and layout is not None:
            product = layout.product(product)
        sensors = None if sensors is None else as_sensors(sensors, size)
        product = as_product(product, size, factorise=representers is None)
        if sensors is None:
            return cls(None, product, layout, None)
        if len(sensors) > _MOST_SENSORS:
            raise InputError(f"there are {len(sensors)} sensors, and the limit is {_MOST_SENSORS}")
        if representers is None:
            return cls(sensors, product, layout, product.representers(sensors.matrix))
        representers = finite_matrix(representers, "representers")
        if (
            representers.shape != sensors.matrix.shape
            or abs(product.apply(representers) - sensors.matrix).max()
            > 1e-6 * abs(sensors.matrix).max()
        ):
            raise InputError("the representers are not those of these sensors in this product")
        return cls(sensors, product, layout, representers)


def _recorded(readings: Any, count: int, sensors: Sensors | None) -> Any:
    if readings is None:
        if sensors is None:
            raise InputError("give the sensors, or the `readings` recorded with the snapshots")
        return None
    readings = finite_matrix(readings, "readings").copy()
    wanted = count, readings.shape[1] if sensors is None else len(sensors)
    if readings.shape != wanted:
        raise InputError(
            f"readings have shape {readings.shape}, not {wanted}: one row for each snapshot and "
            "one column for each sensor"
        )
    return readings


def _reduce(
    snapshots: Any, recorded: Array | None, setup: _Setup, settings: Settings
) -> tuple[Reduction, Training]:
    sensors = setup.sensors
    parts: list[Array] = []

    def measure(block: Array) -> None:
        settings.tell(f"reducing the snapshots, block {len(parts) + 1}")
        parts.append(block[:, :0] if sensors is None else sensors.measure(block))

    settings.tell("finding a basis")
    reduction = reduce_snapshots(
        snapshots,
        setup.product,
        include=setup.representers,
        measure=measure,
        min_rank=settings.rank or 0,
        team=settings.team,
    )
    measured = np.vstack([part for share in settings.team.gather(lambda: parts) for part in share])
    space = reduction.space
    zero = -(space.basis @ space.product.apply(space.origin[None])[0])
    training = Training(
        measured if recorded is None else recorded, reduction.coordinates, reduction.tails, zero
    )
    if sensors is None:
        return reduction, training
    # Recorded readings carry errors of their own, which a map must not be made to reproduce.
    agree = recorded is None or np.allclose(
        recorded, measured, rtol=1e-9, atol=1e-9 * measured.std()
    )
    if agree or settings.method in ("one-space", "minimum-norm") or settings.model_error:
        functionals = sensors.measure(space.basis).T
        training = replace(
            training, functionals=functionals, baseline=sensors.measure(space.origin)
        )
    return reduction, training


def _doubts(training: Training, settings: Settings) -> list[str]:
    doubts, (count, width) = [], training.readings.shape
    if settings.method not in ("one-space", "minimum-norm", "inversion") and not settings.perturbed:
        distinct = len(np.unique(training.readings, axis=0)) if count < 20 * width else count
        if distinct <= width + 1 and distinct <= Whitening.of(training.readings).rank + 1:
            doubts.append(
                f"too few snapshots: {distinct} distinct ones for {width} sensors. An affine map "
                "can interpolate them, so a zero training error or certificate means nothing; "
                f"use many more than {width + 1}"
            )
    if settings.rank is not None:
        available = len(training.basis(settings.basis).vectors)
        if settings.rank > available:
            doubts.append(
                f"rank {settings.rank} is above the snapshots' own; using their {available}"
            )
    return doubts
