"""MPI ranks that never wait for one that has failed."""

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from cvxrecover.cli.console import note
from cvxrecover.errors import InputError, SolverError

_GRACE = 5.0  # seconds that a rank with an exception waits for the others


def world() -> Any:
    """`MPI.COMM_WORLD`, or None without mpi4py and an MPI library."""
    if find_spec("mpi4py") is None:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI.COMM_WORLD


class Ranks:
    """The ranks of `comm`, or this process alone if that is None."""

    def __init__(self, comm: Any) -> None:
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        # A communicator of our own, so that a rank that fails cannot answer a solver's message.
        self._comm: Any = comm.Dup() if self.size > 1 else None

    def free(self) -> None:
        if self.size > 1:
            self._comm.Free()

    def from_first(self, value: Any) -> Any:
        return self._comm.bcast(value) if self.size > 1 else value

    @contextmanager
    def together(self) -> Iterator[None]:
        """Leave the block together: an exception on one rank is raised on all.

        If the others do not come to its end soon, they may be inside a collective call that the
        failed rank has left. That rank then prints its error and aborts the job.
        """
        if self.size == 1:
            yield
            return
        try:
            yield
        except BaseException as error:
            if not self._meet(_GRACE):
                _abort(error)
            self._raise_worst(_portable(error, self.rank), error)
        self._meet(float("inf"))
        self._raise_worst(None, None)

    def _raise_worst(self, mine: Exception | None, original: BaseException | None) -> None:
        errors = [error for error in self._comm.allgather(mine) if error is not None]
        if errors:
            # A failed sample is survivable, so all must raise it or none.
            worst = min(errors, key=lambda error: isinstance(error, SolverError))
            raise original if original is not None and type(mine) is type(worst) else worst

    def _meet(self, patience: float) -> bool:
        request, start = self._comm.Ibarrier(), time.monotonic()
        while not request.Test():
            waited = time.monotonic() - start
            if waited > patience:
                return False
            time.sleep(min(waited / 10, 0.01))  # MPI's own wait would keep a core busy
        return True


def _portable(error: BaseException, rank: int) -> Exception:
    """An exception to send to the other ranks: not every one can be pickled."""
    if isinstance(error, SolverError):
        return SolverError(str(error))
    if isinstance(error, InputError | OSError):
        return InputError(str(error))
    return RuntimeError(f"on rank {rank}:\n{''.join(traceback.format_exception(error))}")


def _abort(error: BaseException) -> None:
    comm = world()
    if isinstance(error, InputError | SolverError | OSError):
        note(f"error: rank {comm.rank}: {error}")
    else:
        traceback.print_exception(error)
    sys.stderr.flush()
    time.sleep(0.2)  # for the launcher to pass the message on
    comm.Abort(2 if isinstance(error, InputError | OSError) else 1)
