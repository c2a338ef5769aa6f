"""`cvxrecover paper`: the paper's numerical study, with its numbers and figures."""

import csv
import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cvxrecover._mpi import Communicator, world
from cvxrecover._output import check_output_file
from cvxrecover.cli.console import ForceFlag, JsonFlag, progress, say, say_json, say_table
from cvxrecover.errors import InputError, warn
from cvxrecover_fem.cli.demo import BackendOption

if TYPE_CHECKING:
    from cvxrecover.io.store.reader import Store
    from cvxrecover.sensors.functionals import Sensors
    from cvxrecover_fem.board import Checkerboard
    from cvxrecover_fem.paper.folder import Folder
    from cvxrecover_fem.paper.study import Study

_DOTS_PER_INCH = 110


def paper(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where to write.")
    ],
    seed: Annotated[int, typer.Option(min=0, help="For the parameters of the snapshots.")] = 0,
    sensor_seed: Annotated[int, typer.Option(min=0, help="For the random sensors.")] = 0,
    sensors: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Sensors in place of 50 random ones.")
    ] = None,
    snapshots: Annotated[
        Path | None,
        typer.Option(metavar="STORE", help="The store to reuse or make; by default in FOLDER."),
    ] = None,
    iterations: Annotated[
        int | None,
        typer.Option(min=1, help="The budget of each iterative solver: 10000, or 500 if quick."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="A coarse mesh and small sets.")] = False,
    backend: BackendOption = "auto",
    force: ForceFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Run the study of Cohen et al. on the checkerboard, and write its numbers and figures."""
    from cvxrecover_fem.backends import checkerboard
    from cvxrecover_fem.paper.data import StudyData
    from cvxrecover_fem.paper.figures import FIGURES
    from cvxrecover_fem.paper.folder import Folder
    from cvxrecover_fem.paper.study import BLOCKS, FULL, QUICK, TABLES, run_study

    if Communicator(world()).size > 1:
        raise InputError(
            "the study runs in one process; solve its snapshots under mpiexec with `cvxrecover "
            "snapshots checkerboard -n 3000`, and pass the store with --snapshots"
        )
    size = QUICK if quick else FULL
    if iterations is not None:
        size = replace(size, iterations=iterations)
    board = checkerboard(BLOCKS, size.cells, backend)
    study_sensors = _study_sensors(board, sensors, sensor_seed)
    # The weights' last digits may vary between runs, so they do not count as settings.
    weights = study_sensors.matrix.data.round(12).tobytes().hex()
    folder = Folder(output, settings=f"{size} {seed} {weights}")
    _check_outputs(folder, sensors, force)

    store_path = snapshots or output / f"snapshots-{size.cells}-seed-{seed}.zarr"
    count = 3 * size.count
    output.mkdir(exist_ok=True)
    with progress("Study") as show:
        store = _solve_snapshots(board, store_path, count, seed, show)
        data = StudyData(board, store.snapshots[:count], study_sensors, show)
        study = run_study(data, store.parameters[:count], size, seed, show)
        study.numbers["settings"]["sensors"] = sensors.name if sensors else f"seed {sensor_seed}"
        _write_numbers(folder, study)
        _write_figures(folder, study, show)
    if as_json:
        say_json(study.numbers)
        return
    _say_errors(study.numbers)
    say(f"\nWrote results.json, {len(TABLES)} tables and {len(FIGURES)} figures to {output}.")


def _study_sensors(board: "Checkerboard", path: Path | None, seed: int) -> "Sensors":
    """Those of the file at `path`, or else random ones."""
    from cvxrecover.io.sensor_table import read_sensors
    from cvxrecover_fem.base import ignoring_zeros, on_first_rank
    from cvxrecover_fem.paper.study import SENSORS, STEPS

    if path is None:
        return on_first_rank(board.random_sensors(SENSORS, seed))
    sensors = ignoring_zeros(read_sensors(path, on_first_rank(board.layout)), board)
    if len(sensors) < STEPS:
        reason = "the study adds sensors in five steps, so it needs five or more"
        raise InputError(reason, path=path)
    if len(sensors) > SENSORS:
        warn(f"{path}: has {len(sensors)} sensors; the study takes the first {SENSORS}")
    sensors = sensors[:SENSORS]
    total_weights = abs(sensors.matrix).sum(axis=1)
    for name, weight in zip(sensors.names, total_weights, strict=True):
        if weight == 0:
            raise InputError(f"{name!r} is on the boundary, where u is zero; move it", path=path)
    return sensors


def _check_outputs(folder: "Folder", sensor_file: Path | None, force: bool) -> None:
    """Refuse, before any work is done, to replace the sensor file or someone's work."""
    from cvxrecover_fem.paper.figures import FIGURES
    from cvxrecover_fem.paper.study import TABLES

    if not folder.path.exists():
        return
    inputs = [] if sensor_file is None else [sensor_file]
    names = ["results.json"]
    names += [f"{table}.csv" for table in TABLES]
    names += [f"{figure}.png" for figure in FIGURES]
    for name in names:
        check_output_file(folder.path / name, inputs=inputs)
        if not force and not folder.is_free(name):
            raise InputError(
                "already exists, and is not the unchanged output of these settings; "
                "choose another folder, or pass --force",
                path=folder.path / name,
                code="output",
            )


def _solve_snapshots(
    board: "Checkerboard", path: Path, count: int, seed: int, show: Callable[[str], None]
) -> "Store":
    """The store at `path`, with `count` samples or with the larger number that it has."""
    from cvxrecover.io.store.reader import is_store, open_store
    from cvxrecover_fem.farm import make_snapshots

    if is_store(path):
        count = max(count, len(open_store(path).planned))
    return make_snapshots(
        board,
        path,
        count,
        seed=seed,
        progress=lambda done, total: show(f"snapshot {done} of {total}"),
    )


def _write_numbers(folder: "Folder", study: "Study") -> None:
    from cvxrecover_fem.paper.study import TABLES

    with folder.writing("results.json") as path:
        path.write_text(json.dumps(study.numbers, indent=1))
    for name in TABLES:
        rows = study.numbers[name]
        with folder.writing(f"{name}.csv") as path, open(path, "w", newline="") as file:
            writer = csv.DictWriter(file, fieldnames=list(rows[0]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)


def _write_figures(folder: "Folder", study: "Study", show: Callable[[str], None]) -> None:
    from cvxrecover_fem.paper.figures import FIGURES

    for name, draw in FIGURES.items():
        show(f"drawing {name}.png")
        with folder.writing(f"{name}.png") as path:
            draw(study).savefig(path, dpi=_DOTS_PER_INCH)


def _say_errors(numbers: dict[str, Any]) -> None:
    """A table for each set of fields, with a row for each m and a column for each map."""
    settings = numbers["settings"]
    say(
        f"Checkerboard with h = 1/{settings['cells']}, solved by {settings['backend']}; "
        f"three sets of {settings['count']} snapshots; seed {settings['seed']}."
    )
    say(f"{numbers['basis_size']} greedy vectors hold them to {numbers['truncation_error']:.2e}.")

    rows = {(row["m"], row["method"]): row for row in numbers["errors"]}
    sensor_counts = dict.fromkeys(m for m, _ in rows)
    methods = dict.fromkeys(method for _, method in rows)
    places = {
        "test": "on the test set",
        "training": "on the training set",
        "corners": f"at {settings['corners']} corners of the parameter box, by the reduced model",
    }
    for key, place in places.items():
        lines = []
        for m in sensor_counts:
            # The box may not have been searched for every m.
            errors = [rows[m, method][key] if (m, method) in rows else None for method in methods]
            lines.append([m, *errors])
        say(f"\nLargest H1_0 error {place}:")
        say_table(["m", *methods], lines)
