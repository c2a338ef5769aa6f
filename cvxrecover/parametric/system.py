"""Linear systems that depend on parameters through a few coefficients."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cvxrecover._checks import Array, MatrixLike, finite_sparse, real_array, require_finite
from cvxrecover._records import NOT_STORED, record
from cvxrecover.errors import InputError
from cvxrecover.parametric.box import corners_and_interior

# A function of the parameters y (d,).
ParameterFunction: TypeAlias = Callable[[Array], ArrayLike]

# SuperLU keeps a diagonal pivot that is at least this fraction of the largest entry in its column.
_PIVOT_THRESHOLD = 0.1
# A function counts as affine if it is so at this many points, to this fraction of its values.
_AFFINE_TRIALS = 200
_AFFINE_TOLERANCE = 1e-13


@record("system")
@dataclass(frozen=True, eq=False, repr=False, init=False)
class ParametricSystem:
    """`Σ_q coefficients(y)[q] * operators[q] @ u = rhs`, for `bounds[0] <= y <= bounds[1]`.

    Args:
        operators: Q square matrices (n, n), sparse or dense, symmetric or not.
        rhs: A vector (n,); or K vectors (K, n), which `rhs_coefficients(y)` combine; or a
            function of y that returns a vector.
        coefficients: A function of the d parameters that returns Q numbers, or a matrix C of
            shape (Q, 1 + d) that stands for `C @ [1, *y]`.
        bounds: The lower and the upper ends of the parameters, (2, d).
        rhs_coefficients: Like `coefficients`, for the K vectors of `rhs`.
        offset: A vector (n,) that is added to `u` to give the field, such as a lifting of
            Dirichlet values.
        names: What summaries and warnings call the d parameters; y0, y1, ... by default.

    Attributes:
        operators: Copies of the matrices, as a tuple of CSR arrays.
        rhs, coefficients, bounds, rhs_coefficients, offset: As given, with numbers as float64
            arrays.
        names: The d names, as a tuple.

    Raises:
        InputError: If the shapes do not fit one another, a value is not finite, or a lower end is
            above its upper end. Functions are tried in the middle of the box.

    Example:
        Two springs in a row are pulled with the force 1. The first has the stiffness 1, and the
        second a stiffness y from 1 to 4.

        >>> first = np.array([[1, 0], [0, 0]])
        >>> second = np.array([[1, -1], [-1, 1]])
        >>> springs = cr.ParametricSystem([first, second], [0, 1], lambda y: [1, y[0]], ([1], [4]))
        >>> springs.solve([2]).round(6)
        array([1. , 1.5])
    """

    operators: tuple[sparse.csr_array, ...]
    rhs: Array | ParameterFunction
    coefficients: Array | ParameterFunction
    bounds: Array
    rhs_coefficients: Array | ParameterFunction | None = None
    offset: Array | None = None
    # A store keeps the names among its settings.
    names: tuple[str, ...] = field(default=(), metadata=NOT_STORED)

    def __init__(
        self,
        operators: Iterable[MatrixLike] | MatrixLike,
        rhs: ArrayLike | ParameterFunction,
        coefficients: ArrayLike | ParameterFunction,
        bounds: ArrayLike,
        rhs_coefficients: ArrayLike | ParameterFunction | None = None,
        offset: ArrayLike | None = None,
        names: Sequence[str] = (),
    ) -> None:
        matrices = _checked_operators(operators)
        size = matrices[0].shape[0]
        box = as_bounds(bounds)
        names = parameter_names(names, box.shape[1])
        coefficients = _checked_coefficients(coefficients, "coefficients", len(matrices), box)
        if offset is not None:
            offset = _checked_vector(offset, "offset", size)
        if rhs_coefficients is not None:
            rhs = _checked_vectors(rhs, "rhs", size)
            rhs_coefficients = _checked_coefficients(
                rhs_coefficients, "rhs_coefficients", len(rhs), box
            )
        elif callable(rhs):
            _checked_vector(rhs(box.mean(axis=0)), "rhs(y)", size)
        else:
            rhs = _checked_vector(rhs, "rhs", size, "; several vectors need rhs_coefficients")
        object.__setattr__(self, "operators", matrices)
        object.__setattr__(self, "rhs", rhs)
        object.__setattr__(self, "coefficients", coefficients)
        object.__setattr__(self, "bounds", box)
        object.__setattr__(self, "rhs_coefficients", rhs_coefficients)
        object.__setattr__(self, "offset", offset)
        object.__setattr__(self, "names", names)

    @property
    def size(self) -> int:
        """n, the number of unknowns."""
        return self.operators[0].shape[0]

    def matrix(self, y: Array) -> sparse.csr_array:
        """The system's matrix (n, n) at the parameters `y` (d,)."""
        [weights] = coefficient_values(self.coefficients, y[None])
        terms = zip(weights, self.operators, strict=True)
        return sum(weight * operator for weight, operator in terms)

    def load(self, y: Array) -> Array:
        """The system's right-hand side (n,) at the parameters `y` (d,)."""
        if callable(self.rhs):
            return _checked_vector(self.rhs(y.copy()), "rhs(y)", self.size)
        if self.rhs_coefficients is None:
            return self.rhs
        [weights] = coefficient_values(self.rhs_coefficients, y[None])
        return weights @ self.rhs

    def solve(self, y: ArrayLike) -> Array:
        """Solve the full system, by a sparse factorisation.

        Args:
            y: The parameters (d,).

        Returns:
            The field (n,): the solution plus `offset`.

        Raises:
            InputError: If there are not d parameters, or the system is singular there.

        Example:
            The system is `(1 + y) u = [2, 6]`.

            >>> system = cr.ParametricSystem([np.eye(2)], [2, 6], [[1, 1]], ([0], [3]))
            >>> system.solve([1])
            array([1., 3.])
        """
        from scipy.sparse.linalg import splu

        y = np.atleast_1d(real_array(y, "parameters"))
        count = self.bounds.shape[1]
        if y.shape != (count,):
            raise InputError(f"expected {count} parameters, not shape {y.shape}")
        try:
            matrix = sparse.csc_array(self.matrix(y))
            factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=_PIVOT_THRESHOLD)
        except RuntimeError:
            raise InputError(
                f"the system is singular at the parameters {in_words(self.names, y)}; "
                "narrow the bounds, or check its boundary conditions"
            ) from None
        solution = factor.solve(self.load(y))
        return solution if self.offset is None else solution + self.offset

    def __repr__(self) -> str:
        return (
            f"ParametricSystem({self.size} unknowns, {len(self.operators)} operators, "
            f"{self.bounds.shape[1]} parameters)"
        )


def as_bounds(bounds: Any) -> Array:
    """The box (2, d) from whatever a user has given as a pair of lower and upper ends."""
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise InputError("bounds must be (lower, upper), of shape (2, d); is it transposed?")
    low, high = (np.atleast_1d(real_array(end, "bounds")) for end in bounds)
    if low.ndim != 1 or low.shape != high.shape or not low.size:
        raise InputError("bounds must be (lower, upper), each with one number per parameter")
    box = np.array([low, high])
    require_finite(box, "bounds")
    wrong = np.flatnonzero(low > high)
    if len(wrong):
        raise InputError(f"bounds: the lower end of parameter {wrong[0]} is above its upper end")
    return box


def parameter_names(names: Sequence[str], count: int) -> tuple[str, ...]:
    """One name for each of `count` parameters; y0, y1, ... if none are given."""
    given = (names,) if isinstance(names, str) else tuple(map(str, names))
    if not given:
        return tuple(f"y{i}" for i in range(count))
    if len(given) != count:
        raise InputError(f"names: there are {len(given)} for {count} parameters")
    return given


def in_words(names: Sequence[str], y: Array) -> str:
    """A point of the box for a message, such as "load = 2, width = 0.5"."""
    return ", ".join(f"{name} = {value:g}" for name, value in zip(names, y, strict=True))


def coefficient_values(coefficients: Array | ParameterFunction, parameters: Array) -> Array:
    """The coefficients (k, Q) at each row y of `parameters` (k, d).

    `coefficients` is a function of y, or a matrix C that stands for `C @ [1, *y]`.
    """
    if callable(coefficients):
        # The function gets a copy, in case it changes its argument.
        rows = [np.ravel(coefficients(y.copy())) for y in parameters]
        values = real_array(rows, "coefficients")
    else:
        values = coefficients[:, 0] + parameters @ coefficients[:, 1:].T
    finite = np.isfinite(values)
    if not finite.all():
        y = parameters[~finite.all(axis=1)][0]
        raise InputError(f"the coefficients are NaN or infinite at the parameters {y.tolist()}")
    return values


def affine_form(function: Callable[[Array], Array], bounds: Array) -> Array | None:
    """The matrix C with `function(y) = C @ [1, *y]` at trial points all over the box, or None."""
    low, high = bounds
    # The only affine candidate goes through the lowest corner and the d corners next to it.
    at_low = function(low)
    next_corners = low + np.diag(high - low)
    rises = np.array([function(y) - at_low for y in next_corners])
    slopes = rises.T / np.where(high > low, high - low, 1)

    samples = corners_and_interior(bounds, _AFFINE_TRIALS, np.random.default_rng(0))
    trials = np.vstack([high, samples])
    values = np.array([function(y) for y in trials])
    misfits = abs(values - at_low - (trials - low) @ slopes.T)
    if (misfits <= _AFFINE_TOLERANCE * abs(values).max(axis=0)).all():
        return np.column_stack([at_low - slopes @ low, slopes])
    return None


def _checked_operators(given: Any) -> tuple[sparse.csr_array, ...]:
    """One matrix or several, as square CSR arrays of one shape."""
    is_one_matrix = getattr(given, "ndim", 0) == 2
    if is_one_matrix:
        given = [given]
    operators = tuple(finite_sparse(matrix, f"operator {q}") for q, matrix in enumerate(given))
    shapes = sorted({operator.shape for operator in operators})
    if len(shapes) != 1 or shapes[0][0] != shapes[0][1]:
        raise InputError(f"operators must be square and of one shape, not {shapes}")
    return operators


def _checked_vector(given: object, name: str, size: int, hint: str = "") -> Array:
    """A finite vector (size,). The `hint` ends the message about another shape."""
    vector = real_array(given, name)
    if vector.shape != (size,):
        raise InputError(f"{name} has shape {vector.shape}, not ({size},){hint}")
    require_finite(vector, name)
    return vector


def _checked_vectors(given: object, name: str, size: int) -> Array:
    """Any number of finite vectors (K, size)."""
    vectors = real_array(given, name)
    if vectors.ndim != 2 or vectors.shape[1] != size:
        raise InputError(f"{name} has shape {vectors.shape}, not (K, {size})")
    require_finite(vectors, name)
    return vectors


def _checked_coefficients(
    coefficients: ArrayLike | ParameterFunction, name: str, count: int, bounds: Array
) -> Array | ParameterFunction:
    """A function or a matrix that gives `count` finite numbers in the middle of the box."""
    if not callable(coefficients):
        coefficients = real_array(coefficients, name)
        shape = (count, 1 + bounds.shape[1])
        if coefficients.shape != shape:
            raise InputError(
                f"{name} must be a function, or a matrix of shape {shape}, not {coefficients.shape}"
            )
    middle = bounds.mean(axis=0)
    [values] = coefficient_values(coefficients, middle[None])
    if len(values) != count:
        raise InputError(f"{name} returns {len(values)} numbers, but there are {count} terms")
    return coefficients
