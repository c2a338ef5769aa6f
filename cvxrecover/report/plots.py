"""Plots. Each takes ordinary matplotlib axes, or makes new ones, and returns them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from cvxrecover._checks import Array, real_array
from cvxrecover.errors import InputError
from cvxrecover.geometry.layout import Field, Layout, LayoutLike
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.report import markers
from cvxrecover.report.labels import axis_label, short_name
from cvxrecover.report.render import axes_or_new, draw_colours, label_coordinates
from cvxrecover.report.scene import Scene
from cvxrecover.sensors.functionals import Sensors, SensorsLike, as_sensors
from cvxrecover.solvers.solution import Solution

_MOST_NAMES = 20
# Up to this many points of a curve get a dot each, and a tick if they have names.
_MOST_DOTS = 40
# Left, bottom, width and height, as fractions of the axes.
_COLORBAR_BOX = (1.04, 0, 0.045, 1)
# A basis vector that lowers the distance by this factor leaves only rounding errors.
_DROP_TO_ROUNDING = 1e-6


def plot_field(
    layout: LayoutLike | None,
    values: ArrayLike,
    ax: Axes | None = None,
    *,
    field: str | None = None,
    component: int | None = None,
    title: str | None = None,
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap = "viridis",
    colorbar: bool = True,
    cut: bool = True,
    **style: Any,
) -> Axes:
    """Draw one snapshot: as a curve in 1-D or without a geometry, and else in colour.

    Args:
        layout: A `Mesh` or `Grid`; the `.layout` of snapshots, a problem or a recovery; or None.
        values: (n,). Those that are NaN or infinite are left blank.
        ax: The axes to draw on. By default new ones, from pyplot.
        field: Which of several fields. By default the first.
        component: Which component of a vector field, from 0. By default the vector's length.
        title: The text above the plot.
        limits: The range of the colours, or of the curve's axis, for several plots to share.
        cmap: Matplotlib's colour map, or its name.
        colorbar: Whether to draw the scale of the colours.
        cut: Whether to open a solid, by leaving out the eighth that faces the viewer.
        style: For a curve, options of matplotlib's `Axes.plot`, such as `label` and `color`.

    Returns:
        The axes.

    Raises:
        InputError: If the values do not fit the layout, or it has no such field or component.

    Example:
        >>> rod = cr.Mesh([0.0, 0.5, 1.0])
        >>> ax = cr.plot_field(rod, [20, 35, 30], color="red")
        >>> ax.lines[0].get_xydata().tolist()
        [[0.0, 20.0], [0.5, 35.0], [1.0, 30.0]]
    """
    values = real_array(values, "values")
    if values.ndim != 1 or not values.size:
        raise InputError(f"plot one field of shape (n,) at a time, not shape {values.shape}")
    layout = Layout.of(layout, len(values))
    chosen = layout.fields[0] if field is None else layout.field(field)
    shown = scalar_values(layout, chosen, values, component)
    label = _scalar_label(chosen, component)
    scene = Scene.of(layout.geometry)
    ax = axes_or_new(ax)

    if scene is None or scene.dimension == 1:
        if scene is None:
            value_names = layout.labels[layout.slices[chosen.name]]
            _draw_by_index(ax, shown, value_names, style)
        else:
            _draw_along_line(ax, scene, shown, chosen.location, style)
        ax.set_ylabel(label, parse_math=False)
        if limits is not None:
            _limit_curve(ax, *limits)
    else:
        colours = ScalarMappable(_colour_range(shown if limits is None else limits), cmap)
        draw_colours(ax, scene, shown, chosen.location, colours, cut)
        label_coordinates(ax, scene)
        if colorbar:
            bar = ax.figure.colorbar(colours, cax=ax.inset_axes(_COLORBAR_BOX))
            bar.set_label(label, parse_math=False)
    if title is not None:
        ax.set_title(title, parse_math=False)
    return ax


def plot_sensors(
    sensors: SensorsLike,
    layout: LayoutLike | None = None,
    ax: Axes | None = None,
    *,
    names: bool | None = None,
    **style: Any,
) -> Axes:
    """Mark sensors, over a field that is already on the axes, or else over the bare domain.

    A sensor without a position is put at the centre of the values that it reads.

    Args:
        sensors: `Sensors`, indices or a matrix.
        layout: The geometry, as for `plot_field`. Only `Sensors` can do without.
        ax: The axes to draw on. By default new ones, from pyplot.
        names: Whether to write each sensor's name. By default, if there are at most 20.
        style: Options of matplotlib's `Axes.scatter`, such as `color` and `marker`.

    Returns:
        The axes.

    Raises:
        InputError: If the sensors do not fit the layout, or need one and have none.

    Example:
        This sensor reads the mean of two corners, so it is drawn between them.

        >>> triangle = cr.Mesh([[0.0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
        >>> ax = cr.plot_sensors([[0, 0.5, 0.5]], triangle)
        >>> ax.collections[-1].get_offsets().tolist()
        [[0.5, 0.5]]
    """
    if isinstance(sensors, Sensors):
        layout = Layout.of(layout, sensors.matrix.shape[1])
    elif layout is None:
        raise InputError("give the layout too: indices or a matrix alone do not say where they are")
    else:
        layout = Layout.of(layout)
    sensors = as_sensors(sensors, layout.size)
    scene = Scene.of(layout.geometry)
    ax = axes_or_new(ax)

    if not ax.has_data():
        scene = _draw_background(ax, sensors, layout, scene)
    if names is None:
        names = len(sensors) <= _MOST_NAMES
    positions = markers.marker_positions(sensors, layout, scene)
    markers.draw_markers(ax, positions, sensors.names if names else None, style)
    return ax


def plot_decay(decay: ArrayLike, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the snapshots' largest distance from n basis vectors against n, on a log scale.

    Args:
        decay: The distances from n = 0, as `Recovery.basis_decay` gives them. A last one that is
            only a rounding error is left out, since it would flatten the rest of the curve.
        ax: The axes to draw on. By default new ones, from pyplot.
        style: Options of matplotlib's `Axes.plot`, such as `label` and `color`.

    Returns:
        The axes.

    Raises:
        InputError: If `decay` is not 1-D.

    Example:
        >>> ax = cr.plot_decay([1, 0.1, 0.01, 1e-16], label="POD")
        >>> ax.lines[0].get_ydata().tolist()
        [1.0, 0.1, 0.01]
    """
    distances = real_array(decay, "decay")
    if distances.ndim != 1:
        raise InputError(
            f"decay must be 1-D, as from basis_decay(), not of shape {distances.shape}"
        )
    if len(distances) > 2 and distances[-1] < _DROP_TO_ROUNDING * distances[-2]:
        distances = distances[:-1]

    ax = axes_or_new(ax)
    ax.plot(distances, **_curve_style(style, len(distances)))
    if (distances > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="basis vectors", ylabel="largest distance of a snapshot")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.grid(True, alpha=0.3)
    return ax


def plot_history(
    solution: Solution, ax: Axes | None = None, *, lower: bool = True, **style: Any
) -> Axes:
    """Draw a solver's best bounds on the largest training error, against its iterations.

    Args:
        solution: The result of `solve_minimax`.
        ax: The axes to draw on. By default new ones, from pyplot.
        lower: Whether to draw the lower bound too, as a dotted line.
        style: For the upper bound, options of matplotlib's `Axes.plot`, such as `label`.

    Returns:
        The axes.

    Raises:
        InputError: If `solution` has no history.

    Example:
        The best line for x² on [-1, 1] has the error 1/2, and both curves end there.

        >>> x = np.linspace(-1, 1, 21)[:, None]
        >>> ax = cr.plot_history(cr.solve_minimax(x, x**2, solver="newton"))
        >>> [round(float(line.get_ydata()[-1]), 3) for line in ax.lines]
        [0.5, 0.5]
    """
    if not hasattr(solution, "history"):
        raise InputError(f"expected the result of solve_minimax, not {type(solution).__name__}")
    iterations = np.array([progress.iterations for progress in solution.history], float)
    upper_bounds = np.array([progress.upper for progress in solution.history])
    lower_bounds = np.array([progress.lower for progress in solution.history])

    ax = axes_or_new(ax)
    # On a log scale the points crowd together, so they count twice.
    (curve,) = ax.plot(iterations, upper_bounds, **_curve_style(style, 2 * len(iterations)))
    if lower:
        ax.plot(iterations, lower_bounds, ":", color=curve.get_color())
    # Linear below 1, so that iteration 0 has a place.
    ax.set_xscale("symlog", linthresh=1, linscale=0.4)
    if upper_bounds.min() > 0:
        ax.set_yscale("log", nonpositive="mask")
    ax.set_xlim(0, None, auto=True)
    ax.set(xlabel="iterations", ylabel="largest training error")
    ax.grid(True, alpha=0.3)
    return ax


def scalar_values(
    layout: Layout, field: Field, values: Array, component: int | None = None
) -> Array:
    """One number for each site of the geometry, of one field of the snapshot `values` (n,).

    Of a vector it is the `component`, or else the length. It is NaN where it is masked or infinite.
    """
    if component is not None and component not in range(field.components):
        raise InputError(
            f"{field.name} has components 0 to {field.components - 1}, not {component!r}"
        )
    by_site = layout.split(values)[field.name]
    on_all_sites = field.unmask(np.where(np.isinf(by_site), np.nan, by_site))
    if field.components == 1:
        return on_all_sites[:, 0]
    if component is None:
        return np.linalg.norm(on_all_sites, axis=1)
    return on_all_sites[:, int(component)]


def _scalar_label(field: Field, component: int | None) -> str:
    name = short_name(field.name)
    if field.components > 1:
        name = f"|{name}|" if component is None else f"{name}[{component}]"
    return axis_label(name, field.units)


def _curve_style(style: Mapping[str, Any], point_count: int) -> dict[str, Any]:
    """The user's options for a curve, with dots on it if it has few points."""
    marker = "." if point_count <= _MOST_DOTS else ""
    return {"marker": marker} | normalize_kwargs(dict(style), Line2D)


def _draw_by_index(ax: Axes, values: Array, names: Sequence[str], style: Mapping[str, Any]) -> None:
    ax.plot(values, **_curve_style(style, len(values)))
    if len(names) == len(values) and len(names) <= _MOST_DOTS:
        labels = [short_name(name) for name in names]
        ax.set_xticks(range(len(names)), labels, rotation=90, size="small", parse_math=False)
    else:
        ax.set_xlabel("index")


def _draw_along_line(
    ax: Axes, scene: Scene, values: Array, location: str, style: Mapping[str, Any]
) -> None:
    x = scene.site_coordinates(location)[:, 0]
    order = np.argsort(x, kind="stable")
    ax.plot(x[order], values[order], **_curve_style(style, len(values)))
    label_coordinates(ax, scene)


def _limit_curve(ax: Axes, low: float, high: float) -> None:
    if low < high:
        margin = 0.05 * (high - low)
        ax.set_ylim(low - margin, high + margin)


def _colour_range(values: ArrayLike) -> Normalize:
    """From the least to the greatest finite value. A constant gets a range around it."""
    finite = np.asarray(values)[np.isfinite(values)]
    low = float(finite.min()) if finite.size else 0.0
    high = float(finite.max()) if finite.size else 0.0
    if low < high:
        return Normalize(low, high)
    margin = 0.1 * abs(low) if low else 1.0
    return Normalize(low - margin, high + margin)


def _draw_background(
    ax: Axes, sensors: Sensors, layout: Layout, scene: Scene | None
) -> Scene | None:
    """Draw the domain on empty axes, and return the scene in which to mark the sensors."""
    if scene is None and sensors.positions is not None:
        # There is no geometry to show, but the sensors' own positions span a scene.
        sensor_scene = Scene.of(Mesh(sensors.positions[:, :3]))
        if sensor_scene is not None:
            if sensor_scene.dimension == 1:
                markers.draw_interval(ax, sensor_scene.low[0], sensor_scene.high[0])
            label_coordinates(ax, sensor_scene)
            return sensor_scene
    markers.draw_domain(ax, layout, scene)
    return scene
