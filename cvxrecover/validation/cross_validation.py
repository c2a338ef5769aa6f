"""The folds of a cross-validation, and the score by which it chooses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.solvers.problem import Whitening
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import Map
from cvxrecover.training.settings import Settings
from cvxrecover.training.splits import Splitter

_SMALL_SET = 200
_MOST_FOLDS = 64
# Cross-validation of a small set is repeated, for about so many held-out errors in all.
_ERRORS_WANTED = 400
_MOST_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Fold:
    """The `rows` of `whole` that are held out. `held_out` has them with noise on the readings."""

    whole: ReducedData
    rows: Array
    held_out: ReducedData

    @property
    def training(self) -> ReducedData:
        """The other rows."""
        return self.whole.of_rows(np.delete(np.arange(len(self.whole)), self.rows))


@dataclass(frozen=True, eq=False)
class Folds:
    """One or more rounds of cross-validation. Each holds every snapshot out once."""

    rounds: list[list[Fold]]

    @classmethod
    def of(cls, data: ReducedData, settings: Settings, repeat: bool = True) -> "Folds":
        """Five folds. A small set gets ten, and up to three rounds if `repeat`."""
        round_count = 1
        if repeat and settings.split == "random":
            round_count = int(np.clip(_ERRORS_WANTED // len(data), 1, _MOST_ROUNDS))
        return cls._drawn(data, settings, _usual_fold_count(data, settings), round_count)

    @classmethod
    def above_interpolation(cls, data: ReducedData, settings: Settings) -> "Folds":
        """One round, with smaller folds if least squares would nearly interpolate the usual ones.

        The fold maps' errors would then be many times those of the final map.
        """
        count = len(data)
        fold_count = _usual_fold_count(data, settings)
        spare = count - interpolation_size(data.readings)
        if settings.split == "random" and 3 <= spare < count / 2:
            # A fold should take a fifth of the spare snapshots, and must not take over a third.
            finer = min(int(np.ceil(count / max(spare // 5, 1))), _MOST_FOLDS)
            if np.ceil(count / finer) <= spare / 3:
                fold_count = max(fold_count, finer)
        return cls._drawn(data, settings, fold_count, 1)

    @classmethod
    def _drawn(
        cls, data: ReducedData, settings: Settings, fold_count: int, round_count: int
    ) -> "Folds":
        rng = np.random.default_rng(settings.seed)
        splitter = Splitter(len(data), settings.split, data.groups)
        rounds = []
        for _ in range(round_count):
            folds = [
                Fold(data, rows, data.of_rows(rows).with_noise(settings.noise, rng))
                for rows in splitter.folds(fold_count, rng)
            ]
            rounds.append(folds)
        return cls(rounds)

    def __iter__(self) -> Iterator[Fold]:
        return (fold for folds in self.rounds for fold in folds)

    def errors(self, fold_maps: Sequence[Map]) -> Array:
        """All held-out errors, given the map trained for each fold."""
        pairs = zip(self, fold_maps, strict=True)
        return np.concatenate([fold.held_out.errors(fold_map) for fold, fold_map in pairs])


def cvar(errors: Array) -> float:
    """The conditional value at risk: the mean of the largest 5% of errors, or of three.

    The bare maximum is too noisy to choose by.
    """
    count = max(int(np.ceil(0.05 * len(errors))), min(3, len(errors)))
    return float(np.partition(errors, -count)[-count:].mean())


def interpolation_size(readings: Array) -> int:
    """The number of snapshots that an affine map of these readings (J, m) can fit exactly."""
    count, sensor_count = readings.shape
    # The rank matters only where J is near that number, and there it is cheap.
    if count >= 4 * (sensor_count + 1):
        return 1 + sensor_count
    return 1 + Whitening.of(readings).rank


def _usual_fold_count(data: ReducedData, settings: Settings) -> int:
    return 10 if len(data) < _SMALL_SET and settings.split != "block" else 5
