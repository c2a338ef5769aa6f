"""Error bounds for unseen states, from errors on snapshots that a map was not trained on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvxrecover._blocks import blocks, squared_rows
from cvxrecover._checks import Array, positive_number
from cvxrecover._records import record
from cvxrecover.errors import InputError
from cvxrecover.estimators.maps import Map
from cvxrecover.estimators.training import Training

_SPLIT_WORDS = {"random": "", "block": " by time block", "group": " by group"}


@dataclass(frozen=True, eq=False)
class Bounds:
    """With probability `level`, the error's norm is at most `norm`; and for each entry by itself,
    its error at most `pointwise`. `kind` says how far that is proved."""

    norm: Array
    pointwise: Array
    level: float
    kind: str


@record("calibration")
@dataclass(frozen=True, eq=False)
class Calibration:
    """k held-out errors, noise included, as `residuals` (k, r) and `tails` (k,).

    They are `exact` if the map in use made them, and not its twins of a cross-validation.
    `worst_truth` (r,) is the snapshot of the largest.
    """

    residuals: Array
    tails: Array
    worst_truth: Array
    split: str
    exact: bool

    @classmethod
    def of(cls, trials: Sequence[tuple[Map, Training]], split: str, exact: bool) -> "Calibration":
        truth = np.vstack([held.coordinates for _, held in trials])
        residuals = np.vstack([recover(held.readings) for recover, held in trials]) - truth
        tails = np.concatenate([held.tails for _, held in trials])
        worst = (squared_rows(residuals) + tails**2).argmax()
        return cls(residuals, tails, truth[worst].copy(), split, exact)

    @property
    def errors(self) -> Array:
        return np.sqrt(squared_rows(self.residuals) + self.tails**2)

    @property
    def kind(self) -> str:
        words, count = _SPLIT_WORDS[self.split], len(self.tails)
        if not self.exact:
            return f"estimated by cross-validation{words} on {count} snapshots"
        if words:
            return f"estimated on {count} snapshots held out{words}"
        return f"split-conformal on {count} held-out snapshots"

    def norm_bound(self, level: float) -> float:
        return float(np.sort(self.errors)[self._place(level)])

    def linear_bounds(self, functionals: Array, level: float) -> Array:
        """A bound for each column of `functionals` (r, q), which act on coordinates."""
        place, bounds = self._place(level), np.empty(functionals.shape[1])
        for columns in blocks(len(bounds), 1 + 2**22 // len(self.tails)):
            errors = abs(functionals[:, columns].T @ self.residuals.T)
            bounds[columns] = np.partition(errors, place, axis=1)[:, place]
        return bounds

    def _place(self, level: float) -> int:
        """The conformal rank `⌈(k + 1)·level⌉`, counted from 0."""
        if not positive_number(level, "level") < 1:
            raise InputError(f"level is a probability below 1, such as 0.95, not {level}")
        count = len(self.tails)
        rank = math.ceil((count + 1) * level - 1e-9)
        if rank > count:
            raise InputError(
                f"too few snapshots for a bound at level {level:g}: that needs "
                f"{math.ceil(level / (1 - level) - 1e-9)} held-out errors and there are {count}, "
                f"which support a level of at most {1000 * count // (count + 1) / 1000:g}"
            )
        return max(rank, 1) - 1
