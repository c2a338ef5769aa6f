"""`cvxrecover fit`: snapshots and sensors in, a model out."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cvxrecover._mpi import Communicator, launched_world
from cvxrecover.cli import inputs, options
from cvxrecover.cli.console import ForceFlag, JsonFlag, exit_status, progress, say, say_json
from cvxrecover.cli.options import panel_option
from cvxrecover.cli.outputs import check_outputs
from cvxrecover.errors import InputError, SolverError, warn

if TYPE_CHECKING:
    from cvxrecover.estimators.recovery import Recovery
    from cvxrecover.estimators.wording import Report
    from cvxrecover.io.snapshots import Snapshots
    from cvxrecover.io.store.reader import Store
    from cvxrecover.parametric.system import ParametricSystem
    from cvxrecover.sensors.functionals import Sensors

_METHOD = "Method"
_VALIDATION = "Validation"
_SOLVER = "Solver"


def fit(
    snapshots: options.SnapshotsArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="The model to write, as .npz.")],
    sensors: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A table of sensors, an array of indices or a matrix. By default a store's own.",
        ),
    ] = None,
    product: options.ProductOption = None,
    method: Annotated[str, typer.Option()] = "auto",  # its help is in `registry_help`
    noise: options.NoiseOption = None,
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
        float | None, panel_option(_METHOD, "How far the truth may be from every snapshot.")
    ] = None,
    max_gain: Annotated[
        float | None, panel_option(_METHOD, "Bound the worst-case map's gain.")
    ] = None,
    rank: Annotated[int | None, panel_option(_METHOD, "Keep this many basis vectors.")] = None,
    basis: Annotated[str | None, panel_option(_METHOD, "The reduced basis.", "pod|greedy")] = None,
    dimension: Annotated[int | None, panel_option(_METHOD, "The dimension of one-space.")] = None,
    regions: Annotated[
        int | None, panel_option(_METHOD, "The number of piecewise regions.")
    ] = None,
    local: Annotated[
        str | None, panel_option(_METHOD, "The map in each region.", "mean-square|worst-case")
    ] = None,
    holdout: Annotated[
        float | None,
        panel_option(_VALIDATION, "A fraction or number of snapshots for conformal bounds."),
    ] = None,
    split: Annotated[
        str | None, panel_option(_VALIDATION, "Use block for a time series.", "random|block")
    ] = None,
    groups: Annotated[
        Path | None,
        panel_option(_VALIDATION, "One label a line, for each snapshot's run.", "FILE"),
    ] = None,
    seed: Annotated[
        int | None, panel_option(_VALIDATION, "For splits and simulated noise.")
    ] = None,
    solver: Annotated[
        str, panel_option(_SOLVER, "auto, clarabel, scs, newton, chambolle-pock or subgradient.")
    ] = "auto",
    tol: Annotated[float | None, panel_option(_SOLVER, "The gap at which to stop.")] = None,
    max_iter: Annotated[int | None, panel_option(_SOLVER, "The most iterations.")] = None,
    time_limit: Annotated[float | None, panel_option(_SOLVER, "The most seconds.")] = None,
    field: options.FieldOption = None,
    mesh: options.MeshOption = None,
    snapshots_in: options.SnapshotsInOption = None,
    components: options.ComponentsOption = None,
    gaps: options.GapsOption = None,
    scale: options.ScaleOption = None,
    force: ForceFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Train a map from readings to fields, and say how wrong it can be."""
    from cvxrecover.estimators import fitting
    from cvxrecover.io.fit_inputs import load_groups, load_product

    communicator = Communicator(launched_world())
    if communicator.rank > 0:
        warnings.simplefilter("ignore")  # the first rank gives the same warnings
    arguments = inputs.only_given(
        method=method,
        model_error=model_error,
        max_gain=max_gain,
        rank=rank,
        basis=basis,
        dimension=dimension,
        regions=regions,
        local=local,
        holdout=holdout,
        split=split,
        seed=seed,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
        time_limit=time_limit,
    )

    def read_inputs() -> None:
        """Complete `arguments`. It returns nothing, since `gather` would send that to all ranks."""
        check_outputs([output, report], force, [snapshots, sensors, mesh, product, noise, groups])
        if report is not None:
            _check_report_name(report, output)
        system_needed_by = _what_needs_a_system(method, search)
        data = inputs.load_snapshots(
            snapshots,
            field=field,
            mesh=mesh,
            snapshots_in=snapshots_in,
            components=components,
            gaps=gaps,
            scale=scale,
        )
        arguments.update(
            snapshots=data.values,
            sensors=_load_sensors(data, sensors),
            product=load_product(data, product),
            noise=inputs.parse_noise(noise),
            layout=data.layout,
            units=_parse_units(units),
            groups=None if groups is None else load_groups(groups, data),
        )
        store = _open_if_store(snapshots)
        if system_needed_by is not None:
            arguments["snapshots"] = _stored_system(store, snapshots, system_needed_by)
        elif store is not None and not (sensors or product or scale):
            # They are right only for the store's own sensors and norm.
            arguments["representers"] = store.representers

    with _failing_together(communicator):
        communicator.gather(read_inputs)
        with progress("Fitting") as update, inputs.blaming(snapshots):
            recovery = fitting.fit(comm=communicator.comm, progress=update, **arguments)
    if communicator.rank == 0:
        _write_results(recovery, output, report, as_json)


def _check_report_name(report: Path, model: Path) -> None:
    if report.resolve() == model.resolve():
        reason = "the model and the report need names of their own"
        raise InputError(reason, path=report, code="output")
    if report.suffix.lower() not in (".html", ".htm"):
        reason = "the report is a web page; end its name in .html"
        raise InputError(reason, path=report, code="output")


def _what_needs_a_system(label: str, search: bool) -> str | None:
    """The method's name or "--search", if the fit takes a store's system and not its snapshots."""
    from cvxrecover.methods.registry import method_for

    method = method_for(label, {})
    if method.needs_system:
        return method.name
    if not search:
        return None
    if not method.searches:
        warn(f"only the worst-case map is searched; {label} trains on samples of the range")
    return "--search"


def _load_sensors(data: "Snapshots", path: Path | None) -> "Sensors":
    from cvxrecover.io.sensor_table import read_sensors

    if path is None:
        if data.sensors is None:
            raise InputError(
                "say where the sensors are with --sensors FILE; `cvxrecover place` can choose them"
            )
        return data.sensors
    looks_like_indices = re.fullmatch(r"[\d, ]+", str(path))
    if looks_like_indices and not path.exists():
        raise InputError(
            "give a file, such as one with an index on each line; "
            "`cvxrecover place` can choose sensors and write it",
            subject=f"--sensors {path}",
        )
    return read_sensors(path, data.layout)


def _parse_units(values: list[str] | None) -> str | dict[str, str] | None:
    """What `fit` takes as `units`, from one UNITS or from NAME=UNITS for each field."""
    if not values:
        return None
    if len(values) == 1 and "=" not in values[0]:
        return values[0]
    by_field = {}
    for entry in inputs.entries(values):
        name, equals_sign, units = entry.partition("=")
        if not name or not equals_sign:
            reason = "for several fields write NAME=UNITS, such as T=K,p=Pa"
            raise InputError(reason, subject="--units")
        by_field[name.strip()] = units
    return by_field


def _open_if_store(path: str) -> "Store | None":
    from cvxrecover.io.snapshots import is_snapshot_store

    if not is_snapshot_store(path):
        return None
    from cvxrecover.io.store.reader import open_store

    return open_store(path)


def _stored_system(store: "Store | None", path: str, needed_by: str) -> "ParametricSystem":
    if store is None or store.system is None:
        raise InputError(
            f"holds no parametric system, which {needed_by} needs; "
            "`cvxrecover snapshots` stores one for a problem given by affine forms",
            path=path,
        )
    return store.system


@contextmanager
def _failing_together(communicator: Communicator) -> Iterator[None]:
    """Under MPI, let an error end all ranks, with one message."""
    try:
        yield
    except (InputError, SolverError) as error:
        # Every rank has this error, and the first one says why.
        if communicator.rank > 0:
            sys.exit(exit_status(error))
        raise
    except Exception:
        # This may be the only rank with the error, and the others may be waiting for it.
        if communicator.size > 1:
            from mpi4py.run import set_abort_status

            set_abort_status(1)
        raise


def _write_results(recovery: "Recovery", output: Path, report: Path | None, as_json: bool) -> None:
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

    _warn_if_noise_is_needed(summary)
    if as_json:
        report_name = None if report is None else str(report)
        say_json({"model": str(output), "report": report_name, **summary})
    else:
        written = output if report is None else f"{output} and {report}"
        say(f"{as_text(summary)}\n\nWrote {written}.")


def _warn_if_noise_is_needed(summary: "Report") -> None:
    from cvxrecover.estimators.advice import REAL_SENSOR

    doubling = summary["sensitivity"]["doubling_share"]
    if summary["noise"] is None and doubling < REAL_SENSOR:
        warn(
            f"no noise was given, yet noise of only {100 * doubling:.2g}% of the readings would "
            f"double this map's error, and real sensors are seldom better than {REAL_SENSOR:.1%}; "
            "fit again with --noise"
        )
