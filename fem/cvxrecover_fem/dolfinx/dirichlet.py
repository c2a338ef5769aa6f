"""A problem's Dirichlet conditions as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from cvxrecover._checks import Array
from cvxrecover_fem.dolfinx.dofs import Dofs
from cvxrecover_fem.dolfinx.parameters import Parameter, set_values
from cvxrecover_fem.terms import CONSTANT, Parts


@dataclass(frozen=True, eq=False)
class DirichletData:
    """u = Σ γ(y)·values[γ] on the constrained values. Arrays are (n,), in DOLFINx's numbering.

    Attributes:
        values: The parts of the data. They are zero where there is no condition.
        is_constrained: The mask of the values that have a condition.
        is_fixed: The mask of those among them that depend on no parameter.
    """

    values: Parts[Array]
    is_constrained: Array
    is_fixed: Array

    @property
    def is_zero(self) -> Array:
        """The mask of the values that are zero in every field."""
        return self.is_fixed & (self.values[CONSTANT] == 0)


def dirichlet_data(
    dofs: Dofs, bcs: Sequence[fem.DirichletBC], parameters: Sequence[Parameter]
) -> DirichletData:
    """Find the data of `bcs`, by trying values of the `parameters`. Collective."""
    local = fem.Function(dofs.space).x

    def data_at(y: Array) -> Array:
        """The data at y, and NaN where there is no condition."""
        set_values(parameters, y)
        local.array[:] = np.nan
        for bc in bcs:
            bc.set(local.array)
        return dofs.whole(local.array[: dofs.owned_size])

    # A condition can hold a parameter only as its very value, so the data are affine in y.
    # Their values at zero and at the unit vectors then tell them everywhere.
    at_zero = data_at(np.zeros(len(parameters)))
    is_constrained = ~np.isnan(at_zero)
    is_fixed = is_constrained.copy()
    values: Parts[Array] = {CONSTANT: np.nan_to_num(at_zero)}
    for number, unit_vector in enumerate(np.eye(len(parameters))):
        slope = np.nan_to_num(data_at(unit_vector) - at_zero)
        if slope.any():
            values["y", number] = slope
            is_fixed &= slope == 0
    return DirichletData(values, is_constrained, is_fixed)
