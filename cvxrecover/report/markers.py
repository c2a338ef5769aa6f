"""The parts of `plot_sensors`: where each sensor is drawn, its marker, and the bare domain."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.cm import ScalarMappable
from matplotlib.collections import Collection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patheffects import withStroke

from cvxrecover._checks import Array
from cvxrecover.geometry.layout import Layout
from cvxrecover.report.labels import short_name
from cvxrecover.report.render import draw_colours, label_coordinates
from cvxrecover.report.scene import Scene
from cvxrecover.sensors.functionals import Sensors

SENSOR_COLOUR = "#d62728"
# In 1-D the markers stand above the x axis, at this fraction of the height of the axes.
_HEIGHT_IN_1D = 0.04
# From this many sensors on, the markers are small.
_MANY_SENSORS = 100


def marker_positions(sensors: Sensors, layout: Layout, scene: Scene | None) -> Array:
    """Each sensor's place on the page (m, 1 to 3); without a scene, its index in its field."""
    positions = sensors.positions
    if scene is not None and positions is not None and positions.shape[1] > scene.columns.max():
        return scene.project(scene.coordinates(positions))

    # Take the weighted centre of the values that each sensor reads.
    if scene is None:
        indices = [np.repeat(field.kept, field.components) for field in layout.fields]
        value_positions = np.concatenate(indices)[:, None]
    else:
        value_positions = scene.project(scene.coordinates(layout.coordinates()))
    weights = abs(sensors.matrix)
    with np.errstate(invalid="ignore"):  # a sensor that reads nothing gets NaN, and is not drawn
        return weights @ value_positions / weights.sum(axis=1)[:, None]


def draw_domain(ax: Axes, layout: Layout, scene: Scene | None) -> None:
    """Draw the domain of the first field in grey; in 1-D or without a scene, as a bar."""
    if scene is None:
        last_index = max(field.kept[-1] for field in layout.fields)
        draw_interval(ax, 0, last_index)
        ax.set_xlabel("index")
        return
    if scene.dimension == 1:
        draw_interval(ax, scene.low[0], scene.high[0])
    else:
        field = layout.fields[0]
        zeros = field.unmask(np.zeros((field.sites, field.components)))[:, 0]
        grey = ScalarMappable(Normalize(-1, 1), ListedColormap(["0.86"]))
        draw_colours(ax, scene, zeros, field.location, grey, cut=False)
    label_coordinates(ax, scene)


def draw_interval(ax: Axes, start: float, end: float) -> None:
    """A grey bar, at the height of the markers."""
    ax.plot([start, end], [0, 0], color="0.8", linewidth=4, zorder=0)
    ax.set(ylim=(-_HEIGHT_IN_1D, 1 - _HEIGHT_IN_1D), yticks=[])


def draw_markers(
    ax: Axes, positions: Array, names: Sequence[str] | None, style: Mapping[str, Any]
) -> None:
    """Mark the `marker_positions`, and write any `names`. `style` overrules the markers' own."""
    in_1d = positions.shape[1] == 1
    x = positions[:, 0]
    y = np.full(len(x), _HEIGHT_IN_1D) if in_1d else positions[:, 1]
    transform = ax.get_xaxis_transform() if in_1d else ax.transData

    options: dict[str, Any] = {
        "marker": "^" if in_1d else "o",
        "s": 34 if len(x) < _MANY_SENSORS else 10,
        "edgecolor": "white",
        "linewidth": 0.7,
        "zorder": 3,
    }
    if "c" not in style and "color" not in style:
        options["facecolor"] = SENSOR_COLOUR
    options |= normalize_kwargs(dict(style), Collection)
    ax.scatter(x, y, transform=transform, clip_on=False, **options)

    for index, name in enumerate(names or ()):
        ax.annotate(
            short_name(name),
            xy=(x[index], y[index]),
            xytext=(-3, 7) if in_1d else (4, 4),
            xycoords=transform,
            textcoords="offset points",
            rotation=90 if in_1d else 0,
            fontsize="small",
            parse_math=False,
            path_effects=[withStroke(linewidth=2, foreground="white")],
        )
