"""Any one set that keeps the constraints, or the names of those that exclude one another.

Greedy choices are tried first. If they fail, an integer programme decides.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.placement.constraints import Constraints
from cvxrecover.placement.greedy import grow
from cvxrecover.placement.twins import CONSTANT, repeats

# Packing points is a hard problem, so its search needs a time limit. The shorter one is for the
# searches that only sharpen a message or avoid twins.
_SECONDS = 10.0
_FEWER_SECONDS = _SECONDS / 4
# Up to so many close pairs, each gets a row in the integer programme from the start.
_MOST_PAIRS = 20_000
# On more candidates than these, the solver's presolve does not keep to the time limit.
_MOST_PRESOLVED = 2000
_MILP_INFEASIBLE = 2


class NoFeasibleSet(InputError):
    """No set of this many sensors keeps the constraints, or none was found."""


class _Undecided(Exception):
    """The search has neither found a set nor proved that there is none."""


def feasible_set(constraints: Constraints, count: int) -> Array:
    """`count` candidates that keep the constraints, with no regard to what they read.

    Raises:
        NoFeasibleSet: With the constraints that are at fault.
    """
    try:
        found = _search(constraints, count, _SECONDS)
    except _Undecided:
        raise NoFeasibleSet(
            f"found no {count} sensors that keep {_in_words(constraints)}, though they may exist; "
            "ask for fewer sensors, or relax a constraint"
        ) from None
    if found is not None:
        return found

    conflict = _smallest_conflict(constraints, count)
    sensors = f"{count} sensors"
    if conflict.installed:
        sensors += f", the {conflict.installed} installed among them,"
    cause = _in_words(conflict)
    affordable = (np.cumsum(np.sort(conflict.costs)) <= conflict.budget).sum()
    if conflict.has_budget and affordable < count:
        cause += f" (the budget pays for {affordable} at most)"
    raise NoFeasibleSet(
        f"no {sensors} can keep {cause}; change their number, or relax a constraint"
    )


def with_fewer_repeats(
    constraints: Constraints, twins: Array, chosen: Array
) -> tuple[Constraints, Array] | None:
    """The constraints with the lowest limit on repeats for which a set is found, and that set.

    None if no set is found with fewer repeats than `chosen`. `twins` (c,) are the labels.
    """
    installed = constraints.installed
    new_readings = np.setdiff1d(twins, np.append(twins[:installed], CONSTANT))
    unavoidable = max(0, len(chosen) - installed - len(new_readings))
    for most_repeats in range(unavoidable, int(repeats(twins[chosen], installed))):
        stricter = replace(constraints, twins=twins, most_repeats=most_repeats)
        # The integer programme can rule out all repeats, but cannot count them.
        seconds = _FEWER_SECONDS if most_repeats == 0 else 0
        try:
            found = _search(stricter, len(chosen), seconds)
        except _Undecided:
            continue
        if found is not None:
            return stricter, found
    return None


def _smallest_conflict(constraints: Constraints, count: int) -> Constraints:
    """Drop each of these infeasible constraints in turn, if the others are still infeasible."""
    if constraints.min_distance:
        relaxed = replace(constraints, min_distance=0.0)
        if _is_infeasible(relaxed, count):
            constraints = relaxed
    if constraints.has_budget:
        relaxed = replace(constraints, budget=np.inf)
        if _is_infeasible(relaxed, count):
            constraints = relaxed
    for quota in constraints.quotas:
        others = tuple(other for other in constraints.quotas if other is not quota)
        relaxed = replace(constraints, quotas=others)
        if _is_infeasible(relaxed, count):
            constraints = relaxed
    return constraints


def _is_infeasible(constraints: Constraints, count: int) -> bool:
    """Whether a short search proves that there is no set."""
    try:
        return _search(constraints, count, _FEWER_SECONDS) is None
    except _Undecided:
        return False


def _in_words(constraints: Constraints) -> str:
    names = []
    if constraints.min_distance:
        names.append(f"the minimum distance of {constraints.min_distance:g}")
    if constraints.has_budget:
        names.append(f"the budget of {constraints.budget:g}")
    names += [f"the quota of {quota.name}" for quota in constraints.quotas]
    return " together with ".join(names)


def _search(constraints: Constraints, count: int, seconds: float) -> Array | None:
    """A set, or None if there is proved to be none. Raises `_Undecided` after `seconds`."""
    installed = np.arange(constraints.installed)
    if count == len(installed):
        return installed if constraints.allow(installed) else None
    for order in _greedy_orders(constraints):
        score = partial(_preference, constraints, np.argsort(order))
        found = grow(constraints, installed, count, score)
        if found is not None:
            return found
    kept = _worth_trying(constraints, count)
    if len(kept) < count:
        return None
    deadline = time.monotonic() + seconds
    found = _integer_programme(constraints.of_candidates(kept), count, deadline)
    return None if found is None else kept[found]


def _greedy_orders(constraints: Constraints) -> Iterator[Array]:
    """Orders in which to take the candidates: the cheapest first, then some that pack well."""
    positions = constraints.positions
    distance = constraints.min_distance
    yield np.lexsort([*positions.T, constraints.costs])
    if not distance:
        return
    # Sweep along each axis.
    for shift in range(positions.shape[1]):
        yield np.lexsort(np.roll(positions, shift, axis=1).T)
    # Go by nearness to the finest lattice that spans the candidates and keeps the distance.
    offsets = positions - positions.min(axis=0)
    extents = np.maximum(offsets.max(axis=0), distance)
    in_lattice_steps = offsets / extents * (extents // distance)
    to_lattice = np.linalg.norm(in_lattice_steps - np.round(in_lattice_steps), axis=1)
    yield np.argsort(to_lattice, kind="stable")


def _preference(constraints: Constraints, ranks: Array, chosen: Array) -> Array:
    """A score (c,) that puts first what helps most unmet quotas, and then the lowest of `ranks`."""
    unmet = [quota for quota in constraints.quotas if quota.inside[chosen].sum() < quota.least]
    quotas_helped = np.sum([quota.inside for quota in unmet], axis=0)
    return quotas_helped * len(ranks) - ranks


def _worth_trying(constraints: Constraints, count: int) -> Array:
    """Fewer candidates, which still hold a feasible set if there is one."""
    installed = np.arange(constraints.installed)
    new = np.arange(constraints.installed, constraints.candidate_count)
    if constraints.min_distance:
        is_blocked = constraints.too_close(installed)[new].any(axis=1)
        return np.concatenate([installed, new[~is_blocked]])

    # Candidates with the same label and the same quotas are of one kind, and differ only in
    # cost. So the `count` cheapest of each kind are enough.
    labels = np.zeros(len(new), bool) if constraints.twins is None else constraints.twins[new]
    properties = np.array([labels, *(quota.inside[new] for quota in constraints.quotas)])
    kinds = np.unique(properties, axis=1, return_inverse=True)[1].ravel()
    order = np.lexsort([constraints.costs[new], kinds])
    first_of_kind = np.searchsorted(kinds[order], kinds[order])
    rank_in_kind = np.arange(len(new)) - first_of_kind
    cheapest = new[order[rank_in_kind < count]]
    return np.concatenate([installed, np.sort(cheapest)])


def _integer_programme(constraints: Constraints, count: int, deadline: float) -> Array | None:
    """Solve for a 0 or 1 at each candidate; None if that is infeasible.

    The minimum distance would take too many rows, so some are added only once they are violated.
    """
    size = constraints.candidate_count
    rows = _linear_rows(constraints, count)
    distance_rows = _DistanceRows(constraints) if constraints.min_distance else None
    if distance_rows is not None:
        rows += distance_rows.initial()
    is_installed = np.arange(size) < constraints.installed
    bounds = Bounds(is_installed.astype(float), 1)

    while True:
        seconds_left = deadline - time.monotonic()
        if seconds_left <= 0:
            raise _Undecided
        options = {"time_limit": seconds_left, "presolve": size < _MOST_PRESOLVED}
        result = milp(
            np.zeros(size), constraints=rows, integrality=1, bounds=bounds, options=options
        )
        if result.status == _MILP_INFEASIBLE:
            return None
        if result.x is None:
            raise _Undecided
        chosen = np.flatnonzero(result.x > 0.5)
        if constraints.allow(chosen):
            return chosen
        # Exclude this very set, which may have passed only by the solver's tolerance.
        rows.append(_at_most(count - 1, [chosen], size))
        if distance_rows is not None:
            rows.append(distance_rows.violated_by(chosen))


def _linear_rows(constraints: Constraints, count: int) -> list[LinearConstraint]:
    """The rows for the number of sensors, the quotas, the budget and a ban on repeats."""
    size = constraints.candidate_count
    rows = [LinearConstraint(np.ones(size), count, count)]
    for quota in constraints.quotas:
        rows.append(LinearConstraint(quota.inside.astype(float), quota.least, quota.most))
    if constraints.has_budget:
        unit = constraints.budget or 1.0  # the solver's tolerances are absolute
        rows.append(LinearConstraint(constraints.costs / unit, ub=constraints.budget / unit))
    if constraints.twins is not None and constraints.most_repeats == 0:
        # A label may have one new sensor, or none if it is constant or is installed already.
        new = np.arange(constraints.installed, size)
        labels, row_numbers = np.unique(constraints.twins[new], return_inverse=True)
        has_label = sparse.csr_array((np.ones(len(new)), (row_numbers, new)))
        barred = np.append(constraints.twins[: constraints.installed], CONSTANT)
        rows.append(LinearConstraint(has_label, ub=np.where(np.isin(labels, barred), 0.0, 1.0)))
    return rows


class _DistanceRows:
    """Rows of the integer programme that keep the new sensors apart.

    Each allows at most one sensor in a pair that is too close, or in a ball whose diameter is the
    minimum distance. Both are made a little smaller, so that rounding excludes no valid set.
    """

    def __init__(self, constraints: Constraints) -> None:
        self._installed = constraints.installed
        self._positions = constraints.positions
        self._distance = constraints.min_distance
        self._tree = KDTree(self._positions[self._installed :])

    def initial(self) -> list[LinearConstraint]:
        """Overlapping balls on a lattice; and all close pairs, if they are few."""
        lattice_points = np.unique(np.round(self._tree.data / (self._distance / 3)), axis=0)
        rows = [self._one_in_each(self._balls(lattice_points * self._distance / 3))]
        if self._tree.count_neighbors(self._tree, self._distance) < _MOST_PAIRS:
            pairs = self._tree.query_pairs(self._distance * (1 - 1e-13), output_type="ndarray")
            rows.append(self._one_in_each(list(pairs + self._installed)))
        return rows

    def violated_by(self, chosen: Array) -> LinearConstraint:
        """The pairs of `chosen` that are too close, and a ball about the middle of each."""
        new = chosen[self._installed :]
        too_close = cdist(self._positions[new], self._positions[new]) < self._distance
        pairs = new[np.argwhere(np.triu(too_close, 1))]
        midpoints = self._positions[pairs].mean(axis=1)
        return self._one_in_each([*pairs, *self._balls(midpoints)])

    def _balls(self, centres: Array) -> list[Array]:
        found = self._tree.query_ball_point(centres, self._distance / 2 * (1 - 1e-9))
        return [np.array(ball, int) + self._installed for ball in found]

    def _one_in_each(self, groups: list[Array]) -> LinearConstraint:
        return _at_most(1, groups, len(self._positions))


def _at_most(limit: int, groups: list[Array], size: int) -> LinearConstraint:
    """Rows that allow at most `limit` sensors in each of these `groups` of `size` candidates."""
    groups = [np.empty(0, int), *groups]  # so that there is a row, even without a group
    columns = np.concatenate(groups)
    row_starts = np.cumsum([0, *map(len, groups)])
    entries = (np.ones(len(columns)), columns, row_starts)
    return LinearConstraint(sparse.csr_array(entries, shape=(len(groups), size)), ub=limit)
