"""What every parametric problem offers, whichever library solves it."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

from scipy import sparse

from cvxrecover._checks import Array, real_array, require_finite
from cvxrecover.errors import InputError
from cvxrecover.sensors.functionals import Sensors

GET_DOLFINX = (
    "install DOLFINx: pip install 'cvxrecover[fem]' on Linux x86_64 with Python 3.12 or later, "
    "and elsewhere fenics-dolfinx from conda-forge"
)


class BaseProblem(ABC):
    """Fields of n values that depend on d parameters, `bounds[0] <= y <= bounds[1]`.

    `names` label the parameters, and `backend` names the library. If the mesh is spread over the
    ranks of `comm`, they must use the problem together. All get what `solve` returns, but only the
    first gets the layout, matrices, sensors, representers and system; the others get None.
    """

    backend: str
    names: tuple[str, ...]
    bounds: Array
    _zeros: Array  # the mask (n,) of the values that Dirichlet conditions hold at zero
    comm: Any = None

    def solve(self, y: Any) -> Array:
        """The field (n,) at parameters y (d,). Raises `cr.SolverError` if the solve fails."""
        values = real_array(y, "parameters")
        if values.shape != (len(self.names),):
            raise InputError(
                f"parameters: expected {len(self.names)} values, not shape {values.shape}"
            )
        require_finite(values, "parameters")
        return self._solve(values)

    def _prepare(self) -> None:  # noqa: B027  (not every backend compiles)
        """Compile and assemble now what the first solve would."""

    @abstractmethod
    def _solve(self, y: Array) -> Array: ...

    @property
    @abstractmethod
    def layout(self) -> Any:
        """The mesh, and the place on it of each value."""

    @property
    @abstractmethod
    def product(self) -> Any:
        """The Gram matrix K (n, n) of the norm, positive definite on all n values."""

    @property
    @abstractmethod
    def mass(self) -> Any:
        """The Gram matrix (n, n) of L²."""

    @property
    @abstractmethod
    def sensors(self) -> Any:
        """The problem's own `cr.Sensors`, or None."""

    @property
    @abstractmethod
    def affine(self) -> bool:
        """Whether the problem is a sum of fixed parts times functions of y, as `system` needs."""

    @abstractmethod
    def system(self) -> Any:
        """The problem as a `cr.ParametricSystem`."""

    @abstractmethod
    def representers(self, sensors: Sensors) -> Any:
        """The rows (m, n) of (K⁻¹Lᵀ)ᵀ, for the sensors' matrix L."""


def ignoring(sensors: Sensors, zero: Array) -> Sensors:
    """`sensors` without the values in the mask `zero`, which are zero in every field.

    The readings stay as they were, and the representers vanish there too.
    """
    return replace(sensors, matrix=sensors.matrix @ sparse.diags_array(1.0 - zero))
