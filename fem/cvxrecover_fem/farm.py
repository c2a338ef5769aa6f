"""Solve many samples into a store, alone or on MPI ranks.

The ranks form groups, each with its own copy of the problem. The store's chunks are dealt out to
the groups in turn, so groups exchange no messages while they solve and never share a file.
"""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from cvxrecover._checks import Array, one_of, whole_number
from cvxrecover.errors import InputError, SolverError, warn
from cvxrecover.io.store.reader import Store, open_store
from cvxrecover.io.store.writer import StoreWriter
from cvxrecover_fem.base import BaseProblem
from cvxrecover_fem.loading import build, label, located_errors
from cvxrecover_fem.plan import Request, check_target, plan
from cvxrecover_fem.ranks import Ranks, world
from cvxrecover_fem.sampling import SAMPLINGS

_UNSAVED_SECONDS = 10.0  # slow solves are saved before their chunk is full
_COMPILE_SECONDS = 300


def make_snapshots(
    problem: Any,
    path: str | os.PathLike[str],
    count: int | None = None,
    *,
    sampling: str = "uniform",
    seed: int = 0,
    parameters: Any = None,
    sensors: Any = None,
    ranks_per_solve: int = 1,
    retry: bool = False,
    comm: Any = None,
    progress: Callable[[int, int], None] | None = None,
) -> Store:
    """Solve `count` samples into the store at `path`, and return it, opened.

    `problem` is a function from an MPI communicator to a `Problem`, a problem itself,
    "checkerboard" or "file.py:name". Samples are drawn as by `sample`, or are the rows of
    `parameters`, an array or a table's file name. `sensors`, a file name or `cr.Sensors`, replace
    the problem's own. A store that exists is resumed or extended; `retry` solves its failed
    samples again.

    Every rank of `comm`, by default `MPI.COMM_WORLD`, must make this call. `progress(done, total)`
    is called on the first, and counts that rank's share.
    """
    comm = world() if comm is None else comm
    size, rank = (1, 0) if comm is None else (comm.size, comm.rank)
    if size % whole_number(ranks_per_solve, "ranks per solve"):
        raise InputError(
            f"{size} rank(s) cannot form groups of {ranks_per_solve} ranks per solve; "
            f"start a multiple of {ranks_per_solve} with mpiexec -n"
        )
    request = Request(
        Path(path),
        label(problem),
        None if count is None else whole_number(count, "the number of samples"),
        one_of(sampling, "sampling", SAMPLINGS),
        whole_number(seed, "seed", least=0),
        parameters,
        sensors,
        retry,
    )
    turn, groups = rank // ranks_per_solve, size // ranks_per_solve
    with ExitStack() as held:
        if groups > 1:
            _wait_for_compilers(held)
        # Not freed: the user's mesh or solver may hold on to it.
        own = comm if groups == 1 else comm.Split(turn, rank)
        everyone, group = Ranks(comm), Ranks(own)
        held.callback(everyone.free)
        held.callback(group.free)

        with everyone.together():
            if rank == 0:
                check_target(request.path)
        with everyone.together(), located_errors(problem):
            built = build(problem, own)
        work = None
        with everyone.together(), located_errors(problem):
            if turn == 0:  # alone, so that the others find its forms compiled
                built._prepare()
                work = plan(request, built, group, groups, held)
        planned, samples = everyone.from_first(work)
        with everyone.together(), located_errors(problem):
            writer = StoreWriter(request.path)
            places = np.unique(samples // writer.chunk_rows, return_inverse=True)[1]
            share = samples[places % groups == turn]
            _solve(built, planned, share, writer, group, progress if rank == 0 else None)
    store = open_store(path)
    if rank == 0 and store.failures:
        number, reason = next(iter(store.failures.items()))
        warn(
            f"{path}: {len(store.failures)} of {len(planned)} samples did not converge and are "
            f"left out; the first is sample {number}: {reason}"
        )
    return store


def _solve(
    problem: BaseProblem,
    planned: Array,
    share: Array,
    writer: StoreWriter,
    group: Ranks,
    progress: Callable[[int, int], None] | None,
) -> None:
    results: dict[int, Array | str] = {}
    closes_chunk = np.diff(share // writer.chunk_rows, append=-1) != 0
    saved = time.monotonic()
    try:
        for done, number in enumerate(share.tolist(), 1):
            try:
                with group.together():
                    result: Array | str = problem.solve(planned[number])
            except SolverError as error:
                result = str(error)
            if group.rank == 0:
                results[number] = result
            if closes_chunk[done - 1] or time.monotonic() - saved > _UNSAVED_SECONDS:
                writer.write(results)
                results, saved = {}, time.monotonic()
            if progress is not None:
                progress(done, len(share))
    finally:
        writer.write(results)


def _wait_for_compilers(held: ExitStack) -> None:
    """Groups share the form cache, and FFCx waits only ten seconds for another's compiler.

    The first group compiles our forms ahead of the others, but a user's code may compile its own.
    """
    try:
        from dolfinx.jit import DOLFINX_DEFAULT_JIT_OPTIONS as options
    except ImportError:
        return
    held.callback(options.update, timeout=options["timeout"])
    options["timeout"] = (_COMPILE_SECONDS, options["timeout"][1])
