"""Regions: the candidates to which a constraint or a price applies."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.placement.candidates import NOT_OFFERED, Candidates

# What may be given as a region: a text such as "x=0:0.5,y=0.2:", a function from positions (c, d)
# to a mask, a mask over the candidates, some of their numbers, or a list of regions (their union).
RegionLike: TypeAlias = str | Callable[[Array], ArrayLike] | ArrayLike | Sequence["RegionLike"]

_AXES = ("x", "y", "z")
_KEYS = (*_AXES, "r", "index", "field", "component")
_SYNONYMS = {"lon": "x", "lat": "y"}
_HOW_TO_WRITE = "write a box as x=0:0.5,y=0.2: or a ball as x=0.5,y=0.5,r=0.1"
# Nodes on the edge of a region belong to it, though their coordinates were rounded. The margins
# are fractions of a ball's radius, and of the extent of all candidates along an axis.
_BALL_MARGIN = 1e-9
_BOX_MARGIN = 1e-7


def members(region: RegionLike, candidates: Candidates, label: str) -> Array:
    """The mask of the rows of `candidates` that lie in `region`. `label` names it in messages."""
    if isinstance(region, str):
        try:
            return _from_text(region, candidates)
        except InputError as error:
            raise InputError(f"{label} {region!r}: {error}") from None
    if callable(region):
        inside = np.asarray(region(candidates.known_positions(label).copy()))
        if inside.dtype != bool or inside.shape != (len(candidates),):
            raise InputError(f"{label}: the function must return one boolean for each position")
        return inside
    if isinstance(region, list | tuple) and any(map(_is_region, region)):
        return np.any([members(part, candidates, label) for part in region], axis=0)
    return _from_array(np.asarray(region), candidates, label)


def _is_region(entry: object) -> bool:
    """Whether an entry of a list is a region of its own, and not a number or a boolean."""
    return isinstance(entry, str | list | tuple | range | np.ndarray) or callable(entry)


def _from_array(given: Array, candidates: Candidates, label: str) -> Array:
    """The members of a mask over the candidates offered, or of some of their numbers."""
    count = candidates.offered
    if given.dtype == bool and given.shape == (count,):
        given = np.flatnonzero(given)
    if given.size == 0:
        return np.zeros(len(candidates), bool)
    if given.dtype.kind not in "iu" or given.ndim != 1:
        raise InputError(
            f"{label}: a region is a text such as 'x=0:0.5', a function of positions, a mask "
            f"over the {count} candidates or some of their numbers"
        )
    if given.min() < 0 or given.max() >= count:
        raise InputError(f"{label}: the candidates are numbered 0 to {count - 1}")
    return np.isin(candidates.numbers, given)


def _from_text(text: str, candidates: Candidates) -> Array:
    """The rows that meet every term of the text."""
    terms = _terms(text)
    inside = np.ones(len(candidates), bool)
    if "r" in terms:
        radius = _number(terms.pop("r"))
        centre = {axis: _number(terms.pop(axis)) for axis in _AXES if axis in terms}
        inside &= _in_ball(centre, radius, candidates)
    if "field" in terms:
        inside &= _in_field(terms.pop("field"), candidates)
    for key, interval in terms.items():
        inside &= _in_interval(key, interval, candidates)
    return inside


def _terms(text: str) -> dict[str, str]:
    """The keys and values of a text such as "x=0:1,field=p"."""
    terms: dict[str, str] = {}
    for term in text.split(","):
        key, _, value = term.partition("=")
        key = key.strip().lower()
        key = _SYNONYMS.get(key, key)
        value = value.strip()
        if key not in _KEYS or not value or key in terms:
            raise InputError(
                f"cannot read {term!r}; use each of {', '.join(_KEYS)} once: {_HOW_TO_WRITE}"
            )
        terms[key] = value
    return terms


def _in_ball(centre: dict[str, float], radius: float, candidates: Candidates) -> Array:
    """The distance is measured along only those axes that `centre` has."""
    if not centre:
        raise InputError(f"r needs a centre; {_HOW_TO_WRITE}")
    offsets = [_values(axis, candidates) - middle for axis, middle in centre.items()]
    return np.linalg.norm(offsets, axis=0) <= radius * (1 + _BALL_MARGIN)


def _in_field(name: str, candidates: Candidates) -> Array:
    layout = candidates.layout
    part = layout.slices[layout.field(name).name]
    entries = _main_entries(candidates)
    return (part.start <= entries) & (entries < part.stop)


def _in_interval(key: str, interval: str, candidates: Candidates) -> Array:
    """`interval` is "low:high", where either end may be left out, or one number."""
    start, colon, stop = (part.strip() for part in interval.partition(":"))
    low = _number(start) if start else -np.inf
    high = _number(stop) if stop else np.inf
    if not colon:
        high = low
    if low > high:
        raise InputError(f"the range of {key} is empty; put the smaller end first")
    values = _values(key, candidates)
    margin = _BOX_MARGIN * np.ptp(values) if key in _AXES else 0
    return (low - margin <= values) & (values <= high + margin)


def _number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = np.nan
    if np.isnan(number):
        raise InputError(f"{text!r} is not a number; {_HOW_TO_WRITE}")
    return number


def _values(key: str, candidates: Candidates) -> Array:
    """Each row's index, component, or coordinate on an axis."""
    if key == "index":
        return np.where(candidates.numbers == NOT_OFFERED, np.nan, candidates.numbers)
    if key == "component":
        by_field = [np.arange(field.size) % field.components for field in candidates.layout.fields]
        return np.concatenate(by_field)[_main_entries(candidates)]
    positions = candidates.known_positions("it")
    axis = _AXES.index(key)
    if axis >= positions.shape[1]:
        raise InputError(f"the positions have no {key}")
    return positions[:, axis]


def _main_entries(candidates: Candidates) -> Array:
    """For each row, the entry of the snapshot that it weighs most."""
    weights = abs(candidates.matrix)
    if (np.diff(weights.indptr) == 1).all():  # one entry in each row; `argmax` is far slower
        return weights.indices
    return np.ravel(weights.argmax(axis=1))
