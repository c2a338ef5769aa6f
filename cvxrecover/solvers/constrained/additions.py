"""A user's own constraints and penalty: how large they let a map be, and whether a map keeps them.

Both questions are answered by evaluating the CVXPY expressions, with no solver.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression, Variable

_MOST_DECADES = 60
_PROBES = 4


@dataclass(frozen=True)
class Additions:
    """Functions of the CVXPY expressions `(matrix, offset)`, and a bound on `‖matrix‖₂`."""

    constraints: Callable[[Any, Any], Sequence[Any]] | None = None
    penalty: Callable[[Any, Any], Any] | None = None
    max_gain: float | None = None

    @property
    def custom(self) -> bool:
        return self.constraints is not None or self.penalty is not None

    def __bool__(self) -> bool:
        return self.custom or self.max_gain is not None

    def on(
        self, matrix: "Expression", offset: "Expression"
    ) -> tuple[list["Constraint"], "Expression"]:
        """The constraints and the penalty for this map, checked. `max_gain` is not among them."""
        import cvxpy as cp

        penalty = cp.Constant(0)
        if self.penalty is not None:
            penalty = penalty + self.penalty(matrix, offset)
        given: Any = [] if self.constraints is None else self.constraints(matrix, offset)
        constraints = list(given) if isinstance(given, list | tuple) else [given]
        if not penalty.is_scalar() or not all(isinstance(c, cp.Constraint) for c in constraints):
            raise InputError("`constraints` must return CVXPY constraints, and `penalty` a scalar")
        if not cp.Problem(cp.Minimize(penalty), constraints).is_dcp():
            raise InputError("the constraints or the penalty are not convex by CVXPY's rules (DCP)")
        return constraints, penalty


class SizeProbe:
    """Finds the parts of a map that the additions keep far smaller than the data would.

    It moves one part away from zero, both ways. A move is barred if it breaks a constraint by
    more than that constraint's constant, or adds more than `error` to the penalty. Terms with
    other variables cannot be evaluated, and bar nothing. The answer only guides the scaling.
    """

    def __init__(self, additions: Additions, shape: tuple[int, int], error: float) -> None:
        import cvxpy as cp

        self._matrix = cp.Variable(shape, value=np.zeros(shape))
        self._offset = cp.Variable(shape[1], value=np.zeros(shape[1]))
        constraints, penalty = additions.on(self._matrix, self._offset)
        own = {self._matrix.id, self._offset.id}
        self._limits: list[tuple[Callable[[], Array], Array]] = []
        with np.errstate(all="ignore"):
            for constraint in constraints:
                if _is_plain(constraint) and {v.id for v in constraint.variables()} <= own:
                    limit = _magnitude(constraint)
                    self._limits.append((partial(_residual, constraint), limit))
            if {v.id for v in penalty.variables()} <= own and penalty.value is not None:
                self._limits.append((lambda: _dense(penalty.value), penalty.value + error))

    def row_sizes(self, sizes: Array) -> Array:
        """`sizes` (m,) of the matrix's rows, each cut by powers of ten until it is not barred."""
        allowed = sizes.copy()
        for row, size in enumerate(sizes):
            direction = np.zeros(self._matrix.shape)
            direction[row] = 1
            for step in size * 0.1 ** np.arange(_MOST_DECADES):
                if not self._barred(self._matrix, step * direction, strictly=False):
                    allowed[row] = step
                    break
        return allowed

    def bars_offset(self, size: float) -> bool:
        return self._barred(self._offset, np.full(self._offset.shape, size), strictly=True)

    def _barred(self, part: "Variable", move: Array, strictly: bool) -> bool:
        """Constraints without a constant tell no size, so they count only if `strictly`."""
        for value in (move, -move):
            with _at(part, value), np.errstate(all="ignore"):
                if not any(
                    np.any((excess() > limit) & (strictly | (limit != 0)))
                    for excess, limit in self._limits
                ):
                    return False
        return True


def violations(
    constraints: Sequence["Constraint"],
    draw_move: Callable[["Variable", np.random.Generator], Array],
) -> Array:
    """By what fraction of its own scale each constraint is broken, at the variables' values.

    The scale of an entry is the size of its two sides, or the change in them when the variables
    change by their own size, whichever is larger. So `matrix >= 0` is measured against the matrix.
    `draw_move` gives such a change of a variable.
    """
    rng = np.random.default_rng(0)
    fractions = np.zeros(len(constraints))
    step = 1e-3  # small, so that a nonlinear term changes in proportion
    with np.errstate(all="ignore"):
        for number, constraint in enumerate(constraints):
            sides = _sides(constraint)
            scales = [abs(side) for side in sides]
            for moved in constraint.variables():
                for _ in range(_PROBES):
                    with _at(moved, _dense(moved.value) + step * draw_move(moved, rng)):
                        changes = zip(scales, sides, _sides(constraint), strict=True)
                        scales = [np.fmax(s, abs(new - old) / step) for s, old, new in changes]
            fractions[number] = _broken_fraction(constraint, sides, scales)
    return fractions


def _broken_fraction(constraint: "Constraint", sides: list[Array], scales: list[Array]) -> float:
    import cvxpy as cp

    tiny = np.finfo(float).tiny
    if _is_plain(constraint):
        fraction = _residual(constraint) / (sum(scales) + tiny)
    elif isinstance(constraint, cp.SOC):
        lengths = np.linalg.norm(np.atleast_1d(sides[1]), axis=constraint.axis)
        scale = np.linalg.norm(np.atleast_1d(scales[1]), axis=constraint.axis) + scales[0]
        fraction = (lengths - sides[0]) / (scale + tiny)
    elif isinstance(constraint, cp.constraints.PSD):
        # Scaled to a unit diagonal, so that a block in small units counts like the others.
        roots = np.sqrt(np.diagonal(scales[0], axis1=-2, axis2=-1))
        roots = np.where(roots > 0, roots, np.sqrt(scales[0].max()) or 1)
        scaled = sides[0] / roots[..., None] / roots[..., None, :]
        fraction = -np.linalg.eigvalsh((scaled + scaled.conj().mT) / 2)
    elif isinstance(constraint, cp.ExpCone | cp.PowCone3D):
        return _curved_cone_fraction(constraint, sides, scales)
    else:
        fraction = constraint.violation() / (max(scale.max() for scale in scales) + tiny)
    return float(np.nan_to_num(fraction, nan=np.inf).max(initial=0))


def _curved_cone_fraction(cone: "Constraint", sides: list[Array], scales: list[Array]) -> float:
    """The least power of ten by which x, y and z must move, each in its scale, to be in the cone.

    CVXPY's own residual for these cones is a solve with absolute tolerances.
    """
    import cvxpy as cp

    x, y, z = sides
    for fraction in 10.0 ** np.arange(-14, 1):
        dx, dy, dz = (fraction * scale for scale in scales)
        if isinstance(cone, cp.ExpCone):
            inside = (y + dy >= 0) & ((y + dy) * np.exp((x - dx) / (y + dy + 1e-300)) <= z + dz)
        else:
            power = cone.alpha.value  # type: ignore[attr-defined]
            inside = (x + dx) ** power * (y + dy) ** (1 - power) >= abs(z) - dz
        if np.all(inside):
            break
    return float(fraction)


def _is_plain(constraint: "Constraint") -> bool:
    """Whether it is an equality or an inequality, entry by entry."""
    from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

    return isinstance(constraint, Equality | Inequality | NonNeg | NonPos | Zero)


def _residual(constraint: "Constraint") -> Array:
    return _dense(constraint.residual)


def _magnitude(constraint: "Constraint") -> Array:
    return np.asarray(sum(abs(side) for side in _sides(constraint)))


def _sides(constraint: "Constraint") -> list[Array]:
    return [_dense(side.value) for side in constraint.args]


def _dense(value: Any) -> Array:
    if value is None:
        return np.array(np.nan)
    return value.toarray() if hasattr(value, "toarray") else np.asarray(value)


@contextmanager
def _at(variable: "Variable", value: Array) -> Iterator[None]:
    """Give the variable a value for a while, even one that its attributes exclude."""
    before = variable.value
    variable.save_value(value)
    try:
        yield
    finally:
        variable.save_value(before)
