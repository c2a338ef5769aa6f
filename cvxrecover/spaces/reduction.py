"""Snapshots to coordinates in a small orthonormal basis: the one step that reads them all.

It streams. Two passes read a block of rows at a time, so that the snapshots can lie on disk or be
shared among MPI ranks: the first grows the basis, the second takes coordinates.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cvxrecover._blocks import blocks
from cvxrecover._checks import Array, real_array, require_finite
from cvxrecover._mpi import ALONE, Communicator
from cvxrecover._records import record
from cvxrecover.errors import InputError
from cvxrecover.spaces.orthonormal import Basis
from cvxrecover.spaces.product import Product

# A basis this small costs nothing, so up to here it follows the snapshots down to rounding.
_FREE_RANK = 100
_ROUNDING = 1e-13


@record("space")
@dataclass(frozen=True, eq=False)
class Space:
    """The fields `origin + coordinates @ basis`, with `basis` (r, n) orthonormal in `product`."""

    origin: Array
    basis: Array
    product: Product

    def decode(self, coordinates: Array) -> Array:
        return coordinates @ self.basis + self.origin

    def encode(self, fields: Array) -> tuple[Array, Array]:
        """The coordinates (k, r) of fields (k, n), and their parts (k, n) outside the space."""
        rest = np.subtract(fields, self.origin, order="F")
        return self._projector.split(rest), rest

    @cached_property
    def _projector(self) -> Basis:
        return Basis(self.product, self.basis)


@dataclass(frozen=True, eq=False)
class Reduction:
    """Snapshot j is `space.decode(coordinates[j])`, plus an orthogonal part of norm `projection_errors[j]`.

    No such part exceeds `pointwise_projection_errors` (n,) in any entry. If the basis was cut and built without some
    snapshots, `remainders` (K, n) are those parts of K of them, and `remainder_rows` (J,) gives
    each snapshot's row there, or -1.
    """

    space: Space
    coordinates: Array
    projection_errors: Array
    pointwise_projection_errors: Array
    remainders: Array | None = None
    remainder_rows: Array | None = None


class SnapshotRows(Protocol):
    """A (J, n) array that may lie on disk: `rows[a:b]` reads those snapshots only."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> ArrayLike: ...


# What may be given as snapshots: a (J, n) array in memory or on disk, one snapshot a row.
SnapshotsLike: TypeAlias = ArrayLike | SnapshotRows


def as_snapshots(snapshots: Any, name: str = "snapshots") -> Any:
    """Anything whose `[a:b]` gives rows of a (J, n) array. Values are checked when read."""
    streams = all(hasattr(snapshots, a) for a in ("shape", "dtype", "__getitem__", "__array__"))
    if not streams:
        snapshots = real_array(snapshots, name)
    shape = tuple(snapshots.shape)
    if len(shape) != 2 or 0 in shape:
        raise InputError(
            f"{name} must be a non-empty 2-D array with one snapshot per row, not of shape {shape}"
            + ("; flatten each with .reshape(len(snapshots), -1)" if len(shape) > 2 else "")
        )
    return snapshots


def read_blocks(snapshots: Any, rows: range | None = None) -> Iterator[Array]:
    """The snapshots as finite float64 blocks of some 32 MB."""
    count, size = snapshots.shape
    for part in blocks(count if rows is None else rows, _block_rows(size)):
        block = real_array(snapshots[part], "snapshots")
        require_finite(block, "snapshots", part.start)
        yield block


def reduce_snapshots(
    snapshots: Any,
    product: Product,
    *,
    include: Array | None = None,
    measure: Callable[[Array], None] | None = None,
    tol: float = 1e-6,
    min_rank: int = 0,
    unseen: Array | None = None,
    communicator: Communicator = ALONE,
) -> Reduction:
    """Find a space within `tol` of every snapshot, relative to their spread, and their coordinates.

    The space also holds the zero field and the rows of `include`; its origin is the snapshots'
    mean. `measure` is shown each block of this rank's share once. Snapshots that no small space
    holds are cut to their leading modes, at least `min_rank` of them, and keep larger tails.

    A cut basis fits the snapshots that it was built from better than new ones. So it is built
    without those in the mask `unseen` (J,), which can then stand for new states.
    """
    count, size = snapshots.shape
    limit = max(min_rank, int(np.clip(20_000_000 // (count + size), 200, 1024)))
    if count <= 1.25 * limit:  # the remainders of a cut would take as much room as it saves
        limit = max(limit, count)
    share = communicator.share(count)

    def span(used: Array, may_cut: bool) -> tuple[Array, Basis]:
        """A snapshot as the anchor, and a basis of the differences of those `used` from it."""
        # Differences from one snapshot are exactly zero in constant columns, and free of the mean.
        first = int(used.argmax())
        anchor = communicator.lead(
            lambda: next(read_blocks(snapshots, range(first, first + 1)))[0].copy()
        )

        def grow() -> Sketch:
            sketch = Sketch(product, size, tol, limit, may_cut)
            places = blocks(share, _block_rows(size))
            for rows, block in zip(places, read_blocks(snapshots, share), strict=True):
                if used[rows].any():
                    chosen = block if used[rows].all() else block[used[rows]]
                    sketch.add(np.subtract(chosen, anchor, order="F"))
            return sketch

        return anchor, _merged(grow, communicator)

    stored = np.zeros(count, bool)
    try:
        anchor, basis = span(np.ones(count, bool), may_cut=unseen is None or not unseen.any())
    except _NeedsCut:
        assert unseen is not None
        anchor, basis = span(~unseen, may_cut=True)
        stored[np.random.default_rng(0).permutation(np.flatnonzero(unseen))[:limit]] = True
    basis.include(anchor[None] if include is None else np.vstack([include, anchor]))
    space = Space(anchor, communicator.lead(lambda: np.ascontiguousarray(basis.vectors)), product)
    space.__dict__["_projector"] = basis if communicator.size == 1 else Basis(product, space.basis)

    def encode() -> tuple[Array, Array, Array, Array]:
        coordinates = np.empty((len(share), len(space.basis)))
        projection_errors = np.empty(len(share))
        pointwise_projection_errors = np.zeros((1, size))
        remainders = [np.empty((0, size))]
        stored_here = stored[share.start : share.stop]
        places = blocks(len(share), _block_rows(size))
        for rows, block in zip(places, read_blocks(snapshots, share), strict=True):
            coordinates[rows], rest = space.encode(block)
            projection_errors[rows] = np.sqrt(product.squared_norms(rest))
            remainders.append(rest[stored_here[rows]])
            pointwise_projection_errors = np.maximum(
                pointwise_projection_errors, np.abs(rest, out=rest).max(axis=0)
            )
            if measure is not None:
                measure(block)
        return coordinates, projection_errors, pointwise_projection_errors, np.vstack(remainders)

    parts = zip(*communicator.gather(encode), strict=True)
    coordinates, projection_errors, pointwise_projection_errors, remainders = map(
        np.concatenate, parts
    )
    mean = coordinates.mean(axis=0)
    coordinates -= mean
    centred = Space(space.decode(mean), space.basis, product)
    if not stored.any():
        return Reduction(
            centred, coordinates, projection_errors, pointwise_projection_errors.max(axis=0)
        )
    remainder_rows = np.where(stored, np.cumsum(stored) - 1, -1)
    return Reduction(
        centred,
        coordinates,
        projection_errors,
        pointwise_projection_errors.max(axis=0),
        remainders,
        remainder_rows,
    )


class _NeedsCut(Exception):
    """A basis that holds the snapshots would be larger than its limit."""


class Sketch:
    """A basis that grows with the rows that it is shown, and knows how much of them lies where."""

    def __init__(self, product: Product, size: int, tol: float, limit: int, may_cut: bool) -> None:
        self.basis = Basis(product, np.empty((0, size)))
        self.tol = tol
        self.limit = limit
        self.may_cut = may_cut
        self.spread = 0.0
        self.energy = np.zeros((0, 0))  # the sum of cᵀc over the coordinates c seen

    def add(self, rows: Array, spread: float | None = None) -> None:
        """Take in `rows` (k, n), which are overwritten."""
        basis = self.basis
        known = basis.split(rows)
        outside = basis.product.squared_norms(rows)
        norms = np.sqrt((known**2).sum(axis=1) + outside)
        self.spread = max(self.spread, norms.max() if spread is None else spread)
        for level, most in ((self.tol, rows.shape[1]), (_ROUNDING, _FREE_RANK)):
            far = outside > (level * self.spread) ** 2
            if far.any() and len(basis) < most:
                rest = rows.copy(order="F") if far.all() else np.asfortranarray(rows[far])
                if len(basis) > known.shape[1]:
                    basis.split(rest)
                # Aim lower, so that later blocks mostly find their rows held already.
                basis.absorb(rest, 0.3 * level * self.spread, most)
        fresh = len(basis) - known.shape[1]
        coordinates = np.hstack([known, rows @ basis.duals[known.shape[1] :].T])
        self.energy = np.pad(self.energy, (0, fresh)) + coordinates.T @ coordinates
        if len(basis) > self.limit:
            if not self.may_cut:
                raise _NeedsCut
            energies, modes = self.modes(self.limit)
            self.energy, self.basis = np.diag(energies), Basis(basis.product, modes)

    def modes(self, count: int) -> tuple[Array, Array]:
        """The energies (count,) and vectors (count, n) of the leading modes."""
        values, axes = np.linalg.eigh(self.energy)
        return values[::-1][:count], axes[:, ::-1][:, :count].T @ self.basis.vectors


def _merged(grow: Callable[[], Sketch], communicator: Communicator) -> Basis:
    """Each rank's sketch of its share, joined pairwise up a tree; the first rank gets the whole."""
    mine: list[Sketch] = []
    communicator.gather(lambda: mine.append(grow()))
    sketch, stride = mine[0], 1

    def join(rows: Array, spread: float) -> None:
        for part in blocks(len(rows), _block_rows(rows.shape[1])):
            sketch.add(rows[part], spread)

    while stride < communicator.size:
        received = sketch.basis.vectors[:0], 0.0
        if communicator.rank % (2 * stride) == stride:
            energies, modes = sketch.modes(len(sketch.basis))
            # Rounding hides energies under 1e-16 of the largest; such modes still count.
            sizes = np.sqrt(np.maximum(energies, 1e-15 * energies.max(initial=0)))
            communicator.link.send(
                (sizes[:, None] * modes, sketch.spread), communicator.rank - stride
            )
        elif (
            communicator.rank % (2 * stride) == 0 and communicator.rank + stride < communicator.size
        ):
            received = communicator.link.recv(source=communicator.rank + stride)
        communicator.gather(partial(join, *received))
        stride *= 2
    return sketch.basis


def _block_rows(size: int) -> int:
    return int(np.clip(2**22 // size, 16, 512))
