"""What every parametric problem offers, whichever library solves it."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

from numpy.typing import ArrayLike
from scipy import sparse

from cvxrecover._checks import Array, real_array, require_finite
from cvxrecover.errors import InputError
from cvxrecover.geometry.layout import Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.parametric.system import ParametricSystem
from cvxrecover.sensors.functionals import Sensors

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

T = TypeVar("T")

GET_DOLFINX = (
    "install DOLFINx: pip install 'cvxrecover[fem]' on Linux x86_64 with Python 3.12 or later, "
    "and elsewhere fenics-dolfinx from conda-forge"
)


class BaseProblem(ABC):
    """Fields of n values that depend on d parameters, `bounds[0] <= y <= bounds[1]`.

    If the mesh is distributed over several ranks, they must all make the same calls. All get what
    `solve` returns. Only the first gets the layout, matrices, sensors, representers and system;
    the others get None.

    Attributes:
        backend: The name of the library that solves the problem.
        names: The names of the d parameters.
        bounds: Their lower and upper ends (2, d).
        comm: The mesh's MPI communicator, or None if the backend has none.
    """

    backend: str
    names: tuple[str, ...]
    bounds: Array
    comm: "Comm | None" = None
    _zeros: Array  # the mask (n,) of the values that Dirichlet conditions hold at zero

    def solve(self, y: ArrayLike) -> Array:
        """Solve the problem at one point of the parameter box.

        Args:
            y: The parameters (d,), in the order of `names`.

        Returns:
            The field (n,).

        Raises:
            InputError: If `y` has another shape, or is not finite.
            SolverError: If the solve fails.

        Example:
            A conductivity of 1.5 in place of 1 divides the field by 1.5.

            >>> board = cf.checkerboard(p=1, cells=4, backend="scikit-fem")
            >>> print(round(board.solve([0]).max() / board.solve([1]).max(), 6))
            1.5
        """
        values = real_array(y, "parameters")
        if values.shape != (len(self.names),):
            raise InputError(
                f"parameters: expected {len(self.names)} values, not shape {values.shape}"
            )
        require_finite(values, "parameters")
        return self._solve(values)

    @property
    @abstractmethod
    def layout(self) -> Layout | None:
        """The mesh, and the place on it of each value."""

    @property
    @abstractmethod
    def product(self) -> sparse.csr_array | None:
        """The Gram matrix K (n, n) of the norm, positive definite on all n values."""

    @property
    @abstractmethod
    def mass(self) -> sparse.csr_array | None:
        """The Gram matrix (n, n) of L²."""

    @property
    @abstractmethod
    def sensors(self) -> Sensors | None:
        """The problem's own sensors, or None if it has none."""

    @property
    @abstractmethod
    def affine(self) -> bool:
        """Whether the problem is a sum of fixed parts times functions of y, as `system` needs."""

    @abstractmethod
    def system(self) -> ParametricSystem | None:
        """Give the problem as matrices and vectors, which `cr.fit` takes in place of snapshots.

        Returns:
            The system, whose solutions are those of `solve`.

        Raises:
            InputError: If the problem is not `affine`.

        Example:
            The checkerboard has a matrix for each block, and one that no parameter multiplies.

            >>> system = cf.checkerboard(p=2, cells=4, backend="scikit-fem").system()
            >>> len(system.operators), system.names
            (5, ('y0', 'y1', 'y2', 'y3'))
        """

    @abstractmethod
    def representers(self, sensors: Sensors | None) -> Array | None:
        """Solve for the Riesz representers of sensors, in the problem's `product` K.

        Args:
            sensors: With the matrix L (m, n). Ranks other than the first may give None.

        Returns:
            The rows (m, n) of (K⁻¹Lᵀ)ᵀ.

        Raises:
            InputError: If the product is not symmetric and positive definite.

        Example:
            A reading is the inner product of the field with the sensor's representer.

            >>> board = cf.checkerboard(p=1, cells=8, backend="scikit-fem")
            >>> sensors = board.random_sensors(3)
            >>> field = board.solve([0.5])
            >>> readings = board.representers(sensors) @ board.product @ field
            >>> np.allclose(readings, sensors.measure(field))
            True
        """

    @abstractmethod
    def _solve(self, y: Array) -> Array:
        """`solve`, for parameters that have been checked."""

    def _prepare(self) -> None:  # noqa: B027  (not every backend compiles)
        """Compile and assemble now what the first solve would."""


def ignoring_zeros(sensors: Sensors, problem: BaseProblem) -> Sensors:
    """`sensors` without weight on the values that are zero in every field of `problem`.

    The readings stay as they were, and the representers vanish on those values too.
    """
    keep_others = sparse.diags_array(1.0 - problem._zeros)
    return replace(sensors, matrix=sensors.matrix @ keep_others)


def on_first_rank(value: T | None) -> T:
    """Tell the type checker that this rank has a value that only the first one gets."""
    assert value is not None
    return value


def mesh_of(layout: Layout | None) -> Mesh:
    """The geometry of a problem's layout, which is always a mesh. Only the first rank has one."""
    geometry = on_first_rank(layout).geometry
    assert isinstance(geometry, Mesh)
    return geometry
