"""What is known of the sensors' errors, and the rules for giving it.

A noise level is a standard deviation, in the units of the sensor's readings.
"""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cvxrecover._checks import Array, positive_number, real_array, require_finite
from cvxrecover._records import record
from cvxrecover.errors import InputError

# A number without a sign, such as 1, 0.5 or 2e-1, and then %.
_PERCENTAGE = re.compile(r"\s*(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*%")
# How far rounding may take a correlation matrix from being symmetric and positive semidefinite.
_CORRELATION_TOLERANCE = 1e-6


@record("noise")
@dataclass(frozen=True, eq=False)
class Noise:
    """The errors η (m,) of the sensors' readings.

    Attributes:
        covariance: Their covariance Σ (m, m), in the readings' units.
        radius: In the worst case, η ranges over the set `η Σ⁻¹ ηᵀ ≤ radius²`. None means √m, so
            that for independent errors the set holds every η with all `|η_i| ≤ σ_i`.
        ball: If given, the set is instead the paper's: the readings of all fields whose norm is at
            most `ball`. Then `covariance` is the Gram matrix of the representers.
    """

    covariance: Array
    radius: float | None = None
    ball: float | None = None

    @cached_property
    def root(self) -> Array:
        """D (m, m) such that `Dᵀ D` is the covariance of typical noise."""
        # Take the root of the correlations, since the sensors may have very different units.
        eigenvalues, eigenvectors = np.linalg.eigh(_correlation(self.covariance))
        roots = np.sqrt(np.maximum(eigenvalues, 0))
        correlation_root = (eigenvectors * roots) @ eigenvectors.T
        root = correlation_root * np.sqrt(self.covariance.diagonal())
        if self.ball is None:
            return root
        # With the default radius √m, `extreme` is then the ball.
        return root * self.ball / np.sqrt(len(root))

    @property
    def extreme(self) -> Array:
        """D (m, m) such that the noise set is `{z D : |z| ≤ 1}`."""
        radius = self.radius or np.sqrt(len(self.covariance))
        return self.root * radius

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Gaussian noise (count, m)."""
        return rng.standard_normal((count, len(self.covariance))) @ self.root

    def of_sensors(self, kept: Array) -> "Noise":
        """The noise of the sensors `kept`, which is a mask or their numbers."""
        return replace(self, covariance=self.covariance[np.ix_(kept, kept)])


# What may be given as noise: None, a percentage such as "1%", one standard deviation, one for each
# sensor, or a covariance matrix.
NoiseLike: TypeAlias = str | ArrayLike | None


def noise_levels(
    noise: str | ArrayLike, count: int, counted: str = "sensors"
) -> tuple[Array, float]:
    """Independent noise, as an absolute level and a fraction of each sensor's typical reading.

    The standard deviation of a sensor is `level + fraction * typical`. One of the two is zero.

    Args:
        noise: One level, a level for each sensor, or a percentage such as "1%".
        count: The number of sensors.
        counted: What messages call the sensors, such as "candidates".

    Returns:
        The levels, of shape () if one holds for all sensors and else (count,), and the fraction.

    Raises:
        InputError: If `noise` is none of these, or is negative or not finite.

    Example:
        >>> noise_levels("2%", 3)
        (array(0.), 0.02)
        >>> noise_levels([0.1, 0.1, 0.5], 3)
        (array([0.1, 0.1, 0.5]), 0.0)
    """
    if isinstance(noise, str):
        if not _PERCENTAGE.fullmatch(noise):
            raise InputError(f"noise must be numbers or a percentage such as '1%', not {noise!r}")
        fraction = float(noise.removesuffix("%")) / 100
        require_finite(np.array(fraction), "noise")
        return np.zeros(()), fraction
    levels = real_array(noise, "noise")
    require_finite(levels, "noise")
    if levels.shape not in ((), (count,)):
        raise InputError(
            f"noise: give one number, or one for each of the {count} {counted}, "
            f"not shape {levels.shape}"
        )
    _require_not_negative(levels)
    return levels, 0.0


def as_noise(noise: NoiseLike, typical: Array, radius: float | None = None) -> Noise | None:
    """The noise that a user has given, checked. None if there is none, or if it is zero.

    Args:
        noise: What `noise_levels` takes, a covariance matrix (m, m), or None.
        typical: The size (m,) of each sensor's typical reading, to which a percentage refers.
        radius: The radius of the noise set; see `Noise`.

    Raises:
        InputError: If `noise` is not valid for m sensors, or `radius` is given without it.
    """
    if noise is None:
        if radius is not None:
            raise InputError("noise_radius scales the noise set, so it needs `noise` too")
        return None
    covariance = _covariance(noise, typical)
    correlation = _correlation(covariance)
    if abs(correlation - correlation.T).max() > _CORRELATION_TOLERANCE:
        raise InputError("the noise covariance is not symmetric")
    if np.linalg.eigvalsh(correlation)[0] < -_CORRELATION_TOLERANCE:
        raise InputError("the noise covariance is not positive semidefinite")
    if radius is not None:
        radius = positive_number(radius, "noise_radius")
    if not covariance.any():
        return None
    return Noise((covariance + covariance.T) / 2, radius)


def _covariance(noise: str | ArrayLike, typical: Array) -> Array:
    """The covariance (m, m) that `noise` stands for. It may be asymmetric or indefinite."""
    count = len(typical)
    if not isinstance(noise, str):
        noise = real_array(noise, "noise")
        if noise.shape == (count, count):
            require_finite(noise, "noise")
            _require_not_negative(noise.diagonal())
            return noise
        if noise.shape not in ((), (count,)):
            raise InputError(
                f"noise has shape {noise.shape}; for {count} sensors it must be one level, "
                f"{count} levels or a covariance of shape ({count}, {count})"
            )
    levels, fraction = noise_levels(noise, count)
    if fraction:
        levels = fraction * typical
        require_finite(levels, "noise")
    return np.diag(np.broadcast_to(levels, count) ** 2)


def _require_not_negative(values: Array) -> None:
    if values.min() < 0:
        raise InputError("noise must not be negative")


def _correlation(covariance: Array) -> Array:
    """The covariance scaled to a unit diagonal. A sensor without noise is not scaled."""
    variances = covariance.diagonal()
    deviations = np.sqrt(np.where(variances > 0, variances, 1))
    return covariance / np.outer(deviations, deviations)
