"""`cvxrecover snapshots`: solve a parametric problem many times, into a store."""

import shlex
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cvxrecover._mpi import Communicator, world
from cvxrecover.cli.console import JsonFlag, progress, say, say_json, say_table
from cvxrecover.cli.inputs import only_given
from cvxrecover.errors import InputError

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

    from cvxrecover.io.store.reader import Store
    from cvxrecover_fem.board import Checkerboard
    from cvxrecover_fem.loading import ProblemSource

_BOARD = "Checkerboard only"
_FAILURES_SHOWN = 10


def snapshots(
    problem: Annotated[
        str, typer.Argument(help="checkerboard, or FILE.py:FUNCTION for a problem of your own.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The store to make, resume or extend.")
    ],
    count: Annotated[
        int | None,
        typer.Option("--count", "-n", help="Samples in all. By default the store's, or 1000."),
    ] = None,
    sampling: Annotated[
        str | None, typer.Option(help="uniform (the default), sobol or latin-hypercube.")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="The seed of the samples; 0 by default.")] = None,
    parameters: Annotated[
        Path | None, typer.Option(help="A table of samples, with a column per parameter.")
    ] = None,
    sensors: Annotated[
        Path | None, typer.Option(help="A sensor file, in place of the problem's own sensors.")
    ] = None,
    ranks_per_solve: Annotated[
        int, typer.Option(help="Distribute each mesh over so many ranks.")
    ] = 1,
    retry: Annotated[bool, typer.Option("--retry", help="Solve failed samples again.")] = False,
    blocks: Annotated[
        int | None, typer.Option(help="Blocks along a side; 4 by default.", rich_help_panel=_BOARD)
    ] = None,
    cells: Annotated[
        int | None, typer.Option(help="Cells along a side; 128 by default.", rich_help_panel=_BOARD)
    ] = None,
    backend: Annotated[
        str | None, typer.Option(help="auto, dolfinx or scikit-fem.", rich_help_panel=_BOARD)
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Solve a problem at many parameters, into a store for `fit`. Also runs under mpiexec."""
    from cvxrecover_fem.farm import make_snapshots

    start = time.monotonic()
    ranks = Communicator(world())
    is_first = ranks.rank == 0
    if not is_first:
        warnings.simplefilter("ignore")
    try:
        sampling_options = only_given(sampling=sampling, seed=seed)
        if sampling_options and parameters is not None:
            raise InputError("--parameters gives the samples; leave out --sampling and --seed")
        source = _problem_source(problem, only_given(p=blocks, cells=cells, backend=backend))
        with progress("solving") as show:
            store = make_snapshots(
                source,
                output,
                count,
                parameters=parameters,
                sensors=sensors,
                ranks_per_solve=ranks_per_solve,
                retry=retry,
                progress=lambda done, total: show(f"{done / total:.0%}"),
                **sampling_options,
            )
    except Exception as error:
        if is_first:
            raise
        # The first rank has the same error, and prints it.
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None

    seconds = time.monotonic() - start
    if is_first and as_json:
        say_json(_json_report(store, ranks.size, seconds))
    elif is_first:
        _say_report(store, ranks.size, seconds)
    if len(store.parameters) == 0:  # no sample converged
        raise typer.Exit(1)


def _problem_source(problem: str, board_options: dict[str, Any]) -> "ProblemSource":
    from cvxrecover_fem import backends

    if not board_options:
        return problem
    if problem != "checkerboard":
        raise InputError("--blocks, --cells and --backend apply only to the checkerboard")

    # The store calls the problem by this function's name.
    def checkerboard(comm: "Comm") -> "Checkerboard":
        return backends.checkerboard(comm=comm, **board_options)

    return checkerboard


def _json_report(store: "Store", rank_count: int, seconds: float) -> dict[str, Any]:
    failures = [
        {"sample": sample, "parameters": store.planned[sample], "reason": reason}
        for sample, reason in store.failures.items()
    ]
    return {
        **store.describe(),
        "store": str(store.path),
        "ranks": rank_count,
        "seconds": seconds,
        "failures": failures,
    }


def _say_report(store: "Store", rank_count: int, seconds: float) -> None:
    facts = store.describe()
    say(
        f"{store.path}: {facts['snapshots']} snapshots of {facts['values']} values, "
        f"{len(facts['parameters'])} parameters, {len(facts['sensors'])} sensors"
    )
    say(f"Solved by {facts['backend']}; this run took {seconds:.1f} s on {rank_count} rank(s).")
    failures = list(store.failures.items())
    if failures:
        say(f"\n{len(failures)} samples failed; --json lists them all, --retry solves them again.")
        shown = failures[:_FAILURES_SHOWN]
        rows = [(sample, *store.planned[sample], reason) for sample, reason in shown]
        say_table(["sample", *store.names, "reason"], rows)
    if facts["snapshots"] > 0:
        sensor_option = "" if facts["sensors"] else " --sensors FILE"
        say(f"Next: cvxrecover fit {shlex.quote(str(store.path))}{sensor_option} -o model.npz")
