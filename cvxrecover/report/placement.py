"""Plots of a sensor placement. Each takes ordinary matplotlib axes, or makes new ones."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cvxrecover._blocks import column_variances
from cvxrecover._checks import Array
from cvxrecover.geometry.layout import Layout, LayoutLike
from cvxrecover.placement.study import SensorStudy
from cvxrecover.report.labels import short_name
from cvxrecover.report.markers import SENSOR_COLOUR
from cvxrecover.report.plots import plot_field, plot_sensors
from cvxrecover.report.render import axes_or_new
from cvxrecover.sensors.functionals import Sensors
from cvxrecover.spaces.snapshots import SnapshotsLike, as_snapshots, read_blocks

_MOST_BARS = 20
# Errors that differ by more than this factor are drawn on a log scale.
_LOG_SCALE_RATIO = 20
# In inches.
_WIDTH = 10
_ROW_HEIGHT = 4.2


def plot_placement(
    sensors: Sensors,
    snapshots: SnapshotsLike,
    layout: LayoutLike | None = None,
    ax: Axes | None = None,
    *,
    field: str | None = None,
) -> Axes:
    """Mark sensors over the standard deviation of the snapshots.

    Args:
        sensors: Such as the result of `place_sensors`.
        snapshots: (J, n), one per row. They are read in blocks.
        layout: The geometry, as for `plot_field`.
        ax: The axes to draw on. By default new ones, from pyplot.
        field: The field to show, with only the sensors that read it. By default the first field,
            with all sensors.

    Returns:
        The axes.

    Raises:
        InputError: If the snapshots are not finite, or they or the sensors do not fit the layout.

    Example:
        >>> snapshots = [[5, 1, 2], [5, -1, -2]]
        >>> ax = cr.plot_placement(cr.Sensors.at_indices([2], 3), snapshots)
        >>> ax.lines[0].get_ydata().tolist()
        [0.0, 1.0, 2.0]
    """
    deviations = _standard_deviations(snapshots)
    layout = Layout.of(layout, len(deviations))
    ax = axes_or_new(ax)
    _draw_placement(ax, sensors, deviations, layout, field)
    return ax


def plot_error_curve(study: SensorStudy, ax: Axes | None = None) -> Axes:
    """Draw the held-out errors against the number of sensors, and the target if there is one.

    Args:
        study: The result of `study_sensors`.
        ax: The axes to draw on. By default new ones, from pyplot.

    Returns:
        The axes.

    Example:
        These snapshots have rank 2, so the second sensor removes all the error.

        >>> rng = np.random.default_rng(0)
        >>> snapshots = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 6))
        >>> ax = cr.plot_error_curve(cr.study_sensors(snapshots, 2))
        >>> counts, largest_errors = ax.lines[0].get_data()
        >>> counts[largest_errors < 1e-6].tolist()
        [2]
    """
    counts = list(study.curve)
    largest = [errors.max_error for errors in study.curve.values()]
    typical = [errors.rms_error for errors in study.curve.values()]

    ax = axes_or_new(ax)
    ax.plot(counts, largest, "o-", label="largest")
    ax.plot(counts, typical, ".--", label="root mean square")
    if study.target is not None:
        reached = f"{study.needed} sensors" if study.needed else "not reached"
        ax.axhline(study.target, color="0.3", linestyle=":", label=f"target: {reached}")
    if 0 < _LOG_SCALE_RATIO * min(typical) < max(largest):
        ax.set_yscale("log")
    ax.set_title("How many are needed")
    ax.set(xlabel="sensors", ylabel=f"held-out error\nin the {study.norm}")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.grid(True, alpha=0.3)
    ax.legend()
    return ax


def plot_losses(study: SensorStudy, ax: Axes | None = None) -> Axes:
    """Draw the largest held-out error without each sensor, for the 20 whose loss costs most.

    Args:
        study: The result of `study_sensors`.
        ax: The axes to draw on. By default new ones, from pyplot.

    Returns:
        The axes, with one bar for each sensor, the longest at the top.

    Example:
        The two independent values lie between ±1 and ±3, and each has its own sensor.

        >>> snapshots = np.random.default_rng(0).uniform(-1, 1, (400, 2)) * [1, 3]
        >>> ax = cr.plot_losses(cr.study_sensors(snapshots, 2))
        >>> [round(bar.get_width()) for bar in ax.patches]
        [3, 1]
    """
    errors = {name: evaluation.max_error for name, evaluation in study.without.items()}
    names = sorted(errors, key=lambda name: errors[name], reverse=True)[:_MOST_BARS]
    rows = range(len(names))

    ax = axes_or_new(ax)
    ax.barh(rows, [errors[name] for name in names])
    ax.set_yticks(rows, [short_name(name) for name in names], parse_math=False)
    ax.axvline(study.errors.max_error, color=SENSOR_COLOUR, label="with all sensors")
    ax.set_title("Losing one sensor")
    ax.set_xlabel(f"largest held-out error without it\nin the {study.norm}")
    ax.set_ylim(len(names) - 0.4, -0.6)  # reversed, so that the first row is at the top
    ax.locator_params(axis="x", nbins=5)
    ax.legend(loc="lower right")
    return ax


def placement_figure(
    sensors: Sensors, snapshots: SnapshotsLike, layout: Layout, study: SensorStudy | None
) -> Figure:
    """The picture of `cvxrecover place`: a row for each field with sensors, and one for a study."""
    fields = [name for name in layout.slices if _reads_field(sensors, layout, name).any()]
    # The mosaic has two columns, and a field takes both. Matplotlib's own type for it is private.
    mosaic: list[Any] = [[f"field {name}", f"field {name}"] for name in fields]
    if study is not None:
        mosaic.append(["error curve", "losses"])
    figure = Figure((_WIDTH, _ROW_HEIGHT * len(mosaic)), layout="constrained")
    axes = figure.subplot_mosaic(mosaic)

    deviations = _standard_deviations(snapshots)
    for name in fields:
        _draw_placement(axes[f"field {name}"], sensors, deviations, layout, name)
    if study is not None:
        plot_error_curve(study, axes["error curve"])
        plot_losses(study, axes["losses"])
    return figure


def _draw_placement(
    ax: Axes, sensors: Sensors, deviations: Array, layout: Layout, field: str | None
) -> None:
    title = "Sensors, over the snapshots' standard deviation"
    plot_field(layout, deviations, ax, field=field, title=title)
    if field is not None:
        on_field = _reads_field(sensors, layout, field)
        if not on_field.any():
            return
        sensors = sensors[on_field]
    plot_sensors(sensors, layout, ax)


def _reads_field(sensors: Sensors, layout: Layout, field: str) -> Array:
    """The mask (m,) of the sensors that have a weight on some value of this field."""
    columns = layout.slices[layout.field(field).name]
    entries_per_row = np.diff(sensors.matrix[:, columns].indptr)
    return entries_per_row > 0


def _standard_deviations(snapshots: SnapshotsLike) -> Array:
    return np.sqrt(column_variances(read_blocks(as_snapshots(snapshots))))
