"""The greedy method that builds the reduced model of a parametric system.

A symmetric definite system gets a Galerkin model, which is then the best in the energy norm. For
any other, Galerkin projection can be singular or far off, however good the basis. Those get a
minimum-residual model: with A₀ the operator in the middle of the box and V the basis,

    c(y) = argmin ‖A₀⁻¹ (f(y) - A(y) V c)‖.

Its error exceeds the basis's own by about the condition number of A₀⁻¹ A(y) at most. The norm is
that of the product, estimated by random test functions so that no solve needs mesh-sized work.
"""

import time
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.parametric.box import corners_and_interior
from cvxrecover.parametric.reduced import Coefficients, ReducedModel
from cvxrecover.parametric.system import ParametricSystem
from cvxrecover.spaces.orthonormal import Basis
from cvxrecover.spaces.product import Product

USUAL_SIZE_LIMIT = 400

# Errors, as fractions of the radius of the set of solutions. A model of fewer than `_FREE_SIZE`
# vectors costs nothing, so it is taken on to `_FINEST`. No refinement aims below `_ROUNDING`.
_TOLERANCE = 1.5e-4
_FINEST = 1e-10
_ROUNDING = 1e-13
_FREE_SIZE = 60
# The radius is this quantile of the solutions' distances from their median.
_RADIUS_QUANTILE = 0.98
# The error is estimated with so many random test functions, at so many points of the box.
_PROBES = 40
_SAMPLES = 600
# A symmetric operator differs from its transpose by at most this fraction of its largest entry.
_ASYMMETRY = 1e-10
# A right-hand side that is a function is sampled at so many points in each round.
_LOADS_AT_ONCE = 50
# Close to rounding, since no later refinement wins back what is cut from the right-hand side.
_LOAD_TOLERANCE = 1e-12


class Greedy:
    """A `basis` and its `model`, which grow by the solutions of the largest estimated error.

    The estimate is the residual, taken through A₀⁻¹ and measured in the product. After each step
    it is computed on new samples of the box. A `deadline` is a value of `time.perf_counter`.

    Args:
        system: The system to reduce.
        product: The inner product, in which the basis is orthonormal.
        rng: The source of the samples and of the random test functions.
        tell: Called with a line of progress after each step.
        size_limit: No step begins once the basis has so many vectors.

    Attributes:
        basis: The basis of the solutions, without the system's offset.
        model: The reduced model in that basis.
        estimate: The largest estimated error of the latest samples.
        suspects: The worst of those samples, in the order in which to add them.
    """

    def __init__(
        self,
        system: ParametricSystem,
        product: Product,
        rng: np.random.Generator,
        tell: Callable[[str], None],
        size_limit: int = USUAL_SIZE_LIMIT,
    ) -> None:
        from scipy.sparse.linalg import splu

        self.system = system
        self.size_limit = size_limit
        self._rng = rng
        self._tell = tell
        self._offset = 0.0 if system.offset is None else system.offset
        self._loads, self._rhs_coefficients = _loads(system, rng)
        self._coefficients = Coefficients.of(system.coefficients, system.bounds)

        middle = system.bounds.mean(axis=0)
        first = [middle, *corners_and_interior(system.bounds, 2, rng)]
        self.basis = Basis(product, np.empty((0, system.size)))
        self._include(np.array([system.solve(y) for y in first]))
        if not len(self.basis):
            raise InputError("the system's solution is zero wherever it was tried; check `rhs`")

        matrix = sparse.csc_array(system.matrix(middle))
        self._galerkin = _symmetric(system) and _definite(matrix)
        self._factor = splu(matrix, "MMD_AT_PLUS_A" if self._galerkin else "COLAMD")
        self._probes = self._random_tests(_PROBES) / np.sqrt(_PROBES)
        self._tests = self._probes[:0]
        self._project()

    def reduce(self, least_size: int = 0, deadline: float = np.inf) -> bool:
        """Grow until the error is small beside the radius of the set of solutions.

        Returns False if time ran out.
        """

        def accurate() -> bool:
            tolerance = _TOLERANCE if len(self.basis) >= _FREE_SIZE else _FINEST
            return self.estimate <= tolerance * self._radius() and len(self.basis) >= least_size

        return self._grow(accurate, deadline)

    def refine(self, fields: Array, factor: float, deadline: float = np.inf) -> bool:
        """Add the full solutions `fields` (k, n), and divide the estimated error by `factor`.

        Returns False if time ran out.
        """
        goal = max(self.estimate / factor, _ROUNDING * self._radius())
        self._include(fields)
        self._project()
        return self._grow(lambda: self.estimate <= goal, deadline)

    def _grow(self, accurate: Callable[[], bool], deadline: float) -> bool:
        while not accurate() and len(self.basis) < self.size_limit:
            size = len(self.basis)
            # Add a third of the size at once, but to a large basis only a tenth.
            count = int(np.clip(size // 3, 3, max(15, size // 10)))
            fields = solve_until(self.system, self.suspects[:count], deadline)
            if not len(fields):
                return False
            self._include(fields)
            if len(self.basis) == size:
                break
            self._project()
        return True

    def _include(self, fields: Array) -> None:
        self.basis.include(fields - self._offset)

    def _project(self) -> None:
        """Make the model of the present basis, and estimate its error on new samples."""
        vectors = self.basis.vectors
        tests = np.vstack([self._test_functions(), self._probes])
        operators = np.array([_projected(tests, a, vectors) for a in self.system.operators])
        loads = self._loads @ tests.T
        self.model = ReducedModel(
            operators[:, :-_PROBES].copy(),
            loads[:, :-_PROBES],
            self._coefficients,
            self._rhs_coefficients,
            self.system.bounds,
            tuple(self.system.names),
        )
        self._estimate_error(operators[:, -_PROBES:], loads[:, -_PROBES:])
        self._tell(f"reduced model of {len(vectors)} vectors, estimated error {self.estimate:.1e}")

    def _estimate_error(self, operators: Array, loads: Array) -> None:
        """Set `estimate` and `suspects`, from the terms (Q, p, N) and (K, p) that p probes see."""
        samples = corners_and_interior(self.system.bounds, _SAMPLES, self._rng)
        self._solutions = self.model.solve(samples)
        # The probes had no part in the projection, so they see the residual without bias.
        terms = operators @ self._solutions.T
        applied = np.einsum("kq,qpk->kp", self._coefficients(samples), terms)
        residuals = self._rhs_coefficients(samples) @ loads - applied
        self.estimate = float(np.sqrt(squared_rows(residuals).max()))
        # Pivoting picks residuals that are large and also differ from one another.
        _, pivots = qr(residuals.T, mode="r", pivoting=True)
        self.suspects = samples[pivots[:_PROBES]]

    def _test_functions(self) -> Array:
        if self._galerkin:
            return self.basis.vectors
        # With twice as many as unknowns, the residual is about √2 times the least possible.
        missing = 2 * len(self.basis) + 20 - len(self._tests)
        if missing > 0:
            self._tests = np.vstack([self._tests, self._random_tests(missing)])
        return self._tests

    def _random_tests(self, count: int) -> Array:
        """Rows t (count, n) for which the mean of `(t·r)²` is `‖A₀⁻¹ r‖²`."""
        noise = self.basis.product.white_noise(count, self.system.size, self._rng)
        return self._factor.solve(noise.T, "T").T

    def _radius(self) -> float:
        """The radius of the set of solutions.

        It is a quantile, so that one wrong solution of a model that is still small cannot set it.
        """
        squares = squared_rows(self._solutions - np.median(self._solutions, axis=0))
        return float(np.sqrt(np.quantile(squares, _RADIUS_QUANTILE)))


def reduce_system(
    system: ParametricSystem,
    product: Product,
    rng: np.random.Generator,
    tell: Callable[[str], None],
) -> tuple[ReducedModel, Basis]:
    """A model whose error is small beside the radius of the set of solutions, and its basis."""
    greedy = Greedy(system, product, rng, tell)
    greedy.reduce()
    return greedy.model, greedy.basis


def solve_until(system: ParametricSystem, points: Array, deadline: float, least: int = 0) -> Array:
    """Full solutions (k, n) at the first `least` of `points`, and at more until `deadline`."""
    fields: list[Array] = []
    for y in points:
        if len(fields) >= least and time.perf_counter() > deadline:
            break
        fields.append(system.solve(y))
    return np.reshape(fields, (len(fields), system.size))


def _symmetric(system: ParametricSystem) -> bool:
    return all(abs(a - a.T).max() <= _ASYMMETRY * abs(a).max() for a in system.operators)


def _definite(matrix: sparse.csc_array) -> bool:
    """Whether a symmetric matrix is positive or negative definite.

    An eigenvalue cannot change its sign without passing zero, so a system that is definite at one
    point and nowhere singular is definite all over the box.
    """
    signs = np.sign(matrix.diagonal())
    if not ((signs > 0).all() or (signs < 0).all()):
        return False
    try:
        Product(signs[0] * matrix).factorised()
    except InputError:
        return False
    return True


def _projected(tests: Array, operator: sparse.csr_array, vectors: Array) -> Array:
    """`tests @ operator @ vectors.T`. Most operators touch a part of the mesh only."""
    rows = np.flatnonzero(np.diff(operator.indptr))
    return tests[:, rows] @ (operator[rows] @ vectors.T)


def _loads(system: ParametricSystem, rng: np.random.Generator) -> tuple[Array, Coefficients]:
    """The right-hand side as fixed vectors (K, n) and their weights."""
    bounds = system.bounds
    if system.rhs_coefficients is not None:
        return np.asarray(system.rhs), Coefficients.of(system.rhs_coefficients, bounds)
    if not callable(system.rhs):
        always_one = np.eye(1, 1 + bounds.shape[1])
        return system.rhs[None], Coefficients(always_one)
    # Sample the function until a whole round adds nothing to the span of its values.
    span = Basis(Product(), np.empty((0, system.size)))
    for _ in range(USUAL_SIZE_LIMIT // _LOADS_AT_ONCE):
        known = len(span)
        samples = corners_and_interior(bounds, _LOADS_AT_ONCE, rng)
        loads = np.array([system.load(y) for y in samples])
        tolerance = _LOAD_TOLERANCE * np.sqrt(squared_rows(loads).max())
        span.split(loads)
        span.absorb(loads, tolerance, system.size)
        if len(span) == known:
            break
    return span.vectors, Coefficients.of(system.rhs, bounds, span.vectors)
