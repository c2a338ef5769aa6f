"""The constraints as a user gives them."""

from collections.abc import Sequence
from numbers import Real
from typing import TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from cvxrecover._checks import Array
from cvxrecover.errors import InputError, warn
from cvxrecover.placement.candidates import Candidates
from cvxrecover.placement.regions import RegionLike, members

# Each entry is a price with its region, or the prices of all candidates.
PriceList: TypeAlias = Sequence[tuple[float, RegionLike] | ArrayLike]
# What may be given as costs: one for all candidates, one for each, or a price list.
CostsLike: TypeAlias = ArrayLike | PriceList


def is_price_list(costs: object) -> TypeGuard[PriceList]:
    """Whether `costs` is a list of anything but plain numbers."""
    if not isinstance(costs, list | tuple):
        return False
    return not costs or any(np.iterable(entry) for entry in costs)


def listed_prices(price_list: PriceList, offered: Candidates) -> Array:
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
