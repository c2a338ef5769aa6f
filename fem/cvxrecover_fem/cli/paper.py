"""`cvxrecover paper`: the paper's numerical study, with its numbers and figures."""

import csv
import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cvxrecover.cli.console import ForceFlag, JsonFlag, progress, say, say_json, say_table
from cvxrecover.errors import InputError, warn
from cvxrecover_fem.cli.demo import BackendOption

if TYPE_CHECKING:
    from cvxrecover_fem.paper.folder import Folder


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
    from cvxrecover.io.store.reader import is_store, open_store
    from cvxrecover_fem.board import checkerboard
    from cvxrecover_fem.farm import make_snapshots
    from cvxrecover_fem.paper import study
    from cvxrecover_fem.paper.bench import Bench
    from cvxrecover_fem.paper.figures import FIGURES
    from cvxrecover_fem.paper.folder import Folder
    from cvxrecover_fem.ranks import world

    if (comm := world()) is not None and comm.size > 1:
        raise InputError(
            "the study runs in one process; solve its snapshots under mpiexec with `cvxrecover "
            "snapshots checkerboard -n 3000`, and pass the store with --snapshots"
        )
    size = study.QUICK if quick else study.FULL
    size = replace(size, iterations=iterations or size.iterations)
    board = checkerboard(study.BLOCKS, size.cells, backend)
    chosen = _sensors(board, sensors, sensor_seed)
    folder = Folder(output, f"{size} {seed} {chosen.matrix.data.round(12).tobytes().hex()}")
    names = ["results.json", *(f"{t}.csv" for t in study.TABLES), *(f"{f}.png" for f in FIGURES)]
    for name in names:
        if sensors is not None and sensors.resolve() == (output / name).resolve():
            raise InputError(f"{sensors}: the study writes a file of this name; rename it")
        if not force and not folder.is_free(name):
            raise InputError(
                f"{output / name}: already exists, and is not the unchanged output of these "
                "settings; choose another folder, or pass --force"
            )

    source = snapshots or output / f"snapshots-{size.cells}-seed-{seed}.zarr"
    stored = len(open_store(source).planned) if is_store(source) else 0
    output.mkdir(exist_ok=True)
    with progress("Study") as tell:
        store = make_snapshots(
            board,
            source,
            max(3 * size.count, stored),
            seed=seed,
            progress=lambda done, total: tell(f"snapshot {done} of {total}"),
        )
        rows = slice(3 * size.count)
        bench = Bench(board, store.snapshots[rows], chosen, tell)
        found = study.run_study(bench, store.parameters[rows], size, seed, tell)
        found.numbers["settings"]["sensors"] = sensors.name if sensors else f"seed {sensor_seed}"
        _write_numbers(folder, found.numbers)
        for name, draw in FIGURES.items():
            tell(f"drawing {name}.png")
            with folder.writing(f"{name}.png") as path:
                draw(found).savefig(path, dpi=110)
    if as_json:
        return say_json(found.numbers)
    _say_errors(found.numbers)
    say(f"\nWrote results.json, {len(study.TABLES)} tables and {len(FIGURES)} figures to {output}.")


def _sensors(board: Any, path: Path | None, seed: int) -> Any:
    from cvxrecover.io.sensor_table import read_sensors
    from cvxrecover_fem.base import ignoring
    from cvxrecover_fem.paper.study import SENSORS

    if path is None:
        return board.random_sensors(SENSORS, seed)
    sensors = ignoring(read_sensors(path, board.layout), board._zeros)
    if len(sensors) < 5:
        raise InputError(f"{path}: the study adds sensors in five steps, so it needs five or more")
    if len(sensors) > SENSORS:
        warn(f"{path}: has {len(sensors)} sensors; the study takes the first {SENSORS}")
    sensors = sensors[:SENSORS]
    for name, weight in zip(sensors.names, abs(sensors.matrix).sum(axis=1), strict=True):
        if not weight:
            raise InputError(f"{path}: {name!r} is on the boundary, where u is zero; move it")
    return sensors


def _write_numbers(folder: "Folder", numbers: dict[str, Any]) -> None:
    from cvxrecover_fem.paper.study import TABLES

    with folder.writing("results.json") as path:
        path.write_text(json.dumps(numbers, indent=1))
    for name in TABLES:
        with folder.writing(f"{name}.csv") as path, open(path, "w", newline="") as file:
            writer = csv.DictWriter(file, list(numbers[name][0]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(numbers[name])


def _say_errors(numbers: dict[str, Any]) -> None:
    settings, rows = numbers["settings"], numbers["errors"]
    say(
        "Checkerboard with h = 1/{cells}, solved by {backend}; three sets of {count} snapshots; "
        "seed {seed}.".format(**settings)
    )
    say(f"{numbers['basis_size']} greedy vectors hold them to {numbers['truncation_error']:.2e}.")
    cells = {(row["m"], row["method"]): row for row in rows}
    counts, methods = (list(dict.fromkeys(keys)) for keys in zip(*cells, strict=True))
    places = {
        "test": "on the test set",
        "training": "on the training set",
        "corners": f"at {settings['corners']} corners of the parameter box, by the reduced model",
    }
    for key, place in places.items():
        say(f"\nLargest H1_0 error {place}:")
        lines = [[m, *(cells.get((m, name), {}).get(key) for name in methods)] for m in counts]
        say_table(["m", *methods], lines)
