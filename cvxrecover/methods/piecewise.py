"""One affine map for each region of the readings, as the paper's conclusion suggests.

Regions are k-means clusters of the features. Each map is trained on its region and a margin
around it, so that neighbours roughly agree where they meet.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._records import record
from cvxrecover.errors import InputError
from cvxrecover.methods.mean_square import fit_mean_square
from cvxrecover.methods.neighbourhood import (
    MOST_POINTS,
    Corrected,
    Neighbourhood,
    some_rows,
    squared_distances,
)
from cvxrecover.methods.worst_case import fit_worst_case
from cvxrecover.solvers.choice import FASTEST
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import FitResult, Map
from cvxrecover.training.settings import Settings
from cvxrecover.training.splits import Folds, cvar, noisy

_MARGIN = 1.15


@record("piecewise")
@dataclass(frozen=True, eq=False)
class PiecewiseMap(Corrected):
    neighbourhood: Neighbourhood
    centres: Array
    maps: tuple[Map, ...]

    def correction(self, readings: Array, features: Array, distances: Array) -> Array:
        regions = squared_distances(features, self.centres).argmin(axis=1)
        correction = -self.neighbourhood.affine(readings)
        for region in np.unique(regions):
            correction[regions == region] += self.maps[region](readings[regions == region])
        return correction


def fit_piecewise(training: ReducedData, settings: Settings) -> FitResult:
    """Double the number of regions while that lowers the cross-validated tail error."""
    regions = settings.regions or 1
    if regions > len(training):
        raise InputError(f"{regions} regions are more than the {len(training)} snapshots")
    if settings.regions is None and len(training) > 2:
        folds, best, trial = Folds.of(training, settings, repeat=False), np.inf, 1
        while trial <= min(4 * regions, 64) and (
            trial == 1 or trial * _least(training) <= 2 * len(training)
        ):
            settings.tell(f"cross-validating {trial} regions")
            maps = [_piecewise(fold.training, settings.inner(), trial) for fold in folds]
            score = cvar(folds.errors(maps))
            if score < 0.99 * best - training.rounding:
                regions, best = trial, score
            trial *= 2
    quick = replace(settings, solver=FASTEST) if settings.solver == "auto" else settings
    recover = _piecewise(training, quick, regions)
    return FitResult(recover, "piecewise", details={"regions": regions, "local": settings.local})


def _piecewise(training: ReducedData, settings: Settings, regions: int) -> Map:
    from sklearn.cluster import KMeans

    local = fit_worst_case if settings.local == "worst-case" else fit_mean_square
    whole = local(training, settings).map
    if regions == 1:
        return whole
    rng = np.random.default_rng([settings.seed, 4])
    seen = noisy(training, settings, rng).readings
    around = Neighbourhood.of(whole, seen[some_rows(len(seen), MOST_POINTS, rng)], 0.0)  # type: ignore[arg-type]
    regions = min(regions, len(np.unique(around.points, axis=0)))
    if regions == 1 or not around.points.size:
        return whole
    centres = (
        KMeans(regions, n_init=3, random_state=settings.seed).fit(around.points).cluster_centers_
    )
    distances = squared_distances(around.features(seen), centres)
    excess, maps = distances / (distances.min(axis=1, keepdims=True) + 1e-300), []
    for column in excess.T:
        count = max(int((column <= _MARGIN**2).sum()), _least(training))
        maps.append(local(training.of_rows(np.argsort(column)[:count]), settings).map)
    return PiecewiseMap(around, centres, tuple(maps))


def _least(training: ReducedData) -> int:
    """The fewest snapshots that a region's map is trained on."""
    return 4 * (training.readings.shape[1] + 1)
