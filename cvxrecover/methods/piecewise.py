"""One affine map for each region of the readings, as the paper's conclusion suggests.

Regions are k-means clusters of the features. Each map is trained on its region and a margin
around it, so that neighbours roughly agree where they meet.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxrecover._checks import Array, one_of, whole_number
from cvxrecover._records import record
from cvxrecover.errors import InputError
from cvxrecover.methods.base import MINIMAX_OPTIONS, RANK_OPTIONS, FitResult, Line, Method
from cvxrecover.methods.mean_square import Regression
from cvxrecover.methods.minimax import fit_minimax
from cvxrecover.methods.neighbourhood import (
    MOST_POINTS,
    CorrectedMap,
    Neighbourhood,
    random_rows,
    squared_distances,
)
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import AffineMap, Map
from cvxrecover.training.settings import Settings
from cvxrecover.validation.cross_validation import Folds, cvar

# A snapshot trains each map whose centre is at most this many times as far as the nearest.
_MARGIN = 1.15
_MOST_REGIONS = 64


@record("piecewise")
@dataclass(frozen=True, eq=False)
class PiecewiseMap(CorrectedMap):
    """A reading goes to the one of `maps` whose row of `centres` is nearest to its features."""

    neighbourhood: Neighbourhood
    centres: Array
    maps: tuple[Map, ...]

    def correction(self, readings: Array, features: Array, distances: Array) -> Array:
        regions = squared_distances(features, self.centres).argmin(axis=1)
        correction = -self.neighbourhood.affine(readings)
        for region in np.unique(regions):
            inside = regions == region
            correction[inside] += self.maps[region](readings[inside])
        return correction


@dataclass(frozen=True)
class Piecewise(Method):
    """So many `regions`, by default cross-validated, each with a map of the `local` method."""

    name = "piecewise"
    description = "one affine map for each regime"
    slow = True

    regions: int | None = None
    local: str = "mean-square"

    def __post_init__(self) -> None:
        one_of(self.local, "local method", ("mean-square", "worst-case"))
        if self.regions is not None:
            whole_number(self.regions, "regions")

    def fit(self, data: ReducedData, settings: Settings) -> FitResult:
        regions = self.regions or self._best_region_count(data, settings)
        if regions > len(data):
            raise InputError(
                f"{regions} regions are more than the {len(data)} snapshots", code="snapshots"
            )
        if settings.solver == "auto":
            settings = replace(settings, fastest=True)
        details = {"regions": regions, "local": self.local}
        return FitResult(self._map(data, settings, regions), self.name, details=details)

    def _best_region_count(self, data: ReducedData, settings: Settings) -> int:
        """Double the number of regions, until two doublings in a row fail to lower the CVaR."""
        if len(data) <= 2:
            return 1
        folds = Folds.of(data, settings, repeat=False)
        # With their margins, the regions may use each snapshot about twice.
        most = min(_MOST_REGIONS, max(1, 2 * len(data) // _least_snapshots(data)))
        best_count = 1
        best_score = np.inf
        count = 1
        while count <= min(4 * best_count, most):
            settings.tell(f"cross-validating {count} regions")
            fold_maps = [self._map(fold.training, settings.inner(), count) for fold in folds]
            score = cvar(folds.errors(fold_maps))
            if score < 0.99 * best_score - data.rounding:
                best_count = count
                best_score = score
            count *= 2
        return best_count

    def _map(self, data: ReducedData, settings: Settings, regions: int) -> Map:
        from sklearn.cluster import KMeans

        whole = self._local_map(data, settings)
        if regions == 1:
            return whole
        rng = np.random.default_rng([settings.seed, 4])
        readings = data.with_noise(settings.noise, rng).readings
        sample = readings[random_rows(len(readings), MOST_POINTS, rng)]
        neighbourhood = Neighbourhood.of(whole, sample, power=0.0)
        points = neighbourhood.points
        regions = min(regions, len(np.unique(points, axis=0)))
        if regions == 1 or not points.size:
            return whole
        centres = KMeans(regions, n_init=3, random_state=settings.seed).fit(points).cluster_centers_

        distances = squared_distances(neighbourhood.features(readings), centres)
        over_nearest = distances / (distances.min(axis=1, keepdims=True) + 1e-300)
        maps = []
        for ratios in over_nearest.T:
            count = max(int((ratios <= _MARGIN**2).sum()), _least_snapshots(data))
            maps.append(self._local_map(data.of_rows(np.argsort(ratios)[:count]), settings))
        return PiecewiseMap(neighbourhood, centres, tuple(maps))

    def _local_map(self, data: ReducedData, settings: Settings) -> AffineMap:
        if self.local == "worst-case":
            return fit_minimax(data, settings).affine_map
        return Regression(data, settings).map()

    def used_options(self, sensors_known: bool) -> frozenset[str]:
        return RANK_OPTIONS | MINIMAX_OPTIONS if self.local == "worst-case" else RANK_OPTIONS

    @classmethod
    def summary_lines(cls, details: Mapping[str, Any]) -> list[Line]:
        return [("Regions", "{regions}, each with a {local} map".format(**details))]


def _least_snapshots(data: ReducedData) -> int:
    """The fewest snapshots that a region's map is trained on."""
    return 4 * (data.sensor_count + 1)
