"""Readings that were recorded with the snapshots, beside what the given sensors read from them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.sensors.noise import Noise
from cvxrecover.training.data import ReducedData

# Fractions of a sensor's standard deviation over the snapshots.
_SMALL = 0.01
_GROSS = 0.5
# An F statistic that noise alone reaches about once in a million sensors.
_SYSTEMATIC = 15.0


def with_recorded(data: ReducedData, recorded: Array, keep_sensors: bool) -> ReducedData:
    """`data` with the `recorded` readings (J, m) in place of those that its sensors give.

    Recorded readings carry errors of their own, which a map must not be made to reproduce. So
    where they differ, the functionals are dropped, unless the method must `keep_sensors`.
    """
    if data.functionals is not None and not keep_sensors:
        measured = data.readings
        rounding = 1e-9 * measured.std(axis=0) + 1e-14 * abs(measured).max(axis=0)
        if (abs(recorded - measured).max(axis=0) > rounding).any():
            data = replace(data, functionals=None, baseline=None)
    return replace(data, readings=recorded)


def mismatch_warnings(
    recorded: Array,
    measured: Array,
    names: Sequence[str],
    noise: Noise | None,
    relies_on_sensors: bool,
) -> list[str]:
    """A warning if the `recorded` readings (J, m) are not the `measured` ones plus noise.

    A map that `relies_on_sensors` takes each reading for the value of its functional, so any
    difference beyond the noise harms it. Other maps learn from the recorded pairs. For them only
    a gross or systematic difference is reported: other units, scaling, or another order.
    """
    differences = recorded - measured
    sizes = np.sqrt(np.mean(differences**2, axis=0))
    deviations = measured.std(axis=0)
    levels = 0.0 if noise is None else np.linalg.norm(noise.root, axis=0)
    # Readings pass through single precision and text files.
    resolution = 1e-6 * abs(measured).max(axis=0)

    allowed = (_SMALL if relies_on_sensors else _GROSS) * deviations
    gross = sizes > np.maximum(3 * levels, allowed) + resolution
    trend, statistic = _trend(differences, measured)
    systematic = trend > np.maximum(levels, _SMALL * deviations) + resolution
    wrong = np.flatnonzero(gross | (systematic & (statistic > _SYSTEMATIC)))
    if not len(wrong):
        return []
    first = wrong[0]
    others = f", and so do {len(wrong) - 1} more" if len(wrong) > 1 else ""
    consequence = (
        "This method relies on the sensors, so its fields are wrong"
        if relies_on_sensors
        else "The map is for readings like the recorded ones"
    )
    return [
        "the recorded readings are not what the given sensors read from the snapshots: "
        f"{names[first]} differs by {sizes[first]:.3g} (root mean square) where it varies by "
        f"{deviations[first]:.3g}{others}. {consequence}; check their units, scaling and order, "
        "or give their noise"
    ]


def _trend(differences: Array, measured: Array) -> tuple[Array, Array]:
    """For each sensor, the size of the offset and gain error, and its F statistic."""
    centred = measured - measured.mean(axis=0)
    variances = np.mean(centred**2, axis=0)
    covariances = np.mean(centred * differences, axis=0)
    explained = differences.mean(axis=0) ** 2 + covariances**2 / np.where(variances, variances, 1)
    unexplained = np.maximum(np.mean(differences**2, axis=0) - explained, 1e-15 * explained)
    statistic = (len(measured) - 2) / 2 * explained / np.where(unexplained, unexplained, 1)
    return np.sqrt(explained), statistic
