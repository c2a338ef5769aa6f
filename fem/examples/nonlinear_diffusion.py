"""A plate that conducts better as it warms, heated by a spot whose place is unknown.

    cvxrecover snapshots nonlinear_diffusion.py:plate -n 300 --sampling sobol -o plate.zarr

−div((1 + β u²) ∇u) = f, with u = 1 on the left edge and u = 0 on the right. The equation is
nonlinear in u, and the spot's position enters f inside an exponential, which is not affine.
"""

from mpi4py import MPI  # MPI must start before DOLFINx loads

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh

import cvxrecover_fem as cf


def plate(comm: MPI.Comm, cells=48):
    domain = mesh.create_unit_square(comm, cells, cells)
    space = fem.functionspace(domain, ("Lagrange", 1))
    left = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    right = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 1))
    bcs = [fem.dirichletbc(1.0, left, space), fem.dirichletbc(0.0, right, space)]

    beta = cf.Parameter(domain, "beta", 0, 4)
    spot_x = cf.Parameter(domain, "spot_x", 0.3, 0.7)
    spot_y = cf.Parameter(domain, "spot_y", 0.3, 0.7)

    u = fem.Function(space)
    u.interpolate(lambda x: 1 - x[0])  # Newton's first guess, for every sample
    v = ufl.TestFunction(space)
    x = ufl.SpatialCoordinate(domain)
    source = 30 * ufl.exp(-((x[0] - spot_x) ** 2 + (x[1] - spot_y) ** 2) / 0.2**2)
    residual = ((1 + beta * u**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) - source * v) * ufl.dx

    places = [(a, b) for a in (0.2, 0.5, 0.8) for b in (0.2, 0.5, 0.8)]
    sensors = {f"t{i}": cf.Gaussian(place, width=0.04) for i, place in enumerate(places, 1)}
    return cf.Problem(
        space,
        [beta, spot_x, spot_y],
        residual == 0,
        unknown=u,
        bcs=bcs,
        product="h10",
        sensors=sensors,
    )
