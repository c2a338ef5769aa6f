"""Snapshots to coordinates in a small orthonormal basis: the one step that reads them all.

Two passes read a block of rows at a time, so that the snapshots can lie on disk or be divided
among MPI ranks. The first pass grows the basis, and the second computes the coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxrecover._blocks import blocks
from cvxrecover._checks import Array
from cvxrecover._mpi import ALONE, Communicator
from cvxrecover.spaces.orthonormal import Basis
from cvxrecover.spaces.product import Product
from cvxrecover.spaces.sketch import BasisTooLarge, Sketch
from cvxrecover.spaces.snapshots import (
    SnapshotRows,
    block_rows,
    read_blocks,
)
from cvxrecover.spaces.space import Space

# The limit of the rank r keeps the basis and the coordinates, r (J + n) values, near this number.
_VALUES_KEPT = 20_000_000
_LOWEST_LIMIT = 200
_HIGHEST_LIMIT = 1024
# With at most this many snapshots for each vector of the limit, the basis is not truncated: the
# remainders would take as much memory as the truncation saves.
_NOT_WORTH_TRUNCATING = 1.25


@dataclass(frozen=True, eq=False)
class Reduction:
    """J snapshots, each as a field of a small space plus a remainder that is orthogonal to it.

    Attributes:
        space: The space, of dimension r. Its origin is the mean of the projected snapshots.
        coordinates: The coordinates (J, r) of the snapshots' projections.
        projection_errors: The norm (J,) of each remainder.
        pointwise_projection_errors: The largest absolute value (n,) of the remainders, by entry.
        remainders: The remainders (K, n) of K snapshots that had no part in a truncated basis.
            None if the basis is not truncated, or was built from all snapshots.
        remainder_rows: Each snapshot's row (J,) in `remainders`, or -1. None if that is None.
    """

    space: Space
    coordinates: Array
    projection_errors: Array
    pointwise_projection_errors: Array
    remainders: Array | None = None
    remainder_rows: Array | None = None


def reduce_snapshots(
    snapshots: SnapshotRows,
    product: Product,
    *,
    include: Array | None = None,
    measure: Callable[[Array], None] | None = None,
    tol: float = 1e-6,
    min_rank: int = 0,
    unseen: Array | None = None,
    communicator: Communicator = ALONE,
) -> Reduction:
    """Find a small space that is close to every snapshot, and the snapshots' coordinates in it.

    If no small space is close enough, the basis is truncated to the leading POD modes, and the
    projection errors are larger than `tol`. The space always holds the zero field.

    Args:
        snapshots: The snapshots (J, n), as `as_snapshots` returns them.
        product: The inner product, in which distances are measured.
        include: Further fields (k, n) that the space must hold.
        measure: Called once with each block of this rank's snapshots, in order.
        tol: The projection error allowed, as a fraction of the largest distance of a snapshot
            from the first one.
        min_rank: A truncated basis keeps at least so many modes.
        unseen: A mask (J,) of snapshots that a truncated basis is built without. Such a basis fits
            its own snapshots better than new states, so only the others can stand for new states.
        communicator: The ranks that divide the snapshots among them. All get the same result.
    """
    count, size = snapshots.shape
    limit = _rank_limit(count, size, min_rank)
    is_unseen = np.zeros(count, bool) if unseen is None else unseen
    keeps_remainder = np.zeros(count, bool)
    try:
        sketch = Sketch(product, size, tol, limit, may_truncate=not is_unseen.any())
        anchor = _fill_sketch(sketch, snapshots, np.ones(count, bool), communicator)
    except BasisTooLarge:
        sketch = Sketch(product, size, tol, limit, may_truncate=True)
        anchor = _fill_sketch(sketch, snapshots, ~is_unseen, communicator)
        shuffled = np.random.default_rng(0).permutation(np.flatnonzero(is_unseen))
        keeps_remainder[shuffled[:limit]] = True

    # With the anchor in the span, the affine space holds the zero field.
    basis = sketch.basis
    basis.include(anchor[None] if include is None else np.vstack([include, anchor]))
    vectors = communicator.lead(lambda: np.ascontiguousarray(basis.vectors))
    if communicator.size > 1:  # only the first rank's sketch holds all the snapshots
        basis = Basis(product, vectors)

    own_rows = communicator.share(count)
    parts = communicator.gather(
        lambda: _project(snapshots, own_rows, anchor, basis, keeps_remainder, measure)
    )
    return _joined(parts, Space(anchor, vectors, product), keeps_remainder)


def _rank_limit(count: int, size: int, min_rank: int) -> int:
    """The size at which the basis of `count` snapshots of `size` values is truncated."""
    affordable = _VALUES_KEPT // (count + size)
    limit = max(min_rank, int(np.clip(affordable, _LOWEST_LIMIT, _HIGHEST_LIMIT)))
    if count <= _NOT_WORTH_TRUNCATING * limit:
        return max(limit, count)
    return limit


def _fill_sketch(
    sketch: Sketch, snapshots: SnapshotRows, used: Array, communicator: Communicator
) -> Array:
    """The first pass: show the sketch the snapshots in the mask `used` (J,), minus an anchor.

    Returns:
        The anchor (n,), which is the first snapshot used. Differences from a snapshot are exactly
        zero in constant columns, and do not contain the mean, which may be large.
    """
    count, size = snapshots.shape
    own_rows = communicator.share(count)

    def read_anchor() -> Array:
        first = int(used.argmax())
        [block] = read_blocks(snapshots, range(first, first + 1))
        return block[0].copy()

    anchor = communicator.lead(read_anchor)

    def add_own_rows() -> None:
        slices = blocks(own_rows, block_rows(size))
        for rows, block in zip(slices, read_blocks(snapshots, own_rows), strict=True):
            if used[rows].any():
                chosen = block if used[rows].all() else block[used[rows]]
                sketch.add(np.subtract(chosen, anchor, order="F"))

    communicator.gather(add_own_rows)
    sketch.merge(communicator)
    return anchor


class _Projected(NamedTuple):
    """One rank's part of the arrays of a `Reduction`."""

    coordinates: Array
    projection_errors: Array
    pointwise_projection_errors: Array
    remainders: Array


def _project(
    snapshots: SnapshotRows,
    own_rows: range,
    anchor: Array,
    basis: Basis,
    keeps_remainder: Array,
    measure: Callable[[Array], None] | None,
) -> _Projected:
    """The second pass: project the snapshots in `own_rows`, minus the `anchor`, on the `basis`.

    The whole remainder is kept of the snapshots in the mask `keeps_remainder` (J,).
    """
    size = len(anchor)
    coordinates = np.empty((len(own_rows), len(basis)))
    errors = np.empty(len(own_rows))
    pointwise_errors = np.zeros(size)
    kept = [np.empty((0, size))]
    own_keeps_remainder = keeps_remainder[own_rows.start : own_rows.stop]
    slices = blocks(len(own_rows), block_rows(size))
    for rows, block in zip(slices, read_blocks(snapshots, own_rows), strict=True):
        remainders = np.subtract(block, anchor, order="F")
        coordinates[rows] = basis.split(remainders)
        errors[rows] = np.sqrt(basis.product.squared_norms(remainders))
        kept.append(remainders[own_keeps_remainder[rows]])
        magnitudes = np.abs(remainders, out=remainders)
        pointwise_errors = np.maximum(pointwise_errors, magnitudes.max(axis=0))
        if measure is not None:
            measure(block)
    return _Projected(coordinates, errors, pointwise_errors, np.vstack(kept))


def _joined(parts: list[_Projected], space: Space, keeps_remainder: Array) -> Reduction:
    """The parts of all ranks as one, with the origin of `space` moved to the snapshots' mean."""
    coordinates = np.concatenate([part.coordinates for part in parts])
    errors = np.concatenate([part.projection_errors for part in parts])
    pointwise_errors = np.max([part.pointwise_projection_errors for part in parts], axis=0)
    mean = coordinates.mean(axis=0)
    coordinates -= mean
    centred = Space(space.decode(mean), space.basis, space.product)
    if not keeps_remainder.any():
        return Reduction(centred, coordinates, errors, pointwise_errors)
    remainders = np.concatenate([part.remainders for part in parts])
    remainder_rows = np.full(len(coordinates), -1)
    remainder_rows[keeps_remainder] = np.arange(len(remainders))
    return Reduction(centred, coordinates, errors, pointwise_errors, remainders, remainder_rows)
