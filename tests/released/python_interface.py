"""Describe the public names, their signatures, and the members of what they return."""

import inspect
from collections.abc import Mapping
from numbers import Real
from pathlib import Path

import numpy as np
from scipy import sparse

import cvxrecover as cr
import cvxrecover_fem as cf

from . import samples
from .hidden_options import PROBES

NEED_DOLFINX = ("Average", "Gaussian", "Parameter", "Point", "Problem", "read_gmsh")
REGRESSORS = (
    "KernelCorrected",
    "MeanSquareAffine",
    "MinimumNorm",
    "OneSpace",
    "PiecewiseAffine",
    "WorstCaseAffine",
)
# Special methods that a user's program relies on.
PROTOCOLS = ("__len__", "__getitem__", "__array__", "_repr_html_")
# No user can call these, since their arguments are of inner types.
INNER = ("Recovery", "Solution.of")


def names():
    found = {f"cr.{name}": _describe(cr, name) for name in cr.__all__}
    for name in cf.__all__:
        needs_dolfinx = name in NEED_DOLFINX or name == "TaggedMesh"
        found[f"cf.{name}"] = "needs DOLFINx" if needs_dolfinx else _describe(cf, name)
    return found


def exceptions():
    """For each exception and warning, the classes that catch it."""
    found = {}
    for name in cr.__all__:
        value = getattr(cr, name)
        if inspect.isclass(value) and issubclass(value, BaseException):
            found[name] = {base.__name__: "catches it" for base in value.__mro__[1:-1]}
    return found


def members():
    objects = _fitted_objects() | _solver_objects() | _file_objects()
    return {label: _members(label, value) for label, value in objects.items()}


def dolfinx():
    from mpi4py import MPI  # it loads the MPI library that DOLFINx needs

    # isort: split
    import ufl
    from dolfinx import fem, mesh

    domain = mesh.create_unit_interval(MPI.COMM_SELF, 4)
    space = fem.functionspace(domain, ("Lagrange", 1))
    parameter = cf.Parameter(domain, "k", 1, 2)
    point = cf.Point([0.5])
    u = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    equation = parameter * u * v * ufl.dx == v * ufl.dx
    Path("square.msh").write_text(samples.SQUARE_MSH)
    objects = {
        "Average": cf.Average(ufl.dx),
        "Gaussian": cf.Gaussian([0.5], 0.1),
        "Parameter": parameter,
        "Point": point,
        "Problem": cf.Problem(space, [parameter], equation, product="l2", sensors={"a": point}),
        "TaggedMesh": cf.read_gmsh("square.msh", MPI.COMM_SELF),
        "checkerboard in DOLFINx": cf.checkerboard(2, 4, "dolfinx"),
    }
    found = {f"cf.{name}": _describe(cf, name) for name in NEED_DOLFINX}
    found["Parameter is a Constant"] = isinstance(parameter, fem.Constant)
    return found | {label: _members(label, value) for label, value in objects.items()}


def _fitted_objects():
    snapshots = samples.bumps()
    readings = snapshots[:, samples.INDICES]
    mesh = samples.line_mesh()
    sensors = cr.sensors_at(mesh, samples.X[samples.INDICES], noise=[0.01] * 3)
    recovery = cr.fit(snapshots, sensors, method="worst-case", layout=mesh)
    on_rod = cr.fit(samples.rod(), samples.ROD_INDICES, method="mean-square")
    objects = {
        "Audit": on_rod.audit(samples.black_box(), budget=40),
        "Bounds": recovery.predict(readings, return_bounds=True)[1],
        "Certificate": recovery.certificate,
        "Diagnosis": recovery.check(readings),
        "Evaluation": recovery.evaluate(snapshots),
        "Mesh": mesh,
        "ParametricSystem": samples.rod(),
        "Recovery": recovery,
        "Sensitivity": recovery.sensitivity,
        "SensorStudy": cr.study_sensors(snapshots, 3, target=10.0),
        "Sensors": sensors,
    }
    for name in REGRESSORS:
        objects[name] = getattr(cr, name)(samples.INDICES).fit(readings, snapshots)
    return objects


def _solver_objects():
    snapshots = samples.bumps()
    readings = snapshots[:, samples.INDICES]
    solution = cr.solve_minimax(readings, snapshots, "newton")
    return {
        "ConeProgram": cr.cone_program(readings, snapshots),
        "Progress": solution.history[-1],
        "Solution": solution,
    }


def _file_objects():
    samples.write_map_series("maps.nc")
    data = cr.read_snapshots("maps.nc", "sst")
    Path("log.csv").write_text("time,a,b\n0,1.5,2.5\n1,1.6,2.4\n")
    board = cf.checkerboard(2, 4, "scikit-fem")
    cf.make_snapshots(board, "board.zarr", 3, sensors=board.random_sensors(2))
    store = cr.open_store("board.zarr")
    return {
        "Axis": data.layout.geometry.axes[0],
        "Field": data.layout.fields[0],
        "Grid": data.layout.geometry,
        "Layout": data.layout,
        "Readings": cr.read_readings("log.csv"),
        "Snapshots": data,
        "Snapshots of a store": cr.read_snapshots("board.zarr"),
        "Store": store,
        "Store.snapshots": store.snapshots,
        "checkerboard in scikit-fem": board,
    }


def _members(label, value):
    """The members of an object, without those that it inherits from other libraries."""
    inherited = set()
    own = set()
    for base in type(value).__mro__:
        is_ours = base.__module__.startswith("cvxrecover")
        (own if is_ours else inherited).update(vars(base))
    foreign = inherited - own - {"get_params", "set_params"}

    found = {}
    for name in dir(value):
        if name in foreign or f"{label}.{name}" in INNER:
            continue
        if name in PROTOCOLS:
            found[name] = "special method"
        elif not name.startswith("_") and not name.endswith("_request"):  # scikit-learn's routing
            found[name] = _member(f"{label}.{name}", value, name)
    return found


def _member(label, owner, name):
    try:
        member = getattr(owner, name)
    except cr.InputError:  # it exists, but does not apply to this object
        return "refused"
    return _signature(label, member) if inspect.isroutine(member) else _kind(member)


def _describe(package, name):
    value = getattr(package, name)
    if inspect.isclass(value) and (issubclass(value, BaseException) or name in INNER):
        return "class"
    return _signature(name, value) if callable(value) else _kind(value)


def _signature(label, function):
    """The parameters as Python source. A default that is no literal is written as `...`."""
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD and label in PROBES:
            continue  # its options are recorded one by one, so they may become explicit
        default = parameter.default
        if default is not parameter.empty and not _is_literal(default):
            default = ...
        parameters.append(parameter.replace(annotation=parameter.empty, default=default))
    return str(inspect.Signature(parameters)).replace("=Ellipsis", "=...")


def _is_literal(value):
    if isinstance(value, tuple):
        return all(_is_literal(item) for item in value)
    return value is None or isinstance(value, int | float | str)


def _kind(value):
    if value is None:
        return None
    kinds = {
        "boolean": bool | np.bool_,
        "number": Real,
        "text": str,
        "array": np.ndarray,
        "sparse array": sparse.sparray,
        "tuple": tuple,
        "list": list,
        "mapping": Mapping,
    }
    return next((kind for kind, types in kinds.items() if isinstance(value, types)), "object")
