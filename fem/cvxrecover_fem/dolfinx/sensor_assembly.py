"""Sensors on a DOLFINx space as the rows of a matrix."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, geometry, la
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy import sparse

from cvxrecover._checks import Array, positive_number, real_array
from cvxrecover.errors import InputError
from cvxrecover.sensors.functionals import Sensors
from cvxrecover_fem.dolfinx.dofs import Dofs
from cvxrecover_fem.dolfinx.parameters import Parameter
from cvxrecover_fem.dolfinx.sensors import Average, Gaussian, Point, SensorLike

# How far outside the mesh a rounded position may lie, as a fraction of a cell's size.
_OUTSIDE_TOLERANCE = 1e-3
# Weights below this fraction of a sensor's largest are dropped, as those far from a Gaussian.
_NEGLIGIBLE_WEIGHT = 1e-17
# A basis function with a smaller value is zero at that point, but for rounding.
_ZERO_BASIS_VALUE = 1e-12
# The least sum of a Gaussian's weights, as a fraction of the sum of their absolute values.
_LEAST_NET_WEIGHT = 0.5


class _Location(NamedTuple):
    """A position as seen from one cell. Locations sort by their distance, and then their cell."""

    distance: float  # outside the reference cell; negative inside it
    cell: int
    reference_point: list[float]


_NOWHERE = _Location(np.inf, 0, [])


class SensorAssembler:
    """Assembles sensors on the space of `dofs`. All its ranks must call it, and all get its errors.

    `owned_mass` gives this rank's rows of the mass matrix. It is called only for a `Gaussian`.
    """

    def __init__(self, dofs: Dofs, owned_mass: Callable[[], sparse.csr_array]) -> None:
        self._dofs = dofs
        self._owned_mass = owned_mass
        self._space = dofs.space
        self._mesh = dofs.space.mesh
        self._comm = dofs.comm

    def assemble(self, sensors: Mapping[str, SensorLike]) -> Sensors | None:
        """`Sensors` on the first rank; None on the others, or if there are none."""
        rows = []
        positions = []
        for name, sensor in sensors.items():
            try:
                owned_weights, position = self._weights_and_position(sensor)
            except InputError as error:
                raise InputError(f"sensor {name!r}: {error}") from None
            weights = self._dofs.field(owned_weights)
            sizes = np.abs(weights)
            weights[sizes < _NEGLIGIBLE_WEIGHT * sizes.max()] = 0.0
            if self._comm.rank == 0:
                rows.append(sparse.csr_array(weights[None]))
                positions.append(position)
        if not rows:
            return None
        return Sensors(sparse.vstack(rows), tuple(sensors), np.array(positions))

    def _weights_and_position(self, sensor: SensorLike) -> tuple[Array, Array]:
        """The sensor's weights on this rank's values, and where to draw it."""
        if isinstance(sensor, Point | Gaussian):
            position = self._checked_position(sensor.position)
            # For a Gaussian, this only checks that its centre lies in the mesh.
            weights = self._point_weights(position, self._component(sensor))
            if isinstance(sensor, Gaussian):
                weights = self._gaussian_weights(position, sensor)
            return weights, position

        form = self._integral(sensor) if isinstance(sensor, Average) else sensor
        weights = self._form_weights(form)
        position = self._centre_of(weights)
        if isinstance(sensor, Average):
            # The basis functions add up to 1, so the weights add up to the region's size.
            weights /= self._comm.allreduce(weights.sum())
        return weights, position

    def _checked_position(self, values: ArrayLike) -> Array:
        """The coordinates (d,). As in DOLFINx, zeros may follow them up to a length of three."""
        position = np.atleast_1d(real_array(values, "its position"))
        dimension = self._mesh.geometry.dim
        if position.ndim != 1 or not dimension <= len(position) <= 3 or position[dimension:].any():
            raise InputError(
                f"its position must have {dimension} coordinates, not {position.tolist()}"
            )
        return position[:dimension]

    def _component(self, sensor: Point | Gaussian | Average) -> int:
        count = self._dofs.components
        if sensor.component is None and count == 1:
            return 0
        if sensor.component is None or sensor.component not in range(count):
            raise InputError(f"give a component from 0 to {count - 1}, not {sensor.component}")
        return int(sensor.component)

    def _integral(self, sensor: Average) -> ufl.Form:
        """The form that integrates the sensor's component over its measure."""
        test = ufl.TestFunction(self._space)
        # The index of each component: () for a scalar, (i,) for a vector, (i, j) for a tensor.
        indices = list(np.ndindex(test.ufl_shape))
        value = test[indices[self._component(sensor)]]
        if sensor.measure.integral_type() == "interior_facet":
            value = ufl.avg(value)  # of the facet's two sides
        return value * sensor.measure

    def _form_weights(self, form: ufl.Form) -> Array:
        arguments = form.arguments() if isinstance(form, ufl.Form) else []
        if [argument.ufl_function_space() for argument in arguments] != [self._space]:
            raise InputError(
                "it must be a Point, Gaussian, Average, or a UFL form that is linear in a "
                "test function of the problem's space"
            )
        if any(isinstance(constant, Parameter) for constant in form.constants()):
            raise InputError("its form holds a parameter, but a reading depends on the field alone")
        return self._dofs.vector(fem.form(form))

    def _centre_of(self, weights: Array) -> Array:
        """The mean position of the nodes, each counted by the size of its weights."""
        by_node = np.abs(weights).reshape(-1, self._dofs.components).sum(axis=1)
        total = self._comm.allreduce(by_node.sum())
        if total == 0:
            raise InputError("it covers no part of the mesh; check its tag and subdomain_data")
        return self._comm.allreduce(by_node @ self._dofs.points) / total

    def _gaussian_weights(self, position: Array, sensor: Gaussian) -> Array:
        """M g / sum(M g), for the mass matrix M and the Gaussian's values g at the nodes."""
        width = positive_number(sensor.width, "its width")
        squared_distances = ((self._dofs.points - position) ** 2).sum(axis=1)
        # The Gaussian is scaled to 1 at the nearest node, so that not all its values underflow.
        nearest = self._comm.allreduce(squared_distances.min(initial=np.inf), MPI.MIN)
        gaussian = np.exp((nearest - squared_distances) / (2 * width**2))
        values = np.zeros((len(gaussian), self._dofs.components))
        values[:, self._component(sensor)] = gaussian
        weights = self._owned_mass() @ self._dofs.whole(values.ravel())

        own_sums = np.array([weights.sum(), np.abs(weights).sum()])
        total, absolute_total = self._comm.allreduce(own_sums)
        # Basis functions of higher degree are negative in places, so the weights may cancel.
        if total < _LEAST_NET_WEIGHT * absolute_total:
            raise InputError(f"its width {width:g} is too small for the mesh; use a point sensor")
        return weights / total

    def _point_weights(self, position: Array, component: int) -> Array:
        """The values at `position` of the basis functions of the cell that holds it best."""
        location = min(self._locations(position), default=_NOWHERE)
        distance, best_rank = min(self._comm.allgather((location.distance, self._comm.rank)))
        if not distance <= _OUTSIDE_TOLERANCE:  # true for NaN too
            raise InputError(f"its position {position.tolist()} lies outside the mesh")

        weights = la.vector(self._space.dofmap.index_map, self._dofs.components)
        if self._comm.rank == best_rank:
            element = self._space.element.basix_element
            values = np.ravel(element.tabulate(0, np.array([location.reference_point])))
            values[np.abs(values) < _ZERO_BASIS_VALUE] = 0.0
            nodes = self._space.dofmap.cell_dofs(location.cell)
            weights.array[nodes * self._dofs.components + component] = values
        weights.scatter_reverse(la.InsertMode.add)  # other ranks may own some of the cell's nodes
        return weights.array[: self._dofs.owned_size].copy()

    def _locations(self, position: Array) -> list[_Location]:
        """`position` as seen from each of this rank's cells whose bounding box holds it."""
        mesh_geometry = self._mesh.geometry
        is_simplex = self._mesh.ufl_cell().is_simplex
        in_three_dimensions = np.pad(position, (0, 3 - len(position)))
        collisions = geometry.compute_collisions_points(self._box_tree, in_three_dimensions[None])
        locations = []
        for cell in collisions.links(0):
            nodes = mesh_geometry.dofmaps[0][cell]
            cell_points = np.ascontiguousarray(mesh_geometry.x[nodes, : mesh_geometry.dim])
            try:
                reference = mesh_geometry.cmaps[0].pull_back(position[None], cell_points)[0]
            except RuntimeError:  # a curved cell's map need not be invertible far from it
                continue
            # A reference simplex is x ≥ 0 with Σ x ≤ 1, and a reference box is 0 ≤ x ≤ 1.
            below_zero = -reference.min()
            above_one = (reference.sum() if is_simplex else reference.max()) - 1
            locations.append(_Location(max(below_zero, above_one), cell, reference.tolist()))
        return locations

    @cached_property
    def _box_tree(self) -> geometry.BoundingBoxTree:
        """The bounding boxes of this rank's cells, widened by the tolerance."""
        dimension = self._mesh.topology.dim
        cells = np.arange(self._mesh.topology.index_map(dimension).size_local, dtype=np.int32)
        padding = _OUTSIDE_TOLERANCE * self._mesh.h(dimension, cells).max(initial=0.0)
        return geometry.bb_tree(self._mesh, dimension, padding=padding, entities=cells)
