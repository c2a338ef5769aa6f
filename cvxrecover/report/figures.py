"""The figures of the report. They are made without pyplot, so that they need no display."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cvxrecover._checks import Array
from cvxrecover.estimators.recovery import Recovery
from cvxrecover.geometry.layout import Layout
from cvxrecover.report.plots import plot_decay, plot_field, plot_sensors, scalar_values
from cvxrecover.report.scene import Scene
from cvxrecover.sensors.functionals import Sensors

# In inches: the width of a figure, the height of a graph, and about the width of a coloured domain.
_WIDTH = 9.0
_GRAPH_HEIGHT = 3.2
_DOMAIN_WIDTH = 7
# Pictures of a domain that is wider than this, over its height, go one below the other.
_WIDE_ASPECT = 1.7
# The shape given to a plane domain that is not drawn to scale.
_STRETCHED_ASPECT = 3.0
# Errors that differ by more than this factor are drawn on a log scale.
_LOG_SCALE_RATIO = 8


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **grid: Any
) -> tuple[Figure, Any]:
    """A figure of so many inches, and one `Axes` or an array of them, as from `pyplot.subplots`."""
    figure = Figure((width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **grid)


def comparison_figure(rows: Sequence[tuple[str, float, float, float, str]], norm: str) -> Figure:
    """The rows of `wording.comparison_rows` as dots, one line for each map."""
    methods, cvars, held_out_errors, training_errors, remarks = zip(*rows, strict=True)
    lines = range(len(rows))
    in_use = np.flatnonzero(remarks)[0]

    figure, ax = new_figure(_WIDTH, 1.3 + 0.3 * len(rows))
    ax.plot(held_out_errors, lines, "s", label="held-out largest")
    ax.plot(cvars, lines, "o", label="held-out tail")
    ax.plot(training_errors, lines, "x", color="0.3", label="training largest")
    ax.axhspan(in_use - 0.5, in_use + 0.5, color="0.92", zorder=0)
    ax.set_yticks(lines, methods)
    ax.set_ylim(len(rows) - 0.5, -0.5)  # reversed, so that the first row is at the top
    ax.set_xlabel(f"error, in the {norm}")

    least = min(*cvars, *training_errors)
    largest = max(*held_out_errors, *training_errors)
    if 0 < _LOG_SCALE_RATIO * least < largest:
        ax.set_xscale("log")
    else:
        ax.set_xlim(left=0)
    ax.grid(True, axis="x", alpha=0.3)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    return figure


def errors_figure(recovery: Recovery, bound: float | None) -> Figure:
    """The cumulative distributions of the training and held-out errors, with the 95% `bound`."""
    figure, ax = new_figure(_WIDTH, _GRAPH_HEIGHT)
    _draw_distribution(ax, recovery.training_errors.errors, "training")
    _draw_distribution(ax, recovery.held_out_errors.errors, "held out")
    if bound is not None:
        ax.axvline(bound, color="C1", linestyle="--", label="95% bound")
    certificate = recovery.certificate
    if certificate is not None:
        label = "largest found" if certificate.scope == "found" else "certificate"
        ax.axvline(certificate.upper, color="C0", linestyle=":", label=label)
    ax.set(xlabel=f"error, in the {recovery.norm}", ylabel="snapshots within it (%)")
    ax.set_xlim(left=0)
    _add_grid_and_legend(ax)
    return figure


def decay_figure(recovery: Recovery) -> Figure:
    """The snapshots' largest distance from POD and greedy bases of growing size."""
    figure, ax = new_figure(_WIDTH, _GRAPH_HEIGHT)
    plot_decay(recovery.basis_decay("pod"), ax, label="POD modes about the mean")
    plot_decay(recovery.basis_decay("greedy"), ax, label="greedy snapshots")
    ax.set_ylabel(f"largest distance, in the\n{recovery.norm}")
    count = len(recovery.sensor_names)
    ax.axvline(count, color="0.4", linestyle=":", label=f"number of sensors, {count}")
    _add_grid_and_legend(ax)
    return figure


def noise_figure(recovery: Recovery) -> Figure:
    """The errors on training snapshots against the noise on their readings."""
    doubling = recovery.sensitivity.doubling_share
    fractions = _noise_fractions(doubling)
    largest, typical = recovery.noise_response(fractions)

    figure, ax = new_figure(_WIDTH, _GRAPH_HEIGHT)
    ax.plot(100 * fractions, largest, "s-", label="largest")
    ax.plot(100 * fractions, typical, "o-", label="root mean square")
    if fractions[0] < doubling < fractions[-1]:
        ax.axvline(100 * doubling, color="0.4", linestyle=":", label="the error doubles")
    ax.set(xscale="log", xlabel="noise, as a fraction of each sensor's typical reading")
    ax.set_ylabel(f"error, in the\n{recovery.norm}")
    ax.xaxis.set_major_formatter("{x:g}%")
    if typical.min() > 0:
        ax.set_yscale("log")
    _add_grid_and_legend(ax)
    return figure


def sensors_figure(sensors: Sensors, layout: Layout, background: Array) -> Figure:
    """The sensors over the first field of the snapshot `background` (n,)."""
    aspect = _domain_aspect(layout)
    height = _GRAPH_HEIGHT if aspect is None else min(5, 1 + _DOMAIN_WIDTH / aspect)
    figure, ax = new_figure(_WIDTH, height)
    plot_field(layout, background, ax, cut=False)
    plot_sensors(sensors, layout, ax)
    return figure


def case_figure(layout: Layout, field: str, truth: Array, recovered: Array) -> Figure:
    """One field of a snapshot and of its recovery on one scale, and the error on its own."""
    aspect = _domain_aspect(layout)
    if aspect is None:
        figure, (upper, lower) = new_figure(_WIDTH, 5, rows=2, sharex=True, height_ratios=(3, 2))
        plot_field(layout, truth, upper, field=field, label="truth", color="0.2")
        plot_field(layout, recovered, upper, field=field, label="recovered", linestyle="--")
        plot_field(layout, recovered - truth, lower, field=field, title="Error", color="C3")
        upper.set_xlabel("")
        _add_grid_and_legend(upper)
        return figure

    text_height = 0.9
    if aspect > _WIDE_ASPECT:
        domain_height = min(2.6, _DOMAIN_WIDTH / aspect)
        figure, axes = new_figure(_WIDTH, 3 * (text_height + domain_height), rows=3)
    else:
        domain_height = 2.5 / max(aspect, 0.6)
        figure, axes = new_figure(1.3 * _WIDTH, text_height + domain_height, columns=3)
    draw_case(axes, layout, field, truth, recovered)
    return figure


def draw_case(
    axes: Sequence[Axes], layout: Layout, field: str, truth: Array, recovered: Array
) -> None:
    """On three axes: the truth and the recovery in the same colours, and their difference."""
    truth_axes, recovered_axes, error_axes = axes[:3]
    chosen = layout.field(field)
    both = [scalar_values(layout, chosen, truth), scalar_values(layout, chosen, recovered)]
    limits = (np.nanmin(both), np.nanmax(both))
    plot_field(layout, truth, truth_axes, field=field, title="Truth", limits=limits)
    plot_field(layout, recovered, recovered_axes, field=field, title="Recovered", limits=limits)

    error = recovered - truth
    largest = np.nanmax(abs(scalar_values(layout, chosen, error)))
    if chosen.components > 1:  # the length of a vector has no sign
        limits = (0, largest)
        cmap = "magma"
    else:
        limits = (-largest, largest)
        cmap = "coolwarm"  # grey at zero, so that a small error is not taken for a masked cell
    plot_field(layout, error, error_axes, field=field, title="Error", limits=limits, cmap=cmap)


def _draw_distribution(ax: Axes, errors: Array, label: str) -> None:
    steps = np.sort(np.append(errors, 0))
    percentages = np.linspace(0, 100, len(steps))
    ax.step(steps, percentages, where="post", label=label)


def _noise_fractions(doubling: float) -> Array:
    """Ten noise levels, from 1e-4 to 0.1 of the readings.

    If the error doubles sooner, they start a decade below that level, but not below 1e-9.
    """
    first_exponent = -4
    if 0 < doubling < 1:
        decade_below = int(np.floor(np.log10(doubling))) - 1
        first_exponent = max(min(decade_below, first_exponent), -9)
    return np.logspace(first_exponent, -1, 10)


def _add_grid_and_legend(ax: Axes) -> None:
    ax.grid(True, alpha=0.3)
    ax.legend()


def _domain_aspect(layout: Layout) -> float | None:
    """About the width of the drawn domain over its height. None if fields are drawn as curves."""
    scene = Scene.of(layout.geometry)
    if scene is None or scene.dimension == 1:
        return None
    if scene.dimension == 2 and not scene.to_scale:
        return _STRETCHED_ASPECT
    on_page = scene.project(scene.site_coordinates())[:, :2]
    width, height = np.ptp(on_page, axis=0)
    return float(width / height)
