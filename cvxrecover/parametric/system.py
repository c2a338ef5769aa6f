"""Linear systems that depend on parameters through a few coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array, finite_sparse, real_array, require_finite
from cvxrecover._records import record
from cvxrecover.errors import InputError
from cvxrecover.parametric.box import corners_and_interior

Coefficients = Callable[[Array], Any] | Array


@record("system")
@dataclass(frozen=True, eq=False, repr=False)
class ParametricSystem:
    """`Σ_q coefficients(y)[q] * operators[q] @ u = rhs`, for `bounds[0] <= y <= bounds[1]`.

    Args:
        operators: Q square matrices, sparse or dense, symmetric or not.
        rhs: A vector (n,); or K vectors (K, n), which `rhs_coefficients(y)` combine; or a
            function of y that returns a vector.
        coefficients: A function of the d parameters that returns Q numbers, or a matrix C of
            shape (Q, 1 + d) that stands for `C @ [1, *y]`.
        bounds: The lower and the upper ends of the parameters, (2, d).
        rhs_coefficients: Like `coefficients`, for the K vectors of `rhs`.
        offset: Added to `u` to give the field, such as a lifting of Dirichlet values.
        names: What summaries and warnings call the d parameters; y0, y1, ... by default.
    """

    operators: Any
    rhs: Any
    coefficients: Any
    bounds: Any
    rhs_coefficients: Any = None
    offset: Any = None
    # A store keeps the names among its settings.
    names: Sequence[str] = field(default=(), metadata={"stored": False})

    def __post_init__(self) -> None:
        given = [self.operators] if getattr(self.operators, "ndim", 0) == 2 else self.operators
        operators = tuple(finite_sparse(a, f"operator {q}") for q, a in enumerate(given))
        shapes = {operator.shape for operator in operators}
        if len(shapes) != 1 or operators[0].shape[0] != operators[0].shape[1]:
            raise InputError(f"operators must be square and of one shape, not {sorted(shapes)}")
        self._set(operators=operators, bounds=as_bounds(self.bounds))
        self._set(names=parameter_names(self.names, self.bounds.shape[1]))
        self._set(coefficients=self._checked(self.coefficients, len(operators), "coefficients"))
        if self.offset is not None:
            self._set(offset=self._vectors(self.offset, "offset", 1))
        if self.rhs_coefficients is not None:
            rhs = self._vectors(self.rhs, "rhs", 2)
            weights = self._checked(self.rhs_coefficients, len(rhs), "rhs_coefficients")
            self._set(rhs=rhs, rhs_coefficients=weights)
        elif callable(self.rhs):
            self.load(self.bounds.mean(axis=0))
        else:
            self._set(rhs=self._vectors(self.rhs, "rhs", 1))

    @property
    def size(self) -> int:
        return self.operators[0].shape[0]

    def matrix(self, y: Array) -> Any:
        weights = coefficient_values(self.coefficients, y[None])[0]
        return sum(w * operator for w, operator in zip(weights, self.operators, strict=True))

    def load(self, y: Array) -> Array:
        if self.rhs_coefficients is not None:
            return coefficient_values(self.rhs_coefficients, y[None])[0] @ self.rhs
        return self._vectors(self.rhs(y.copy()), "rhs(y)", 1) if callable(self.rhs) else self.rhs

    def solve(self, y: Any) -> Array:
        """The field (n,) at the parameters y (d,), by a sparse factorisation."""
        from scipy.sparse.linalg import splu

        y = np.atleast_1d(real_array(y, "parameters"))
        if y.shape != self.bounds.shape[1:]:
            raise InputError(f"expected {self.bounds.shape[1]} parameters, not shape {y.shape}")
        try:
            factor = splu(sparse.csc_array(self.matrix(y)), "MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
        except RuntimeError:
            raise InputError(
                f"the system is singular at the parameters {in_words(self.names, y)}; "
                "narrow the bounds, or check its boundary conditions"
            ) from None
        solution = factor.solve(self.load(y))
        return solution if self.offset is None else solution + self.offset

    def __repr__(self) -> str:
        counts = self.size, len(self.operators), self.bounds.shape[1]
        return "ParametricSystem({} unknowns, {} operators, {} parameters)".format(*counts)

    def _set(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    def _vectors(self, values: Any, name: str, dimensions: int) -> Array:
        vectors = real_array(values, name)
        if vectors.ndim != dimensions or vectors.shape[-1] != self.size:
            wanted = f"({self.size},)" if dimensions == 1 else f"(K, {self.size})"
            hint = "; several vectors need rhs_coefficients" * (name == "rhs" and dimensions == 1)
            raise InputError(f"{name} has shape {vectors.shape}, not {wanted}{hint}")
        require_finite(vectors, name)
        return vectors

    def _checked(self, coefficients: Any, count: int, name: str) -> Coefficients:
        if not callable(coefficients):
            coefficients = real_array(coefficients, name)
            if coefficients.shape != (count, 1 + self.bounds.shape[1]):
                raise InputError(
                    f"{name} must be a function, or a matrix of shape "
                    f"{(count, 1 + self.bounds.shape[1])}, not {coefficients.shape}"
                )
        found = coefficient_values(coefficients, self.bounds.mean(axis=0)[None]).shape[1]
        if found != count:
            raise InputError(f"{name} returns {found} numbers, but there are {count} terms")
        return coefficients


def as_bounds(bounds: Any) -> Array:
    """The box (2, d) from a pair of lower and upper ends."""
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise InputError("bounds must be (lower, upper), of shape (2, d); is it transposed?")
    ends = [np.atleast_1d(real_array(end, "bounds")) for end in bounds]
    if ends[0].ndim != 1 or ends[0].shape != ends[1].shape or not ends[0].size:
        raise InputError("bounds must be (lower, upper), each with one number per parameter")
    box = np.array(ends)
    require_finite(box, "bounds")
    if (box[0] > box[1]).any():
        wrong = int(np.argmax(box[0] > box[1]))
        raise InputError(f"bounds: the lower end of parameter {wrong} is above its upper end")
    return box


def parameter_names(names: Sequence[str], count: int) -> tuple[str, ...]:
    """One name for each of `count` parameters; y0, y1, ... if none are given."""
    given = (names,) if isinstance(names, str) else tuple(map(str, names))
    if given and len(given) != count:
        raise InputError(f"names: there are {len(given)} for {count} parameters")
    return given or tuple(f"y{i}" for i in range(count))


def in_words(names: Sequence[str], y: Array) -> str:
    """A point of the box for a message, such as "load = 2, width = 0.5"."""
    return ", ".join(f"{name} = {value:g}" for name, value in zip(names, y, strict=True))


def coefficient_values(coefficients: Coefficients, parameters: Array) -> Array:
    """The coefficients (k, Q) at each row of `parameters` (k, d)."""
    if callable(coefficients):
        values = real_array([np.ravel(coefficients(y.copy())) for y in parameters], "coefficients")
    else:
        values = coefficients[:, 0] + parameters @ coefficients[:, 1:].T
    if not np.isfinite(values).all():
        y = parameters[np.argmin(np.isfinite(values).all(axis=1))]
        raise InputError(f"the coefficients are NaN or infinite at the parameters {y.tolist()}")
    return values


def affine_form(function: Callable[[Array], Array], bounds: Array) -> Array | None:
    """The matrix C with `function(y) = C @ [1, *y]` at 200 points all over the box, or None."""
    low, high = bounds
    start = function(low)
    rises = np.array([function(y) - start for y in low + np.diag(high - low)])
    slopes = rises.T / np.where(high > low, high - low, 1)
    trials = np.vstack([high, corners_and_interior(bounds, 200, np.random.default_rng(0))])
    values = np.array([function(y) for y in trials])
    misfit = abs(values - start - (trials - low) @ slopes.T)
    affine = (misfit <= 1e-13 * abs(values).max(axis=0)).all()
    return np.column_stack([start - slopes @ low, slopes]) if affine else None
