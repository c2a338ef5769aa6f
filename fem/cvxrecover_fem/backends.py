"""Choose the library that solves the checkerboard."""

from importlib.util import find_spec
from typing import TYPE_CHECKING

from cvxrecover._checks import whole_number
from cvxrecover.errors import InputError
from cvxrecover_fem.base import GET_DOLFINX
from cvxrecover_fem.board import Checkerboard

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

_BACKENDS = ("auto", "dolfinx", "scikit-fem")


def checkerboard(
    p: int = 4, cells: int = 128, backend: str = "auto", comm: "Comm | None" = None
) -> Checkerboard:
    """Make the paper's diffusion problem, whose conductivity is unknown on each of p × p blocks.

    Args:
        p: The number of blocks along a side. The problem has p² parameters.
        cells: The number of mesh cells along a side.
        backend: "dolfinx", "scikit-fem", or "auto" for DOLFINx where it is installed. Both give
            the same values in the same order.
        comm: The MPI ranks over which DOLFINx distributes the mesh. By default this process alone.

    Returns:
        The problem. Its fields have (cells + 1)² values.

    Raises:
        InputError: If an argument is out of range, if "dolfinx" is asked for but not installed, or
            if scikit-fem is given several ranks.

    Example:
        With a conductivity of 1, the exact solution is 0.0737 at the centre.

        >>> board = cf.checkerboard(p=2, cells=16, backend="scikit-fem")
        >>> print(board.solve([0, 0, 0, 0]).max().round(3))
        0.073
    """
    p = whole_number(p, "p")
    cells = whole_number(cells, "cells", least=2)
    if _uses_dolfinx(backend):
        from cvxrecover_fem.dolfinx.board import DolfinxCheckerboard

        return DolfinxCheckerboard(p, cells, comm)
    if comm is not None and comm.size > 1:
        raise InputError("scikit-fem cannot distribute a mesh over ranks; use one rank per solve")
    from cvxrecover_fem.scikit_board import ScikitCheckerboard

    return ScikitCheckerboard(p, cells)


def _uses_dolfinx(backend: str) -> bool:
    choice = str(backend).lower()
    if choice not in _BACKENDS:
        raise InputError(f"unknown backend {backend!r}; choose from {', '.join(_BACKENDS)}")
    is_installed = find_spec("dolfinx") is not None
    if choice == "dolfinx" and not is_installed:
        raise InputError(f"DOLFINx is not installed; use scikit-fem, or {GET_DOLFINX}")
    return is_installed and choice != "scikit-fem"
