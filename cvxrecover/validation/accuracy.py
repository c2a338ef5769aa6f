"""A map's errors on new states, for each field in its own units."""

from dataclasses import dataclass

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.geometry.layout import Layout
from cvxrecover.validation import conformal
from cvxrecover.validation.calibration import Calibration, LinearQuantities

# The bound at a point drawn at random is taken from this many entries at most.
_ENTRIES_POOLED = 2000


@dataclass(frozen=True)
class FieldAccuracy:
    """The held-out errors of one field's values. Each component of a vector counts by itself.

    A bound holds for the stated fraction of new states, and is None if there are too few
    snapshots for that.

    Attributes:
        typical, bound: The root mean square and the bound at a point drawn at random.
        worst_point_typical, worst_point_bound: The same at the point where each is largest.
        all_points_bound: The bound on the largest error over all points at once.
        without_sensors: The root mean square error of using the snapshots' mean.
    """

    name: str
    units: str
    typical: float
    bound: float | None
    worst_point_typical: float
    worst_point_bound: float | None
    all_points_bound: float | None
    without_sensors: float


def field_accuracies(
    calibration: Calibration,
    layout: Layout,
    all_entries: LinearQuantities,
    variances: Array,
    pointwise_bound: Array | None,
    level: float,
) -> list[FieldAccuracy]:
    """One for each field of `layout`.

    `variances` (n,) are those of the entries over the training snapshots. `pointwise_bound` (n,)
    is at `level`, and is None if there are too few snapshots for that.
    """
    calibration = calibration.for_level(level)
    accuracies = []
    for field, part in zip(layout.fields, layout.slices.values(), strict=True):
        entries = all_entries[part]
        mean_squares = np.empty(len(entries))
        largest_by_state = np.zeros(len(calibration.residuals))
        for columns, errors in calibration.error_blocks(entries):
            mean_squares[columns] = squared_rows(errors) / errors.shape[1]
            largest_by_state = np.maximum(largest_by_state, errors.max(axis=0))
        bound = worst_point_bound = all_points_bound = None
        if pointwise_bound is not None:
            worst_point_bound = float(pointwise_bound[part].max())
            bound = min(_pooled_bound(calibration, entries, level), worst_point_bound)
            index = conformal.bound_index(largest_by_state[None], calibration.sampled_blocks, level)
            all_points_bound = max(float(np.sort(largest_by_state)[index]), worst_point_bound)
        accuracies.append(
            FieldAccuracy(
                name=field.name,
                units=field.units,
                typical=float(np.sqrt(mean_squares.mean())),
                bound=bound,
                worst_point_typical=float(np.sqrt(mean_squares.max())),
                worst_point_bound=worst_point_bound,
                all_points_bound=all_points_bound,
                without_sensors=float(np.sqrt(variances[part].mean())),
            )
        )
    return accuracies


def _pooled_bound(calibration: Calibration, entries: LinearQuantities, level: float) -> float:
    """The bound for a new state and a point drawn at random: a quantile over both."""
    chosen = np.random.default_rng(0).permutation(len(entries))[:_ENTRIES_POOLED]
    errors = calibration.absolute_errors(entries[chosen])
    index = calibration.pointwise_index(entries, level)
    return float(np.quantile(errors, (index + 1) / (errors.shape[1] + 1), overwrite_input=True))
