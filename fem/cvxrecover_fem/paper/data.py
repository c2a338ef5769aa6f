"""The study's snapshots in one set of coordinates, and a reduced model that gives more of them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.estimators.recovery import Recovery
from cvxrecover.parametric.greedy import reduce_system
from cvxrecover.sensors.functionals import Sensors
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import AffineMap
from cvxrecover.training.settings import Settings
from cvxrecover.training.sources import Setup, from_snapshots
from cvxrecover_fem.base import mesh_of, on_first_rank
from cvxrecover_fem.board import Checkerboard

ShowProgress = Callable[[str], None]


class StudyData:
    """The snapshots of a checkerboard, reduced once to far below any error of the study.

    Attributes:
        board, snapshots, sensors: As given. The snapshots are (J, n).
        layout, mesh, system: Those of the board.
        space: The space of the coordinates. Its basis is orthonormal in H¹₀.
        states: The snapshots in those coordinates, with their readings.
    """

    def __init__(
        self, board: Checkerboard, snapshots: Array, sensors: Sensors, progress: ShowProgress
    ) -> None:
        self.board = board
        self.snapshots = snapshots
        self.sensors = sensors
        self.layout = on_first_rank(board.layout)
        self.mesh = mesh_of(self.layout)
        self.system = on_first_rank(board.system())

        progress("reducing the snapshots")
        setup = Setup.checked(snapshots.shape[1], sensors, board.product)
        source = from_snapshots(snapshots, setup, Settings())
        self.space = source.space
        self.states = source.training
        # The Gram matrix (r, r) of L² in the coordinates.
        self._mass = self.space.basis @ (board.mass @ self.space.basis.T)

        rng = np.random.default_rng(0)
        self._model, model_basis = reduce_system(self.system, self.space.product, rng, progress)
        # `encode` subtracts the origin, but these are directions and not fields.
        self._model_vectors, outside = self.space.encode(model_basis.vectors + self.space.origin)
        # The Gram matrix (N, N) of what the space leaves out of the model's N basis vectors.
        self._outside_gram = self.space.product.apply(outside) @ outside.T

    def states_at(self, parameters: Array) -> ReducedData:
        """States at further parameters (k, d), by the Galerkin reduced model."""
        functionals, baseline = self.states.known_sensors()
        solutions = self._model.solve(parameters)
        coordinates = self.states.zero + solutions @ self._model_vectors
        # Rounding can make these slightly negative.
        squared_projection_errors = _squared_norms(solutions, self._outside_gram)
        return replace(
            self.states,
            readings=baseline + coordinates @ functionals.T,
            coordinates=coordinates,
            projection_errors=np.sqrt(np.maximum(squared_projection_errors, 0)),
        )

    def model_error(self, parameters: Array, fields: Array) -> float:
        """The largest distance of `states_at(parameters)` from the full solutions `fields`."""
        errors = self.space.decode(self.states_at(parameters).coordinates) - fields
        return float(np.sqrt(self.space.product.squared_norms(errors).max()))

    def l2_errors(self, states: ReducedData, recover: AffineMap) -> Array:
        """The errors (J,) of a map in L², without the projection errors."""
        errors = recover(states.readings) - states.coordinates
        return np.sqrt(_squared_norms(errors, self._mass))

    def map_of(self, recovery: Recovery) -> AffineMap:
        """The affine map of another fit, in these coordinates."""
        matrix, offset = recovery.affine_map()
        # The matrix's rows are directions, so they get the origin that `encode` subtracts.
        coordinates, _ = self.space.encode(np.vstack([matrix + self.space.origin, offset]))
        return AffineMap(coordinates[:-1], centre=np.zeros(len(matrix)), value=coordinates[-1])


def _squared_norms(rows: Array, gram: Array) -> Array:
    return ((rows @ gram) * rows).sum(axis=1)
