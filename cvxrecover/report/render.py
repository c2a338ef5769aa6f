"""Colour a scene on matplotlib's axes, and label its coordinates."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection

from cvxrecover._checks import Array
from cvxrecover.geometry.grid import Grid
from cvxrecover.report.scene import Scene
from cvxrecover.report.simplices import visible_simplices

# Matplotlib blends colours, not values, across a triangle. So triangles are subdivided until there
# are this many.
_LEAST_TRIANGLES = 4000
# A triangle's four parts, by its corners 0 to 2 and the midpoints 3 to 5 of its edges.
_SUBTRIANGLES = [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]]
# A curvilinear grid wraps around if x jumps by this fraction of its range between neighbours.
_WRAPPING_JUMP = 0.9

# In square points: the area of all dots together, and the limits for one.
_TOTAL_DOT_AREA = 30_000
_LEAST_DOT_AREA = 2
_LARGEST_DOT_AREA = 120

# Enough shade to show a shape, and too little to be mistaken for a value.
_AMBIENT_LIGHT = 0.72
_DIRECT_LIGHT = 0.28
_TO_LIGHT = np.array([-0.3, 0.8, 0.5])

# A corner of the bounding box has 0 for the low end of a coordinate, and 1 for the high end.
_Corner = tuple[int, ...]
# For x, y and z: the edge that bears the label, and on which side: 1 for right, -1 for left.
_LABELLED_EDGES = [
    ((0, 0, 0), (1, 0, 0), 1),
    ((1, 0, 0), (1, 1, 0), 1),
    ((0, 0, 0), (0, 0, 1), -1),
]
_LABEL_DISTANCE = 9  # points


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    _, new_axes = pyplot.subplots(layout="constrained")
    return new_axes


def draw_colours(
    ax: Axes, scene: Scene, values: Array, location: str, colours: ScalarMappable, cut: bool
) -> None:
    """Colour a 2-D or 3-D scene.

    Args:
        ax: The axes to draw on.
        scene: The geometry.
        values: One for each site, NaN where it is masked.
        location: Whether the sites are each "point" or "cell".
        colours: The colour of each value.
        cut: Whether to leave out the eighth of a solid that faces the viewer.
    """
    geometry = scene.geometry
    if isinstance(geometry, Grid) and scene.dimension == 2:
        shape = [length for length in geometry.shape if length > 1]
        if len(shape) == 2:
            x, y = (column.reshape(shape) for column in scene.site_coordinates().T)
            draw_grid = _draw_curvilinear_grid if geometry.curved else _draw_rectilinear_grid
            draw_grid(ax, x, y, values.reshape(shape), colours)
            return
    coordinates, corner_values = visible_simplices(scene, values, location, cut)
    _draw_simplices(ax, scene.project(coordinates), corner_values, colours)


def label_coordinates(ax: Axes, scene: Scene) -> None:
    """Label the axes; in 3-D, draw the bounding box and label three of its edges."""
    if scene.dimension == 3:
        _draw_bounding_box(ax, scene)
        _label_bounding_box(ax, scene)
        ax.set_aspect("equal")
        ax.set_axis_off()
        return
    for axis, label in zip((ax.xaxis, ax.yaxis), scene.labels, strict=False):
        axis.set_label_text(label, parse_math=False)
    if scene.dimension == 2 and scene.to_scale:
        ax.set_aspect("equal")


def _colour_options(colours: ScalarMappable) -> dict[str, Any]:
    """Options for matplotlib. As vector graphics, a large mesh would make a huge file."""
    return {"cmap": colours.cmap, "norm": colours.norm, "rasterized": True}


def _draw_rectilinear_grid(
    ax: Axes, x: Array, y: Array, values: Array, colours: ScalarMappable
) -> None:
    """`x`, `y` and `values` have the grid's shape. Its axes may have any order and direction."""
    x_varies_along_rows = np.ptp(x[0]) > 0
    if not x_varies_along_rows:
        x = x.T
        y = y.T
        values = values.T
    columns = np.argsort(x[0])
    rows = np.argsort(y[:, 0])
    ax.pcolormesh(x[0, columns], y[rows, 0], values[rows][:, columns], **_colour_options(colours))


def _draw_curvilinear_grid(
    ax: Axes, x: Array, y: Array, values: Array, colours: ScalarMappable
) -> None:
    largest_jump = abs(np.diff(x, axis=1)).max() + abs(np.diff(x, axis=0)).max()
    if largest_jump < _WRAPPING_JUMP * np.ptp(x):
        ax.pcolormesh(x, y, values, shading="gouraud", **_colour_options(colours))
    else:
        # The cells where the grid wraps around would be stretched across the whole picture.
        _draw_dots(ax, x, y, values, colours)


def _draw_simplices(ax: Axes, corners: Array, values: Array, colours: ScalarMappable) -> None:
    """Draw points, segments or triangles, from their projected `corners` (k, c, 2 or 3)."""
    _, corner_count, dimension = corners.shape
    while corner_count == 3 and len(corners) < _LEAST_TRIANGLES:
        corners = _subdivided(corners)
        values = _subdivided(values)
    if dimension == 3:
        # The farthest are drawn first, so that nearer ones hide them.
        order = np.argsort(corners[..., 2].mean(axis=1))
        corners = corners[order]
        values = values[order]

    on_page = corners[..., :2]
    means = values.mean(axis=1)
    options = _colour_options(colours)
    if corner_count == 1:
        x, y = on_page[:, 0].T
        _draw_dots(ax, x, y, means, colours)
    elif corner_count == 2:
        ax.add_collection(LineCollection(list(on_page), array=means, linewidths=3, **options))
    elif dimension == 2:
        # Triangles share no corner here, so that values on cells can jump between them.
        x, y = on_page.reshape(-1, 2).T
        triangles = np.arange(values.size).reshape(-1, 3)
        ax.tripcolor(x, y, values.ravel(), triangles=triangles, shading="gouraud", **options)
        ax.margins(0)
    else:
        rgba = colours.to_rgba(means)
        rgba[:, :3] *= _brightness(corners)[:, None]
        surface = PolyCollection(list(on_page), facecolors=rgba, antialiased=False, **options)
        ax.add_collection(surface)
    ax.autoscale_view()


def _draw_dots(ax: Axes, x: Array, y: Array, values: Array, colours: ScalarMappable) -> None:
    area = np.clip(_TOTAL_DOT_AREA / max(values.size, 1), _LEAST_DOT_AREA, _LARGEST_DOT_AREA)
    ax.scatter(x, y, c=values, s=float(area), linewidths=0, **_colour_options(colours))


def _subdivided(corner_data: Array) -> Array:
    """Data on the corners of triangles (k, 3, ...), interpolated to their parts (4k, 3, ...)."""
    next_corners = np.roll(corner_data, -1, axis=1)
    midpoints = (corner_data + next_corners) / 2
    nodes = np.concatenate([corner_data, midpoints], axis=1)
    return nodes[:, _SUBTRIANGLES].reshape(-1, *corner_data.shape[1:])


def _brightness(corners: Array) -> Array:
    """The factor (k,) on the colour of each triangle (k, 3, 3), whichever side is seen."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    normals /= lengths + np.finfo(float).tiny  # a triangle may have no area
    return _AMBIENT_LIGHT + _DIRECT_LIGHT * abs(normals @ _TO_LIGHT)


def _corner_on_page(scene: Scene, corner: _Corner) -> Array:
    coordinates = np.where(corner, scene.high, scene.low)
    return scene.project(coordinates)[:2]


def _draw_bounding_box(ax: Axes, scene: Scene) -> None:
    corners = itertools.product((0, 1), repeat=3)
    for start, end in itertools.combinations(corners, 2):
        is_edge = np.not_equal(start, end).sum() == 1
        if is_edge:
            x, y = np.transpose([_corner_on_page(scene, start), _corner_on_page(scene, end)])
            ax.plot(x, y, color="0.75", linewidth=0.6, zorder=0)


def _label_bounding_box(ax: Axes, scene: Scene) -> None:
    for axis, (first_corner, second_corner, side) in enumerate(_LABELLED_EDGES):
        start = _corner_on_page(scene, first_corner)
        end = _corner_on_page(scene, second_corner)
        dx, dy = end - start
        outward = side * np.array([dy, -dx]) / np.hypot(dx, dy)
        ax.annotate(
            f"{scene.labels[axis]}: {scene.low[axis]:.3g} to {scene.high[axis]:.3g}",
            xy=tuple((start + end) / 2),
            xytext=tuple(_LABEL_DISTANCE * outward),
            textcoords="offset points",
            rotation=np.degrees(np.arctan2(dy, dx)),
            ha="center",
            va="center",
            fontsize="small",
            parse_math=False,
        )
