"""`place_sensors`: check the input, reduce the snapshots, choose."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxrecover._checks import Array, one_of, whole_number
from cvxrecover._threads import one_thread
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.layout import Layout
from cvxrecover.placement import greedy, worst_case
from cvxrecover.placement.candidate_data import CandidateData
from cvxrecover.placement.candidates import Candidates
from cvxrecover.placement.constraints import is_price_list, listed_prices
from cvxrecover.placement.exchange import all_sets, exchange
from cvxrecover.placement.feasibility import feasible_set, with_fewer_repeats
from cvxrecover.placement.posterior import Moments
from cvxrecover.placement.rules import Rules, as_rules
from cvxrecover.placement.twins import repeats, twin_labels
from cvxrecover.sensors.functionals import Sensors
from cvxrecover.spaces.product import Product, as_product
from cvxrecover.spaces.reduction import as_snapshots

METHODS = ("mean-square", "worst-case", "qr", "inf-sup")
_CONSTRAINTS = ("allowed", "forbidden", "min_distance", "at_least", "at_most", "costs", "budget")
_MOST_SENSORS = 1000


def place_sensors(
    snapshots: Any, count: int, product: Any = None, noise: Any = None, **options: Any
) -> Sensors:
    """Choose `count` sensors from which the snapshots are best recovered.

    The result lists the installed sensors, and then the new ones, the most useful first. It carries
    their noise, which `fit` takes. The same input always gives the same sensors.

    Sensors without noise all read something different. If the candidates or the constraints do not
    allow that, the number is filled up with sensors that add nothing, and there is a warning.

    Args:
        snapshots: (J, n), one per row, as for `fit`.
        count: The number of sensors in all, installed ones included.
        product: The norm of the error, as for `fit`.
        noise: One level, one for each candidate, or a share such as "1%" of each one's
            root-mean-square reading. By default that of `candidates`.

    Options:
        method: The error to minimise, "mean-square" or "worst-case"; or one of the rules for
            one-space recovery, "qr" and "inf-sup".
        modes: For "qr" and "inf-sup", the number of POD modes: `count`, and half of it, by default.
        candidates: Indices, a (c, n) matrix or `Sensors`; by default each of the n values.
        layout: A `Mesh` or the `.layout` of `read_snapshots`, which gives the positions.
        installed: Indices, a matrix or `Sensors` that stay. They count in quotas, and cost nothing.
        allowed, forbidden: Regions where new sensors must and must not be. A region is a text
            such as "x=0:0.5,y=0.2:" or "x=0.5,y=0.5,r=0.1", a function from positions (c, d) to a
            mask, a mask over the candidates, some of their numbers, or a list of regions.
        min_distance: From a new sensor to any other.
        at_least, at_most: Quotas, as lists of pairs (number, region).
        costs, budget: A cost for each candidate, and the most that the new sensors may add up to.
            `costs` may also be a list of pairs (price, region); later ones overrule earlier ones.
        progress: Called with a line of text now and then.
    """
    placer = Placer.checked(as_snapshots(snapshots), count, product, noise, **options)
    chosen = placer.choose(count)
    placer.warn_of(chosen)
    return placer.sensors(chosen)


@dataclass(frozen=True, eq=False)
class Placer:
    """One placement problem, for any number of sensors. It chooses among `candidates`' `rows`."""

    candidates: Candidates
    rows: Array
    rules: Rules
    candidate_data: CandidateData
    product: Product
    method: str
    modes: int | None
    tell: Callable[[str], None]

    @classmethod
    def checked(
        cls,
        snapshots: Any,
        count: Any,
        product: Any,
        noise: Any,
        *,
        method: str = "mean-square",
        modes: int | None = None,
        candidates: Any = None,
        layout: Any = None,
        installed: Any = None,
        progress: Callable[[str], None] | None = None,
        exactly: bool = True,
        **constraints: Any,
    ) -> "Placer":
        """Refuse what can be refused before the snapshots are read. Unless `exactly`, `count` is
        only the most that will be asked for."""
        for name in constraints.keys() - set(_CONSTRAINTS):
            raise InputError(f"unknown option {name!r}; see help(cvxrecover.place_sensors)")
        if whole_number(count, "the number of sensors") > _MOST_SENSORS:
            raise InputError(f"{count} sensors are asked for, and the limit is {_MOST_SENSORS}")
        one_of(method, "placement method", METHODS)
        if modes is not None and method not in ("qr", "inf-sup"):
            raise InputError(f"modes is an option of qr and inf-sup, not of {method}")
        modes = None if modes is None else whole_number(modes, "modes")
        size = snapshots.shape[1]
        product = as_product(product, size, layout)
        offered = Candidates.of(candidates, installed, Layout.of(layout, size))
        levels, shares = offered.levels(noise)
        if is_price_list(constraints.get("costs")):
            for_sale = Candidates.of(candidates, None, offered.layout)
            constraints["costs"] = listed_prices(constraints["costs"], for_sale)
        rows, rules = as_rules(offered, **constraints)
        if count < rules.fixed:
            raise InputError(
                f"{rules.fixed} sensors are installed, more than the {count} asked for; "
                "that number includes them"
            )
        if len(rows) < (count if exactly else max(1, rules.fixed)):
            regions = [n for n in ("allowed", "forbidden") if constraints.get(n) is not None]
            cause = f"the {' and '.join(regions)} regions leave" if regions else "there are"
            raise InputError(
                f"{count} sensors are asked for, but {cause} only {len(rows)} candidates"
                + ("" if regions or candidates is not None else "; each snapshot must be a row")
            )
        if exactly:
            feasible_set(rules, count)
        if count == rules.fixed:
            warn(
                f"no sensor is placed, so the options for new ones have no effect: the {count} "
                "asked for include those installed; ask for more"
            )
        tell = progress or (lambda text: None)
        tell("reducing the snapshots")
        candidate_data = CandidateData.of(
            snapshots, product, offered.matrix[rows], levels[rows], shares[rows]
        )
        return cls(offered, rows, rules, candidate_data, product, method, modes, tell)

    def of_rows(self, rows: Array) -> "Placer":
        """The same problem with only these snapshots known."""
        return replace(self, candidate_data=self.candidate_data.of_rows(rows))

    def choose(self, count: int, thorough: bool = True) -> Array:
        """A set of `count` that keeps the rules. Unless `thorough`, the search is cut short."""
        self.tell(f"placing {count} sensors")
        with one_thread():
            chosen = self._found(self.rules, count, thorough)
            # Twins are rare, so all candidates are compared only once some have been chosen.
            if self._repeats(chosen):
                fewer = with_fewer_repeats(self.rules, self._twins, chosen)
                if fewer is not None:
                    chosen = self._found(fewer[0], count, thorough, feasible=fewer[1])
            chosen = chosen if self.method in ("qr", "inf-sup") else self._ranked(chosen)
        assert len(set(chosen)) == count and self.rules.hold(chosen[None])[0]
        return chosen

    def warn_of(self, chosen: Array) -> None:
        """Warn of what makes the final choice less than was asked for."""
        idle = self._repeats(chosen)
        if idle:
            warn(
                f"{idle} of the {len(chosen)} sensors add nothing: on these snapshots each is "
                "constant or reads the same as another, up to a factor and a constant, and no "
                "other candidates were found that keep the constraints. Ask for "
                f"{len(chosen) - idle}, offer more candidates or snapshots, or give the noise"
            )
        most = len(self._moments.spread)
        cause = f"the snapshots have only {most} modes"
        if self.method == "inf-sup" and len(chosen) < most:
            most = len(chosen)
            cause = "inf-sup takes at most one mode for each sensor"
        if self.modes is not None and self.modes > most:
            warn(f"modes={self.modes} has no effect beyond {most}: {cause}")

    def sensors(self, chosen: Array) -> Sensors:
        return self.candidates.sensors(self.rows[chosen], self.candidate_data.noise[chosen])

    def _repeats(self, chosen: Array) -> int:
        """How many of the new sensors add nothing to the others."""
        return int(repeats(self._labels(chosen)[None], self.rules.fixed)[0])

    def _labels(self, which: Array | slice) -> Array:
        candidate_data = self.candidate_data
        vectors = self._moments.vectors[which]
        return twin_labels(vectors, candidate_data.rounding[which], candidate_data.noise[which] > 0)

    def _found(
        self, rules: Rules, count: int, thorough: bool, feasible: Array | None = None
    ) -> Array:
        """The method's set under these `rules`. `feasible` is any set known to keep them."""

        def any_set() -> Array:
            return feasible_set(rules, count) if feasible is None else feasible

        installed = np.arange(rules.fixed)
        if self.method in ("qr", "inf-sup"):
            chosen = greedy.grow(rules, installed, count, self._rule(count))
            if chosen is None:
                chosen = exchange(self._moments, rules, any_set())
                warn(
                    f"the constraints lead {self.method} into a dead end, so these sensors "
                    "minimise the mean-square error instead"
                )
            return chosen

        sets = all_sets(rules, count, self.candidate_data.coordinates.shape[1])
        if sets is not None and not len(sets):
            return any_set()  # which says why there is none
        if sets is not None and self.method == "worst-case":
            return worst_case.best_of(self.candidate_data, sets, 200 if thorough else 20)
        if sets is not None:
            # Where errors are down to rounding, only `exchange` can tell the sets apart.
            return exchange(self._plain, rules, sets[self._plain.errors(sets).argmin()])
        start = greedy.grow(rules, installed, count, greedy.pivoted_qr(self._moments, count))
        start = any_set() if start is None else start
        shakes = min(500 // count, 40) if thorough else min(30 // count, 4)
        chosen = exchange(self._moments, rules, start, shakes)
        if self.method == "worst-case":
            chosen = worst_case.improve(self._wary, rules, chosen, 60 if thorough else 8)
        return chosen

    def _rule(self, count: int) -> greedy.Score:
        if self.method == "qr":
            return greedy.pivoted_qr(self._moments, self.modes or count)
        matrix = self.candidates.matrix[self.rows]
        return greedy.inf_sup(matrix, self.product, self._moments, self.modes or (count + 1) // 2)

    def _ranked(self, chosen: Array) -> Array:
        """In the order in which each lowers the error most."""
        fixed, count = self.rules.fixed, len(chosen)
        free = Rules(fixed, np.zeros(count), np.empty((count, 0)))
        gain = greedy.error_gain(self._moments.of_candidates(chosen))
        return chosen[greedy.grow(free, np.arange(fixed), count, gain)]

    @cached_property
    def _twins(self) -> Array:
        return self._labels(slice(None))

    @cached_property
    def _wary(self) -> CandidateData:
        return self.candidate_data.wary()

    @cached_property
    def _moments(self) -> Moments:
        return self._wary.moments()

    @cached_property
    def _plain(self) -> Moments:
        """Without `wary`, which is for large searches: a small one has few chances to be lucky."""
        return replace(
            self._moments,
            nugget=self.candidate_data.noise**2 + self.candidate_data.unresolved_variance,
        )
