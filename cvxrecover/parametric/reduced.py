"""The reduced model of a parametric system: a small dense system for coordinates in a basis."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import lapack, lstsq

from cvxrecover._blocks import blocks
from cvxrecover._checks import Array
from cvxrecover._records import record
from cvxrecover.errors import InputError
from cvxrecover.parametric.formulas import Formulas
from cvxrecover.parametric.system import affine_form, coefficient_values, parameter_names

# The normal equations serve while their reciprocal condition number is above this.
_WELL_CONDITIONED = 1e-10


@record("coefficients")
@dataclass(frozen=True, eq=False)
class Coefficients:
    """The weights of some terms as a function of the parameters.

    `data` is a matrix or formulas, and can be stored. A user's `function` cannot. If it returns a
    whole right-hand side, `projection` takes that to the weights.
    """

    data: Any = None
    projection: Array | None = None
    function: Any = field(default=None, metadata={"stored": False})

    @classmethod
    def of(cls, given: Any, bounds: Array, projection: Array | None = None) -> "Coefficients":
        if not callable(given) or isinstance(given, Formulas):
            return cls(given)
        general = cls(None, projection, given)
        matrix = affine_form(lambda y: general(y[None])[0], bounds)
        return general if matrix is None else cls(matrix)

    @property
    def known(self) -> bool:
        return self.data is not None or self.function is not None

    def __call__(self, parameters: Array) -> Array:
        values = coefficient_values(self.function if self.data is None else self.data, parameters)
        return values if self.projection is None else values @ self.projection.T

    def with_slopes(self, y: Array, bounds: Array) -> tuple[Array, Array]:
        """The weights (Q,) at y, and their derivatives (d, Q), by differences inside the box."""
        if isinstance(self.data, np.ndarray):
            return self(y[None])[0], self.data[:, 1:].T
        steps = np.diag(1e-6 * np.minimum(bounds[1] - bounds[0], abs(y) + 1e-3 * np.ptp(bounds, 0)))
        above, below = np.minimum(y + steps, bounds[1]), np.maximum(y - steps, bounds[0])
        values, widths = self(np.vstack([y, above, below])), (above - below).diagonal()
        rise = values[1 : 1 + len(y)] - values[1 + len(y) :]
        return values[0], rise / np.where(widths > 0, widths, 1)[:, None]


@record("reduced-model")
@dataclass(frozen=True, eq=False)
class ReducedModel:
    """`Σ θ_q(y) operators[q] @ c = Σ φ_k(y) loads[k]`, for coordinates c (N,) in the basis.

    `operators` is (Q, T, N) and `loads` is (K, T), for T test functions. A Galerkin model has
    T = N. A minimum-residual model has more, and is solved by least squares.
    """

    operators: Array
    loads: Array
    coefficients: Coefficients
    rhs_coefficients: Coefficients
    bounds: Array
    names: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return self.operators.shape[2]

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters' names; y0, y1, ... for a model that was stored without any."""
        return parameter_names(self.names, self.bounds.shape[1])

    @property
    def known(self) -> bool:
        return self.coefficients.known and self.rhs_coefficients.known

    def with_functions(self, coefficients: Any, rhs: Any) -> "ReducedModel":
        """Give a loaded model back the functions that could not be stored."""
        return replace(
            self,
            coefficients=replace(self.coefficients, function=coefficients),
            rhs_coefficients=replace(self.rhs_coefficients, function=rhs),
        )

    def solve(self, parameters: Array) -> Array:
        """The coordinates (k, N) at parameters (k, d)."""
        self._require_functions()
        solutions = np.empty((len(parameters), self.size))
        for rows in blocks(len(parameters), 32):
            matrices = np.tensordot(self.coefficients(parameters[rows]), self.operators, 1)
            loads = self.rhs_coefficients(parameters[rows]) @ self.loads
            solutions[rows] = [_solver(a)(b) for a, b in zip(matrices, loads, strict=True)]
        return solutions

    def linearise(self, y: Array) -> tuple[Array, Array]:
        """The coordinates (N,) at y and their derivatives (d, N), from one factorisation."""
        self._require_functions()
        theta, theta_slopes = self.coefficients.with_slopes(y, self.bounds)
        phi, phi_slopes = self.rhs_coefficients.with_slopes(y, self.bounds)
        solve = _solver(np.tensordot(theta, self.operators, 1))
        solution = solve(phi @ self.loads)
        # Least squares adds a term in proportion to the residual, which is small and is left out.
        changes = phi_slopes @ self.loads - theta_slopes @ (self.operators @ solution)
        return solution, solve(changes.T).T

    def _require_functions(self) -> None:
        if not self.known:
            name = "rhs" if self.coefficients.known else "coefficients"
            raise InputError(
                f"this model's {name} come from a Python function, which a file cannot hold; "
                f"open it with cvxrecover.load(path, {name}=that_function)"
            )


def _solver(matrix: Array) -> Callable[[Array], Array]:
    """Factorise a square or tall matrix (T, N), for right-hand sides (T,) or (T, k)."""
    if matrix.shape[0] > matrix.shape[1]:
        return _least_squares_solver(matrix)
    factor, pivots, singular = lapack.dgetrf(matrix.T)
    if singular:
        return lambda rhs: np.linalg.lstsq(matrix, rhs)[0]
    return lambda rhs: lapack.dgetrs(factor, pivots, rhs, trans=1)[0]


def _least_squares_solver(matrix: Array) -> Callable[[Array], Array]:
    """By the normal equations, which are several times faster than QR, wherever they are safe."""
    gram = matrix.T @ matrix
    factor, failed = lapack.dpotrf(gram)
    if failed or lapack.dpocon(factor, np.linalg.norm(gram, 1))[0] < _WELL_CONDITIONED:
        return lambda rhs: lstsq(matrix, rhs, lapack_driver="gelsy")[0]

    def solve(rhs: Array) -> Array:
        solution = lapack.dpotrs(factor, matrix.T @ rhs)[0]
        # One step of iterative refinement wins back the digits lost in squaring the matrix.
        residual = rhs - matrix @ solution
        return solution + lapack.dpotrs(factor, matrix.T @ residual)[0]

    return solve
