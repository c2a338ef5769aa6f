"""The reduced model of a parametric system: a small dense system for coordinates in a basis."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import lapack, lstsq

from cvxrecover._blocks import blocks
from cvxrecover._checks import Array
from cvxrecover._records import NOT_STORED, record
from cvxrecover.errors import InputError
from cvxrecover.parametric.formulas import Formulas
from cvxrecover.parametric.system import (
    ParameterFunction,
    affine_form,
    coefficient_values,
    parameter_names,
)

# The normal equations are used while their reciprocal condition number is above this.
_WELL_CONDITIONED = 1e-10
_MATRICES_AT_ONCE = 32
# A finite difference steps by the first fraction of a parameter's size. To that size the second
# fraction of the box's width is added, so that the step is not zero at zero.
_DIFFERENCE_STEP = 1e-6
_LEAST_SIZE = 1e-3


@record("coefficients")
@dataclass(frozen=True, eq=False)
class Coefficients:
    """The weights of Q terms, as a function of the d parameters y.

    Attributes:
        data: A matrix C (Q, 1 + d) that stands for `C @ [1, *y]`, or formulas. Both can be stored.
        projection: If `function` returns a whole right-hand side, this matrix (Q, n) takes it to
            the weights.
        function: A user's function, which is used if there is no `data`. It cannot be stored.
    """

    data: Array | Formulas | None = None
    projection: Array | None = None
    function: ParameterFunction | None = field(default=None, metadata=NOT_STORED)

    @classmethod
    def of(
        cls, given: Array | ParameterFunction, bounds: Array, projection: Array | None = None
    ) -> "Coefficients":
        """The coefficients of a system. A function that is affine in the box becomes a matrix."""
        if isinstance(given, Formulas) or not callable(given):
            return cls(given)
        general = cls(projection=projection, function=given)
        matrix = affine_form(lambda y: general(y[None])[0], bounds)
        return general if matrix is None else cls(matrix)

    @property
    def known(self) -> bool:
        """False if they came from a user's function, which was lost in a file."""
        return self.data is not None or self.function is not None

    def __call__(self, parameters: Array) -> Array:
        """The weights (k, Q) at the `parameters` (k, d). They must be `known`."""
        source = self.function if self.data is None else self.data
        assert source is not None
        values = coefficient_values(source, parameters)
        return values if self.projection is None else values @ self.projection.T

    def with_slopes(self, y: Array, bounds: Array) -> tuple[Array, Array]:
        """The weights (Q,) at y, and their derivatives (d, Q).

        Those of a function or of formulas are central differences, which stay inside the box.
        """
        if isinstance(self.data, np.ndarray):
            return self(y[None])[0], self.data[:, 1:].T
        low, high = bounds
        widths = high - low
        sizes = np.minimum(widths, abs(y) + _LEAST_SIZE * widths)
        steps = np.diag(_DIFFERENCE_STEP * sizes)
        above = np.minimum(y + steps, high)
        below = np.maximum(y - steps, low)
        values = self(np.vstack([y, above, below]))
        rises = values[1 : 1 + len(y)] - values[1 + len(y) :]
        runs = (above - below).diagonal()  # zero for a parameter that is fixed
        return values[0], rises / np.where(runs > 0, runs, 1)[:, None]


@record("reduced-model")
@dataclass(frozen=True, eq=False)
class ReducedModel:
    """`Σ θ_q(y) operators[q] @ c = Σ φ_k(y) loads[k]`, for coordinates c (N,) in the basis.

    There is one equation for each of T test functions. A Galerkin model has T = N. A
    minimum-residual model has more, and is solved by least squares.

    Attributes:
        operators: The projected operators (Q, T, N).
        loads: The projected right-hand sides (K, T).
        coefficients: θ.
        rhs_coefficients: φ.
        bounds: The box (2, d) of the parameters y.
        names: The parameters' names, which early files do not have.
    """

    operators: Array
    loads: Array
    coefficients: Coefficients
    rhs_coefficients: Coefficients
    bounds: Array
    names: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        """N, the number of coordinates."""
        return self.operators.shape[2]

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters' names; y0, y1, ... for a model that was stored without any."""
        return parameter_names(self.names, self.bounds.shape[1])

    @property
    def known(self) -> bool:
        """Whether the model has all its coefficients, and so can be solved."""
        return self.coefficients.known and self.rhs_coefficients.known

    def with_functions(
        self, coefficients: ParameterFunction | None, rhs: ParameterFunction | None
    ) -> "ReducedModel":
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
        for rows in blocks(len(parameters), _MATRICES_AT_ONCE):
            matrices = np.tensordot(self.coefficients(parameters[rows]), self.operators, 1)
            loads = self.rhs_coefficients(parameters[rows]) @ self.loads
            systems = zip(matrices, loads, strict=True)
            solutions[rows] = [_solver(matrix)(load) for matrix, load in systems]
        return solutions

    def linearise(self, y: Array) -> tuple[Array, Array]:
        """The coordinates (N,) at y and their derivatives (d, N), from one factorisation."""
        self._require_functions()
        theta, theta_slopes = self.coefficients.with_slopes(y, self.bounds)
        phi, phi_slopes = self.rhs_coefficients.with_slopes(y, self.bounds)
        solve = _solver(np.tensordot(theta, self.operators, 1))
        solution = solve(phi @ self.loads)
        # The derivative of A c = f is A c' = f' - A' c. Least squares adds a term in proportion to
        # the residual, which is small and is left out.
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
    # The transpose is in LAPACK's memory order. `trans=1` then solves with the matrix itself.
    factor, pivots, singular = lapack.dgetrf(matrix.T)
    if singular:
        return lambda rhs: np.linalg.lstsq(matrix, rhs)[0]
    return lambda rhs: lapack.dgetrs(factor, pivots, rhs, trans=1)[0]


def _least_squares_solver(matrix: Array) -> Callable[[Array], Array]:
    """By the normal equations, which are several times faster than QR, wherever they are safe."""
    gram = matrix.T @ matrix
    factor, failed = lapack.dpotrf(gram)
    reciprocal_condition = 0.0
    if not failed:
        reciprocal_condition, _ = lapack.dpocon(factor, np.linalg.norm(gram, 1))
    if reciprocal_condition < _WELL_CONDITIONED:
        return lambda rhs: lstsq(matrix, rhs, lapack_driver="gelsy")[0]

    def solve(rhs: Array) -> Array:
        solution, _ = lapack.dpotrs(factor, matrix.T @ rhs)
        # One step of iterative refinement wins back the digits lost in squaring the matrix.
        residual = rhs - matrix @ solution
        correction, _ = lapack.dpotrs(factor, matrix.T @ residual)
        return solution + correction

    return solve
