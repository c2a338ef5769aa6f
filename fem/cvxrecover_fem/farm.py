"""Solve many samples into a store, alone or on MPI ranks.

The ranks form groups, each with its own copy of the problem. The groups take the store's chunks in
turn, so they exchange no messages while they solve, and never write to the same file.
"""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cvxrecover._checks import Array, one_of, whole_number
from cvxrecover._mpi import Communicator, world
from cvxrecover.errors import InputError, SolverError, warn
from cvxrecover.io.store.reader import Store, open_store
from cvxrecover.io.store.writer import StoreWriter
from cvxrecover.sensors.functionals import SensorsLike
from cvxrecover_fem.base import BaseProblem
from cvxrecover_fem.loading import ProblemSource, build, label, located_errors
from cvxrecover_fem.plan import Plan, check_store_path, make_plan
from cvxrecover_fem.request import Request
from cvxrecover_fem.sampling import SAMPLINGS

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

_UNSAVED_SECONDS = 10.0  # slow solves are saved before their chunk is full
_COMPILE_SECONDS = 300  # how long a group waits for a form that another is compiling


def make_snapshots(
    problem: ProblemSource,
    path: str | os.PathLike[str],
    count: int | None = None,
    *,
    sampling: str = "uniform",
    seed: int = 0,
    parameters: ArrayLike | str | os.PathLike[str] | None = None,
    sensors: SensorsLike | str | os.PathLike[str] | None = None,
    ranks_per_solve: int = 1,
    retry: bool = False,
    comm: "Comm | None" = None,
    progress: Callable[[int, int], None] | None = None,
) -> Store:
    """Solve a problem at many parameters, and keep the snapshots in a store.

    A store that exists is resumed or extended. Every rank of `comm` must make this call.

    Args:
        problem: A function from an MPI communicator to a `Problem`, a problem itself,
            "checkerboard", or "file.py:function".
        path: The store's folder.
        count: The number of samples in all. By default those of `parameters` or of the store, or
            else 1000.
        sampling, seed: How the samples are drawn, as by `sample`.
        parameters: The samples (count, d) themselves, or the name of a table with a column for
            each parameter.
        sensors: `cr.Sensors` or the name of a sensor file, in place of the problem's own.
        ranks_per_solve: The number of ranks over which each copy of the mesh is distributed.
        retry: Whether to solve the store's failed samples again.
        comm: The ranks that do the work, by default `MPI.COMM_WORLD`.
        progress: Called on the first rank after each solve, with the number of samples that this
            rank has solved and the number that it has to solve.

    Returns:
        The store, opened.

    Raises:
        InputError: If an argument cannot be used, if the store was made with other settings or
            another equation, or if another run is writing to it.

    Warns:
        RecoveryWarning: If samples did not converge, or `parameters` lie outside their ranges.

    Example:
        >>> board = cf.checkerboard(p=2, cells=4, backend="scikit-fem")
        >>> cf.make_snapshots(board, "board.zarr", 3).snapshots.shape
        (3, 25)
        >>> cf.make_snapshots(board, "board.zarr", 5).snapshots.shape  # solves two more
        (5, 25)
    """
    ranks = Communicator(world() if comm is None else comm)
    ranks_per_solve = whole_number(ranks_per_solve, "ranks per solve")
    if ranks.size % ranks_per_solve != 0:
        raise InputError(
            f"{ranks.size} rank(s) cannot form groups of {ranks_per_solve} ranks per solve; "
            f"start a multiple of {ranks_per_solve} with mpiexec -n"
        )
    request = Request(
        path=Path(path),
        label=label(problem),
        count=None if count is None else whole_number(count, "the number of samples"),
        sampling=one_of(sampling, "sampling", SAMPLINGS),
        seed=whole_number(seed, "seed", least=0),
        parameters=parameters,
        sensors=sensors,
        retry=retry,
    )
    is_first = ranks.rank == 0
    _fill_store(request, problem, ranks, ranks_per_solve, progress if is_first else None)

    store = open_store(path)
    if is_first and store.failures:
        sample, reason = next(iter(store.failures.items()))
        warn(
            f"{path}: {len(store.failures)} of {len(store.planned)} samples did not converge and "
            f"are left out; the first is sample {sample}: {reason}"
        )
    return store


def _fill_store(
    request: Request,
    source: ProblemSource,
    ranks: Communicator,
    ranks_per_solve: int,
    progress: Callable[[int, int], None] | None,
) -> None:
    """Form the groups, build the problem on each, plan the run and solve."""
    group_count = ranks.size // ranks_per_solve
    group_number = ranks.rank // ranks_per_solve
    with ExitStack() as until_the_end:
        mesh_comm = ranks.comm
        if ranks.comm is not None and group_count > 1:
            until_the_end.enter_context(_longer_wait_for_compilers())
            # This is never freed, since the user's mesh or solver may hold on to it.
            mesh_comm = ranks.comm.Split(group_number, ranks.rank)
        everyone = until_the_end.enter_context(ranks.duplicated())
        group = until_the_end.enter_context(Communicator(mesh_comm).duplicated())

        with everyone.together():
            if everyone.rank == 0:
                check_store_path(request.path)

        with everyone.together(), located_errors(source):
            problem = build(source, mesh_comm)

        plan = None
        with everyone.together(), located_errors(source):
            if group_number == 0:  # alone, so that the others find its forms compiled
                problem._prepare()
                plan = make_plan(request, problem, group, group_count, until_the_end)
        plan = everyone.from_first(plan)
        assert plan is not None

        with everyone.together(), located_errors(source):
            writer = StoreWriter(request.path)
            own_plan = plan.of_group(group_number, group_count, writer.chunk_rows)
            _solve_samples(problem, own_plan, writer, group, progress)


def _solve_samples(
    problem: BaseProblem,
    plan: Plan,
    writer: StoreWriter,
    group: Communicator,
    progress: Callable[[int, int], None] | None,
) -> None:
    """Solve the samples of one group. Its first rank writes the results, a chunk at a time."""
    chunks = plan.samples // writer.chunk_rows
    is_last_of_chunk = np.diff(chunks, append=-1) != 0
    unsaved: dict[int, Array | str] = {}
    last_saved = time.monotonic()
    try:
        for position, sample in enumerate(plan.samples.tolist()):
            result = _field_or_reason(problem, plan.parameters[sample], group)
            if group.rank == 0:
                unsaved[sample] = result
            is_overdue = time.monotonic() - last_saved > _UNSAVED_SECONDS
            if is_last_of_chunk[position] or is_overdue:
                writer.write(unsaved)
                unsaved = {}
                last_saved = time.monotonic()
            if progress is not None:
                progress(position + 1, len(plan.samples))
    finally:
        writer.write(unsaved)  # an exception loses no finished solve


def _field_or_reason(problem: BaseProblem, y: Array, group: Communicator) -> Array | str:
    """The solution at `y`, or the reason why there is none."""
    try:
        with group.together():
            return problem.solve(y)
    except SolverError as error:
        return str(error)


@contextmanager
def _longer_wait_for_compilers() -> Iterator[None]:
    """Groups use one form cache, and FFCx waits only ten seconds for another's compiler.

    The first group compiles our forms ahead of the others, but a user's code may compile its own.
    """
    try:
        from dolfinx.jit import DOLFINX_DEFAULT_JIT_OPTIONS as options
    except ImportError:
        options = {}
    if "timeout" not in options:
        yield
        return
    seconds, description = options["timeout"]
    options["timeout"] = (_COMPILE_SECONDS, description)
    try:
        yield
    finally:
        options["timeout"] = (seconds, description)
