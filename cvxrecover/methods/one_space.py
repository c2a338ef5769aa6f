"""One-space recovery (PBDW): of all fields that give the readings, the nearest to a space V_n."""

from bisect import bisect

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.sensors.noise import Noise
from cvxrecover.training.data import ReducedData, observation_basis
from cvxrecover.training.maps import AffineMap, FitResult
from cvxrecover.training.settings import Settings
from cvxrecover.training.splits import Folds, cvar
from cvxrecover.validation.instability import Instability


def fit_one_space(training: ReducedData, settings: Settings) -> FitResult:
    """The map for `settings.dimension`, or for the n that cross-validation finds best."""
    family = NestedSpaces(training, settings)
    dimension = settings.dimension
    if dimension is None:
        dimension = len(family) - 1
        if len(training) > 2:
            folds = Folds.of(training, settings)
            maps = [NestedSpaces(fold.training, settings).maps(family.tried) for fold in folds]
            instability = Instability(list(folds), settings)
            scores = [
                cvar(instability.errors(final, fold_maps))
                for final, *fold_maps in zip(family.maps(family.tried), *maps, strict=True)
            ]
            dimension = family.tried[int(np.argmin(scores))]
    elif dimension >= len(family):
        raise InputError(
            f"dimension {dimension} is too high: these sensors and snapshots determine a space "
            f"of at most {len(family) - 1} dimensions"
        )
    mu, distance = family.mu(dimension), family.distance(dimension)
    details = {"dimension": dimension, "mu": mu, "distance": distance}
    if settings.noise is None:
        details["bound"] = mu * distance
    return FitResult(family.map(dimension), "one-space", details=details)


class NestedSpaces:
    """The maps of the nested spaces V_0, V_1, ..., as far as the sensors can see all of each."""

    def __init__(self, training: ReducedData, settings: Settings) -> None:
        self._observed = observation_basis(_functionals(training))
        axes = self._observed[0]
        self.training, self.noise = training, settings.noise
        most = min(len(axes), settings.rank or len(axes))
        self.vectors = training.basis(settings.basis, most, settings.centred).vectors
        self.origin = training.coordinates.mean(axis=0) if settings.centred else training.zero
        self.cross = self.vectors @ axes.T
        self.count = bisect(range(len(self.vectors) + 1), 1e10, key=self.mu)

    def __len__(self) -> int:
        return self.count

    @property
    def tried(self) -> list[int]:
        """The dimensions worth validating: all up to 60, and from there in steps of a fifth."""
        dimensions = [0]
        while (last := dimensions[-1]) < len(self) - 1:
            dimensions.append(min(last + 1 if last < 60 else last + last // 5, len(self) - 1))
        return dimensions

    def mu(self, dimension: int) -> float:
        """1/s_n, with s the singular values of the cross-Gramian of V_n and W."""
        cosines = np.linalg.svd(self.cross[:dimension], compute_uv=False)
        return float(1 / max(cosines.min(initial=1), 1e-300))

    def map(self, dimension: int) -> AffineMap:
        return one_space_map(
            self.training, self.vectors[:dimension], self.origin, self.noise, self._observed
        )

    def maps(self, dimensions: list[int]) -> list[AffineMap]:
        """The last map stands in for any that these snapshots cannot give."""
        return [self.map(min(dimension, len(self) - 1)) for dimension in dimensions]

    def distance(self, dimension: int) -> float:
        """ε_n: the largest distance of a training snapshot from the space."""
        vectors, rest = self.vectors[:dimension], self.training.coordinates - self.origin
        rest -= rest @ vectors.T @ vectors
        return float(np.sqrt((squared_rows(rest) + self.training.projection_errors**2).max()))


def one_space_map(
    training: ReducedData,
    vectors: Array,
    origin: Array,
    noise: Noise | None = None,
    observation: tuple[Array, Array] | None = None,
) -> AffineMap:
    """Recovery with the space `origin + span(vectors)`, for orthonormal `vectors` (n, r).

    It fits the readings in the space by least squares, and adds the part of W that is left. With
    noise, that part is a random field of the size seen in training, which competes with the noise
    to explain the misfit: generalised least squares. `observation` spares computing `observation_basis`.
    """
    functionals = _functionals(training)
    axes, whiten = observation or observation_basis(functionals)
    update = axes
    if noise is not None:
        rest = training.coordinates - origin
        rest = rest @ axes.T - (rest @ vectors.T) @ (vectors @ axes.T)
        size = np.sqrt(np.mean(rest**2)) if rest.size else 0.0
        size = max(size, training.rounding)
        sources, whiten = observation_basis(np.hstack([size * functionals, noise.root.T]))
        update = size * sources[:, : functionals.shape[1]]
    # The singular vectors of the cross-Gramian are the favourable bases of V_n and W.
    in_space, cosines, in_w = np.linalg.svd(vectors @ functionals.T @ whiten, full_matrices=False)
    matrix = in_w.T / cosines @ (in_space.T @ vectors) + update - in_w.T @ (in_w @ update)
    return AffineMap(whiten @ matrix, training.baseline + origin @ functionals.T, origin)


def _functionals(training: ReducedData) -> Array:
    if training.functionals is None:
        raise InputError("this method needs the sensors themselves, not only their readings")
    return training.functionals
