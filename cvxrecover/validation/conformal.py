"""Quantiles of held-out errors that hold for a new state, or for a new time block or group."""

import math

import numpy as np
from scipy.special import chdtrc

from cvxrecover._checks import Array, positive_number
from cvxrecover.errors import InputError

# Blocks count as different if independent errors would differ as much with less probability.
_SIGNIFICANCE = 0.05


def check_level(level: float) -> float:
    if not positive_number(level, "level") < 1:
        raise InputError(f"level is a probability below 1, such as 0.95, not {level}")
    return float(level)


def highest_level(count: float) -> float:
    """The highest level for which `count` held-out errors give a bound."""
    return count / (count + 1)


def conformal_index(count: int, level: float) -> int:
    """The place of the bound among `count` sorted errors: `⌈(count + 1)·level⌉`, less one."""
    rank = math.ceil((count + 1) * check_level(level) - 1e-9)
    if rank > count:
        raise InputError(
            f"too few snapshots for a bound at level {level:g}: that needs "
            f"{math.ceil(level / (1 - level) - 1e-9)} held-out errors and there are {count}, "
            f"which support a level of at most {1000 * count // (count + 1) / 1000:g}",
            code="snapshots",
        )
    return max(rank, 1) - 1


def bound_index(errors: Array, blocks: Array | None, level: float) -> int:
    """The place of the bound among k sorted errors, for each row of `errors` (c, k).

    `blocks` (k,) numbers the time block or group of each error. Errors within one are alike, so
    they say less than k independent errors, and their plain quantile is too small for a new
    block. The level is then raised until the bound from the other blocks covers the fraction
    `level` of the errors, with each block left out in turn.
    """
    count = errors.shape[1]
    plain = conformal_index(count, level)
    if blocks is None:
        return plain
    varying = errors[np.ptp(errors, axis=1) > 0]
    differing = sum(blocks_differ(row, blocks) for row in varying)
    # Among many rows, some seem to differ by chance.
    if differing <= 2 * _SIGNIFICANCE * len(varying):
        return plain
    needed = np.concatenate([_levels_needed(row, blocks) for row in varying])
    raised = np.quantile(needed, level, method="higher")
    return int(np.clip(math.ceil((count + 1) * raised - 1e-9) - 1, plain, count - 1))


def blocks_differ(errors: Array, blocks: Array) -> bool:
    """The Kruskal-Wallis test: do the errors (k,) of some blocks rank higher than of others?"""
    _, labels, sizes = np.unique(blocks, return_inverse=True, return_counts=True)
    ordered = np.sort(errors)
    # Equal errors share the mean of their ranks.
    ranks = np.searchsorted(ordered, errors, "left") + np.searchsorted(ordered, errors, "right")
    deviations = ranks - ranks.mean()
    total = deviations @ deviations
    if len(sizes) < 2 or total == 0:
        return False
    between = (np.bincount(labels, deviations) ** 2 / sizes).sum()
    statistic = (len(errors) - 1) * between / total
    return bool(chdtrc(len(sizes) - 1, statistic) < _SIGNIFICANCE)


def independent_count(residuals: Array) -> float:
    """Roughly how many independent errors the `residuals` (k, r) of a time series are worth.

    If the residuals have the autocorrelation ρ, their squares have about ρ², and the mean of k
    squares is as uncertain as that of `k / (1 + 2 Σ ρ²)` independent ones.
    """
    count = len(residuals)
    centred = residuals - residuals.mean(axis=0)
    total = np.vdot(centred, centred)
    if count < 4 or total == 0:
        return count
    lags = np.unique(np.geomspace(1, count // 2, 30).astype(int))
    correlations = np.array([np.vdot(centred[lag:], centred[:-lag]) for lag in lags]) / total
    # Beyond its first zero the estimate is noise, or a cycle, which does not harm.
    correlations *= np.cumprod(correlations > 0)
    at_every_lag = np.interp(np.arange(1, lags[-1] + 1), lags, correlations)
    return float(count / (1 + 2 * at_every_lag @ at_every_lag))


def coverage_across_blocks(errors: Array, blocks: Array) -> float:
    """The fraction of `errors` (k,) that do not exceed the largest error of the other blocks.

    No bound that is taken from these blocks can be expected to cover more of a new one.
    """
    in_worst_block = blocks == blocks[errors.argmax()]
    if in_worst_block.all():
        return 0.0
    return float(np.mean(errors <= errors[~in_worst_block].max()))


def coverage_by_block(covered: Array, blocks: Array) -> Array:
    """The fraction of the mask `covered` (k,) that is true, in each block."""
    _, labels, sizes = np.unique(blocks, return_inverse=True, return_counts=True)
    return np.bincount(labels, covered) / sizes


def _levels_needed(errors: Array, blocks: Array) -> Array:
    """For each error, the level at which the bound from the other blocks just covers it."""
    _, labels, sizes = np.unique(blocks, return_inverse=True, return_counts=True)
    smaller = np.searchsorted(np.sort(errors), errors)
    # Sort by block and then by error, to count the smaller errors of the same block.
    keys = labels * len(errors) + smaller
    block_starts = np.cumsum(sizes) - sizes
    smaller_in_block = np.searchsorted(np.sort(keys), keys) - block_starts[labels]
    others = len(errors) - sizes[labels]
    return (smaller - smaller_in_block + 1) / (others + 1)
