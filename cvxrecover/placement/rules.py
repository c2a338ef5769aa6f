"""The constraints on a set of sensors, and which changes to a set keep them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from cvxrecover._checks import Array, positive_number, whole_number
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.grid import Grid
from cvxrecover.placement.candidates import Candidates, is_empty
from cvxrecover.placement.regions import members
from cvxrecover.placement.twins import CONSTANT, repeats

# Three costs of 0.1 fit a budget of 0.3, and nodes 0.1 apart keep a distance of 0.1.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Quota:
    """From `least` to `most` of the sensors are among those `inside`."""

    name: str
    inside: Array
    least: int = 0
    most: float = np.inf


@dataclass(frozen=True, eq=False)
class Rules:
    """Constraints on sets of c candidates, of which the first `fixed` are installed.

    A set is an array of candidates' numbers, and begins with the installed ones. New sensors lie
    `distance` or more from all others, and their `costs` add up to at most `budget`. If there are
    labels of `twins`, at most `most_repeats` new sensors are constant or the twin of another.
    """

    fixed: int
    costs: Array
    places: Array
    budget: float = np.inf
    distance: float = 0.0
    quotas: tuple[Quota, ...] = ()
    twins: Array | None = None
    most_repeats: int = 0

    def __len__(self) -> int:
        return len(self.costs)

    def of_candidates(self, which: Array) -> "Rules":
        """For the sorted candidates `which`, the installed ones among them."""
        quotas = tuple(replace(quota, inside=quota.inside[which]) for quota in self.quotas)
        twins = None if self.twins is None else self.twins[which]
        return replace(
            self, costs=self.costs[which], places=self.places[which], quotas=quotas, twins=twins
        )

    def hold(self, sets: Array) -> Array:
        """Which of `sets` (k, m), each of different candidates, keep every rule."""
        kept = self.costs[sets].sum(axis=1) <= self.budget
        for quota in self.quotas:
            counts = quota.inside[sets].sum(axis=1)
            kept &= (quota.least <= counts) & (counts <= quota.most)
        if self.twins is not None:
            kept &= repeats(self.twins[sets], self.fixed) <= self.most_repeats
        places = self.places[sets]
        for new in range(self.fixed, sets.shape[1]) if self.distance else ():
            gaps = np.linalg.norm(places[:, :new] - places[:, new, None], axis=2)
            kept &= (gaps >= self.distance).all(axis=1)
        return kept

    def additions(self, chosen: Array, count: int) -> Array:
        """(c,): the candidates that may join `chosen`, and leave a set of `count` in sight."""
        later = count - len(chosen) - 1
        free = ~self.near(chosen).any(axis=1)
        free[chosen] = False
        if self.twins is not None:
            free &= self._keep_repeats(self.twins, chosen)
        for quota in self.quotas:
            counts = quota.inside[chosen].sum() + quota.inside
            free &= (quota.least <= counts + later) & (counts <= quota.most)
        if np.isfinite(self.budget) and free.sum() > later:
            cheapest = np.sort(np.partition(self.costs[free], later)[: later + 1])
            outlay = np.maximum(self.costs, cheapest[-1]) + cheapest[:-1].sum()
            free &= self.costs[chosen].sum() + outlay <= self.budget
        return free

    def swaps(self, chosen: Array) -> Array:
        """(c, m): whether candidate i may take the place of sensor k."""
        free = np.ones((len(self), len(chosen)), bool)
        if self.distance:
            near = self.near(chosen)
            free &= near.sum(axis=1)[:, None] == near
        for quota in self.quotas:
            counts = quota.inside[chosen].sum() - quota.inside[chosen] + quota.inside[:, None]
            free &= (quota.least <= counts) & (counts <= quota.most)
        if np.isfinite(self.budget):
            spent = self.costs[chosen]
            free &= spent.sum() - spent + self.costs[:, None] <= self.budget
        if self.twins is not None:
            for place in range(self.fixed, len(chosen)):
                free[:, place] &= self._keep_repeats(self.twins, np.delete(chosen, place))
        free[chosen] = False
        free[:, : self.fixed] = False
        return free

    def _keep_repeats(self, twins: Array, chosen: Array) -> Array:
        """(c,): the candidates that may join `chosen` without one repeat too many."""
        is_repeat = np.isin(twins, np.append(twins[chosen], CONSTANT))
        return repeats(twins[chosen][None], self.fixed) + is_repeat <= self.most_repeats

    def near(self, chosen: Array) -> Array:
        """(c, m): whether candidate i is too close to sensor k."""
        if not self.distance:
            return np.zeros((len(self), 0), bool)
        return cdist(self.places, self.places[chosen]) < self.distance


def as_rules(
    candidates: Candidates,
    allowed: Any = None,
    forbidden: Any = None,
    min_distance: Any = None,
    at_least: Any = None,
    at_most: Any = None,
    costs: Any = None,
    budget: Any = None,
) -> tuple[Array, Rules]:
    """The rows of `candidates` that are installed or may be chosen, and the rules for those."""
    fixed = candidates.installed
    usable = ~np.isin(candidates.numbers, candidates.numbers[:fixed])
    if allowed is not None:
        usable &= members(allowed, candidates, "allowed")
    if forbidden is not None:
        banned = members(forbidden, candidates, "forbidden")
        if not banned.any() and not is_empty(forbidden):
            warn("the forbidden region holds no candidate; check its coordinates")
        usable &= ~banned
    usable[:fixed] = True

    quotas = [
        Quota(f"at least {number} in {name}", inside, least=number)
        for number, name, inside in _quotas(at_least, candidates, "at_least")
    ] + [
        Quota(f"at most {number} in {name}", inside, most=number)
        for number, name, inside in _quotas(at_most, candidates, "at_most")
    ]
    rules = Rules(fixed, np.zeros(len(usable)), np.empty((len(usable), 0)), quotas=tuple(quotas))
    if (costs is None) != (budget is None):
        raise InputError("costs and a budget go together; give both")
    if budget is not None:
        prices = candidates.each(costs, "costs")
        prices[:fixed] = 0
        limit = positive_number(budget, "budget", or_zero=True) * (1 + _ROUNDING)
        rules = replace(rules, costs=prices, budget=limit)
    if min_distance is not None and positive_number(min_distance, "min_distance", or_zero=True):
        places, geometry = candidates.places("a minimum distance"), candidates.layout.geometry
        places = geometry.embedded(places) if isinstance(geometry, Grid) else places
        rules = replace(rules, places=places, distance=min_distance * (1 - _ROUNDING))
    rows = np.flatnonzero(usable)
    return rows, rules.of_candidates(rows)


def _quotas(given: Any, candidates: Candidates, label: str) -> list[tuple[int, str, Array]]:
    quotas = []
    for place, pair in enumerate([] if given is None else given if np.iterable(given) else [given]):
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError(f"{label} must be a list of pairs such as [(2, 'x=0:0.5')]")
        name = pair[1] if isinstance(pair[1], str) else f"the region of {label}[{place}]"
        number = whole_number(pair[0], f"the number in {label}[{place}]", least=0)
        inside = members(pair[1], candidates, label)
        if not inside.any() and (label == "at_most" or not number):
            warn(f"{label} has no effect: {name} holds no candidate; check its coordinates")
        quotas.append((number, name, inside))
    return quotas
