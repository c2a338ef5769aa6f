"""The study's pictures of fields and sensors on the square."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import cvxrecover as cr
from cvxrecover._checks import Array
from cvxrecover.report.figures import new_figure
from cvxrecover_fem.base import on_first_rank
from cvxrecover_fem.paper.study import FEW_SENSORS, MANY_SENSORS, Study
from cvxrecover_fem.paper.trial import MAPS

# In inches.
_WIDTH = 9.0
_HEIGHT = 3.8
_SENSOR_SHOWN = 10  # the number, from 1, of the sensor whose representer is drawn
_ERROR_RANGE = 1000  # the ratio of the two ends of the errors' colour scale


def sensors(study: Study) -> Figure:
    """Where the sensors are, and the representer of one of them."""
    data = study.data
    figure, (left, right) = new_figure(_WIDTH, _HEIGHT, 1, 2)
    cr.plot_sensors(data.sensors, data.layout, left, names=False)
    left.set_title(f"The {len(data.sensors)} sensors")

    number = min(_SENSOR_SHOWN, len(data.sensors))
    sensor = data.sensors[number - 1]
    representer = on_first_rank(data.board.representers(sensor))[0]
    title = f"The representer of sensor {number}"
    cr.plot_field(data.layout, representer, right, title=title, colorbar=False)
    figure.colorbar(right.collections[0], ax=right)
    cr.plot_sensors(sensor, data.layout, right, names=False)
    return figure


def field(study: Study) -> Figure:
    """The first test field and its derivative."""
    figure, axes = new_figure(_WIDTH, _HEIGHT, 1, 2)
    mesh = study.data.mesh
    truth, _ = _first_test_field(study)
    shown = {"The first test field, u": truth, "∂u/∂x": x_derivative(mesh, truth)}
    for ax, (title, values) in zip(axes, shown.items(), strict=True):
        cr.plot_field(mesh, values, ax, title=title, colorbar=False)
        figure.colorbar(ax.collections[0], ax=ax)
    return figure


def recovered_from_few(study: Study) -> Figure:
    """That field as each map recovers it from two fifths of the sensors."""
    return _recovered(study, study.sensor_counts[FEW_SENSORS])


def recovered_from_many(study: Study) -> Figure:
    """The same from four fifths of the sensors."""
    return _recovered(study, study.sensor_counts[MANY_SENSORS])


def x_derivative(mesh: cr.Mesh, values: Array) -> Array:
    """∂u/∂x (T,) on each triangle, of the P1 field with these `values` (n,)."""
    triangles = mesh.cells["triangle"]
    first_nodes = triangles[:, :1]
    other_nodes = triangles[:, 1:]
    # Along both edges from a triangle's first node, edge · ∇u is the change of u.
    edges = mesh.points[other_nodes] - mesh.points[first_nodes]
    changes = values[other_nodes] - values[first_nodes]
    gradients = np.linalg.solve(edges, changes[..., None])[..., 0]
    return gradients[:, 0]


def _first_test_field(study: Study) -> tuple[Array, Array]:
    """Its values and its readings. It follows the basis set and the training set."""
    row = 2 * study.numbers["settings"]["count"]
    return study.data.snapshots[row], study.data.states.readings[row]


def _recovered(study: Study, m: int) -> Figure:
    """A row for each map, with u, ∂u/∂x and their errors."""
    mesh = study.data.mesh
    truth, readings = _first_test_field(study)
    maps = [study.maps[m][method] for method in MAPS]
    fields = np.array([study.data.space.decode(recover(readings[:m])) for recover in maps])
    derivatives = np.array([x_derivative(mesh, values) for values in fields])
    field_errors = abs(fields - truth)
    derivative_errors = abs(derivatives - x_derivative(mesh, truth))

    figure, axes = new_figure(_WIDTH, 9.6, 4, 4, sharex=True, sharey=True)
    _draw_column(figure, axes[:, 0], mesh, fields, "recovered u")
    _draw_column(figure, axes[:, 1], mesh, field_errors, "error of u", are_errors=True)
    _draw_column(figure, axes[:, 2], mesh, derivatives, "∂u/∂x")
    _draw_column(figure, axes[:, 3], mesh, derivative_errors, "error of ∂u/∂x", are_errors=True)
    for ax, method in zip(axes[:, 0], MAPS, strict=True):
        ax.set_ylabel(f"{method}\n\ny")
    figure.suptitle(f"The first test field from m = {m} sensors")
    return figure


def _draw_column(
    figure: Figure,
    axes: Sequence[Axes],
    mesh: cr.Mesh,
    fields: Array,
    title: str,
    are_errors: bool = False,
) -> None:
    """One of `fields` on each of `axes`, all with one colour scale: logarithmic for errors."""
    largest = fields.max()
    limits = (fields.min(), largest)
    colours = "magma" if are_errors else "viridis"
    log_scale = LogNorm(largest / _ERROR_RANGE, largest, clip=True) if are_errors else None
    for ax, values in zip(axes, fields, strict=True):
        cr.plot_field(mesh, values, ax, colorbar=False, limits=limits, cmap=colours)
        if log_scale is not None:
            ax.collections[0].set_norm(log_scale)
        ax.set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
        ax.label_outer()
    axes[0].set_title(title)
    figure.colorbar(axes[0].collections[0], ax=axes, location="bottom", aspect=12, pad=0.01)
