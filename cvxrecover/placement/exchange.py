"""The set of least mean-square error: by trying all sets, or by swapping sensors."""

from itertools import chain, combinations
from math import comb

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.placement.constraints import Constraints
from cvxrecover.placement.greedy import grow
from cvxrecover.placement.posterior import Moments, Posterior

# All sets are tried if there are no more than these, and they take no more operations than these.
_MOST_SETS = 100_000
_MOST_OPERATIONS = 3e8

_SHORTLIST_SIZE = 400
_MOST_ROUNDS = 12
# A search with restarts ends after so many rounds in a row without progress.
_PATIENCE = 3
# A swap must lower the squared error by this fraction; less is lost in the snapshots' scatter.
_WORTHWHILE_SWAP = 1e-4
_WORTHWHILE_ROUND = 10 * _WORTHWHILE_SWAP

# A table of swaps is out of date after so many of its swaps have failed. Swaps that promise less
# than this fraction of its best wait for the next table.
_MOST_FAILURES = 2
_FRACTION_OF_BEST = 0.1
_MOST_TABLES = 100


def all_sets(constraints: Constraints, count: int, rank: int) -> Array | None:
    """Every set (k, count) that keeps the constraints, or None if they are too many to try.

    `rank` is that of the snapshots' basis, on which the work for each set depends.
    """
    installed = constraints.installed
    choices = range(installed, constraints.candidate_count)
    new_count = count - installed
    set_count = comb(len(choices), new_count)
    if set_count > _MOST_SETS:
        return None
    operations = set_count * (rank + count) * count**2  # one QR factorisation for each
    if set_count > 1 and operations > _MOST_OPERATIONS:
        return None
    numbers = np.fromiter(chain.from_iterable(combinations(choices, new_count)), int)
    new_sensors = numbers.reshape(set_count, new_count)
    installed_sensors = np.tile(np.arange(installed), (set_count, 1))
    sets = np.hstack([installed_sensors, new_sensors])
    return sets[constraints.allowed_sets(sets)]


def exchange(moments: Moments, constraints: Constraints, chosen: Array, restarts: int = 0) -> Array:
    """Improve `chosen` by swapping one sensor at a time for the candidate that helps most.

    A round scans all candidates once, and then works on a shortlist. To leave a local minimum, it
    moves a few sensors at once and descends again, `restarts` times.
    """
    rng = np.random.default_rng(0)
    patience = _PATIENCE if restarts else 1
    rounds_without_progress = 0
    for round_number in range(_MOST_ROUNDS):
        before = Posterior(moments, chosen)
        shortlist = _shortlist(before, constraints, round_number)
        # Modes far below the error cost time and decide nothing.
        negligible = _WORTHWHILE_SWAP * before.squared_error
        listed_moments = moments.of_candidates(shortlist).truncated(negligible)
        start = Posterior(listed_moments, np.searchsorted(shortlist, chosen))
        best = _local_search(start, constraints.of_candidates(shortlist), restarts, rng)

        after = Posterior(moments, shortlist[best.chosen])
        if after.squared_error < before.squared_error:
            chosen = after.chosen
        if after.squared_error < (1 - _WORTHWHILE_ROUND) * before.squared_error:
            rounds_without_progress = 0
        else:
            rounds_without_progress += 1
        if rounds_without_progress == patience:
            break
    return chosen


def _shortlist(posterior: Posterior, constraints: Constraints, round_number: int) -> Array:
    """The chosen, the best replacements for each, and an even sample of the others, sorted."""
    chosen = posterior.chosen
    candidate_count = constraints.candidate_count
    if candidate_count <= _SHORTLIST_SIZE + len(chosen):
        return np.arange(candidate_count)

    # The sample has half the size of the shortlist, and is shifted from round to round.
    stride = 1 + 2 * candidate_count // _SHORTLIST_SIZE
    shift = round_number * stride // _MOST_ROUNDS
    parts = [chosen, np.arange(shift, candidate_count, stride)]

    changes = posterior.swap_changes()
    allowed = constraints.allowed_swaps(chosen)
    per_sensor = max(2, _SHORTLIST_SIZE // len(chosen))
    for slot in range(constraints.installed, len(chosen)):
        best = np.argpartition(changes[:, slot], per_sensor)[:per_sensor]
        if not allowed[best, slot].all():
            # Keep a few of these, since a restart may allow what is barred now.
            parts.append(best[: 1 + per_sensor // 4])
            allowed_changes = np.where(allowed[:, slot], changes[:, slot], np.inf)
            best = np.argpartition(allowed_changes, per_sensor)[:per_sensor]
        parts.append(best)
    return np.unique(np.concatenate(parts))


def _local_search(
    start: Posterior, constraints: Constraints, restarts: int, rng: np.random.Generator
) -> Posterior:
    """The best of the local minima that are reached from `start` and from the restarts."""
    best = _descend(start, constraints)
    for _ in range(restarts):
        perturbed = _perturbed(best, constraints, rng)
        if perturbed is not None:
            found = _descend(Posterior(best.moments, perturbed), constraints)
            if found.squared_error < best.squared_error:
                best = found
    return best


def _descend(best: Posterior, constraints: Constraints) -> Posterior:
    """Swap sensors until no swap is worthwhile."""
    for _ in range(_MOST_TABLES):
        improved = _swaps_from_one_table(best, constraints)
        if improved is best:
            break
        best = improved
    return best


def _swaps_from_one_table(best: Posterior, constraints: Constraints) -> Posterior:
    """Tabulate all swaps once, and try the best for each sensor, the most promising first.

    The table is exact only for the first swap, so each one is checked before it is kept.
    """
    changes = np.where(constraints.allowed_swaps(best.chosen), best.swap_changes(), np.inf)
    replacements = changes.argmin(axis=0)
    gains = -changes.min(axis=0)
    failures = 0
    for slot in np.argsort(-gains):
        least_gain = max(_WORTHWHILE_SWAP * best.squared_error, _FRACTION_OF_BEST * gains.max())
        if failures == _MOST_FAILURES or gains[slot] <= least_gain:
            break
        trial = best.chosen.copy()
        trial[slot] = replacements[slot]
        if replacements[slot] not in best.chosen and constraints.allow(trial):
            swapped = Posterior(best.moments, trial)
            if swapped.squared_error < (1 - _WORTHWHILE_SWAP) * best.squared_error:
                best = swapped
                continue
        failures += 1
    return best


def _perturbed(
    posterior: Posterior, constraints: Constraints, rng: np.random.Generator
) -> Array | None:
    """Take out two to four new sensors, and refill greedily with randomly weighted gains.

    None if that ends in a dead end.
    """
    chosen = posterior.chosen
    new_slots = rng.permutation(np.arange(constraints.installed, len(chosen)))
    removed = new_slots[: rng.integers(2, 5)]

    # Some restarts are nearly greedy, and others nearly random.
    randomness = rng.uniform(0.3, 3)
    weights = rng.lognormal(0, randomness, constraints.candidate_count)
    # Those just taken out should seldom come back.
    weights[chosen[removed]] *= 1e-3
    if constraints.costs.any():
        # Rank by something between the gain and the gain per cost. The offset is for costs of 0.
        costs = constraints.costs + 1e-2 * constraints.costs.mean()
        weights /= costs ** rng.uniform()

    def weighted_gains(so_far: Array) -> Array:
        return weights * Posterior(posterior.moments, so_far).gains()

    return grow(constraints, np.delete(chosen, removed), len(chosen), weighted_gains)
