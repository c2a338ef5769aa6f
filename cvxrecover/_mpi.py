"""Work shared among MPI ranks, so that none is ever left waiting for one that has failed."""

import math
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from cvxrecover._text import printable
from cvxrecover.errors import InputError, SolverError

if TYPE_CHECKING:
    from mpi4py.MPI import Comm
    from mpi4py.util import pkl5

T = TypeVar("T")

# Where MPICH, Open MPI and Slurm tell each process how many were started.
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_GRACE_SECONDS = 5.0  # how long a rank with an exception waits for the others
_LONGEST_SLEEP_SECONDS = 0.01  # between two tests of whether the others have come
_MESSAGE_SECONDS = 0.2  # for the launcher to pass a message on before an abort


def world() -> "Comm | None":
    """`MPI.COMM_WORLD`, or None without mpi4py and an MPI library. This starts MPI."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):  # the second where mpi4py finds no MPI library
        return None
    return MPI.COMM_WORLD


def launched_world() -> "Comm | None":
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
    """The ranks of the mpi4py communicator `comm`, or this process alone if that is None.

    Making one sends no message. All ranks must make the same calls of `gather`, `lead`,
    `from_first`, `together` and `duplicated`, in the same order.

    Work that can fail must run so that its exception reaches all ranks. If the work sends no
    messages, use `gather` or `lead`, which wait for as long as it takes. If it may send some, as a
    parallel solver does, use `together`.
    """

    comm: "Comm | None" = None

    @property
    def rank(self) -> int:
        return 0 if self.comm is None else self.comm.rank

    @property
    def size(self) -> int:
        return 1 if self.comm is None else self.comm.size

    def share(self, count: int) -> range:
        """This rank's part of `count` rows."""
        start = count * self.rank // self.size
        stop = count * (self.rank + 1) // self.size
        return range(start, stop)

    @property
    def link(self) -> "pkl5.Intracomm":
        """`comm` for objects of any size. Its own methods stop at 2 GB before MPI 4."""
        from mpi4py.util import pkl5

        assert self.comm is not None
        return pkl5.Intracomm(self.comm)

    @contextmanager
    def duplicated(self) -> Iterator["Communicator"]:
        """The same ranks, with messages that cannot be confused with any on `comm`."""
        if self.comm is None or self.size == 1:
            yield self
            return
        duplicate = self.comm.Dup()
        try:
            yield Communicator(duplicate)
        finally:
            duplicate.Free()

    def from_first(self, value: T) -> T:
        """The first rank's `value`, on every rank."""
        return value if self.size == 1 else self.link.bcast(value)

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Run `work` on every rank, and give each the results of all."""
        if self.size == 1:
            return [work()]
        outcomes = self.link.allgather(self._attempt(work))
        return [_unwrapped(outcome) for outcome in outcomes]

    def lead(self, work: Callable[[], T]) -> T:
        """Run `work` on the first rank only, so that all ranks go on from the very same result."""
        if self.size == 1:
            return work()
        outcome = self._attempt(work) if self.rank == 0 else None
        return _unwrapped(self.link.bcast(outcome))

    @contextmanager
    def together(self) -> Iterator[None]:
        """Leave the block together: an exception on one rank is raised on all.

        If the others do not reach the block's end soon, they may be inside a collective call that
        the failed rank has left. That rank then prints its error and aborts the job.

        Call it on a `duplicated` communicator. Otherwise the failed rank could answer a message
        that belongs to the work in the block.
        """
        if self.size == 1:
            yield
            return
        try:
            yield
        except BaseException as error:
            if not self._all_arrive(within=_GRACE_SECONDS):
                _abort_job(error)
            reported = _for_other_ranks(error, self.rank)
            worst = self._worst_error(reported)
            if worst is None or type(worst) is type(reported):
                raise  # as it is, with its traceback
            raise worst from error
        self._all_arrive(within=math.inf)
        worst = self._worst_error(None)
        if worst is not None:
            raise worst

    def _attempt(self, work: Callable[[], T]) -> T | Exception:
        """The result of `work`, or its exception in a form that can reach the other ranks."""
        try:
            return work()
        except Exception as error:
            if _can_be_pickled(error):
                return error
            return RuntimeError(f"on rank {self.rank}: {type(error).__name__}: {error}")

    def _all_arrive(self, within: float) -> bool:
        """Wait until all ranks have made this call, but for no more than `within` seconds."""
        assert self.comm is not None
        barrier = self.comm.Ibarrier()
        start = time.monotonic()
        while not barrier.Test():
            waited = time.monotonic() - start
            if waited > within:
                return False
            # MPI's own wait would keep a core busy. Sleeping delays a rank by a tenth at most.
            time.sleep(min(waited / 10, _LONGEST_SLEEP_SECONDS))
        return True

    def _worst_error(self, own_error: Exception | None) -> Exception | None:
        """The error that all ranks are to raise, if any of them has one.

        A caller may go on after a `SolverError`, so all ranks must raise that or none.
        """
        errors = [error for error in self.link.allgather(own_error) if error is not None]
        fatal = [error for error in errors if not isinstance(error, SolverError)]
        if fatal:
            return fatal[0]
        return errors[0] if errors else None


ALONE = Communicator()


def _unwrapped(outcome: T | Exception) -> T:
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _can_be_pickled(error: Exception) -> bool:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return False
    return True


def _for_other_ranks(error: BaseException, rank: int) -> Exception:
    """What the other ranks raise when this one leaves `together` with `error`.

    A command gets the same exit status from both. An unexpected error takes its traceback along,
    since only the first rank prints.
    """
    if isinstance(error, SolverError):
        return SolverError(str(error))
    if isinstance(error, InputError) and _can_be_pickled(error):
        return error  # with its path and code
    if isinstance(error, InputError | OSError):
        return InputError(str(error))
    trace = "".join(traceback.format_exception(error))
    return RuntimeError(f"on rank {rank}:\n{trace}")


def _abort_job(error: BaseException) -> None:
    """Print `error` and end all ranks, with the exit status that a command would give."""
    from mpi4py import MPI

    if isinstance(error, InputError | SolverError | OSError):
        print(f"error: rank {MPI.COMM_WORLD.rank}: {printable(error)}", file=sys.stderr)
    else:
        traceback.print_exception(error)
    sys.stderr.flush()
    time.sleep(_MESSAGE_SECONDS)
    MPI.COMM_WORLD.Abort(2 if isinstance(error, InputError | OSError) else 1)
