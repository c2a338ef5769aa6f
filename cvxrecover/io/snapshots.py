"""Snapshots from a file of any format, as rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cvxrecover._checks import Array, one_of
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.layout import Field, Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.contents import Contents, Hints, Rows, Variable, spans
from cvxrecover.io.files import PathLike, path_text, reading, require_memory
from cvxrecover.io.meshes import read_mesh
from cvxrecover.io.registry import open_contents
from cvxrecover.sensors.functionals import Sensors

LOADED_BYTES = 2**28  # larger snapshots stay in their file


@dataclass(frozen=True, eq=False)
class Snapshots:
    """`values` (J, n), what they are, and what else the file held.

    Above 256 MiB `values` stays in the file: slice its rows, or load it with `np.asarray`.
    """

    values: Any
    layout: Layout
    times: Array | None = None
    product: Any = None
    sensors: Sensors | None = None
    parameters: Array | None = None


def read_snapshots(
    path: PathLike,
    field: str | Sequence[str] | None = None,
    *,
    mesh: PathLike | Mesh | Grid | None = None,
    snapshots_in: str | None = None,
    components: str | None = None,
    gaps: str = "keep",
    like: Layout | None = None,
) -> Snapshots:
    """Read a file, a folder or a glob. `field` names one variable or several, "u,p" or a list.

    `mesh` supplies the geometry. For a bare array, `snapshots_in` ("rows" or "columns") and
    `components` ("blocks" or "interleaved") settle what its shape leaves open. On a mesh or grid,
    sites that never have a value and steps that have none are left out. Other gaps stay NaN,
    unless `gaps` is "drop-sites" or "drop-steps". `like`, a model's layout, reads the same
    fields on the same sites as that model was trained on.
    """
    path = path_text(path)
    one_of(gaps, "treatment of gaps", ("keep", "drop-sites", "drop-steps"))
    if snapshots_in is not None:
        one_of(snapshots_in, "place of the snapshots", ("rows", "columns"))
    if components is not None:
        one_of(components, "order of components", ("blocks", "interleaved"))
    geometry = mesh if mesh is None or isinstance(mesh, Mesh | Grid) else read_mesh(mesh)
    with reading(path):
        if is_snapshot_store(path):
            return _from_store(path, field, geometry, like)
        contents = open_contents(path)
        hints = Hints(geometry, snapshots_in, components)
        if like is not None:
            trained = like.origin.get("field", [f.name for f in like.fields])
            if field is None and all(name in contents.shapes for name in trained):
                field = trained
            elif field and sorted(_listed(field, contents.shapes)) == sorted(trained):
                field = trained  # the model's order, whichever was typed
            elif field is None and like.origin and contents.format not in ("NumPy", "table"):
                warn(f"{path}: does not hold {', '.join(trained)}, which the model was trained on")
            hints = Hints(
                geometry or (None if contents.geometry else like.geometry),
                snapshots_in,
                components or like.origin.get("components") or "interleaved",
                like.size,
                like.origin.get("snapshots_in"),
            )
        names = _chosen(contents, field)
        variables = [contents.open(name, hints) for name in names]
        layout = _joined(names, variables, geometry)
        steps, times, parameters = variables[0].steps, variables[0].times, contents.parameters
        require_memory(4 * layout.size, "working on one snapshot")

        def read(start: int, stop: int) -> Array:
            with reading(path):
                parts = [variable.read(start, stop) for variable in variables]
            return parts[0] if len(parts) == 1 else np.hstack(parts)

        values: Any = Rows(read, (steps, layout.size))
        # Of a large file only the first row is read now, to refuse at once what cannot be read.
        start = values[: steps if 8 * steps * layout.size <= LOADED_BYTES else 1]
        values = start if len(start) == steps else values
        kept, columns = np.arange(steps), np.ones(layout.size, bool)
        if like is not None:
            columns = _like(layout, like)
        if layout.geometry is not None or gaps != "keep":
            kept, masked = _gaps(path, values, layout, gaps, None if like is None else columns)
            if like is None:
                layout, columns = masked, masked.present
        parameters = parameters if parameters is not None and len(parameters) == steps else None
        return Snapshots(
            _part(values, kept, columns),
            like or layout,
            None if times is None else times[kept],
            parameters=None if parameters is None else parameters[kept],
        )


def is_snapshot_store(path: PathLike) -> bool:
    if not Path(path).is_dir():
        return False
    from cvxrecover.io.store.reader import is_store

    return is_store(path)


def _from_store(
    path: PathLike, field: Any, geometry: Mesh | Grid | None, like: Layout | None
) -> Snapshots:
    from cvxrecover.io.store.reader import open_store

    store = open_store(path)
    values: Any = store.snapshots
    layout = Layout.of(geometry or store.layout, values.shape[1])
    names = [f.name for f in layout.fields]
    if field is not None and _listed(field, names) != names:
        raise InputError(f"a store is read whole, as {','.join(names)}; leave out --field")
    if like is not None:
        _like(layout, like)
    if 8 * values.shape[0] * values.shape[1] <= LOADED_BYTES:
        values = np.asarray(values)
    return Snapshots(values, layout, None, store.product, store.sensors, store.parameters)


def _listed(field: str | Sequence[str], known: Any) -> list[str]:
    given = [field] if isinstance(field, str) else field
    parts = [[name] if name in known else name.split(",") for name in given]
    return [name if name in known else name.strip() for part in parts for name in part]


def _chosen(contents: Contents, field: str | Sequence[str] | None) -> list[str]:
    listing = ", ".join(f"{name} [{shape}]" for name, shape in contents.shapes.items() if shape)
    if not field:
        if len(contents.likely) == 1:
            return list(contents.likely)
        if not contents.likely:
            raise InputError(f"holds no field to read{listing and f', only {listing}'}")
        raise InputError(
            f"holds several fields; choose with --field (field= in Python) from {listing}"
        )
    names = []
    for name in _listed(field, contents.shapes):
        bare = name.removeprefix("point:").removeprefix("cell:").lstrip("/")
        found = [known for known in (name, bare) if known in contents.shapes][:1] or [
            known
            for known in contents.shapes
            if bare.casefold() in (known.casefold(), known.rpartition("/")[2].casefold())
            or known.rstrip("*/_") == bare
        ]
        if len(found) != 1:
            raise InputError(f"has no field {name!r}; choose from {listing}")
        if found[0] in names:
            raise InputError(f"the field {name!r} is asked for twice")
        if f"cell:{name}" in contents.shapes:
            warn(f"{name} is read at the points; its cell data is the field cell:{name}")
        names += found
    return names


def _joined(names: list[str], variables: list[Variable], geometry: Mesh | Grid | None) -> Layout:
    first = variables[0]
    for name, variable in zip(names, variables, strict=True):
        if variable.steps != first.steps or not np.array_equal(variable.times, first.times):  # type: ignore[arg-type]
            raise InputError(
                f"{name} ({variable.steps} steps) and {names[0]} ({first.steps} steps) are not "
                "given at the same times, so they cannot be read together"
            )
        if not _same_sites(variable.geometry, first.geometry):
            raise InputError(f"{name} and {names[0]} lie on different meshes; read one of them")
    fields = tuple(field for variable in variables for field in variable.fields)
    for field in fields:
        if geometry is not None and geometry.count(field.location) != field.sites:
            raise InputError(f"{field.name} has {field.sites} {field.location}s, unlike {geometry}")
    if geometry is not None and first.geometry and not _same_sites(geometry, first.geometry):
        warn("the points of the mesh given differ from the file's own; check their order")
    labels = first.labels if len(variables) == 1 else ()
    return Layout(fields, geometry or first.geometry, labels, {"field": names, **first.settled})


def _same_sites(one: Mesh | Grid | None, other: Mesh | Grid | None) -> bool:
    if one is other or one is None or other is None:
        return one is other
    a, b = one.sites(), other.sites()
    slack = 1e-5 * np.ptp(a, axis=0).max() + 2e-7 * np.abs(a).max()
    return a.shape == b.shape and bool(np.abs(a - b).max() <= slack)


def _like(found: Layout, like: Layout) -> Array:
    """Which of the file's values are the model's."""
    if found.size not in (like.size, len(like.present)):
        raise InputError(
            f"a snapshot has {found.size} values, but the model's have {like.size} "
            f"({', '.join(field.name for field in like.fields)}); give the same fields on the "
            "same mesh, with --field or --snapshots-in if need be"
        )
    if found.labels and like.labels and found.labels != like.labels:
        raise InputError("its columns are not the training table's; give them in the same order")
    one, other = found.geometry, like.geometry
    if one is not None and other is not None and not _same_sites(one, other):
        a, b = one.sites(), other.sites()
        if a.shape == b.shape and np.allclose(np.sort(a, axis=0), np.sort(b, axis=0)):
            raise InputError("has the model's points in another order; write it on the same mesh")
        warn("these snapshots do not lie at the points that the model was trained on")
    return np.ones(found.size, bool) if found.size == like.size else like.present


def _gaps(
    path: PathLike, values: Any, layout: Layout, gaps: str, columns: Array | None
) -> tuple[Array, Layout]:
    """The steps to keep, and the layout with its masks. `columns` fixes the values that count."""
    steps = len(values)
    missing, lacking = np.zeros(layout.size, int), np.zeros(steps, int)
    empty = np.zeros(steps, bool)
    for start, stop in spans(steps, layout.size):
        absent = np.isnan(values[start:stop])
        if absent.any():
            blank = [absent[:, part].all(1) for part in layout.slices.values()]
            empty[start:stop] = np.any(blank, axis=0)
            missing += absent[~empty[start:stop]].sum(0)
            lacking[start:stop] = (absent if columns is None else absent[:, columns]).sum(1)
    usable = steps - empty.sum()
    if not usable:
        raise InputError("no step has values for every field read")
    if empty.any():
        listed = ", ".join(map(str, np.flatnonzero(empty)[:10]))
        warn(f"{path}: {empty.sum()} of {steps} steps have no values and are left out: {listed}")
    fields: list[Field] = []
    for field, counts in zip(layout.fields, layout.split(missing).values(), strict=True):
        mask = counts.any(1) if gaps == "drop-sites" else (counts == usable).all(1)
        if mask.all():
            raise InputError(f"every site of {field.name} has a gap; try --gaps drop-steps")
        fields.append(replace(field, sites=int((~mask).sum()), mask=mask) if mask.any() else field)
    masked = replace(layout, fields=tuple(fields))
    if layout.labels:
        masked = replace(masked, labels=tuple(np.array(layout.labels)[masked.present].tolist()))
    if columns is None and gaps == "drop-sites":
        return np.flatnonzero(~empty), masked
    holed = ~empty & (lacking > (layout.size - masked.size if columns is None else 0))
    if gaps != "drop-steps":
        if holed.any():
            warn(
                f"{path}: {holed.sum()} steps lack values that others have, first step "
                f"{holed.argmax()}; they stay NaN unless you pass --gaps drop-sites or drop-steps"
            )
        return np.flatnonzero(~empty), masked
    if (empty | holed).all():
        raise InputError("every step has a gap; try --gaps drop-sites")
    return np.flatnonzero(~empty & ~holed), masked


def _part(values: Any, rows: Array, columns: Array) -> Any:
    if len(rows) == len(values) and columns.all():
        return values
    if isinstance(values, np.ndarray):
        return values[np.ix_(rows, columns)]
    return Rows(lambda a, b: values[rows[a:b], columns], (len(rows), int(columns.sum())))
