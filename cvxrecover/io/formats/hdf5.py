"""Plain HDF5 files."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array
from cvxrecover.io.contents import NamedArrays, slices_for_all_axes
from cvxrecover.io.files import reading, require_memory, require_stored
from cvxrecover.io.formats.base import Format

if TYPE_CHECKING:
    import h5py


@dataclass(eq=False)
class Hdf5Array:
    """A dataset that stays in its file. The file is open only while it is read."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        import h5py

        with reading(self.path, "HDF5"), h5py.File(self.path, "r") as file:
            dataset = file[self.name]
            if not dataset.is_virtual:  # a virtual dataset has its values in other files
                require_stored(math.prod(self.shape), self.path, self.name)
            return self._read(dataset, slices_for_all_axes(key, self.shape))

    def _read(self, dataset: "h5py.Dataset", key: tuple[slice, ...]) -> Array:
        if self.dtype.kind == "U":
            return np.array(dataset.asstr(errors="replace")[key], dtype=str)
        return _unpack(np.asarray(dataset[key]), dataset.attrs)


def _unpack(values: Array, attributes: "h5py.AttributeManager") -> Array:
    """Apply the attributes for missing and packed values that HDF5 borrows from NetCDF."""
    for name in ("_FillValue", "missing_value"):
        if name in attributes:
            codes = np.asarray(attributes[name], values.dtype)
            values = np.where(np.isin(values, codes), np.nan, values)
    if "scale_factor" in attributes or "add_offset" in attributes:
        factor = attributes.get("scale_factor", 1.0)
        offset = attributes.get("add_offset", 0.0)
        values = values.astype(float) * factor + offset
    return values


def holds_array(item: "h5py.HLObject") -> bool:
    """Whether an item of a file is a dataset with a shape, unlike a group or a null dataset."""
    import h5py

    return isinstance(item, h5py.Dataset) and item.shape is not None


def dtype_of(dataset: "h5py.Dataset") -> np.dtype[Any]:
    """The dataset's type, with `str` for all of HDF5's kinds of text."""
    import h5py

    return np.dtype(str) if h5py.check_string_dtype(dataset.dtype) else dataset.dtype


def open_hdf5(path: Path) -> NamedArrays:
    """The datasets by their paths. Links to other files are not followed."""
    import h5py

    arrays: NamedArrays = {}

    def visit(name: str, item: "h5py.HLObject") -> None:
        if "MATLAB_sparse" in item.attrs:
            arrays[name] = read_matlab_sparse(item)
        elif holds_array(item):
            arrays[name] = Hdf5Array(path, name, item.shape, dtype_of(item))

    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        file.visititems(visit)
    return arrays


def read_matlab_sparse(group: "h5py.Group") -> sparse.csc_array:
    """A sparse matrix as MATLAB stores it: a group with the three arrays of the CSC format."""
    require_memory(sum(part.size for part in group.values()), group.name)
    column_starts = group["jc"][()].astype(np.int64)
    shape = (int(group.attrs["MATLAB_sparse"]), len(column_starts) - 1)
    if "data" not in group:
        return sparse.csc_array(shape)
    values = join_complex(group["data"][()])
    rows = group["ir"][()].astype(np.int64)
    matrix = sparse.csc_array((values, rows, column_starts), shape=shape)
    matrix.check_format()
    return matrix


def join_complex(values: Array) -> Array:
    """MATLAB stores complex numbers as records of two parts. Other values are kept."""
    if values.dtype.names:
        return values["real"] + 1j * values["imag"]
    return values


HDF5 = Format(
    name="HDF5",
    suffixes=(".h5", ".hdf5", ".hdf", ".he5"),
    signatures=(b"\x89HDF",),
    read_arrays=open_hdf5,
)
