"""The study's snapshots in one set of coordinates, and the paper's maps on them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.methods.one_space import NestedSpaces
from cvxrecover.methods.registry import method_for
from cvxrecover.methods.train import train
from cvxrecover.parametric.greedy import reduce_system
from cvxrecover.sensors.functionals import Sensors
from cvxrecover.training.data import ReducedData, observation_basis
from cvxrecover.training.maps import AffineMap
from cvxrecover.training.settings import Settings
from cvxrecover.training.sources import Setup, from_snapshots
from cvxrecover_fem.board import Checkerboard

MAPS = ("minimum-norm", "one-space", "mean-square", "worst-case")
RANK = 110


class Bench:
    """The snapshots, reduced once to far below any error of the study, and a source of more."""

    def __init__(
        self, board: Checkerboard, snapshots: Array, sensors: Sensors, tell: Callable[[str], None]
    ) -> None:
        self.board, self.snapshots, self.sensors = board, snapshots, sensors
        tell("reducing the snapshots")
        setup = Setup.checked(snapshots.shape[1], sensors, board.product)
        source = from_snapshots(snapshots, setup, Settings())
        self.space = source.space
        self.states = source.training
        self._mass = self.space.basis @ (board.mass @ self.space.basis.T)

        rng = np.random.default_rng(0)
        self._model, basis = reduce_system(board.system(), self.space.product, rng, tell)
        self._vectors, rest = self.space.encode(basis.vectors + self.space.origin)
        self._outside = self.space.product.apply(rest) @ rest.T

    def more(self, parameters: Array) -> ReducedData:
        """States at further parameters, by the Galerkin reduced model."""
        known, solutions = self.states, self._model.solve(parameters)
        coordinates = known.zero + solutions @ self._vectors
        projection_errors = np.sqrt(
            np.maximum(((solutions @ self._outside) * solutions).sum(axis=1), 0)
        )
        assert known.functionals is not None
        readings = known.baseline + coordinates @ known.functionals.T
        return replace(
            known, readings=readings, coordinates=coordinates, projection_errors=projection_errors
        )

    def model_error(self, parameters: Array, fields: Array) -> float:
        """The largest distance of `more(parameters)` from the full solutions `fields`."""
        errors = self.space.decode(self.more(parameters).coordinates) - fields
        return float(np.sqrt(self.space.product.squared_norms(errors).max()))

    def l2_errors(self, states: ReducedData, recover: AffineMap) -> Array:
        residuals = recover(states.readings) - states.coordinates
        return np.sqrt(((residuals @ self._mass) * residuals).sum(axis=1))

    def adopted(self, recovery: Any) -> AffineMap:
        """Another fit's affine map, in these coordinates."""
        matrix, offset = recovery.affine_map()
        rows = self.space.encode(np.vstack([matrix + self.space.origin, offset]))[0]
        return AffineMap(rows[:-1], np.zeros(len(matrix)), rows[-1])


@dataclass(frozen=True, eq=False)
class Draw:
    """The paper's three sets, and the greedy space V_N that the first of them gives."""

    basis: ReducedData
    training: ReducedData
    test: ReducedData
    greedy: Any

    @classmethod
    def of(cls, states: ReducedData) -> "Draw":
        basis, training, test = map(states.of_rows, np.split(np.arange(len(states)), 3))
        return cls(basis, training, test, basis.basis("greedy", RANK))

    def truncation_error(self) -> float:
        """ε_N: the largest distance from V_N of a snapshot of the basis set or the test set."""
        fields, vectors = self.test.coordinates - self.test.zero, self.greedy.vectors
        squares = (
            squared_rows(fields - fields @ vectors.T @ vectors) + self.test.projection_errors**2
        )
        return float(max(self.greedy.decay[-1], np.sqrt(squares.max())))


class Trial:
    """A draw seen through its first m sensors.

    `seen` are orthonormal rows that span W_m, and `unseen` the rest of W_m + V_N.
    """

    def __init__(self, draw: Draw, m: int) -> None:
        self.draw, self.m = draw, m
        self.training, self.test = self.view(draw.training), self.view(draw.test)
        assert self.training.functionals is not None
        self.seen = observation_basis(self.training.functionals)[0]
        rest = draw.greedy.vectors - draw.greedy.vectors @ self.seen.T @ self.seen
        _, spread, axes = np.linalg.svd(rest, full_matrices=False)
        self.unseen = axes[spread > 1e-8]

    def view(self, states: ReducedData) -> ReducedData:
        return states.of_sensors(np.arange(self.m))

    def fitted(self, method: str, training: ReducedData) -> Any:
        """A method's `FitResult` to the projection of `training` on W_m + V_N."""
        axes, fields = np.vstack([self.seen, self.unseen]), training.coordinates - training.zero
        cut = fields - fields @ axes.T @ axes
        projection_errors = np.sqrt(training.projection_errors**2 + squared_rows(cut))
        projected = replace(
            training, coordinates=training.coordinates - cut, projection_errors=projection_errors
        )
        return train(method_for(method, {}), projected, Settings(solver="newton"))[1]

    def one_space(self) -> tuple[NestedSpaces, Array]:
        """The spaces `mean + V_n` of the basis set, and their largest test errors from n = 0."""
        family = NestedSpaces(self.view(self.draw.basis), Settings(basis="greedy"))
        return family, np.array(
            [self.test.errors(a).max() for a in family.maps(family.dimensions_to_try)]
        )

    def maps(self) -> dict[str, AffineMap]:
        """The four maps. As in the paper, one-space takes the n that is best on the test set."""
        family, errors = self.one_space()
        chosen = family.map(best_dimension(errors))
        return {
            name: chosen if name == "one-space" else self.fitted(name, self.training).map
            for name in MAPS
        }

    def problem(self) -> tuple[Array, Array]:
        """The min-max problem as the paper poses it: orthonormal readings w_j and targets u_j."""
        fields = self.training.coordinates - self.training.zero
        return fields @ self.seen.T, fields @ self.unseen.T

    def start(self, recover: AffineMap) -> tuple[Array, Array]:
        """A map as the `(matrix, offset)` of that problem."""
        training = self.training
        assert training.functionals is not None
        readings = np.vstack([self.seen, 0 * training.zero]) @ training.functionals.T
        images = (recover(readings) - training.zero) @ self.unseen.T
        return images[:-1] - images[-1], images[-1]


def best_dimension(errors: Array) -> int:
    """n*, among the n from 1."""
    return int(errors[1:].argmin()) + 1 if len(errors) > 1 else 0
