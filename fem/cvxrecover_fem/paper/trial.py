"""The paper's three sets of snapshots, and its four maps for a number of sensors.

V_N is the greedy space of the first set, and W_m is the span of m sensors' representers.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.methods.one_space import NestedSpaces
from cvxrecover.methods.registry import method_for
from cvxrecover.methods.train import train
from cvxrecover.spaces.bases import ReducedBasis
from cvxrecover.training.data import ReducedData, observation_basis
from cvxrecover.training.maps import AffineMap
from cvxrecover.training.settings import Settings

MAPS = ("minimum-norm", "one-space", "mean-square", "worst-case")
_GREEDY_SIZE = 110  # N
# A direction of V_N counts as lying in W_m if the sine of its angle to W_m is below this.
_SMALLEST_SINE = 1e-8


@dataclass(frozen=True, eq=False)
class Draw:
    """One random draw of the paper's three sets, and the `greedy` basis of V_N."""

    basis_set: ReducedData
    training: ReducedData
    test: ReducedData
    greedy: ReducedBasis

    @classmethod
    def of(cls, states: ReducedData) -> "Draw":
        """The three sets are the first, second and last third of `states`."""
        thirds = np.split(np.arange(len(states)), 3)
        basis_set, training, test = (states.of_rows(rows) for rows in thirds)
        return cls(basis_set, training, test, basis_set.basis("greedy", _GREEDY_SIZE))

    def truncation_error(self) -> float:
        """ε_N: the largest distance from V_N of a snapshot of the basis set or the test set."""
        test_distances = _projected(self.test, self.greedy.vectors).projection_errors
        return float(max(self.greedy.decay[-1], test_distances.max()))


class Trial:
    """A draw with only its first m sensors.

    Attributes:
        draw, m: As given.
        training, test: The draw's sets, with the readings of those sensors.
        observed_axes: Orthonormal rows that span W_m.
        unobserved_axes: Orthonormal rows that span the rest of W_m + V_N.
    """

    def __init__(self, draw: Draw, m: int) -> None:
        self.draw = draw
        self.m = m
        self.training = self.with_own_sensors(draw.training)
        self.test = self.with_own_sensors(draw.test)
        self._functionals, _ = self.training.known_sensors()
        self.observed_axes, _ = observation_basis(self._functionals)

        vectors = draw.greedy.vectors
        outside_w = vectors - vectors @ self.observed_axes.T @ self.observed_axes
        # These singular values are the sines of the principal angles between V_N and W_m.
        _, sines, axes = np.linalg.svd(outside_w, full_matrices=False)
        self.unobserved_axes = axes[sines > _SMALLEST_SINE]

    def with_own_sensors(self, states: ReducedData) -> ReducedData:
        """`states` with only the first m readings."""
        return states.of_sensors(np.arange(self.m))

    def fitted_map(self, method: str, training: ReducedData) -> AffineMap:
        """The map of an affine method, trained on the projection of `training` on W_m + V_N."""
        axes = np.vstack([self.observed_axes, self.unobserved_axes])
        projected = _projected(training, axes)
        _, result = train(method_for(method, {}), projected, Settings(solver="newton"))
        assert isinstance(result.map, AffineMap)
        return result.map

    def one_space_errors(self) -> tuple[NestedSpaces, Array]:
        """The spaces `mean + V_n` of the basis set, and their largest test errors from n = 0."""
        spaces = NestedSpaces(self.with_own_sensors(self.draw.basis_set), Settings(basis="greedy"))
        maps = spaces.maps(spaces.dimensions_to_try)
        return spaces, np.array([self.test.errors(recover).max() for recover in maps])

    def maps(self) -> dict[str, AffineMap]:
        """The four maps. As in the paper, one-space takes the n that is best on the test set."""
        maps = {}
        for method in MAPS:
            if method == "one-space":
                spaces, errors = self.one_space_errors()
                maps[method] = spaces.map(best_dimension(errors))
            else:
                maps[method] = self.fitted_map(method, self.training)
        return maps

    def minimax_problem(self) -> tuple[Array, Array]:
        """The min-max problem as the paper poses it: orthonormal readings w_j and targets u_j."""
        fields = self.training.coordinates - self.training.zero
        return fields @ self.observed_axes.T, fields @ self.unobserved_axes.T

    def as_start(self, recover: AffineMap) -> tuple[Array, Array]:
        """A map as the `(matrix, offset)` of that problem."""
        # An affine map is known from its values at the axes of W_m and at the zero field.
        zero = self.training.zero
        fields = np.vstack([self.observed_axes, np.zeros_like(zero)])
        recovered = recover(fields @ self._functionals.T) - zero
        values = recovered @ self.unobserved_axes.T
        offset = values[-1]
        return values[:-1] - offset, offset


def best_dimension(errors: Array) -> int:
    """n*, the n ≥ 1 with the least of `errors[n]`; or 0 if there is no such n."""
    if len(errors) <= 1:
        return 0
    return 1 + int(errors[1:].argmin())


def _projected(states: ReducedData, axes: Array) -> ReducedData:
    """`states` projected on the span of orthonormal `axes`, through the zero field.

    What is cut off joins the projection errors.
    """
    fields = states.coordinates - states.zero
    cut = fields - fields @ axes.T @ axes
    return replace(
        states,
        coordinates=states.coordinates - cut,
        projection_errors=np.sqrt(states.projection_errors**2 + squared_rows(cut)),
    )
