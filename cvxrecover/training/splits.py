"""Which snapshots to keep out of training: at random, by time block or by group.

Every splitter returns row numbers, in rising order.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cvxrecover._checks import Array, positive_number
from cvxrecover.errors import InputError

SPLITS = ("random", "block", "group")
_TIME_BLOCKS = 10
# A basis that has to be cut is built without one snapshot in so many.
_UNSEEN_ONE_IN = 5
# With fewer groups, those that the basis has not seen would be too few to calibrate on.
_MANY_GROUPS = 25


@dataclass(frozen=True, eq=False)
class Splitter:
    """Splits `count` snapshots in the way named by `kind`, one of `SPLITS`.

    `groups` (count,) numbers the group of each snapshot, where the split is by group.
    """

    count: int
    kind: str = "random"
    groups: Array | None = None

    def folds(self, fold_count: int, rng: np.random.Generator) -> list[Array]:
        """The rows that each fold holds out. There are no more folds than snapshots or groups."""
        order = self._order(rng)
        parts = np.array_split(np.arange(order.max() + 1), fold_count)
        return [np.flatnonzero(np.isin(order, part)) for part in parts if len(part)]

    def holdout(self, size: float, seed: int) -> tuple[Array, Array]:
        """The rows to train on, and a fraction (below 1) or a number of rows to hold out.

        A split by block holds out the last rows.
        """
        wanted = int(np.ceil(size * self.count)) if size < 1 else int(size)
        order = self._order(np.random.default_rng([seed, 1]))
        is_held_out = order >= np.sort(order)[-min(wanted, self.count)]
        if is_held_out.all():
            raise InputError(
                f"holdout={size} leaves none of the {self.count} snapshots to train on",
                code="snapshots",
            )
        return np.flatnonzero(~is_held_out), np.flatnonzero(is_held_out)

    def unseen(self, seed: int) -> Array:
        """The fifth of the rows that a cut basis is built without, spread over all of them.

        These are whole groups if there are many. Otherwise they are the middle of each group or
        time block, so that few of them have a neighbour in the basis.
        """
        many_groups = self.groups is not None and len(np.unique(self.groups)) >= _MANY_GROUPS
        if self.kind == "random" or many_groups:
            order = self._order(np.random.default_rng([seed, 8]))
            return np.flatnonzero(order % _UNSEEN_ONE_IN == 0)
        labels = time_blocks(self.count) if self.groups is None else self.groups
        middles = []
        for label in np.unique(labels):
            parts = np.array_split(np.flatnonzero(labels == label), _UNSEEN_ONE_IN)
            middles.append(parts[_UNSEEN_ONE_IN // 2])
        return np.sort(np.concatenate(middles))

    def _order(self, rng: np.random.Generator) -> Array:
        """A number from 0 for each snapshot. Equal numbers stay together, and so do neighbours."""
        if self.kind == "block":
            return np.arange(self.count)
        if self.kind == "random" or self.groups is None:
            return rng.permutation(self.count)
        labels = np.unique(self.groups, return_inverse=True)[1]
        if labels.max() == 0:
            raise InputError("too few groups: validation by group leaves one group only to split")
        return rng.permutation(labels.max() + 1)[labels]


def time_blocks(count: int) -> Array:
    """The number (count,) of the block that each step of a time series lies in."""
    return np.arange(count) * _TIME_BLOCKS // count


def as_groups(groups: ArrayLike, count: int) -> Array:
    """Labels of any kind as numbers from 0."""
    labels = np.asarray(groups)
    if labels.shape != (count,):
        raise InputError(
            f"groups has shape {labels.shape}; give one label for each of {count} snapshots",
            code="snapshots",
        )
    return np.unique(labels.astype(str), return_inverse=True)[1]


def check_holdout(size: float) -> None:
    """Refuse what is neither a fraction nor a number of snapshots."""
    if positive_number(size, "holdout") > 1 and size % 1:
        raise InputError(f"holdout must be a fraction below 1 or a whole number, not {size}")
