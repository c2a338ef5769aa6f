"""The snapshots of a store, as an array that stays on disk."""

from pathlib import Path
from types import EllipsisType
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from cvxrecover._checks import Array
from cvxrecover.io.store.format import reporting_damage

if TYPE_CHECKING:
    import zarr

_Index = int | slice | list[int] | Array | EllipsisType


class StoredRows:
    """The snapshots (J, n) of a store, which stay on disk until they are indexed.

    Index it as a NumPy array, with the rows first. `np.asarray` loads all of it. Both raise
    `InputError` if a file of the store is damaged or lost.

    Attributes:
        shape: (J, n).
        dtype: Always float64.
        ndim: Always 2.

    Example:
        >>> import cvxrecover_fem as cf
        >>> board = cf.checkerboard(2, 4, "scikit-fem")
        >>> snapshots = cf.make_snapshots(board, "board.zarr", 3).snapshots
        >>> snapshots.shape, snapshots[1:].shape
        ((3, 25), (2, 25))
    """

    dtype = np.dtype(float)
    ndim = 2

    def __init__(self, path: Path, values: "zarr.Array", rows: Array) -> None:
        """Show the `rows` (J,) of `values`, the snapshots of all samples in the store at `path`."""
        self._path = path
        self._values = values
        self._rows = rows
        self.shape = (len(rows), values.shape[1])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: _Index | tuple[_Index, ...]) -> Array:
        if isinstance(index, tuple):
            whole_rows = self[index[0]]
            return whole_rows[..., *index[1:]]
        rows = self._rows[index]
        if np.ndim(rows) == 0:
            return self._read(np.array([rows]))[0]
        return self._read(rows)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype=dtype)

    def _read(self, rows: Array) -> Array:
        """The snapshots of these samples, by their numbers among all that were planned."""
        if len(rows) == 0:
            return np.empty((0, self.shape[1]))
        with reporting_damage(self._path, "snapshots"):
            are_consecutive = (np.diff(rows) == 1).all()
            if are_consecutive:  # a slice is read faster
                block = np.asarray(self._values[rows[0] : rows[-1] + 1])
            else:
                block = np.asarray(self._values.oindex[rows])
            # Zarr fills a chunk whose file is lost with NaN, and raises no error.
            is_lost = np.isnan(block[:, 0])
            if is_lost.any():
                raise ValueError(f"the file with sample {rows[is_lost][0]} is missing")
        return block
