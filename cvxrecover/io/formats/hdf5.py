"""Plain HDF5, and MATLAB's files: v7.3 is HDF5 with every array's axes reversed."""

import io
import math
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.io.files import either_sparse_class, reading, require_memory, require_stored


@dataclass(eq=False)
class _Dataset:
    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    reversed: bool

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        import h5py

        key = (*key, *[slice(None)] * (len(self.shape) - len(key)))
        with reading(self.path, "HDF5"), h5py.File(self.path, "r") as file:
            dataset = file[self.name]
            if not dataset.is_virtual:
                require_stored(math.prod(self.shape), self.path, self.name)
            if self.reversed:
                return _complex(dataset[key[::-1]]).T
            if h5py.check_string_dtype(dataset.dtype):
                return np.array(dataset.asstr(errors="replace")[key], dtype=str)
            return _unpacked(np.asarray(dataset[key]), dataset.attrs)


def _complex(values: Array) -> Array:
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _unpacked(values: Array, attributes: Any) -> Array:
    """Apply the attributes for missing and packed values that HDF5 borrows from NetCDF."""
    codes = [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]
    for code in codes:
        values = np.where(np.isin(values, np.asarray(code, values.dtype)), np.nan, values)
    if "scale_factor" in attributes or "add_offset" in attributes:
        factor, offset = attributes.get("scale_factor", 1.0), attributes.get("add_offset", 0.0)
        values = values.astype(float) * factor + offset
    return values


def open_hdf5(path: Path, matlab: bool = False) -> dict[str, Any]:
    """The datasets by their paths. Links to other files are not followed."""
    import h5py

    arrays: dict[str, Any] = {}

    def visit(name: str, item: Any) -> None:
        if matlab and (name.startswith("#") or "MATLAB_sparse" in item.parent.attrs):
            return
        if "MATLAB_sparse" in item.attrs:
            arrays[name] = _matlab_sparse(item)
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            text = h5py.check_string_dtype(item.dtype)
            dtype = np.dtype(str) if text else item.dtype
            if matlab:
                # A string, date or table is stored as a few integers that point to it.
                marked = "MATLAB_empty" in item.attrs or "MATLAB_object_decode" in item.attrs
                if marked or item.attrs.get("MATLAB_class") in (b"char", b"cell"):
                    return
                dtype = np.dtype(complex) if dtype.names else dtype
            shape = item.shape[::-1] if matlab else item.shape
            arrays[name] = _Dataset(path, name, shape, dtype, matlab)

    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        file.visititems(visit)
    return arrays


def _matlab_sparse(group: Any) -> sparse.csc_array:
    require_memory(sum(part.size for part in group.values()), group.name)
    starts = group["jc"][()].astype(np.int64)
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    if "data" not in group:
        return sparse.csc_array(shape)
    parts = (_complex(group["data"][()]), group["ir"][()].astype(np.int64), starts)
    matrix = sparse.csc_array(parts, shape=shape)
    matrix.check_format()
    return matrix


def open_matlab(path: Path) -> dict[str, Any]:
    """The numeric variables of a .mat file; a member of a struct is called STRUCT/MEMBER."""
    import h5py
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if h5py.is_hdf5(path):
        return open_hdf5(path, matlab=True)
    arrays: dict[str, Any] = {}

    def visit(name: str, value: Any) -> None:
        if name.startswith("__") or isinstance(value, MatlabFunction | MatlabOpaque):
            return  # the insides of strings, dates, tables and function handles
        if sparse.issparse(value) or (
            isinstance(value, np.ndarray) and value.dtype.kind in "fiubc"
        ):
            arrays[name] = value
        elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for member in value.dtype.names:
                visit(f"{name}/{member}", value[member].item())

    with reading(path, "a MATLAB file"), either_sparse_class():
        listed = _matlab_variables(path)
        dense = sum(
            math.prod(shape) for _, shape, kind in listed if kind not in ("sparse", "logical")
        )
        require_memory(dense, "a MATLAB file before v7.3 is read whole, and this one")
        with warnings.catch_warnings():  # SciPy may call every object "None"
            warnings.filterwarnings("ignore", 'Duplicate variable name "None"')
            for name, value in loadmat(path).items():
                visit(name, value)
    if not arrays:
        raise InputError(f"{path}: holds no numeric array; save the data as a plain matrix")
    return arrays


def _matlab_variables(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """`whosmat`, passing over objects such as strings, on which it fails for want of a shape."""
    from scipy.io import whosmat

    with suppress(TypeError):
        return whosmat(path)
    listed = []
    with open(path, "rb") as file:
        header = file.read(128)
        while tag := file.read(8):  # each variable starts with its type and its length
            length = int.from_bytes(tag[4:], "little" if header.endswith(b"IM") else "big")
            variable = io.BytesIO(header + tag + file.read(length))
            with suppress(TypeError):
                listed += whosmat(variable)
    return listed
