"""The Galerkin reduced model of a parametric system, and the greedy method that builds it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, qr

from cvxrecover._blocks import blocks, squared_rows
from cvxrecover._checks import Array
from cvxrecover._records import record
from cvxrecover.errors import InputError
from cvxrecover.parametric.box import corners_and_interior
from cvxrecover.parametric.formulas import Formulas
from cvxrecover.parametric.system import ParametricSystem, affine_form, coefficient_values
from cvxrecover.spaces.orthonormal import Basis
from cvxrecover.spaces.product import Product

# Relative to the solutions' spread. A small model costs nothing, so it is taken further.
_TOLERANCE, _FINEST, _FREE_SIZE = 1.5e-4, 1e-10, 60
_MOST_SIZE = 400
_PROBES = 40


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
    """`Σ θ_q(y) operators[q] @ c = Σ φ_k(y) loads[k]`, for coordinates c (N,) in the basis."""

    operators: Array
    loads: Array
    coefficients: Coefficients
    rhs_coefficients: Coefficients
    bounds: Array

    @property
    def size(self) -> int:
        return self.loads.shape[1]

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
    factor, pivots, singular = lapack.dgetrf(matrix.T)
    if singular:  # Galerkin projection can make an indefinite system so
        return lambda rhs: np.linalg.lstsq(matrix, rhs)[0]
    return lambda rhs: lapack.dgetrs(factor, pivots, rhs, trans=1)[0]


def reduce_system(
    system: ParametricSystem,
    product: Product,
    rng: np.random.Generator,
    tell: Callable[[str], None],
) -> tuple[ReducedModel, Basis]:
    """Add the solutions where the estimated error is largest, on fresh samples of the box.

    The estimate is the residual, taken through the inverse of the operator at the box's middle
    and measured in `product`. A few random probes give that norm without mesh-sized work.
    """
    from scipy.sparse.linalg import splu

    bounds, middle = system.bounds, system.bounds.mean(axis=0)
    offset = 0.0 if system.offset is None else system.offset
    loads, rhs_coefficients = _loads(system, rng)
    coefficients = Coefficients.of(system.coefficients, bounds)
    basis = Basis(product, np.empty((0, system.size)))
    basis.include(
        np.array(
            [system.solve(y) - offset for y in [middle, *corners_and_interior(bounds, 2, rng)]]
        )
    )
    if not len(basis):
        raise InputError("the system's solution is zero wherever it was tried; check `rhs`")
    factor = splu(sparse.csc_array(system.matrix(middle)), "MMD_AT_PLUS_A")
    probes = factor.solve(product.white_noise(_PROBES, system.size, rng).T, "T").T / np.sqrt(
        _PROBES
    )
    while True:
        tests = np.vstack([basis.vectors, probes])
        images = np.array([_projected(tests, a, basis.vectors) for a in system.operators])
        size, sources = len(basis), loads @ tests.T
        model = ReducedModel(
            images[:, :size].copy(), sources[:, :size], coefficients, rhs_coefficients, bounds
        )
        samples = corners_and_interior(bounds, 600, rng)
        solutions = model.solve(samples)
        applied = np.einsum("kq,qpk->kp", coefficients(samples), images[:, size:] @ solutions.T)
        residuals = rhs_coefficients(samples) @ sources[:, size:] - applied
        estimate = np.sqrt(squared_rows(residuals).max())
        # A quantile, so that one unstable solve of a young model cannot pass for the spread.
        spread = np.sqrt(np.quantile(squared_rows(solutions - np.median(solutions, axis=0)), 0.98))
        tell(f"reduced model of {size} vectors, estimated error {estimate:.1e}")
        if (
            estimate <= (_TOLERANCE if size >= _FREE_SIZE else _FINEST) * spread
            or size >= _MOST_SIZE
        ):
            return model, basis
        # Pivoting picks residuals that are large and also differ from one another.
        worst = qr(residuals.T, mode="r", pivoting=True)[1][: int(np.clip(size // 3, 3, 15))]
        basis.include(np.array([system.solve(y) - offset for y in samples[worst]]))
        if len(basis) == size:
            return model, basis


def _projected(tests: Array, operator: Any, vectors: Array) -> Array:
    """`tests @ operator @ vectors.T`. Most operators touch a part of the mesh only."""
    rows = np.flatnonzero(np.diff(operator.indptr))
    return tests[:, rows] @ (operator[rows] @ vectors.T)


def _loads(system: ParametricSystem, rng: np.random.Generator) -> tuple[Array, Coefficients]:
    """The right-hand side as fixed vectors (K, n) and their weights."""
    bounds = system.bounds
    if system.rhs_coefficients is not None:
        return system.rhs, Coefficients.of(system.rhs_coefficients, bounds)
    if not callable(system.rhs):
        return system.rhs[None], Coefficients(np.eye(1, 1 + bounds.shape[1]))
    span = Basis(Product(), np.empty((0, system.size)))
    for _ in range(_MOST_SIZE // 50):
        known = len(span)
        rest = np.array([system.load(y) for y in corners_and_interior(bounds, 50, rng)])
        floor = 1e-9 * np.sqrt(squared_rows(rest).max())
        span.split(rest)
        span.absorb(rest, floor, system.size)
        if len(span) == known:
            break
    return span.vectors, Coefficients.of(system.rhs, bounds, span.vectors)
