"""What is known of the sensors' errors."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cvxrecover._checks import Array, positive_number, real_array, require_finite
from cvxrecover._records import record
from cvxrecover.errors import InputError


@record("noise")
@dataclass(frozen=True, eq=False)
class Noise:
    """Errors η of `covariance` Σ (m, m), in the readings' units.

    For the worst case they range over `η Σ⁻¹ ηᵀ ≤ radius²`; the radius defaults to √m, so that
    the set holds every `|η_i| ≤ σ_i`. With `ball`, the set is instead the paper's: the readings of
    all fields of that norm, and `covariance` is the Gram matrix of the representers.
    """

    covariance: Array
    radius: float | None = None
    ball: float | None = None

    @cached_property
    def root(self) -> Array:
        """D (m, m) with `Dᵀ D` the covariance of typical noise."""
        levels = np.sqrt(self.covariance.diagonal())
        safe = np.where(levels > 0, levels, 1)
        values, axes = np.linalg.eigh(self.covariance / np.outer(safe, safe))
        root = (axes * np.sqrt(np.maximum(values, 0))) @ axes.T * levels
        return root if self.ball is None else root * self.ball / np.sqrt(len(root))

    @property
    def extreme(self) -> Array:
        """D (m, m) such that the noise set is `{η D : |η| ≤ 1}`."""
        return self.root * (self.radius or np.sqrt(len(self.covariance)))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Gaussian noise (count, m)."""
        return rng.standard_normal((count, len(self.covariance))) @ self.root

    def of_sensors(self, kept: Array) -> "Noise":
        return replace(self, covariance=self.covariance[np.ix_(kept, kept)])


# What may be given as noise: None, a percentage such as "1%", one standard deviation, one for each
# sensor, or a covariance matrix.
NoiseLike: TypeAlias = str | ArrayLike | None


def as_noise(noise: Any, typical: Array, radius: Any = None) -> Noise | None:
    """One level, a level for each sensor, their covariance, or a share such as "1%" of each
    sensor's `typical` (m,) reading. Zero is no noise."""
    count = len(typical)
    if isinstance(noise, str):
        if not re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*%", noise):
            raise InputError(f"noise must be numbers or a share such as '1%', not {noise!r}")
        noise = float(noise[:-1]) / 100 * typical
    if noise is None:
        if radius is not None:
            raise InputError("noise_radius scales the noise set, so it needs `noise` too")
        return None
    values = real_array(noise, "noise")
    require_finite(values, "noise")
    if values.shape not in ((), (count,), (count, count)):
        raise InputError(
            f"noise has shape {values.shape}; for {count} sensors it must be one level, "
            f"{count} levels or a covariance of shape ({count}, {count})"
        )
    if (values.diagonal() if values.ndim == 2 else values).min() < 0:
        raise InputError("noise must not be negative")
    if values.ndim < 2:
        values = np.diag(np.broadcast_to(values, count) ** 2)
    levels = np.sqrt(np.where(values.diagonal() > 0, values.diagonal(), 1))
    correlation = values / np.outer(levels, levels)
    if abs(correlation - correlation.T).max() > 1e-6:
        raise InputError("the noise covariance is not symmetric")
    if np.linalg.eigvalsh(correlation)[0] < -1e-6:
        raise InputError("the noise covariance is not positive semidefinite")
    radius = None if radius is None else positive_number(radius, "noise_radius")
    return Noise((values + values.T) / 2, radius) if values.any() else None
