"""Plots. Each takes ordinary matplotlib axes, or makes new ones, and returns them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.cm import ScalarMappable
from matplotlib.collections import Collection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from cvxrecover._checks import Array, real_array
from cvxrecover.errors import InputError
from cvxrecover.geometry.layout import Field, Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.report.render import axes_or_new, frame, paint
from cvxrecover.report.scene import Scene, short_name, with_units
from cvxrecover.sensors.functionals import Sensors, as_sensors

_MOST_NAMES = 20
_MOST_TICKS = 40


def plot_field(
    layout: Any,
    values: Any,
    ax: Axes | None = None,
    *,
    field: str | None = None,
    component: int | None = None,
    title: str | None = None,
    limits: tuple[float, float] | None = None,
    cmap: str = "viridis",
    colorbar: bool = True,
    cut: bool = True,
    **line: Any,
) -> Axes:
    """Draw one snapshot `values` (n,): a curve in 1-D or with no geometry, else in colour.

    Args:
        layout: A `Mesh`, the `.layout` of snapshots, a problem or a recovery, or None.
        field: Which of several fields; by default the first.
        component: Which component of a vector field, from 0; by default its length.
        limits: The range of the colours or of the curve's axis, to share among plots.
        cut: Open a solid by leaving out the eighth that faces the eye.
        line: Options of `Axes.plot` for a curve, such as `label` and `color`.
    """
    values = real_array(values, "values")
    if values.ndim != 1 or not values.size:
        raise InputError(f"plot one field of shape (n,) at a time, not shape {values.shape}")
    layout = Layout.of(layout, len(values))
    chosen = layout.fields[0] if field is None else layout.field(field)
    shown, label = scalar(chosen, layout.split(values)[chosen.name], component)
    scene, ax = Scene.of(layout.geometry), axes_or_new(ax)
    if scene is None or scene.dimension == 1:
        names = layout.labels[layout.slices[chosen.name]]
        _curve(ax, scene, chosen, shown, names, line)
        ax.set_ylabel(label, parse_math=False)
        if limits is not None and limits[0] < limits[1]:
            margin = 0.05 * (limits[1] - limits[0])
            ax.set_ylim(limits[0] - margin, limits[1] + margin)
    else:
        scale = ScalarMappable(Normalize(*_range(shown if limits is None else limits)), cmap)
        paint(ax, scene, shown, chosen.location, scale, cut)
        frame(ax, scene)
        if colorbar:
            bar = ax.figure.colorbar(scale, cax=ax.inset_axes((1.04, 0, 0.045, 1)))
            bar.set_label(label, parse_math=False)
    if title is not None:
        ax.set_title(title, parse_math=False)
    return ax


def plot_sensors(
    sensors: Any,
    layout: Any = None,
    ax: Axes | None = None,
    *,
    names: bool | None = None,
    **marker: Any,
) -> Axes:
    """Mark `sensors`, over a field already on `ax` or else over the bare domain.

    A sensor with no position is put at the centre of the values that it reads. `names` writes
    each one's name, by default for up to 20. `marker` holds options of `Axes.scatter`.
    """
    if layout is None and not isinstance(sensors, Sensors):
        raise InputError("give the layout too: indices or a matrix alone do not say where they are")
    layout = Layout.of(layout, sensors.matrix.shape[1] if isinstance(sensors, Sensors) else None)
    sensors, ax = as_sensors(sensors, layout.size), axes_or_new(ax)
    scene, bare = Scene.of(layout.geometry), not ax.has_data()
    if scene is None and sensors.positions is not None and bare:
        scene = Scene.of(Mesh(sensors.positions[:, :3]))
    elif scene is not None and scene.dimension > 1 and bare:
        first = layout.fields[0]
        ground = scalar(first, np.zeros((first.sites, first.components)), 0)[0]
        grey = ScalarMappable(Normalize(-1, 1), ListedColormap(["0.86"]))
        paint(ax, scene, ground, first.location, grey, cut=False)
    spots = _spots(sensors, layout, scene)
    if bare and scene is not None:
        frame(ax, scene)
    along_axis = spots.shape[1] == 1
    if along_axis:
        spots = np.column_stack([spots, np.full(len(spots), 0.04)])
        if bare:
            last = max(field.kept[-1] for field in layout.fields)
            ends = [0, last] if scene is None else [scene.low[0], scene.high[0]]
            ax.plot(ends, [0, 0], color="0.8", linewidth=4, zorder=0)
            ax.set(ylim=(-0.04, 0.96), yticks=[])
            if scene is None:
                ax.set_xlabel("index")
    where = ax.get_xaxis_transform() if along_axis else ax.transData
    style: dict[str, Any] = {"edgecolor": "white", "linewidth": 0.7, "zorder": 3}
    if not marker.keys() & {"c", "color"}:
        style["facecolor"] = "#d62728"
    style |= {"marker": "^" if along_axis else "o", "s": 34 if len(spots) < 100 else 10}
    ax.scatter(
        *spots[:, :2].T,
        transform=where,
        clip_on=False,
        **(style | normalize_kwargs(marker, Collection)),
    )
    if len(sensors) <= _MOST_NAMES if names is None else names:
        for name, spot in zip(sensors.names, spots[:, :2], strict=True):
            ax.annotate(
                short_name(name),
                tuple(spot),
                (-3, 7) if along_axis else (4, 4),
                xycoords=where,
                textcoords="offset points",
                rotation=90 * along_axis,
                fontsize="small",
                parse_math=False,
                path_effects=[withStroke(linewidth=2, foreground="white")],
            )
    return ax


def plot_decay(decay: Any, ax: Axes | None = None, **line: Any) -> Axes:
    """Draw `recovery.basis_decay()`: the snapshots' largest distance from n basis vectors."""
    decay, ax = real_array(decay, "decay"), axes_or_new(ax)
    if decay.ndim != 1:
        raise InputError(f"decay must be 1-D, as from basis_decay(), not of shape {decay.shape}")
    if len(decay) > 2 and decay[-1] < 1e-6 * decay[-2]:
        decay = decay[:-1]  # the last vector leaves only rounding, which would flatten the rest
    ax.plot(decay, **_style(line, len(decay)))
    if (decay > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="basis vectors", ylabel="largest distance of a snapshot")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.grid(True, alpha=0.3)
    return ax


def plot_history(solution: Any, ax: Axes | None = None, *, lower: bool = True, **line: Any) -> Axes:
    """Draw the best bounds so far of `solve_minimax`: the upper, and dotted the `lower`."""
    if not hasattr(solution, "history"):
        raise InputError(f"expected the result of solve_minimax, not {type(solution).__name__}")
    steps, high, low = np.array([(p.iterations, p.upper, p.lower) for p in solution.history]).T
    ax = axes_or_new(ax)
    (curve,) = ax.plot(steps, high, **_style(line, 2 * len(steps)))
    if lower:
        ax.plot(steps, low, ":", color=curve.get_color())
    ax.set_xscale("symlog", linthresh=1, linscale=0.4)
    if high.min() > 0:
        ax.set_yscale("log", nonpositive="mask")
    ax.set_xlim(0, None, auto=True)
    ax.set(xlabel="iterations", ylabel="largest training error")
    ax.grid(True, alpha=0.3)
    return ax


def scalar(field: Field, values: Array, component: int | None = None) -> tuple[Array, str]:
    """One number for each site of the geometry, from `values` (sites, components); and its name."""
    if component is not None and component not in range(field.components):
        raise InputError(
            f"{field.name} has components 0 to {field.components - 1}, not {component!r}"
        )
    whole, name = field.unmask(np.where(np.isinf(values), np.nan, values)), short_name(field.name)
    if field.components == 1:
        return whole[:, 0], with_units(name, field.units)
    if component is None:
        return np.linalg.norm(whole, axis=1), with_units(f"|{name}|", field.units)
    return whole[:, int(component)], with_units(f"{name}[{component}]", field.units)


def _style(line: dict[str, Any], count: int) -> dict[str, Any]:
    """The user's options for a curve, with dots on it if it has few points."""
    return {"marker": "." if count <= _MOST_TICKS else ""} | normalize_kwargs(line, Line2D)


def _range(values: Any) -> tuple[float, float]:
    known = np.asarray(values)[np.isfinite(values)]
    low, high = (known.min(), known.max()) if known.size else (0.0, 0.0)
    spare = 0.0 if high > low else 0.1 * abs(low) or 1.0
    return float(low - spare), float(high + spare)


def _curve(
    ax: Axes, scene: Scene | None, field: Field, shown: Array, names: tuple[str, ...], line: Any
) -> None:
    style = _style(line, len(shown))
    if scene is not None:
        x = scene.places(scene.geometry.sites(field.location))[:, 0]
        order = np.argsort(x, kind="stable")
        ax.plot(x[order], shown[order], **style)
        frame(ax, scene)
        return
    ax.plot(shown, **style)
    if len(names) == len(shown) <= _MOST_TICKS:
        labels = [short_name(name) for name in names]
        ax.set_xticks(range(len(names)), labels, rotation=90, size="small", parse_math=False)
    else:
        ax.set_xlabel("index")


def _spots(sensors: Sensors, layout: Layout, scene: Scene | None) -> Array:
    """Each sensor's place on the page; without a scene, among the sites of its field."""
    given = sensors.positions
    if scene is not None and given is not None and given.shape[1] > scene.columns.max():
        return scene.page(scene.places(given))
    places = np.concatenate([np.repeat(f.kept, f.components) for f in layout.fields])[:, None]
    if scene is not None:
        places = scene.page(scene.places(layout.coordinates()))
    weights = abs(sensors.matrix)
    with np.errstate(invalid="ignore"):  # a sensor that reads nothing is nowhere
        return weights @ places / weights.sum(axis=1)[:, None]
