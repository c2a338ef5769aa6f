"""Parameters inside UFL forms."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from cvxrecover._checks import Array, real_array
from cvxrecover.errors import InputError


class Parameter(fem.Constant):
    """A scalar `dolfinx.fem.Constant` whose value is unknown, but lies in a range.

    Use it anywhere in a form, or as the value of a Dirichlet condition. Its value starts at the
    middle of the range, and a `Problem` sets it before each solve.

    Args:
        mesh: The mesh of the forms that it is used in.
        name: What tables, stores and summaries call it.
        low, high: The ends of its range.

    Attributes:
        name, low, high: As given.

    Raises:
        InputError: Unless the ends are finite and `low < high`.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> rod = mesh.create_unit_interval(MPI.COMM_SELF, 4)
        >>> conductivity = cf.Parameter(rod, "conductivity", 1, 3)
        >>> float(conductivity.value)
        2.0
    """

    def __init__(self, mesh: Mesh, name: str, low: float, high: float) -> None:
        ends = real_array([low, high], f"the range of parameter {name!r}")
        if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
            raise InputError(
                f"parameter {name!r}: the range {low} to {high} must be finite, with low < high; "
                "for a fixed value use dolfinx.fem.Constant"
            )
        super().__init__(mesh, ends.mean())
        self.name = str(name)
        self.low = float(ends[0])
        self.high = float(ends[1])


def checked_parameters(parameters: Sequence[Parameter]) -> list[Parameter]:
    """A problem's parameters: one or more, with distinct names."""
    listed = list(parameters) if isinstance(parameters, list | tuple) else []
    if not listed or not all(isinstance(parameter, Parameter) for parameter in listed):
        raise InputError("parameters must be a list of one or more cvxrecover_fem.Parameter")
    names = {parameter.name for parameter in listed}
    if len(names) < len(listed):
        raise InputError("parameters: two have the same name; rename one")
    return listed


def set_values(parameters: Sequence[Parameter], y: Array) -> None:
    """Give the d parameters the values y (d,), in every form and condition that holds them."""
    for parameter, value in zip(parameters, y, strict=True):
        parameter.value = value
