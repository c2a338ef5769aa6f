"""Put a scene's colours on axes."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection

from cvxrecover._checks import Array
from cvxrecover.geometry.grid import Grid
from cvxrecover.report.scene import Scene, pieces

# Matplotlib blends colours, not values, across a triangle, so large ones are cut up.
_SMOOTH = 4000


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def paint(
    ax: Axes, scene: Scene, values: Array, location: str, scale: ScalarMappable, cut: bool
) -> None:
    """Colour a 2-D or 3-D scene by `values`, one for each site."""
    colours: dict[str, Any] = {"cmap": scale.cmap, "norm": scale.norm, "rasterized": True}
    grid = scene.geometry
    if isinstance(grid, Grid) and scene.dimension == 2 == sum(n > 1 for n in grid.shape):
        shape = [n for n in grid.shape if n > 1]
        x, y = (column.reshape(shape) for column in scene.places(grid.sites()).T)
        table = values.reshape(shape)
        if not grid.curved:
            x, y, table = (x, y, table) if np.ptp(x[0]) else (x.T, y.T, table.T)
            across, up = np.argsort(x[0]), np.argsort(y[:, 0])
            ax.pcolormesh(x[0, across], y[up, 0], table[up][:, across], **colours)
        elif abs(np.diff(x)).max() + abs(np.diff(x, axis=0)).max() < 0.9 * np.ptp(x):
            ax.pcolormesh(x, y, table, shading="gouraud", **colours)
        else:  # its cells would be smeared across the seam
            ax.scatter(x, y, c=table, s=_dot_area(x.size), linewidths=0, **colours)
        return

    places, shown = pieces(scene, values, location, cut)
    corners = scene.page(places)
    while corners.shape[1] == 3 and len(corners) < _SMOOTH:
        corners, shown = _quartered(corners), _quartered(shown)
    if scene.dimension == 3:
        far_first = np.argsort(corners[..., 2].mean(axis=1))
        corners, shown = corners[far_first], shown[far_first]
    flat, means = corners[..., :2], shown.mean(axis=1)
    if corners.shape[1] == 1:
        x, y = flat[:, 0].T
        ax.scatter(x, y, c=means, s=_dot_area(len(means)), linewidths=0, **colours)
    elif corners.shape[1] == 2:
        ax.add_collection(LineCollection(list(flat), array=means, linewidths=3, **colours))
    elif scene.dimension == 2:
        triangles = np.arange(shown.size).reshape(-1, 3)
        x, y = flat.reshape(-1, 2).T
        ax.tripcolor(x, y, shown.ravel(), triangles=triangles, shading="gouraud", **colours)
        ax.margins(0)
    else:
        lit = scale.to_rgba(means)
        lit[:, :3] *= _light(corners)[:, None]
        ax.add_collection(PolyCollection(list(flat), facecolors=lit, antialiased=False, **colours))
    ax.autoscale_view()


def frame(ax: Axes, scene: Scene) -> None:
    """Label the coordinates; in 3-D, along the edges of the bounding box."""
    if scene.dimension < 3:
        for axis, label in zip((ax.xaxis, ax.yaxis), scene.labels, strict=False):
            axis.set_label_text(label, parse_math=False)
        if scene.dimension == 2 and scene.to_scale:
            ax.set_aspect("equal")
        return

    def corner(ends: Any) -> Array:
        return scene.page(np.where(ends, scene.high, scene.low)[None])[0, :2]

    for a, b in itertools.combinations(itertools.product((0, 1), repeat=3), 2):
        if sum(np.not_equal(a, b)) == 1:
            ax.plot(*np.transpose([corner(a), corner(b)]), color="0.75", linewidth=0.6, zorder=0)
    edges = [((0, 0, 0), (1, 0, 0)), ((1, 0, 0), (1, 1, 0)), ((0, 0, 0), (0, 0, 1))]
    for (a, b), label, low, high in zip(edges, scene.labels, scene.low, scene.high, strict=True):
        along = corner(b) - corner(a)
        outward = np.array([along[1], -along[0]]) / np.hypot(*along) * (-1 if b[2] else 1)
        ax.annotate(
            f"{label}: {low:.3g} to {high:.3g}",
            tuple((corner(a) + corner(b)) / 2),
            tuple(9 * outward),
            textcoords="offset points",
            rotation=np.degrees(np.arctan2(along[1], along[0])),
            ha="center",
            va="center",
            fontsize="small",
            parse_math=False,
        )
    ax.set_aspect("equal")
    ax.set_axis_off()


def _dot_area(count: int) -> float:
    return float(np.clip(30_000 / max(count, 1), 2, 120))


def _quartered(corners: Array) -> Array:
    """Each triangle's corner data (k, 3, ...) on its four halved copies."""
    nodes = np.concatenate([corners, (corners + np.roll(corners, -1, axis=1)) / 2], axis=1)
    return nodes[:, [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]]].reshape(-1, *corners.shape[1:])


def _light(corners: Array) -> Array:
    """Enough shade to show a shape, and too little to be mistaken for a value."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    return 0.72 + 0.28 * abs(normals @ [-0.3, 0.8, 0.5])
