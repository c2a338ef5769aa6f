"""What a reader of any format hands over: named variables that are read a few steps at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from cvxrecover._blocks import blocks
from cvxrecover._checks import Array
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.layout import Field, Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.files import BLOCK_BYTES, require_memory


@dataclass(frozen=True)
class Hints:
    """What a bare array cannot say about itself.

    `size` is the expected length of a snapshot, and `habit` the `snapshots_in` that breaks a tie.
    """

    geometry: Mesh | Grid | None = None
    snapshots_in: str | None = None
    components: str | None = None
    size: int | None = None
    habit: str | None = None


@dataclass(frozen=True, eq=False)
class Variable:
    """`read(a, b)` gives steps a to b of `fields`, one row each, with NaN where a value is missing.

    `settled` holds the hints that were worked out to read it.
    """

    fields: tuple[Field, ...]
    steps: int
    read: Callable[[int, int], Array]
    geometry: Mesh | Grid | None = None
    times: Array | None = None
    labels: tuple[str, ...] = ()
    settled: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Contents:
    """A file's variables: what each looks like, how to open it, and which may be the snapshots."""

    format: str
    shapes: dict[str, str]
    open: Callable[[str, Hints], Variable]
    likely: tuple[str, ...]
    geometry: Mesh | Grid | None = None
    parameters: Array | None = None


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows of results: `fields` (rows, n) and, if known, their times and error bounds."""

    fields: Array
    times: Array | None = None
    pointwise_bound: Array | None = None
    norm_bound: Array | None = None

    def named(self, layout: Layout) -> Iterator[tuple[str, Field, Array]]:
        """Each field, then its bound, as (rows, sites, components) with the mask put back."""
        taken = set(layout.slices)
        for values in (self.fields, self.pointwise_bound):
            parts = {} if values is None else layout.split(values)
            for name, part in parts.items():
                label = name
                while values is not self.fields and label in taken:
                    label += "_bound"
                taken.add(label)
                yield label, layout.field(name), layout.field(name).unmask(part)


class Rows:
    """A (J, n) array that stays in its file: index its rows, or `np.asarray` it to load it."""

    ndim = 2
    dtype = np.dtype(float)

    def __init__(self, read: Callable[[int, int], Array], shape: tuple[int, int]) -> None:
        self._read, self.shape = read, shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Array:
        rows, *columns = key if isinstance(key, tuple) else (key,)
        if isinstance(rows, slice):
            wanted = np.arange(*rows.indices(len(self)))
        else:
            wanted = np.arange(len(self))[rows]
        flat = np.atleast_1d(wanted)
        tail = np.broadcast_to(0.0, self.shape[1])[tuple(columns)].shape
        require_memory(flat.size * int(np.prod(tail)), f"{flat.size} snapshots")
        result = np.empty((len(flat), *tail))
        cuts = [0, *(np.flatnonzero(np.diff(flat) != 1) + 1).tolist(), len(flat)]
        for first, last in pairwise(cuts):
            for a, b in spans(last - first, self.shape[1]):
                block = self._read(int(flat[first + a]), int(flat[first + b - 1]) + 1)
                result[first + a : first + b] = block[(slice(None), *columns)]
        return result if np.ndim(wanted) else result[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self[:].astype(dtype or float, copy=False)

    def __repr__(self) -> str:
        return f"Rows({self.shape[0]} × {self.shape[1]}, read on demand)"


def spans(rows: int, width: int) -> Iterator[tuple[int, int]]:
    """Cut `rows` into runs that each fill one block of memory."""
    step = max(1, BLOCK_BYTES // (8 * max(width, 1)))
    return ((block.start, block.stop) for block in blocks(rows, step))
