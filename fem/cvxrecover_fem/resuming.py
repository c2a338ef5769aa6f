"""Check that a run belongs to the store that it is to resume or extend.

A problem is judged by its results, so that its file may be moved, tidied or commented.
"""

from pathlib import Path
from typing import Any

from scipy import sparse

from cvxrecover._checks import Array
from cvxrecover._mpi import Communicator
from cvxrecover.errors import InputError, SolverError, warn
from cvxrecover.io.store.resuming import ResumedStore
from cvxrecover.io.store.writer import StoreWriter
from cvxrecover.sensors.functionals import Sensors
from cvxrecover_fem.base import BaseProblem, mesh_of
from cvxrecover_fem.request import Request

# Relative to the largest entry. Assembled values differ by rounding on another number of ranks,
# and solutions by the solver's error too.
_ASSEMBLY_TOLERANCE = 1e-10
_SOLUTION_TOLERANCE = 1e-7


def made_with(difference: str, path: Path) -> InputError:
    """The error for a store that was made in another way than this run asks for."""
    return InputError(
        f"was made with {difference}, and is left as it is; "
        "repeat its settings to resume or extend it, or choose another name",
        path=path,
        code="output",
    )


def check_settings(store: ResumedStore, settings: dict[str, Any]) -> None:
    """Refuse `Request.settings` that differ from the store's. The problem's label may differ."""
    stored = store.settings
    if stored["names"] != settings["names"]:
        raise made_with("other parameters", store.path)
    if stored["bounds"] != settings["bounds"]:
        raise made_with("other parameter ranges", store.path)
    for key in ("backend", "sampling", "seed"):
        if stored[key] != settings[key]:
            raise made_with(f"{key} {stored[key]}, not {settings[key]}", store.path)


def check_problem(
    store: ResumedStore | None,
    request: Request,
    problem: BaseProblem,
    sensors: Sensors | None,
    group: Communicator,
) -> None:
    """Refuse another mesh, product, sensors or equation than the store's.

    All ranks of `group` must call this. Only the first has the `store` and the `sensors`.
    """
    # All ranks take part in assembling these.
    layout = problem.layout
    product = problem.product
    with group.together():
        if store is not None:
            mesh = mesh_of(layout)
            stored_mesh = mesh_of(store.stored_layout)
            if not _close(stored_mesh.points, mesh.points):
                raise made_with("another mesh or element", store.path)
            if not _close(store.product, product):
                raise made_with("another product or other Dirichlet conditions", store.path)
            lacks_elements = stored_mesh.elements is None and mesh.elements is not None
            may_be_linear = lacks_elements and request.sensors is not None
            _check_sensors(store, sensors, may_be_linear)
    _check_equation(store, request.path, problem, group)


def _check_equation(
    store: ResumedStore | None, path: Path, problem: BaseProblem, group: Communicator
) -> None:
    """Solve the first finished sample again, and compare. Only the first rank has the `store`."""
    sample = None
    y = None
    if store is not None:
        sample = store.first_finished_sample
        y = None if sample is None else store.planned[sample]
    y = group.from_first(y)

    if y is None:
        # No snapshot shows whether the equation has changed, and none depends on the old one.
        # So the store takes the system of this run.
        system = problem.system() if problem.affine else None
        if group.rank == 0:
            StoreWriter(path).keep("system", system)
        return

    try:
        with group.together():
            field = problem.solve(y)
    except SolverError:
        raise made_with("a solver that converged where this one does not", path) from None
    if store is None or sample is None:
        return
    if not _close(store.snapshot_of(sample), field, _SOLUTION_TOLERANCE):
        raise made_with(f"another equation: sample {sample} now has another solution", path)


def _check_sensors(store: ResumedStore, sensors: Sensors | None, may_be_linear: bool) -> None:
    """Refuse other sensors than the store's.

    `may_be_linear` says that the store was made before layouts held their elements. Sensors given
    by position then interpolated linearly, so the same file now gives another matrix.
    """
    stored = store.stored_sensors
    if _same_sensors(stored, sensors):
        return
    if not (may_be_linear and _same_places(stored, sensors)):
        raise made_with("other sensors", store.path)
    # No snapshot depends on the sensors, so the run can go on.
    warn(
        f"{store.path}: keeps the sensors it was made with. They lie at the places given, but "
        "read other values, as they do not use the elements' own basis; give the sensors to the "
        "fit too, with --sensors or cr.sensors_at(store.layout, ...)"
    )


def _same_sensors(one: Sensors | None, other: Sensors | None) -> bool:
    if one is None or other is None:
        return one is other
    return one.names == other.names and _close(one.matrix, other.matrix)


def _same_places(one: Sensors | None, other: Sensors | None) -> bool:
    if one is None or other is None or one.positions is None or other.positions is None:
        return False
    return one.names == other.names and _close(one.positions, other.positions)


def _close(
    stored: Array | sparse.csr_array,
    new: Array | sparse.csr_array,
    tolerance: float = _ASSEMBLY_TOLERANCE,
) -> bool:
    if stored.shape != new.shape:
        return False
    return abs(stored - new).max() <= tolerance * abs(stored).max()
