"""Maps from readings to coordinates, and what a method returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._records import record
from cvxrecover.solvers.certificate import Certificate
from cvxrecover.training.data import ReducedData, observation_basis


class Map:
    """Takes readings (k, m) to coordinates (k, r)."""

    def __call__(self, readings: Array) -> Array:
        return self.recover(readings)[0]

    def recover(self, readings: Array) -> tuple[Array, dict[str, Array]]:
        """The coordinates, and under each caveat that applies a mask (k,) of its rows."""
        raise NotImplementedError


@record("affine")
@dataclass(frozen=True, eq=False)
class AffineMap(Map):
    """`(readings - centre) @ matrix + value`. The centre keeps a large mean out of the product."""

    matrix: Array
    centre: Array
    value: Array

    def recover(self, readings: Array) -> tuple[Array, dict[str, Array]]:
        coordinates = (readings - self.centre) @ self.matrix
        coordinates += self.value
        return coordinates, {}

    def reproducing(self, training: ReducedData) -> "AffineMap":
        """The same outside W, and with `P_W A(w) = w`: without noise that can only help."""
        if training.functionals is None or training.baseline is None:
            return self
        axes, lift = observation_basis(training.functionals)
        inside = (self.centre - training.baseline) @ lift
        return AffineMap(
            self.matrix + (lift - self.matrix @ axes.T) @ axes,
            self.centre,
            self.value + (inside - self.value @ axes.T) @ axes,
        )

    def reduced_space(self, functionals: Array) -> tuple[Array, Array]:
        """The space for which one-space recovery is this map (the paper's Proposition 2.1).

        With `A(w) = w + B w` and `B = Σ α_j ψ_j ω_j` its SVD, the space is spanned by the
        `(ψ_j + α_j ω_j) s_j` with `α_j > 0`, where `s_j = (1 + α_j²)^(-1/2)`. Returns these
        orthonormal vectors (n, r) and the `s_j` (n,), the largest first.
        """
        axes = observation_basis(functionals)[0]
        images = (axes @ functionals.T) @ self.matrix
        inputs, slopes, outputs = np.linalg.svd(
            images - images @ axes.T @ axes, full_matrices=False
        )
        kept = np.flatnonzero(slopes > 1e-10 * max(1, slopes.max(initial=0)))[::-1]
        cosines = 1 / np.hypot(1, slopes[kept])
        vectors = inputs.T[kept] @ axes + slopes[kept, None] * outputs[kept]
        return cosines[:, None] * vectors, cosines


@record("fit")
@dataclass(frozen=True, eq=False)
class FitResult:
    """A trained map with what is known of it.

    `method` names it; under "auto" that is the one chosen. `details` holds the method's own
    figures. `calibration` is given by a method that has cross-validated itself anyway.
    """

    map: Map
    method: str
    certificate: Certificate | None = None
    details: dict[str, Any] = field(default_factory=dict)
    calibration: Any = None
    caveats: tuple[str, ...] = ()
