"""Where the points of a mesh or grid fall on the page.

Solids are projected here, so that every field can be drawn on ordinary two-dimensional axes.
"""

from dataclasses import dataclass

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.report.labels import axis_label

# A solid is seen from +x, -y and +z. These unit vectors point to the viewer, and right and up on
# the page.
_AZIMUTH = np.radians(-58)
_ELEVATION = np.radians(26)
TO_VIEWER = np.array(
    [
        np.cos(_ELEVATION) * np.cos(_AZIMUTH),
        np.cos(_ELEVATION) * np.sin(_AZIMUTH),
        np.sin(_ELEVATION),
    ]
)
_RIGHT = np.array([-np.sin(_AZIMUTH), np.cos(_AZIMUTH), 0.0])
_UP = np.cross(TO_VIEWER, _RIGHT)
_CAMERA = np.column_stack([_RIGHT, _UP, TO_VIEWER])

# A domain that is thinner than this, length over width, is stretched to fill the axes.
_LARGEST_ASPECT = 12
# A mesh is flat in a direction where its extent is below this fraction of the largest.
_FLAT = 1e-9
# A step between longitudes is a gap in the grid if it is this many times the step that closes it.
_GAP_RATIO = 1.5


@dataclass(frozen=True, eq=False)
class Scene:
    """A geometry in the one, two or three coordinates that vary over it.

    Attributes:
        geometry: The mesh or grid.
        columns: Which coordinates of a position vary.
        labels: Their names, with units.
        low, high: Their least and greatest values.
        to_scale: Whether they have the same units, and the shape is not too thin to draw truly.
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
        positions = _unwrap_longitudes(geometry, geometry.sites())
        extents = np.ptp(positions, axis=0)
        # The axes of a grid may have different units, so their extents cannot be compared.
        least_extent = _FLAT * extents.max() if isinstance(geometry, Mesh) else 0
        columns = np.flatnonzero(extents > least_extent)
        if not 1 <= len(columns) <= 3:
            return None

        labels, same_units = _labels(geometry, columns)
        # Only the two largest extents count: a thin plate still has two directions to look at.
        largest = np.sort(extents[columns])[-2:]
        too_thin = largest[-1] > _LARGEST_ASPECT * largest[0]
        coordinates = positions[:, columns]
        return cls(
            geometry=geometry,
            columns=columns,
            labels=labels,
            low=coordinates.min(axis=0),
            high=coordinates.max(axis=0),
            to_scale=same_units and not too_thin,
        )

    @property
    def dimension(self) -> int:
        return len(self.columns)

    def coordinates(self, positions: Array) -> Array:
        """The varying coordinates (k, dimension) of `positions`."""
        return _unwrap_longitudes(self.geometry, positions)[:, self.columns]

    def site_coordinates(self, location: str = "point") -> Array:
        """The varying coordinates of all points, or of the centres of all cells."""
        return self.coordinates(self.geometry.sites(location))

    def project(self, coordinates: Array) -> Array:
        """`coordinates` as they are in 1-D and 2-D; in 3-D as (right, up, towards the viewer)."""
        if self.dimension < 3:
            return coordinates
        extents = self.high - self.low
        lengths = extents.max() if self.to_scale else extents
        in_unit_cube = (coordinates - self.low) / lengths
        return in_unit_cube @ _CAMERA


def _labels(geometry: Mesh | Grid, columns: Array) -> tuple[tuple[str, ...], bool]:
    """The labels of these coordinates, and whether they all have the same units."""
    if isinstance(geometry, Mesh):
        return tuple("xyz"[min(column, 2)] for column in columns), True
    axes = [geometry.directions[column] for column in columns]
    labels = tuple(axis_label(axis.name, axis.units) for axis in axes)
    # Files spell degrees east and degrees north differently.
    units = {"°" if axis.role in ("longitude", "latitude") else axis.units for axis in axes}
    return labels, len(units) == 1


def _unwrap_longitudes(geometry: Mesh | Grid, positions: Array) -> Array:
    """Longitudes moved by whole turns, so that a grid across the date line stays in one piece."""
    if isinstance(geometry, Mesh) or geometry.directions[0].role != "longitude":
        return positions
    meridians = np.unique(geometry.directions[0].values)
    steps = np.diff(meridians)
    closing_step = meridians[0] + 360 - meridians[-1]
    if closing_step <= 0:  # the grid repeats its first meridian
        return positions

    # Cut the circle in the middle of the grid's gap, or else before its first meridian.
    if steps.max(initial=0) > _GAP_RATIO * closing_step:
        cut = meridians[steps.argmax()] + steps.max() / 2
    else:
        cut = meridians[0] - closing_step / 2
    longitudes = (positions[:, 0] - cut) % 360 + cut
    return np.column_stack([longitudes, positions[:, 1:]])
