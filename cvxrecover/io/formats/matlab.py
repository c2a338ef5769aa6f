"""MATLAB's files. SciPy reads those before v7.3, which is HDF5 with every array's axes reversed."""

import io
import math
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.io.contents import NamedArrays, StoredArray
from cvxrecover.io.files import either_sparse_class, reading, require_memory
from cvxrecover.io.formats.base import Format
from cvxrecover.io.formats.hdf5 import (
    Hdf5Array,
    dtype_of,
    holds_array,
    join_complex,
    read_matlab_sparse,
)

if TYPE_CHECKING:
    import h5py

# Before v7.3, a file has a header, and each variable starts with a tag: its type and its length.
_HEADER_BYTES = 128
_TAG_BYTES = 8
_TYPE_BYTES = 4


def open_matlab(path: Path) -> NamedArrays:
    """The numeric variables of a .mat file. A member of a struct is called STRUCT/MEMBER."""
    import h5py

    if h5py.is_hdf5(path):
        return _open_v73(path)
    arrays = _load_before_v73(path)
    if not arrays:
        raise InputError("holds no numeric array; save the data as a plain matrix", path=path)
    return arrays


class _ReversedArray(Hdf5Array):
    """A dataset of a v7.3 file, with its axes in MATLAB's order."""

    def _read(self, dataset: "h5py.Dataset", key: tuple[slice, ...]) -> Array:
        return join_complex(dataset[key[::-1]]).T


def _open_v73(path: Path) -> NamedArrays:
    import h5py

    arrays: NamedArrays = {}

    def visit(name: str, item: "h5py.HLObject") -> None:
        is_internal = name.startswith("#") or "MATLAB_sparse" in item.parent.attrs
        if is_internal:
            return
        if "MATLAB_sparse" in item.attrs:
            arrays[name] = read_matlab_sparse(item)
        elif holds_array(item) and _holds_numbers(item.attrs):
            dtype = np.dtype(complex) if item.dtype.names else dtype_of(item)
            arrays[name] = _ReversedArray(path, name, item.shape[::-1], dtype)

    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        file.visititems(visit)
    return arrays


def _holds_numbers(attributes: "h5py.AttributeManager") -> bool:
    # A string, date or table is stored as a few integers that point to it.
    if "MATLAB_empty" in attributes or "MATLAB_object_decode" in attributes:
        return False
    return attributes.get("MATLAB_class") not in (b"char", b"cell")


def _load_before_v73(path: Path) -> NamedArrays:
    from scipy.io import loadmat

    arrays: NamedArrays = {}
    with reading(path, "a MATLAB file"), either_sparse_class():
        dense_values = 0
        for _, shape, kind in _list_variables(path):
            if kind not in ("sparse", "logical"):  # a logical matrix may be sparse too
                dense_values += math.prod(shape)
        require_memory(dense_values, "a MATLAB file before v7.3 is read whole, and this one")
        with warnings.catch_warnings():  # SciPy may call every object "None"
            warnings.filterwarnings("ignore", 'Duplicate variable name "None"')
            variables = loadmat(path)
        for name, value in variables.items():
            arrays |= _numeric_arrays(name, value)
    return arrays


def _numeric_arrays(name: str, value: object) -> NamedArrays:
    """The variable itself if it is numeric, or the numeric members of a struct."""
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if name.startswith("__") or isinstance(value, MatlabFunction | MatlabOpaque):
        return {}  # the insides of strings, dates, tables and function handles
    if sparse.issparse(value):
        return {name: cast(StoredArray, value)}
    if not isinstance(value, np.ndarray):
        return {}
    if value.dtype.kind in "fiubc":
        return {name: value}
    members: NamedArrays = {}
    if value.dtype.names and value.size == 1:
        for member in value.dtype.names:
            members |= _numeric_arrays(f"{name}/{member}", value[member].item())
    return members


def _list_variables(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """The name, shape and class of each variable, without objects such as strings."""
    from scipy.io import whosmat

    with suppress(TypeError):
        return whosmat(path)
    # `whosmat` fails on an object, which has no shape. So it is given one variable at a time.
    listed = []
    with open(path, "rb") as file:
        header = file.read(_HEADER_BYTES)
        little_endian = header.endswith(b"IM")
        while tag := file.read(_TAG_BYTES):
            length = int.from_bytes(tag[_TYPE_BYTES:], "little" if little_endian else "big")
            one_variable = io.BytesIO(header + tag + file.read(length))
            with suppress(TypeError):
                listed += whosmat(one_variable)
    return listed


MATLAB = Format(
    name="MATLAB",
    suffixes=(".mat",),
    signatures=(b"MATLAB ",),
    read_arrays=open_matlab,
    often_in_columns=True,
)
