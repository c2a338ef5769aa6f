"""A small checkerboard from snapshots to picture, with the fits that any user can make."""

import itertools
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

import cvxrecover as cr
from cvxrecover._checks import Array
from cvxrecover.io.sensor_table import write_sensors
from cvxrecover.report.figures import draw_case, new_figure
from cvxrecover_fem.base import mesh_of, on_first_rank
from cvxrecover_fem.board import Checkerboard
from cvxrecover_fem.paper.folder import Folder
from cvxrecover_fem.sampling import sample

BLOCKS = 3
CELLS = 48
_TRAINING = 500
_HELD_OUT = 500
_SENSORS = 18
_SENSOR_WIDTH = 0.05
_SENSOR_MARGIN = 0.08  # the least distance of a sensor from the boundary
_READING_ROWS = 5
_METHODS = ("minimum-norm", "one-space", "mean-square", "worst-case")


@dataclass(frozen=True, eq=False)
class Demonstration:
    """What the demonstration found and wrote.

    Attributes:
        numbers: Its sizes, each map's largest errors and the two certificates.
        worst_case: The worst-case map of the training set.
        searched: The worst-case map of the whole parameter box.
        files: Where each file is, by its usual name. It has another name if that one was taken.
    """

    numbers: dict[str, Any]
    worst_case: cr.Recovery
    searched: cr.Recovery
    files: dict[str, Path]


def demonstrate(
    board: Checkerboard, folder: Folder, progress: Callable[[str], None]
) -> Demonstration:
    """Solve, fit and measure; then write a picture, and inputs for the other commands."""
    progress("solving")
    fields = np.array([board.solve(y) for y in sample(board.bounds, _TRAINING + _HELD_OUT)])
    training = fields[:_TRAINING]
    held_out = fields[_TRAINING:]
    corners = np.array([board.solve(y) for y in itertools.product(*board.bounds.T)])
    layout = on_first_rank(board.layout)
    # These are made as from the sensor file, so that `fit` on the files gives the same figures.
    sensors = cr.sensors_at(layout, _sensor_positions(_SENSORS), _SENSOR_WIDTH)

    recoveries = {}
    for method in _METHODS:
        progress(f"the {method} map")
        recoveries[method] = cr.fit(training, sensors, board.product, method, layout=layout)
    progress("the searched map")
    system = on_first_rank(board.system())
    searched = cr.fit(system, sensors, board.product, "worst-case", layout=layout)
    recoveries["searched"] = searched
    errors = [
        {
            "method": name,
            "training_error": recovery.evaluate(training, level=None).max_error,
            "held_out_error": recovery.evaluate(held_out, level=None).max_error,
            "corner_error": recovery.evaluate(corners, level=None).max_error,
        }
        for name, recovery in recoveries.items()
    ]

    progress("writing the files")
    worst_case = recoveries["worst-case"]
    files = _write_files(folder, board, worst_case, sensors, training, held_out)

    assert worst_case.certificate is not None
    assert searched.certificate is not None
    numbers = {
        "backend": board.backend,
        "parameters": len(board.names),
        "values": worst_case.size,
        "sensors": len(sensors),
        "training": len(training),
        "held_out": len(held_out),
        "corners": len(corners),
        "typical_norm": worst_case.summary()["typical_norm"],
        "maps": errors,
        "certificate": asdict(worst_case.certificate),
        "search": asdict(searched.certificate),
    }
    return Demonstration(numbers, worst_case, searched, files)


def _sensor_positions(count: int) -> Array:
    """A Fibonacci lattice (count, 2): it covers the square evenly, and is aligned with nothing."""
    steps = np.arange(count) + 0.5
    golden_fraction = (np.sqrt(5) - 1) / 2
    in_unit_square = np.column_stack([steps / count, (steps * golden_fraction) % 1])
    positions = _SENSOR_MARGIN + (1 - 2 * _SENSOR_MARGIN) * in_unit_square
    return positions.round(3)


def _write_files(
    folder: Folder,
    board: Checkerboard,
    recovery: cr.Recovery,
    sensors: cr.Sensors,
    training: Array,
    held_out: Array,
) -> dict[str, Path]:
    """Write each file under a free name, and return `Demonstration.files`."""
    layout = on_first_rank(board.layout)
    mesh = mesh_of(layout)
    picture = _picture(recovery, layout, sensors, held_out)
    writers: dict[str, Callable[[Path], object]] = {
        "demo.png": lambda path: picture.savefig(path, dpi=120),
        "model.npz": recovery.save,
        "snapshots.npy": lambda path: np.save(path, training),
        "held_out.npy": lambda path: np.save(path, held_out),
        "mesh.npz": lambda path: np.savez(path, points=mesh.points, cells=mesh.cells["triangle"]),
        "product.npz": lambda path: sparse.save_npz(path, board.product),
        "sensors.csv": lambda path: write_sensors(path, sensors, layout, width=_SENSOR_WIDTH),
        "readings.csv": lambda path: _write_readings(path, sensors, held_out[:_READING_ROWS]),
    }
    files = {}
    for usual_name, write in writers.items():
        name = folder.free_name(usual_name)
        with folder.writing(name) as path:
            write(path)
        files[usual_name] = folder.path / name
    return files


def _write_readings(path: Path, sensors: cr.Sensors, fields: Array) -> None:
    header = ",".join(sensors.names)
    np.savetxt(
        path, sensors.measure(fields), fmt="%.17g", delimiter=",", header=header, comments=""
    )


def _picture(
    recovery: cr.Recovery, layout: cr.Layout, sensors: cr.Sensors, held_out: Array
) -> Figure:
    """The held-out snapshot of median error: neither the best nor the worst."""
    by_error = np.argsort(recovery.evaluate(held_out, level=None).errors)
    truth = held_out[by_error[len(held_out) // 2]]
    readings = sensors.measure(truth)

    figure, axes = new_figure(12, 2.9, 1, 4, sharey=True)
    truth_ax, sensor_ax, recovered_ax, error_ax = axes
    draw_case([truth_ax, recovered_ax, error_ax], layout, "u", truth, recovery.predict(readings))
    # Each sensor has the colour of its reading, on the scale of the true field.
    drawn = truth_ax.collections[0]
    cr.plot_sensors(
        sensors, layout, sensor_ax, names=False, c=readings, norm=drawn.norm, cmap=drawn.cmap, s=110
    )
    truth_ax.set_title("An unseen field")
    sensor_ax.set_title(f"Its {len(readings)} readings")
    recovered_ax.set_title("Recovered from them")
    for ax in axes:
        ax.set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
        ax.label_outer()
    return figure
