"""Keeping snapshots out of training: at random, by time block or by group."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.solvers.problem import Whitening
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import Map
from cvxrecover.training.settings import Settings

_TIME_BLOCKS = 10
_MOST_FOLDS = 64
# A basis that has to be cut is built without one snapshot in so many.
_UNSEEN_ONE_IN = 5
# With fewer groups, those that the basis has not seen would be too few to calibrate on.
_MANY_GROUPS = 25


@dataclass(frozen=True, eq=False)
class Fold:
    """The snapshots `held_out`, with noise on their readings, and the rest of `whole`."""

    whole: ReducedData
    rows: Array
    held_out: ReducedData

    @property
    def training(self) -> ReducedData:
        return self.whole.of_rows(np.delete(np.arange(len(self.whole)), self.rows))


@dataclass(frozen=True, eq=False)
class Folds:
    """One or more rounds of cross-validation. Each holds every snapshot out once."""

    rounds: list[list[Fold]]

    @classmethod
    def of(cls, training: ReducedData, settings: Settings, repeat: bool = True) -> "Folds":
        """Five folds, or ten for a small set, which is cross-validated up to three times."""
        count = len(training)
        repeated = repeat and settings.split == "random"
        round_count = int(np.clip(400 // count, 1, 3)) if repeated else 1
        return cls._drawn(training, settings, _usual_fold_count(count, settings), round_count)

    @classmethod
    def for_calibration(cls, training: ReducedData, settings: Settings) -> "Folds":
        """One round, with smaller folds if the usual ones would come near interpolating.

        Their errors would then be many times those of the final map.
        """
        count = len(training)
        fold_count = _usual_fold_count(count, settings)
        spare = count - interpolation_size(training.readings)
        regresses = settings.method not in ("one-space", "minimum-norm")
        if regresses and settings.split == "random" and 3 <= spare < count / 2:
            finer = min(int(np.ceil(count / max(spare // 5, 1))), _MOST_FOLDS)
            if np.ceil(count / finer) <= spare / 3:
                fold_count = max(fold_count, finer)
        return cls._drawn(training, settings, fold_count, 1)

    @classmethod
    def _drawn(
        cls, training: ReducedData, settings: Settings, fold_count: int, round_count: int
    ) -> "Folds":
        rng = np.random.default_rng(settings.seed)
        rounds = []
        for _ in range(round_count):
            order = _order(len(training), training.groups, settings.split, rng)
            folds = []
            for part in np.array_split(np.arange(order.max() + 1), fold_count):
                if len(part):
                    rows = np.flatnonzero(np.isin(order, part))
                    folds.append(Fold(training, rows, noisy(training.of_rows(rows), settings, rng)))
            rounds.append(folds)
        return cls(rounds)

    def __iter__(self) -> Iterator[Fold]:
        return (fold for folds in self.rounds for fold in folds)

    def errors(self, maps: Sequence[Map]) -> Array:
        """All held-out errors, given the map trained for each fold."""
        pairs = zip(self, maps, strict=True)
        return np.concatenate([fold.held_out.errors(recover) for fold, recover in pairs])


def interpolation_size(readings: Array) -> int:
    """The number of snapshots that an affine map of these readings can fit exactly."""
    count, width = readings.shape
    # The rank matters only near that number, and there it is cheap.
    return 1 + (Whitening.of(readings).rank if count < 4 * (width + 1) else width)


def time_blocks(count: int) -> Array:
    """The number (count,) of the block that each step of a time series lies in."""
    return np.arange(count) * _TIME_BLOCKS // count


def cvar(errors: Array) -> float:
    """The mean of the largest 5% of errors. The bare maximum is too noisy to choose by."""
    count = max(int(np.ceil(0.05 * len(errors))), min(3, len(errors)))
    return float(np.partition(errors, -count)[-count:].mean())


def noisy(training: ReducedData, settings: Settings, rng: np.random.Generator) -> ReducedData:
    if settings.noise is None:
        return training
    return replace(training, readings=training.readings + settings.noise.sample(len(training), rng))


def held_out_mask(count: int, groups: Array | None, settings: Settings, holdout: float) -> Array:
    """A fraction (below 1) or a number of `count` snapshots; by block, the last ones."""
    wanted = int(np.ceil(holdout * count)) if holdout < 1 else int(holdout)
    order = _order(count, groups, settings.split, np.random.default_rng([settings.seed, 1]))
    held = order >= np.sort(order)[-min(wanted, count)]
    if held.all():
        raise InputError(f"holdout={holdout} leaves none of the {count} snapshots to train on")
    return held


def hold_out(
    training: ReducedData, settings: Settings, holdout: float
) -> tuple[ReducedData, ReducedData]:
    """The snapshots to train on, and those of `held_out_mask`."""
    held = held_out_mask(len(training), training.groups, settings, holdout)
    return training.of_rows(np.flatnonzero(~held)), training.of_rows(np.flatnonzero(held))


def unseen_mask(count: int, groups: Array | None, settings: Settings) -> Array:
    """The fifth of the snapshots that a cut basis is built without, spread over all of them.

    These are whole groups if there are many. Otherwise they are the middle of each group or time
    block, so that few of them have a neighbour in the basis.
    """
    many_groups = groups is not None and len(np.unique(groups)) >= _MANY_GROUPS
    if settings.split == "random" or many_groups:
        order = _order(count, groups, settings.split, np.random.default_rng([settings.seed, 8]))
        return order % _UNSEEN_ONE_IN == 0
    labels = time_blocks(count) if groups is None else groups
    unseen = np.zeros(count, bool)
    for label in np.unique(labels):
        parts = np.array_split(np.flatnonzero(labels == label), _UNSEEN_ONE_IN)
        unseen[parts[_UNSEEN_ONE_IN // 2]] = True
    return unseen


def as_groups(groups: Any, count: int) -> Array:
    """Labels of any kind as numbers from 0."""
    labels = np.asarray(groups)
    if labels.shape != (count,):
        raise InputError(
            f"groups has shape {labels.shape}; give one label for each of {count} snapshots"
        )
    return np.unique(labels.astype(str), return_inverse=True)[1]


def _usual_fold_count(count: int, settings: Settings) -> int:
    return 10 if count < 200 and settings.split != "block" else 5


def _order(count: int, groups: Array | None, split: str, rng: np.random.Generator) -> Array:
    """A number from 0 for each snapshot. Equal numbers stay together, and so do neighbours."""
    if split == "block":
        return np.arange(count)
    if split == "random" or groups is None:
        return rng.permutation(count)
    labels = np.unique(groups, return_inverse=True)[1]
    if labels.max() == 0:
        raise InputError("too few groups: validation by group leaves one group only to split")
    return rng.permutation(labels.max() + 1)[labels]
