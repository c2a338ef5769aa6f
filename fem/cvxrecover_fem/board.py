"""The paper's checkerboard: −div(a(y) ∇u) = 1 on the unit square, u = 0 on its boundary.

On block p·⌊p·x₁⌋ + ⌊p·x₂⌋ of a p × p board, a = 1 + y[block] / 2, with −1 ≤ y ≤ 1. The elements
are P1 on `cells` × `cells` squares, each cut along its rising diagonal. Nodes are numbered row by
row from the origin, and the norm is that of H¹₀.
"""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np

from cvxrecover._checks import Array, whole_number
from cvxrecover.errors import InputError
from cvxrecover.parametric.formulas import Formula
from cvxrecover_fem.base import GET_DOLFINX, BaseProblem

_PAPER_SENSORS = 50


def checkerboard(
    p: int = 4, cells: int = 128, backend: str = "auto", comm: Any = None
) -> "Checkerboard":
    """The checkerboard with p² parameters, on a mesh of size 1 / `cells`.

    `backend` is "dolfinx", "scikit-fem", or "auto" for DOLFINx where it is installed. Both give
    the same values in the same order. DOLFINx spreads the mesh over `comm`, if there is one.
    """
    p, cells = whole_number(p, "p"), whole_number(cells, "cells", least=2)
    installed = find_spec("dolfinx") is not None
    choice = str(backend).lower()
    if choice not in ("auto", "dolfinx", "scikit-fem"):
        raise InputError(f"unknown backend {backend!r}; choose from auto, dolfinx, scikit-fem")
    if choice == "dolfinx" and not installed:
        raise InputError(f"DOLFINx is not installed; use scikit-fem, or {GET_DOLFINX}")
    if installed and choice != "scikit-fem":
        from cvxrecover_fem.dolfinx.board import DolfinxCheckerboard

        return DolfinxCheckerboard(p, cells, comm)
    if comm is not None and comm.size > 1:
        raise InputError("scikit-fem cannot spread a mesh over ranks; use one rank per solve")
    from cvxrecover_fem.scikit_board import ScikitCheckerboard

    return ScikitCheckerboard(p, cells)


class Checkerboard(BaseProblem):
    """What the two backends share."""

    _p: int
    _cells: int

    @abstractmethod
    def gaussian_sensors(self, centres: Any, widths: Any) -> Any:
        """`cr.Sensors` that average around `centres` (m, 2), with `widths` (m,) or one for all.

        They ignore the boundary, where fields are zero, so K⁻¹Lᵀ are their H¹₀ representers.
        """

    def random_sensors(self, count: int = _PAPER_SENSORS, seed: int = 0) -> Any:
        """The paper's Gaussian averages: centres in [0.1, 0.9]², widths in [0.05, 0.1].

        A smaller `count` gives the first sensors of a larger one.
        """
        count = whole_number(count, "the number of sensors")
        random = np.random.default_rng(whole_number(seed, "seed", least=0))
        centres, widths = [], []
        for _ in range(0, count, _PAPER_SENSORS):
            centres.append(random.uniform(0.1, 0.9, (_PAPER_SENSORS, 2)))
            widths.append(random.uniform(0.05, 0.1, _PAPER_SENSORS))
        return self.gaussian_sensors(np.vstack(centres)[:count], np.concatenate(widths)[:count])

    @cached_property
    def sensors(self) -> Any:
        return self.random_sensors()

    def _weights(self, centroids: Array) -> Iterator[tuple[Formula, Array]]:
        """The parts of a(y), as their means over the triangles with these centroids (T, 2).

        Gradients are constant on a triangle, so the means give the exact stiffness matrix, also
        where the edge of a block cuts through triangles.
        """
        corners, inside = np.divmod(centroids * self._cells, 1.0)
        below = inside[:, 0] > inside[:, 1]
        edges = np.arange(self._p + 1) * self._cells / self._p
        x, y = np.clip(edges[:, None] - corners.T[:, None, :], 0.0, 1.0)
        yield 1.0, np.ones(len(centroids))
        for i, j in np.ndindex(self._p, self._p):
            lower = (_below(x[i + 1], y[j + 1]) - _below(x[i], y[j + 1])) - (
                _below(x[i + 1], y[j]) - _below(x[i], y[j])
            )
            whole = (x[i + 1] - x[i]) * (y[j + 1] - y[j])
            # A triangle has area 1/2 in these units, which is the factor on y in a(y).
            yield ("y", self._p * i + j), np.where(below, lower, whole - lower)


def block_names(p: int) -> tuple[str, ...]:
    return tuple(f"y{block}" for block in range(p * p))


def _below(x: Array, y: Array) -> Array:
    """The area of the part of [0, x] × [0, y] that lies below the diagonal."""
    side = np.minimum(x, y)
    return side * (x - side / 2)
