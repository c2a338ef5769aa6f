"""The kinds of sensor that a `Problem` takes."""

from dataclasses import dataclass
from typing import TypeAlias

import ufl
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Point:
    """A sensor that reads the field's value at one point.

    Attributes:
        position: Its coordinates. It may lie on the boundary, or a thousandth of a cell outside.
        component: For a vector field, the component that it reads, counted from 0.

    Example:
        >>> problem = cf.checkerboard(p=1, cells=8, backend="dolfinx")
        >>> sensors = problem.assemble_sensors({"probe": cf.Point([0.3, 0.6])})
        >>> x = problem.layout.geometry.points[:, 0]
        >>> sensors.measure(x).round(6)
        array([0.3])
    """

    position: ArrayLike
    component: int | None = None


@dataclass(frozen=True)
class Gaussian:
    """A sensor that reads the average with the weight exp(−|x − position|² / 2·width²).

    The weight is interpolated at the nodes.

    Attributes:
        position: The coordinates of its centre, which must lie in the mesh.
        width: The weight's standard deviation, in the mesh's units of length.
        component: For a vector field, the component that it reads, counted from 0.

    Example:
        The average of x is the x of the centre.

        >>> problem = cf.checkerboard(p=1, cells=16, backend="dolfinx")
        >>> sensors = problem.assemble_sensors({"spot": cf.Gaussian([0.4, 0.5], width=0.07)})
        >>> x = problem.layout.geometry.points[:, 0]
        >>> sensors.measure(x).round(3)
        array([0.4])
    """

    position: ArrayLike
    width: float
    component: int | None = None


@dataclass(frozen=True)
class Average:
    """A sensor that reads the field's mean over a region or a boundary.

    Attributes:
        measure: A UFL measure, such as a tagged region `dx(3)` or a tagged boundary `ds(1)`.
        component: For a vector field, the component that it reads, counted from 0.

    Example:
        The mean of the exact solution is 0.035.

        >>> import ufl
        >>> problem = cf.checkerboard(p=1, cells=16, backend="dolfinx")
        >>> sensors = problem.assemble_sensors({"mean": cf.Average(ufl.dx)})
        >>> sensors.measure(problem.solve([0])).round(3)
        array([0.035])
    """

    measure: ufl.Measure
    component: int | None = None


# The form must be linear in a test function of the problem's space.
SensorLike: TypeAlias = Point | Gaussian | Average | ufl.Form
