"""Plots of a sensor placement. Each takes ordinary matplotlib axes, or makes new ones."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cvxrecover._checks import Array
from cvxrecover.geometry.layout import Layout
from cvxrecover.placement.study import SensorStudy
from cvxrecover.report.plots import plot_field, plot_sensors
from cvxrecover.report.render import axes_or_new
from cvxrecover.report.scene import short_name
from cvxrecover.sensors.functionals import Sensors
from cvxrecover.spaces.reduction import as_snapshots, read_blocks

_MOST_BARS = 20


def plot_placement(
    sensors: Sensors,
    snapshots: Any,
    layout: Any = None,
    ax: Axes | None = None,
    *,
    field: str | None = None,
) -> Axes:
    """Mark the sensors over the snapshots' standard deviation. With a `field`, only its own."""
    return _over(sensors, _deviation(as_snapshots(snapshots)), layout, axes_or_new(ax), field)


def plot_error_curve(study: SensorStudy, ax: Axes | None = None) -> Axes:
    """Draw the held-out error against the number of sensors, and the target if there is one."""
    ax, counts, errors = axes_or_new(ax), list(study.curve), study.curve.values()
    ax.plot(counts, [e.max_error for e in errors], "o-", label="largest")
    ax.plot(counts, [e.rms_error for e in errors], ".--", label="root mean square")
    if study.target is not None:
        reached = f"{study.needed} sensors" if study.needed else "not reached"
        ax.axhline(study.target, color="0.3", linestyle=":", label=f"target: {reached}")
    if 0 < 20 * min(e.rms_error for e in errors) < max(e.max_error for e in errors):
        ax.set_yscale("log")
    ax.set(
        xlabel="sensors", ylabel=f"held-out error\nin the {study.norm}", title="How many are needed"
    )
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.grid(True, alpha=0.3)
    ax.legend()
    return ax


def plot_losses(study: SensorStudy, ax: Axes | None = None) -> Axes:
    """Draw the largest held-out error without each sensor, for the 20 that are missed most."""
    ax = axes_or_new(ax)
    ranked = sorted(study.without.items(), key=lambda item: -item[1].max_error)[:_MOST_BARS]
    ax.barh(range(len(ranked)), [errors.max_error for _, errors in ranked])
    ax.set_yticks(range(len(ranked)), [short_name(name) for name, _ in ranked], parse_math=False)
    ax.axvline(study.errors.max_error, color="#d62728", label="with all sensors")
    ax.set(
        xlabel=f"largest held-out error without it\nin the {study.norm}", title="Losing one sensor"
    )
    ax.set_ylim(len(ranked) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=5)
    ax.legend(loc="lower right")
    return ax


def placement_figure(
    sensors: Sensors, snapshots: Any, layout: Layout, study: SensorStudy | None
) -> Figure:
    """The picture of `cvxrecover place`: a map for each field that has sensors, and the study."""
    fields = [name for name, part in layout.slices.items() if sensors.matrix[:, part].nnz]
    rows: Any = [[place, place] for place in range(len(fields))]
    if study is not None:
        rows.append([-1, -2])
    figure = Figure((10, 4.2 * len(rows)), layout="constrained")
    axes = figure.subplot_mosaic(rows)
    deviation = _deviation(snapshots)
    for place, name in enumerate(fields):
        _over(sensors, deviation, layout, axes[place], name)
    if study is not None:
        plot_error_curve(study, axes[-1])
        plot_losses(study, axes[-2])
    return figure


def _over(sensors: Sensors, deviation: Array, layout: Any, ax: Axes, field: str | None) -> Axes:
    layout = Layout.of(layout, len(deviation))
    title = "Sensors, over the snapshots' standard deviation"
    plot_field(layout, deviation, ax, field=field, title=title)
    if field is not None:
        part = layout.slices[layout.field(field).name]
        own = np.diff(sensors.matrix[:, part].indptr) > 0
        if not own.any():
            return ax
        sensors = sensors[own]
    return plot_sensors(sensors, layout, ax)


def _deviation(snapshots: Any) -> Array:
    first = next(read_blocks(snapshots, range(1)))[0]
    sums, squares = np.zeros((2, len(first)))
    for block in read_blocks(snapshots):
        sums += (block - first).sum(axis=0) / snapshots.shape[0]
        squares += ((block - first) ** 2).sum(axis=0) / snapshots.shape[0]
    return np.sqrt(np.maximum(squares - sums**2, 0))
