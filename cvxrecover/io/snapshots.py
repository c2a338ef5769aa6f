"""Snapshots from a file of any format, as rows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from cvxrecover._blocks import column_variances
from cvxrecover._checks import Array, one_of, positive_number
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.layout import Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.contents import Contents, Hints, LazyRows, Rows, Variable, spans
from cvxrecover.io.files import VALUE_BYTES, PathLike, path_text, reading, require_memory
from cvxrecover.io.formats.base import Matrix
from cvxrecover.io.gaps import GAP_TREATMENTS, treat_gaps
from cvxrecover.io.meshes import read_mesh
from cvxrecover.io.registry import open_contents
from cvxrecover.sensors.functionals import Sensors

LOADED_BYTES = 2**28  # larger snapshots stay in their file
_WORKING_COPIES = 4  # of one snapshot, which must fit in memory together
# Two sets of sites are the same if they differ by less than the sum of these fractions.
_FRACTION_OF_EXTENT = 1e-5
_FRACTION_OF_COORDINATE = 2e-7  # allows for coordinates stored in single precision

FieldNames = str | Sequence[str]
Scales = Literal["auto"] | Mapping[str, float | Literal["auto"]]


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The snapshots of a file, what their values are, and what else the file held.

    Attributes:
        values: (J, n), one snapshot a row. Above 256 MiB they stay in the file: slice their rows,
            or load them with `np.asarray`.
        layout: The fields and the geometry to which the n values belong.
        times: (J,), if the file has them.
        product: The weights or Gram matrix of a snapshot store.
        sensors: The sensors of a snapshot store.
        parameters: One row for each snapshot, if the file has them.

    Example:
        >>> np.savez("runs.npz", u=np.ones((3, 5)), time=[0.0, 0.5, 1.0])
        >>> data = cr.read_snapshots("runs.npz")
        >>> data.values.shape, data.times.tolist()
        ((3, 5), [0.0, 0.5, 1.0])
    """

    values: Array | LazyRows
    layout: Layout
    times: Array | None = None
    product: Matrix | None = None
    sensors: Sensors | None = None
    parameters: Array | None = None


def read_snapshots(
    path: PathLike,
    field: FieldNames | None = None,
    *,
    mesh: PathLike | Mesh | Grid | None = None,
    snapshots_in: str | None = None,
    components: str | None = None,
    gaps: str = "keep",
    scale: Scales | None = None,
    like: Layout | None = None,
) -> Snapshots:
    """Read snapshots, and the geometry on which they lie.

    On a mesh or grid, sites that never have a value and steps that have none are left out.

    Args:
        path: A file, a folder, a glob or a snapshot store.
        field: The variable to read, or several as "u,p" or as a list. It is needed only if the
            file has more than one.
        mesh: The geometry, or a file that has it, where the snapshots come without one.
        snapshots_in: "rows" or "columns", for a bare array whose shape does not show it.
        components: How a bare array stores several values for each site: "blocks"
            (u1 u2 … v1 v2 …) or "interleaved" (u1 v1 u2 v2 …).
        gaps: What to do with values that are missing only in some steps: "keep" them as NaN,
            "drop-sites" or "drop-steps".
        scale: The typical size of each field, by which the layout's products divide it. "auto"
            takes each field's root mean square deviation from the mean snapshot. A dictionary
            such as `{"u": "auto", "p": 1000}` sets the fields that it names. The values
            themselves are not changed.
        like: A model's layout, to read the fields and sites that the model was trained on.

    Returns:
        The snapshots as rows, with their layout and times.

    Raises:
        InputError: If the file cannot be read, or an argument does not fit it. The code is
            "choice-needed" if an argument must say how to read the file, and "no-field" if the
            file holds no snapshots.

    Example:
        The coordinates show that this file has its 40 snapshots in columns.

        >>> x = np.linspace(0, 1, 101)
        >>> np.savez("runs.npz", x=x, u=np.sin(np.outer(x, np.linspace(1, 3, 40))))
        >>> cr.read_snapshots("runs.npz").values.shape
        (40, 101)

        Scales make fields of different sizes count equally in a norm.

        >>> np.savez("flow.npz", u=[[1, 1], [-1, -1]], p=[[100, 100], [300, 300]])
        >>> data = cr.read_snapshots("flow.npz", "u,p", scale="auto")
        >>> {field.name: field.scale for field in data.layout.fields}
        {'u': 1.0, 'p': 100.0}
    """
    path = path_text(path)
    one_of(gaps, "treatment of gaps", GAP_TREATMENTS)
    if snapshots_in is not None:
        one_of(snapshots_in, "place of the snapshots", ("rows", "columns"))
    if components is not None:
        one_of(components, "order of components", ("blocks", "interleaved"))
    if scale is not None:
        _check_scales(scale)
    geometry = mesh if mesh is None or isinstance(mesh, Mesh | Grid) else read_mesh(mesh)

    with reading(path):
        if is_snapshot_store(path):
            snapshots = _from_store(path, field, geometry, like)
        else:
            hints = Hints(geometry, snapshots_in, components)
            snapshots = _from_files(path, field, hints, like)
            snapshots = _without_unused_values(path, snapshots, gaps, like)
    return snapshots if scale is None else with_scales(snapshots, scale)


def with_scales(snapshots: Snapshots, scale: Scales) -> Snapshots:
    """The same snapshots, with `scale` as in `read_snapshots`. Other fields keep their scale."""
    _check_scales(scale)
    layout = snapshots.layout
    if isinstance(scale, str):
        scale = {field.name: "auto" for field in layout.fields}
    deviations = _standard_deviations(snapshots) if "auto" in scale.values() else {}
    sizes = {}
    for name, size in scale.items():
        if size == "auto":
            # A field that never changes keeps its size.
            size = deviations[layout.field(name).name] or 1.0
        sizes[name] = size
    return replace(snapshots, layout=layout.scaled(sizes))


def _check_scales(scale: Scales) -> None:
    if isinstance(scale, str) and scale == "auto":
        return
    if not isinstance(scale, Mapping) or not all(isinstance(name, str) for name in scale):
        raise InputError(
            "scale must be 'auto', or a dictionary by field name such as {'p': 1000}, "
            f"not {scale!r}"
        )
    for name, size in scale.items():
        if not (isinstance(size, str) and size == "auto"):
            positive_number(size, f"the scale of {name}")


def _standard_deviations(snapshots: Snapshots) -> dict[str, float]:
    """Each field's root mean square deviation from the mean snapshot."""
    values = snapshots.values
    count, size = values.shape
    variances = column_variances(values[start:stop] for start, stop in spans(count, size))
    # A value with a gap has no variance, and counts as one that does not change.
    by_field = snapshots.layout.split(np.nan_to_num(variances))
    return {name: float(np.sqrt(part.mean())) for name, part in by_field.items()}


def is_snapshot_store(path: PathLike) -> bool:
    if not Path(path).is_dir():
        return False
    from cvxrecover.io.store.reader import is_store

    return is_store(path)


def _from_store(
    path: PathLike, field: FieldNames | None, geometry: Mesh | Grid | None, like: Layout | None
) -> Snapshots:
    from cvxrecover.io.store.reader import open_store

    store = open_store(path)
    values: Array | LazyRows = store.snapshots
    layout = Layout.of(geometry or store.layout, values.shape[1])
    names = [stored.name for stored in layout.fields]
    if field is not None and _split_names(field, names) != names:
        raise InputError(f"a store is read whole, as {','.join(names)}; leave out --field")
    if like is not None:
        _check_against_model(layout, like)
    if _is_small(values):
        values = np.asarray(values)
    return Snapshots(values, layout, None, store.product, store.sensors, store.parameters)


def _is_small(values: Array | LazyRows) -> bool:
    count, size = values.shape
    return VALUE_BYTES * count * size <= LOADED_BYTES


def _from_files(
    path: str, field: FieldNames | None, hints: Hints, like: Layout | None
) -> Snapshots:
    """All steps and sites of the fields, with the gaps still in them."""
    contents = open_contents(path)
    given_geometry = hints.geometry
    if like is not None:
        field = _fields_of_model(path, contents, field, like)
        hints = _hints_of_model(contents, hints, like)
    names = _choose_variables(contents, field)
    variables = [contents.open(name, hints) for name in names]
    layout = _joint_layout(names, variables, given_geometry)
    require_memory(_WORKING_COPIES * layout.size, "working on one snapshot")
    values = _joint_values(path, variables, layout.size)
    parameters = contents.parameters
    if parameters is not None and len(parameters) != len(values):
        parameters = None
    return Snapshots(values, layout, variables[0].times, parameters=parameters)


def _joint_values(path: str, variables: list[Variable], size: int) -> Array | LazyRows:
    """The variables side by side, loaded if they are small."""

    def read(start: int, stop: int) -> Array:
        with reading(path):
            parts = [variable.read(start, stop) for variable in variables]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    rows = Rows(read, (variables[0].steps, size))
    if _is_small(rows) or len(rows) == 1:
        return rows[:]
    read(0, 1)  # so that a file that cannot be read is refused now
    return rows


def _without_unused_values(
    path: str, found: Snapshots, gaps: str, like: Layout | None
) -> Snapshots:
    """Leave out the steps and sites that have no values, and the sites that a model lacks."""
    layout = found.layout
    model_columns = None
    if like is not None:
        _check_against_model(layout, like)
        has_masked_sites = layout.size != like.size
        model_columns = like.present if has_masked_sites else np.ones(layout.size, bool)
    steps = np.arange(len(found.values))
    if layout.geometry is not None or gaps != "keep":
        steps, layout = treat_gaps(path, found.values, layout, gaps, model_columns)
    columns = layout.present if model_columns is None else model_columns
    return Snapshots(
        _select(found.values, steps, columns),
        like or layout,
        times=None if found.times is None else found.times[steps],
        parameters=None if found.parameters is None else found.parameters[steps],
    )


def _select(values: Array | LazyRows, rows: Array, columns: Array) -> Array | LazyRows:
    """The `rows` by number, and the `columns` by a mask."""
    if len(rows) == len(values) and columns.all():
        return values
    if isinstance(values, np.ndarray):
        return values[np.ix_(rows, columns)]

    def read(start: int, stop: int) -> Array:
        return values[rows[start:stop], columns]

    return Rows(read, (len(rows), int(columns.sum())))


def _split_names(field: FieldNames, known: Collection[str]) -> list[str]:
    """Names, split at commas. A `known` name is kept as it is, even with a comma in it."""
    entries = [field] if isinstance(field, str) else field
    names = []
    for entry in entries:
        parts = [entry] if entry in known else entry.split(",")
        names += [part if part in known else part.strip() for part in parts]
    return names


def _choose_variables(contents: Contents, field: FieldNames | None) -> list[str]:
    """The file's names of the variables to read."""
    if not field:
        return [_only_variable(contents)]
    chosen = []
    for name in _split_names(field, contents.shapes):
        matches = _variables_called(name, contents.shapes)
        if len(matches) != 1:
            raise InputError(f"has no field {name!r}; choose from {_listing(contents)}")
        if matches[0] in chosen:
            raise InputError(f"the field {name!r} is asked for twice")
        if f"cell:{name}" in contents.shapes:
            warn(f"{name} is read at the points; its cell data is the field cell:{name}")
        chosen.append(matches[0])
    return chosen


def _only_variable(contents: Contents) -> str:
    if len(contents.likely) == 1:
        return contents.likely[0]
    listing = _listing(contents)
    if contents.likely:
        reason = f"holds several fields; choose with --field (field= in Python) from {listing}"
        raise InputError(reason, code="choice-needed")
    reason = "holds no field to read"
    if listing:
        reason += f", only {listing}"
    raise InputError(reason, code="no-field")


def _listing(contents: Contents) -> str:
    return ", ".join(f"{name} [{shape}]" for name, shape in contents.shapes.items() if shape)


def _variables_called(name: str, known: Collection[str]) -> list[str]:
    """The variable with exactly this name, or else all that the name may stand for."""
    bare = name.removeprefix("point:").removeprefix("cell:").lstrip("/")
    for exact in (name, bare):
        if exact in known:
            return [exact]
    matches = []
    for candidate in known:
        without_group = candidate.rpartition("/")[2]
        series_name = candidate.rstrip("*/_")  # u/0, u/1, … is listed as u/*
        spellings = (candidate.casefold(), without_group.casefold())
        if bare.casefold() in spellings or bare == series_name:
            matches.append(candidate)
    return matches


def _joint_layout(
    names: list[str], variables: list[Variable], geometry: Mesh | Grid | None
) -> Layout:
    """The layout of the variables side by side. `geometry` is the one that the user gave."""
    first = variables[0]
    for name, variable in zip(names, variables, strict=True):
        if not _same_times(variable, first):
            raise InputError(
                f"{name} ({variable.steps} steps) and {names[0]} ({first.steps} steps) are not "
                "given at the same times, so they cannot be read together",
                code="snapshots",
            )
        if not _same_sites(variable.geometry, first.geometry):
            reason = f"{name} and {names[0]} lie on different meshes; read one of them"
            raise InputError(reason, code="snapshots")
    fields = tuple(field for variable in variables for field in variable.fields)
    if geometry is not None:
        for field in fields:
            if geometry.count(field.location) != field.sites:
                reason = f"{field.name} has {field.sites} {field.location}s, unlike {geometry}"
                raise InputError(reason, code="snapshots")
        if first.geometry is not None and not _same_sites(geometry, first.geometry):
            warn("the points of the mesh given differ from the file's own; check their order")
    labels = first.labels if len(variables) == 1 else ()
    origin = {"field": names, **first.choices}
    return Layout(fields, geometry or first.geometry, labels, origin)


def _same_times(one: Variable, other: Variable) -> bool:
    if one.steps != other.steps:
        return False
    if one.times is None or other.times is None:
        return one.times is other.times
    return np.array_equal(one.times, other.times)


def _same_sites(one: Mesh | Grid | None, other: Mesh | Grid | None) -> bool:
    if one is other:
        return True
    if one is None or other is None:
        return False
    sites = one.sites()
    other_sites = other.sites()
    if sites.shape != other_sites.shape:
        return False
    extent = np.ptp(sites, axis=0).max()
    tolerance = _FRACTION_OF_EXTENT * extent + _FRACTION_OF_COORDINATE * np.abs(sites).max()
    return bool(np.abs(sites - other_sites).max() <= tolerance)


def _fields_of_model(
    path: str, contents: Contents, field: FieldNames | None, like: Layout
) -> FieldNames | None:
    """The variables that the model was trained on, in its order, unless others are asked for."""
    trained = like.origin.get("field", [known.name for known in like.fields])
    if field is None:
        if all(name in contents.shapes for name in trained):
            return trained
        if like.origin and not contents.bare_arrays:
            warn(f"{path}: does not hold {', '.join(trained)}, which the model was trained on")
    elif field and sorted(_split_names(field, contents.shapes)) == sorted(trained):
        return trained
    return field


def _hints_of_model(contents: Contents, given: Hints, like: Layout) -> Hints:
    """The user's hints, completed by the way in which the training file was read."""
    geometry = given.geometry
    if geometry is None and contents.geometry is None:
        geometry = like.geometry
    return Hints(
        geometry=geometry,
        snapshots_in=given.snapshots_in,
        components=given.components or like.origin.get("components") or "interleaved",
        size=like.size,
        preferred_side=like.origin.get("snapshots_in"),
    )


def _check_against_model(found: Layout, like: Layout) -> None:
    """Refuse a file whose values are not the model's, with or without its masked sites."""
    if found.size not in (like.size, len(like.present)):
        raise InputError(
            f"a snapshot has {found.size} values, but the model's have {like.size} "
            f"({', '.join(field.name for field in like.fields)}); give the same fields on the "
            "same mesh, with --field or --snapshots-in if needed",
            code="snapshots",
        )
    if found.labels and like.labels and found.labels != like.labels:
        reason = "its columns are not the training table's; give them in the same order"
        raise InputError(reason, code="snapshots")
    if found.geometry is None or like.geometry is None:
        return
    if _same_sites(found.geometry, like.geometry):
        return
    sorted_sites = np.sort(found.geometry.sites(), axis=0)
    sorted_in_model = np.sort(like.geometry.sites(), axis=0)
    if sorted_sites.shape == sorted_in_model.shape and np.allclose(sorted_sites, sorted_in_model):
        reason = "has the model's points in another order; write it on the same mesh"
        raise InputError(reason, code="snapshots")
    warn("these snapshots do not lie at the points that the model was trained on")
