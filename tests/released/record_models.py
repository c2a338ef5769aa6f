"""Save models and a store with the importable release, beside a record of what each one gives.

Format 1 has every record tag, and every field with another value than its default. Format 2 has
some of the same cases, and what it has added. Files that exist are left alone.
"""

import json
import shutil
import warnings
from contextlib import chdir, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np

import cvxrecover as cr
import cvxrecover_fem as cf
from cvxrecover.estimators.archive import FORMAT_VERSION

from . import samples
from .observations import FUNCTIONS, load_of_rod, observe

FIXTURES = Path(__file__).parents[1] / "fixtures"
STORE = FIXTURES / "store_v1_formulas.zip"
ALSO_IN_FORMAT_2 = (
    *("one-space", "auto-noise", "kernel-holdout", "piecewise-worst-case", "black-box"),
    *("groups-close", "block-validated", "grid-masked-fields"),
)


@dataclass
class Case:
    """The arguments of one fit, and two states that it has not seen.

    With `iterative`, training again gives the same map only within a solver's tolerance.
    With `validated`, the file also holds the cross-validated errors, as those of the command do.
    `functions` names what `cr.load` is given again.
    `rank_limit` cuts the basis, as otherwise only data too large for a fixture would.
    """

    source: Any
    sensors: Any
    unseen: np.ndarray
    options: dict[str, Any] = field(default_factory=dict)
    iterative: bool = False
    validated: bool = False
    functions: tuple[str, ...] = ()
    rank_limit: int | None = None


def on_bumps(method, count=48, iterative=False, validated=False, **options):
    unseen = samples.bumps(2, seed=1)
    options["method"] = method
    return Case(samples.bumps(count), samples.INDICES, unseen, options, iterative, validated)


def on_problem(problem, sensors=samples.ROD_INDICES, functions=(), **options):
    low, high = problem.bounds
    unseen = np.array([problem.solve(low + fraction * (high - low)) for fraction in (0.3, 0.8)])
    return Case(problem, sensors, unseen, options, iterative=True, functions=functions)


def on_file(path, fields=None, scales=None, product="euclidean"):
    data = cr.read_snapshots(path, fields)
    layout = data.layout.scaled(scales or {})
    options = {"method": "mean-square", "layout": layout, "product": product}
    return Case(data.values[2:], [1, 4, 8], data.values[:2], options)


def snapshot_cases():
    covariance = 0.01 * np.array([[1.0, 0.5, 0.2], [0.5, 2.0, 0.5], [0.2, 0.5, 1.0]])
    weights = np.linspace(1, 3, samples.SIZE)
    from_readings = on_bumps("mean-square", readings=samples.bumps()[:, samples.INDICES] ** 2)
    from_readings.sensors = None
    # Each group is nearly one state, so a model that forgets its groups has too low a bound.
    close_groups = on_bumps("mean-square", groups=np.arange(96) // 4)
    close_groups.source = np.repeat(samples.bumps(24), 4, axis=0) + 0.01 * samples.bumps(96, 2)
    return {
        "mean-square": on_bumps("mean-square"),
        "mean-square-ridge": on_bumps("mean-square", ridge=0.3, product=weights, seed=5),
        "mean-square-power": on_bumps("mean-square", power=6.0, iterative=True),
        "one-space": on_bumps("one-space", validated=True),
        "one-space-linear": on_bumps("one-space", dimension=1, centred=False, basis="greedy"),
        "minimum-norm": on_bumps("minimum-norm", product=weights),
        "readings-only": from_readings,
        "holdout": on_bumps("mean-square", 72, holdout=24, noise=0.02),
        "groups": on_bumps("mean-square", 80, groups=np.arange(80) // 2),
        "groups-close": close_groups,
        "block": on_bumps("mean-square", 80, split="block"),
        "block-validated": on_bumps("mean-square", 80, split="block", validated=True),
        "rank": on_bumps("mean-square", rank=1),
        "noise-covariance": on_bumps(
            "worst-case", noise=covariance, noise_radius=4.0, iterative=True
        ),
        "noise-ball": on_bumps("worst-case", noise_ball=0.3, iterative=True),
        "model-error": on_bumps("worst-case", model_error=0.5, iterative=True, validated=True),
        # Its errors are held out, since each fit of a cross-validation would need CVXPY.
        "max-gain": on_bumps("worst-case", 64, max_gain=0.8, holdout=20, iterative=True),
        # It stops at its limit, so it has a caveat.
        "solver-limits": on_bumps(
            "worst-case", solver="newton", tol=1e-9, max_iter=3, time_limit=600.0, iterative=True
        ),
        "piecewise-worst-case": on_bumps(
            "piecewise", 100, regions=2, local="worst-case", holdout=20, iterative=True
        ),
        "kernel-holdout": on_bumps("kernel", 68, holdout=20),
        "auto-noise": on_bumps("auto", noise="2%", iterative=True),
    }


def problem_cases():
    lifted = samples.rod(
        rhs=np.eye(samples.ROD_SIZE)[[2, 4]],
        rhs_coefficients=[[1, 0.5, 0], [1, 0, 0]],
        offset=np.linspace(0, 1, samples.ROD_SIZE),
    )
    curved = samples.rod(FUNCTIONS["coefficients"], load_of_rod)
    formulas = problem_with_formulas(None, every_operation=False).system()
    inversion = {"method": "inversion", "noise": 1e-4, "holdout": 20}
    return {
        "searched-affine": on_problem(lifted, [1, 5]),
        "searched-formulas": on_problem(formulas, [1, 3], max_iter=2),
        "searched-functions-lost": on_problem(samples.rod(np.exp), [1, 5]),
        "inversion-formulas": on_problem(formulas, [1, 2, 3], **inversion),
        "inversion-functions": on_problem(curved, functions=tuple(FUNCTIONS), **inversion),
        "black-box": on_problem(samples.black_box(), [1, 5], budget=160),
    }


def layout_cases():
    import xarray as xr

    values = samples.bumps(50)
    samples.write_map_series("maps.nc")
    np.savez("flat.npz", snapshots=values.reshape(-1, 3, 4), x=np.arange(4.0), y=np.arange(3.0))
    header = ",".join(f"tap {number}" for number in range(samples.SIZE))
    np.savetxt("table.csv", values, delimiter=",", header=header, comments="")
    rows, columns = np.indices((3, 4))
    places = {"lat": (("j", "i"), 40 + rows + columns / 5), "lon": (("j", "i"), columns - rows / 5)}
    curved = xr.Dataset({"depth": (("time", "j", "i"), values.reshape(-1, 3, 4))}, places)
    curved.to_netcdf("curved.nc")

    # Two components on each of six points, and one value on each cell of a mixed mesh.
    points = np.array([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1]])
    cells = {"quad": [[0, 1, 4, 3]], "triangle": [[1, 2, 5], [1, 5, 4]]}
    mesh = cr.Mesh(points, cells, np.array([1, 2, 0]))
    named = cr.sensors_at(
        mesh, [[0.5, 0.5], [1.5, 0.2], [1, 1]], names=["α", "b", "c"], noise=[0.01, 0.02, 0.03]
    )
    on_points = {"method": "mean-square", "layout": mesh, "product": "h1"}
    as_vectors = {"method": "mean-square", "layout": mesh, "product": "l2"}
    return {
        "grid-masked-fields": on_file("maps.nc", "sst,pressure", {"pressure": 500.0}, "l2"),
        "grid-flat": on_file("flat.npz", product="h1"),
        "grid-curved": on_file("curved.nc"),
        "table-labels": on_file("table.csv"),
        "mesh-named-sensors": Case(values[2:, ::2], named, values[:2, ::2], on_points),
        "mesh-vectors": Case(values[2:], [1, 4, 8], values[:2], as_vectors),
        "mesh-cells": Case(values[2:, 3::3], [0, 2], values[:2, 3::3], as_vectors),
    }


def cases_new_in_format_2():
    quadratic = problem_with_formulas(None, every_operation=False, degree=2)
    solved = np.array([quadratic.solve(y) for y in cf.sample(quadratic.bounds, 42)])
    sensors = cr.sensors_at(quadratic.layout, [[0.3], [0.6], [0.9]])
    on_elements = {"method": "mean-square", "layout": quadratic.layout, "units": "K"}
    named = samples.rod(names=("left", "right"))
    return {
        "quadratic-elements": Case(solved[2:], sensors, solved[:2], on_elements),
        "named-parameters": on_problem(named, method="inversion", noise=1e-4, holdout=20),
        "cut-basis": replace(on_bumps("mean-square", 120, validated=True), rank_limit=6),
    }


def problem_with_formulas(comm, every_operation=True, degree=1):
    """A rod in DOLFINx. Its coefficients use every operation that a file can hold, or only a few,
    which is quicker.
    """
    from mpi4py import MPI  # it loads the MPI library that DOLFINx needs

    # isort: split
    import ufl
    from dolfinx import fem, mesh

    domain = mesh.create_unit_interval(comm or MPI.COMM_SELF, 4)
    space = fem.functionspace(domain, ("Lagrange", degree))
    p = cf.Parameter(domain, "p", 0.1, 0.9)
    q = cf.Parameter(domain, "q", 1, 2)
    stiffness = ufl.exp(p)
    cooling = 1
    heating = q**3
    if every_operation:
        stiffness += ufl.sqrt(q) * ufl.sin(p) + ufl.tan(p) / q + ufl.sinh(p) + ufl.asin(p)
        stiffness += ufl.erf(p) + ufl.atan(p) + ufl.max_value(p, 0.5) + abs(p - 1) / 2
        cooling = ufl.ln(q) + ufl.cos(p) + ufl.cosh(q) + ufl.tanh(q) + ufl.acos(p)
        heating += ufl.min_value(q, 1.5)
    u = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    form = stiffness * u.dx(0) * v.dx(0) * ufl.dx + cooling * u * v * ufl.dx
    wall = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    return cf.Problem(
        space,
        [p, q],
        form == heating * v * ufl.dx,
        bcs=[fem.dirichletbc(2.0, wall, space)],
        sensors={"middle": cf.Point([0.5]), "end": cf.Point([1.0])},
    )


def record_model(path, case):
    limit = patch("cvxrecover.spaces.reduction._rank_limit", return_value=case.rank_limit)
    with limit if case.rank_limit else nullcontext():
        recovery = cr.fit(case.source, case.sensors, **case.options)
    if case.validated:
        recovery.summary()
    recovery.save(path)

    if recovery.sensors is None:
        readings = case.unseen[:, samples.INDICES] ** 2
    else:
        readings = recovery.sensors.measure(case.unseen)
    loaded = cr.load(path, **{name: FUNCTIONS[name] for name in case.functions})
    expected = {
        "written_by": cr.__version__,
        "functions": case.functions,
        "iterative": case.iterative,
        "dependent_snapshots": "groups" in case.options or "split" in case.options,
        "readings": readings.tolist(),
        "snapshots": case.unseen.tolist(),
        **observe(loaded, readings, case.unseen),
    }
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in expected.items()]
    path.with_suffix(".expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record():
    warnings.simplefilter("ignore", cr.RecoveryWarning)
    with TemporaryDirectory() as folder, chdir(folder):
        cases = snapshot_cases() | problem_cases() | layout_cases()
        if FORMAT_VERSION == 2:
            cases = {name: cases[name] for name in ALSO_IN_FORMAT_2} | cases_new_in_format_2()
        models = FIXTURES / f"models_v{FORMAT_VERSION}"
        models.mkdir(exist_ok=True)
        for name, case in cases.items():
            path = models / f"{name}.npz"
            if not path.exists():
                record_model(path, case)
                print(f"Saved {path.name} with {Path(cr.__file__).parent}")
        if not STORE.exists():
            cf.make_snapshots(problem_with_formulas, "store.zarr", 5)
            shutil.make_archive(str(STORE.with_suffix("")), "zip", "store.zarr")


if __name__ == "__main__":
    record()
