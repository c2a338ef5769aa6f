"""Named arrays, as NumPy, MATLAB and HDF5 files hold them: what each is for, and series of them."""

import math
import re

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.geometry.axis import role_of
from cvxrecover.io.contents import NamedArrays, StoredArray
from cvxrecover.io.files import natural_order, require_memory

# The kinds of dtype that may hold numbers. Objects count, so that reading them says why they
# are refused.
NUMERIC_KINDS = "fiubcO"

# The names of arrays that describe the snapshots, by their role.
_NAMES_BY_ROLE = {
    "points": ("points", "coordinates", "coords", "nodes", "vertices", "geometry", "xy", "xyz"),
    "cells": ("cells", "elements", "triangles", "connectivity", "topology", "faces", "tri"),
    "time": ("time", "times", "t", "tt", "timestamps"),
    "parameters": ("parameters", "params"),
    "components": ("components",),
    "grid_shape": ("grid_shape",),
}
_ROLE_BY_NAME = {name: role for role, names in _NAMES_BY_ROLE.items() for name in names}
_MOST_NODES_OF_A_CELL = 27
_LARGEST_MESHGRID = 2**24  # a larger array is not loaded just to see whether it is one
_FEWEST_STEPS = 4  # up to three numbered arrays may be the components of a vector
_STEP_NUMBER = re.compile(r"\d+(?:[._]\d+)?")
_UNDERSCORE_IN_NUMBER = re.compile(r"(?<=\d)_(?=\d)")


def whole(array: StoredArray | sparse.sparray, name: str = "the array") -> Array:
    """All of an array that may be sparse or still in its file, as a dense array."""
    require_memory(math.prod(array.shape), name)
    if sparse.issparse(array):
        return array.toarray()  # type: ignore[union-attr]
    return np.asarray(array[()])


def checked_sparse(matrix: sparse.sparray) -> sparse.csr_array:
    """A sparse matrix from a file, after a check that its size and indices are safe to use."""
    require_memory(max(matrix.shape), f"a row of a matrix of shape {matrix.shape}")
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return sparse.csr_array(matrix)


def is_vector(array: StoredArray) -> bool:
    """Whether at most one axis is longer than 1."""
    return sum(length > 1 for length in array.shape) <= 1


def varying_axis(values: Array) -> int | None:
    """The axis along which `values` change, if there is exactly one."""
    varying = [axis for axis in range(values.ndim) if np.diff(values, axis=axis).any()]
    return varying[0] if len(varying) == 1 else None


def companions(arrays: NamedArrays) -> dict[str, str]:
    """The names of the arrays that describe the others, by role, such as "points" or "time"."""
    found: dict[str, str] = {}
    for name in arrays:
        role = _role_of_array(name, arrays)
        if role:
            found.setdefault(role, name)
    return found


def _role_of_array(name: str, arrays: NamedArrays) -> str:
    """The role that an array's name gives it, if its shape fits that role; else ""."""
    array = arrays[name]
    word = name.rpartition("/")[2]
    role = _ROLE_BY_NAME.get(word.casefold())
    if role is None:
        role = role_of(word)
        fits = bool(role) and (is_vector(array) or _is_meshgrid(array))
    elif role == "time":
        is_temperature = word == "T" and "t" in arrays
        fits = is_vector(array) and not is_temperature
    elif role in ("points", "cells"):
        fits = len(array.shape) in (1, 2) and min(array.shape) <= _MOST_NODES_OF_A_CELL
    else:
        fits = True
    return role if fits else ""


def _is_meshgrid(array: StoredArray) -> bool:
    if len(array.shape) not in (2, 3) or math.prod(array.shape) > _LARGEST_MESHGRID:
        return False
    return varying_axis(whole(array)) is not None


class Stack:
    """Arrays of one shape, one for each step, as a single array. Only steps can be selected."""

    def __init__(self, steps: NamedArrays) -> None:
        first_name, first = next(iter(steps.items()))
        for name, step in steps.items():
            if step.shape != first.shape:
                raise InputError(
                    f"{name} has shape {step.shape}, but {first_name} has {first.shape}; "
                    "every snapshot must have the same size",
                    code="snapshots",
                )
        self._steps = list(steps.values())
        self.dtype = first.dtype
        self.shape = (len(steps), *first.shape)

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        steps = self._steps[key[0]] if key else self._steps
        return np.stack([whole(step) for step in steps])


def join_files(files: dict[str, NamedArrays]) -> NamedArrays:
    """Files of one snapshot each, by name, as if they were one file.

    The first file gives the geometry. Arrays that some file lacks are left out.
    """
    first = next(iter(files.values()))
    roles = companions(first)
    constant = {name for role, name in roles.items() if role not in ("time", "parameters")}
    joined: NamedArrays = {}
    for name in first:
        if not all(name in arrays for arrays in files.values()):
            continue
        if name in constant:
            joined[name] = first[name]
        else:
            joined[name] = Stack({file: arrays[name] for file, arrays in files.items()})
    return joined


def join_numbered(arrays: NamedArrays) -> NamedArrays:
    """Join arrays whose names differ only by a number, such as u/0, u/1, into one called u/*."""
    series: dict[str, NamedArrays] = {}
    for name in sorted(arrays, key=_step_order):
        pattern = _STEP_NUMBER.sub("*", name)
        series.setdefault(pattern, {})[name] = arrays[name]

    joined = dict(arrays)
    for pattern, steps in series.items():
        shapes = {step.shape for step in steps.values()}
        if len(steps) < _FEWEST_STEPS or len(shapes) > 1:
            continue
        # Matrices outside a group, such as run1 to run4, may each be a whole set of snapshots.
        # They stay listed beside their series.
        if "/" in pattern or all(is_vector(step) for step in steps.values()):
            for name in steps:
                del joined[name]
        joined[pattern] = Stack(steps)
    return joined


def _step_order(name: str) -> list[tuple[str, float]]:
    """Natural order, in which t_0_25 stands for the time 0.25."""
    return natural_order(_UNDERSCORE_IN_NUMBER.sub(".", name))
