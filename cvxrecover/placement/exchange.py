"""The set of least mean-square error: by trying all sets, or by swapping sensors."""

from itertools import chain, combinations
from math import comb

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.placement.greedy import grow
from cvxrecover.placement.posterior import Moments, Posterior
from cvxrecover.placement.rules import Rules

_MOST_SETS = 100_000
_SHORTLIST = 400
_PATIENCE = 3
_MOST_ROUNDS = 12
# A swap must lower the squared error by this share; less is lost in the scatter of the snapshots.
_WORTHWHILE = 1e-4


def all_sets(rules: Rules, count: int, rank: int) -> Array | None:
    """Every set (k, count) that keeps the rules, or None if they are too many to try."""
    new, total = count - rules.fixed, comb(len(rules) - rules.fixed, count - rules.fixed)
    if total > _MOST_SETS or (total > 1 and total * (rank + count) * count**2 > 3e8):
        return None
    numbers = chain.from_iterable(combinations(range(rules.fixed, len(rules)), new))
    installed = np.tile(np.arange(rules.fixed), (total, 1))
    sets = np.hstack([installed, np.fromiter(numbers, int).reshape(total, new)])
    return sets[rules.hold(sets)]


def exchange(moments: Moments, rules: Rules, chosen: Array, shakes: int = 0) -> Array:
    """Swap one sensor at a time for the candidate that most lowers the error.

    A round scans all candidates once, and then works on a shortlist. It also moves a few sensors
    at once, `shakes` times, and keeps what then ends lower. Some rounds in vain end the search.
    """
    rng, in_vain = np.random.default_rng(0), 0
    for turn in range(_MOST_ROUNDS):
        before = Posterior(moments, chosen)
        listed = _shortlist(before, rules, turn)
        # Modes far below the error cost time and decide nothing.
        few = moments.of_candidates(listed).cut(_WORTHWHILE * before.error)
        local = rules.of_candidates(listed)
        best = _descend(Posterior(few, np.searchsorted(listed, chosen)), local)
        for _ in range(shakes):
            shaken = _shake(few, local, best.chosen, rng)
            if shaken is not None:
                best = min(best, _descend(Posterior(few, shaken), local), key=lambda p: p.error)
        after = Posterior(moments, listed[best.chosen])
        chosen = after.chosen if after.error < before.error else chosen
        in_vain = 0 if after.error < (1 - 10 * _WORTHWHILE) * before.error else in_vain + 1
        if in_vain == (_PATIENCE if shakes else 1):
            break
    return chosen


def _shortlist(posterior: Posterior, rules: Rules, turn: int) -> Array:
    """The chosen, the best replacements for each, and an even sample of all the others."""
    chosen = posterior.chosen
    if len(rules) <= _SHORTLIST + len(chosen):
        return np.arange(len(rules))
    changes, free = posterior.swaps().T, rules.swaps(chosen).T
    each, stride = max(2, _SHORTLIST // len(chosen)), 1 + 2 * len(rules) // _SHORTLIST
    parts = [chosen, np.arange(turn * stride // _MOST_ROUNDS, len(rules), stride)]
    for change, admitted in zip(changes[rules.fixed :], free[rules.fixed :], strict=True):
        best = np.argpartition(change, each)[:each]
        if not admitted[best].all():  # barred now, but perhaps not after a shake
            parts.append(best[: 1 + each // 4])
            best = np.argpartition(np.where(admitted, change, np.inf), each)[:each]
        parts.append(best)
    return np.unique(np.concatenate(parts))


def _descend(best: Posterior, rules: Rules) -> Posterior:
    """Each table of swaps serves until it goes stale; every swap is checked afresh."""
    for _ in range(100):
        start, misses = best, 0
        changes = np.where(rules.swaps(best.chosen), best.swaps(), np.inf)
        rivals, falls = changes.argmin(axis=0), -changes.min(axis=0)
        for place in np.argsort(-falls):
            if misses == 2 or falls[place] <= max(_WORTHWHILE * best.error, 0.1 * falls.max()):
                break
            trial = best.chosen.copy()
            trial[place] = rivals[place]
            if rivals[place] not in best.chosen and rules.hold(trial[None])[0]:
                after = Posterior(best.moments, trial)
                if after.error < (1 - _WORTHWHILE) * best.error:
                    best = after
                    continue
            misses += 1
        if best is start:
            break
    return best


def _shake(moments: Moments, rules: Rules, chosen: Array, rng: np.random.Generator) -> Array | None:
    """Take out a few new sensors and refill greedily, with each gain scaled by chance."""
    new = np.arange(rules.fixed, len(chosen))
    out = rng.permutation(new)[: rng.integers(2, 5)]
    luck = rng.lognormal(0, rng.uniform(0.3, 3), len(rules))
    luck[chosen[out]] *= 1e-3
    if rules.costs.any():
        luck /= (rules.costs + 1e-2 * rules.costs.mean()) ** rng.uniform()
    kept = np.delete(chosen, out)
    return grow(rules, kept, len(chosen), lambda some: luck * Posterior(moments, some).gains())
