"""Maps from readings to reduced coordinates."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._records import record
from cvxrecover.sensors.noise import Noise
from cvxrecover.training.data import ReducedData, observation_basis

# Under each warning that applies to some rows of readings, a mask (k,) of those rows.
RowCaveats = dict[str, Array]


class Map(ABC):
    """Takes readings (k, m) to coordinates (k, r). A subclass needs to define only `recover`."""

    # Whether a row takes milliseconds, so that estimates must make do with few rows.
    slow: ClassVar[bool] = False

    def __call__(self, readings: Array) -> Array:
        return self.recover(readings)[0]

    @abstractmethod
    def recover(self, readings: Array) -> tuple[Array, RowCaveats]:
        """The coordinates, and the warnings about single rows."""

    def jacobian(self, reading: Array, steps: Array) -> Array:
        """The derivatives (m, r) at one `reading` (m,), by forward differences of `steps` (m,)."""
        return (self(reading + np.diag(steps)) - self(reading[None])) / steps[:, None]

    def without_sensors(self, kept: Array, data: ReducedData, noise: Noise | None) -> "Map":
        """The map of the sensors in the mask `kept` (m,), without training again.

        It fills in the missing readings by their least-squares prediction from the others, on
        the training `data` and with the `noise`. For the mean-square map with noise, that is the
        same as training without them. For other maps it is an approximation.
        """
        return _Filled(self, _gap_filling(kept, data, noise))

    def with_data(self, data: ReducedData) -> "Map":
        """The map after loading, for one that refers to its training `data`."""
        return self


@record("affine")
@dataclass(frozen=True, eq=False)
class AffineMap(Map):
    """`(readings - centre) @ matrix + value`. The centre keeps a large mean out of the product."""

    matrix: Array
    centre: Array
    value: Array

    def recover(self, readings: Array) -> tuple[Array, RowCaveats]:
        coordinates = (readings - self.centre) @ self.matrix
        coordinates += self.value
        return coordinates, {}

    def jacobian(self, reading: Array, steps: Array) -> Array:
        return self.matrix

    def without_sensors(self, kept: Array, data: ReducedData, noise: Noise | None) -> "AffineMap":
        filling = _gap_filling(kept, data, noise)
        return AffineMap(filling.matrix @ self.matrix, filling.centre, self(filling.value))

    def reproducing(self, data: ReducedData) -> "AffineMap":
        """The map whose fields give the readings back, and that is the same outside W.

        Exact readings determine a field's part in W, the span of the representers. So without
        noise this can only lower the error.
        """
        if data.functionals is None or data.baseline is None:
            return self
        axes, to_axes = observation_basis(data.functionals)
        centre_in_w = (self.centre - data.baseline) @ to_axes
        return AffineMap(
            self.matrix + (to_axes - self.matrix @ axes.T) @ axes,
            self.centre,
            self.value + (centre_in_w - self.value @ axes.T) @ axes,
        )

    def reduced_space(self, functionals: Array) -> tuple[Array, Array]:
        """The space for which one-space recovery is this map (the paper's Proposition 2.1).

        With `A(w) = w + B w` and `B = Σ α_j ψ_j ω_j` its SVD, the space is spanned by the
        `(ψ_j + α_j ω_j) s_j` with `α_j > 0`, where `s_j = (1 + α_j²)^(-1/2)`. Returns these
        orthonormal vectors (n, r) and the `s_j` (n,), the largest first.
        """
        axes = observation_basis(functionals)[0]
        images = (axes @ functionals.T) @ self.matrix  # A on the basis of W
        outside_w = images - images @ axes.T @ axes  # B
        inputs, slopes, outputs = np.linalg.svd(outside_w, full_matrices=False)
        kept = np.flatnonzero(slopes > 1e-10 * max(1, slopes.max(initial=0)))[::-1]
        cosines = 1 / np.hypot(1, slopes[kept])
        vectors = inputs.T[kept] @ axes + slopes[kept, None] * outputs[kept]
        return cosines[:, None] * vectors, cosines


@dataclass(frozen=True, eq=False)
class _Filled(Map):
    """The map `complete`, on the readings that `filling` makes of the sensors present."""

    complete: Map
    filling: AffineMap

    def recover(self, readings: Array) -> tuple[Array, RowCaveats]:
        return self.complete.recover(self.filling(readings))


def _gap_filling(kept: Array, data: ReducedData, noise: Noise | None) -> AffineMap:
    """From the readings of the sensors in the mask `kept` (m,) to those of all."""
    mean = data.readings.mean(axis=0)
    # The Gram matrix of these rows is the covariance of noisy readings.
    rows = (data.readings - mean) / np.sqrt(len(data))
    if noise is not None:
        rows = np.vstack([rows, noise.root])
    # Each sensor may have its own units, so the rank is judged on columns of length 1.
    sizes = np.linalg.norm(rows[:, kept], axis=0)
    sizes[sizes == 0] = 1
    matrix = np.eye(len(mean))[kept]
    matrix[:, ~kept] = np.linalg.lstsq(rows[:, kept] / sizes, rows[:, ~kept])[0] / sizes[:, None]
    return AffineMap(matrix, mean[kept], mean)
