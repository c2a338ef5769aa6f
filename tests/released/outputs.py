"""Describe the keys of each JSON output and summary, and the arrays in `predict`'s .npz."""

import json
from pathlib import Path

import numpy as np
from scipy import sparse

import cvxrecover as cr
import cvxrecover_fem as cf

from . import samples
from .samples import run, run_json

SNAPSHOT_METHODS = (
    "auto",
    "worst-case",
    "mean-square",
    "one-space",
    "minimum-norm",
    "kernel",
    "piecewise",
)
BOARD = ("checkerboard", "--blocks", 1, "--cells", 4, "--backend", "scikit-fem")
# An ordinary row, one with a gap, one without readings, and one with a broken sensor.
LOG = """\
time,left,middle,right
0,{0},{1},{2}
1,{0},,{2}
2,,,
3,{0},{1},90
"""


def keys(value, path=""):
    """The kind of each value in nested JSON, by its path. `[]` stands for any item of a list."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    found = {}
    if isinstance(value, dict):
        for key, item in value.items():
            found |= keys(item, f"{path}.{key}" if path else key)
    elif isinstance(value, list | tuple):
        for item in value:
            for key, kind in keys(item, f"{path}[]").items():
                found[key] = found.get(key) or kind
    return found or {path: _kind(value)}


def _kind(value):
    if isinstance(value, bool):
        return "boolean"
    if isinstance(value, int | float):
        return "number"
    # Null, and an empty list or object, promise only the key.
    return "text" if isinstance(value, str) else None


def summaries():
    """`summary()`, `details` and `describe()` in Python."""
    snapshots = samples.bumps()
    recoveries = {
        method: cr.fit(snapshots, samples.INDICES, method=method) for method in SNAPSHOT_METHODS
    }
    recoveries |= {
        "noise and rank": cr.fit(snapshots, samples.INDICES, None, "mean-square", 0.01, rank=2),
        "too few for a bound": cr.fit(snapshots[:16], samples.INDICES, method="mean-square"),
        "searched": cr.fit(samples.rod(), [1, 5], max_iter=1),
        "black box": cr.fit(samples.black_box(), [1, 5], budget=160),
        "inversion": cr.fit(samples.rod(), [1, 3, 5], None, "inversion", 1e-3, holdout=20),
    }
    found = {}
    for label, recovery in recoveries.items():
        found[f"summary: {label}"] = keys(recovery.summary())
        if recovery.details:
            found[f"details: {label}"] = keys(recovery.details)
    found["study"] = keys(cr.study_sensors(snapshots, 3, target=10.0).summary())
    store = cf.make_snapshots(cf.checkerboard(1, 4, "scikit-fem"), "board.zarr", 2)
    found["store"] = keys(store.describe())
    return found


def fit_json():
    """`fit`, and `info` and `evaluate` of its model, for every method."""
    _write_inputs()
    run("snapshots", *BOARD, "-n", 4, "-o", "board.zarr")
    Path("points.csv").write_text("name,x,y\na,0.25,0.25\nb,0.5,0.5\n")
    cases = {
        method: ("bumps.npz", "--sensors", "sensors.csv", "--method", method, "--holdout", 20)
        for method in SNAPSHOT_METHODS
    }
    on_store = ("board.zarr", "--sensors", "points.csv", "--noise", "1%")
    cases["searched"] = (*on_store, "--search", "--max-iter", 1)
    cases["inversion"] = (*on_store, "--method", "inversion", "--holdout", 20)

    found = {}
    for label, arguments in cases.items():
        model = f"{label}.npz"
        found[f"fit: {label}"] = keys(run_json("fit", *arguments, "-o", model))
        found[f"info: {label}"] = keys(run_json("info", model))
        found[f"evaluate: {label}"] = keys(run_json("evaluate", model, arguments[0]))
    report = run_json("fit", *cases["mean-square"], "-o", "model.npz", "--report", "report.html")
    found["fit --report"] = keys(report)
    return found


def predict_json():
    _write_inputs()
    run("fit", "bumps.npz", "--sensors", "sensors.csv", "--method", "mean-square", "-o", "m.npz")
    predict = ("predict", "m.npz", "log.csv")
    found = {}
    for suffix in ("npy", "npz", "csv", "tsv", "xdmf", "pvd", "nc"):
        found[f"to .{suffix}"] = keys(run_json(*predict, "-o", f"fields.{suffix}"))

    run(*predict, "-o", "bare.npz", "--no-bounds")
    for label, path in {"arrays": "fields.npz", "arrays, --no-bounds": "bare.npz"}.items():
        with np.load(path) as arrays:
            found[label] = {name: f"shape {arrays[name].shape}" for name in arrays}

    printed = {
        "row by row": run(*predict, "--json"),
        "row by row, --no-bounds": run(*predict, "--json", "--no-bounds"),
        "standard input": run("predict", "m.npz", "-", "--json", stdin=Path("log.csv").read_text()),
    }
    for label, text in printed.items():
        found[label] = keys([json.loads(line) for line in text.splitlines()])
    return found


def info_json():
    _write_inputs()
    np.save("bare.npy", samples.bumps())
    np.savez("two.npz", u=samples.bumps(), p=samples.bumps())
    sparse.save_npz("matrix.npz", sparse.eye_array(3, format="csr"))
    Path("square.msh").write_text(samples.SQUARE_MSH)
    Path("dated.csv").write_text("time,a,remark\n2020-01-01 10:00,1.5,ok\n2020-01-01 11:00,2,ok\n")
    samples.write_map_series("maps.nc")
    run("snapshots", *BOARD, "-n", 2, "-o", "board.zarr")
    maps = cr.read_snapshots("maps.nc", "sst")
    cr.fit(maps.values, [1, 5], method="mean-square", layout=maps.layout).save("on_grid.npz")
    cr.fit(maps.values, [1, 5], method="mean-square").save("no_layout.npz")
    cases = {
        "bare array": ["bare.npy"],
        "snapshots on a mesh": ["bumps.npz"],
        "snapshots on a grid": ["maps.nc", "--field", "sst,pressure"],
        "a field is still to be chosen": ["two.npz"],
        "readings": ["dated.csv"],
        "sensors": ["sensors.csv"],
        "mesh": ["square.msh"],
        "matrix": ["matrix.npz"],
        "store": ["board.zarr"],
        "model on a grid": ["on_grid.npz"],
        "model without a layout": ["no_layout.npz"],
    }
    found = {}
    for label, arguments in cases.items():
        report = run_json("info", *arguments)
        # Programs branch on the kind, so its text is part of the interface.
        found[label] = keys(report) | {"kind": report["kind"]}
    return found


def place_json():
    _write_inputs()
    samples.write_map_series("maps.nc")
    cases = {
        "with a study": ("bumps.npz", "--noise", 0.01, "--target", 10),
        "without a study": ("bumps.npz", "--holdout", 0),
        "two fields on a grid": ("maps.nc", "--field", "sst,pressure"),
    }
    return {
        label: keys(run_json("place", *arguments, "-n", 3, "-o", "placed.csv", "--force"))
        for label, arguments in cases.items()
    }


def snapshots_json():
    Path("failing.py").write_text(_FAILING)
    return {
        "solved": keys(run_json("snapshots", *BOARD, "-n", 2, "-o", "solved.zarr")),
        "with failures": keys(run_json("snapshots", "failing.py:board", "-n", 6, "-o", "f.zarr")),
    }


_FAILING = """\
import cvxrecover as cr
import cvxrecover_fem as cf


def board(comm):
    problem = cf.checkerboard(1, 4, "scikit-fem")
    solve = problem.solve

    def solve_or_fail(y):
        if y[0] < 0:
            raise cr.SolverError("no convergence")
        return solve(y)

    problem.solve = solve_or_fail
    return problem
"""


def demo_json():
    return {"demo": keys(run_json("demo", "--backend", "scikit-fem"))}


def paper_json():
    Path("five.csv").write_text("x,y\n0.2,0.2\n0.7,0.3\n0.5,0.5\n0.3,0.8\n0.8,0.7\n")
    quick = ("--quick", "--iterations", 2, "--sensors", "five.csv", "--backend", "scikit-fem")
    report = run_json("paper", *quick, "--snapshots", "kept.zarr", "-o", "study")
    written = sorted(Path("study").glob("[!.]*"))
    return {
        "paper": keys(report),
        "files": {path.name: "written" for path in written},
        "--snapshots": {"snapshots in the store": len(cr.open_store("kept.zarr").snapshots)},
    }


def _write_inputs():
    snapshots = samples.bumps()
    cells = samples.line_mesh().cells["line"]
    np.savez("bumps.npz", snapshots=snapshots, points=samples.X[:, None], cells=cells)
    Path("sensors.csv").write_text("name,index\nleft,2\nmiddle,6\nright,9\n")
    Path("log.csv").write_text(LOG.format(*snapshots[0, samples.INDICES]))
