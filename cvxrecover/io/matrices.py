"""Gram and sensor matrices, weights and indices, from a file."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from cvxrecover.errors import InputError
from cvxrecover.io.files import PathLike, either_sparse_class, reading, require_memory, split_member
from cvxrecover.io.formats.arrays import ARRAY_FORMATS, whole
from cvxrecover.io.registry import format_of


def read_matrix(path: PathLike) -> Any:
    """A dense or sparse matrix from .npy, .npz, .mtx, .mat, HDF5 or a table of numbers.

    Where the file holds several, `FILE:NAME` picks one.
    """
    file, name = split_member(path)
    format = format_of(file)
    with reading(file):
        if format == "Matrix Market":
            return _matrix_market(file)
        if format == "table":
            from cvxrecover.io.readings import read_readings

            return read_readings(path, missing=()).values
        if format not in ARRAY_FORMATS:
            raise InputError("a matrix must come as .npy, .npz, .mtx, .mat, .h5 or .csv")
        arrays = ARRAY_FORMATS[format](file)
        if is_sparse_archive(arrays):
            return _sparse_archive(file, arrays)
        if name is None and len(arrays) == 1:
            (name,) = arrays
        if name not in arrays:
            raise InputError(f"say which array to read, as {file}:NAME, from {', '.join(arrays)}")
        return _checked(arrays[name]) if sparse.issparse(arrays[name]) else whole(arrays[name])


def is_sparse_archive(arrays: dict[str, Any]) -> bool:
    """Whether these are the arrays that `scipy.sparse.save_npz` writes."""
    return {"format", "shape", "data"} <= arrays.keys()


def _sparse_archive(file: Path, arrays: dict[str, Any]) -> sparse.csr_array:
    require_memory(3 * int(np.prod(arrays["data"].shape)), "the matrix")
    with reading(file, "a sparse matrix"):
        return _checked(sparse.load_npz(file))


def _checked(matrix: Any) -> sparse.csr_array:
    require_memory(max(matrix.shape), f"a row of a matrix of shape {matrix.shape}")
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return sparse.csr_array(matrix)


def _matrix_market(file: Path) -> Any:
    from scipy.io import mminfo, mmread

    with reading(file, "Matrix Market"), either_sparse_class():
        require_memory(2 * mminfo(file)[2], "the matrix")
        matrix = mmread(file)
        return _checked(matrix) if sparse.issparse(matrix) else matrix
