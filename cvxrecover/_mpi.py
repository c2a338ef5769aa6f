"""Work shared among MPI ranks, so that none is ever left waiting for one that has failed."""

import os
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from cvxrecover.errors import InputError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")

# Where MPICH, Open MPI and Slurm tell each process how many were started.
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def world() -> "Intracomm | None":
    """`MPI.COMM_WORLD`, or None without mpi4py and an MPI library. This starts MPI."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):  # the second where mpi4py finds no MPI library
        return None
    return MPI.COMM_WORLD


def launched_world() -> "Intracomm | None":
    """`MPI.COMM_WORLD` if a launcher started several ranks, and otherwise None.

    Without a launcher this does not start MPI.

    Raises:
        InputError: If several ranks were started, but mpi4py or MPI is missing.
    """
    several = any(os.environ.get(name, "1") != "1" for name in _SIZE_VARIABLES)
    pmix_rank = os.environ.get("PMIX_RANK")
    if not several and pmix_rank is None:
        return None
    comm = world()
    if comm is not None:
        return comm if comm.size > 1 else None
    if not several and pmix_rank == "0":  # PMIx tells no size; it may be 1
        return None
    raise InputError("running on several ranks needs mpi4py and MPI; install them")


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
