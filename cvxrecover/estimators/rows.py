"""Results for rows of readings, each from the model for its own pattern of gaps."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array, require_finite
from cvxrecover.errors import InputError, RowsWarning, warn
from cvxrecover.estimators.model import FittedModel, warn_of_rows
from cvxrecover.methods.inversion import InversionMap
from cvxrecover.validation.calibration import Bounds
from cvxrecover.validation.unusual import NO_SUSPECT, Diagnosis

Rows = Array | slice


def patterns(readings: Array) -> Iterator[tuple[Rows, Array]]:
    """The rows of each pattern of gaps, and its mask (m,) of the sensors present."""
    present = np.isfinite(readings)
    if present.all():
        yield slice(None), np.ones(readings.shape[1], bool)
        return
    require_finite(np.where(np.isnan(readings), 0, readings), "readings")
    # Each row's mask as one string of bytes, which sorts far faster than a row of booleans.
    packed = np.ascontiguousarray(np.packbits(present, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, labels, counts = np.unique(keys, return_inverse=True, return_counts=True)
    for rows in np.split(np.argsort(labels, kind="stable"), np.cumsum(counts)[:-1]):
        yield rows, present[rows[0]]


def by_pattern(model: FittedModel, readings: Array) -> Iterator[tuple[Rows, FittedModel, Array]]:
    """For each pattern of gaps: its rows, the model for it, and the readings that are present."""
    for rows, kept in patterns(readings):
        if kept.all():
            yield rows, model, readings[rows]
        elif kept.any():
            yield rows, model.with_sensors(kept), readings[rows][:, kept]
        else:
            empty = np.arange(len(readings))[rows]
            where = f"{len(empty)} rows, first in row {empty[0]}"
            warn(f"no reading in {where}; their results are NaN", RowsWarning)


def fields(model: FittedModel, readings: Array) -> Array:
    """(k, n)."""
    if np.isfinite(readings).all():
        return model.fields(readings)
    found = np.full((len(readings), model.size), np.nan)
    for rows, fitted, present in by_pattern(model, readings):
        found[rows] = fitted.fields(present)
    return found


def bounds(model: FittedModel, readings: Array, level: float, names: Sequence[str]) -> Bounds:
    """The bounds of `fields`, with warnings where they may not hold."""
    shape = (len(readings), model.size)
    norm = np.full(len(readings), np.nan)
    kind = "no readings"
    by_rows = []
    for rows, kept in patterns(readings):
        if kept.any():
            fitted = model.with_sensors(kept)
            norm[rows] = fitted.norm_bound(level)
            by_rows.append((rows, fitted.pointwise_bound(level)))
            kind = fitted.calibration.kind
            fitted.warn_of_bounds(level)
    if np.isfinite(readings).all():  # one row serves all, without a copy
        pointwise = np.broadcast_to(by_rows[0][1], shape)
    else:
        pointwise = np.full(shape, np.nan)
        for rows, values in by_rows:
            pointwise[rows] = values
    return Bounds(norm, pointwise, level, kind, _warn_of_unusual(model, readings, names))


def norm_bounds(model: FittedModel, readings: Array, level: float) -> Array:
    """(k,)."""
    found = np.full(len(readings), np.nan)
    for rows, fitted, _ in by_pattern(model, readings):
        found[rows] = fitted.norm_bound(level)
    return found


def quantities(
    model: FittedModel,
    readings: Array,
    weights: sparse.csr_array,
    level: float,
    names: Sequence[str],
) -> tuple[Array, Array]:
    """The values (k, q) of `field @ weights.T` and their bounds, with the warnings of `bounds`."""
    linear = model.quantities(weights)
    at_origin = weights @ model.space.origin
    values = np.full((len(readings), len(linear)), np.nan)
    limits = values.copy()
    for rows, fitted, present in by_pattern(model, readings):
        values[rows] = fitted.coordinates(present) @ linear.on_coordinates + at_origin
        limits[rows] = fitted.calibration.quantity_bounds(linear, level)
        fitted.warn_of_bounds(level)
    _warn_of_unusual(model, readings, names)
    return values, limits


def parameters(model: FittedModel, readings: Array) -> tuple[Array, Array]:
    """An inversion's parameters (k, d) and their standard deviations."""
    if not isinstance(model.fit.map, InversionMap):
        raise InputError(f"parameters come from method='inversion', not from {model.fit.method}")
    count = model.training.known_system()[1].shape[1]
    values = np.full((len(readings), count), np.nan)
    deviations = values.copy()
    for rows, fitted, present in by_pattern(model, readings):
        assert isinstance(fitted.fit.map, InversionMap)
        estimates = fitted.fit.map.estimate(present)
        values[rows] = estimates.parameters
        deviations[rows] = estimates.deviations
        warn_of_rows(estimates.caveats)
    return values, deviations


def diagnosis(model: FittedModel, readings: Array, names: Sequence[str]) -> Diagnosis:
    """Which rows are unusual, and which of the sensors `names` would explain each."""
    scores = np.full(len(readings), np.nan)
    suspects = np.full(len(readings), None)
    for rows, kept in patterns(readings):
        if kept.any():
            scores[rows], numbers = model.mahalanobis_test(kept).judge(readings[rows][:, kept])
            present = np.array(names, object)[kept]
            suspects[rows] = np.where(numbers == NO_SUSPECT, None, present[numbers])  # type: ignore[call-overload]
    return Diagnosis(scores > 1, scores, tuple(suspects))


def _warn_of_unusual(model: FittedModel, readings: Array, names: Sequence[str]) -> Array:
    """The mask (k,) of the unusual rows."""
    found = diagnosis(model, readings, names)
    rows = np.flatnonzero(found.unusual)
    if len(rows):
        suspects = Counter(filter(None, found.suspect)).most_common(1)
        remedy = f"check {suspects[0][0]}" if suspects else "check their units and order"
        warn(
            f"{len(rows)} of {len(readings)} rows of readings, first row {rows[0]}, are unlike "
            f"any training state, so the error bounds do not hold for them; {remedy}",
            RowsWarning,
        )
    return found.unusual
