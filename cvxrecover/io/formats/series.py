"""A time series on a mesh that may come in pieces, as VTK and XDMF files hold it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxrecover._checks import Array, real_array
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.layout import Field, Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.contents import Variable

# Points of different pieces are joined if they agree to this fraction of the largest coordinate.
_JOINING_TOLERANCE = 1e-10


class FieldKey(NamedTuple):
    """A field of a file. A point field and a cell field may have the same name."""

    location: str
    name: str


@dataclass(frozen=True, eq=False)
class Piece:
    """The part of a step that one process wrote.

    Attributes:
        make_mesh: Reads its mesh.
        data: For each field, a function that reads its values.
        ghosts: By location, a mask of the sites that another piece owns.
        source: Where its mesh is stored, if that is known. Pieces with equal `source` have the
            same mesh, which then need not be read again.
    """

    make_mesh: Callable[[], Mesh]
    data: Mapping[FieldKey, Callable[[], Array]]
    ghosts: dict[str, Array]
    source: object = None

    @cached_property
    def mesh(self) -> Mesh:
        return self.make_mesh()


LoadStep = Callable[[], list[Piece]]


def field_names(keys: Sequence[FieldKey]) -> dict[str, FieldKey]:
    """The user's name for each field: cell:NAME where a point field has the same name."""
    names = {}
    for key in keys:
        if key.location == "cell" and FieldKey("point", key.name) in keys:
            names[f"cell:{key.name}"] = key
        else:
            names[key.name] = key
    return names


def keys_of(pieces: Sequence[Piece]) -> list[FieldKey]:
    """The fields that any of the pieces has, each once, in the order of the file."""
    return list(dict.fromkeys(key for piece in pieces for key in piece.data))


def from_connectivity(points: Array, kinds: Array, starts: Array, nodes: Array) -> Mesh:
    """A mesh from a file's list of cells, which its cell data follows.

    Args:
        points: (P, d).
        kinds: (C,), the kind of each cell.
        starts: (C + 1,), where each cell starts in `nodes`, and where the last one ends.
        nodes: The point numbers of all cells, one cell after another.
    """
    cells = {}
    numbers = []
    for kind in dict.fromkeys(kinds.tolist()):
        members = np.flatnonzero(kinds == kind)
        nodes_per_cell = starts[members[0] + 1] - starts[members[0]]
        cells[kind] = nodes[starts[members, None] + np.arange(nodes_per_cell)]
        numbers.append(members)
    return _numbered_mesh(points, cells, numbers)


def _numbered_mesh(points: Array, cells: dict[str, Array], numbers: list[Array]) -> Mesh:
    """`numbers` gives, kind by kind, each cell's place in the cell data."""
    cell_numbers = np.concatenate(numbers) if numbers else np.arange(0)
    already_in_order = (np.diff(cell_numbers) > 0).all()
    return Mesh(points, cells, None if already_in_order else cell_numbers)


def merge(pieces: Sequence[Piece]) -> tuple[Mesh, dict[str, Array | slice]]:
    """Join pieces at their shared points, and drop their ghost cells.

    Returns:
        The whole mesh and, by location, which of the pieces' concatenated values belong to it.
    """
    if len(pieces) == 1 and not pieces[0].ghosts:
        return pieces[0].mesh, {"point": slice(None), "cell": slice(None)}
    meshes = [piece.mesh for piece in pieces]
    points = np.vstack([padded_points(mesh, 3) for mesh in meshes])
    kept_points, new_point_numbers = _join_points(meshes, points, _ghosts(pieces, "point"))
    ghost_cells = _ghosts(pieces, "cell")
    cells, numbers = _join_cells(meshes, new_point_numbers, ghost_cells)
    whole = _numbered_mesh(points[kept_points], cells, numbers)
    return whole, {"point": kept_points, "cell": np.flatnonzero(~ghost_cells)}


def _ghosts(pieces: Sequence[Piece], location: str) -> Array:
    """A mask of the ghosts among the concatenated points or cells of all pieces."""
    masks = []
    for piece in pieces:
        no_ghosts = np.zeros(piece.mesh.count(location), bool)
        masks.append(piece.ghosts.get(location, no_ghosts))
    return np.concatenate(masks)


def _join_points(meshes: list[Mesh], points: Array, ghosts: Array) -> tuple[Array, Array]:
    """Which of the concatenated `points` are kept, and each point's number in the whole mesh."""
    # A piece that repeats its own points holds a discontinuous field, and nothing is joined.
    if any(len(np.unique(mesh.points, axis=0)) < len(mesh.points) for mesh in meshes):
        every_point = np.arange(len(points))
        return every_point, every_point
    resolution = _JOINING_TOLERANCE * (np.abs(points).max() or 1)
    _, groups = np.unique(np.round(points / resolution), axis=0, return_inverse=True)
    groups = groups.ravel()  # coinciding points form one group

    # Each group keeps its first point that is no ghost, or else its first ghost.
    ghosts_last = np.argsort(ghosts, kind="stable")
    _, first_in_group = np.unique(groups[ghosts_last], return_index=True)
    kept_of_group = ghosts_last[first_in_group]
    kept = np.sort(kept_of_group)
    number_of_group = np.searchsorted(kept, kept_of_group)
    return kept, number_of_group[groups]


def _join_cells(
    meshes: list[Mesh], new_point_numbers: Array, ghosts: Array
) -> tuple[dict[str, Array], list[Array]]:
    """The cells that are no ghosts by kind, and their places in the joined cell data."""
    new_cell_numbers = np.cumsum(~ghosts) - 1
    nodes: dict[str, list[Array]] = {}
    numbers: dict[str, list[Array]] = {}
    point_offset = 0
    cell_offset = 0
    for mesh in meshes:
        places = np.arange(mesh.count("cell")) if mesh.cell_numbers is None else mesh.cell_numbers
        start = 0
        for kind, cells in mesh.cells.items():
            old_numbers = cell_offset + places[start : start + len(cells)]
            owned = ~ghosts[old_numbers]
            nodes.setdefault(kind, []).append(new_point_numbers[point_offset + cells[owned]])
            numbers.setdefault(kind, []).append(new_cell_numbers[old_numbers[owned]])
            start += len(cells)
        point_offset += mesh.count()
        cell_offset += mesh.count("cell")
    joined = {kind: np.concatenate(parts) for kind, parts in nodes.items()}
    return joined, [np.concatenate(parts) for parts in numbers.values()]


def series_variable(
    name: str, key: FieldKey, steps: Sequence[LoadStep], times: Array | None, labels: Sequence[str]
) -> Variable:
    """One field over all steps. The first step that has it gives the mesh.

    Args:
        name: The user's name for the field.
        key: The field in the pieces.
        steps: For each step, a function that loads its pieces.
        times: The time of each step, if all have one.
        labels: What messages call each step.
    """
    reader = _SeriesReader(name, key, steps, labels)
    return Variable((reader.field,), len(steps), reader.read, reader.mesh, times)


class _SeriesReader:
    """Reads one field step by step, and checks that the mesh stays the same."""

    def __init__(
        self, name: str, key: FieldKey, steps: Sequence[LoadStep], labels: Sequence[str]
    ) -> None:
        self._name = name
        self._key = key
        self._steps = steps
        self._labels = labels
        self._warned_of_motion = False
        pieces_by_step = (self._pieces(step) for step in range(len(steps)))
        self._first_pieces = next(pieces for pieces in pieces_by_step if pieces)
        self.mesh, kept = merge(self._first_pieces)
        self._kept_sites = kept[key.location]
        sites, components = self._values(self._first_pieces).shape
        self.field = Field(name, sites, components, key.location)

    def read(self, start: int, stop: int) -> Array:
        """One row for each step. A step without the field is all NaN."""
        rows = np.full((stop - start, self.field.size), np.nan)
        for step in range(start, stop):
            pieces = self._pieces(step)
            if not pieces:
                continue
            label = self._labels[step]
            self._check_mesh(pieces, label)
            values = self._values(pieces)
            if values.shape[1] != self.field.components:
                reason = f"{self._name} changes its number of components in {label}"
                raise InputError(reason, code="snapshots")
            rows[step - start] = values.ravel()
        return rows

    def _pieces(self, step: int) -> list[Piece]:
        """The pieces of a step that have the field."""
        load = self._steps[step]
        return [piece for piece in load() if self._key in piece.data]

    def _values(self, pieces: list[Piece]) -> Array:
        """The field on the whole mesh, (sites, components)."""
        name = self._name
        location = self._key.location
        parts = []
        for piece, first in zip(pieces, self._first_pieces, strict=True):
            values = real_array(piece.data[self._key](), name)
            sites = first.mesh.count(location)
            if sites == 0:
                reason = f"{name} is on cells of a kind that is not read; use point data"
                raise InputError(reason, code="snapshots")
            if values.size == 0 or values.size % sites != 0:
                reason = f"{name} has {values.size} values for {sites} {location}s"
                raise InputError(reason, code="snapshots")
            parts.append(values.reshape(sites, -1))
        return np.concatenate(parts)[self._kept_sites]

    def _check_mesh(self, pieces: list[Piece], label: str) -> None:
        if len(pieces) != len(self._first_pieces):
            raise _changed_mesh(label)
        for piece, first in zip(pieces, self._first_pieces, strict=True):
            if piece.source and piece.source == first.source:
                continue
            if not _same_numbering(piece.mesh, first.mesh):
                raise _changed_mesh(label)
            if self._warned_of_motion or np.array_equal(piece.mesh.points, first.mesh.points):
                continue
            self._warned_of_motion = True
            warn(
                f"the points move between steps, first in {label}; values are matched "
                "by point number, and the first step's points are used"
            )


def _changed_mesh(label: str) -> InputError:
    return InputError(
        f"{label} has another mesh than the first step; snapshots must share "
        "one mesh and one numbering, so resample them onto one",
        code="snapshots",
    )


def _same_numbering(one: Mesh, other: Mesh) -> bool:
    if one.count() != other.count() or one.cells.keys() != other.cells.keys():
        return False
    return all(np.array_equal(one.cells[kind], other.cells[kind]) for kind in one.cells)


def padded_points(mesh: Mesh, dimension: int) -> Array:
    """The points, with columns of zeros added until they have at least this `dimension`."""
    missing = max(0, dimension - mesh.points.shape[1])
    return np.pad(mesh.points, [(0, 0), (0, missing)])


def mesh_to_write(layout: Layout, format_name: str) -> Mesh:
    """The layout's geometry as cells that a viewer draws."""
    geometry = layout.geometry
    if geometry is None:
        raise InputError(
            f"{format_name} needs a mesh, and the model was trained without one; "
            "write .npy, .npz or .csv, or fit again with --mesh",
            code="output",
        )
    mesh = geometry.as_mesh() if isinstance(geometry, Grid) else geometry
    if mesh.cells:
        return mesh
    return Mesh(mesh.points, {"vertex": np.arange(mesh.count())[:, None]})


def values_to_write(mesh: Mesh, field: Field, values: Array) -> Array:
    """Values (rows, sites, components) as VTK and XDMF store them.

    Cell data is put in the order of `mesh.cells`, and a scalar field loses its last axis.
    """
    if field.location == "cell" and mesh.cell_numbers is not None:
        values = values[:, mesh.cell_numbers]
    return values[..., 0] if field.components == 1 else values
