"""Work on many rows, a block at a time."""

from collections.abc import Iterable, Iterator

import numpy as np

from cvxrecover._checks import Array


def blocks(rows: int | range, size: int) -> Iterator[slice]:
    """Slices of at most `size` rows that cover so many rows, or this range of them."""
    span = range(rows) if isinstance(rows, int) else rows
    for start in range(span.start, span.stop, size):
        yield slice(start, min(start + size, span.stop))


def squared_rows(matrix: Array) -> Array:
    """The squared Euclidean norm of each row."""
    return np.einsum("ij,ij->i", matrix, matrix)


def triangular_factor(row_blocks: Iterable[Array], start: Array | None = None) -> Array:
    """R of the QR factorisation of the blocks, stacked below the rows of `start`.

    R has the singular values and right singular vectors of the whole stack, which is never held.
    """
    factor = start
    for block in row_blocks:
        stacked = block if factor is None else np.vstack([factor, block])
        factor = np.linalg.qr(stacked, mode="r")
    if factor is None:
        raise ValueError("there are no rows to factorise")
    return factor


def column_variances(row_blocks: Iterable[Array]) -> Array:
    """The variance of each column over the rows of all blocks, in one pass."""
    count = 0
    first_row = sums = squares = np.zeros(())
    for block in row_blocks:
        if not count:
            first_row = np.array(block[0], float)
        # Differences from one row lose no digits to a large mean.
        changes = block - first_row
        sums = sums + changes.sum(axis=0)
        squares = squares + squared_rows(changes.T)
        count += len(block)
    return np.maximum(squares / count - (sums / count) ** 2, 0)
