"""Where a field's sites fall on the page, and the lines or triangles that join them.

Solids are projected here, so that every field can be drawn on ordinary two-dimensional axes.
"""

from dataclasses import dataclass

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.mesh import CELL_KINDS, Mesh

# Triangles that cover a surface cell, and the faces of a solid one, by VTK's node numbers.
_TRIANGLES = {
    "triangle": "012",
    "triangle6": "035 143 254 345",
    "quad": "012 023",
    "quad8": "047 154 265 376 456 467",
    "quad9": "048 087 158 184 268 285 378 386",
}
_SEGMENTS = {"line": "01", "line3": "02 21"}
_FACES = {
    "tetra": "0122 0133 0233 1233",
    "pyramid": "0123 0144 1244 2344 3044",
    "wedge": "0122 3455 0143 1254 2035",
    "hexahedron": "0123 4567 0154 1265 2376 3047",
}
# The page's right, its up, and the way to the eye, which is at +x, -y and +z.
_TURN, _TILT = np.radians([-58, 26])
_EYE = np.array([np.cos(_TILT) * np.cos(_TURN), np.cos(_TILT) * np.sin(_TURN), np.sin(_TILT)])
_RIGHT = np.array([-np.sin(_TURN), np.cos(_TURN), 0.0])
_CAMERA = np.column_stack([_RIGHT, np.cross(_EYE, _RIGHT), _EYE])
_LONGEST_ASPECT = 12


@dataclass(frozen=True, eq=False)
class Scene:
    """The `columns` of a position that vary, with their `labels` and ranges `low` to `high`.

    `to_scale` says that they share a unit, and that the shape is not too thin to draw truly.
    """

    geometry: Mesh | Grid
    columns: Array
    labels: tuple[str, ...]
    low: Array
    high: Array
    to_scale: bool

    @classmethod
    def of(cls, geometry: Mesh | Grid | None) -> "Scene | None":
        """None where there is nothing to draw on: no extent, or more than three dimensions."""
        if geometry is None:
            return None
        sites = _unwrapped(geometry, geometry.sites())
        spans = np.ptp(sites, axis=0)
        columns = np.flatnonzero(spans > (1e-9 * spans.max() if isinstance(geometry, Mesh) else 0))
        if not 1 <= len(columns) <= 3:
            return None
        labels, units = ["xyz"[i] for i in columns.clip(max=2)], {""}
        if isinstance(geometry, Grid):
            axes = [geometry.directions[column] for column in columns]
            labels = [with_units(axis.name, axis.units) for axis in axes]
            units = {"°" if axis.role in ("longitude", "latitude") else axis.units for axis in axes}
        # One thin direction of a solid still leaves two to look at.
        widest = np.sort(spans[columns])[::-1][:2]
        to_scale = len(units) == 1 and bool(widest[0] <= _LONGEST_ASPECT * widest[-1])
        sites = sites[:, columns]
        return cls(geometry, columns, tuple(labels), sites.min(0), sites.max(0), to_scale)

    @property
    def dimension(self) -> int:
        return len(self.columns)

    def places(self, positions: Array) -> Array:
        """The varying coordinates (k, dimension) of `positions`."""
        return _unwrapped(self.geometry, positions)[:, self.columns]

    def page(self, places: Array) -> Array:
        """`places` as they are, or in 3-D as (right, up, nearness)."""
        if self.dimension < 3:
            return places
        spans = self.high - self.low
        return (places - self.low) / (spans.max() if self.to_scale else spans) @ _CAMERA


def short_name(name: str) -> str:
    """A user's name for something, fit to be a label."""
    name = "".join(c if c.isprintable() else " " for c in name)
    return name if len(name) <= 28 else f"{name[:27]}…"


def with_units(name: str, units: str) -> str:
    return f"{name} ({units})" if units else name


def pieces(scene: Scene, values: Array, location: str, cut: bool) -> tuple[Array, Array]:
    """The segments, triangles or lone points that show `values`, which are NaN where masked.

    Returns their corners' places (k, c, dimension) and values (k, c). A solid shows its surface;
    with `cut`, after losing the eighth that faces the eye.
    """
    geometry = scene.geometry
    mesh = geometry.as_mesh() if isinstance(geometry, Grid) else geometry
    on_cells = location == "cell" and isinstance(geometry, Mesh)
    points = scene.places(geometry.sites())
    nodes, owners, first = [], [], 0
    for kind, block in mesh.cells.items():
        numbers = first + np.arange(len(block))
        first += len(block)
        if kind not in mesh.body:
            continue
        if mesh.cell_numbers is not None:
            numbers = mesh.cell_numbers[numbers]
        kept = ~np.isnan(values[numbers] if on_cells else values[block].sum(axis=1))
        solid = CELL_KINDS[kind][0] == 3
        if solid and cut and scene.dimension == 3:
            centres = points[block].mean(axis=1) - (scene.low + scene.high) / 2
            kept &= ~(centres * _EYE > 1e-9 * (scene.high - scene.low)).all(axis=1)
        words = _FACES[kind.rstrip("0123456789")] if solid else (_TRIANGLES | _SEGMENTS)[kind]
        pattern = np.array([list(map(int, word)) for word in words.split()])
        nodes.append(block[kept][:, pattern].reshape(-1, pattern.shape[1]))
        owners.append(np.repeat(numbers[kept], len(pattern)))
    if not sum(map(len, nodes)):
        kept = ~np.isnan(values)
        return scene.places(geometry.sites(location))[kept, None], values[kept, None]
    corners, cells = np.concatenate(nodes), np.concatenate(owners)
    if corners.shape[1] == 4:
        corners, cells = _surface(corners, cells)
    shown = np.repeat(values[cells, None], corners.shape[1], 1) if on_cells else values[corners]
    return points[corners], shown


def _surface(faces: Array, cells: Array) -> tuple[Array, Array]:
    """The triangles of the faces (k, 4) that belong to one cell only. A triangle ends twice."""
    flat = faces[:, 2] == faces[:, 3]
    keys = faces.copy()
    keys[flat, 3] = -1
    keys.sort(axis=1)
    order = np.lexsort(keys.T)
    differs = np.r_[True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1), True]
    outer = order[differs[:-1] & differs[1:]]
    quads = outer[~flat[outer]]
    return np.vstack([faces[outer, :3], faces[quads][:, [0, 2, 3]]]), cells[np.r_[outer, quads]]


def _unwrapped(geometry: Mesh | Grid, positions: Array) -> Array:
    """Longitudes moved by whole turns, so that a grid across the date line stays in one piece."""
    if isinstance(geometry, Mesh) or geometry.directions[0].role != "longitude":
        return positions
    east = np.unique(geometry.directions[0].values)
    steps, around = np.diff(east), east[0] + 360 - east[-1]
    if around <= 0:  # the grid repeats its first meridian
        return positions
    seam = east[0] - around / 2
    if steps.max(initial=0) > 1.5 * around:
        seam = east[steps.argmax()] + steps.max() / 2
    return np.column_stack([(positions[:, 0] - seam) % 360 + seam, positions[:, 1:]])
