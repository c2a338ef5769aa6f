"""Gram and sensor matrices, weights and indices, from a file."""

import math
from pathlib import Path

from scipy import sparse

from cvxrecover.errors import InputError
from cvxrecover.io.contents import NamedArrays
from cvxrecover.io.files import PathLike, reading, require_memory, split_member
from cvxrecover.io.formats.arrays import checked_sparse, whole
from cvxrecover.io.formats.base import Matrix
from cvxrecover.io.registry import FORMATS, find_format


def read_matrix(path: PathLike) -> Matrix:
    """A dense or sparse matrix from a file of arrays, a Matrix Market file or a table of numbers.

    Where the file holds several, `FILE:NAME` picks one.
    """
    file, name = split_member(path)
    format = find_format(file)
    with reading(file):
        if format.read_matrix is not None and not file.is_dir():
            return format.read_matrix(file, name)
        if format.read_arrays is not None:
            return _from_arrays(file, format.read_arrays(file), name)
        raise InputError(f"a matrix must come as one of {', '.join(_matrix_suffixes())}")


def is_matrix_file(file: Path) -> bool:
    """Whether the file holds a matrix that is not meant as snapshots."""
    format = find_format(file)
    if format.read_arrays is None:
        return format.read_matrix is not None and not format.holds_snapshots
    arrays = format.read_arrays(file)
    if is_sparse_archive(arrays):
        return True
    return len(arrays) == 1 and sparse.issparse(next(iter(arrays.values())))


def is_sparse_archive(arrays: NamedArrays) -> bool:
    """Whether these are the arrays that `scipy.sparse.save_npz` writes."""
    return {"format", "shape", "data"} <= arrays.keys()


def _matrix_suffixes() -> list[str]:
    formats = [format for format in FORMATS if format.read_matrix or format.read_arrays]
    return [suffix for format in formats for suffix in format.suffixes]


def _from_arrays(file: Path, arrays: NamedArrays, name: str | None) -> Matrix:
    if is_sparse_archive(arrays):
        # Each entry has a value and two indices.
        require_memory(3 * math.prod(arrays["data"].shape), "the matrix")
        with reading(file, "a sparse matrix"):
            return checked_sparse(sparse.load_npz(file))
    if name is None and len(arrays) == 1:
        name = next(iter(arrays))
    if name not in arrays:
        reason = f"say which array to read, as {file}:NAME, from {', '.join(arrays)}"
        raise InputError(reason, path=file, code="choice-needed")
    array = arrays[name]
    return checked_sparse(array) if sparse.issparse(array) else whole(array)
