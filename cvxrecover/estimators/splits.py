"""Keeping snapshots out of training: at random, by time block or by group."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.estimators.maps import Map
from cvxrecover.estimators.settings import Settings
from cvxrecover.estimators.training import Training

# Held-out errors beyond this many add little, so a large set is validated on some folds only.
_ENOUGH = 2000


@dataclass(frozen=True, eq=False)
class Fold:
    """The snapshots `held_out`, with noise on their readings, and the rest of `whole`."""

    whole: Training
    rows: Array
    held_out: Training

    @property
    def training(self) -> Training:
        return self.whole.of_rows(np.delete(np.arange(len(self.whole)), self.rows))


@dataclass(frozen=True, eq=False)
class Folds:
    """One or more rounds of cross-validation. The first holds no snapshot out twice."""

    rounds: list[list[Fold]]

    @classmethod
    def of(cls, training: Training, settings: Settings, repeat: bool = True) -> "Folds":
        """Five folds, or ten of a small set, which is also dealt again if `repeat`."""
        rng, count = np.random.default_rng(settings.seed), len(training)
        again = repeat and settings.split == "random"
        rounds = []
        for _ in range(int(np.clip(400 // count, 1, 3)) if again else 1):
            units = _units(training, settings.split, rng)
            folds: list[Fold] = []
            small = count < 200 and settings.split != "block"
            for part in np.array_split(np.arange(units.max() + 1), 10 if small else 5):
                if len(part) and sum(len(fold.rows) for fold in folds) < _ENOUGH:
                    rows = np.flatnonzero(np.isin(units, part))
                    folds.append(Fold(training, rows, noisy(training.of_rows(rows), settings, rng)))
            rounds.append(folds)
        return cls(rounds)

    def __iter__(self) -> Iterator[Fold]:
        return (fold for folds in self.rounds for fold in folds)

    def errors(self, maps: Sequence[Map]) -> Array:
        """All held-out errors, given the map trained for each fold."""
        pairs = zip(self, maps, strict=True)
        return np.concatenate([fold.held_out.errors(recover) for fold, recover in pairs])


def tail_error(errors: Array) -> float:
    """The mean of the largest 5% of errors. The bare maximum is too noisy to choose by."""
    count = max(int(np.ceil(0.05 * len(errors))), min(3, len(errors)))
    return float(np.partition(errors, -count)[-count:].mean())


def noisy(training: Training, settings: Settings, rng: np.random.Generator) -> Training:
    if settings.noise is None:
        return training
    return replace(training, readings=training.readings + settings.noise.sample(len(training), rng))


def hold_out(training: Training, settings: Settings, share: Any) -> tuple[Training, Training]:
    """Split off a share (below 1) or a number of the snapshots; by block, the last ones."""
    count = len(training)
    wanted = int(np.ceil(share * count)) if share < 1 else int(share)
    units = _units(training, settings.split, np.random.default_rng([settings.seed, 1]))
    held = units >= np.sort(units)[-min(wanted, count)]
    if held.all():
        raise InputError(f"holdout={share} leaves none of the {count} snapshots to train on")
    return training.of_rows(np.flatnonzero(~held)), training.of_rows(np.flatnonzero(held))


def as_groups(groups: Any, count: int) -> Array:
    """Labels of any kind as numbers from 0."""
    labels = np.asarray(groups)
    if labels.shape != (count,):
        raise InputError(
            f"groups has shape {labels.shape}; give one label for each of {count} snapshots"
        )
    return np.unique(labels.astype(str), return_inverse=True)[1]


def _units(training: Training, split: str, rng: np.random.Generator) -> Array:
    """A number from 0 for each snapshot. Equal numbers stay together, and so do neighbours."""
    if split == "block":
        return np.arange(len(training))
    if split == "random" or training.groups is None:
        return rng.permutation(len(training))
    labels = np.unique(training.groups, return_inverse=True)[1]
    if labels.max() == 0:
        raise InputError("too few groups: validation by group leaves one group only to split")
    return rng.permutation(labels.max() + 1)[labels]
