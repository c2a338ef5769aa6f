"""One-space recovery (PBDW): of all fields that give the readings, the nearest to a space V_n."""

from bisect import bisect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array, whole_number
from cvxrecover.errors import InputError
from cvxrecover.methods.base import RANK_OPTIONS, FitResult, Line, Method
from cvxrecover.sensors.noise import Noise
from cvxrecover.training.data import ReducedData, observation_basis
from cvxrecover.training.maps import AffineMap
from cvxrecover.training.settings import Settings
from cvxrecover.validation.cross_validation import Folds, cvar
from cvxrecover.validation.instability import Instability

# Beyond this stability constant, the sensors do not see all of a space.
_LARGEST_MU = 1e10
_ALL_TRIED_UP_TO = 60


@dataclass(frozen=True)
class OneSpace(Method):
    """PBDW with `dimension` basis vectors, by default as many as cross-validation finds best.

    If `centred`, the space passes through the snapshots' mean; otherwise through zero.
    """

    name = "one-space"
    description = "PBDW on a POD or greedy basis"
    needs_sensors = True
    regresses = False

    dimension: int | None = None
    centred: bool = True

    def __post_init__(self) -> None:
        if self.dimension is not None:
            whole_number(self.dimension, "dimension", least=0)

    def fit(self, data: ReducedData, settings: Settings) -> FitResult:
        spaces = NestedSpaces(data, settings, self.centred)
        dimension = self.dimension
        if dimension is None:
            dimension = self._best_dimension(spaces, data, settings)
        elif dimension > spaces.largest_dimension:
            raise InputError(
                f"dimension {dimension} is too high: these sensors and snapshots determine a space "
                f"of at most {spaces.largest_dimension} dimensions",
                code="snapshots",
            )
        mu = spaces.mu(dimension)
        distance = spaces.distance(dimension)
        details = {"dimension": dimension, "mu": mu, "distance": distance}
        if settings.noise is None:
            details["bound"] = mu * distance
        return FitResult(spaces.map(dimension), self.name, details=details)

    def _best_dimension(self, spaces: "NestedSpaces", data: ReducedData, settings: Settings) -> int:
        if len(data) <= 2:
            return spaces.largest_dimension
        dimensions = spaces.dimensions_to_try
        folds = Folds.of(data, settings)
        by_fold = [
            NestedSpaces(fold.training, settings, self.centred).maps(dimensions) for fold in folds
        ]
        instability = Instability(list(folds), settings)
        scores = [
            cvar(instability.errors(final, fold_maps))
            for final, *fold_maps in zip(spaces.maps(dimensions), *by_fold, strict=True)
        ]
        return dimensions[int(np.argmin(scores))]

    def used_options(self, sensors_known: bool) -> frozenset[str]:
        return RANK_OPTIONS | {"basis"}

    def for_fewer_sensors(self, data: ReducedData, settings: Settings) -> "OneSpace":
        if self.dimension is None:
            return self
        largest = NestedSpaces(data, settings, self.centred).largest_dimension
        return replace(self, dimension=min(self.dimension, largest))

    @property
    def least_basis_size(self) -> int:
        return self.dimension or 0

    @classmethod
    def option_named(cls, word: str) -> str:
        return "dimension" if word == "n" else word

    @classmethod
    def summary_lines(cls, details: Mapping[str, Any]) -> list[Line]:
        figures = "n = {dimension}, μ = {mu:.4g}, distance ε = {distance:.4g}".format(**details)
        lines = [("One-space", figures)]
        if "bound" in details:
            bound = f"μ·ε = {details['bound']:.4g}, for every state within ε of the space"
            lines.append(("Its bound", bound))
        return lines


class Pbdw:
    """PBDW maps for the sensors of `data`, whose representers span W."""

    def __init__(self, data: ReducedData, noise: Noise | None) -> None:
        self._data = data
        self._noise = noise
        self._functionals, self._baseline = data.known_sensors()
        self.observation_basis, self._to_observation = observation_basis(self._functionals)

    def map(self, origin: Array, vectors: Array) -> AffineMap:
        """Recovery with the space `origin + span(vectors)`, for orthonormal `vectors` (n, r).

        It fits the readings in the space by least squares, and adds the part of W that is left.
        """
        # `whiten` (m, q) takes readings to q numbers that count equally. `update` (q, r) is the
        # field that explains a misfit in them.
        whiten = self._to_observation
        update = self.observation_basis
        if self._noise is not None:
            whiten, update = self._weighted_for(self._noise, origin, vectors)
        # The singular vectors of the cross-Gramian are the favourable bases of V_n and W.
        cross_gramian = vectors @ self._functionals.T @ whiten
        in_space, cosines, in_w = np.linalg.svd(cross_gramian, full_matrices=False)
        least_squares = in_w.T / cosines @ (in_space.T @ vectors)
        matrix = least_squares + update - in_w.T @ (in_w @ update)
        return AffineMap(whiten @ matrix, self._baseline + origin @ self._functionals.T, origin)

    def _weighted_for(self, noise: Noise, origin: Array, vectors: Array) -> tuple[Array, Array]:
        """`whiten` and `update` for generalised least squares.

        What the space leaves out is taken for a random field of the size seen in training. It
        competes with the noise to explain the misfit.
        """
        axes = self.observation_basis
        states = self._data.coordinates - origin
        left_in_w = states @ axes.T - (states @ vectors.T) @ (vectors @ axes.T)
        size = np.sqrt(np.mean(left_in_w**2)) if left_in_w.size else 0.0
        size = max(size, self._data.rounding)
        # Each column is an independent cause of misfit: a coordinate of that field, or noise.
        causes = np.hstack([size * self._functionals, noise.root.T])
        explanations, whiten = observation_basis(causes)
        return whiten, size * explanations[:, : self._functionals.shape[1]]


class NestedSpaces:
    """The nested PBDW spaces V_0, V_1, ..., as far as the sensors can see all of each."""

    def __init__(self, data: ReducedData, settings: Settings, centred: bool = True) -> None:
        self._data = data
        self._pbdw = Pbdw(data, settings.noise)
        axes = self._pbdw.observation_basis
        most = min(len(axes), settings.rank or len(axes))
        self._vectors = data.basis(settings.basis, most, centred).vectors
        self._origin = data.coordinates.mean(axis=0) if centred else data.zero
        self._cross_gramian = self._vectors @ axes.T
        # μ rises with n, so bisection finds the last space that is stable.
        dimensions = range(len(self._vectors) + 1)
        self.largest_dimension = bisect(dimensions, _LARGEST_MU, key=self.mu) - 1

    @property
    def dimensions_to_try(self) -> list[int]:
        """All from 0 to 60, and from there in steps of a fifth."""
        dimensions = [0]
        while dimensions[-1] < self.largest_dimension:
            last = dimensions[-1]
            step = 1 if last < _ALL_TRIED_UP_TO else last // 5
            dimensions.append(min(last + step, self.largest_dimension))
        return dimensions

    def mu(self, dimension: int) -> float:
        """1/s_n, with s the singular values of the cross-Gramian of V_n and W."""
        cosines = np.linalg.svd(self._cross_gramian[:dimension], compute_uv=False)
        return float(1 / max(cosines.min(initial=1), 1e-300))

    def distance(self, dimension: int) -> float:
        """ε_n: the largest distance of a training snapshot from the space."""
        vectors = self._vectors[:dimension]
        rest = self._data.coordinates - self._origin
        rest -= rest @ vectors.T @ vectors
        return float(np.sqrt((squared_rows(rest) + self._data.projection_errors**2).max()))

    def map(self, dimension: int) -> AffineMap:
        return self._pbdw.map(self._origin, self._vectors[:dimension])

    def maps(self, dimensions: list[int]) -> list[AffineMap]:
        """The last map stands in for any that these snapshots cannot give."""
        return [self.map(min(dimension, self.largest_dimension)) for dimension in dimensions]
