"""What readers return and writers take, whatever the format."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from cvxrecover._blocks import blocks
from cvxrecover._checks import Array
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.layout import Field, Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.files import BLOCK_BYTES, VALUE_BYTES, require_memory

# `read(start, stop)` gives these rows of a (J, n) array.
ReadRows = Callable[[int, int], Array]
_AxisIndex = int | slice | list[int] | Array
RowIndex = _AxisIndex | tuple[_AxisIndex, ...]


class StoredArray(Protocol):
    """An array that may still be in its file. NumPy's and SciPy's arrays are of this type too.

    It is indexed by a tuple of slices, and the empty tuple gives all of it.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, key: tuple[slice, ...], /) -> Array: ...


NamedArrays = dict[str, StoredArray]


def slices_for_all_axes(key: tuple[slice, ...], shape: tuple[int, ...]) -> tuple[slice, ...]:
    """`key`, with a full slice for each axis that it leaves out."""
    return key + (slice(None),) * (len(shape) - len(key))


class LazyRows(Protocol):
    """A (J, n) array that stays on disk: index its rows, or load it with `np.asarray`."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, key: RowIndex, /) -> Array: ...

    def __array__(self) -> Array: ...


@dataclass(frozen=True)
class Hints:
    """What the caller knows, and a bare array cannot say about itself.

    Attributes:
        geometry: The mesh or grid on which the values lie.
        snapshots_in: "rows" or "columns".
        components: "blocks" or "interleaved".
        size: The expected length of a snapshot.
        preferred_side: The `snapshots_in` to take if rows and columns fit equally well.
    """

    geometry: Mesh | Grid | None = None
    snapshots_in: str | None = None
    components: str | None = None
    size: int | None = None
    preferred_side: str | None = None


@dataclass(frozen=True, eq=False)
class Variable:
    """One variable of a file, which is read a few steps at a time.

    Attributes:
        fields: What its values are. There are several if its components are stored in blocks.
        steps: The number of snapshots.
        read: `read(start, stop)` gives these steps, one row each, with NaN for a missing value.
        geometry: Where the values lie, if the file says so.
        times: The time of each step.
        labels: A name for each value, as in the header of a table.
        choices: The `snapshots_in` and `components` with which it is read.
    """

    fields: tuple[Field, ...]
    steps: int
    read: ReadRows
    geometry: Mesh | Grid | None = None
    times: Array | None = None
    labels: tuple[str, ...] = ()
    choices: dict[str, str | None] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Contents:
    """The variables of a file, or of a series of files.

    Attributes:
        format: The name of the format.
        shapes: Each variable's shape in words. One with an empty text can be read, but is not
            listed to the user.
        open: `open(name, hints)` gives a variable.
        likely: The variables that may be the snapshots.
        geometry: The file's own mesh or grid.
        parameters: One row for each snapshot.
        bare_arrays: As in `Format`.
    """

    format: str
    shapes: dict[str, str]
    open: Callable[[str, Hints], Variable]
    likely: tuple[str, ...]
    geometry: Mesh | Grid | None = None
    parameters: Array | None = None
    bare_arrays: bool = False


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows of results: `fields` (rows, n) and, if known, their times and error bounds."""

    fields: Array
    times: Array | None = None
    pointwise_bound: Array | None = None
    norm_bound: Array | None = None

    def named(self, layout: Layout) -> Iterator[tuple[str, Field, Array]]:
        """The name, description and values of each field, and then of each field's bound.

        The values have shape (rows, sites, components), with NaN at masked sites.
        """
        for name, values in layout.split(self.fields).items():
            described = layout.field(name)
            yield name, described, described.unmask(values)
        if self.pointwise_bound is None:
            return
        used_names = set(layout.slices)
        for name, values in layout.split(self.pointwise_bound).items():
            bound_name = name
            while bound_name in used_names:
                bound_name += "_bound"
            used_names.add(bound_name)
            described = layout.field(name)
            yield bound_name, described, described.unmask(values)


class Rows:
    """A (J, n) array that stays in its file: index its rows, or load it with `np.asarray`."""

    ndim = 2
    dtype = np.dtype(float)

    def __init__(self, read: ReadRows, shape: tuple[int, int]) -> None:
        self._read = read
        self.shape = shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: RowIndex) -> Array:
        keys = key if isinstance(key, tuple) else (key,)
        row_key = keys[0]
        if isinstance(row_key, slice):
            rows = np.arange(*row_key.indices(len(self)))
        else:
            rows = np.arange(len(self))[row_key]
        values = self._gather(np.atleast_1d(rows), keys[1:])
        return values[0] if np.ndim(rows) == 0 else values

    def _gather(self, rows: Array, column_key: tuple[_AxisIndex, ...]) -> Array:
        width = self.shape[1]
        # A broadcast row takes no memory, and shows the shape that the key selects.
        row_shape = np.broadcast_to(0.0, width)[column_key].shape
        require_memory(len(rows) * math.prod(row_shape), f"{len(rows)} snapshots")
        result = np.empty((len(rows), *row_shape))
        # Rows that follow one another in the file are read together.
        jumps = np.flatnonzero(np.diff(rows) != 1) + 1
        for run_start, run_stop in pairwise([0, *jumps.tolist(), len(rows)]):
            for part in blocks(range(run_start, run_stop), _rows_in_a_block(width)):
                first_row = int(rows[part.start])
                last_row = int(rows[part.stop - 1])
                block = self._read(first_row, last_row + 1)
                result[part] = block[:, *column_key]
        return result

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return self[:].astype(dtype or float, copy=False)

    def __repr__(self) -> str:
        return f"Rows({self.shape[0]} × {self.shape[1]}, read on demand)"


def spans(rows: int, width: int) -> Iterator[tuple[int, int]]:
    """The start and stop of each run of rows, of `width` values, that fills one block of memory."""
    for block in blocks(rows, _rows_in_a_block(width)):
        yield block.start, block.stop


def _rows_in_a_block(width: int) -> int:
    row_bytes = VALUE_BYTES * max(width, 1)
    return max(1, BLOCK_BYTES // row_bytes)
