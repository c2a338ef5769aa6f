"""Decide what a run must solve: make its store, or check and extend the one that is there."""

import os
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cvxrecover._checks import Array, finite_matrix
from cvxrecover.errors import InputError, SolverError, warn
from cvxrecover.io.store.reader import DONE, FAILED, PENDING, Store, is_store, open_store
from cvxrecover.io.store.writer import StoreWriter, create_store
from cvxrecover.sensors.functionals import Sensors, as_sensors
from cvxrecover_fem.base import BaseProblem, ignoring
from cvxrecover_fem.ranks import Ranks
from cvxrecover_fem.sampling import sample_from

DEFAULT_COUNT = 1000
_CHUNK_ROWS, _CHUNK_VALUES = 16, 2**21


@dataclass(frozen=True)
class Request:
    """What the user asked for. `count` None means all of the table or store, or the default."""

    path: Path
    label: str
    count: int | None
    sampling: str
    seed: int
    table: Any
    sensors: Any
    retry: bool


def check_target(path: Path) -> None:
    """Refuse a place where no store can go, before any work is done."""
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist; create it first")
    if path.exists() and not is_store(path) and (path.is_file() or any(path.iterdir())):
        raise InputError(f"{path}: exists and is not a snapshot store; choose another name")


def plan(
    request: Request, problem: BaseProblem, group: Ranks, groups: int, held: ExitStack
) -> tuple[Array, Array] | None:
    """Ready the store. The first rank gets all its parameters and the samples to solve.

    All ranks of the problem call this. The store stays locked until `held` closes.
    """
    path, store, table = request.path, None, None
    with group.together():
        if group.rank == 0:
            table = _table(request, problem)
            if is_store(path):
                _lock(path, held)
                store = open_store(path)
                _compare_settings(store, _settings(request, problem))
            added = _added_rows(request, problem, store, table)
    sensors = _sensors(request.sensors, problem, group)
    contents = {"layout": problem.layout, "product": problem.product, "sensors": sensors}

    if group.from_first(store is not None):
        _compare_problem(store, problem, contents, group, request.sensors is not None)
    else:
        if group.from_first(sensors is not None):
            contents["representers"] = problem.representers(sensors)
        if problem.affine:
            contents["system"] = problem.system()
    if group.rank:
        return None
    if store is None:
        rows = _chunk_rows(len(added), contents["layout"].size, groups)
        create_store(path, added, _settings(request, problem), contents, rows)
        _lock(path, held)
    elif len(added):
        StoreWriter(path).extend(added)
    store = open_store(path)
    wanted = (PENDING, FAILED) if request.retry else (PENDING,)
    return store.planned, np.flatnonzero(np.isin(store._status, wanted))


def _settings(request: Request, problem: BaseProblem) -> dict[str, Any]:
    drawn = request.table is None
    return {
        "problem": request.label,
        "backend": problem.backend,
        "sampling": request.sampling if drawn else "table",
        "seed": int(request.seed) if drawn else None,
        "names": list(problem.names),
        "bounds": problem.bounds.tolist(),
    }


def _sensors(given: Any, problem: BaseProblem, group: Ranks) -> Any:
    if given is None:
        return problem.sensors
    layout, zeros, sensors = problem.layout, problem._zeros, None
    with group.together():
        if group.rank == 0:
            if isinstance(given, str | os.PathLike):
                from cvxrecover.io.sensor_table import read_sensors

                given = read_sensors(given, layout)
            sensors = ignoring(as_sensors(given, layout.size), zeros)
    return sensors


def _table(request: Request, problem: BaseProblem) -> Array | None:
    table, name = request.table, "parameters"
    if table is None:
        return None
    if isinstance(table, str | os.PathLike):
        from cvxrecover.io.readings import read_readings

        table, name = read_readings(table, columns=problem.names, missing=()).values, str(table)
    table = finite_matrix(table, name)
    if table.shape[1] != len(problem.names):
        raise InputError(
            f"{name}: has {table.shape[1]} columns, but the problem's parameters are "
            f"{', '.join(problem.names)}; give one row per sample"
        )
    if request.count is not None and request.count > len(table):
        raise InputError(f"{name}: has {len(table)} rows, fewer than the {request.count} asked for")
    table = table[: request.count]
    outside = np.argwhere((table < problem.bounds[0]) | (table > problem.bounds[1]))
    if len(outside):
        row, column = outside[0]
        warn(f"{name}: {problem.names[column]} = {table[row, column]:g} is outside its range")
    return table


def _added_rows(
    request: Request, problem: BaseProblem, store: Store | None, table: Array | None
) -> Array:
    stored = np.empty((0, len(problem.names))) if store is None else store.planned
    count = (request.count or len(stored) or DEFAULT_COUNT) if table is None else len(table)
    if count < len(stored):
        raise InputError(
            f"{request.path}: already has {len(stored)} samples, more than the {count} asked for; "
            f"ask for {len(stored)} or more, or choose another name"
        )
    if table is not None:
        if not np.array_equal(table[: len(stored)], stored):
            raise _refusal(request.path, "other parameters than the table's first rows")
        return table[len(stored) :]
    if count == len(stored):
        return stored[:0]
    return sample_from(len(stored), problem.bounds, count, request.sampling, request.seed)


def _refusal(path: Path, difference: str) -> InputError:
    return InputError(
        f"{path}: was made with {difference}, and is left as it is; "
        "repeat its settings to resume or extend it, or choose another name"
    )


def _compare_settings(store: Store, settings: dict[str, Any]) -> None:
    for key, what in (("names", "other parameters"), ("bounds", "other parameter ranges")):
        if store._settings[key] != settings[key]:
            raise _refusal(store.path, what)
    for key in ("backend", "sampling", "seed"):
        if store._settings[key] != settings[key]:
            raise _refusal(store.path, f"{key} {store._settings[key]}, not {settings[key]}")


def _compare_problem(
    store: Any, problem: BaseProblem, contents: Any, group: Ranks, sensors_given: bool
) -> None:
    """Judge the problem by its results, so that its file may be moved, tidied or commented."""
    trial = None
    with group.together():
        if group.rank == 0:
            mesh = contents["layout"].geometry
            if not _close(store._stored_layout.geometry.points, mesh.points):
                raise _refusal(store.path, "another mesh or element")
            if not _close(store.product, contents["product"]):
                raise _refusal(store.path, "another product or other Dirichlet conditions")
            was_linear = sensors_given and store._lacks_elements and mesh.elements is not None
            _compare_sensors(store, contents["sensors"], was_linear)
            trial = next(iter(np.flatnonzero(store._status == DONE)), None)
    y = group.from_first(None if trial is None else store.planned[trial])
    if y is None:
        # No snapshot shows whether the equation has changed, and none depends on the old one.
        system = problem.system() if problem.affine else None
        if group.rank == 0:
            StoreWriter(store.path).keep("system", system)
        return
    try:
        with group.together():
            field = problem.solve(y)
    except SolverError:
        raise _refusal(store.path, "a solver that converged where this one does not") from None
    if trial is not None and not _close(store._solved(trial), field, 1e-7):
        raise _refusal(store.path, f"another equation: sample {trial} now has another solution")


def _compare_sensors(store: Store, sensors: Sensors | None, was_linear: bool) -> None:
    """`was_linear` says that sensors given by position knew no elements when the store was made."""
    stored = store._entry("sensors")
    if _same_sensors(stored, sensors):
        return
    if not (was_linear and _same_places(stored, sensors)):
        raise _refusal(store.path, "other sensors")
    # No snapshot depends on the sensors, so the run can go on.
    warn(
        f"{store.path}: keeps the sensors it was made with. They lie at the places given, but "
        "read other values, as they do not use the elements' own basis; give the sensors to the "
        "fit too, with --sensors or cr.sensors_at(store.layout, ...)"
    )


def _same_places(one: Sensors | None, other: Sensors | None) -> bool:
    if one is None or other is None or one.positions is None or other.positions is None:
        return False
    return one.names == other.names and _close(one.positions, other.positions)


def _same_sensors(one: Any, other: Any) -> bool:
    if one is None or other is None:
        return one is other
    return one.names == other.names and _close(one.matrix, other.matrix)


def _close(one: Any, other: Any, tolerance: float = 1e-10) -> bool:
    return one.shape == other.shape and abs(one - other).max() <= tolerance * abs(one).max()


def _chunk_rows(count: int, size: int, groups: int) -> int:
    """Chunks of a few megabytes, and about as many for each group of ranks."""
    most = int(np.clip(_CHUNK_VALUES // size, 1, _CHUNK_ROWS))
    if groups == 1:
        return most
    rounds = -(-count // (groups * most))
    return -(-count // (groups * rounds))


def _lock(path: Path, held: ExitStack) -> None:
    """Keep a second run out. The lock goes with the process, however that ends."""
    with suppress(ImportError, OSError):  # Windows and some cluster file systems have no such lock
        import fcntl

        folder = os.open(path, os.O_RDONLY)
        held.callback(os.close, folder)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{path}: another run is writing to it; wait for that one") from None
