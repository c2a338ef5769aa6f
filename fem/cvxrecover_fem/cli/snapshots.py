"""`cvxrecover snapshots`: solve a parametric problem many times, into a store."""

import time
import warnings
from pathlib import Path
from shlex import quote
from typing import Annotated, Any

import typer

from cvxrecover.cli.console import JsonFlag, progress, say, say_json, say_table
from cvxrecover.errors import InputError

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
    ranks_per_solve: Annotated[int, typer.Option(help="Spread each mesh over so many ranks.")] = 1,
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
    from cvxrecover_fem.ranks import world

    start, comm = time.monotonic(), world()
    ranks, first = (1, True) if comm is None else (comm.size, comm.rank == 0)
    if not first:
        warnings.simplefilter("ignore")
    try:
        drawing = _given(sampling=sampling, seed=seed)
        if drawing and parameters is not None:
            raise InputError("--parameters gives the samples; leave out --sampling and --seed")
        with progress("solving") as show:
            store = make_snapshots(
                _source(problem, _given(p=blocks, cells=cells, backend=backend)),
                output,
                count,
                parameters=parameters,
                sensors=sensors,
                ranks_per_solve=ranks_per_solve,
                retry=retry,
                progress=lambda done, total: show(f"{done / total:.0%}"),
                **drawing,
            )
    except Exception as error:
        if first:
            raise
        # The first rank has the same error, and prints it.
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
    if first:
        _report(store, ranks, time.monotonic() - start, as_json)
    if not len(store.parameters):
        raise typer.Exit(1)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _source(problem: str, options: dict[str, Any]) -> Any:
    from cvxrecover_fem import board

    def checkerboard(comm: Any) -> Any:
        return board.checkerboard(comm=comm, **options)

    if problem != "checkerboard" and options:
        raise InputError("--blocks, --cells and --backend apply only to the checkerboard")
    return checkerboard if options else problem


def _report(store: Any, ranks: int, seconds: float, as_json: bool) -> None:
    facts = store.describe()
    failures = [
        {"sample": number, "parameters": store.planned[number], "reason": reason}
        for number, reason in store.failures.items()
    ]
    if as_json:
        run = {"store": store.path, "ranks": ranks, "seconds": seconds, "failures": failures}
        say_json(facts | run)
        return
    say(
        f"{store.path}: {facts['snapshots']} snapshots of {facts['values']} values, "
        f"{len(facts['parameters'])} parameters, {len(facts['sensors'])} sensors"
    )
    say(f"Solved by {facts['backend']}; this run took {seconds:.1f} s on {ranks} rank(s).")
    if failures:
        say(f"\n{len(failures)} samples failed; --json lists them all, --retry solves them again.")
        shown = failures[:_FAILURES_SHOWN]
        rows = [(each["sample"], *each["parameters"], each["reason"]) for each in shown]
        say_table(["sample", *store.names, "reason"], rows)
    if facts["snapshots"]:
        sensors = "" if facts["sensors"] else " --sensors FILE"
        say(f"Next: cvxrecover fit {quote(str(store.path))}{sensors} -o model.npz")
