"""Sensors on a DOLFINx space. Each becomes one row of a matrix."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, geometry, la
from mpi4py import MPI
from scipy import sparse

from cvxrecover._checks import Array, positive_number, real_array
from cvxrecover.errors import InputError
from cvxrecover.sensors.functionals import Sensors
from cvxrecover_fem.dolfinx.dofs import Dofs
from cvxrecover_fem.dolfinx.parameters import Parameter

_SLACK = 1e-3  # of a cell's size: how far outside the mesh a rounded position may lie


@dataclass(frozen=True)
class Point:
    """The value at `position`; of a vector field, that of one `component`, counted from 0."""

    position: Any
    component: int | None = None


@dataclass(frozen=True)
class Gaussian:
    """The average with weight exp(−|x − position|² / 2·width²), interpolated at the nodes."""

    position: Any
    width: float
    component: int | None = None


@dataclass(frozen=True)
class Average:
    """The mean over a UFL measure: a tagged region `dx(3)`, or boundary `ds(1)`."""

    measure: Any
    component: int | None = None


def assemble_sensors(
    dofs: Dofs, sensors: Mapping[str, Any], mass: Callable[[], Any]
) -> Sensors | None:
    """`Sensors` on the first rank; None on the others, or if there are none."""
    assembler = _Assembler(dofs, mass)
    rows, positions = [], []
    for name, sensor in sensors.items():
        try:
            row, position = assembler.assemble(sensor)
        except InputError as error:
            raise InputError(f"sensor {name!r}: {error}") from None
        field = dofs.field(row)
        field[np.abs(field) < 1e-17 * np.abs(field).max()] = 0.0  # a Gaussian's far tail
        positions.append(position)
        if dofs.comm.rank == 0:
            rows.append(sparse.csr_array(field[None]))
    return Sensors(sparse.vstack(rows), tuple(sensors), np.array(positions)) if rows else None


class _Assembler:
    """Every error here is raised on all ranks together."""

    def __init__(self, dofs: Dofs, mass: Callable[[], Any]) -> None:
        self._dofs, self._mass = dofs, mass
        self._space, self._mesh, self._comm = dofs.space, dofs.space.mesh, dofs.comm

    def assemble(self, sensor: Any) -> tuple[Array, Array]:
        """The sensor's owned weights, and where to draw it."""
        if isinstance(sensor, Point | Gaussian):
            position = self._position(sensor.position)
            row = self._point(position, self._component(sensor))  # also proves that it is inside
            return row if isinstance(sensor, Point) else self._gaussian(position, sensor), position
        row = self._average(sensor) if isinstance(sensor, Average) else self._form(sensor)
        weights = np.abs(row).reshape(-1, self._dofs.components).sum(axis=1)
        total = self._comm.allreduce(weights.sum())
        if total == 0:
            raise InputError("it covers no part of the mesh; check its tag and subdomain_data")
        if isinstance(sensor, Average):
            row /= self._comm.allreduce(row.sum())
        return row, self._comm.allreduce(weights @ self._dofs.points) / total

    def _position(self, values: Any) -> Array:
        position, dim = np.atleast_1d(real_array(values, "its position")), self._mesh.geometry.dim
        if position.ndim != 1 or not dim <= len(position) <= 3 or position[dim:].any():
            raise InputError(f"its position must have {dim} coordinates, not {position.tolist()}")
        return position[:dim]

    def _component(self, sensor: Point | Gaussian | Average) -> int:
        count = self._dofs.components
        if sensor.component not in range(count) and (sensor.component is not None or count > 1):
            raise InputError(f"give a component from 0 to {count - 1}, not {sensor.component}")
        return int(sensor.component or 0)

    def _form(self, form: Any) -> Array:
        arguments = form.arguments() if isinstance(form, ufl.Form) else []
        if [argument.ufl_function_space() for argument in arguments] != [self._space]:
            raise InputError(
                "it must be a Point, Gaussian, Average, or a UFL form that is linear in a "
                "test function of the problem's space"
            )
        if any(isinstance(constant, Parameter) for constant in form.constants()):
            raise InputError("its form holds a parameter, but a reading depends on the field alone")
        return self._dofs.vector(fem.form(form))

    def _average(self, sensor: Average) -> Array:
        test = ufl.TestFunction(self._space)
        value = test[list(np.ndindex(test.ufl_shape))[self._component(sensor)]]
        inside = sensor.measure.integral_type() == "interior_facet"
        return self._form((ufl.avg(value) if inside else value) * sensor.measure)

    def _gaussian(self, position: Array, sensor: Gaussian) -> Array:
        width = positive_number(sensor.width, "its width")
        squares = ((self._dofs.points - position) ** 2).sum(axis=1)
        nearest = self._comm.allreduce(squares.min(initial=np.inf), MPI.MIN)  # against underflow
        weights = np.zeros((len(squares), self._dofs.components))
        weights[:, self._component(sensor)] = np.exp((nearest - squares) / (2 * width**2))
        row = self._mass() @ self._dofs.whole(weights.ravel())
        total, spread = self._comm.allreduce(np.array([row.sum(), np.abs(row).sum()]))
        if total < 0.5 * spread:  # basis functions of higher degree are negative in places
            raise InputError(f"its width {width:g} is too small for the mesh; use a point sensor")
        return row / total

    def _point(self, position: Array, component: int) -> Array:
        outside, cell, reference = min(self._cells_near(position), default=(np.inf, 0, []))
        outside, rank = min(self._comm.allgather((outside, self._comm.rank)))
        if not outside <= _SLACK:
            raise InputError(f"its position {position.tolist()} lies outside the mesh")
        row = la.vector(self._space.dofmap.index_map, self._dofs.components)
        if rank == self._comm.rank:
            values = self._space.element.basix_element.tabulate(0, np.array([reference])).ravel()
            values[np.abs(values) < 1e-12] = 0.0
            row.array[self._space.dofmap.cell_dofs(cell) * self._dofs.components + component] = (
                values
            )
        row.scatter_reverse(la.InsertMode.add)
        return row.array[: self._dofs.owned].copy()

    def _cells_near(self, position: Array) -> list[tuple[float, int, list[float]]]:
        """For each: how far outside it `position` is, in reference coordinates, and where."""
        shape, found = self._mesh.geometry, []
        point = np.pad(position, (0, 3 - len(position)))[None]
        simplex = self._mesh.ufl_cell().is_simplex
        for cell in geometry.compute_collisions_points(self._tree, point).links(0):
            corners = np.ascontiguousarray(shape.x[shape.dofmaps[0][cell], : shape.dim])
            try:
                [x] = shape.cmaps[0].pull_back(position[None], corners)
            except RuntimeError:  # a curved cell's map need not be invertible far from it
                continue
            found.append((max(-x.min(), (x.sum() if simplex else x.max()) - 1), cell, x.tolist()))
        return found

    @cached_property
    def _tree(self) -> Any:
        dim = self._mesh.topology.dim
        cells = np.arange(self._mesh.topology.index_map(dim).size_local, dtype=np.int32)
        padding = _SLACK * self._mesh.h(dim, cells).max(initial=0.0)
        return geometry.bb_tree(self._mesh, dim, padding=padding, entities=cells)
