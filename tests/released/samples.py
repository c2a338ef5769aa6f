"""Small problems and files, and a way to run commands on them."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np

import cvxrecover as cr
from cvxrecover.cli import main

SIZE = 12
X = np.linspace(0, 1, SIZE)
INDICES = [2, 6, 9]
ROD_SIZE = 7
ROD_INDICES = [1, 3, 5]

SQUARE_MSH = """\
$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
4
1 0 0 0
2 1 0 0
3 1 1 0
4 0 1 0
$EndNodes
$Elements
3
1 1 2 2 1 1 2
2 2 2 1 1 1 2 3
3 2 2 1 1 1 3 4
$EndElements
"""


def bumps(count=48, seed=0):
    """Independent snapshots (count, SIZE) of a bump of random place, width and height."""
    place, width, height = np.random.default_rng(seed).uniform(size=(3, count, 1))
    return (1 + height) * np.exp(-(((X - 0.2 - 0.6 * place) / (0.2 + 0.1 * width)) ** 2))


def line_mesh():
    starts = np.arange(SIZE - 1)
    return cr.Mesh(X, {"line": np.column_stack([starts, starts + 1])})


def rod(coefficients=None, rhs=None, **more):
    """A heated rod of two materials, whose conductivities are by default 2 + y."""
    cells = ROD_SIZE + 1
    slope = np.eye(cells, ROD_SIZE) - np.eye(cells, ROD_SIZE, k=-1)
    halves = np.repeat(np.eye(2), cells // 2, axis=1)
    operators = [cells * slope.T @ np.diag(half) @ slope for half in halves]
    if coefficients is None:
        coefficients = [[2, 1, 0], [2, 0, 1]]
    if rhs is None:
        rhs = np.ones(ROD_SIZE)
    return cr.ParametricSystem(operators, rhs, coefficients, [[-1, -1], [1, 1]], **more)


def black_box():
    system = rod()
    return SimpleNamespace(solve=system.solve, bounds=system.bounds)


def write_map_series(path):
    """A NetCDF file of two fields with units, on a grid of which two sites are land."""
    import xarray as xr

    values = bumps().reshape(-1, 3, 4)
    values[:, 0, :2] = np.nan
    axes = ("time", "lat", "lon")
    variables = {
        "sst": (axes, 280 + values, {"units": "K"}),
        "pressure": (axes, 1000 * values**2, {"units": "Pa"}),
        "lat_bounds": (("lat", "side"), [[5.0, 14.0], [14.0, 26.0], [26.0, 35.0]]),
    }
    coordinates = {
        "time": np.arange(len(values), dtype=float),
        "lat": ("lat", [10.0, 20.0, 30.0], {"units": "degrees_north", "bounds": "lat_bounds"}),
        "lon": ("lon", [0.0, 5.0, 10.0, 15.0], {"units": "degrees_east"}),
    }
    xr.Dataset(variables, coordinates).to_netcdf(path)


def run(*arguments, stdin=""):
    """The standard output of a command that must succeed. Its pictures are left empty."""
    output = io.StringIO()
    messages = io.StringIO()
    with (
        redirect_stdout(output),
        redirect_stderr(messages),
        mock.patch("sys.stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(stdin.encode())))),
        # Rendering takes most of the time of `place` and `paper`.
        mock.patch("matplotlib.figure.Figure.savefig", _touch),
    ):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            assert not stop.code, f"{arguments}: {messages.getvalue()}"
    return output.getvalue()


def run_json(*arguments):
    return json.loads(run(*arguments, "--json"))


def _touch(figure, target, **options):
    if not hasattr(target, "write"):
        Path(target).touch()
