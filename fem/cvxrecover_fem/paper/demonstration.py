"""A small checkerboard from snapshots to picture, on the public API alone."""

import itertools
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

import cvxrecover as cr
from cvxrecover._checks import Array
from cvxrecover.io.sensor_table import write_sensors
from cvxrecover.report.figures import draw_case, new_figure
from cvxrecover_fem.board import Checkerboard
from cvxrecover_fem.paper.folder import Folder
from cvxrecover_fem.sampling import sample

BLOCKS, CELLS = 3, 48
_TRAINING, _HELD_OUT, _SENSORS, _WIDTH, _READINGS = 500, 500, 18, 0.05, 5
_METHODS = ("minimum-norm", "one-space", "mean-square", "worst-case")


def demonstrate(board: Checkerboard, folder: Folder, tell: Callable[[str], None]) -> dict[str, Any]:
    """Solve, fit and measure; write the picture and the inputs; return the figures and files."""
    tell("solving")
    fields = np.array([board.solve(y) for y in sample(board.bounds, _TRAINING + _HELD_OUT)])
    training, held_out = fields[:_TRAINING], fields[_TRAINING:]
    corners = np.array([board.solve(y) for y in itertools.product(*board.bounds.T)])
    # Made as from the sensor file below, so that `fit` on the files gives the same figures.
    sensors = cr.sensors_at(board.layout, _spread_out(_SENSORS), _WIDTH)
    system, maps = board.system(), []
    recoveries: dict[str, Any] = {}
    for label in (*_METHODS, "searched"):
        tell(f"the {label} map")
        source, method = (system, "worst-case") if label == "searched" else (training, label)
        recovery = cr.fit(source, sensors, board.product, method, layout=board.layout)
        recoveries[label] = recovery
        maps.append(
            {
                "method": label,
                "training_error": recovery.evaluate(training, level=None).max_error,
                "held_out_error": recovery.evaluate(held_out, level=None).max_error,
                "corner_error": recovery.evaluate(corners, level=None).max_error,
            }
        )

    tell("writing the files")
    model, mesh = recoveries["worst-case"], board.layout.geometry
    table = {"delimiter": ",", "header": ",".join(sensors.names), "comments": "", "fmt": "%.17g"}
    readings = sensors.measure(held_out[:_READINGS])
    writers: dict[str, Callable[[Path], Any]] = {
        "demo.png": lambda path: _picture(model, held_out).savefig(path, dpi=120),
        "model.npz": model.save,
        "snapshots.npy": lambda path: np.save(path, training),
        "held_out.npy": lambda path: np.save(path, held_out),
        "mesh.npz": lambda path: np.savez(path, points=mesh.points, cells=mesh.cells["triangle"]),
        "product.npz": lambda path: sparse.save_npz(path, board.product),
        "sensors.csv": lambda path: write_sensors(path, sensors, board.layout, width=_WIDTH),
        "readings.csv": lambda path: np.savetxt(path, readings, **table),
    }
    files = {}
    for wanted, write in writers.items():
        name = folder.free_name(wanted)
        with folder.writing(name) as path:
            write(path)
        files[wanted] = folder.path / name
    return {
        "backend": board.backend,
        "parameters": len(board.names),
        "values": model.size,
        "sensors": len(sensors),
        "training": len(training),
        "held_out": len(held_out),
        "corners": len(corners),
        "typical_norm": model.summary()["typical_norm"],
        "maps": maps,
        "certificate": asdict(model.certificate),
        "search": asdict(recoveries["searched"].certificate),
        "files": files,
    }


def _spread_out(count: int) -> Array:
    """A Fibonacci lattice: evenly spread over the square, and aligned with nothing."""
    steps = np.arange(count) + 0.5
    return (0.08 + 0.84 * np.column_stack([steps / count, steps * (5**0.5 - 1) / 2 % 1])).round(3)


def _picture(recovery: Any, held_out: Array) -> Figure:
    """The held-out snapshot of median error: neither the best nor the worst."""
    truth = held_out[np.argsort(recovery.evaluate(held_out, level=None).errors)[len(held_out) // 2]]
    layout, readings = recovery.layout, recovery.sensors.measure(truth)
    figure, axes = new_figure(12, 2.9, 1, 4, sharey=True)
    draw_case(axes[[0, 2, 3]], layout, "u", truth, recovery.predict(readings))
    drawn = axes[0].collections[0]
    colours = {"c": readings, "norm": drawn.norm, "cmap": drawn.cmap, "s": 110}
    cr.plot_sensors(recovery.sensors, layout, axes[1], names=False, **colours)
    axes[0].set_title("An unseen field")
    axes[1].set_title(f"Its {len(readings)} readings")
    axes[2].set_title("Recovered from them")
    for ax in axes:
        ax.set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
        ax.label_outer()
    return figure
