"""Walking over many rows a block at a time, alone or shared among MPI ranks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from cvxrecover._checks import Array

T = TypeVar("T")


def blocks(rows: int | range, size: int) -> Iterator[slice]:
    span = range(rows) if isinstance(rows, int) else rows
    for start in range(span.start, span.stop, size):
        yield slice(start, min(start + size, span.stop))


def squared_rows(matrix: Array) -> Array:
    """The squared Euclidean norm of each row."""
    return np.einsum("ij,ij->i", matrix, matrix)


@dataclass(frozen=True)
class Team:
    """The ranks of an mpi4py communicator, or this process alone.

    Work goes through `gather` and `lead`, which hand an exception on one rank to all of them, so
    that none is left waiting.
    """

    comm: Any = None

    @property
    def rank(self) -> int:
        return 0 if self.comm is None else self.comm.rank

    @property
    def size(self) -> int:
        return 1 if self.comm is None else self.comm.size

    def share(self, count: int) -> range:
        """This rank's part of `count` rows."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Run `work` on every rank, and give each the results of all."""
        if self.comm is None:
            return [work()]
        outcome: T | Exception
        try:
            outcome = work()
        except Exception as error:
            outcome = error
        outcomes = self.comm.allgather(outcome)
        for result in outcomes:
            if isinstance(result, Exception):
                raise result
        return outcomes

    def lead(self, work: Callable[[], T]) -> T:
        """Run `work` on the first rank only, so that all ranks go on from the very same result."""
        return self.gather(lambda: work() if self.rank == 0 else None)[0]  # type: ignore[return-value]


ALONE = Team()
