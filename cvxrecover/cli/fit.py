"""`cvxrecover fit`: snapshots and sensors in, a model out."""

import os
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cvxrecover.cli import inputs
from cvxrecover.cli.console import (
    ForceFlag,
    JsonFlag,
    check_output,
    panel_option,
    progress,
    say,
    say_json,
)
from cvxrecover.errors import InputError, SolverError, warn

if TYPE_CHECKING:
    from cvxrecover.estimators.recovery import Recovery


def fit(
    snapshots: inputs.SnapshotsArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="The model to write, as .npz.")],
    sensors: inputs.SensorsOption = None,
    product: inputs.ProductOption = None,
    method: Annotated[
        str,
        typer.Option(
            help="auto, worst-case, mean-square, one-space, minimum-norm, kernel, piecewise "
            "or inversion; or the map that an earlier fit chose, such as 4-norm."
        ),
    ] = "auto",
    noise: inputs.NoiseOption = None,
    units: Annotated[
        list[str] | None,
        typer.Option(
            metavar="UNITS|NAME=UNITS",
            help="The field's units, such as K, for the summary. By default those of the file.",
        ),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write a report with plots.")
    ] = None,
    search: Annotated[
        bool, typer.Option("--search", help="Search a store's whole parameter range.")
    ] = False,
    model_error: Annotated[
        float | None, panel_option("How far the truth may be from every snapshot.", "Method")
    ] = None,
    max_gain: Annotated[
        float | None, panel_option("Bound the worst-case map's gain.", "Method")
    ] = None,
    rank: Annotated[int | None, panel_option("Keep this many basis vectors.", "Method")] = None,
    basis: Annotated[str | None, panel_option("The reduced basis.", "Method", "pod|greedy")] = None,
    dimension: Annotated[int | None, panel_option("The dimension of one-space.", "Method")] = None,
    regions: Annotated[
        int | None, panel_option("The number of piecewise regions.", "Method")
    ] = None,
    local: Annotated[
        str | None, panel_option("The map in each region.", "Method", "mean-square|worst-case")
    ] = None,
    holdout: Annotated[
        float | None,
        panel_option("A share or number of snapshots for conformal bounds.", "Validation"),
    ] = None,
    split: Annotated[
        str | None, panel_option("Use block for a time series.", "Validation", "random|block")
    ] = None,
    groups: Annotated[
        Path | None,
        panel_option("One label a line, for each snapshot's run.", "Validation", "FILE"),
    ] = None,
    seed: Annotated[
        int | None, panel_option("For splits and simulated noise.", "Validation")
    ] = None,
    solver: Annotated[
        str, panel_option("auto, clarabel, scs, newton, chambolle-pock or subgradient.", "Solver")
    ] = "auto",
    tol: Annotated[float | None, panel_option("The gap at which to stop.", "Solver")] = None,
    max_iter: Annotated[int | None, panel_option("The most iterations.", "Solver")] = None,
    time_limit: Annotated[float | None, panel_option("The most seconds.", "Solver")] = None,
    field: inputs.FieldOption = None,
    mesh: inputs.MeshOption = None,
    snapshots_in: inputs.SnapshotsInOption = None,
    components: inputs.ComponentsOption = None,
    gaps: inputs.GapsOption = None,
    scale: inputs.ScaleOption = None,
    force: ForceFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Train a map from readings to fields, and say how wrong it can be."""
    from cvxrecover._mpi import Communicator
    from cvxrecover.estimators import fitting

    given = {
        "model_error": model_error, "max_gain": max_gain, "rank": rank, "basis": basis,
        "dimension": dimension, "regions": regions, "local": local, "holdout": holdout,
        "split": split, "seed": seed, "tol": tol, "max_iter": max_iter, "time_limit": time_limit,
    }  # fmt: skip
    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    communicator = Communicator(_communicator())
    if communicator.rank:
        warnings.simplefilter("ignore")

    def prepare() -> None:
        for path in filter(None, (output, report)):
            check_output(path, force, [snapshots, sensors, mesh, product, noise, groups])
        if report is not None and report.resolve() == output.resolve():
            raise InputError(f"{report}: the model and the report need names of their own")
        if report is not None and report.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{report}: the report is a web page; end its name in .html")
        if search and method not in ("auto", "worst-case", "inversion"):
            warn(f"only the worst-case map is searched; {method} trains on samples of the range")
        data = inputs.load_snapshots(snapshots, field, mesh, snapshots_in, components, gaps, scale)
        options.update(
            snapshots=data.values,
            sensors=inputs.load_sensors(data, sensors),
            product=inputs.load_product(data, product),
            noise=inputs.load_noise(noise),
            layout=data.layout,
            units=inputs.load_units(units),
            groups=None if groups is None else inputs.load_groups(groups, data),
        )
        if search or method == "inversion":
            options["snapshots"] = _system(snapshots)
        elif (store := _store(snapshots)) and not (sensors or product or scale):
            options["representers"] = store.representers

    try:
        communicator.gather(prepare)
        with progress("Fitting") as update, inputs.blaming(snapshots):
            recovery = fitting.fit(
                method=method, solver=solver, comm=communicator.comm, progress=update, **options
            )
    except (InputError, SolverError) as error:
        if communicator.rank:  # the first rank says why
            sys.exit(2 if isinstance(error, InputError) else 1)
        raise
    except Exception:
        if communicator.size > 1:  # the others may be waiting for this rank
            from mpi4py.run import set_abort_status

            set_abort_status(1)
        raise
    if communicator.rank == 0:
        _deliver(recovery, output, report, as_json)


def _deliver(recovery: "Recovery", output: Path, report: Path | None, as_json: bool) -> None:
    from cvxrecover.estimators.advice import REAL_SENSOR
    from cvxrecover.estimators.wording import as_text

    with progress("Validating"):
        summary = recovery.summary()
        if summary["held_out"]["bound"] is not None:
            recovery.error_bound()  # it warns if the bound may be too small
    recovery.save(output)
    if report is not None:
        from cvxrecover.report.page import write_report

        with progress("Drawing the report"):
            write_report(recovery, report)
    share = summary["sensitivity"]["doubling_share"]
    if summary["noise"] is None and share < REAL_SENSOR:
        warn(
            f"no noise was given, yet noise of only {100 * share:.2g}% of the readings would "
            "double this map's error, and real sensors are seldom better than 0.1%; fit again "
            "with --noise"
        )
    if as_json:
        say_json({"model": str(output), "report": report and str(report), **summary})
    else:
        say(f"{as_text(summary)}\n\nWrote {output}{f' and {report}' if report else ''}.")


def _communicator() -> Any:
    """MPI's world, if a launcher started several ranks."""
    sizes = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
    several = any(os.environ.get(name, "1") != "1" for name in sizes)
    if not several and "PMIX_RANK" not in os.environ:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):  # the second where mpi4py finds no MPI library
        if not several and os.environ["PMIX_RANK"] == "0":  # PMIx tells no size; it may be 1
            return None
        raise InputError("running on several ranks needs mpi4py and MPI; install them") from None
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None


def _store(path: str) -> Any:
    from cvxrecover.io.snapshots import is_snapshot_store

    if not is_snapshot_store(path):
        return None
    from cvxrecover.io.store.reader import open_store

    return open_store(path)


def _system(path: str) -> Any:
    store = _store(path)
    if store is None or store.system is None:
        raise InputError(
            f"{path}: holds no parametric system, which --search and inversion need; "
            "`cvxrecover snapshots` stores one for a problem given by affine forms"
        )
    return store.system
