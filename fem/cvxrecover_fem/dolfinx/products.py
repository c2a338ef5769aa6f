"""A problem's inner product: its form, its Gram matrix, and the representers of sensors in it."""

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from cvxrecover._checks import Array, one_of
from cvxrecover.errors import InputError, SolverError
from cvxrecover.sensors.functionals import Sensors
from cvxrecover_fem.base import on_first_rank
from cvxrecover_fem.dolfinx.dofs import Dofs
from cvxrecover_fem.dolfinx.solvers import AffineSolver, PetscOptions
from cvxrecover_fem.terms import CONSTANT, Terms, decoupled

_REPRESENTER_TOLERANCE = 1e-13  # of an iterative solver, relative to the right-hand side
# A sum counts as zero if it is below this fraction of the sum of its terms' sizes.
_ROUNDING = 1e-15


def product_form(product: str | ufl.Form, space: fem.FunctionSpace) -> ufl.Form:
    """The bilinear form of "l2", "h1" or "h10". A bilinear form is returned as it is."""
    if isinstance(product, ufl.Form) and len(product.arguments()) == 2:
        return product
    name = one_of(product, "product", ("l2", "h1", "h10"))
    u = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    values = ufl.inner(u, v)
    gradients = ufl.inner(ufl.grad(u), ufl.grad(v))
    integrands = {"l2": values, "h1": values + gradients, "h10": gradients}
    return integrands[name] * ufl.dx


def owned_gram_matrix(dofs: Dofs, form: ufl.Form, is_fixed: Array) -> sparse.csr_array:
    """This rank's rows of the Gram matrix K of `form`. Collective.

    The values in the mask `is_fixed` (n,) keep only their diagonal entries. A seminorm that is
    then still zero on constant fields is refused.
    """
    matrix = decoupled(dofs.matrix(fem.form(form)), is_fixed, dofs.rows)
    component_of_value = np.arange(dofs.size) % dofs.components
    for component in range(dofs.components):
        constant = (component_of_value == component).astype(float)
        own_square = (matrix @ constant) @ constant[dofs.rows]
        own_sizes = (abs(matrix) @ constant) @ constant[dofs.rows]
        squared_norm, sizes = dofs.comm.allreduce(np.array([own_square, own_sizes]))
        if not squared_norm > _ROUNDING * sizes:  # true for NaN too
            raise InputError(
                'product: a constant field has norm zero in it; "h10" needs a Dirichlet '
                'condition with fixed values on every component, so use "h1" or "l2"'
            )
    return matrix


def solve_representers(
    dofs: Dofs, owned_gram: sparse.csr_array, sensors: Sensors | None, options: PetscOptions
) -> Array | None:
    """The rows (m, n) of (K⁻¹Lᵀ)ᵀ. Collective; only the first rank has the sensors and the result.

    Args:
        dofs: The numbering of the values.
        owned_gram: This rank's rows of K.
        sensors: With the matrix L (m, n).
        options: Those of the problem's own solver.
    """
    terms = Terms(operators={CONSTANT: owned_gram}, loads={}, offset=np.zeros(dofs.owned_size))
    solver = AffineSolver(dofs, terms, {**options, "ksp_rtol": _REPRESENTER_TOLERANCE})
    solver.assemble(y=np.empty(0))  # K depends on no parameter

    is_first = dofs.comm.rank == 0
    count = dofs.comm.bcast(len(on_first_rank(sensors)) if is_first else None)
    representers = []
    for number in range(count):
        # One row at a time, so that the other ranks hold only a few vectors of n values.
        row = dofs.comm.bcast(on_first_rank(sensors).matrix[[number]] if is_first else None)
        functional = row.toarray()[0]
        load = dofs.local(functional)[: dofs.owned_size]
        try:
            representer = dofs.field(solver.solve(load))
        except SolverError as error:
            raise InputError(f"product: cannot solve for the representers: {error}") from None
        squared_norm = representer @ functional
        if not solver.symmetric or squared_norm < 0:
            raise InputError("product: the form must be symmetric and positive definite")
        if is_first:
            representers.append(representer)
    return np.array(representers) if is_first else None
