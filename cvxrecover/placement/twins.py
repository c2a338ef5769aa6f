"""Candidates that read the same on every snapshot, up to a factor, a constant and rounding.

Without noise, such twins add nothing to one another. The search can still favour them, since it
treats what it does not know of each reading as an independent error, which twins would average.
"""

import numpy as np
from scipy.spatial import KDTree

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array

CONSTANT = -1
# Readings that agree to this fraction of their variation are the same, in any number format.
_AGREEMENT = 3e-7
# Readings that differ by this fraction are distinct, however coarsely they are rounded.
_DISTINCT = 1e-2
_PROJECTIONS = 8


def twin_labels(responses: Array, rounding: Array, noisy: Array) -> Array:
    """(c,): a number that twins share, or `CONSTANT` for a reading that does not vary.

    Args:
        responses: (c, r), the readings of uncorrelated parts of the state, each of variance 1.
        rounding: (c,), the rounding error of each reading.
        noisy: (c,), the candidates with noise. Each has a number of its own.
    """
    deviations = np.sqrt(squared_rows(responses))
    labels = np.arange(len(responses))
    labels[~noisy & (deviations <= rounding)] = CONSTANT
    rows = np.flatnonzero(~noisy & (labels != CONSTANT))
    if not len(rows):
        return labels
    radii = 2 * np.minimum(_AGREEMENT + rounding[rows] / deviations[rows], _DISTINCT)

    # Twins have the same direction, up to sign. A few random projections find those that may.
    directions = responses[rows] / deviations[rows, None]
    axes = np.random.default_rng(0).standard_normal((responses.shape[1], _PROJECTIONS))
    points = abs(directions @ np.linalg.qr(axes)[0])
    tree = KDTree(points)

    # The most coarsely rounded go first, since their radius covers both roundings.
    is_unlabelled = np.ones(len(rows), bool)
    for leader in np.argsort(-radii, kind="stable"):
        if not is_unlabelled[leader]:
            continue
        near = np.array(tree.query_ball_point(points[leader], radii[leader]))
        near = near[is_unlabelled[near]]
        signs = np.sign(directions[near] @ directions[leader])
        gaps = squared_rows(signs[:, None] * directions[near] - directions[leader])
        twins = near[gaps <= radii[leader] ** 2]
        labels[rows[twins]] = rows[leader]
        is_unlabelled[twins] = False
    return labels


def repeats(labels: Array, installed: int) -> Array:
    """How many new sensors add nothing, in one set or in each of k sets.

    `labels`, (m,) or (k, m), are those of the sets' sensors. The first `installed` are not new.
    """
    new_sensors = labels.shape[-1] - installed
    new_readings = _distinct(labels) - _distinct(labels[..., :installed])
    return new_sensors - new_readings


def _distinct(labels: Array) -> Array:
    """The number of different labels along the last axis, apart from `CONSTANT`."""
    # `CONSTANT` is below all other labels, so each of those is one step up in sorted order.
    steps = np.diff(np.sort(labels), prepend=CONSTANT)
    return (steps > 0).sum(axis=-1)
