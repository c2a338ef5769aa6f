"""Decide what a run must solve: make its store, or check and extend the one that is there."""

import math
import os
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._mpi import Communicator
from cvxrecover._output import require_parent
from cvxrecover.errors import InputError
from cvxrecover.io.store.reader import is_store
from cvxrecover.io.store.resuming import ResumedStore
from cvxrecover.io.store.writer import StoreWriter, create_store
from cvxrecover.sensors.functionals import Sensors
from cvxrecover_fem.base import BaseProblem, on_first_rank
from cvxrecover_fem.request import Request
from cvxrecover_fem.resuming import check_problem, check_settings, made_with
from cvxrecover_fem.sampling import sample_from

_DEFAULT_COUNT = 1000
# The most snapshots in a chunk, and the most values unless a single snapshot has more.
_CHUNK_ROWS = 16
_CHUNK_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class Plan:
    """The `parameters` (count, d) of all of a store's samples, and the `samples` to solve."""

    parameters: Array
    samples: Array

    def of_group(self, group_number: int, group_count: int, chunk_rows: int) -> "Plan":
        """One group's part. The groups take in turn the chunks that have samples to solve."""
        chunks = self.samples // chunk_rows
        _, turns = np.unique(chunks, return_inverse=True)
        return replace(self, samples=self.samples[turns % group_count == group_number])


def check_store_path(path: Path) -> None:
    """Refuse a place where no store can go, before any work is done."""
    require_parent(path)
    if not path.exists() or is_store(path):
        return
    if path.is_file() or any(path.iterdir()):
        reason = "exists and is not a snapshot store; choose another name"
        raise InputError(reason, path=path, code="output")


def make_plan(
    request: Request, problem: BaseProblem, group: Communicator, group_count: int, locks: ExitStack
) -> Plan | None:
    """Make the store ready for the run. All ranks of the problem must call this.

    Args:
        request: What the user asked for.
        problem, group: The problem, and the ranks that hold its mesh.
        group_count: How many such groups will solve samples.
        locks: The store stays locked until this closes.

    Returns:
        The plan on the first rank, and None on the others.
    """
    path = request.path
    store = None  # only the first rank opens it
    with group.together():
        if group.rank == 0:
            table = request.parameter_table(problem)
            if is_store(path):
                _lock(path, locks)
                store = ResumedStore(path)
                check_settings(store, request.settings(problem))
            new_samples = _new_samples(request, problem, store, table)
    sensors = request.sensors_for(problem, group)

    if group.from_first(store is not None):
        check_problem(store, request, problem, sensors, group)
        if group.rank == 0 and len(new_samples) > 0:
            StoreWriter(path).extend(new_samples)
    else:
        contents = _contents(problem, sensors, group)
        if group.rank == 0:
            size = on_first_rank(problem.layout).size
            chunk_rows = _chunk_rows(len(new_samples), size, group_count)
            create_store(path, new_samples, request.settings(problem), contents, chunk_rows)
            _lock(path, locks)

    if group.rank != 0:
        return None
    store = ResumedStore(path)  # opened anew, to see the samples that were added
    return Plan(store.planned, store.samples_to_solve(retry=request.retry))


def _new_samples(
    request: Request, problem: BaseProblem, store: ResumedStore | None, table: Array | None
) -> Array:
    """The parameters (k, d) of the samples that the store does not have yet."""
    no_samples = np.empty((0, len(problem.names)))
    stored = no_samples if store is None else store.planned
    if table is not None:
        count = len(table)
    elif request.count is not None:
        count = request.count
    else:
        count = len(stored) or _DEFAULT_COUNT

    if count < len(stored):
        raise InputError(
            f"already has {len(stored)} samples, more than the {count} asked for; "
            f"ask for {len(stored)} or more, or choose another name",
            path=request.path,
            code="output",
        )
    if table is not None:
        if not np.array_equal(table[: len(stored)], stored):
            raise made_with("other parameters than the table's first rows", request.path)
        return table[len(stored) :]
    if count == len(stored):
        return no_samples
    return sample_from(len(stored), problem.bounds, count, request.sampling, request.seed)


def _contents(
    problem: BaseProblem, sensors: Sensors | None, group: Communicator
) -> dict[str, object]:
    """On the first rank, what a new store holds beside its samples. Collective."""
    contents: dict[str, object] = {
        "layout": problem.layout,
        "product": problem.product,
        "sensors": sensors,
    }
    if group.from_first(sensors is not None):
        contents["representers"] = problem.representers(sensors)
    if problem.affine:
        contents["system"] = problem.system()
    return contents


def _chunk_rows(count: int, size: int, group_count: int) -> int:
    """Snapshots per chunk: a few megabytes, and about as many chunks for each group of ranks."""
    most_rows = int(np.clip(_CHUNK_VALUES // size, 1, _CHUNK_ROWS))
    if group_count == 1:
        return most_rows
    chunks_per_group = math.ceil(count / (group_count * most_rows))
    return math.ceil(count / (group_count * chunks_per_group))


def _lock(path: Path, locks: ExitStack) -> None:
    """Keep a second run out. The lock goes with the process, however that ends."""
    with suppress(ImportError, OSError):  # Windows and some cluster file systems have no such lock
        import fcntl

        folder = os.open(path, os.O_RDONLY)
        locks.callback(os.close, folder)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            reason = "another run is writing to it; wait for that one"
            raise InputError(reason, path=path, code="output") from None
