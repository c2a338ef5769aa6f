"""Whole figures, made without pyplot so that they need no display."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cvxrecover._checks import Array
from cvxrecover.estimators.recovery import Recovery
from cvxrecover.geometry.layout import Layout
from cvxrecover.report.plots import plot_decay, plot_field, plot_sensors, scalar
from cvxrecover.report.scene import Scene

_WIDTH = 9.0


def new_figure(width: float, height: float, rows: int = 1, columns: int = 1, **grid: Any) -> Any:
    """A figure and its axes, as from `pyplot.subplots`."""
    figure = Figure((width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **grid)


def comparison_figure(rows: Sequence[tuple[Any, ...]], norm: str) -> Figure:
    """The rows of a comparison as dots, one line for each map."""
    figure, ax = new_figure(_WIDTH, 1.3 + 0.3 * len(rows))
    labels, projection_errors, largest, trained, remarks = zip(*rows, strict=True)
    places = range(len(rows))
    ax.plot(largest, places, "s", label="held-out largest")
    ax.plot(projection_errors, places, "o", label="held-out tail")
    ax.plot(trained, places, "x", color="0.3", label="training largest")
    ax.axhspan(*(np.flatnonzero(remarks)[0] + np.array([-0.5, 0.5])), color="0.92", zorder=0)
    ax.set_yticks(places, labels)
    ax.set(xlabel=f"error, in the {norm}", ylim=(len(rows) - 0.5, -0.5))
    if 0 < 8 * min(projection_errors + trained) < max(largest + trained):
        ax.set_xscale("log")
    else:
        ax.set_xlim(left=0)
    ax.grid(True, axis="x", alpha=0.3)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    return figure


def errors_figure(recovery: Recovery, bound: float | None) -> Figure:
    """How many snapshots stay under each error, in training and held out."""
    _, ax = new_figure(_WIDTH, 3.2)
    for label, found in (
        ("training", recovery.training_errors),
        ("held out", recovery.held_out_errors),
    ):
        shares = np.linspace(0, 100, len(found.errors) + 1)
        ax.step(np.sort(np.r_[0, found.errors]), shares, where="post", label=label)
    if bound is not None:
        ax.axvline(bound, color="C1", linestyle="--", label="95% bound")
    if recovery.certificate is not None:
        label = "largest found" if recovery.certificate.scope == "found" else "certificate"
        ax.axvline(recovery.certificate.upper, color="C0", linestyle=":", label=label)
    ax.set(xlabel=f"error, in the {recovery.norm}", ylabel="snapshots within it (%)")
    ax.set_xlim(left=0)
    return _finished(ax)


def decay_figure(recovery: Recovery) -> Figure:
    _, ax = new_figure(_WIDTH, 3.2)
    plot_decay(recovery.basis_decay("pod"), ax, label="POD modes about the mean")
    plot_decay(recovery.basis_decay("greedy"), ax, label="greedy snapshots")
    ax.set_ylabel(f"largest distance, in the\n{recovery.norm}")
    count = len(recovery.sensor_names)
    ax.axvline(count, color="0.4", linestyle=":", label=f"number of sensors, {count}")
    return _finished(ax)


def noise_figure(recovery: Recovery) -> Figure:
    _, ax = new_figure(_WIDTH, 3.2)
    doubling = recovery.sensitivity.doubling_share
    least = int(np.clip(np.floor(np.log10(doubling)) - 1, -9, -4)) if 0 < doubling < 1 else -4
    shares = np.logspace(least, -1, 10)
    largest, typical = recovery.noise_response(shares)
    ax.plot(100 * shares, largest, "s-", label="largest")
    ax.plot(100 * shares, typical, "o-", label="root mean square")
    if shares[0] < doubling < shares[-1]:
        ax.axvline(100 * doubling, color="0.4", linestyle=":", label="the error doubles")
    ax.set(xscale="log", xlabel="noise, as a fraction of each sensor's typical reading")
    ax.set_ylabel(f"error, in the\n{recovery.norm}")
    ax.xaxis.set_major_formatter("{x:g}%")
    if typical.min() > 0:
        ax.set_yscale("log")
    return _finished(ax)


def sensors_figure(recovery: Recovery, layout: Layout, field: str) -> Figure:
    """The sensors over the mean of the training snapshots."""
    figure, ax = new_figure(_WIDTH, 3.2 if _is_curve(layout) else min(5, 1 + 7 / _aspect(layout)))
    mean = recovery.mean_field
    plot_field(layout, mean, ax, field=field, cut=False)
    plot_sensors(recovery.sensors, layout, ax)
    return figure


def case_figure(layout: Layout, field: str, truth: Array, recovered: Array) -> Figure:
    """One field of a snapshot and of its recovery on one scale, and the error on its own."""
    if _is_curve(layout):
        figure, (both, below) = new_figure(_WIDTH, 5, 2, sharex=True, height_ratios=(3, 2))
        plot_field(layout, truth, both, field=field, label="truth", color="0.2")
        plot_field(layout, recovered, both, field=field, label="recovered", linestyle="--")
        plot_field(layout, recovered - truth, below, field=field, title="Error", color="C3")
        both.set_xlabel("")
        return _finished(both)
    if (aspect := _aspect(layout)) > 1.7:
        figure, axes = new_figure(_WIDTH, 3 * (0.9 + min(2.6, 7 / aspect)), 3)
    else:
        figure, axes = new_figure(1.3 * _WIDTH, 0.9 + 2.5 / max(aspect, 0.6), 1, 3)
    draw_case(axes, layout, field, truth, recovered)
    return figure


def draw_case(
    axes: Sequence[Axes], layout: Layout, field: str, truth: Array, recovered: Array
) -> None:
    """On three axes: the truth and the recovery in the same colours, and their difference."""
    chosen = layout.field(field)
    shown = [
        scalar(chosen, layout.split(values)[field])[0]
        for values in (truth, recovered, recovered - truth)
    ]
    limits, reach = (np.nanmin(shown[:2]), np.nanmax(shown[:2])), np.nanmax(abs(shown[2]))
    plot_field(layout, truth, axes[0], field=field, title="Truth", limits=limits)
    plot_field(layout, recovered, axes[1], field=field, title="Recovered", limits=limits)
    # Grey at zero, so that a small error is not taken for a masked cell.
    style: dict[str, Any] = {"limits": (-reach, reach), "cmap": "coolwarm"}
    if chosen.components > 1:
        style = {"limits": (0, reach), "cmap": "magma"}
    plot_field(layout, recovered - truth, axes[2], field=field, title="Error", **style)


def _finished(ax: Any) -> Figure:
    ax.grid(True, alpha=0.3)
    ax.legend()
    return ax.figure


def _is_curve(layout: Layout) -> bool:
    scene = Scene.of(layout.geometry)
    return scene is None or scene.dimension == 1


def _aspect(layout: Layout) -> float:
    """Roughly the width of the drawn domain over its height."""
    scene = Scene.of(layout.geometry)
    assert scene is not None
    if scene.dimension == 2 and not scene.to_scale:
        return 3.0
    width, height = np.ptp(scene.page(scene.places(scene.geometry.sites())), axis=0)[:2]
    return float(width / height)
