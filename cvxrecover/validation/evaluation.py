"""Errors of a recovery on snapshots whose truth is known."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import bdtr

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array, readings_array, real_array
from cvxrecover.errors import InputError, warn
from cvxrecover.estimators.model import FittedModel
from cvxrecover.geometry.layout import Layout
from cvxrecover.spaces.reduction import as_snapshots, read_blocks
from cvxrecover.training.splits import time_blocks
from cvxrecover.validation import conformal

if TYPE_CHECKING:
    from cvxrecover.estimators.recovery import Recovery

# Coverage is far below its level if twice as many errors exceed the bound as should, and chance
# would give that many with less than this probability.
_CHANCE = 0.01
_LEAST_FOR_BLOCKS = 50


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """One error for each snapshot, as a norm in the product of the fit. `kind` says which.

    `Recovery.evaluate` also gives `fields`: by each field's name, its `units`, and its
    `rms_error` and `max_error` at a point. If the model has bounds, `bounds` holds that of each
    snapshot, and for a time series `coverage_by_block` is the `coverage` in ten blocks.
    """

    errors: Array = field(repr=False)
    kind: str
    fields: dict[str, dict[str, str | float]] = field(default_factory=dict)
    bounds: Array | None = None
    coverage_by_block: Array | None = None

    @property
    def max_error(self) -> float:
        return float(self.errors.max())

    @property
    def rms_error(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))

    @property
    def worst(self) -> int:
        """The place of the largest error."""
        return int(self.errors.argmax())

    @property
    def coverage(self) -> float | None:
        """The fraction of the errors that are within their `bounds`."""
        return None if self.bounds is None else float(np.mean(self.errors <= self.bounds))

    def __repr__(self) -> str:
        figures = f"max_error={self.max_error:.4g}, rms_error={self.rms_error:.4g}"
        return f"Evaluation({figures}, {self.kind})"


def evaluate(
    recovery: "Recovery", snapshots: Any, readings: Any, level: float | None
) -> Evaluation:
    """Predict and subtract, a block at a time; nothing is taken from the reduced coordinates."""
    trained = recovery._model
    snapshots = _checked_snapshots(snapshots, recovery.size)
    count = snapshots.shape[0]
    table = _checked_readings(readings, recovery, count)
    if level is not None:
        conformal.check_level(level)

    errors = np.empty(count)
    squares = np.zeros(recovery.size)
    largest = np.zeros(recovery.size)
    done = 0
    for block in read_blocks(snapshots):
        rows = slice(done, done + len(block))
        if readings is None:
            assert recovery.sensors is not None
            table[rows] = recovery.sensors.measure(block)
        differences = recovery.predict(table[rows])
        differences -= block
        errors[rows] = np.sqrt(trained.space.product.squared_norms(differences))
        squares += squared_rows(differences.T)
        largest = np.maximum(largest, np.abs(differences, out=differences).max(axis=0))
        done = rows.stop

    layout = Layout.of(recovery.layout, recovery.size)
    fields: dict[str, dict[str, str | float]] = {
        name: {
            "units": layout.field(name).units,
            "rms_error": float(np.sqrt(squares[part].mean() / count)),
            "max_error": float(largest[part].max()),
        }
        for name, part in layout.slices.items()
    }
    source = "their noise-free readings" if readings is None else "the readings given"
    evaluation = Evaluation(errors, f"measured on {count} snapshots, from {source}", fields)
    return evaluation if level is None else _with_coverage(evaluation, trained, table, level)


def _with_coverage(
    evaluation: Evaluation, trained: FittedModel, readings: Array, level: float
) -> Evaluation:
    """With the bound for each row's pattern of gaps. Warns if too few errors are within it."""
    count = len(readings)
    bounds = np.empty(count)
    try:
        for rows, model, _ in trained.by_pattern(readings):
            bounds[rows] = model.norm_bound(level)
    except InputError:  # the model has too few snapshots for a bound, so it claims none
        return evaluation
    covered = evaluation.errors <= bounds
    by_block = None
    if trained.settings.split == "block" and count >= _LEAST_FOR_BLOCKS:
        by_block = conformal.coverage_by_block(covered, time_blocks(count))
    far_below = covered.mean() < 1 - min(2 * (1 - level), 1.1 - level)
    if far_below and bdtr(covered.sum(), count, level) < _CHANCE:
        message = (
            f"only {covered.mean():.0%} of these {count} errors are within the {100 * level:g}% "
            "bound, so it does not hold for states like these. They differ from the training "
            "snapshots, or their readings have more noise than was given"
        )
        if trained.settings.split == "random":
            message += ". Snapshots that are a time series or runs need split='block' or groups"
        warn(message)
    return replace(evaluation, bounds=bounds, coverage_by_block=by_block)


def _checked_snapshots(snapshots: Any, size: int) -> Any:
    if isinstance(snapshots, list | tuple):
        snapshots = real_array(snapshots, "snapshots")
    if getattr(snapshots, "shape", None) == (size,):
        snapshots = np.asarray(snapshots)[None]
    snapshots = as_snapshots(snapshots)
    count, found = snapshots.shape
    if found != size:
        raise InputError(
            f"the snapshots have {found} values each, but the model's fields have {size}"
            + ("; are they transposed? Each must be a row" if count == size else "")
        )
    return snapshots


def _checked_readings(readings: Any, recovery: "Recovery", count: int) -> Array:
    """The readings (k, m); if none are given, an array to measure them into."""
    if readings is None:
        if recovery.sensors is None:
            raise InputError("this model knows no sensors, so give the snapshots' readings too")
        return np.empty((count, len(recovery.sensors)))
    table = np.atleast_2d(readings_array(readings, recovery.sensor_names))
    if len(table) != count:
        raise InputError(f"there are {len(table)} rows of readings for {count} snapshots")
    empty = np.isnan(table).all(axis=-1)
    if empty.any():
        raise InputError(
            f"readings: row {empty.argmax()} has no reading, so it has no error; leave it out"
        )
    return table
