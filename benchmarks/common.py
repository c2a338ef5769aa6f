"""What the benchmarks share: timing, tables and the paper's checkerboard at its true size."""

import os
import tempfile
import time
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import cvxrecover_fem as cf

# Point sensors at the places that PySensors' QR picks on the first three quarters of each set.
PUBLIC_SETS = {"elastic_block": 10, "navier_stokes": 4, "sea_ice": 12, "molene_stations": 6}


def table(title, header, rows):
    def text(value):
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    lines = [header, ["---"] * len(header), *rows]
    body = ("| " + " | ".join(map(text, line)) + " |" for line in lines)
    print(f"\n### {title}\n", *body, sep="\n", flush=True)


def timed(work, repeats=1):
    """The least wall time of some runs, and the last result."""
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return best, result


def data_folder():
    """The public samples named by CVXRECOVER_DATA, or None."""
    folder = Path(os.environ.get("CVXRECOVER_DATA", "")) / "data"
    return folder if "CVXRECOVER_DATA" in os.environ and folder.is_dir() else None


def public_sets():
    """Name, training rows, test rows and sensor count of each public set that is at hand."""
    if data_folder() is None:
        print("\nThe public sets are skipped: CVXRECOVER_DATA does not name their folder.")
        return
    for name, count in PUBLIC_SETS.items():
        snapshots = np.load(data_folder() / name / "snapshots.npz")["snapshots"].astype(float)
        cut = len(snapshots) * 3 // 4
        yield name, snapshots[:cut], snapshots[cut:], count


@cache
def checkerboard():
    """p = 4 and h = 1/128, with three sets of 1,000 snapshots and 50 Gaussian sensors.

    The snapshots are kept in the temporary folder, since they take a minute to solve.
    """
    board = cf.checkerboard()
    parameters = cf.sample(board.bounds, 3000, seed=1)
    kept = Path(tempfile.gettempdir()) / "cvxrecover-benchmark-checkerboard.npy"
    if not kept.exists():
        np.save(partial := kept.with_suffix(".partial.npy"), [board.solve(y) for y in parameters])
        partial.replace(kept)
    snapshots, sensors = np.load(kept), board.sensors
    if data_folder() is not None:
        file = data_folder() / "checkerboard/sensors.csv"
        places = np.loadtxt(file, delimiter=",", skiprows=1, usecols=(1, 2, 3))
        sensors = board.gaussian_sensors(places[:, :2], places[:, 2])
    return SimpleNamespace(
        board=board,
        product=board.product,
        sensors=sensors,
        parameters=parameters,
        basis=snapshots[:1000],
        training=snapshots[1000:2000],
        test=snapshots[2000:],
    )
