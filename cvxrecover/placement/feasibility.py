"""Any one set that keeps the rules, or the names of the rules that exclude one another."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.placement.greedy import grow
from cvxrecover.placement.rules import Rules
from cvxrecover.placement.twins import CONSTANT, repeats

# Packing points is a hard problem, so its search has to end somewhere.
_SECONDS = 10.0


class Impossible(InputError):
    """No set of this many sensors keeps the rules, or none was found."""


class _Undecided(Exception):
    pass


def feasible_set(rules: Rules, count: int) -> Array:
    """`count` candidates that keep the rules, with no regard to what they read."""
    try:
        found = _search(rules, count, _SECONDS)
    except _Undecided:
        raise Impossible(
            f"found no {count} sensors that keep {_names(rules)}, though they may exist; "
            "ask for fewer sensors, or relax a constraint"
        ) from None
    if found is not None:
        return found
    # Leave out each rule in turn that the others are impossible without.
    for field, off in (("distance", 0.0), ("budget", np.inf)):
        if getattr(rules, field) != off:
            rules = _if_impossible(replace(rules, **{field: off}), count) or rules  # type: ignore[arg-type]
    for quota in rules.quotas:
        others = tuple(other for other in rules.quotas if other is not quota)
        rules = _if_impossible(replace(rules, quotas=others), count) or rules
    beside = f", the {rules.fixed} installed among them," if rules.fixed else ""
    hint = ""
    if np.isfinite(rules.budget):
        affordable = (np.cumsum(np.sort(rules.costs)) <= rules.budget).sum()
        hint = f" (the budget pays for {affordable} at most)" if affordable < count else ""
    raise Impossible(
        f"no {count} sensors{beside} can keep {_names(rules)}{hint}; "
        "change their number, or relax a constraint"
    )


def with_fewer_repeats(rules: Rules, twins: Array, chosen: Array) -> tuple[Rules, Array] | None:
    """The rules with the lowest limit on repeats for which a set is found, and that set.

    None if no set is found with fewer repeats than `chosen`. `twins` (c,) are the labels.
    """
    count = len(chosen)
    distinct = len(np.setdiff1d(twins, np.append(twins[: rules.fixed], CONSTANT)))
    least = max(0, count - rules.fixed - distinct)
    for most in range(least, repeats(twins[chosen][None], rules.fixed)[0]):
        stricter = replace(rules, twins=twins, most_repeats=most)
        try:
            # The integer programme can rule out all repeats, but cannot count them.
            found = _search(stricter, count, 0 if most else _SECONDS / 4)
        except _Undecided:
            continue
        if found is not None:
            return stricter, found
    return None


def _if_impossible(rules: Rules, count: int) -> Rules | None:
    try:
        return rules if _search(rules, count, _SECONDS / 4) is None else None
    except _Undecided:
        return None


def _names(rules: Rules) -> str:
    names = [f"the minimum distance of {rules.distance:g}"] if rules.distance else []
    names += [f"the budget of {rules.budget:g}"] if np.isfinite(rules.budget) else []
    return " together with ".join([*names, *(f"the quota of {q.name}" for q in rules.quotas)])


def _search(rules: Rules, count: int, seconds: float) -> Array | None:
    """A set, or None if there is proved to be none."""
    installed = np.arange(rules.fixed)
    if count == rules.fixed:
        return installed if rules.hold(installed[None])[0] else None
    for order in _sweeps(rules):
        found = grow(rules, installed, count, partial(_preference, rules, np.argsort(order)))
        if found is not None:
            return found
    kept = _worth_trying(rules, count)
    if len(kept) < count:
        return None
    found = _programme(rules.of_candidates(kept), count, time.monotonic() + seconds)
    return None if found is None else kept[found]


def _sweeps(rules: Rules) -> Iterator[Array]:
    """Orders in which to take candidates: the cheapest first; then two that pack well, along each
    axis and nearest to a lattice."""
    yield np.lexsort([*rules.places.T, rules.costs])
    if not rules.distance:
        return
    for turn in range(rules.places.shape[1]):
        yield np.lexsort(np.roll(rules.places, turn, axis=1).T)
    offsets = rules.places - rules.places.min(axis=0)
    spans = np.maximum(offsets.max(axis=0), rules.distance)
    steps = offsets / spans * (spans // rules.distance)
    yield np.argsort(np.linalg.norm(steps - np.round(steps), axis=1), kind="stable")


def _preference(rules: Rules, rank: Array, chosen: Array) -> Array:
    """What fills the most open quotas comes first."""
    short = [quota.inside for quota in rules.quotas if quota.inside[chosen].sum() < quota.least]
    return np.sum(short, axis=0) * len(rank) - rank


def _worth_trying(rules: Rules, count: int) -> Array:
    """Those clear of the installed sensors; if place is no matter, the cheapest of each kind."""
    installed = np.arange(rules.fixed)
    new = np.arange(rules.fixed, len(rules))
    if rules.distance:
        return np.concatenate([installed, new[~rules.near(installed)[new].any(axis=1)]])
    twins = new >= 0 if rules.twins is None else rules.twins[new]
    kinds = np.array([twins, *(quota.inside[new] for quota in rules.quotas)])
    kind = np.unique(kinds, axis=1, return_inverse=True)[1].ravel()
    order = np.lexsort([rules.costs[new], kind])
    place = np.arange(len(new)) - np.searchsorted(kind[order], kind[order])
    return np.concatenate([installed, np.sort(new[order[place < count]])])


def _programme(rules: Rules, count: int, deadline: float) -> Array | None:
    """Solve for a 0 or 1 at each candidate. The distance enters by cuts, as they are broken.

    A cut says that a ball with the minimum distance as diameter holds one new sensor at most.
    """
    size, fixed = len(rules), rules.fixed
    rows = [LinearConstraint(np.ones(size), count, count)]
    rows += [LinearConstraint(q.inside.astype(float), q.least, q.most) for q in rules.quotas]
    if np.isfinite(rules.budget):
        unit = rules.budget or 1.0
        rows.append(LinearConstraint(rules.costs / unit, ub=rules.budget / unit))
    if rules.twins is not None and not rules.most_repeats:
        labels, label = np.unique(rules.twins[fixed:], return_inverse=True)
        entries = np.ones(size - fixed), (label, np.arange(fixed, size))
        is_new = ~np.isin(labels, np.append(rules.twins[:fixed], CONSTANT))
        rows.append(LinearConstraint(sparse.csr_array(entries), ub=is_new.astype(float)))
    if rules.distance:
        tree = KDTree(rules.places[fixed:])

        def balls(centres: Array) -> list[Any]:
            found = tree.query_ball_point(centres, rules.distance / 2 * (1 - 1e-9))
            return [np.array(ball, int) + fixed for ball in found]

        cells = np.unique(np.round(tree.data / (rules.distance / 3)), axis=0)
        rows.append(_at_most(balls(cells * rules.distance / 3), 1, size))
        if tree.count_neighbors(tree, rules.distance) < 20_000:
            pairs = tree.query_pairs(rules.distance * (1 - 1e-13), output_type="ndarray")
            rows.append(_at_most(list(pairs + fixed), 1, size))
    bounds = Bounds((np.arange(size) < fixed).astype(float), 1)
    while (left := deadline - time.monotonic()) > 0:
        # Presolve does not heed the time limit on thousands of like columns.
        options = {"time_limit": left, "presolve": size < 2000}
        result = milp(
            np.zeros(size), constraints=rows, integrality=1, bounds=bounds, options=options
        )
        if result.status == 2:
            return None
        if result.x is None:
            break
        chosen = np.flatnonzero(result.x > 0.5)
        if rules.hold(chosen[None])[0]:
            return chosen
        rows.append(_at_most([chosen], count - 1, size))
        if rules.distance:
            new = chosen[fixed:]
            close = cdist(rules.places[new], rules.places[new]) < rules.distance
            pairs = new[np.argwhere(np.triu(close, 1))]
            rows.append(_at_most([*pairs, *balls(rules.places[pairs].mean(axis=1))], 1, size))
    raise _Undecided


def _at_most(groups: list[Array], most: int, size: int) -> LinearConstraint:
    groups = [np.empty(0, int), *groups]
    ends, columns = np.cumsum([0, *map(len, groups)]), np.concatenate(groups)
    matrix = sparse.csr_array((np.ones(len(columns)), columns, ends), shape=(len(groups), size))
    return LinearConstraint(matrix, ub=most)
