"""The paper's checkerboard: what its two backends share."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cvxrecover._checks import Array, whole_number
from cvxrecover.parametric.formulas import Formula
from cvxrecover.sensors.functionals import Sensors
from cvxrecover_fem.base import BaseProblem
from cvxrecover_fem.terms import CONSTANT

# The paper's sensors: their number, and the ranges of their centres and widths.
_PAPER_SENSORS = 50
_CENTRE_RANGE = (0.1, 0.9)
_WIDTH_RANGE = (0.05, 0.1)


class Checkerboard(BaseProblem):
    """−div(a(y) ∇u) = 1 on the unit square, u = 0 on its boundary. `checkerboard` makes one.

    On block p·⌊p·x₁⌋ + ⌊p·x₂⌋ of a p × p board, a = 1 + y[block] / 2, with −1 ≤ y ≤ 1. The elements
    are P1 on `cells` × `cells` squares, each cut along its rising diagonal. Nodes are numbered row
    by row from the origin, and the norm is that of H¹₀.

    If the mesh is distributed over several ranks, they must all make the same calls. Only the
    first gets the layout, matrices, sensors, representers and system; the others get None.

    Attributes:
        backend: "DOLFINx" or "scikit-fem". In DOLFINx, the board is a `Problem` too.
        names: The p² parameters, y0, y1, ...
        bounds: Their lower and upper ends (2, p²).
        layout: The mesh.
        product, mass: The Gram matrices (n, n) of H¹₀ and of L².
        sensors: The 50 sensors of `random_sensors()`.

    Example:
        >>> board = cf.checkerboard(p=2, cells=4, backend="scikit-fem")
        >>> board.names, board.layout.size, len(board.sensors)
        (('y0', 'y1', 'y2', 'y3'), 25, 50)
    """

    _p: int
    _cells: int

    @abstractmethod
    def gaussian_sensors(self, centres: ArrayLike, widths: ArrayLike) -> Sensors | None:
        """Make sensors that average with the weight exp(−|x − centre|² / 2·width²).

        They ignore the boundary, where fields are zero, so K⁻¹Lᵀ are their H¹₀ representers.

        Args:
            centres: (m, 2).
            widths: (m,), or one number for all.

        Returns:
            The sensors, named s1, s2, ...

        Raises:
            InputError: If a centre lies outside the square, or a width is negative.

        Example:
            Far from the boundary, the average of a constant is that constant.

            >>> board = cf.checkerboard(p=1, cells=16, backend="scikit-fem")
            >>> sensors = board.gaussian_sensors([[0.5, 0.5]], 0.05)
            >>> sensors.measure(np.full(board.layout.size, 3.0)).round(6)
            array([3.])
        """

    def random_sensors(self, count: int = _PAPER_SENSORS, seed: int = 0) -> Sensors | None:
        """Draw the paper's Gaussian averages: centres in [0.1, 0.9]², widths in [0.05, 0.1].

        Args:
            count: The number of sensors. A smaller count gives the first sensors of a larger one.
            seed: For the centres and widths.

        Returns:
            The sensors, as from `gaussian_sensors`.

        Raises:
            InputError: If `count` is below 1, or `seed` is negative.

        Example:
            >>> board = cf.checkerboard(p=1, cells=8, backend="scikit-fem")
            >>> board.random_sensors(2).positions.round(2)
            array([[0.61, 0.32],
                   [0.13, 0.11]])
        """
        count = whole_number(count, "the number of sensors")
        rng = np.random.default_rng(whole_number(seed, "seed", least=0))
        centres = []
        widths = []
        # Whole batches are drawn, so that the first sensors do not depend on `count`.
        for _ in range(0, count, _PAPER_SENSORS):
            centres.append(rng.uniform(*_CENTRE_RANGE, (_PAPER_SENSORS, 2)))
            widths.append(rng.uniform(*_WIDTH_RANGE, _PAPER_SENSORS))
        return self.gaussian_sensors(np.vstack(centres)[:count], np.concatenate(widths)[:count])

    @cached_property
    def sensors(self) -> Sensors | None:
        """The 50 sensors of `random_sensors()`."""
        return self.random_sensors()

    def _conductivity_parts(self, centroids: Array) -> Iterator[tuple[Formula, Array]]:
        """The parts of a(y), as their means (T,) over the triangles with these centroids (T, 2).

        Gradients are constant on a triangle, so the means give the exact stiffness matrix, also
        where the edge of a block cuts through triangles.
        """
        yield CONSTANT, np.ones(len(centroids))

        # From here on, lengths are in units of a square of the mesh.
        square_corners, place_in_square = np.divmod(centroids * self._cells, 1.0)
        is_lower_triangle = place_in_square[:, 0] > place_in_square[:, 1]
        block_edges = np.arange(self._p + 1) * self._cells / self._p
        # The blocks' edges (p + 1, T) as seen from each triangle's square, cut to that square.
        x = np.clip(block_edges[:, None] - square_corners[:, 0], 0.0, 1.0)
        y = np.clip(block_edges[:, None] - square_corners[:, 1], 0.0, 1.0)

        for i, j in np.ndindex(self._p, self._p):
            # Block (i, j) covers the rectangle [x[i], x[i + 1]] × [y[j], y[j + 1]] of a square.
            in_square = (x[i + 1] - x[i]) * (y[j + 1] - y[j])
            up_to_top = _area_below(x[i + 1], y[j + 1]) - _area_below(x[i], y[j + 1])
            up_to_bottom = _area_below(x[i + 1], y[j]) - _area_below(x[i], y[j])
            in_lower_triangle = up_to_top - up_to_bottom
            area = np.where(is_lower_triangle, in_lower_triangle, in_square - in_lower_triangle)
            # A triangle has area 1/2, which is also the factor on y in a(y). The two cancel.
            yield ("y", self._p * i + j), area


def block_names(p: int) -> tuple[str, ...]:
    """The names of the parameters of a p × p board."""
    return tuple(f"y{block}" for block in range(p * p))


def _area_below(x: Array, y: Array) -> Array:
    """The area of the part of [0, x] × [0, y] that lies below the diagonal."""
    side = np.minimum(x, y)
    return side * (x - side / 2)
