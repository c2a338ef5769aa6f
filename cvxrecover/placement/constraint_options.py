"""The constraints as a user gives them: regions, quotas, prices and a distance."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from cvxrecover._checks import Array, positive_number, whole_number
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.grid import Grid
from cvxrecover.placement.candidates import Candidates, is_empty
from cvxrecover.placement.constraints import Constraints, Quota
from cvxrecover.placement.regions import RegionLike, members

# What may be given as quotas: pairs of a number of sensors and a region.
QuotasLike: TypeAlias = Iterable[tuple[int, RegionLike]]
# Each entry is a price with its region, or the prices of all candidates.
PriceList: TypeAlias = Sequence[tuple[float, RegionLike] | ArrayLike]
# What may be given as costs: one for all candidates, one for each, or a price list.
CostsLike: TypeAlias = ArrayLike | PriceList

# Three costs of 0.1 fit a budget of 0.3, and nodes 0.1 apart keep a distance of 0.1.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class ConstraintOptions:
    """The arguments of `place_sensors` that have these names, not yet checked."""

    allowed: RegionLike | None
    forbidden: RegionLike | None
    min_distance: float | None
    at_least: QuotasLike | None
    at_most: QuotasLike | None
    costs: CostsLike | None
    budget: float | None

    @property
    def regions_given(self) -> list[str]:
        """Which of "allowed" and "forbidden" are given."""
        regions = {"allowed": self.allowed, "forbidden": self.forbidden}
        return [name for name, region in regions.items() if region is not None]

    def usable_rows(self, candidates: Candidates) -> Array:
        """The numbers of the rows of `candidates` that are installed or may be chosen."""
        already_installed = candidates.numbers[: candidates.installed]
        usable = ~np.isin(candidates.numbers, already_installed)
        if self.allowed is not None:
            usable &= members(self.allowed, candidates, "allowed")
        if self.forbidden is not None:
            is_forbidden = members(self.forbidden, candidates, "forbidden")
            if not is_forbidden.any() and not is_empty(self.forbidden):
                warn("the forbidden region holds no candidate; check its coordinates")
            usable &= ~is_forbidden
        usable[: candidates.installed] = True
        return np.flatnonzero(usable)

    def constraints(self, candidates: Candidates) -> Constraints:
        """The quotas, the budget and the minimum distance, on all rows of `candidates`."""
        constraints = Constraints.none(len(candidates), candidates.installed)
        lower_limits = _quotas(self.at_least, candidates, "at_least")
        upper_limits = _quotas(self.at_most, candidates, "at_most")
        constraints = replace(constraints, quotas=(*lower_limits, *upper_limits))

        if (self.costs is None) != (self.budget is None):
            raise InputError("costs and a budget go together; give both")
        if self.costs is not None:
            costs = _costs(self.costs, candidates)
            budget = positive_number(self.budget, "budget", or_zero=True)
            constraints = replace(constraints, costs=costs, budget=budget * (1 + _ROUNDING))

        if self.min_distance is not None:
            distance = positive_number(self.min_distance, "min_distance", or_zero=True)
            if distance > 0:
                constraints = replace(
                    constraints,
                    positions=_positions_for_distances(candidates),
                    min_distance=distance * (1 - _ROUNDING),
                )
        return constraints


def _positions_for_distances(candidates: Candidates) -> Array:
    """Positions between which distances are Euclidean, also on a longitude-latitude grid."""
    positions = candidates.known_positions("a minimum distance")
    geometry = candidates.layout.geometry
    return geometry.embedded(positions) if isinstance(geometry, Grid) else positions


def _quotas(pairs: QuotasLike | None, candidates: Candidates, label: str) -> list[Quota]:
    """The quotas of the argument `label`, which is "at_least" or "at_most"."""
    if pairs is None:
        return []
    wrong_form = f"{label} must be a list of pairs such as [(2, 'x=0:0.5')]"
    if not np.iterable(pairs):
        raise InputError(wrong_form)
    quotas = []
    for index, pair in enumerate(pairs):
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError(wrong_form)
        number, region = pair
        number = whole_number(number, f"the number in {label}[{index}]", least=0)
        inside = members(region, candidates, label)
        name = region if isinstance(region, str) else f"the region of {label}[{index}]"
        if label == "at_least":
            quota = Quota(f"at least {number} in {name}", inside, least=number)
        else:
            quota = Quota(f"at most {number} in {name}", inside, most=number)
        # If an empty region must hold a sensor, that is refused later.
        if not inside.any() and quota.least == 0:
            warn(f"{label} has no effect: {name} holds no candidate; check its coordinates")
        quotas.append(quota)
    return quotas


def _costs(given: CostsLike, candidates: Candidates) -> Array:
    """The cost of each row of `candidates`. Installed sensors cost nothing."""
    if _is_price_list(given):
        given = _listed_prices(given, candidates.without_installed or candidates)
    costs = candidates.each(given, "costs")
    costs[: candidates.installed] = 0
    return costs


def _is_price_list(costs: object) -> TypeGuard[PriceList]:
    """Whether `costs` is a list of anything but plain numbers."""
    if not isinstance(costs, list | tuple):
        return False
    return not costs or any(np.iterable(entry) for entry in costs)


def _listed_prices(price_list: PriceList, offered: Candidates) -> Array:
    """The price (c,) of each candidate: that of the last entry which covers it, or else 1."""
    prices = np.ones(len(offered))
    for number, entry in enumerate(price_list):
        label = f"costs[{number}]"
        if _is_priced_region(entry):
            price, region = entry
            inside = members(region, offered, "costs")
            if not inside.any():
                name = f"the cost {price:g} in {region}" if isinstance(region, str) else label
                warn(f"{name} has no effect: its region holds no candidate")
            prices[inside] = price
        elif np.iterable(entry) and not isinstance(entry, str):
            prices = offered.each(entry, label)
            if number > 0:
                warn(f"{label} prices every candidate, so a cost before it has no effect")
        else:
            raise InputError(
                f"{label} must be a pair of a price and a region, as in [(5, 'x=0:0.5')], or an "
                "array with the price of each candidate"
            )
    return prices


def _is_priced_region(entry: object) -> TypeGuard[tuple[float, RegionLike]]:
    """A region is never one number, which tells a pair from the prices of two candidates."""
    if not isinstance(entry, list | tuple) or len(entry) != 2:
        return False
    price, region = entry
    return isinstance(price, Real) and not isinstance(region, Real)
