"""Regions: which of the candidates a constraint speaks of."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.placement.candidates import Candidates

_KEYS = ("x", "y", "z", "r", "index", "field", "component")
_FORMS = "write a box as x=0:0.5,y=0.2: or a ball as x=0.5,y=0.5,r=0.1"

RegionLike: TypeAlias = str | Callable[[Array], ArrayLike] | ArrayLike | Sequence["RegionLike"]


def members(region: Any, candidates: Candidates, label: str) -> Array:
    """A mask over the rows of `candidates`.

    A region is a text such as "x=0:0.5,y=0.2:", a function from positions (c, d) to a mask, a mask
    over the candidates, some of their numbers, or a list of regions, which is their union.
    """
    if isinstance(region, str):
        try:
            return _described(region, candidates)
        except InputError as error:
            raise InputError(f"{label} {region!r}: {error}") from None
    if callable(region):
        inside = np.asarray(region(candidates.places(label).copy()))
        if inside.dtype != bool or inside.shape != (len(candidates),):
            raise InputError(f"{label}: the function must return one boolean for each position")
        return inside
    if isinstance(region, list | tuple) and any(
        isinstance(part, str | list | tuple | range | np.ndarray) or callable(part)
        for part in region
    ):
        return np.any([members(part, candidates, label) for part in region], axis=0)
    given, count = np.asarray(region), candidates.offered
    inside = np.zeros(count + 1, bool)  # the last is for installed sensors that are no candidate
    if given.dtype == bool and given.shape == (count,):
        inside[:-1] = given
    elif given.size:
        if given.dtype.kind not in "iu" or given.ndim != 1:
            raise InputError(
                f"{label}: a region is a text such as 'x=0:0.5', a function of positions, a mask "
                f"over the {count} candidates or some of their numbers"
            )
        if given.min() < 0 or given.max() >= count:
            raise InputError(f"{label}: the candidates are numbered 0 to {count - 1}")
        inside[given] = True
    return inside[candidates.numbers]


def _described(text: str, candidates: Candidates) -> Array:
    terms: dict[str, str] = {}
    for term in text.split(","):
        key, _, value = (part.strip() for part in term.partition("="))
        key = {"lon": "x", "lat": "y"}.get(key.lower(), key.lower())
        if key not in _KEYS or not value or key in terms:
            raise InputError(f"cannot read {term!r}; use each of {', '.join(_KEYS)} once: {_FORMS}")
        terms[key] = value
    inside = np.ones(len(candidates), bool)
    if "r" in terms:
        radius, axes = _number(terms.pop("r")), [key for key in "xyz" if key in terms]
        if not axes:
            raise InputError(f"r needs a centre; {_FORMS}")
        offsets = [_values(key, candidates) - _number(terms.pop(key)) for key in axes]
        inside &= np.linalg.norm(offsets, axis=0) <= radius * (1 + 1e-9)
    if "field" in terms:
        part = candidates.layout.slices[candidates.layout.field(terms.pop("field")).name]
        entries = _entries(candidates)
        inside &= (part.start <= entries) & (entries < part.stop)
    for key, value in terms.items():
        start, colon, stop = (part.strip() for part in value.partition(":"))
        low = _number(start) if start else -np.inf
        high = low if not colon else _number(stop) if stop else np.inf
        if low > high:
            raise InputError(f"the range of {key} is empty; put the smaller end first")
        values = _values(key, candidates)
        # Nodes on the edge of a box belong to it, though their coordinates were rounded.
        margin = 1e-7 * np.ptp(values) if key in "xyz" else 0
        inside &= (low - margin <= values) & (values <= high + margin)
    return inside


def _number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = np.nan
    if np.isnan(number):
        raise InputError(f"{text!r} is not a number; {_FORMS}")
    return number


def _values(key: str, candidates: Candidates) -> Array:
    if key == "index":
        return np.where(candidates.numbers < 0, np.nan, candidates.numbers)
    if key == "component":
        parts = [np.arange(field.size) % field.components for field in candidates.layout.fields]
        return np.concatenate(parts)[_entries(candidates)]
    places = candidates.places("it")
    if "xyz".index(key) >= places.shape[1]:
        raise InputError(f"the positions have no {key}")
    return places[:, "xyz".index(key)]


def _entries(candidates: Candidates) -> Array:
    """The value of the field that each candidate weighs most."""
    matrix, indptr = abs(candidates.matrix), candidates.matrix.indptr
    if (np.diff(indptr) == 1).all():
        return matrix.indices
    return np.ravel(matrix.argmax(axis=1))
