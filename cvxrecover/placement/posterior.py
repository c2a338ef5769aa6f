"""The mean-square error of a set of sensors, and of every set that differs from it by one.

A state is a vector z of r uncorrelated variables of variance 1, one for each POD mode. The field
has the coordinates `z * deviations`. Candidate i reads `z @ responses[i]`, plus an independent
error of variance `error_variances[i]`.

With the errors of m sensors scaled to variance 1 too, every reading and every coordinate is a
vector over r + m such variables, and a covariance is the dot product of two vectors. The best
affine map then projects each coordinate on the span of the m readings.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxrecover._blocks import blocks, squared_rows
from cvxrecover._checks import Array

# Many sets are factorised at once, in batches of about so many numbers.
_BATCH_ENTRIES = 2**20
# Sensors that leave less than this fraction of the variance recover the field nearly exactly.
_NEARLY_EXACT = 1e-9


@dataclass(frozen=True, eq=False)
class Moments:
    """The second moments of the field, and of the readings of c candidates.

    Attributes:
        deviations: (r,), the standard deviation of the field along each mode, the largest first.
        responses: (c, r), what each candidate reads of one standard deviation of each mode.
        error_variances: (c,), each above zero.
        outside_variance: The mean square of the field outside the modes, which no sensor recovers.
    """

    deviations: Array
    responses: Array
    error_variances: Array
    outside_variance: float = 0.0

    @property
    def rank(self) -> int:
        return len(self.deviations)

    def of_candidates(self, kept: Array) -> "Moments":
        return replace(
            self, responses=self.responses[kept], error_variances=self.error_variances[kept]
        )

    def mode_values(self, modes: int) -> Array:
        """(c, modes): what each candidate reads of the leading modes, each of norm 1."""
        return self.responses[:, :modes] / self.deviations[:modes]

    def truncated(self, negligible: float) -> "Moments":
        """Without the last modes, of total variance `negligible`. What they read becomes error."""
        variance_from_mode = np.cumsum(self.deviations[::-1] ** 2)[::-1]
        rank = max(1, int((variance_from_mode > negligible).sum()))
        dropped_variance = float(variance_from_mode[rank]) if rank < self.rank else 0.0
        return Moments(
            deviations=self.deviations[:rank],
            responses=np.ascontiguousarray(self.responses[:, :rank]),
            error_variances=self.error_variances + squared_rows(self.responses[:, rank:]),
            outside_variance=self.outside_variance + dropped_variance,
        )

    def squared_errors(self, sets: Array) -> Array:
        """The mean squared error (k,) of each of many `sets` (k, m) of few sensors."""
        count = sets.shape[1]
        batch_size = 1 + _BATCH_ENTRIES // (count * (self.rank + count))
        squared_errors = np.empty(len(sets))
        for batch in blocks(len(sets), batch_size):
            error_parts = np.sqrt(self.error_variances[sets[batch], None]) * np.eye(count)
            readings = np.concatenate([self.responses[sets[batch]], error_parts], axis=2)
            span, _ = np.linalg.qr(readings.mT)
            explained_fractions = (span[:, : self.rank] ** 2).sum(axis=2)
            squared_errors[batch] = (1 - explained_fractions) @ self.deviations**2
        return np.maximum(squared_errors, 0) + self.outside_variance


class Posterior:
    """What the sensors `chosen` (m,) leave unknown, from one QR factorisation of their readings."""

    def __init__(self, moments: Moments, chosen: Array) -> None:
        self.moments = moments
        self.chosen = chosen
        error_parts = np.diag(np.sqrt(moments.error_variances[chosen]))
        readings = np.vstack([moments.responses[chosen].T, error_parts])
        span, self._triangle = np.linalg.qr(readings)
        # The orthonormal basis of the span has r rows for the state, and m for the errors.
        self._state_rows = span[: moments.rank]
        self._error_rows = span[moments.rank :]
        # The block of the projector that takes the state's variables to those of the errors.
        self._state_to_errors = self._state_rows @ self._error_rows.T

        variances = moments.deviations**2
        unexplained = variances @ (1 - squared_rows(self._state_rows))
        self._is_nearly_exact = unexplained < _NEARLY_EXACT * variances.sum()

    @cached_property
    def squared_error(self) -> float:
        """The mean of the squared error."""
        # Summed from residuals: 1 less the explained fraction would lose a small error to rounding.
        _, _, unexplained = self._project(np.eye(self.moments.rank))
        return float(unexplained @ self.moments.deviations**2 + self.moments.outside_variance)

    def gains(self) -> Array:
        """(c,): by how much `squared_error` falls when a candidate is added.

        That is `|b|² / v`, where v is the variance of the part of its reading that the sensors do
        not predict, and b is the covariance of that part with the field.
        """
        _, residuals, variances = self._project(self.moments.responses)
        covariances = residuals * self.moments.deviations
        return squared_rows(covariances) / (variances + self.moments.error_variances)

    def swap_changes(self) -> Array:
        """(c, m): the change in `squared_error` when candidate i replaces sensor k.

        Dropping a sensor and adding one are each a change of rank one, so an entry costs O(r).
        Sensor k alone contributes one unit vector to the span. Let a be the covariance of that
        vector with the field, and t its covariance with the reading of candidate i. With b and v
        as in `gains`, the change is

            |a|² - |b + t a|² / (v + t²) = (v |a|² - 2 t a·b - |b|²) / (v + t²).
        """
        moments = self.moments
        in_span, b, variances = self._project(moments.responses)
        b *= moments.deviations
        v = (variances + moments.error_variances)[:, None]

        # Column k of R⁻ᵀ is orthogonal to the readings of all sensors but k.
        own_vectors = np.linalg.inv(self._triangle).T
        own_vectors /= np.linalg.norm(own_vectors, axis=0)
        a = moments.deviations[:, None] * (self._state_rows @ own_vectors)
        t = in_span @ own_vectors

        # The arrays (c, m) are large, so they are changed in place.
        changes = b @ (-2 * a)
        changes *= t
        changes += v * squared_rows(a.T)
        changes -= squared_rows(b)[:, None]
        denominators = np.square(t, out=t)
        denominators += v
        changes /= denominators
        return changes

    def _project(self, responses: Array) -> tuple[Array, Array, Array]:
        """Project k readings without error, given by their `responses` (k, r), on the span.

        Returns:
            Their coordinates (k, m) in the span, the state's part (k, r) of their residuals, and
            the variances (k,) of the whole residuals.
        """
        in_span = responses @ self._state_rows
        residuals = responses - in_span @ self._state_rows.T
        # A residual also holds some of the sensors' errors. This is that part, with opposite sign.
        from_errors = responses @ self._state_to_errors
        if self._is_nearly_exact:  # the residuals are then mostly rounding, so project once more
            still_in_span = residuals @ self._state_rows - from_errors @ self._error_rows
            residuals -= still_in_span @ self._state_rows.T
        return in_span, residuals, squared_rows(residuals) + squared_rows(from_errors)
