"""How many sensors are needed, and what each is worth, on snapshots that training never saw."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

from numpy.typing import ArrayLike

from cvxrecover._checks import Array, one_of, positive_number, whole_number
from cvxrecover._text import table
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.layout import LayoutLike
from cvxrecover.placement.constraint_options import ConstraintOptions, CostsLike, QuotasLike
from cvxrecover.placement.held_out import ErrorCurve, HeldOutTest
from cvxrecover.placement.placer import PlacementMethod, Placer
from cvxrecover.placement.regions import RegionLike
from cvxrecover.sensors.functionals import Sensors, SensorsLike
from cvxrecover.sensors.noise import NoiseLike
from cvxrecover.spaces.product import ProductLike
from cvxrecover.spaces.snapshots import SnapshotsLike, as_snapshots
from cvxrecover.training.splits import Splitter, as_groups, check_holdout
from cvxrecover.validation.evaluation import Evaluation

LEAST_SNAPSHOTS = 4


@dataclass(frozen=True, eq=False, repr=False)
class SensorStudy:
    """What `study_sensors` returns. `print` it for its tables.

    All errors are measured on the same held-out snapshots.

    Attributes:
        sensors: Placed with all snapshots. If those miss a target that the curve reaches, they
            are the curve's own set instead.
        curve: By the number of sensors, the errors of a set that was placed and trained without
            the held-out snapshots.
        target: The largest error that was asked for, or None.
        needed: The least number of sensors found whose largest error is within `target`, or None.
        errors: Those of `sensors`. Placement saw the held-out snapshots, so they may be a little
            low.
        without: By a sensor's name, those errors after training again without it.
        norm: The name of the norm of the errors, such as "L² norm".

    Example:
        The loss of the first sensor leaves a value of ±8 unknown.

        >>> snapshots = np.random.default_rng(0).choice([-1, 1], (2000, 2)) * [8, 2]
        >>> study = cr.study_sensors(snapshots, 2)
        >>> round(study.errors.rms_error), round(study.without["s1"].rms_error)
        (0, 8)
    """

    sensors: Sensors
    curve: dict[int, Evaluation]
    target: float | None
    needed: int | None
    errors: Evaluation
    without: dict[str, Evaluation]
    norm: str

    def summary(self) -> dict[str, Any]:
        """The figures in the types that JSON has.

        Returns:
            `held_out` (the number of such snapshots), `norm`, `target`, `needed`, and the
            `max_error` and `rms_error` of `sensors`. The lists `curve` and `without` have those
            two errors for each `count` and for each `name`.

        Example:
            >>> snapshots = np.random.default_rng(0).normal(size=(40, 3))
            >>> summary = cr.study_sensors(snapshots, 2).summary()
            >>> summary["held_out"], [point["count"] for point in summary["curve"]]
            (10, [1, 2])
        """
        curve = [{"count": count, **_figures(errors)} for count, errors in self.curve.items()]
        without = [{"name": name, **_figures(errors)} for name, errors in self.without.items()]
        return {
            "held_out": len(self.errors.errors),
            "norm": self.norm,
            "target": self.target,
            "needed": self.needed,
            "curve": curve,
            **_figures(self.errors),
            "without": without,
        }

    def __str__(self) -> str:
        lines = [
            f"Error against sensor count, estimated on {len(self.errors.errors)} snapshots that "
            "had no part in placement or training:",
            _error_table("sensors", self.curve.items()),
            f"All errors are in the {self.norm}.",
        ]
        if self.target is not None:
            answer = f"takes {self.needed} sensors" if self.needed else "was not reached"
            lines.append(f"A largest error of {self.target:g} {answer}.")
        worst_loss_first = sorted(self.without.items(), key=lambda item: -item[1].rms_error)
        lines += [
            f"\nLosing one of the {len(self.sensors)} sensors, on the same snapshots (held out "
            "of training only):",
            _error_table("lost", [("(none)", self.errors), *worst_loss_first]),
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"SensorStudy({len(self.sensors)} sensors, {len(self.curve)} counts tried)"


def study_sensors(
    snapshots: SnapshotsLike,
    count: int,
    product: ProductLike = None,
    noise: NoiseLike = None,
    *,
    target: float | None = None,
    holdout: float = 0.25,
    split: Literal["random", "block", "group"] = "random",
    groups: ArrayLike | None = None,
    seed: int = 0,
    method: PlacementMethod = "mean-square",
    modes: int | None = None,
    candidates: SensorsLike | None = None,
    layout: LayoutLike | None = None,
    installed: SensorsLike | None = None,
    allowed: RegionLike | None = None,
    forbidden: RegionLike | None = None,
    min_distance: float | None = None,
    at_least: QuotasLike | None = None,
    at_most: QuotasLike | None = None,
    costs: CostsLike | None = None,
    budget: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> SensorStudy:
    """`place_sensors`, with the held-out error for counts up to `count` and for each sensor lost.

    Errors are those of the mean-square map, or of the worst-case map if that is the `method`, with
    noise simulated. The curve leaves out counts that the constraints do not allow.

    Args:
        snapshots: (J, n), one per row, as for `fit`. At least four.
        count: The number of sensors in all, installed ones included.
        product: The norm of the errors, as for `fit`.
        noise: One level, one for each candidate, or a percentage such as "1%".
        target: A largest error, in the norm of `product`. Only as many sensors as it needs are
            then placed, up to `count`.
        holdout: The fraction or the number of snapshots on which errors are measured.
        split: "random", or "block" to hold out the end of a time series.
        groups: A label for each snapshot; each group is then held out whole or not at all.
        seed: For the split and the noise.
        method: "mean-square", "worst-case", "qr" or "inf-sup". `place_sensors` says more of this
            and of all the following, and how to write a region.
        modes: The number of POD modes, for "qr" and "inf-sup".
        candidates: The sensors to choose from; by default each of the n values.
        layout: A `Mesh` or the `.layout` of `read_snapshots`, which gives the positions.
        installed: Sensors that stay.
        allowed: The region in which new sensors must lie.
        forbidden: A region in which no new sensor may lie.
        min_distance: From a new sensor to any other.
        at_least: Quotas, as pairs (number, region): so many sensors or more lie in each region.
        at_most: Likewise, so many or fewer.
        costs: One price for all candidates, one for each, or a list of pairs (price, region).
        budget: The most that the new sensors may cost together.
        progress: Called with a line of text now and then.

    Returns:
        The sensors, the error against their number, and the error after the loss of each.

    Raises:
        InputError: As `place_sensors` does, or if there are too few snapshots to hold some out.

    Warns:
        RecoveryWarning: As `place_sensors` does, or if the target is not reached.

    Example:
        Two sensors determine a straight line.

        >>> ends = np.random.default_rng(0).uniform(0, 10, (50, 2))
        >>> lines = np.linspace(ends[:, 0], ends[:, 1], 9, axis=1)
        >>> study = cr.study_sensors(lines, 5, target=1e-6)
        >>> study.needed, len(study.sensors)
        (2, 2)
    """
    rows = as_snapshots(snapshots)
    if rows.shape[0] < LEAST_SNAPSHOTS:
        raise InputError(
            f"too few snapshots to hold some out: {LEAST_SNAPSHOTS} are needed", code="snapshots"
        )
    if target is not None:
        target = positive_number(target, "target")
    check_holdout(holdout)
    whole_number(seed, "seed", least=0)
    training_rows, held_out_rows = _splitter(rows.shape[0], split, groups).holdout(holdout, seed)
    options = ConstraintOptions(
        allowed=allowed,
        forbidden=forbidden,
        min_distance=min_distance,
        at_least=at_least,
        at_most=at_most,
        costs=costs,
        budget=budget,
    )
    placer = Placer.checked(
        rows,
        count,
        product,
        noise,
        method=method,
        modes=modes,
        candidates=candidates,
        layout=layout,
        installed=installed,
        options=options,
        progress=progress,
        fewer_will_do=target is not None,
    )
    if seed and split == "block" and not placer.data.noise.any():
        warn("the seed has no effect: a split by block is not random, and there is no noise")
    return _study(HeldOutTest(rows, placer, training_rows, held_out_rows, seed), count, target)


def _splitter(snapshot_count: int, split: str, groups: ArrayLike | None) -> Splitter:
    if groups is None:
        return Splitter(snapshot_count, one_of(split, "split", ("random", "block")))
    if split == "block":
        raise InputError("give groups or split='block', not both")
    if split not in ("random", "group"):
        warn(f"split={split!r} has no effect: with groups, whole groups are held out")
    return Splitter(snapshot_count, "group", as_groups(groups, snapshot_count))


def _study(test: HeldOutTest, count: int, target: float | None) -> SensorStudy:
    placer = test.placer
    curve = ErrorCurve(test, count, target)
    if target is not None:
        count = curve.needed or max(curve.errors)
        if curve.needed is None:
            warn(
                f"the target {target:g} is not reached: with {count} sensors the largest "
                f"held-out error is {curve.errors[count].max_error:.4g}"
            )

    chosen = placer.choose(count)
    readings, errors = _measured(test, chosen)
    if target is not None and curve.needed is not None and errors.max_error > target:
        chosen = curve.sets[curve.needed]  # the set that did reach the target
        readings, errors = _measured(test, chosen)
    placer.warn_of(chosen)
    sensors = placer.sensors(chosen)

    placer.tell("losing each sensor in turn")
    without = {name: test.errors(chosen, readings, lost) for lost, name in enumerate(sensors.names)}
    return SensorStudy(
        sensors=sensors,
        curve=curve.errors,
        target=target,
        needed=curve.needed,
        errors=errors,
        without=without,
        norm=placer.product.norm_name,
    )


def _measured(test: HeldOutTest, chosen: Array) -> tuple[Array, Evaluation]:
    """The readings (J, m) of one set, and its held-out errors."""
    readings = test.readings([chosen])[0]
    return readings, test.errors(chosen, readings)


def _figures(errors: Evaluation) -> dict[str, float]:
    return {"max_error": errors.max_error, "rms_error": errors.rms_error}


def _error_table(heading: str, rows: Iterable[tuple[object, Evaluation]]) -> str:
    cells = [[label, errors.max_error, errors.rms_error] for label, errors in rows]
    return table([heading, "largest error", "rms error"], cells)
