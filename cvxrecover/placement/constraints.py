"""The constraints on a set of sensors, and which changes to a set keep them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from cvxrecover._checks import Array
from cvxrecover.placement.twins import CONSTANT, repeats


@dataclass(frozen=True, eq=False)
class Quota:
    """From `least` to `most` of the sensors are in the mask `inside` (c,)."""

    name: str
    inside: Array
    least: int = 0
    most: float = np.inf


@dataclass(frozen=True, eq=False)
class Constraints:
    """Constraints on sets of sensors from c candidates.

    Attributes:
        installed: So many of the first candidates are installed. Every set begins with them.
        costs: (c,), zero for those installed.
        positions: (c, d). Without a minimum distance, d is 0.
        budget: The most that a set may cost.
        min_distance: From a new sensor to any other.
        quotas: These count the installed sensors too.
        twins: (c,), the labels of `twin_labels`, if repeated readings are limited.
        most_repeats: With `twins`, so many new sensors may be constant or the twin of another.
    """

    installed: int
    costs: Array
    positions: Array
    budget: float = np.inf
    min_distance: float = 0.0
    quotas: tuple[Quota, ...] = ()
    twins: Array | None = None
    most_repeats: int = 0

    @classmethod
    def none(cls, candidate_count: int, installed: int) -> "Constraints":
        """Constraints that every set keeps."""
        return cls(installed, np.zeros(candidate_count), np.empty((candidate_count, 0)))

    @property
    def candidate_count(self) -> int:
        return len(self.costs)

    @property
    def has_budget(self) -> bool:
        return bool(np.isfinite(self.budget))

    def of_candidates(self, kept: Array) -> "Constraints":
        """For the candidates `kept`, which are sorted and include the installed ones."""
        return replace(
            self,
            costs=self.costs[kept],
            positions=self.positions[kept],
            quotas=tuple(replace(quota, inside=quota.inside[kept]) for quota in self.quotas),
            twins=None if self.twins is None else self.twins[kept],
        )

    def allow(self, chosen: Array) -> bool:
        """Whether the set `chosen` (m,) keeps every constraint."""
        return bool(self.allowed_sets(chosen[None])[0])

    def allowed_sets(self, sets: Array) -> Array:
        """(k,): which of the `sets` (k, m), each of different candidates, keep every constraint."""
        allowed = self.costs[sets].sum(axis=1) <= self.budget
        for quota in self.quotas:
            counts = quota.inside[sets].sum(axis=1)
            allowed &= (quota.least <= counts) & (counts <= quota.most)
        if self.twins is not None:
            allowed &= repeats(self.twins[sets], self.installed) <= self.most_repeats
        if self.min_distance:
            positions = self.positions[sets]
            for new in range(self.installed, sets.shape[1]):
                to_earlier = np.linalg.norm(positions[:, :new] - positions[:, new, None], axis=2)
                allowed &= (to_earlier >= self.min_distance).all(axis=1)
        return allowed

    def allowed_additions(self, chosen: Array, count: int) -> Array:
        """(c,): the candidates that may join `chosen`, on the way to a set of `count`.

        Each constraint looks ahead on its own, so together they can still lead to a dead end.
        """
        to_follow = count - len(chosen) - 1
        allowed = ~self.too_close(chosen).any(axis=1)
        allowed[chosen] = False
        if self.twins is not None:
            allowed &= self._within_repeats(self.twins, chosen)
        for quota in self.quotas:
            counts = quota.inside[chosen].sum() + quota.inside
            allowed &= (quota.least <= counts + to_follow) & (counts <= quota.most)
        if self.has_budget and allowed.sum() > to_follow:
            # At best, the set is completed by the cheapest. Any other replaces the dearest of them.
            cheapest = np.sort(np.partition(self.costs[allowed], to_follow)[: to_follow + 1])
            least_further_cost = np.maximum(self.costs, cheapest[-1]) + cheapest[:-1].sum()
            allowed &= self.costs[chosen].sum() + least_further_cost <= self.budget
        return allowed

    def allowed_swaps(self, chosen: Array) -> Array:
        """(c, m): whether candidate i may replace sensor k of `chosen`."""
        allowed = np.ones((self.candidate_count, len(chosen)), bool)
        if self.min_distance:
            too_close = self.too_close(chosen)
            # A candidate may be too close only to the sensor that it replaces.
            allowed &= too_close.sum(axis=1)[:, None] == too_close
        for quota in self.quotas:
            without_each = quota.inside[chosen].sum() - quota.inside[chosen]
            counts = without_each + quota.inside[:, None]
            allowed &= (quota.least <= counts) & (counts <= quota.most)
        if self.has_budget:
            without_each = self.costs[chosen].sum() - self.costs[chosen]
            allowed &= without_each + self.costs[:, None] <= self.budget
        if self.twins is not None:
            for slot in range(self.installed, len(chosen)):
                allowed[:, slot] &= self._within_repeats(self.twins, np.delete(chosen, slot))
        allowed[chosen] = False
        allowed[:, : self.installed] = False
        return allowed

    def too_close(self, chosen: Array) -> Array:
        """(c, m): whether candidate i is too close to sensor k; (c, 0) if none can be."""
        if not self.min_distance:
            return np.zeros((self.candidate_count, 0), bool)
        return cdist(self.positions, self.positions[chosen]) < self.min_distance

    def _within_repeats(self, twins: Array, chosen: Array) -> Array:
        """(c,): the candidates that may join `chosen` without one repeat too many."""
        repeats_so_far = repeats(twins[chosen], self.installed)
        is_repeat = np.isin(twins, np.append(twins[chosen], CONSTANT))
        return repeats_so_far + is_repeat <= self.most_repeats
