"""Snapshots in memory or on disk, read a block of rows at a time."""

from collections.abc import Iterator
from typing import Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from cvxrecover._blocks import blocks
from cvxrecover._checks import Array, real_array, require_finite
from cvxrecover.errors import InputError

_VALUES_IN_A_BLOCK = 2**22  # 32 MB
_FEWEST_BLOCK_ROWS = 16
_MOST_BLOCK_ROWS = 512
# What has all these attributes is left where it is, such as an array of h5py or Zarr.
_ARRAY_ATTRIBUTES = ("shape", "dtype", "__getitem__", "__array__")


class SnapshotRows(Protocol):
    """A (J, n) array that may lie on disk: `rows[a:b]` reads those snapshots only."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> ArrayLike: ...


# What may be given as snapshots: a (J, n) array in memory or on disk, one snapshot a row.
SnapshotsLike: TypeAlias = ArrayLike | SnapshotRows


def as_snapshots(snapshots: SnapshotsLike, name: str = "snapshots") -> SnapshotRows:
    """The snapshots that a user has given, with their shape checked.

    An array on disk is not read. `read_blocks` checks the values as it reads them.
    """
    if all(hasattr(snapshots, attribute) for attribute in _ARRAY_ATTRIBUTES):
        rows = cast(SnapshotRows, snapshots)
    else:
        rows = real_array(snapshots, name)
    shape = tuple(rows.shape)
    if len(shape) != 2 or 0 in shape:
        reason = (
            f"{name} must be a non-empty 2-D array with one snapshot per row, not of shape {shape}"
        )
        if len(shape) > 2:
            reason += "; flatten each with .reshape(len(snapshots), -1)"
        raise InputError(reason, code="snapshots")
    return rows


def read_blocks(snapshots: SnapshotRows, rows: range | None = None) -> Iterator[Array]:
    """All snapshots, or those in `rows`, as finite float64 blocks of `block_rows` rows."""
    count, size = snapshots.shape
    if rows is None:
        rows = range(count)
    for part in blocks(rows, block_rows(size)):
        block = real_array(snapshots[part], "snapshots")
        require_finite(block, "snapshots", part.start)
        yield block


def block_rows(size: int) -> int:
    """How many snapshots of `size` values to work on at once."""
    return int(np.clip(_VALUES_IN_A_BLOCK // size, _FEWEST_BLOCK_ROWS, _MOST_BLOCK_ROWS))
