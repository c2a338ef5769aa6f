"""A time series on a mesh that may come in pieces, as VTK and XDMF files hold it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxrecover._checks import Array, real_array
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.layout import Field
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.contents import Variable

Key = tuple[str, str]  # a field's location and name


@dataclass(frozen=True, eq=False)
class Piece:
    """One process's share of a step. `ghosts` marks, by location, what another piece owns.

    Pieces with equal `source` have the same mesh, which then need not be read again.
    """

    make_mesh: Callable[[], Mesh]
    data: Mapping[Key, Callable[[], Array]]
    ghosts: dict[str, Array]
    source: object = None

    @cached_property
    def mesh(self) -> Mesh:
        return self.make_mesh()


def from_connectivity(points: Array, kinds: Array, starts: Array, nodes: Array) -> Mesh:
    """A mesh from each cell's kind and its start in `nodes`, in the file's order of cells."""
    blocks, numbers = {}, []
    for kind in dict.fromkeys(kinds.tolist()):
        members = np.flatnonzero(kinds == kind)
        width = starts[members[0] + 1] - starts[members[0]]
        blocks[kind] = nodes[starts[members, None] + np.arange(width)]
        numbers.append(members)
    return _numbered(points, blocks, numbers)


def _numbered(points: Array, blocks: dict[str, Array], numbers: list[Array]) -> Mesh:
    order = np.concatenate(numbers) if numbers else np.arange(0)
    return Mesh(points, blocks, None if (np.diff(order) > 0).all() else order)


def merge(pieces: Sequence[Piece]) -> tuple[Mesh, dict[str, Array | slice]]:
    """The whole mesh and, by location, which of the pieces' joined values belong to it."""
    if len(pieces) == 1 and not pieces[0].ghosts:
        return pieces[0].mesh, {"point": slice(None), "cell": slice(None)}
    meshes = [piece.mesh for piece in pieces]
    points = np.vstack([np.pad(m.points, [(0, 0), (0, 3 - m.points.shape[1])]) for m in meshes])
    ghost = {
        where: np.concatenate(
            [p.ghosts.get(where, np.zeros(p.mesh.count(where), bool)) for p in pieces]
        )
        for where in ("point", "cell")
    }
    # A piece that repeats its own points holds a discontinuous field, and nothing is joined.
    joinable = all(len(np.unique(m.points, axis=0)) == len(m.points) for m in meshes)
    grain = 1e-10 * (np.abs(points).max() or 1)
    place = np.unique(np.round(points / grain), axis=0, return_inverse=True)[1].ravel()
    place = place if joinable else np.arange(len(points))
    preferred = np.argsort(ghost["point"], kind="stable")
    owners = preferred[np.unique(place[preferred], return_index=True)[1]]
    new_point = np.argsort(np.argsort(owners))[place]

    new_cell = np.cumsum(~ghost["cell"]) - 1
    blocks: dict[str, list[tuple[Array, Array]]] = {}
    first_point = first_cell = 0
    for mesh in meshes:
        order = np.arange(mesh.count("cell")) if mesh.cell_numbers is None else mesh.cell_numbers
        for kind, cells in mesh.cells.items():
            numbers, order = first_cell + order[: len(cells)], order[len(cells) :]
            own = ~ghost["cell"][numbers]
            part = (new_point[first_point + cells[own]], new_cell[numbers[own]])
            blocks.setdefault(kind, []).append(part)
        first_point, first_cell = first_point + mesh.count(), first_cell + mesh.count("cell")
    whole = _numbered(
        points[np.sort(owners)],
        {kind: np.concatenate([part[0] for part in parts]) for kind, parts in blocks.items()},
        [part[1] for parts in blocks.values() for part in parts],
    )
    return whole, {"point": np.sort(owners), "cell": np.flatnonzero(~ghost["cell"])}


def series_variable(
    name: str,
    key: Key,
    steps: Sequence[Callable[[], list[Piece]]],
    times: Array | None,
    labels: Sequence[str],
) -> Variable:
    """The field `key` over `steps`, which `labels` name in messages. The first gives the mesh."""
    location = key[0]

    def holders(step: int) -> list[Piece]:
        return [piece for piece in steps[step]() if key in piece.data]

    def values_of(pieces: list[Piece]) -> Array:
        parts = []
        for piece, model in zip(pieces, first, strict=True):
            values, sites = real_array(piece.data[key](), name), model.mesh.count(location)
            if not sites:
                raise InputError(f"{name} is on cells of a kind that is not read; use point data")
            if values.size % sites or not values.size:
                raise InputError(f"{name} has {values.size} values for {sites} {location}s")
            parts.append(values.reshape(sites, -1))
        return np.concatenate(parts)[picks[location]]

    first = next(pieces for step in range(len(steps)) if (pieces := holders(step)))
    mesh, picks = merge(first)
    sites, components = values_of(first).shape
    moved: list[int] = []

    def check(step: int, pieces: list[Piece]) -> None:
        for piece, model in zip(pieces, first, strict=False):
            if len(pieces) == len(first) and piece.source and piece.source == model.source:
                continue
            new, old = piece.mesh, model.mesh
            same = len(pieces) == len(first) and new.count() == old.count()
            if (
                not same
                or new.cells.keys() != old.cells.keys()
                or not all(np.array_equal(new.cells[kind], old.cells[kind]) for kind in old.cells)
            ):
                raise InputError(
                    f"{labels[step]} has another mesh than the first step; snapshots must share "
                    "one mesh and one numbering, so resample them onto one"
                )
            if not moved and not np.array_equal(new.points, old.points):
                moved.append(step)
                warn(
                    f"the points move between steps, first in {labels[step]}; values are matched "
                    "by point number, and the first step's points are used"
                )

    def read(start: int, stop: int) -> Array:
        rows = np.full((stop - start, sites * components), np.nan)
        for step in range(start, stop):
            if pieces := holders(step):
                check(step, pieces)
                values = values_of(pieces)
                if values.shape[1] != components:
                    raise InputError(f"{name} changes its number of components in {labels[step]}")
                rows[step - start] = values.ravel()
        return rows

    return Variable((Field(name, sites, components, location),), len(steps), read, mesh, times)


def field_names(keys: Sequence[Key]) -> dict[str, Key]:
    """A cell field is called cell:NAME where a point field has the same name."""
    return {
        f"cell:{name}" if where == "cell" and ("point", name) in keys else name: (where, name)
        for where, name in keys
    }
