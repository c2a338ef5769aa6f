"""Work shared among MPI ranks, so that none is ever left waiting for one that has failed."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Communicator:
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

    @property
    def link(self) -> Any:
        """`comm` for objects of any size. Its own methods stop at 2 GB before MPI 4."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.comm)

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Run `work` on every rank, and give each the results of all."""
        if self.size == 1:
            return [work()]
        return [_unwrapped(outcome) for outcome in self.link.allgather(self._attempt(work))]

    def lead(self, work: Callable[[], T]) -> T:
        """Run `work` on the first rank only, so that all ranks go on from the very same result."""
        if self.size == 1:
            return work()
        return _unwrapped(self.link.bcast(None if self.rank else self._attempt(work)))

    def _attempt(self, work: Callable[[], T]) -> T | Exception:
        """The result of `work`, or its exception in a form that can reach the other ranks."""
        try:
            return work()
        except Exception as error:
            try:
                pickle.loads(pickle.dumps(error))
            except Exception:
                return RuntimeError(f"on rank {self.rank}: {type(error).__name__}: {error}")
            return error


def _unwrapped(outcome: T | Exception) -> T:
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


ALONE = Communicator()
