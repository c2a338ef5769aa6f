"""The mean-square error of a set of sensors, and of every set that differs from it by one.

A state is a vector z of r uncorrelated parts of variance 1. The field is `z * spread` in an
orthonormal basis, and candidate i reads `z @ vectors[i]` plus an error of variance `nugget[i]`.
The best affine map then projects the field on the span of the chosen readings.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxrecover._blocks import blocks, squared_rows
from cvxrecover._checks import Array


@dataclass(frozen=True, eq=False)
class Moments:
    """`spread` (r,), `vectors` (c, r) and `nugget` (c,), which is above zero.

    `rest` is the mean square of the field outside the basis, which no sensor recovers.
    """

    spread: Array
    vectors: Array
    nugget: Array
    rest: float = 0.0

    def of_candidates(self, which: Array | slice) -> "Moments":
        return replace(self, vectors=self.vectors[which], nugget=self.nugget[which])

    def cut(self, negligible: float) -> "Moments":
        """Without the last parts, of total variance `negligible`; what they read becomes error."""
        beyond = np.cumsum(self.spread[::-1] ** 2)[::-1]
        rank = max(1, int((beyond > negligible).sum()))
        return Moments(
            self.spread[:rank],
            np.ascontiguousarray(self.vectors[:, :rank]),
            self.nugget + squared_rows(self.vectors[:, rank:]),
            self.rest + float(beyond[rank:][:1].sum()),
        )

    def errors(self, sets: Array) -> Array:
        """The mean squared error (k,) of each of many `sets` (k, m) of few sensors."""
        count, rank = sets.shape[1], len(self.spread)
        errors = np.empty(len(sets))
        for part in blocks(len(sets), 1 + 2**20 // (count * (rank + count))):
            noise = np.sqrt(self.nugget[sets[part], None]) * np.eye(count)
            readings = np.concatenate([self.vectors[sets[part]], noise], axis=2)
            seen = np.linalg.qr(readings.mT)[0][:, :rank]
            errors[part] = (1 - (seen**2).sum(axis=2)) @ self.spread**2
        return np.maximum(errors, 0) + self.rest


class Posterior:
    """What the sensors `chosen` (m,) leave unknown, from one QR factorisation of their readings."""

    def __init__(self, moments: Moments, chosen: Array) -> None:
        self.moments, self.chosen = moments, chosen
        rank = len(moments.spread)
        readings = np.vstack([moments.vectors[chosen].T, np.diag(moments.nugget[chosen] ** 0.5)])
        axes, self._factor = np.linalg.qr(readings)
        self._seen, self._noise = axes[:rank], axes[rank:]
        self._leak = self._seen @ self._noise.T
        energy = moments.spread**2
        self._nearly_exact = energy @ (1 - squared_rows(self._seen)) < 1e-9 * energy.sum()

    @cached_property
    def error(self) -> float:
        """The mean of the squared error."""
        # Summed from residuals: `1 - |seen|²` would lose a small error to rounding.
        unseen = self._residuals(np.eye(len(self._seen)))[2]
        return float(unseen @ self.moments.spread**2 + self.moments.rest)

    def gains(self) -> Array:
        """(c,): by how much `error` falls when a candidate is added."""
        _, new, variance = self._residuals(self.moments.vectors)
        return squared_rows(new * self.moments.spread) / (variance + self.moments.nugget)

    def swaps(self) -> Array:
        """(c, m): the change in `error` when candidate i takes the place of sensor k.

        Dropping a sensor and adding one are each a change of rank one, so an entry costs O(r).
        """
        moments = self.moments
        known, new, variance = self._residuals(moments.vectors)
        variance = (variance + moments.nugget)[:, None]
        # The unit vector that only sensor k contributes to the span.
        own = np.linalg.inv(self._factor).T
        own /= np.linalg.norm(own, axis=0)
        lost = moments.spread[:, None] * (self._seen @ own)
        overlap = known @ own
        new *= moments.spread
        change = new @ (-2 * lost)
        change *= overlap
        change += variance * squared_rows(lost.T)
        change -= squared_rows(new)[:, None]
        overlap *= overlap
        overlap += variance
        return np.divide(change, overlap, out=change)

    def _residuals(self, vectors: Array) -> tuple[Array, Array, Array]:
        """Of noise-free readings: the part in the span, the state's part outside, its variance."""
        known = vectors @ self._seen
        new = vectors - known @ self._seen.T
        leaked = vectors @ self._leak
        if self._nearly_exact:  # what is left is then mostly rounding, so project once more
            new -= (new @ self._seen - leaked @ self._noise) @ self._seen.T
        return known, new, squared_rows(new) + squared_rows(leaked)
